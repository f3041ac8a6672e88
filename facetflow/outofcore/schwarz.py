"""Solve a linear system over a whole image by the multiplicative Schwarz method.

A sweep solves overlapping subdomains, in four colours so that no two neighbours run at once.
Between sweeps the same method corrects the error on a coarser grid, recursively, until a grid fits
in one subdomain. No task holds more than a subdomain. Any x is a valid start, so a task may run
twice, and a solve that was killed carries on from where it was.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from facetflow import events
from facetflow.errors import JobError
from facetflow.outofcore import cells, hierarchy
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.hierarchy import RATIO, CoarseLevel, Level, Problem, Update
from facetflow.outofcore.passes import FinishedPass, sweep
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Box
from facetflow.tiling.context import ImageContext

MAX_SWEEPS, MAX_COARSE_SWEEPS = 60, 4
FLOATS_PER_PIXEL = 44  # The most float64 values that solving a subdomain holds.

Summary = TypeVar("Summary")


class Convergence(NamedTuple):
    sweeps: int
    error: float  # The estimate of what is left, as a share of the range of the values.

    @property
    def result_attrs(self) -> dict[str, float]:
        return {"solver_passes": self.sweeps, "solver_residual": self.error}


def task_bytes(halo: int = 0) -> int:
    """Return the memory that one task takes, if some tasks read their cells with this halo."""
    return 8 * FLOATS_PER_PIXEL * (cells.SIDE + max(hierarchy.OVERLAP, 2 * halo)) ** 2


def solve(
    context: ImageContext,
    problem: Problem,
    set_up: FinishedPass[Summary],
    unknown_cells: Iterable[Cell],
    ranges: FloatArray,
    tolerance: float,
    record: str = "solved",
    separate: Sequence[Box] = (),
) -> Convergence:
    """Solve a problem in place, until the error is within `tolerance` times each plane's range.

    `set_up` is the pass that wrote the problem, and `unknown_cells` are those that hold free
    pixels. A resumed job finds the `record`, and solves again only if the solution is damaged.
    `separate` are boxes no larger than a cell, each around unknowns that are coupled to no others.
    """
    with contextlib.suppress(KeyError):
        sweeps, error, digest = cast(tuple[int, float, str], context.scratch.load(record))
        if digest == set_up.digest:
            return Convergence(sweeps, error)
    tolerances = tolerance * np.maximum(ranges, np.finfo(float).tiny / tolerance)
    _solve_separate(context, problem, separate, tolerances)
    convergence = _iterate(context, problem, unknown_cells, tolerances, tolerance)
    context.scratch.save(record, [*convergence, set_up.after_changes(context.executor).digest])
    return convergence


def _solve_separate(
    context: ImageContext, problem: Problem, separate: Sequence[Box], tolerances: FloatArray
) -> None:
    """Solve each box at once, which spares it the sweeps that a border of subdomains would cost."""
    if not separate:
        return
    by_cell = defaultdict[Cell, list[Box]](list)
    cell_shape = boxes.padded((problem.side,) * 2, len(problem.x.shape), 1)
    for box in separate:
        by_cell[boxes.cell_index(box, cell_shape)].append(box)
    task = functools.partial(_solve_boxes, problem, tolerances)
    with events.track("solving voids", sum(map(boxes.size_of, separate))) as advance:
        for chosen in _by_colour(by_cell):
            shape, side = problem.x.shape, problem.side
            for _, pixels in sweep(context, task, chosen, shape, side, arguments=by_cell):
                advance(pixels)


def _solve_boxes(problem: Problem, tolerances: FloatArray, cell: Cell, parts: Sequence[Box]) -> int:
    for box in parts:
        problem.solve_box(box, float(tolerances[cell[:-2]]), only_final=True)
    return sum(map(boxes.size_of, parts))


def _by_colour(unordered: Iterable[Cell]) -> Iterator[list[Cell]]:
    """Yield four lists of cells. Within each, the cells lie at least a cell apart."""
    ordered = sorted(unordered)
    for colour in np.ndindex(2, 2):
        yield [cell for cell in ordered if (cell[-2] % 2, cell[-1] % 2) == colour]


def _iterate(
    context: ImageContext,
    problem: Problem,
    unknown_cells: Iterable[Cell],
    tolerances: FloatArray,
    tolerance: float,
) -> Convergence:
    solver = _LevelSolver(context, problem, tolerances, "level")
    active, errors = solver.subdomains_over(unknown_cells), np.zeros_like(tolerances)
    previous = np.full_like(tolerances, np.inf)  # Each plane's largest change in the last sweep.
    for sweeps in range(1, MAX_SWEEPS + 1):
        pixels = len(active) * problem.side**2
        tracking = events.track(f"pass {sweeps}", pixels)
        with tracking if active else contextlib.nullcontext(events.ignore) as advance:
            changes, active = solver.cycle(active, correct=sweeps > 1, on_pixels=advance)
        for plane in {cell[:-2] for cell in active}:
            # The changes fall as a geometric series, whose remainder is the error.
            rate = np.clip(changes[plane] / previous[plane], 0.1, 0.95) if sweeps > 1 else 0.95
            errors[plane] = changes[plane] * rate / (1 - rate)
            previous[plane] = max(changes[plane], 1e-300)
        active = {cell for cell in active if errors[cell[:-2]] > tolerances[cell[:-2]]}
        if not active:
            solver.discard_coarse_levels()
            # Subdomains that are not coupled were each solved to a tenth of the tolerance.
            uncoupled = np.isinf(previous) | (errors > tolerances)
            shares = np.where(uncoupled, 0.1, errors / tolerances)
            return Convergence(sweeps, tolerance * float(shares.max()))
    worst = tolerance * float(np.max(errors / tolerances))
    raise JobError(
        f"the solve did not converge: after {MAX_SWEEPS} passes its error is {worst:.2g}"
    )


class _LevelSolver:
    """Runs the sweeps on one level. Tolerances and changes are arrays with a value per plane."""

    def __init__(
        self, context: ImageContext, level: Level, tolerances: FloatArray, name: str
    ) -> None:
        self._context, self._level, self._tolerances = context, level, tolerances
        self._coarse_name = f"{name}-c"  # The start of the names of all coarser levels' arrays.
        self._restricted: set[Cell] = set()  # The cells whose coarse stencil has been written.

    def _sweep(
        self, task: Callable[[Cell], Summary], chosen: Iterable[Cell], level: Level
    ) -> Iterator[tuple[Cell, Summary]]:
        return sweep(self._context, task, chosen, level.x.shape, level.side)

    def subdomains_over(self, unknown_cells: Iterable[Cell]) -> set[Cell]:
        """Return the subdomains, by their cells, that overlap any of these cells.

        A last row or column of cells has none of its own if the overlap before it covers it.
        """
        last_row, last_column = (
            max(0, boxes.ceil_div(size - hierarchy.OVERLAP, self._level.side) - 1)
            for size in self._level.x.shape[-2:]
        )
        return {
            (*plane, min(max(row - up, 0), last_row), min(max(column - left, 0), last_column))
            for *plane, row, column in unknown_cells
            for up, left in np.ndindex(2, 2)
        }

    def cycle(
        self, active: set[Cell], correct: bool, on_pixels: Callable[[int], None] = events.ignore
    ) -> tuple[FloatArray, set[Cell]]:
        """Apply a coarse-grid correction if asked, and then sweep once over the active subdomains.

        Return the largest change in each plane, and the subdomains that are coupled to others.
        """
        changes = self._correct(active) if correct else np.zeros_like(self._tolerances)
        task = functools.partial(_solve_subdomain, self._level, self._tolerances)
        coupled = set()
        for of_colour in _by_colour(active):
            for cell, update in self._sweep(task, of_colour, self._level):
                changes[cell[:-2]] = max(changes[cell[:-2]], update.largest_change)
                if update.is_coupled:
                    coupled.add(cell)
                on_pixels(self._level.side**2)
        return changes, coupled

    def _correct(self, active: set[Cell]) -> FloatArray:
        """Solve for the error on the coarser level and add it; return the largest changes."""
        fine, (coarse, coarse_solver) = self._level, self._below
        nodes_per_cell = fine.side // RATIO
        planes = {cell[:-2] for cell in active}
        near = {c for c in self._restricted or self._cells_under(active) if c[:-2] in planes}
        restrict = functools.partial(hierarchy.restrict, fine, coarse, not self._restricted)
        list(sweep(self._context, restrict, near, coarse.x.shape, nodes_per_cell))
        self._restricted |= near

        coarse_cells = {
            (*c[:-2], *(k * nodes_per_cell // coarse.side for k in c[-2:])) for c in near
        }
        list(self._sweep(coarse.clear, coarse_cells, coarse))
        coarse_solver.solve_roughly(coarse_cells)

        largest = np.zeros_like(self._tolerances)
        down, across = boxes.cell_counts(fine.x.shape[-2:], (fine.side, fine.side))
        inside = [cell for cell in near if cell[-2] < down and cell[-1] < across]
        prolong = functools.partial(hierarchy.prolong, fine, coarse)
        for cell, change in self._sweep(prolong, inside, fine):
            largest[cell[:-2]] = max(largest[cell[:-2]], change)
        return largest

    def solve_roughly(self, unknown_cells: set[Cell]) -> None:
        """Run a few cycles, until the changes have fallen twentyfold."""
        changes, active = self.cycle(self.subdomains_over(unknown_cells), correct=False)
        small_enough = np.maximum(0.05 * changes, self._tolerances / 10)
        for _ in range(MAX_COARSE_SWEEPS - 1):
            if not active or (changes <= small_enough).all():
                break
            changes, active = self.cycle(active, correct=True)

    def _cells_under(self, subdomains: set[Cell]) -> set[Cell]:
        """Return this level's cells whose coarse nodes affect these subdomains."""
        nodes = self._level.side // RATIO
        per_cell = boxes.padded((nodes, nodes), len(self._level.x.shape), 1)
        return {
            boxes.cell_index(part, per_cell)
            for cell in subdomains
            for part in boxes.split(hierarchy.nodes_under(self._level.subdomain(cell)), per_cell)
        }

    @functools.cached_property
    def _below(self) -> tuple[CoarseLevel, "_LevelSolver"]:
        """The next coarser level and its solver, which are made when they are first needed."""
        self.discard_coarse_levels()  # A killed run may have left some, half written.
        level = CoarseLevel.below(self._level, self._context.scratch, self._coarse_name)
        return level, _LevelSolver(self._context, level, self._tolerances, self._coarse_name)

    def discard_coarse_levels(self) -> None:
        self._context.scratch.discard(self._coarse_name)


def _solve_subdomain(level: Level, tolerances: FloatArray, cell: Cell) -> Update:
    return level.solve_subdomain(cell, float(tolerances[cell[:-2]]))
