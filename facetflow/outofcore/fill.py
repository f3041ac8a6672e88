"""Fill an image's voids with the thin plate under tension that passes through its valid pixels."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from facetflow.outofcore import schwarz
from facetflow.outofcore.cells import (
    Cell,
    ValueSummary,
    all_cells,
    cell_box,
    means_and_ranges,
    scratch_image,
)
from facetflow.outofcore.hierarchy import Problem
from facetflow.outofcore.passes import run_pass
from facetflow.outofcore.schwarz import Convergence
from facetflow.outofcore.voids import CellVoids, VoidSelection
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    BoolArray,
    FloatArray,
    JsonObject,
    ReadableArray,
    WritableArray,
    read_plane,
    write_plane,
)
from facetflow.solvers.multigrid.subdomain import ABSENT, FIXED, FREE, STENCIL_RADIUS
from facetflow.solvers.multigrid.systems import (
    BEND_ACROSS,
    BEND_DOWN,
    STEP_ACROSS,
    STEP_DOWN,
    TWIST,
)
from facetflow.tiling.context import ImageContext

# Selects the groups of coupled voids that have at least one pixel inside a mask.
IN_MASK = VoidSelection(at_border=True, min_size=1)


@dataclass(frozen=True)
class FilledVoids:
    """The result, in scratch storage."""

    filled: ReadableArray  # 1 in the voids that were filled.
    values: ReadableArray  # Defined only in those voids.
    convergence: Convergence

    @property
    def result_attrs(self) -> dict[str, float]:
        return self.convergence.result_attrs


@dataclass(frozen=True)
class _CellSummary(CellVoids):
    values: ValueSummary
    near_edge: bool  # Whether a void is near enough to the cell's edge to involve the next cell.

    @classmethod
    def from_json(cls, saved: JsonObject) -> "_CellSummary":
        values = ValueSummary._make(saved["values"])
        return cls(saved["inner"], saved["sizes"], saved["edges"], values, saved["near_edge"])


class _EdgeVoids(NamedTuple):
    """Whether each void that touches a cell's edge is selected, by either selection."""

    selected: list[bool]
    in_mask: list[bool] | None


def fill(
    context: ImageContext,
    selection: VoidSelection,
    tension: float,
    tolerance: float,
    where: ReadableArray | None = None,
) -> FilledVoids:
    """Solve for the selected voids. Cells that are far from any are read once, and never stored.

    With a mask `where`, voids that cannot affect a pixel inside it are not solved.
    """
    pixels, shape = context.pixels, context.pixels.shape
    cells = all_cells(shape)
    occupied = [cell for cell in cells if context.may_hold_data(cell_box(cell, shape))]
    summarise = functools.partial(_summarise, pixels, selection)
    found = run_pass(context, "finding voids", summarise, occupied, _CellSummary.from_json).results
    means, ranges = means_and_ranges({cell: each.values for cell, each in found.items()}, shape)
    voids = {
        cell: found.get(cell) or CellVoids.all_void(boxes.size_of(cell_box(cell, shape)))
        for cell in cells
        if np.isfinite(means[cell[:-2]])  # A plane without any value cannot be filled.
    }
    selected = selection.join(voids)
    unknown = {cell for cell, each in voids.items() if each.inner or any(selected[cell])}
    in_mask: dict[Cell, list[bool]] = {}
    if where is not None:
        summarise_groups = functools.partial(_summarise_groups, pixels, where)
        reading = run_pass(context, "reading the mask", summarise_groups, list(voids), _cell_voids)
        groups = reading.results
        in_mask = IN_MASK.join(dict(sorted(groups.items())))
        unknown = {cell for cell in unknown if groups[cell].inner or any(in_mask[cell])}

    bending = 1 - tension
    weights = {BEND_ACROSS: bending, BEND_DOWN: bending, TWIST: 2 * bending}
    weights |= {STEP_ACROSS: tension, STEP_DOWN: tension}
    x, roles = scratch_image(context, "values", float), scratch_image(context, "state", "i1")
    problem, filled = Problem(x, roles, weights), scratch_image(context, "chosen", "i1")
    near_edges = (cell for cell in unknown if cell not in found or found[cell].near_edge)
    needed = sorted(unknown.union(*map(_neighbours, near_edges)) & set(voids))
    set_up = functools.partial(_set_up, pixels, where, selection, means, problem, filled)
    at_edges = {cell: _EdgeVoids(selected[cell], in_mask.get(cell)) for cell in needed}
    prepared = run_pass(
        context, "preparing voids", set_up, needed, writes=[x, roles, filled], arguments=at_edges
    )
    convergence = schwarz.solve(context, problem, prepared, unknown, ranges, tolerance)
    return FilledVoids(filled, x, convergence)


def _neighbours(cell: Cell) -> Iterator[Cell]:
    *plane, row, column = cell
    return ((*plane, row + r, column + c) for r in (-1, 0, 1) for c in (-1, 0, 1))


def _cell_voids(saved: JsonObject) -> CellVoids:
    return CellVoids(**saved)


def _summarise(pixels: ReadableArray, selection: VoidSelection, cell: Cell) -> _CellSummary:
    plane = read_plane(pixels, cell_box(cell, pixels.shape))
    missing, inner = ~np.isfinite(plane), slice(STENCIL_RADIUS, -STENCIL_RADIUS)
    near_edge = bool(missing.sum() > missing[inner, inner].sum())
    voids = selection.summarise(missing)
    return _CellSummary(voids.inner, voids.sizes, voids.edges, ValueSummary.of(plane), near_edge)


def _void_groups(
    pixels: ReadableArray, where: ReadableArray, cell: Cell
) -> tuple[BoolArray, BoolArray]:
    """Return a cell's voids grown by one pixel, and its missing pixels inside the mask.

    Voids that are near enough to be coupled by the plate's stencil touch once they are grown.
    """
    box = cell_box(cell, pixels.shape)
    outer = boxes.widen(box, 1, boxes.whole(pixels.shape))
    missing, inner = ~np.isfinite(read_plane(pixels, outer)), boxes.relative_to(box, outer)[-2:]
    return ndimage.maximum_filter(missing, 3)[inner], missing[inner] & read_plane(where, box)


def _summarise_groups(pixels: ReadableArray, where: ReadableArray, cell: Cell) -> CellVoids:
    return IN_MASK.summarise(*_void_groups(pixels, where, cell))


def _set_up(
    pixels: ReadableArray,
    where: ReadableArray | None,
    selection: VoidSelection,
    means: FloatArray,
    problem: Problem,
    filled: WritableArray,
    cell: Cell,
    at_edge: _EdgeVoids,
) -> None:
    """Write a cell's part of the problem. Its unknowns start at the plane's mean."""
    box = cell_box(cell, pixels.shape)
    plane = read_plane(pixels, box)
    missing = ~np.isfinite(plane)
    free = selection.mask(missing, at_edge.selected)
    if where is not None and at_edge.in_mask is not None:
        groups, counted = _void_groups(pixels, where, cell)
        free &= IN_MASK.mask(groups, at_edge.in_mask, counted)
    roles = np.select([free, missing], [FREE, ABSENT], FIXED)
    problem.set_up(box, np.where(missing, means[cell[:-2]], plane), roles)
    write_plane(filled, box, free)
