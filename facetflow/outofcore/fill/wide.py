"""Solve the selected voids of wide groups across cells. Only the cells around them are stored."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from facetflow.kernels.fill import steering
from facetflow.kernels.fill.steering import Ground
from facetflow.outofcore import schwarz
from facetflow.outofcore.cells import Cell, cell_box, scratch_image, with_neighbours
from facetflow.outofcore.fill.labels import CellLabels
from facetflow.outofcore.fill.problem import FillProblem
from facetflow.outofcore.fill.search import EdgeChoice, FoundVoids, SortedGroups
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.outofcore.passes import run_pass
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    BoolArray,
    FloatArray,
    ReadableArray,
    Window,
    WritableArray,
    read_plane,
    write_plane,
)
from facetflow.solvers.multigrid.subdomain import ABSENT, FIXED, FREE
from facetflow.tiling.context import ImageContext

IN_MASK = steering.SUM_COUNT  # A group's pixels in the mask, which follow its sums of the ground.


@dataclass(frozen=True)
class WideVoids:
    """The result, in scratch storage."""

    filled: ReadableArray  # 1 in the voids that were filled.
    values: ReadableArray  # Defined only in those voids.
    convergence: Convergence


class _CellChoice(NamedTuple):
    edge: EdgeChoice
    edge_sums: FloatArray | None = None  # Of each group at the edge, over all of its cells.


class _CellSums(NamedTuple):
    at_edge: list[list[float]]  # For each group there.
    has_unknowns: list[bool]  # Likewise.
    has_inner_group: bool  # That the mask needs.


@dataclass(frozen=True)
class _Reader:
    """Reads a cell, and finds its unknowns."""

    pixels: ReadableArray
    guide: ReadableArray | None
    where: ReadableArray | None
    settings: FillSettings

    def window(self, cell: Cell) -> Window:
        whole = boxes.whole(self.pixels.shape)
        outer = boxes.widen(cell_box(cell, self.pixels.shape), steering.MARGIN, whole)
        return Window.read(self.pixels, outer)

    def label(self, window: Window, cell: Cell, edge: EdgeChoice) -> tuple[CellLabels, BoolArray]:
        """Return the cell's labels, and which of its runs lie in selected voids of wide groups."""
        found = CellLabels(window, cell_box(cell, self.pixels.shape), self.settings.limits)
        is_wide = ~found.is_small
        is_wide[found.edge_groups] = edge.is_wide
        selected = found.selected_runs(self.settings.selection, edge.is_selected)
        return found, selected & is_wide[found.group_of_run]

    def sums(self, window: Window, found: CellLabels, is_free: BoolArray) -> FloatArray:
        """Return a row for each group: the sums of the ground if it is steered, and `IN_MASK`."""
        runs, labels = found.runs.select(is_free), found.group_of_run[is_free]
        sums = np.zeros((len(found.is_small), IN_MASK + 1))
        if self.settings.is_steered:
            plane, corner = window.plane(window.box), boxes.corner_of(window.box)
            guide = None if self.guide is None else read_plane(self.guide, window.box)
            sums[:, :IN_MASK] = steering.measure_ground(
                plane, guide, corner, runs, labels, len(sums)
            )
        in_mask = (
            None
            if self.where is None
            else runs.count_in(read_plane(self.where, found.box), found.box)
        )
        sums[:, IN_MASK] = np.bincount(labels, in_mask, len(sums))
        return sums

    def measure(self, cell: Cell, edge: EdgeChoice) -> _CellSums:
        window = self.window(cell)
        found, is_free = self.label(window, cell, edge)
        sums, at_edge = self.sums(window, found, is_free), found.edge_groups
        has_unknowns = np.isin(at_edge, found.group_of_run[is_free])
        has_inner_group = bool(np.delete(sums[:, IN_MASK], at_edge).any())
        return _CellSums(sums[at_edge].tolist(), has_unknowns.tolist(), has_inner_group)


def solve_wide_voids(
    context: ImageContext, settings: FillSettings, found: FoundVoids
) -> WideVoids | None:
    """With a mask `where`, groups that have no pixel to fill inside it are not solved.

    Under steering they all are, as the fill of one group steers that of the next.
    """
    if not found.groups.wide_cells:
        return None
    shape = context.pixels.shape
    around = with_neighbours(found.groups.wide_cells, shape)
    whole = boxes.whole(shape)
    context = context.stored(
        [boxes.widen(cell_box(c, shape), steering.MARGIN, whole) for c in around]
    )
    guide = context.rasters.get("guide")
    where = None if settings.is_steered else context.rasters.get("where")
    reader = _Reader(context.pixels, guide, where, replace(settings, limits=found.groups.limits))
    choices = _choose(context, reader, found.groups)
    if not choices:
        return None

    problem = FillProblem.create(context, settings.tension, settings.is_steered, guide is not None)
    filled = scratch_image(context, "chosen", "i1")
    near_edge = choices if settings.is_steered else found.near_edge & choices.keys()
    cells = sorted(with_neighbours(near_edge, shape).union(choices))
    prepared = run_pass(
        context,
        "preparing voids",
        functools.partial(_set_up, reader, found.means, problem, filled),
        cells,
        writes=[problem.x, problem.roles, filled, *problem.inputs],
        arguments={cell: choices.get(cell) for cell in cells},
    )
    solve = functools.partial(
        schwarz.solve,
        context,
        unknown_cells=choices,
        ranges=found.ranges,
        tolerance=settings.tolerance,
        separate=found.groups.compact,
    )
    convergence = solve(problem, prepared)
    for number in range(1, 1 + steering.ROUNDS if settings.is_steered else 0):
        earlier, problem = problem, problem.next_round(context, number)
        restart, writes = (
            functools.partial(_restart, earlier, problem, filled),
            [problem.x, problem.roles],
        )
        prepared = run_pass(context, f"steering {number}", restart, cells, writes=writes)
        last = solve(problem, prepared, note=f"steered-{number}")
        convergence = Convergence(convergence.sweeps + last.sweeps, last.error)
    return WideVoids(filled, problem.x, convergence)


def _choose(
    context: ImageContext, reader: _Reader, groups: SortedGroups
) -> Mapping[Cell, _CellChoice]:
    """Return the cells that hold unknowns, after summing what a mask or steering needs."""
    edges, joined = groups.wide_cells, groups.joined
    if joined is None or (reader.where is None and not reader.settings.is_steered):
        return {cell: _CellChoice(edge) for cell, edge in edges.items()}
    measuring = run_pass(
        context, "measuring voids", reader.measure, list(edges), _CellSums._make, arguments=edges
    )
    parts = joined.gather({c: each.at_edge for c, each in measuring.results.items()}, IN_MASK + 1)
    totals, choices = joined.reduce(np.add, parts), {}
    for cell, each in sorted(measuring.results.items()):
        sums = joined.of_cell(totals, cell)
        if each.has_inner_group or sums[np.array(each.has_unknowns, bool), IN_MASK].any():
            choices[cell] = _CellChoice(edges[cell], sums)
    return choices


def _set_up(
    reader: _Reader,
    means: FloatArray,
    problem: FillProblem,
    filled: WritableArray,
    cell: Cell,
    choice: _CellChoice | None,
) -> None:
    """Write a cell's part of the problem. Its unknowns start at the plane's mean."""
    box, window = cell_box(cell, reader.pixels.shape), reader.window(cell)
    plane = window.plane(box)
    free, ground = np.zeros(plane.shape, bool), [np.zeros(plane.shape)] * len(problem.ground)
    if choice:
        found, is_free = reader.label(window, cell, choice.edge)
        if choice.edge_sums is not None:
            sums = reader.sums(window, found, is_free)
            sums[found.edge_groups] = choice.edge_sums
            is_free &= sums[found.group_of_run, IN_MASK] > 0
            of_groups = Ground.of(sums)[: len(problem.ground)]
            ground = [
                found.runs.paint(each[found.group_of_run] * is_free, box) for each in of_groups
            ]
        free = found.runs.paint(is_free, box)
    missing = ~np.isfinite(plane)
    problem.set_up(box, np.where(missing, means[cell[:-2]], plane), _roles(free, missing))
    write_plane(filled, box, free)
    for array, values in zip(problem.ground, ground, strict=True):
        write_plane(array, box, values)
    if problem.guide is not None and reader.guide is not None:
        write_plane(problem.guide, box, read_plane(reader.guide, box))


def _restart(earlier: FillProblem, problem: FillProblem, filled: ReadableArray, cell: Cell) -> None:
    """Start a round of steering from the fill before it."""
    box = cell_box(cell, filled.shape)
    roles = _roles(read_plane(filled, box) > 0, read_plane(earlier.roles, box) == ABSENT)
    problem.set_up(box, read_plane(earlier.x, box), roles)


def _roles(free: BoolArray, missing: BoolArray) -> np.ndarray:
    roles = np.full(free.shape, FIXED, np.int8)
    roles[missing], roles[free] = ABSENT, FREE
    return roles
