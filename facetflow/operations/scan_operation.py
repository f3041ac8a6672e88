"""The base class of `reconstruct`: a scan's geometry and fields, and the shape of its slices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.errors import InputError
from facetflow.operations.declaration import Operation
from facetflow.operations.options import Frames, OrAuto, Real, Series, option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.operations.scan_geometry import ScanGeometry
    from facetflow.raster.boxes import Shape
    from facetflow.raster.dimensions import Dims
    from facetflow.tiling.context import ImageContext

SAMPLED_SLICES = 7  # In which the axis is sought.


@dataclass(frozen=True, kw_only=True)
class ScanOperation(Operation):
    whole_planes = has_findings = True
    positional = "sinogram", "angles"

    angles: Sequence[float] | None = option(
        None,
        Series(),
        "The views' angles in degrees; by default the scan's, or even steps from 0 towards 180.",
    )
    center: float | str | None = option(
        None,
        OrAuto(Real()),
        "The axis's position on the detector, in pixels from the first; by default half their "
        "number, rounded down.",
    )
    flat: RasterLike | float | None = option(
        None,
        Frames(or_number=Real(above=True)),
        "The counts without the object, as one frame or several; by default the scan's own.",
    )
    dark: RasterLike | float | None = option(
        None,
        Frames(or_number=Real()),
        "The counts without the beam, as one frame or several; by default the scan's own, or 0.",
    )

    def result_shape(self, shape: Sequence[int]) -> Shape:
        return (*shape[:-1], shape[-2])

    def dimension_order(self, image: xr.DataArray) -> Dims:
        """Put the detector and the views last. A name shows the views, or else their number."""
        from facetflow.raster import scans

        views = scans.view_dimension(image)
        fitting = [dim for dim, size in image.sizes.items() if size == len(self.angles or ())]
        if image.ndim > 2 and views not in fitting and image.dims[-1] in fitting:
            return image.dims  # A stack of sinograms, whatever its first axis is called.
        if image.ndim > 2 and views is None and fitting == [image.dims[-3]]:
            views = image.dims[-3]
        return image.dims if views is None else scans.sinograms_last(image, views)

    def prepare(self, image: xr.DataArray, context: ImageContext) -> ScanGeometry:
        """Check the scan against the options, and settle its angles, its fields and its axis."""
        from facetflow.operations import scan_geometry as scan

        angles, detectors = scan.view_angles(image, self.angles), image.shape[-2]
        if isinstance(self.center, float) and self.center > detectors - 1:
            raise InputError(f"center must lie on the detector, from 0 to {detectors - 1}")
        fields = scan.Fields.of(image, {"flat": self.flat, "dark": self.dark}, context.rasters)
        center = self.center if isinstance(self.center, float) else float(detectors // 2)
        if fields or self.center == "auto":  # The sample also shows whether the fields fit.
            sample = scan.sample_sinograms(context.pixels, fields, SAMPLED_SLICES)
            center = scan.found_center(sample, angles, center) if self.center == "auto" else center
        return scan.ScanGeometry(angles, center, fields)
