"""Take a bounded sample of patches from each plane, at places that do not depend on the chunking.

Each plane is cut into fixed cells, which are visited in a fixed, scattered order until enough of
them have held data. So the data in a mosaic that is mostly empty is found.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, ReadableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling import scattered_order
from facetflow.tiling.read_ahead import map_ahead

CELL, PATCH = 512, 64  # Their sides, in pixels.
CELLS = 16  # How many cells with data a plane's sample is taken from.
SLAB = 16  # How many planes of a volume share a sample.
LEAST_CHANGES = 8  # A patch in which fewer neighbours differ counts as constant.

Estimate = TypeVar("Estimate")


@dataclass(frozen=True)
class Sampling:
    """How many patches a plane's sample has, and whether constant ones count as empty."""

    patches: int = 32
    skip_constant: bool = False
    reads_ahead: int = field(default=0, kw_only=True)  # In cells.
    side: int = field(default=PATCH, kw_only=True)  # Of a patch.

    def estimate(
        self,
        arrays: Sequence[ReadableArray],
        occupancy: Occupancy,
        statistic: Callable[..., Estimate],
        planes: Box,
    ) -> dict[Index, Estimate]:
        """Return a statistic of the sample of each plane in a box of the leading axes.

        The patches are chosen on the first array, and cut from all. `statistic` gets a stack of
        shape (patches, side, side) for each array, with NaN for missing.
        """
        samples = {index: _Sample(self) for index in np.ndindex(boxes.shape_of(planes))}
        for layers in self._cells(arrays, occupancy, planes):
            for index, sample in samples.items():
                if not sample.is_complete and (found := self._patches_with_data(layers[0][index])):
                    sample.add_cell([layer[index] for layer in layers], found)
            if all(sample.is_complete for sample in samples.values()):
                break
        return {
            plane: statistic(*sample.stacks(len(arrays), arrays[0].dtype))
            for plane, sample in zip(boxes.indices(planes), samples.values(), strict=True)
        }

    def estimate_slab(
        self,
        arrays: Sequence[ReadableArray],
        occupancy: Occupancy,
        statistic: Callable[..., Estimate],
        slab: Box,
    ) -> dict[Index, Estimate]:
        """Return one statistic for all the planes of a slab.

        The patches go through the slab, so a stack has the shape (patches, planes, side, side).
        """
        depth = boxes.size_of(slab)
        sample = _Sample(self, (depth,))
        for layers in self._cells(arrays, occupancy, slab):
            layers = [layer.reshape(depth, *layer.shape[-2:]) for layer in layers]
            if found := self._patches_with_data(*layers[0]):
                sample.add_cell(layers, found)
            if sample.is_complete:
                break
        estimate = statistic(*sample.stacks(len(arrays), arrays[0].dtype))
        return dict.fromkeys(boxes.indices(slab), estimate)

    def _cells(
        self, arrays: Sequence[ReadableArray], occupancy: Occupancy, planes: Box
    ) -> Iterator[list[FloatArray]]:
        skip_absent = self.skip_constant or occupancy.absent_is_missing
        cells = _scattered_cells(planes, arrays[0].shape, occupancy if skip_absent else Occupancy())
        return _read_cells(arrays, cells, self.reads_ahead)

    def _patches_with_data(self, *planes: FloatArray) -> list[Box]:
        """Return a cell's patches that hold data, in scattered order but the sparse ones last."""
        counts, shape = np.max([self._data_counts(each) for each in planes], 0), planes[0].shape
        order = [index for index in scattered_order.of_grid(counts.shape) if counts[index]]
        order.sort(key=lambda index: bool(counts[index] < self.side**2 // 4))
        return [boxes.square_cell(index, self.side, shape) for index in order[: self.patches]]

    def _data_counts(self, cell: FloatArray) -> NDArray[np.intp]:
        counts = _count_by_patch(np.isfinite(cell), self.side)
        if self.skip_constant:
            counts[_count_by_patch(_differs_from_neighbour(cell), self.side) < LEAST_CHANGES] = 0
        return counts


class Slabs(NamedTuple):
    """An even division of one leading axis into runs of planes that share a sample."""

    axis: int = -1  # Among the leading axes, from the last.
    size: int = SLAB  # In planes.
    at_most: bool = False  # Whether that size is a limit, or only an aim.

    def spans(self, length: int) -> list[slice]:
        count = boxes.ceil_div(length, self.size) if self.at_most else round(length / self.size)
        ends = [number * length // max(count, 1) for number in range(max(count, 1) + 1)]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def box(self, plane: Index, span: slice) -> Box:
        """Return the planes in a span of the axis, at a plane's place along the other axes."""
        box = list(boxes.at(plane))
        box[self.axis] = span
        return tuple(box)

    def around(self, plane: Index, leading: Shape) -> Box:
        """Return the slab that a plane is in."""
        spans = self.spans(leading[self.axis])
        return self.box(plane, next(each for each in spans if plane[self.axis] < each.stop))

    def all_of(self, leading: Shape) -> Iterator[Box]:
        others = list(leading)
        others[self.axis], spans = 1, self.spans(leading[self.axis])
        return (self.box(plane, span) for plane in np.ndindex(*others) for span in spans)


class _Sample:
    """The patches of a plane or a slab, shared evenly among the cells that are added."""

    def __init__(self, sampling: Sampling, depth: Shape = ()) -> None:
        self._size, self._side, self._depth, self._cells = sampling.patches, sampling.side, depth, 0
        # A patch of every array, by its rank within its cell and then by the cell's number.
        self._patches: dict[tuple[int, int], list[FloatArray]] = {}

    @property
    def is_complete(self) -> bool:
        return self._cells == CELLS

    def add_cell(self, layers: Sequence[FloatArray], patches: Sequence[Box]) -> None:
        offered = {
            (rank, self._cells): (*boxes.whole(self._depth), *box)
            for rank, box in enumerate(patches)
        }
        self._patches = {
            key: self._patches.get(key) or [layer[offered[key]].copy() for layer in layers]
            for key in sorted([*self._patches, *offered])[: self._size]
        }
        self._cells += 1

    def stacks(self, array_count: int, dtype: np.dtype) -> FloatArray:
        """Return each array's patches. An empty sample has one patch, which is all NaN."""
        shape = array_count, max(len(self._patches), 1), *self._depth, self._side, self._side
        stacks = np.full(shape, np.nan, dtype)
        for number, layers in enumerate(self._patches.values()):
            rows, columns = layers[0].shape[-2:]
            stacks[:, number, ..., :rows, :columns] = layers
        return stacks


def sample_plane(pixels: ReadableArray, plane: Index, occupancy: Occupancy) -> FloatArray:
    """Return the stack of patches that is one plane's sample."""
    return Sampling().estimate([pixels], occupancy, np.asarray, boxes.at(plane))[plane]


def _differs_from_neighbour(cell: FloatArray) -> BoolArray:
    """Mark the pixels that differ from the one above or to the left. NaN differs from nothing."""
    differs, has_holes = np.zeros(cell.shape, bool), np.isnan(cell).any()
    for values, marks in ((cell, differs), (cell.T, differs.T)):
        a, b = values[1:], values[:-1]
        marks[1:] |= (a < b) | (a > b) if has_holes else a != b
    return differs


def _count_by_patch(marked: BoolArray, side: int) -> NDArray[np.intp]:
    down, across = boxes.cell_counts(marked.shape, (side, side))
    padded = np.zeros((down * side, across * side), np.uint8)
    padded[: marked.shape[0], : marked.shape[1]] = marked
    by_column = padded.reshape(down, side, -1).sum(1, dtype=np.min_scalar_type(side))
    return by_column.reshape(down, across, side).sum(2, dtype=np.intp)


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
    arrays: Sequence[ReadableArray], cells: Iterator[Box], ahead: int
) -> Iterator[list[FloatArray]]:
    """Yield each cell of all the arrays. Those of a Dask image are computed several at a time."""
    image, *others = arrays
    if not is_dask_array(image):
        for some in (itertools.islice(cells, CELLS), cells):  # The first is often enough.
            yield from map_ahead(lambda cell: [each[cell] for each in arrays], some, ahead)
        return
    import dask

    while group := list(itertools.islice(cells, CELLS)):
        parts = dask.compute(*(image[cell] for cell in group))
        for cell, values in zip(group, parts, strict=True):
            yield [values, *(each[cell] for each in others)]
