"""Which parts of a sparse image are stored."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Box, Shape, at, cell_counts, cells_under, intersect, whole

LEAST_SIDE, MOST_SQUARES = 256, 2**20  # Of the squares that stand for a mosaic's objects.


@dataclass(frozen=True)
class Occupancy:
    """The chunks or shards of an image that exist. All others hold one and the same value."""

    exists: BoolArray | None = None  # For each object; None if all may exist.
    object_shape: Shape = ()
    absent_is_missing: bool = False  # Whether that value means missing.

    @classmethod
    def of_mosaic(cls, shape: Shape, parts: Iterable[Box]) -> "Occupancy":
        """Return that of an image whose planes are missing outside these boxes."""
        side, plane = LEAST_SIDE, whole(shape[-2:])
        while math.prod(cell_counts(shape[-2:], (side, side))) > MOST_SQUARES:
            side *= 2
        exists = np.zeros(cell_counts(shape[-2:], (side, side)), bool)
        for part in parts:
            exists[cells_under(intersect(part, plane), (side, side))] = True
        if exists.all():
            return cls()
        square = (*shape[:-2], side, side)  # It goes through all planes.
        return cls(exists.reshape(cell_counts(shape, square)), square, True)

    @property
    def share(self) -> float:
        """Of the objects, those that may hold data."""
        return (
            1.0 if self.exists is None or not self.absent_is_missing else float(self.exists.mean())
        )

    def may_hold_data(self, box: Box) -> bool:
        """Return False if the box is certainly all missing."""
        return not self.absent_is_missing or self.is_stored(box)

    def is_stored(self, box: Box) -> bool:
        """Return False if the box lies in absent objects only."""
        return self.exists is None or bool(self.exists[cells_under(box, self.object_shape)].any())

    def stored_cells(self, box: Box, side: int) -> Iterator[NDArray[np.intp]]:
        """Yield, for each row of a grid of squares over whole planes, the stored ones' columns."""
        *planes, rows, columns = box
        starts = np.arange(0, columns.stop, side)
        for top in range(0, rows.stop, side):
            if self.exists is None:
                yield np.arange(len(starts))
                continue
            row = (*planes, slice(top, top + side), columns)
            strip = self.exists[cells_under(row, self.object_shape)]
            stored = strip.reshape(-1, strip.shape[-1]).any(axis=0)
            before, width = np.concatenate([[0], stored.cumsum()]), self.object_shape[-1]
            ends = np.minimum((starts + side - 1) // width + 1, strip.shape[-1])
            yield np.flatnonzero(before[ends] > before[starts // width])

    def in_cells(self, shape: Shape, side: int) -> BoolArray:
        """Mark those cells of a grid of squares over the image that may hold data."""
        is_sparse = self.absent_is_missing and self.exists is not None
        marks = np.full((*shape[:-2], *cell_counts(shape[-2:], (side, side))), not is_sparse)
        for plane in np.ndindex(shape[:-2]) if is_sparse else ():
            for row, columns in enumerate(
                self.stored_cells((*at(plane), *whole(shape[-2:])), side)
            ):
                marks[*plane, row, columns] = True
        return marks

    def transposed(self, axes: Sequence[int]) -> "Occupancy":
        if self.exists is None:
            return self
        shape = tuple(self.object_shape[axis] for axis in axes)
        return replace(self, exists=self.exists.transpose(axes), object_shape=shape)

    def coarsened(self, shape: Shape, zoom: int) -> "Occupancy":
        """Return that of a copy whose pixels are so many times as wide."""
        if self.share == 1:
            return Occupancy()
        square = (*[1] * (len(shape) - 2), LEAST_SIDE, LEAST_SIDE)
        return Occupancy(self.in_cells(shape, zoom * LEAST_SIDE), square, True)

    def of_result(self, zoom: int) -> "Occupancy":
        """Return that of a result in which missing pixels stay missing, on a finer grid."""
        if self.exists is None or not self.absent_is_missing:
            return Occupancy()
        *leading, rows, columns = self.object_shape
        return replace(self, object_shape=(*leading, rows * zoom, columns * zoom))
