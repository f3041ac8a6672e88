"""The `denoise` operation."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.kernels.denoise import efforts
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Choice, Flag, Real, option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.compiler import Plane
    from facetflow.kernels.noise.model import NoiseModel
    from facetflow.kernels.noise.report import NoiseReport
    from facetflow.tiling.blocks import Arrays, TileOrigin
    from facetflow.tiling.context import ImageContext

NOISE_ATTRIBUTE = "facetflow_noise"
MOST_PLANES_RECORDED = 64


@dataclass(frozen=True)
class NoiseModels:
    """The noise model of each plane, by the plane's leading indices."""

    by_plane: Mapping[tuple[int, ...], NoiseModel]

    def reports(self) -> list[NoiseReport]:
        """Describe the planes, or an even choice of them if there are very many."""
        from facetflow.kernels.noise.report import report

        planes = sorted(self.by_plane)
        every = 1 + (len(planes) - 1) // MOST_PLANES_RECORDED
        return [report(plane, self.by_plane[plane]) for plane in planes[::every]]

    @property
    def notes(self) -> dict[str, str]:
        return {NOISE_ATTRIBUTE: json.dumps(self.reports())}


@dataclass(frozen=True, kw_only=True)
class Denoise(Operation):
    """Remove noise, outliers and terraces, and keep edges, thin features and local means.

    It needs no tuning. Each plane's noise is estimated from a fixed sample, which is read when the
    function is called: its level against the signal and against position, its spectrum, its spikes
    and its step of rounding. The attribute `facetflow_noise` records what was found. Spikes and
    small clumps are replaced, and each pixel becomes an average of the robust facets and the
    Wiener-filtered blocks that cover it. Constant areas, such as sea and padding, do not move.

    Examples
    --------
    >>> truth = np.repeat([np.arange(64) // 32 * 20.0], 64, axis=0)
    >>> noisy = truth + np.random.default_rng(0).normal(size=truth.shape)
    >>> bool((ff.denoise(noisy)["image"] - truth).std() < 0.25)
    True
    """

    name = "denoise"
    revision = oldest_revision = 2
    variables = {
        "image": Output("the cleaned image", default=True),
        "change": Output("the cleaned image less the input"),
        "weight": Output("probability that the pixel was not an outlier", "1"),
        "noise": Output("standard deviation of the noise at the pixel"),
    }

    noise: float | None = option(
        None,
        Real(),
        "The standard deviation of white noise, in the image's units; by default the noise is "
        "estimated, and may be of any kind.",
    )
    strength: float = option(
        1.0, Real(0.01, 100), "A factor on the noise level: more smooths more, less keeps more."
    )
    effort: str = option(
        "best",
        Choice(*efforts.EFFORTS),
        "`fast` leaves out the facets and the largest blocks, and leaves more noise at edges.",
    )
    max_change: float | None = option(None, Real(), "The most that any pixel may move.")
    keep_mean: bool = option(
        False,
        Flag(),
        "Spread what is removed, but for gross outliers, over the pixels nearby, so that the sum "
        "stays exact.",
    )

    @property
    def halo(self) -> int:
        return efforts.halo(self.effort)

    def working_values(self, rows: int, columns: int) -> float:
        # Six frames, two more for a level that varies with position and for terraces, and masks.
        # A frame has margins, and room for a strip of blocks on its right.
        return (8.6 + len(self.wanted)) * (rows + 2 * efforts.MARGIN) * (columns + 172)

    def survey(self, image: xr.DataArray, whole: ImageContext) -> NoiseModels:
        return self.noise_models(whole)

    def noise_models(
        self, whole: ImageContext, planes: Iterable[tuple[int, ...]] | None = None
    ) -> NoiseModels:
        """Estimate the noise of all planes, or of these."""
        from facetflow.kernels.noise.estimation import estimate
        from facetflow.tiling.sampling import Sampling

        statistic = functools.partial(estimate, sigma=self.noise)
        sampling = Sampling(efforts.EFFORTS[self.effort].patches, skip_constant=True)
        found = whole.by_plane(statistic, sampling, planes)
        return NoiseModels({plane: model.scaled(self.strength) for plane, model in found.items()})

    def block(self, plane: Plane, place: TileOrigin, survey: NoiseModels) -> Arrays:
        from facetflow.kernels.denoise.plane import Settings, denoise

        settings = Settings(self.effort, self.keep_mean, self.max_change, self.wanted)
        model, corner = survey.by_plane[place.plane], (place.row, place.column)
        return denoise(plane, corner, model, settings)
