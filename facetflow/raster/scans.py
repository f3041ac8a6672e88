"""The labels of a CT scan: which axis holds the views, their angles, and the detector's fields."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.arrays import FloatArray, ReadableArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import Dims, map_axis
from facetflow.raster.images import as_numpy
from facetflow.raster.matching import ImageToMatch, Matching
from facetflow.raster.packing import Packing
from facetflow.raster.units import degrees_in

FIELDS = {"flat": "flat_field", "dark": "dark_field"}  # The coordinates that hold a scan's own.
ANGLE_NAMES = {"theta", "angle", "rotation_angle", "rotation", "omega", "tilt", "tilt_angle"}
VIEW_NAMES = {"view", "projection"}  # Unless it has a unit, such a coordinate only counts views.
RADIANS_SPAN = 6.3  # Angles that span less than this are probably in radians.


def _word(name: Hashable) -> str:
    return str(name).lower().removesuffix("s")


def _angle_coordinate(image: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    along = [v for v in image.coords.values() if v.dims == (dim,) and v.dtype.kind in "iuf"]
    named = [each for each in along if _word(each.name) in ANGLE_NAMES]
    angular = [each for each in along if degrees_in(each.attrs.get("units"))]
    # The latitude and longitude of a map are in degrees too.
    found = named or ([] if map_axis(dim, image.coords) else angular)
    return min(found, key=lambda each: each.name != dim, default=None)


def view_dimension(image: xr.DataArray) -> Hashable | None:
    """Return the dimension along which the angle changes, if a name or a unit shows it."""
    for dim in reversed(image.dims):
        if _word(dim) in ANGLE_NAMES | VIEW_NAMES or _angle_coordinate(image, dim) is not None:
            return dim
    return None


def sinograms_last(image: xr.DataArray, views: Hashable) -> Dims:
    """Order the dimensions as slices, detector and views. The detector runs along x, or is last."""
    others = [dim for dim in image.dims if dim != views]
    along_x = [dim for dim in others[-2:] if map_axis(dim, image.coords) == "x"]
    detector = along_x[0] if along_x and views != image.dims[-1] else others[-1]
    return (*(dim for dim in others if dim != detector), detector, views)


def angles_in_degrees(image: xr.DataArray, dim: Hashable) -> FloatArray | None:
    """Return a scan's own angles. Without a unit they are radians, if they span at most 2 pi."""
    if (coordinate := _angle_coordinate(image, dim)) is None:
        return None
    angles, units = coordinate.values.astype(float), coordinate.attrs.get("units")
    if not np.isfinite(angles).all():
        raise InputError(f"{coordinate.name} lacks the angles of some views; give angles")
    if not units:
        is_radians = coordinate.dtype.kind == "f" and np.ptp(angles) < RADIANS_SPAN
        return angles * math.degrees(1) if is_radians else angles
    if not (degrees := degrees_in(units)):
        raise InputError(f"the unit {units!r} of {coordinate.name} is no angle; give angles")
    return angles * degrees


def match_frames(shape: Shape, names: Dims, scan: ImageToMatch) -> tuple[Matching, int | None]:
    """Match a field to a scan whose views are last: by its names, or else by position.

    Return the matching of one frame, and the axis that counts frames, if there is one.
    """
    sizes = dict(list(scan.image.sizes.items())[:-1])
    frame = [dim for dim in scan.users_order if dim in scan.image.dims[-3:-1]]
    candidates = [[None, *frame], frame, [None, *[None] * (2 - len(frame)), *frame]]
    if scan.is_named and scan.image.dims[-2] in names:
        candidates.insert(0, [dim if dim in sizes else None for dim in names])
    for dims in (each for each in candidates if len(each) == len(shape)):
        spare = [axis for axis, dim in enumerate(dims) if dim is None]
        counting = [axis for axis in spare if shape[axis] > 1]
        fits = all(dim is None or sizes[dim] == n for dim, n in zip(dims, shape, strict=True))
        # A field that lacks the detector's rows would be averaged over them.
        if fits and len(counting) <= 1 and (set(frame) <= set(dims) or not counting):
            matching = tuple(dim for axis, dim in enumerate(dims) if axis not in counting)
            return matching, counting[0] if counting else None
    raise InputError(
        f"its shape is {shape}, and a frame's is {tuple(sizes[dim] for dim in frame)}; if the scan "
        "holds projections, name its axes theta, y and x"
    )


@dataclass(frozen=True)
class MeanFrame:
    """The mean of the frames along one axis of an array, where they are not missing."""

    frames: ReadableArray
    axis: int | None  # None if the array is a single frame.
    packing: Packing = Packing()

    @property
    def shape(self) -> Shape:
        return tuple(size for axis, size in enumerate(self.frames.shape) if axis != self.axis)

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype(self.frames.dtype)

    def __getitem__(self, box: Box) -> FloatArray:
        if self.axis is None:
            return self._read(box)
        before, after = box[: self.axis], box[self.axis :]
        numbers = range(self.frames.shape[self.axis])
        frames = (self._read((*before, slice(k, k + 1), *after)) for k in numbers)
        return mean_of(frames).squeeze(self.axis).astype(self.dtype)

    def _read(self, box: Box) -> FloatArray:
        return self.packing.unpack(as_numpy(self.frames[box]))


def mean_of(arrays: Iterable[FloatArray]) -> FloatArray:
    """Return the mean of arrays, taken one at a time, wherever some of them are finite."""
    total, count = np.zeros(()), np.zeros((), int)
    for values in arrays:
        is_valid = np.isfinite(values)
        total, count = total + np.where(is_valid, values, 0), count + is_valid
    return total / np.where(count, count, np.nan)
