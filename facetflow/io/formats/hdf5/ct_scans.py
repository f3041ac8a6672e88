"""CT scans in the layouts of Data Exchange and of NeXus (NXtomo).

The image is the projections. Their angles, and the mean flat and dark fields, are its coordinates.
"""

import functools
import posixpath
import re
from collections.abc import Iterable
from dataclasses import dataclass

import h5py
import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats.hdf5 import labels
from facetflow.io.formats.hdf5.contents import Contents
from facetflow.io.formats.hdf5.datasets import DatasetArray
from facetflow.io.lazy_variables import lazy_variable
from facetflow.io.locations import Location
from facetflow.io.source import Source
from facetflow.raster import boxes
from facetflow.raster.arrays import ArrayView, ReadableArray
from facetflow.raster.axes import regular_coordinate
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.packing import Packing
from facetflow.raster.scans import FIELDS, MeanFrame

DIMS = ("theta", "y", "x")
PROJECTION = 0  # In `image_key`. Invalid frames are 3, and ESRF marks those for alignment with -1.
KEYS = {"flat": 1, "dark": 2}
KEY_NAMES = ("image_key_control", "image_key")
FIELD_NAMES = {"flat": "data_white", "dark": "data_dark"}
# Data Exchange's places for the size of a pixel at the sample, in micrometres unless they say.
PIXEL_SIZES = (
    "measurement/instrument/detector/actual_pixel_size_{}",
    "measurement/instrument/detection_system/objective/resolution",
)


def find_scans(contents: Contents) -> list[str]:
    """Return the paths of the projections. Of several to one dataset, the detector's is first."""
    paths = {*contents.datasets, *contents.broken}
    found = []
    for path in sorted(each for each in paths if posixpath.basename(each) == "data"):
        group = posixpath.dirname(path)
        is_exchange = re.fullmatch(r"exchange(_?\d+)?", posixpath.basename(group))
        marks = (*KEY_NAMES, *FIELD_NAMES.values(), *(["theta"] if is_exchange else []))
        is_stack = path in contents.broken or contents.datasets[path].ndim == 3
        if is_stack and any(posixpath.join(group, mark) in paths for mark in marks):
            found.append(path)
    return sorted(found, key=lambda path: "instrument" not in path)


def read(location: Location, file: h5py.File, contents: Contents, path: str) -> Source:
    scan, array = _Scan(file, contents, path), DatasetArray.of(file[path])
    views = np.arange(array.shape[scan.axis])
    stored: ReadableArray = array
    if scan.keys is not None:
        if not len(views := np.flatnonzero(scan.keys == PROJECTION)):
            raise InputError(f"by its image_key, {path} of {location} holds no projections")
        stored = _ChosenFrames(array, scan.axis, views)
    frame = {dim: size for dim, size in zip(scan.dims, array.shape, strict=True) if dim != "theta"}
    coords, files = scan.angles(views), [location, *array.files]
    for dim, size in frame.items():
        coords |= scan.positions(dim, size)
    attrs = labels.image_attributes(file[path])
    packing = Packing.from_attributes(attrs)
    for name, coordinate in FIELDS.items():
        if scan.keys is not None and len(numbers := np.flatnonzero(scan.keys == KEYS[name])):
            mean = MeanFrame(_ChosenFrames(array, scan.axis, numbers), scan.axis, packing)
        elif dataset := scan.beside(FIELD_NAMES[name]):
            frames = DatasetArray.of(dataset)
            own = Packing.from_attributes(labels.attributes(dataset))
            mean = MeanFrame(frames, scan.axis if dataset.ndim > 2 else None, own)
            files += frames.files
        else:
            continue
        if mean.shape != tuple(frame.values()):
            raise InputError(
                f"the {name} field of {location} has the shape {mean.shape}, and a projection "
                f"{tuple(frame.values())}"
            )
        coords[coordinate] = lazy_variable(list(frame), mean)
    name = posixpath.basename(path)
    return Source(
        location, stored, array.decoded, scan.dims, packing, coords, attrs, name, files=files
    )


@dataclass(frozen=True)
class _Scan:
    file: h5py.File
    contents: Contents
    path: str

    def _first(self, paths: Iterable[str]) -> h5py.Dataset | None:
        for path in paths:
            self.contents.check_link(path)
            if labels.is_numbers(found := self.file.get(path)):
                return found
        return None

    def beside(self, *names: str) -> h5py.Dataset | None:
        return self._first(posixpath.join(posixpath.dirname(self.path), name) for name in names)

    def _above(self, *names: str) -> h5py.Dataset | None:
        """Return the nearest of these paths from the data's group, or from one that holds it."""
        parts = self.path.split("/")[:-1]
        groups = ("/".join(parts[:count]) for count in range(len(parts), -1, -1))
        return self._first(posixpath.join(group, name) for group in groups for name in names)

    @functools.cached_property
    def dims(self) -> tuple[str, ...]:
        """Data Exchange may declare another order, such as "y:theta:x" for sinograms."""
        declared = tuple(map(str, labels.axis_names(self.file, self.path)))
        scales = tuple(posixpath.basename(d[0].name) for d in self.file[self.path].dims if len(d))
        return next((each for each in (declared, scales) if set(each) == set(DIMS)), DIMS)

    @property
    def axis(self) -> int:
        return self.dims.index("theta")

    @functools.cached_property
    def keys(self) -> np.ndarray | None:
        if (keys := self.beside(*KEY_NAMES)) is None:
            return None
        if keys.size != (frames := self.file[self.path].shape[self.axis]):
            raise InputError(
                f"{self.path} has {frames} frames and {keys.size} image keys; the scan may have "
                "stopped early, so cut both to the frames that were taken"
            )
        return np.ravel(keys[()])

    def angles(self, chosen: np.ndarray) -> Coordinates:
        """Return the angles of the projections; NaN if it is not known which belongs to which."""
        found = self.beside("theta") or self._above("rotation_angle", "sample/rotation_angle")
        if found is None:
            return {}
        stored = DatasetArray.of(found)[boxes.whole(found.shape)]
        angles, units = np.ma.filled(stored.astype(float), np.nan).ravel(), labels.units_of(found)
        if len(angles) == self.file[self.path].shape[self.axis]:
            angles = angles[chosen]
        elif len(angles) != len(chosen):
            advice = f"{self.path} has {len(chosen)} projections and {len(angles)} angles"
            events.emit(events.Advice(f"{advice}, which are left out; it may have stopped early"))
            angles = np.full(len(chosen), np.nan)
        return {"theta": xr.Variable("theta", angles, {"units": units} if units else {})}

    def positions(self, dim: str, size: int) -> Coordinates:
        """Return the coordinate of one of the detector's axes, if the file gives it."""
        if (listed := self.beside(dim)) is not None and listed.shape == (size,):
            units = labels.units_of(listed)
            return {dim: xr.Variable(dim, listed[()], {"units": units} if units else {})}
        in_nexus = (f"{group}/{dim}_pixel_size" for group in ("sample", "instrument/detector"))
        found = self._above(*in_nexus) or self.beside(f"{dim}_pixel_size")
        units = found and labels.units_of(found)
        if not found and (found := self._above(*(each.format(dim) for each in PIXEL_SIZES))):
            units = labels.units_of(found) or "micrometer"
        if found is None or not 0 < (step := float(np.ravel(found[()])[0])) < np.inf:
            return {}
        return {dim: regular_coordinate(dim, size, step, units)}


@dataclass(frozen=True, eq=False)
class _ChosenFrames(ArrayView):
    """Some of the frames along an axis. Consecutive ones are read together."""

    axis: int
    numbers: np.ndarray

    @property
    def shape(self) -> Shape:
        shape = self.array.shape
        return (*shape[: self.axis], len(self.numbers), *shape[self.axis + 1 :])

    def __getitem__(self, box: Box) -> np.ndarray:
        numbers = self.numbers[box[self.axis]]
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
        spans = (slice(int(run[0]), int(run[-1]) + 1) for run in runs)
        parts = [self.array[(*box[: self.axis], span, *box[self.axis + 1 :])] for span in spans]
        return parts[0] if len(parts) == 1 else np.ma.concatenate(parts, self.axis)
