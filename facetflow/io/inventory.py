"""What a source's files say without being decoded: whether they changed, and where data is."""

import hashlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from facetflow.io.locations import Location
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.raster.conventions import Packing

# A store with more files than this counts as full, and only this many enter its digest.
MOST_FILES = 300_000
MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class Inventory:
    digest: str
    occupied: NDArray[np.bool_] | None = None  # For each stored object; None if all may be.
    unit: tuple[int, ...] = ()

    def may_hold_data(self, box: Box) -> bool:
        if self.occupied is None:
            return True
        pairs = zip(box, self.unit, strict=True)
        return bool(
            self.occupied[tuple(slice(s.start // n, -(-s.stop // n)) for s, n in pairs)].any()
        )

    def transposed(self, axes: Sequence[int]) -> "Inventory":
        if self.occupied is None:
            return self
        unit = tuple(self.unit[axis] for axis in axes)
        return Inventory(self.digest, self.occupied.transpose(axes), unit)


def _digest(described: Any) -> str:
    return hashlib.sha256(repr(described).encode()).hexdigest()


def inventory_of_files(files: Sequence[Location]) -> Inventory:
    found = [each for file in files if (each := file.describe()).get("type") == "file"]
    return Inventory(_digest([[each.get(k) for k in ("size", "mtime", "ETag")] for each in found]))


def inventory_of_zarr(tiles: ZarrArray, packing: Packing) -> Inventory:
    """List a Zarr array, whose absent chunks hold its fill value; a web server has no listing."""
    if tiles.location.scheme.startswith("http"):
        return Inventory(_digest((tiles.shape, tiles.unit)))
    files = list(itertools.islice(tiles.location.walk(), MOST_FILES))
    counts, fill = boxes.counts(tiles.shape, tiles.unit), tiles.metadata.fill_value
    absent_is_missing = fill is not None and np.isnan(packing.unpack(np.array([fill], tiles.dtype)))
    if (
        not absent_is_missing
        or len(files) == MOST_FILES
        or np.prod(counts, dtype=float) > MOST_CELLS
    ):
        return Inventory(_digest(files))
    occupied = np.zeros(counts, bool)
    for name, _, _ in files:
        index = tuple(map(int, re.findall(r"\d+", name)))
        if len(index) == len(counts) and np.less(index, counts).all():
            occupied[index] = True
    return Inventory(_digest(files), None if occupied.all() else occupied, tiles.unit)
