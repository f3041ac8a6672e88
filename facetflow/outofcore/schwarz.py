"""Solve a linear system over a whole image by the multiplicative Schwarz method.

A sweep solves overlapping subdomains, in four colours so that no two neighbours run at once.
Between sweeps the same method corrects the error on a coarser grid, recursively, until a grid fits
in one subdomain. No task holds more than a subdomain. Any x is a valid start, so a task may run
twice, and a solve that was killed carries on from where it was.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from facetflow import events
from facetflow.errors import JobError
from facetflow.outofcore import hierarchy
from facetflow.outofcore.cells import Cell, as_cells
from facetflow.outofcore.hierarchy import RATIO, CoarseLevel, Level, Problem, Update
from facetflow.outofcore.passes import FinishedPass, sweep
from facetflow.outofcore.separate import solve_separately
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Shape
from facetflow.tiling.context import ImageContext
from facetflow.tiling.executors import PixelCounter, Result
from facetflow.tiling.passes import Cells

PLANE = -2, -1  # Its axes.
MAX_SWEEPS, MAX_COARSE_SWEEPS = 60, 4
# The changes fall as a geometric series, whose remainder is the error. The first ones fall faster
# than the slowest errors do, so no rate below the least is believed.
LEAST_RATE, MOST_RATE = 0.6, 0.95
MANY_CELLS = 1000  # Beyond these, the workers delete the coarse levels.
SOLVED_AT_ONCE = 0.1  # The error of unknowns that no sweep changes again, over the tolerance.


class Convergence(NamedTuple):
    sweeps: int
    error: float  # The estimate of what is left, as a share of the range of the values.

    def and_then(self, later: "Convergence") -> "Convergence":
        return Convergence(self.sweeps + later.sweeps, max(self.error, later.error))

    @property
    def result_attrs(self) -> dict[str, float]:
        return {"solver_passes": self.sweeps, "solver_residual": self.error}


class Subproblem(NamedTuple):
    """Unknowns that are coupled to no others; `solve` describes the fields."""

    problem: Problem
    unknown_cells: BoolArray
    groups: NDArray[np.int64] | None


def solve(
    context: ImageContext,
    problem: Problem,
    set_up: FinishedPass[Result],
    unknown_cells: BoolArray,
    ranges: FloatArray,
    tolerance: float,
    record: str = "solved",
    groups: NDArray[np.int64] | None = None,
    split: Callable[[ImageContext, Subproblem], Iterable[Subproblem]] | None = None,
) -> Convergence:
    """Solve a problem in place, until the error is within `tolerance` times each plane's range.

    `set_up` is the pass that wrote the problem, and `unknown_cells` are those that hold free
    pixels. A resumed job finds the `record`, and solves again only if the solution is damaged.
    With `groups`, a first pass solves those that fit in memory, as `solve_separately` describes.
    `split` divides the problem into some that are solved one after another.
    """
    with contextlib.suppress(KeyError):
        sweeps, error, digest = cast(tuple[int, float, str], context.scratch.load(record))
        if digest == set_up.digest:
            return Convergence(sweeps, error)
    tolerances = tolerance * np.maximum(ranges, np.finfo(float).tiny / tolerance)
    whole, convergence = Subproblem(problem, unknown_cells, groups), Convergence(0, 0.0)
    for part, active, bounds in split(context, whole) if split else [whole]:
        sweeps = 0
        if bounds is not None:
            left, sweeps = solve_separately(context, part, bounds, tolerances)
            active = active & left
        solver = _LevelSolver(context, part, tolerances, "level")
        sweeps, share = _iterate(solver, solver.subdomains_over(active), tolerances, sweeps)
        if not share <= 1:
            worst = f"{tolerance * share:.2g}"
            raise JobError(
                f"the solve did not converge: after {sweeps} passes its error is {worst}"
            )
        convergence = convergence.and_then(Convergence(sweeps, tolerance * share))
    context.scratch.save(record, [*convergence, set_up.digest_after_changes(context.executor)])
    return convergence


def _iterate(
    solver: "_LevelSolver", active: BoolArray, tolerances: FloatArray, sweeps: int
) -> tuple[int, float]:
    """Sweep; return the count of all passes, and the largest error over its plane's tolerance."""
    changes, errors = np.full_like(tolerances, np.inf), np.full_like(tolerances, SOLVED_AT_ONCE)
    is_early = np.ones(changes.shape, bool)  # Then the subdomains that hold no rim are skipped.
    for number in range(MAX_SWEEPS):
        if not active.any():
            break
        sweeps, previous, was_active = sweeps + 1, changes, active.any(PLANE)
        skipped = solver.is_inside & np.expand_dims(is_early, PLANE)
        pixels = solver.level.cells(active & ~skipped).pixels
        with events.track(f"pass {sweeps}", pixels) as advance:
            changes, active = solver.cycle(active, number > 0, skipped, advance)
        # Only a coarse correction shows the broad errors, and only a whole sweep the fine ones.
        is_measured = (number > 0) & ~skipped.any(PLANE)
        with np.errstate(all="ignore"):
            rates = changes / previous
            is_early &= (number < 2) | ((changes * rates > tolerances) & (rates < LEAST_RATE))
            rates = np.fmax(rates, LEAST_RATE).clip(max=MOST_RATE)
            left = np.where(is_measured, changes * rates / (1 - rates), np.inf) / tolerances
        left = np.where(active.any(PLANE), left, 0).clip(SOLVED_AT_ONCE)
        errors = np.where(was_active, left, errors)
        active &= np.expand_dims(errors > 1, PLANE)
    solver.discard_coarse_levels()
    return sweeps, float(errors.max())


class _LevelSolver:
    """Runs the sweeps on one level. Tolerances and changes are arrays with a value per plane."""

    def __init__(
        self, context: ImageContext, level: Level, tolerances: FloatArray, name: str
    ) -> None:
        self._context, self.level, self._tolerances = context, level, tolerances
        self._coarse_name = f"{name}-c"  # The start of the names of all coarser levels' arrays.
        self._corrected: BoolArray | None = None  # The cells whose coarse stencil has been written.
        # The subdomains that lie wholly among unknowns, if the next level can stand in for them.
        self.is_inside = np.zeros(boxes.cell_counts(level.x.shape, level.cell_shape), bool)

    def subdomains_over(self, unknown_cells: BoolArray) -> BoolArray:
        """Return the subdomains, by their cells, that overlap any of these cells.

        A last row or column of cells has none of its own if the overlap before it covers it.
        """
        marks, side = unknown_cells.copy(), self.level.side
        marks[..., :-1, :] |= marks[..., 1:, :]
        marks[..., :-1] |= marks[..., 1:]
        lengths = (size - hierarchy.OVERLAP for size in self.level.x.shape[-2:])
        rows, columns = (boxes.ceil_div(each, side) for each in lengths)
        marks[..., max(rows, 1) :, :] = marks[..., max(columns, 1) :] = False
        return marks

    def cycle(
        self,
        active: BoolArray,
        correct: bool,
        skipped: BoolArray | np.bool_ = np.False_,
        advance: PixelCounter = events.ignore,
    ) -> tuple[FloatArray, BoolArray]:
        """Apply a coarse-grid correction if asked, and then sweep once over the active subdomains.

        Return the largest change in each plane, and the subdomains that are coupled to others.
        """
        changes = self._correct(active) if correct else np.zeros_like(self._tolerances)
        coupled, swept, level = active & skipped, active & ~skipped, self.level
        task = functools.partial(_solve_subdomain, level, self._tolerances)
        for row, column in np.ndindex(2, 2):
            chosen = np.zeros_like(active)
            chosen[..., row::2, column::2] = swept[..., row::2, column::2]
            for cell, update in sweep(self._context, task, level.cells(chosen), advance):
                changes[cell[:-2]] = max(changes[cell[:-2]], update.largest_change)
                coupled[cell] = update.is_coupled
                self.is_inside[cell] = update.is_inside and level.is_smooth_inside
        return changes, coupled

    def _correct(self, active: BoolArray) -> FloatArray:
        """Solve for the error on the coarser level and add it; return the largest changes."""
        context, fine, (coarse, coarse_solver) = self._context, self.level, self._below
        if is_first := self._corrected is None:
            self._corrected = _and_next(active)
        cells = self._corrected & active.any(PLANE, keepdims=True)
        # The nodes of a cell overhang it, and the last ones the image.
        under = _and_next(np.pad(cells, [(0, 0)] * (cells.ndim - 2) + [(0, 1)] * 2))
        squares = _regrouped(under, fine.side // RATIO, coarse.restricted_side, coarse.x.shape)
        restrict = functools.partial(hierarchy.restrict, fine, coarse, is_first)
        _run(context, restrict, as_cells(squares, coarse.x.shape, coarse.restricted_side))

        coarse_cells = _regrouped(under, fine.side // RATIO, coarse.side, coarse.x.shape)
        if not is_first:
            _run(context, coarse.clear, coarse.cells(coarse_cells))
        coarse_solver.solve_roughly(coarse_cells)

        largest = np.zeros_like(self._tolerances)
        prolong = functools.partial(hierarchy.prolong, fine, coarse)
        for cell, change in sweep(context, prolong, fine.cells(cells)):
            largest[cell[:-2]] = max(largest[cell[:-2]], change)
        return largest

    def solve_roughly(self, unknown_cells: BoolArray) -> None:
        """Run a few cycles, until the changes have fallen twentyfold."""
        largest, active = self.cycle(self.subdomains_over(unknown_cells), correct=False)
        for _ in range(MAX_COARSE_SWEEPS - 1):
            if not active.any():
                break
            changes, active = self.cycle(active, correct=True)
            small_enough = np.maximum(0.05 * largest, self._tolerances / 10)
            active &= np.expand_dims(changes > small_enough, PLANE)
            largest = np.maximum(largest, changes)

    @functools.cached_property
    def _below(self) -> tuple[CoarseLevel, "_LevelSolver"]:
        """The next coarser level and its solver, which are made when they are first needed."""
        self.discard_coarse_levels()  # A killed run may have left some, half written.
        level = CoarseLevel.below(self.level, self._context.scratch, self._coarse_name)
        return level, _LevelSolver(self._context, level, self._tolerances, self._coarse_name)

    def discard_coarse_levels(self) -> None:
        is_large = self._corrected is not None and self._corrected.sum() > MANY_CELLS
        executor = self._context.executor if is_large else None
        self._context.scratch.discard(self._coarse_name, executor)


def _and_next(cells: BoolArray) -> BoolArray:
    """Add to some cells those below them and to their right."""
    marks = cells.copy()
    marks[..., 1:, :] |= marks[..., :-1, :]
    marks[..., 1:] |= marks[..., :-1]
    return marks


def _regrouped(cells: BoolArray, side: int, new_side: int, shape: Shape) -> BoolArray:
    """Mark the squares of an array that hold any of some smaller ones."""
    for axis in PLANE:
        cells = np.logical_or.reduceat(cells, range(0, cells.shape[axis], new_side // side), axis)
    down, across = boxes.cell_counts(shape[-2:], (new_side, new_side))
    return cells[..., :down, :across]


def _run(context: ImageContext, task: Callable[[Cell], None], cells: Cells) -> None:
    for _ in sweep(context, task, cells):
        pass


def _solve_subdomain(level: Level, tolerances: FloatArray, cell: Cell) -> Update:
    return level.solve_subdomain(cell, float(tolerances[cell[:-2]]))
