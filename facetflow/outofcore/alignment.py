"""Horizontal shifts between the overlapping files of a mosaic, and their removal."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray, Window
from facetflow.raster.boxes import Box
from facetflow.raster.parts import Parts
from facetflow.raster.resampling.shifting import reach_of, shifted
from facetflow.solvers.shift import Shift, measure_shift
from facetflow.tiling import scattered_order
from facetflow.tiling.executors import Executor

PATCH, PATCHES, MOST_TRIED = 96, 9, 64  # Of one overlap.
NARROWEST = 12  # Overlap, in pixels.
SAMPLED = 12  # So many overlaps are measured if the shifts are only to be reported.
LEAST_SHIFT = 0.2  # In pixels of the coarser file.


class Pair(NamedTuple):
    first: int
    second: int
    box: Box  # That both cover.


def overlapping(under: Sequence[tuple[int, Box]]) -> Iterator[Pair]:
    """Yield each two of a few files that overlap."""
    ends = np.array([[(s.start, s.stop) for s in box[-2:]] for _, box in under]).reshape(-1, 2, 2)
    meet = (ends[:, None, :, 0] < ends[None, :, :, 1]).all(-1)
    for one, other in np.argwhere(np.triu(meet & meet.T, 1)).tolist():
        (first, lower), (second, upper) = under[one], under[other]
        yield Pair(first, second, boxes.intersect(lower, upper))


def measure_shifts(
    files: Parts, plane: Box, executor: Executor, is_sample: bool
) -> list[tuple[Pair, Shift]]:
    """Return the shift in each overlap. Its errors are infinite where it cannot be measured."""
    under = files.meeting(plane)
    pairs = (
        Pair(lower, upper, shared)
        for upper, box in (under[:: 1 + len(under) // (4 * SAMPLED)] if is_sample else under)
        for lower, shared in files.meeting(box)
        if lower < upper and min(boxes.shape_of(shared)[-2:]) >= NARROWEST
    )
    chosen = list(itertools.islice(pairs, SAMPLED if is_sample else None))
    found = executor.map(functools.partial(_measure, files), chosen) if chosen else ()
    return sorted(found, key=lambda each: each[0][:2])


def _measure(files: Parts, pair: Pair) -> tuple[Pair, Shift]:
    shape, patches = boxes.shape_of(pair.box), list[FloatArray]()
    size = boxes.padded([min(PATCH, n) for n in shape[-2:]], len(shape), 1)
    places = scattered_order.of_grid((shape[-2] // size[-2], shape[-1] // size[-1]))
    for place in itertools.islice(places, MOST_TRIED):
        box = boxes.moved(
            boxes.cell_at(boxes.padded(place, len(shape), 0), size, shape),
            boxes.corner_of(pair.box),
        )
        both = np.reshape([files.read(each, box) for each in pair[:2]], (2, *size[-2:]))
        patches += [both] if np.isfinite(both).all(0).mean() > 0.25 else []
        if len(patches) == PATCHES:
            break
    return pair, measure_shift(*np.stack(patches, 1)) if patches else Shift()


def matters(files: Parts, pair: Pair, shift: Shift) -> bool:
    least = LEAST_SHIFT * max(files.coarseness[pair.first], files.coarseness[pair.second], 1)
    return shift.is_significant() and bool(np.hypot(shift.rows, shift.columns) > least)


@dataclass(frozen=True)
class AlignedFiles:
    """`Parts` whose values are moved. Each is cut to its old outline."""

    files: Parts
    shifts: Mapping[int, tuple[float, float]]

    @classmethod
    def of(
        cls, files: Parts, found: Sequence[tuple[Pair, Shift]], fixed: int | None
    ) -> "AlignedFiles":
        """Of files that overlap, the fixed one stays, or else the first of the finest."""
        count, pairs = len(files.names), np.array([pair[:2] for pair, _ in found])
        moves = np.array([np.multiply(s[:2], matters(files, pair, s)) for pair, s in found])
        weights = np.array([1 / max(s.row_error, s.column_error, 0.05) for _, s in found])
        entries = (weights[:, None] * [-1, 1]).ravel(), pairs.ravel(), range(0, pairs.size + 1, 2)
        rows = sparse.csr_array(entries, (len(pairs), count))
        groups = csgraph.connected_components(rows.T @ rows)[1]
        order = np.lexsort((files.coarseness, np.arange(count) != fixed))
        is_held = np.isin(np.arange(count), order[np.unique(groups[order], return_index=True)[1]])
        normal = rows.T @ rows + sparse.diags_array(1e9 * is_held)
        shifts = linalg.spsolve(normal.tocsc(), rows.T @ (weights[:, None] * moves)).round(2)
        return cls(
            files,
            {
                n: (down, across)
                for n, (down, across) in enumerate(shifts.tolist())
                if down or across
            },
        )

    @property
    def names(self) -> Sequence[str]:
        return self.files.names

    @property
    def coarseness(self) -> Sequence[float]:
        return self.files.coarseness

    def meeting(self, box: Box) -> list[tuple[int, Box]]:
        return self.files.meeting(box)

    def labels(self, box: Box) -> IntArray:
        if not any(number in self.shifts for number, _ in self.meeting(box)):
            return self.files.labels(box)
        labels = Window(box, np.full(boxes.shape_of(box), -1, np.int32))
        for number, part in self.meeting(box):
            labels[part][~np.isnan(self.read(number, part))] = number
        return labels.values

    def read(self, number: int, box: Box) -> FloatArray:
        if not (shift := self.shifts.get(number)):
            return self.files.read(number, box)
        reach = reach_of(max(map(abs, shift)))
        wider = (*box[:-2], *(slice(max(s.start - reach, 0), s.stop + reach) for s in box[-2:]))
        own = Window(wider := dict(self.meeting(wider))[number], self.files.read(number, wider))
        moved = Window(wider, shifted(own.values, *shift))[box]
        return np.where(np.isnan(own[box]), np.nan, moved)

    def moved(self, plane: FloatArray, box: Box) -> FloatArray:
        """Return the mosaic's values in a box of one plane, given those before the move."""
        if not any(number in self.shifts for number, _ in self.meeting(box)):
            return plane
        moved = Window(box, np.full(boxes.shape_of(box), np.nan, plane.dtype))
        for number, part in self.meeting(box):
            np.copyto(moved[part], values := self.read(number, part), where=~np.isnan(values))
        return moved.plane(box)
