"""The `segment` operation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Real, Whole, option, where_option
from facetflow.operations.scratch_operations import ScratchOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.noise.report import NoiseReport
    from facetflow.operations.noise_models import NoiseEstimator
    from facetflow.operations.options import RasterLike
    from facetflow.outofcore.segment import ImageRegions
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Index
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

TERMS = {"flat": 1, "sloped": 3, "quadratic": 6}
MISSING = -1
TASK_BYTES, SCRATCH_BYTES_PER_PIXEL = 160 * 2**20, 20
NOISE_PATCHES = 64
SMOOTHING = {"denoise", "relax", "robust", "smooth", "upsample"}
SMOOTHED_ADVICE = (
    "segment cannot measure the noise of a smoothed or enlarged image, and may cut faces into "
    "pieces; segment the original, or give its noise"
)


@dataclass(frozen=True, kw_only=True)
class Segment(ScratchOperation):
    """Divide an image into connected regions that are each one facet: flat, sloped or quadratic.

    Those are roof faces, terraces, walls in a depth image, or grains. It needs no threshold:
    neighbours merge while one facet fits both to within the noise, which is found as `denoise`
    finds it. Pixels that no facet fits, as in trees, have the label 0 and keep their values.

    The labels do not depend on the tiles. `regions` writes the regions' table and outlines. From
    Python, all is found when the function is called, and a Dask array is first stored under Dask's
    `temporary-directory`.

    Examples
    --------
    >>> roof = np.tile(10 - 0.5 * abs(np.arange(40) - 19.5), (30, 1))
    >>> noisy = roof + np.random.default_rng(0).normal(0, 0.05, roof.shape)
    >>> ff.segment(noisy)["labels"].values[0, [5, 15, 25, 35]]
    array([1, 1, 2, 2], dtype=int32)
    """

    name = "segment"
    references = (papers.FACET_MODEL,)
    is_cheap = probes_planes = has_findings = True
    variables = {
        "labels": Output(
            "the number of the region, or 0 in none", "1", True, "int32", MISSING, outside_mask=0
        ),
        "image": Output("the facet of each region", default=True),
        "residual": Output("the input less the facets", default=True, outside_mask=0),
    }
    copies, overlap_cost = 7, 0.1

    model: str = option("quadratic", Choice(*TERMS), "The highest order that a facet may have.")
    noise: float | None = option(
        None,
        Real(above=True),
        "The standard deviation of white noise, in the image's units. By default it is found.",
    )
    strength: float = option(
        1.0, Real(0.01, 100), "A factor on the noise level: more gives larger regions."
    )
    min_size: int = option(12, Whole(9, 2**31), "The fewest pixels in a region.")
    where: RasterLike | None = where_option()

    def prepare_bytes(self) -> int:
        return TASK_BYTES

    def scratch_bytes(self, image: xr.DataArray) -> int:
        return SCRATCH_BYTES_PER_PIXEL * image.size

    def _estimator(self) -> NoiseEstimator:
        from facetflow.operations.noise_models import NoiseEstimator

        return NoiseEstimator(NOISE_PATCHES, self.noise, False, None, self.strength)

    def noise_reports(
        self, context: ImageContext, planes: Sequence[Index] | None = None
    ) -> list[NoiseReport]:
        return self._estimator().estimate(context, planes).reports()

    def prepare(self, image: xr.DataArray, context: ImageContext) -> ImageRegions:
        from facetflow.outofcore.segment import Settings, find_regions
        from facetflow.raster.provenance import recorded_steps

        models = self._estimator().estimate(context)
        found = find_regions(context, Settings(models.by_plane, TERMS[self.model], self.min_size))
        earlier = {step["op"] for step in recorded_steps(image.attrs)}
        is_enlarged = any("enlarged" in model.findings for model in models.by_plane.values())
        if not self.noise and (is_enlarged or earlier & SMOOTHING):
            events.advise([SMOOTHED_ADVICE])
        elif not found.count:
            finding = f"segment finds no facet within the noise on {self.min_size} pixels"
            events.advise([f"{finding}; if the image has any, give noise or more strength"])
        return replace(found, result_attrs=found.result_attrs | models.result_attrs)

    def block(self, plane: FloatArray, origin: TileOrigin, regions: ImageRegions) -> Arrays:
        import numpy as np

        labels, image = regions.read(origin.box(plane.shape), plane)
        is_missing = ~np.isfinite(plane)
        labels[is_missing], image[is_missing] = MISSING, np.nan
        return {"labels": labels, "image": image, "residual": plane - image}
