"""Missing pixels as runs along rows, and the connected components of those runs.

Beyond one scan of the plane, the cost follows the number of runs and not that of the pixels.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, inline
from facetflow.kernels.union_find import root
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Box, Index

Integers: TypeAlias = NDArray[np.int64]

# A connectivity says, for the same row and each of the two above, how many columns apart two
# connected pixels may be; -1 connects none.
Connectivity: TypeAlias = tuple[int, int, int]
SIDES: Connectivity = (1, 0, -1)  # That of a void.
STENCIL: Connectivity = (2, 2, 1)  # That of a group: the voids that one equation may couple.
LAST = -1  # In place of the next run of a component.


class RunComponents(NamedTuple):
    """Connected components, numbered from 0 in the order of their first runs."""

    labels: Integers  # Of each run.
    next_runs: Integers  # For each run, the next of its component.
    first_runs: Integers  # From here on, there is a value for each component.
    sizes: Integers  # In pixels.
    tops: Integers
    bottoms: Integers  # Like `rights`, one beyond the last pixel.
    lefts: Integers
    rights: Integers

    @property
    def extents(self) -> Integers:
        """The longer side of each bounding box."""
        return np.maximum(self.bottoms - self.tops, self.rights - self.lefts)

    def lie_inside(self, box: Box, margin: int) -> BoolArray:
        """Return which lie in a box, with at least this many pixels to spare on every side."""
        rows, columns = box[-2:]
        inside = (self.tops >= rows.start + margin) & (self.bottoms <= rows.stop - margin)
        return (
            inside & (self.lefts >= columns.start + margin) & (self.rights <= columns.stop - margin)
        )

    def any_of(self, is_true: BoolArray) -> BoolArray:
        """Return which have a run for which something is true."""
        found = np.zeros(len(self.sizes), bool)
        found[self.labels[is_true]] = True
        return found


class Runs(NamedTuple):
    """Runs of pixels in row-major order, in the coordinates of the whole image."""

    rows: Integers
    starts: Integers
    stops: Integers

    @classmethod
    def of_missing(cls, plane: FloatArray, corner: Index) -> "Runs":
        """Find the runs of missing pixels in a plane whose first pixel is at `corner`."""
        return cls._between(np.isfinite(plane), corner)

    @classmethod
    def of_marked(cls, mask: BoolArray, corner: Index) -> "Runs":
        return cls._between(~mask, corner)

    @classmethod
    def _between(cls, is_valid: BoolArray, corner: Index) -> "Runs":
        rows, width = np.flatnonzero(~is_valid.all(axis=1)), is_valid.shape[1]
        valid = np.ones(len(rows) * (width + 1) + 1, bool)  # A valid pixel separates the rows.
        valid[1:].reshape(-1, width + 1)[:, :width] = is_valid[rows]
        changes = (valid[1:] != valid[:-1]).reshape(-1, width + 1)
        runs = cls(*np.empty((3, np.count_nonzero(changes) // 2), np.int64))
        if runs.rows.size:
            _listing()(changes, rows + corner[-2], corner[-1], np.empty(width + 2, np.int64), runs)
        return runs

    def select(self, chosen: BoolArray | Integers) -> "Runs":
        return Runs(*(each[chosen] for each in self))

    def meet(self, box: Box) -> BoolArray:
        """Return which runs have a pixel in a box."""
        rows, columns = box[-2:]
        in_rows = (self.rows >= rows.start) & (self.rows < rows.stop)
        return in_rows & (self.stops > columns.start) & (self.starts < columns.stop)

    def cut_to(self, box: Box) -> "Runs":
        """Return these runs, which must all meet a box, without their parts outside it."""
        columns = box[-1]
        return Runs(
            self.rows, np.maximum(self.starts, columns.start), np.minimum(self.stops, columns.stop)
        )

    def bounding_box(self, chosen: BoolArray) -> Box:
        rows = slice(int(self.rows[chosen][0]), int(self.rows[chosen][-1]) + 1)
        return rows, slice(int(self.starts[chosen].min()), int(self.stops[chosen].max()))

    def count_in(self, mask: BoolArray, box: Box) -> Integers:
        """Return how many true pixels each run has in a mask that covers a box."""
        counts = np.zeros(len(self.rows), np.int64)
        _counting()(np.ascontiguousarray(mask), self, *boxes.corner_of(box)[-2:], counts)
        return counts

    def paint(self, values: np.ndarray, box: Box) -> np.ndarray:
        """Return a box of the plane with each run's value in its pixels, and 0 elsewhere."""
        plane = np.zeros(boxes.shape_of(box)[-2:], values.dtype)
        _painting()(np.ascontiguousarray(values), self, *boxes.corner_of(box)[-2:], plane)
        return plane

    def components(self, connectivity: Connectivity) -> RunComponents:
        found = RunComponents(*np.empty((len(RunComponents._fields), len(self.rows)), np.int64))
        _labelling()(np.array(connectivity), self, found)
        count = found.labels.max(initial=-1) + 1
        return RunComponents(*found[:2], *(each[:count] for each in found[2:]))


@Kernel
def _listing() -> Callable[..., None]:
    def void_listing(
        changes: BoolArray, rows: Integers, left: int, ends: Integers, runs: Runs
    ) -> None:
        run = 0
        for row in range(len(changes)):
            count = np.uint64(0)
            for column in range(changes.shape[1]):  # A branch here would be mispredicted.
                ends[count] = left + column
                count += np.uint64(changes[row, column])
            for k in range(0, count, 2):
                runs.rows[run], runs.starts[run], runs.stops[run] = rows[row], ends[k], ends[k + 1]
                run += 1

    return void_listing


@Kernel
def _labelling() -> Callable[..., None]:
    def void_labelling(reaches: Integers, runs: Runs, found: RunComponents) -> None:
        parents, spare = found.labels, found.next_runs
        for run in range(len(parents)):
            left = max(run - 1, 0)
            is_near = runs.starts[run] - runs.stops[left] < reaches[0]
            parents[run] = left if is_near & (runs.rows[run] == runs.rows[left]) else run
        for rows_up in range(1, len(reaches)):
            if reaches[rows_up] >= 0:
                _unite_neighbours(runs, rows_up, reaches[rows_up], parents, spare)
        count = 0
        for run in range(len(parents)):  # A parent comes before its child, and so has its label.
            if parents[run] == run:
                label, count = count, count + 1
                found.first_runs[label], found.sizes[label] = LAST, 0
                found.bottoms[label], found.lefts[label], found.rights[label] = 0, 2**62, 0
            else:
                label = found.labels[parents[run]]
            found.labels[run] = label
        for run in range(len(parents) - 1, -1, -1):
            label, row, start, stop = (
                found.labels[run],
                runs.rows[run],
                runs.starts[run],
                runs.stops[run],
            )
            found.next_runs[run], found.first_runs[label] = found.first_runs[label], run
            found.sizes[label] += stop - start
            found.tops[label], found.bottoms[label] = row, max(found.bottoms[label], row + 1)
            found.lefts[label] = min(found.lefts[label], start)
            found.rights[label] = max(found.rights[label], stop)

    return void_labelling


@inline
def _unite_neighbours(
    runs: Runs, rows_up: int, reach: int, parents: Integers, candidates: Integers
) -> None:
    """Unite each run with those that lie within `reach` columns, `rows_up` rows up."""
    # For each run, find the first that does not end before that place. This merge has no branch,
    # as the processor would mispredict it.
    run = first = np.uint64(0)
    while run < np.uint64(len(parents)):
        row, left = runs.rows[run] - rows_up, runs.starts[run] - reach
        is_before = (runs.rows[first] < row) | (
            (runs.rows[first] == row) & (runs.stops[first] <= left)
        )
        candidates[run] = first
        first, run = first + np.uint64(is_before), run + np.uint64(not is_before)
    for ours, other in enumerate(candidates):
        row, right = runs.rows[ours] - rows_up, runs.stops[ours] + reach
        while (runs.rows[other] == row) & (runs.starts[other] < right):
            a, b = root(parents, ours), root(parents, other)
            parents[max(a, b)] = min(a, b)
            other += 1


@Kernel
def _painting() -> Callable[..., None]:
    def void_painting(
        values: np.ndarray, runs: Runs, top: int, left: int, plane: np.ndarray
    ) -> None:
        height, width = plane.shape
        for run, row in enumerate(runs.rows):
            if top <= row < top + height:
                for column in range(
                    max(runs.starts[run] - left, 0), min(runs.stops[run] - left, width)
                ):
                    plane[row - top, column] = values[run]

    return void_painting


@Kernel
def _counting() -> Callable[..., None]:
    def void_counting(mask: BoolArray, runs: Runs, top: int, left: int, counts: Integers) -> None:
        height, width = mask.shape
        for run, row in enumerate(runs.rows):
            if top <= row < top + height:
                for column in range(
                    max(runs.starts[run] - left, 0), min(runs.stops[run] - left, width)
                ):
                    counts[run] += mask[row - top, column]

    return void_counting
