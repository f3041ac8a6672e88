"""Solve a problem that spans an image, with no step holding more than a block of it.

A pass relaxes overlapping blocks, in four colours so that no two neighbours run at once. Between
passes the same method corrects the error on a grid eight times coarser, until a grid fits one
block. Blocks lie on a fixed grid, so the result depends on neither tiles nor workers. Any state of
the values is a valid start, so a task may run twice and a killed solve carries on.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from facetflow.errors import JobError
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid import cycle
from facetflow.solvers.multigrid.subdomain import FREE, REACH, ROUGHLY, Patch
from facetflow.solvers.multigrid.systems import VALUE, Stencil, System, Term, coarser, splines
from facetflow.tiling.context import ImageContext

CHUNK = 128  # How far blocks overlap; stored chunks are once or twice as wide.
FINE_CHUNKS, COARSE_CHUNKS = 6, 3  # The side of a cell, in chunks; a block has one more.
HALVINGS, RATIO = 3, 8
OVERHANG = 32  # More than a coarse node reaches, and a multiple of the ratio.
MOST_PASSES, COARSE_PASSES = 60, 4
# The most floats, of 8 bytes, that relaxing a block holds per pixel.
BLOCK_COPIES = 44

Index = tuple[int, ...]  # Of a cell: its plane's leading indices, its row and its column.


def cell_side() -> int:
    """Return the side of the fixed cells in which problems are set up and solved."""
    return FINE_CHUNKS * CHUNK


@dataclass(frozen=True)
class Level:
    """A grid of the problem, whose arrays are in scratch storage."""

    values: Any
    side: int = field(default_factory=cell_side, kw_only=True)

    def block(self, cell: Index) -> tuple[Box, Box]:
        """Return the box that a cell relaxes, and that with its rim."""
        plane = (slice(k * self.side, (k + 1) * self.side + CHUNK) for k in cell[-2:])
        block = boxes.intersect((*boxes.at(cell[:-2]), *plane), boxes.whole(self.values.shape))
        return block, boxes.widen(block, REACH, self.values.shape)

    def relax(self, cell: Index, tolerance: float) -> tuple[float, bool]:
        """Relax a block; return the largest change, and whether more is to be done there."""
        raise NotImplementedError

    def system(self, box: Box) -> tuple[System, Any, Any]:
        """Return the system on a box, with its values and its right side."""
        raise NotImplementedError

    def free(self, box: Box) -> Any:
        raise NotImplementedError


@dataclass(frozen=True)
class Problem(Level):
    """The finest grid: an energy, in which `trust` may draw each pixel towards `data`."""

    state: Any
    weights: Mapping[Term, float]
    data: Any = None
    trust: Any = 0.0  # A number, or an array.

    def _patch(self, box: Box) -> Patch:
        values, state = (boxes.plane_of(each[box]).copy() for each in (self.values, self.state))
        if self.data is None:
            return Patch(values, state, self.weights, 0.0)
        data = boxes.plane_of(self.data[box])
        trust = self.trust if isinstance(self.trust, float) else boxes.plane_of(self.trust[box])
        trust = np.where(np.isnan(data), 0, trust)
        return Patch(values, state, {**self.weights, VALUE: trust}, trust * np.nan_to_num(data))

    def relax(self, cell: Index, tolerance: float) -> tuple[float, bool]:
        block, held = self.block(cell)
        if not self.free(block).any():
            return 0.0, False
        patch, inner = self._patch(held), boxes.within(block, held)[-2:]
        before = np.count_nonzero(patch.state[inner] == FREE)
        change = patch.relax(inner, tolerance)
        self.values[block] = patch.values[inner].reshape(boxes.shape_of(block))
        if (left := np.count_nonzero(patch.state[inner] == FREE)) < before:
            self.state[block] = patch.state[inner].reshape(boxes.shape_of(block))
        return change, bool(left)

    def system(self, box: Box) -> tuple[System, Any, Any]:
        patch = self._patch(box)
        energy = patch.energy(boxes.whole(patch.state.shape), patch.state == FREE)
        return energy, patch.values, patch.pull

    def free(self, box: Box) -> Any:
        return self.state[box] == FREE


@dataclass(frozen=True)
class _Coarse(Level):
    stencil: Any  # It has an axis of 25 before the plane.
    pull: Any

    def system(self, box: Box, free: Any = True) -> tuple[System, Any, Any]:
        planes = self.stencil[(*box[:-2], slice(0, 25), *box[-2:])]
        values, pull = (boxes.plane_of(each[box]) for each in (self.values, self.pull))
        return Stencil(planes.reshape(25, *values.shape), free), values, pull

    def relax(self, cell: Index, tolerance: float) -> tuple[float, bool]:
        block, held = self.block(cell)
        inner, free = boxes.within(block, held)[-2:], np.zeros(boxes.shape_of(held)[-2:], bool)
        free[inner] = True
        system, values, pull = self.system(held, free)
        stop = cycle.Stop(tolerance / 10, ROUGHLY)
        solved, _ = cycle.solve(cycle.Cycle(system), values, pull, stop)
        change = float(abs(solved - values).max())
        self.values[block] = solved[inner].reshape(boxes.shape_of(block))
        return change, block != held

    def free(self, box: Box) -> Any:
        return True  # A node that has no diagonal is never read.


@dataclass(frozen=True)
class Report:
    passes: int
    residual: float  # The error that is estimated to be left, as a share of the values' range.


def solve(
    problem: Problem, cells: Iterable[Index], ranges: Any, tolerance: float, survey: ImageContext
) -> Report:
    """Solve a problem in place, to a share of each plane's range; `cells` have the free pixels."""
    if not (found := survey.scratch.recall("solved")):
        found = [astuple(_iterate(problem, cells, ranges, tolerance, survey))]
        survey.scratch.note("solved", *found)
    return Report(*found[0])


def _iterate(
    problem: Problem, cells: Iterable[Index], ranges: Any, tolerance: float, survey: ImageContext
) -> Report:
    tolerances = tolerance * np.maximum(ranges, np.finfo(float).tiny / tolerance)
    solver = _Solver(problem, survey, tolerances, "level")
    active, errors = solver.covering(cells), np.zeros_like(tolerances)
    earlier = np.full_like(tolerances, np.inf)
    for passes in range(1, MOST_PASSES + 1):
        changes, active = solver.cycle(active, correct=passes > 1, label=f"pass {passes}")
        for plane in {cell[:-2] for cell in active}:
            # What is left of a geometric series; the first change says nothing of its rate.
            rate = np.clip(changes[plane] / earlier[plane], 0.1, 0.95) if passes > 1 else 0.95
            errors[plane] = changes[plane] * rate / (1 - rate)
            earlier[plane] = max(changes[plane], 1e-300)
        active = {cell for cell in active if errors[cell[:-2]] > tolerances[cell[:-2]]}
        if not active:
            solver.discard()
            # A plane that needed no second pass was solved block by block, ten times closer.
            solved_alone = np.isinf(earlier) | (errors > tolerances)
            shares = np.where(solved_alone, 0.1, errors / tolerances)
            return Report(passes, tolerance * float(shares.max()))
    worst = tolerance * float(np.max(errors / tolerances))
    raise JobError(
        f"the solve did not converge: after {MOST_PASSES} passes its error is {worst:.2g}"
    )


class _Solver:
    def __init__(self, level: Level, survey: ImageContext, tolerances: Any, name: str) -> None:
        self.level, self.survey, self.tolerances, self.name = level, survey, tolerances, name
        self._below: _Solver | None = None
        self._rooted: set[Index] = set()

    def covering(self, cells: Iterable[Index]) -> set[Index]:
        """Return the cells whose blocks reach into these; the last block takes what is left."""
        last = [
            max(0, math.ceil((size - CHUNK) / self.level.side) - 1)
            for size in self.level.values.shape[-2:]
        ]
        return {
            (*cell[:-2], min(max(cell[-2] - up, 0), last[0]), min(max(cell[-1] - left, 0), last[1]))
            for cell in cells
            for up, left in np.ndindex(2, 2)
        }

    def cycle(
        self, active: set[Index], correct: bool, label: str | None = None
    ) -> tuple[Any, set[Index]]:
        """Correct and relax; return each plane's largest change, and the cells still active."""
        changes, left = np.zeros_like(self.tolerances), set()
        corrections = self._correct(active) if correct else changes.copy()
        with self.survey.watch(label, len(active) * self.level.side**2) as advance:
            for colour in np.ndindex(2, 2):
                cells = [cell for cell in sorted(active) if (cell[-2] % 2, cell[-1] % 2) == colour]
                task = functools.partial(_relax, self.level, self.tolerances)
                for cell, (change, more) in self.survey.map(task, cells):
                    changes[cell[:-2]] = max(changes[cell[:-2]], change)
                    left |= {cell} if more else set()
                    advance(self.level.side**2)
        return np.maximum(changes, corrections), left

    def _correct(self, active: set[Index]) -> Any:
        below, piece = self._coarse(), self.level.side // RATIO
        coarse: Any = below.level
        pieces = (*[1] * (len(coarse.values.shape) - 2), piece, piece)
        near = self._rooted or {
            boxes.index_of(part, pieces)
            for cell in active
            for part in boxes.cells(_nodes_over(self.level.block(cell)[0]), pieces)
        }
        planes = {cell[:-2] for cell in active}
        near = {cell for cell in near if cell[:-2] in planes}
        self._run(functools.partial(_restrict, self.level, coarse, not self._rooted), near)
        self._rooted |= near

        cells = {(*c[:-2], *(k * piece // coarse.side for k in c[-2:])) for c in near}
        self._run(functools.partial(_clear, coarse), cells)
        blocks, first = below.covering(cells), None
        for number in range(COARSE_PASSES):
            changes, blocks = below.cycle(blocks, correct=number > 0)
            first = changes if first is None else first
            if not blocks or (changes <= np.maximum(0.05 * first, self.tolerances / 10)).all():
                break

        largest = np.zeros_like(self.tolerances)
        down, across = boxes.counts(self.level.values.shape[-2:], (self.level.side,) * 2)
        inside = sorted(cell for cell in near if cell[-2] < down and cell[-1] < across)
        prolong = functools.partial(_prolong, self.level, coarse)
        for cell, change in self.survey.map(prolong, inside):
            largest[cell[:-2]] = max(largest[cell[:-2]], change)
        return largest

    def _run(self, task: Any, cells: set[Index]) -> None:
        for _ in self.survey.map(task, sorted(cells)):
            pass

    def _coarse(self) -> "_Solver":
        if self._below is None:
            *leading, rows, columns = self.level.values.shape
            plane = _coarse_size(rows), _coarse_size(columns)
            piece, name = self.level.side // RATIO, f"{self.name}-c"
            self.discard()  # What a killed run left.
            array = self.survey.scratch.array
            coarse = _Coarse(
                array(f"{name}-values", (*leading, *plane), float, (CHUNK, CHUNK)),
                array(f"{name}-stencil", (*leading, 25, *plane), float, (25, piece, piece)),
                array(f"{name}-pull", (*leading, *plane), float, (piece, piece)),
                side=COARSE_CHUNKS * CHUNK,
            )
            self._below = _Solver(coarse, self.survey, self.tolerances, name)
        return self._below

    def discard(self) -> None:
        self.survey.scratch.discard(f"{self.name}-c")


def _coarse_size(size: int) -> int:
    return functools.reduce(lambda size, _: coarser(size), range(HALVINGS), size)


@functools.lru_cache(maxsize=64)
def _spread(size: int) -> Any:
    """Return the matrix that takes the nodes of the next level to the pixels of a line."""
    sizes = itertools.accumulate(range(HALVINGS - 1), lambda size, _: coarser(size), initial=size)
    return functools.reduce(lambda a, b: a @ b, map(splines, sizes))


def _nodes_over(box: Box) -> Box:
    """Return the coarse nodes that reach a box which starts on a multiple of the ratio."""
    shape = (*boxes.shape_of(box)[:-2], *map(_coarse_size, boxes.shape_of(box)[-2:]))
    return boxes.moved(boxes.whole(shape), boxes.corner_of(boxes.coarsened(box, RATIO)))


def _relax(level: Level, tolerances: Any, cell: Index) -> tuple[float, bool]:
    return level.relax(cell, float(tolerances[cell[:-2]]))


def _restrict(level: Level, coarse: _Coarse, with_stencil: bool, cell: Index) -> None:
    """Write the residual, and at first the stencil, of the coarse nodes that belong to a cell."""
    nodes = boxes.cell_at(cell, level.side // RATIO, coarse.values.shape)
    box = boxes.widen(boxes.zoomed(nodes, RATIO), OVERHANG, level.values.shape)
    part = boxes.within(nodes, boxes.coarsened(box, RATIO))[-2:]
    system, values, pull = level.system(box)
    residual = system.residual_of(values, pull)
    gathered = _spread(system.shape[0]).T @ residual @ _spread(system.shape[1])
    coarse.pull[nodes] = gathered[part].reshape(boxes.shape_of(nodes))
    if with_stencil:
        for _ in range(HALVINGS):
            system = Stencil(planes := system.coarse_stencil())
        where = (*nodes[:-2], slice(0, 25), *nodes[-2:])
        coarse.stencil[where] = planes[:, part[0], part[1]].reshape(boxes.shape_of(where))


def _clear(coarse: _Coarse, cell: Index) -> None:
    box = boxes.cell_at(cell, coarse.side, coarse.values.shape)
    coarse.values[box] = np.zeros(boxes.shape_of(box))


def _prolong(level: Level, coarse: _Coarse, cell: Index) -> float:
    """Add the coarse correction to a cell, and return its largest size."""
    box = boxes.cell_at(cell, level.side, level.values.shape)
    down, across = map(_spread, boxes.shape_of(box)[-2:])
    correction = down @ boxes.plane_of(coarse.values[_nodes_over(box)]) @ across.T * level.free(box)
    if correction.any():
        level.values[box] = level.values[box] + correction
    return float(abs(correction).max())
