"""What a listing of a source's files shows: whether it has changed, and which chunks exist."""

import hashlib
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.io.locations import Location
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Box, Shape, ceil_div
from facetflow.raster.packing import Packing

# A store with more files than this counts as full, and only this many enter its digest.
MAX_FILES = 300_000
MAX_OBJECTS = 50_000_000  # An array that is divided into more than this counts as full too.


@dataclass(frozen=True)
class Inventory:
    digest: str  # Of the files' sizes and times. It is part of a job's identity.
    exists: BoolArray | None = None  # For each chunk or shard; None if any may hold data.
    object_shape: Shape = ()  # Of a chunk or shard.

    def may_hold_data(self, box: Box) -> bool:
        """Return False if the box lies in absent chunks only, and so is all missing."""
        if self.exists is None:
            return True
        pairs = zip(box, self.object_shape, strict=True)
        objects = tuple(
            slice(span.start // size, ceil_div(span.stop, size)) for span, size in pairs
        )
        return bool(self.exists[objects].any())

    def transposed(self, axes: Sequence[int]) -> "Inventory":
        if self.exists is None:
            return self
        shape = tuple(self.object_shape[axis] for axis in axes)
        return Inventory(self.digest, self.exists.transpose(axes), shape)


def _digest(described: object) -> str:
    return hashlib.sha256(repr(described).encode()).hexdigest()


def inventory_of_files(files: Sequence[Location]) -> Inventory:
    found = (each for file in files if (each := file.info()) and each.is_file)
    return Inventory(_digest([[each.size, each.modified, each.etag] for each in found]))


def inventory_of_zarr(array: ZarrArray, packing: Packing) -> Inventory:
    """List a Zarr array. An absent chunk holds the fill value, which may mean missing."""
    if array.location.is_http:  # A web server gives no listing.
        return Inventory(_digest((array.shape, array.object_shape)))
    files = list(itertools.islice(array.location.walk(), MAX_FILES))
    counts, fill = boxes.cell_counts(array.shape, array.object_shape), array.metadata.fill_value
    absent_is_missing = fill is not None and np.isnan(packing.unpack(np.array([fill], array.dtype)))
    if not absent_is_missing or len(files) == MAX_FILES or math.prod(counts) > MAX_OBJECTS:
        return Inventory(_digest(files))
    exists = np.zeros(counts, bool)
    for name, _, _ in files:
        index = tuple(map(int, re.findall(r"\d+", name)))
        if len(index) == len(counts) and np.less(index, counts).all():
            exists[index] = True
    return Inventory(_digest(files), None if exists.all() else exists, array.object_shape)
