"""What `reconstruct` settles once for a whole scan: its angles, its fields and its axis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.operations import scan_advice
from facetflow.operations.scan_sample import ScanSample
from facetflow.raster import boxes, provenance, scans
from facetflow.raster.aligned_raster import AlignedRaster, Decoder
from facetflow.raster.arrays import Attributes, FloatArray
from facetflow.raster.boxes import Box, Shape
from facetflow.solvers.tomography.defects import dark_views, dead_columns
from facetflow.solvers.tomography.flat_field import line_integrals
from facetflow.solvers.tomography.rotation_axis import find_axis

ONE_FOR_EACH = "give one for each column, without decimal commas or a second column of numbers"
DARKEST = 6.0  # The least attenuation of a real scan is below this: a transmission of 0.25%.
OFF_CENTRE = 0.6  # The share of the detector, on one side of the axis, that widens the slice.


def view_angles(image: xr.DataArray, given: Sequence[float] | None) -> FloatArray:
    """Return the angles of the last axis in degrees: given, the scan's own, or even."""
    views = image.shape[-1]
    angles = np.array(given) if given else scans.angles_in_degrees(image, image.dims[-1])
    if angles is None:
        angles = np.linspace(0, 180, views, endpoint=False)
    if len(angles) != views:
        hint = ONE_FOR_EACH
        if len(angles) in image.shape[:-1]:
            hint = "transpose it, or name the axis of the views theta"
        raise InputError(
            f"there are {len(angles)} angles and the sinogram has {views} columns; {hint}"
        )
    if views > 1 and np.ptp(angles) < scans.RADIANS_SPAN:
        raise InputError(f"the angles span only {np.ptp(angles):.3g} degrees; are they radians?")
    return angles


@dataclass(frozen=True)
class Fields:
    """The flat and the dark field, which are indexed like the scan."""

    flat: AlignedRaster
    dark: AlignedRaster

    @classmethod
    def of(
        cls,
        image: xr.DataArray,
        numbers: Mapping[str, object],
        rasters: Mapping[str, AlignedRaster],
    ) -> "Fields | None":
        """Take each from its option, a raster or a number, or else from the scan's coordinates."""
        found: dict[str, AlignedRaster] = {}
        for name, coordinate in scans.FIELDS.items():
            if name in rasters:
                found[name] = _in_memory(name, image, rasters[name][_first_view(image.shape)])
            elif isinstance(number := numbers[name], float):
                found[name] = _in_memory(name, image, np.array(number))
            elif coordinate in image.coords:
                own = image[coordinate].variable.to_base_variable()
                if image.dims[-1] in own.dims:
                    raise InputError(f"{coordinate} must be the same for all views")
                found[name] = _in_memory(name, image, own.load().set_dims(image.dims).values)
        if "flat" in found:
            return cls(found["flat"], found.get("dark") or _in_memory("dark", image, np.zeros(())))
        if found:
            raise InputError("the scan has a dark field and no flat field; give flat")
        return None

    def corrected(self, counts: FloatArray, box: Box) -> FloatArray:
        """Return the line integrals of the sinogram in a box."""
        first_view = (*box[:-1], slice(0, 1))
        flat, dark = (each[first_view].ravel() for each in (self.flat, self.dark))
        return line_integrals(counts, flat, dark)


def _first_view(shape: Shape) -> Box:
    return boxes.whole((*shape[:-1], 1))


def _in_memory(name: str, image: xr.DataArray, values: np.ndarray) -> AlignedRaster:
    """Return a field, without copies along the axes over which it is only repeated."""
    values = np.broadcast_to(values, (*image.shape[:-1], 1))
    own = values[tuple(slice(None) if stride else slice(1) for stride in values.strides)].copy()
    axes = tuple(axis if size > 1 else None for axis, size in enumerate(own.shape))
    return AlignedRaster(own, own.shape, Decoder(name), axes, image.shape)


@dataclass(frozen=True)
class ScanGeometry:
    angles: FloatArray  # In degrees.
    center: float
    fields: Fields | None  # None if the readings are line integrals already.
    side: int  # Of a slice, which has the axis at `side // 2`.
    is_truncated: bool = False  # Whether the object is wider than the slice.
    has_advice: bool = False  # Whether the user has been told why the slices may fit poorly.
    is_checked: bool = True  # False for the revisions that keep dead columns and dark views.
    names_views: bool = False  # Whether each slice names its dark views; the sample lacked some.

    def line_integrals(self, readings: FloatArray, box: Box) -> FloatArray:
        """Return those of the sinogram in a box, with NaN for what is to be left out."""
        values = self.fields.corrected(readings, box) if self.fields else readings
        if not self.is_checked:
            return values
        values = np.where(np.isfinite(values), values, np.nan)
        values[:, dark_views(values, self.angles)] = np.nan
        values[dead_columns(values, self.center)] = np.nan
        if self.names_views:
            events.advise(scan_advice.on_defects(np.array([]), _lost(readings, values, axis=0)))
        return values

    def sinograms(self, sample: ScanSample) -> list[FloatArray]:
        """Return the line integrals of a sample, which also shows whether the fields fit."""
        own = replace(self, angles=self.angles[sample.views], names_views=False)
        found = list(map(own.line_integrals, sample.readings, sample.boxes))
        if self.fields and found and not any((each < DARKEST).any() for each in found):
            raise InputError(
                "the readings are no counts between the dark and the flat field; check those, or, "
                "if the scan is corrected already, drop its coordinates flat_field and dark_field"
            )
        return found

    def found_center(self, sinograms: Sequence[FloatArray], views: np.ndarray) -> float | None:
        """Return the axis that slices share. Their mean is a sinogram too, with less noise."""
        if not sinograms:
            return None
        center = find_axis(scans.mean_of(sinograms), self.angles[views], self.is_checked)
        return None if center is None else round(center, 2)

    def advice_on_defects(self, sample: ScanSample) -> list[str]:
        """Name what is left out of a sample; its views only if the slices will not name them."""
        columns = views = np.array([], int)
        for readings, values in zip(sample.readings, self.sinograms(sample), strict=True):
            columns = np.union1d(columns, _lost(readings, values, axis=1))
            views = views if self.names_views else np.union1d(views, _lost(readings, values, 0))
        return scan_advice.on_defects(columns, views)

    @property
    def result_attrs(self) -> Attributes:
        return {provenance.AXIS: self.center}


def _lost(readings: FloatArray, values: FloatArray, axis: int) -> np.ndarray:
    """Return the columns or views that had readings, and have no values, unless none has."""
    has_values = np.isfinite(values).any(axis)
    return np.flatnonzero(np.isfinite(readings).any(axis) & ~has_values & has_values.any())


def side_of_whole_turn(detectors: int, center: float) -> int:
    """Return the side of the slice that a whole turn about this axis covers."""
    reach = max(center, detectors - 1 - center)
    # Axes at whole and half pixels are common, so the rounding does not change at either.
    return 2 * int(reach + 0.75) if reach > OFF_CENTRE * detectors else detectors
