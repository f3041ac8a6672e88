"""The base class of `reconstruct`: a scan's geometry and fields, and the shape of its slices."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from facetflow import events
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

CHECKED_REVISION = 3  # Earlier ones seek the axis in all views, keep defects, and widen no slice.
PAIRED_VIEWS = 12  # In which the axis is first sought for the side of the slices.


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

    # What the pixels have shown; see `with_order_found` and `with_shape_found`.
    _views: ClassVar[Hashable | None] = None
    _axis: ClassVar[float | None] = None
    _side: ClassVar[int | None] = None

    @property
    @abstractmethod
    def clips_negatives(self) -> bool:
        """Whether the slices are kept from falling below zero."""

    def result_shape(self, shape: Sequence[int]) -> Shape:
        side = self._side if self._side and self.revision >= CHECKED_REVISION else shape[-2]
        return (*shape[:-2], side, side)

    def dimension_order(self, image: xr.DataArray) -> Dims:
        """Put the detector and the views last. A name shows the views, or else their number."""
        from facetflow.raster import scans

        views = self._views or scans.view_dimension(image)
        fitting = [dim for dim, size in image.sizes.items() if size == len(self.angles or ())]
        if image.ndim > 2 and views not in fitting and image.dims[-1] in fitting:
            return image.dims  # A stack of sinograms, whatever its first axis is called.
        if image.ndim > 2 and views is None and fitting == [image.dims[-3]]:
            views = image.dims[-3]
        return image.dims if views is None else scans.sinograms_last(image, views)

    def with_order_found(self, image: xr.DataArray, context: ImageContext) -> Self:
        """Tell projections from sinograms by their readings, if the angles fit both."""
        import numpy as np

        from facetflow.raster import scans

        count = len(self.angles or ())
        if image.ndim < 3 or image.shape[-3::2] != (count, count) or scans.view_dimension(image):
            return self
        from facetflow.operations import scan_advice
        from facetflow.operations.scan_sample import ScanSample

        planes = list(ScanSample.read(context, np.arange(count)).readings)
        is_counts = self.flat is not None or scans.FIELDS["flat"] in image.coords
        are_projections = scan_advice.are_projections(planes, is_counts)
        if are_projections is None:
            raise InputError(
                f"the shape {image.shape} is ambiguous: {count} angles fit both projections and "
                f"sinograms, and the readings do not decide; {scan_advice.NAME_THE_AXES}"
            )
        return self._copy_with({"_views": image.dims[-3]}) if are_projections else self

    def with_shape_found(self, image: xr.DataArray, context: ImageContext) -> Self:
        """Widen the slices of a whole turn about an axis near one end of the detector."""
        from facetflow.operations import scan_geometry as scan
        from facetflow.operations.scan_sample import VIEWS, ScanSample, spread_views
        from facetflow.solvers.tomography.rotation_axis import is_whole_turn

        if self.center is None or not is_whole_turn(scan.view_angles(image, self.angles)):
            return self
        center = self.center if isinstance(self.center, float) else None
        for count in (PAIRED_VIEWS, VIEWS):
            if center is None:
                geometry = self._as_given(image, context)
                sample = ScanSample.read(context, spread_views(geometry.angles, count))
                center = geometry.found_center(geometry.sinograms(sample), sample.views)
        if center is None or center > image.shape[-2] - 1:
            return self
        side = scan.side_of_whole_turn(image.shape[-2], center)
        return self._copy_with({"_axis": center, "_side": side}) if side > image.shape[-2] else self

    def prepare(self, image: xr.DataArray, context: ImageContext) -> ScanGeometry:
        """Check the scan against the options, and settle its angles, its fields and its axis."""
        import numpy as np

        from facetflow.operations import scan_advice, scan_sample
        from facetflow.raster import scans

        geometry = self._as_given(image, context)
        angles, every = geometry.angles, np.arange(image.shape[-1])
        chosen = scan_sample.spread_views(angles) if geometry.is_checked else every
        # The other views serve only to name the dark ones, so no result depends on the storage.
        is_partial = len(chosen) < len(every) and scan_sample.is_stored_by_view(context)
        sample = scan_sample.ScanSample.read(context, chosen if is_partial else every)
        sinograms, fallback = geometry.sinograms(sample.of_views(chosen)), None
        has_angles = bool(self.angles) or scans.angles_in_degrees(image, image.dims[-1]) is not None
        only_last_fits = self.angles and len(angles) not in image.shape[:-1]
        advice = scan_advice.Evidence(
            sinograms,
            chosen,
            angles,
            center=None if self.center == "auto" else geometry.center,
            has_angles=has_angles,
            has_flat=bool(geometry.fields),
            has_named_views=bool(self._views or scans.view_dimension(image) or only_last_fits),
            is_nonnegative=self.clips_negatives,
        ).contradiction()
        if self.center == "auto":
            center = geometry.found_center(sinograms, chosen)
            if center is None and geometry.is_checked:
                center = self._axis
            if center is None:
                center = geometry.center
                advice = advice or scan_advice.NO_AXIS.format(center)
            geometry = replace(geometry, center=center)
        is_truncated = geometry.is_checked and scan_advice.is_truncated(
            sinograms, angles[chosen], geometry.center, geometry.side
        )
        advice = advice or (scan_advice.TRUNCATED if is_truncated else None)
        if not has_angles and scans.FIELDS["flat"] in image.coords:
            fallback = scan_advice.NO_ANGLES
        geometry = replace(
            geometry, is_truncated=is_truncated, has_advice=bool(advice), names_views=is_partial
        )
        events.advise(filter(None, [advice or fallback, *geometry.advice_on_defects(sample)]))
        return geometry

    def _as_given(self, image: xr.DataArray, context: ImageContext) -> ScanGeometry:
        """Return the geometry that the options and the labels state."""
        from facetflow.operations import scan_geometry as scan

        angles, detectors = scan.view_angles(image, self.angles), image.shape[-2]
        if isinstance(self.center, float) and self.center > detectors - 1:
            raise InputError(f"center must lie on the detector, from 0 to {detectors - 1}")
        fields = scan.Fields.of(image, {"flat": self.flat, "dark": self.dark}, context.rasters)
        center = self.center if isinstance(self.center, float) else float(detectors // 2)
        side, is_checked = self.result_shape(image.shape)[-1], self.revision >= CHECKED_REVISION
        return scan.ScanGeometry(angles, center, fields, side, is_checked=is_checked)
