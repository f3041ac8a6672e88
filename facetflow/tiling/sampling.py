"""Take a bounded sample of patches from each plane, at places that do not depend on the chunking.

Each plane is cut into fixed cells, which are visited in a fixed, scattered order until enough of
them have held data. So the data in a mosaic that is mostly empty is found.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import dask
import numpy as np
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, ReadableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling import scattered_order

CELL, PATCH = 512, 64  # Their sides, in pixels.
CELLS = 16  # How many cells with data a plane's sample is taken from.
LEAST_CHANGES = 8  # A patch in which fewer neighbours differ counts as constant.

Estimate = TypeVar("Estimate")


@dataclass(frozen=True)
class Sampling:
    """How many patches a plane's sample has, and whether constant ones count as empty."""

    patches: int = 32
    skip_constant: bool = False

    def estimate(
        self,
        arrays: Sequence[ReadableArray],
        occupancy: Occupancy,
        statistic: Callable[..., Estimate],
        planes: Box,
    ) -> dict[Index, Estimate]:
        """Return a statistic of the sample of each plane in a box of the leading axes.

        The patches are chosen on the first array, and cut from all. `statistic` gets a stack of
        shape (patches, PATCH, PATCH) for each array, with NaN for missing.
        """
        samples = {index: _Sample(self.patches) for index in np.ndindex(boxes.shape_of(planes))}
        shape = arrays[0].shape
        skip_absent = self.skip_constant or occupancy.absent_is_missing
        cells = _scattered_cells(planes, shape, occupancy if skip_absent else Occupancy())
        for layers in _read_cells(arrays, cells):
            for index, sample in samples.items():
                if not sample.is_complete and (found := self._patches_with_data(layers[0][index])):
                    sample.add_cell([layer[index] for layer in layers], found)
            if all(sample.is_complete for sample in samples.values()):
                break
        return {
            boxes.corner_of(boxes.moved(boxes.at(index), boxes.corner_of(planes))): statistic(
                *sample.stacks(len(arrays), arrays[0].dtype)
            )
            for index, sample in samples.items()
        }

    def _patches_with_data(self, cell: FloatArray) -> list[Box]:
        """Return a cell's patches that hold data, in scattered order but the sparse ones last."""
        counts = _count_by_patch(np.isfinite(cell))
        if self.skip_constant:
            counts[_count_by_patch(_differs_from_neighbour(cell)) < LEAST_CHANGES] = 0
        order = [index for index in scattered_order.of_grid(counts.shape) if counts[index]]
        order.sort(key=lambda index: bool(counts[index] < PATCH * PATCH // 4))
        return [boxes.square_cell(index, PATCH, cell.shape) for index in order[: self.patches]]


class _Sample:
    """Up to `size` patches of one plane, shared evenly among the cells that have been added."""

    def __init__(self, size: int) -> None:
        self._size, self._cells = size, 0
        # A patch of every array, by its rank within its cell and then by the cell's number.
        self._patches: dict[tuple[int, int], list[FloatArray]] = {}

    @property
    def is_complete(self) -> bool:
        return self._cells == CELLS

    def add_cell(self, layers: Sequence[FloatArray], patches: Sequence[Box]) -> None:
        offered = {(rank, self._cells): box for rank, box in enumerate(patches)}
        self._patches = {
            key: self._patches.get(key) or [layer[offered[key]].copy() for layer in layers]
            for key in sorted([*self._patches, *offered])[: self._size]
        }
        self._cells += 1

    def stacks(self, array_count: int, dtype: np.dtype) -> FloatArray:
        """Return each array's patches. An empty sample has one patch, which is all NaN."""
        stacks = np.full((array_count, max(len(self._patches), 1), PATCH, PATCH), np.nan, dtype)
        for number, layers in enumerate(self._patches.values()):
            rows, columns = layers[0].shape
            stacks[:, number, :rows, :columns] = layers
        return stacks


def sample_plane(pixels: ReadableArray, plane: Index, occupancy: Occupancy) -> FloatArray:
    """Return the stack of patches that is one plane's sample."""
    return Sampling().estimate([pixels], occupancy, np.asarray, boxes.at(plane))[plane]


def _differs_from_neighbour(cell: FloatArray) -> BoolArray:
    """Mark the pixels that differ from the one above or to the left. NaN differs from nothing."""
    differs = np.zeros(cell.shape, bool)
    for values, marks in ((cell, differs), (cell.T, differs.T)):
        marks[1:] |= (values[1:] < values[:-1]) | (values[1:] > values[:-1])
    return differs


def _count_by_patch(marked: BoolArray) -> NDArray[np.intp]:
    down, across = boxes.cell_counts(marked.shape, (PATCH, PATCH))
    padded = np.zeros((down * PATCH, across * PATCH), np.uint8)
    padded[: marked.shape[0], : marked.shape[1]] = marked
    by_column = padded.reshape(down, PATCH, -1).sum(1, dtype=np.uint8)
    return by_column.reshape(down, across, PATCH).sum(2, dtype=np.intp)


def _scattered_cells(planes: Box, shape: Shape, occupancy: Occupancy) -> Iterator[Box]:
    """Yield the cells of some planes that are stored, in scattered order."""
    order = _order_of_few_cells((*planes, *boxes.whole(shape[-2:])), occupancy)
    order = order or scattered_order.of_grid(boxes.cell_counts(shape[-2:], (CELL, CELL)))
    cells = ((*planes, *boxes.square_cell(index, CELL, shape[-2:])) for index in order)
    return filter(occupancy.is_stored, cells)


def _order_of_few_cells(box: Box, occupancy: Occupancy) -> Iterator[Index] | None:
    """Return the order of the stored cells, unless they are so many that a scan finds them soon."""
    by_row, count = [], 0
    for columns in occupancy.stored_cells(box, CELL):
        by_row.append(columns)
        if (count := count + len(columns)) > scattered_order.MOST_SORTED:
            return None
    rows = np.repeat(np.arange(len(by_row)), list(map(len, by_row)))
    return scattered_order.of_cells(rows, np.concatenate(by_row))


def _read_cells(
    arrays: Sequence[ReadableArray], cells: Iterator[Box]
) -> Iterator[list[FloatArray]]:
    """Yield each cell of all the arrays. Those of a Dask image are computed several at a time."""
    image, *others = arrays
    lazy = dask.is_dask_collection(image)
    while group := list(itertools.islice(cells, CELLS if lazy else 1)):
        parts = [image[cell] for cell in group]
        for cell, values in zip(group, dask.compute(*parts) if lazy else parts, strict=True):
            yield [values, *(each[cell] for each in others)]
