"""The `denoise` operation."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.kernels.denoise import parameters, volume_parameters
from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Flag, Raster, Real, option, where_option
from facetflow.operations.volumes import VolumeOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.noise.model import NoiseModel
    from facetflow.kernels.noise.report import NoiseReport
    from facetflow.operations.options import RasterLike
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Halo, Index, Shape
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

NOISE_ATTRIBUTE = "facetflow_noise"
MOST_PLANES_RECORDED = 64


@dataclass(frozen=True)
class NoiseModels:
    """The noise model of each plane, by its leading indices. In a volume, slabs share one."""

    by_plane: Mapping[Index, NoiseModel]
    depth: int = 1  # Of a volume.

    def reports(self) -> list[NoiseReport]:
        """Describe the planes, or an even choice of them if there are very many."""
        from facetflow.kernels.noise.report import report

        planes = sorted(self.by_plane)
        every = 1 + (len(planes) - 1) // MOST_PLANES_RECORDED
        return [report(plane, self.by_plane[plane]) for plane in planes[::every]]

    @property
    def result_attrs(self) -> dict[str, str]:
        return {NOISE_ATTRIBUTE: json.dumps(self.reports())}


@dataclass(frozen=True, kw_only=True)
class Denoise(VolumeOperation):
    """Remove noise, outliers and terraces, and keep edges, thin features and local means.

    It needs no tuning. Each plane's noise is estimated from a fixed sample, which is read when the
    function is called: its level against the signal and against position, its spectrum, its spikes
    and its step of rounding. The attribute `facetflow_noise` records what was found. Spikes and
    small clumps are replaced, and each pixel becomes an average of the robust facets and the
    Wiener-filtered blocks that cover it. Constant areas, such as sea and padding, do not move.
    With `ndim=3` the blocks go through up to 8 planes, and about 16 planes share a noise model.

    Examples
    --------
    >>> truth = np.repeat([np.arange(64) // 32 * 20.0], 64, axis=0)
    >>> noisy = truth + np.random.default_rng(0).normal(size=truth.shape)
    >>> bool((ff.denoise(noisy)["image"] - truth).std() < 0.25)
    True
    """

    name = "denoise"
    references = (papers.FACET_MODEL, papers.ROBUST_FACETS)
    revision = oldest_revision = 2
    variables = {
        "image": Output("the cleaned image", default=True),
        "change": Output("the cleaned image less the input", outside_mask=0),
        "weight": Output("probability that the pixel was not an outlier", "1"),
        "noise": Output("standard deviation of the noise at the pixel"),
    }

    noise: float | RasterLike | None = option(
        None,
        Raster("non-negative", or_number=Real()),
        "The standard deviation of white noise, in the image's units, overall or for each pixel; "
        "by default the noise is estimated, and may be of any kind.",
    )
    strength: float = option(
        1.0, Real(0.01, 100), "A factor on the noise level: more smooths more, less keeps more."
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

    @property
    def halo(self) -> int | Halo:
        return (
            parameters.halo(self.effort) if self.ndim == 2 else volume_parameters.halo(self._rounds)
        )

    @property
    def _rounds(self) -> tuple[volume_parameters.VolumeRound, ...]:
        return volume_parameters.rounds_for(self.effort, self.anisotropy or 1.0)

    def working_values(self, rows: int, columns: int) -> float:
        from facetflow.kernels.denoise.plane import frame_size

        # Six frames, two more for a level that varies with position and for terraces, and masks.
        return (8.6 + len(self.wanted)) * frame_size(rows, columns)

    def block_values(self, shape: Shape) -> float:
        if self.ndim == 2:
            return super().block_values(shape)
        from facetflow.kernels.denoise.volume import working_values

        return working_values(shape, self._rounds, len(self.wanted))

    def prepare(self, image: xr.DataArray, context: ImageContext) -> NoiseModels:
        return self._estimate_noise(context)

    def noise_reports(
        self, context: ImageContext, planes: Sequence[Index] | None = None
    ) -> list[NoiseReport]:
        return self._estimate_noise(context, planes).reports()

    def _estimate_noise(
        self, context: ImageContext, planes: Sequence[Index] | None = None
    ) -> NoiseModels:
        from facetflow.kernels.noise.estimation import estimate, estimate_with_levels
        from facetflow.kernels.noise.volume_estimation import estimate_slab
        from facetflow.tiling.sampling import Sampling

        sampling = Sampling(parameters.EFFORTS[self.effort].patches, skip_constant=True)
        sigma = self.noise if isinstance(self.noise, float) else None
        rasters = [] if isinstance(self.noise, float | None) else ["noise"]
        if self.ndim == 3:
            of_slab = functools.partial(estimate_slab, patches=sampling.patches, sigma=sigma)
            found = context.sample_slabs(of_slab, sampling, planes, rasters)
        else:
            of_plane = estimate_with_levels if rasters else functools.partial(estimate, sigma=sigma)
            found = context.sample_planes(of_plane, sampling, planes, rasters)
        scaled = {id(model): model.scaled(self.strength) for model in found.values()}
        by_plane = {plane: scaled[id(found[plane])] for plane in planes or found}
        return NoiseModels(by_plane, context.pixels.shape[-3] if self.ndim == 3 else 1)

    def block(
        self,
        plane: FloatArray,
        origin: TileOrigin,
        models: NoiseModels,
        noise: FloatArray | None = None,
    ) -> Arrays:
        from facetflow.kernels.denoise.plane import Settings, denoise
        from facetflow.kernels.denoise.volume import denoise_volume

        settings = Settings(self.effort, self.keep_mean, self.max_change, self.wanted)
        corner = origin.row, origin.column
        if self.ndim == 2:
            return denoise(plane, corner, models.by_plane[origin.plane], settings, noise)
        *index, first = origin.plane
        kept = origin.kept(plane.shape)[0]
        wanted = range(first + kept.start, first + kept.stop)
        along_z = [models.by_plane[(*index, z)] for z in range(models.depth)]
        return denoise_volume(
            plane, (first, *corner), wanted, along_z, settings, self._rounds, noise
        )
