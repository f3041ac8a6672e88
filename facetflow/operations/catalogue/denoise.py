"""The `denoise` operation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

from facetflow import events
from facetflow.errors import InputError
from facetflow.kernels.denoise import movie_parameters, parameters, volume_parameters
from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Flag, Name, Raster, Real, option, where_option
from facetflow.operations.stack_axis import StackAxis
from facetflow.operations.volumes import VolumeOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.denoise.plane import NoisyPlane
    from facetflow.kernels.noise.report import NoiseReport
    from facetflow.operations.noise_models import NoiseEstimator, NoiseModels
    from facetflow.operations.options import RasterLike
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Halo, Index, Shape
    from facetflow.raster.dimensions import Dims
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext


@dataclass(frozen=True, kw_only=True)
class Denoise(VolumeOperation):
    """Remove noise, outliers and terraces, and keep edges, thin features and local means.

    It needs no tuning. The noise is estimated from a fixed sample, which is read when the function
    is called: its level against the signal and against position, its spectrum, its spikes and its
    step of rounding. Planes that are alike share one estimate, and the attribute `facetflow_noise`
    records it. Where noise and texture cannot be told apart, less is removed, with a warning.

    Spikes and small clumps are replaced, and each pixel becomes an average of the robust facets and
    the Wiener-filtered blocks that cover it. Areas of one value, such as sea, padding, saturation
    and flattened rivers, do not move. With `ndim=3` or `along`, blocks go through several planes.

    Examples
    --------
    >>> truth = np.repeat([np.arange(64) // 32 * 20.0], 64, axis=0)
    >>> noisy = truth + np.random.default_rng(0).normal(size=truth.shape)
    >>> bool((ff.denoise(noisy)["image"] - truth).std() < 0.25)
    True
    """

    name = "denoise"
    references = (papers.FACET_MODEL, papers.ROBUST_FACETS)
    revision, oldest_revision = 4, 3  # Revision 3 kept blunders that lie alone in voids.
    prepares_by_plane = probes_planes = True
    variables = {
        "image": Output("the cleaned image", default=True),
        "change": Output("the cleaned image less the input", outside_mask=0),
        "weight": Output("probability that the pixel was not an outlier", "1"),
        "noise": Output("standard deviation of the noise at the pixel"),
    }

    noise: float | RasterLike | None = option(
        None,
        Raster("non-negative", or_number=Real(), or_names=("photons", "white")),
        "The law of the noise, whose size is then found; or the standard deviation of white noise, "
        "in the image's units, overall or for each pixel. By default it may be of any kind.",
    )
    strength: float = option(
        1.0,
        Real(0.01, 100),
        "A factor on the noise level and on the search for spikes: more removes more.",
    )
    spikes: bool = option(
        True,
        Flag(),
        "Replace spikes and small clumps; without it, no pixel is taken for an outlier.",
    )
    along: str | None = option(
        None, Name(), "An axis of frames, colours or bands, across which to work too."
    )
    effort: str = option(
        "best",
        Choice(*parameters.EFFORTS),
        "`fast` leaves out the facets and the largest blocks, and leaves more noise at edges.",
    )
    max_change: float | None = option(
        None, Real(), "The most that any pixel may change, in the image's units."
    )
    keep_mean: bool = option(
        False,
        Flag(),
        "Spread what is removed, but for gross outliers, over the pixels nearby, so that the sum "
        "stays exact.",
    )
    where: RasterLike | None = where_option()

    # What `along` names. It is known only once there is an image; see `for_image`.
    _along: ClassVar[StackAxis] = StackAxis("movie")

    def check(self) -> None:
        if self.along and self.ndim == 3:
            raise InputError("denoise works along one further axis; give along or ndim=3, not both")
        if not self.along:  # Or else `anisotropy` is checked once the axis is known.
            super().check()

    def dimension_order(self, image: xr.DataArray) -> Dims:
        return VolumeOperation.dimension_order(self._resolved(image), image)

    def for_image(self, image: xr.DataArray) -> Self:
        return VolumeOperation.for_image(self._resolved(image), image)

    def _resolved(self, image: xr.DataArray) -> Self:
        if not self.along:
            return self
        axis = StackAxis.of(image, self.along)
        is_z = axis.kind == "volume"
        if self.anisotropy and not is_z:
            raise InputError("anisotropy needs ndim=3")
        return self._copy_with({"along": None, "ndim": 3} if is_z else {"_along": axis})

    @property
    def _axis(self) -> StackAxis | None:
        return self._along if self.along else StackAxis("volume") if self.ndim == 3 else None

    @property
    def _rounds(self) -> tuple[volume_parameters.VolumeRound, ...]:
        if self.along:
            return movie_parameters.ROUNDS[self.effort]
        return volume_parameters.rounds_for(self.effort, self.anisotropy or 1.0)

    @property
    def halo(self) -> int | Halo:
        across = parameters.halo(self.effort)
        if not (axis := self._axis):
            return across
        along = volume_parameters.DEEPEST_RUN - 1
        if axis.kind != "bands":
            along, across = volume_parameters.halo(self._rounds)
        return along, *[0] * (-1 - axis.position), across, across

    def working_values(self, rows: int, columns: int) -> float:
        from facetflow.kernels.denoise.plane import frame_size

        # Six frames, two more for a level that varies with position and for terraces, and masks.
        return (8.6 + len(self.wanted)) * frame_size(rows, columns)

    def block_values(self, shape: Shape) -> float:
        if not (axis := self._axis):
            return super().block_values(shape)
        from facetflow.kernels.denoise import bands, volume

        stack, outputs = (shape[axis.position - 2], *shape[-2:]), len(self.wanted)
        if axis.kind == "bands":
            return bands.working_values(stack, outputs) + outputs * math.prod(shape)
        return volume.working_values(stack, self._rounds, outputs) + outputs * math.prod(shape)

    def prepare(self, image: xr.DataArray, context: ImageContext) -> NoiseModels:
        models = self._estimator().estimate(context)
        events.advise(models.advice())
        return models

    def noise_reports(
        self, context: ImageContext, planes: Sequence[Index] | None = None
    ) -> list[NoiseReport]:
        return self._estimator().estimate(context, planes).reports()

    def _estimator(self) -> NoiseEstimator:
        from facetflow.operations.noise_models import NoiseEstimator

        has_raster = "noise" in self.raster_options()
        told = self.noise if isinstance(self.noise, float | str) and not has_raster else None
        patches = parameters.EFFORTS[self.effort].patches
        return NoiseEstimator(patches, told, has_raster, self._axis, self.strength, self.spikes)

    def block(
        self,
        plane: FloatArray,
        origin: TileOrigin,
        models: NoiseModels,
        noise: FloatArray | None = None,
    ) -> Arrays:
        import numpy as np

        from facetflow.kernels.denoise.plane import NoisyPlane, Settings, denoise_plane

        settings = Settings(self.effort, self.keep_mean, self.max_change, self.wanted)
        if self.spikes and self.revision >= 4 and not self._axis:
            settings = settings._replace(island_halo=parameters.halo(self.effort))
        kept, outer = origin.kept(plane.shape), len(origin.plane) + 2 - plane.ndim
        first = origin.plane[outer:]  # The block's first plane, along its own leading axes.

        def noisy(index: Index = ()) -> NoisyPlane:
            at, model = (
                tuple(np.subtract(index, first)),
                models.by_plane[(*origin.plane[:outer], *index)],
            )
            given = None if noise is None else noise[at]
            return NoisyPlane(
                plane[at], (origin.row, origin.column), kept[-2:], model, settings, given
            )

        if not self._axis:
            return denoise_plane(noisy(), parameters.EFFORTS[self.effort].rounds)
        results = {name: np.empty(plane.shape, plane.dtype) for name in self.wanted}
        wanted = range(first[0] + kept[0].start, first[0] + kept[0].stop)
        # Any axes between the stack's and the plane's have no halo: each index is a stack.
        for between in np.ndindex(plane.shape[1:-2]):
            rest = tuple(start + k for start, k in zip(first[1:], between, strict=True))
            for z, outputs in self._clean_stack(noisy, rest, wanted, models):
                for name, values in results.items():
                    values[(z - first[0], *between)] = outputs[name]
        return results

    def _clean_stack(
        self, noisy: Callable[[Index], NoisyPlane], rest: Index, wanted: range, models: NoiseModels
    ) -> Iterator[tuple[int, Arrays]]:
        from facetflow.kernels.denoise.bands import denoise_bands
        from facetflow.kernels.denoise.volume import denoise_volume

        def planes(z: int) -> NoisyPlane:
            return noisy((z, *rest))

        assert self._axis
        if self._axis.kind != "bands":
            return denoise_volume(planes, wanted, models.leading[self._axis.position], self._rounds)
        groups = [each for each in models.groups if any(band in wanted for band in each.bands)]
        return denoise_bands(planes, groups, parameters.EFFORTS[self.effort].rounds)
