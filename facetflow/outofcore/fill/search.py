"""Read the image once, to find the selected voids that lie in wide groups."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from facetflow.outofcore import cells as cell_grid
from facetflow.outofcore.cells import Cell, cell_box, means_and_ranges, occupied_cells
from facetflow.outofcore.components import JoinedComponents
from facetflow.outofcore.fill import labels
from facetflow.outofcore.fill.settings import FillSettings, GroupLimits
from facetflow.outofcore.fill.summary import SIZE, START, STOP, CellGroups, CellSummary, summarise
from facetflow.outofcore.passes import read_cells
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Box, Shape
from facetflow.tiling.context import ImageContext


class EdgeChoice(NamedTuple):
    """What joining the cells has shown of the voids and the groups at one cell's edge."""

    is_selected: BoolArray  # For each void.
    is_wide: BoolArray  # For each group.


class SortedGroups(NamedTuple):
    """An image's groups, sorted into small and wide ones."""

    small_extent: int  # The longest side of any small one.
    wide_cells: Mapping[Cell, EdgeChoice]  # Those that hold a selected void of a wide one.
    compact: Sequence[Box]  # The bounding boxes of the wide ones that fit in a cell's size.
    joined: JoinedComponents


@dataclass(frozen=True)
class FoundVoids:
    groups: SortedGroups
    near_edge: set[Cell]  # The wide cells in which a void may involve the next cell.
    means: FloatArray  # Of each plane's values.
    ranges: FloatArray


def find_voids(context: ImageContext, settings: FillSettings) -> FoundVoids:
    """Cells that are not stored are not read, and are listed only if they may be filled."""
    shape, task = context.pixels.shape, functools.partial(summarise, settings)
    read = dict(read_cells(context, "finding voids", task, labels.HALO, CellSummary.from_json))
    means, ranges = means_and_ranges({cell: each.values for cell, each in read.items()}, shape)
    cells = {
        cell: read.get(cell) or CellSummary.all_void(cell_box(cell, shape))
        for cell in occupied_cells(shape, settings.selection.occupancy_after(context.occupancy))
        if np.isfinite(means[cell[:-2]])  # A plane without any value cannot be filled.
    }
    voids = JoinedComponents({cell: each.edges for cell, each in cells.items()}, shape)
    parts = voids.gather({cell: each.sizes for cell, each in cells.items()}, 1)[:, 0]
    is_selected = settings.selection.selects(voids.reduce(np.add, parts), voids.at_border)
    is_selected &= ~voids.is_cut
    selected = {cell: voids.of_cell(is_selected, cell) for cell in cells}

    # A cell that stays empty joins no groups, as it may or may not be stored and listed.
    grouped = {c: each.groups for c, each in cells.items() if each.values.size or selected[c].any()}
    groups = _sort_groups(grouped, selected, settings.limits, shape)
    near_edge = {cell for cell in groups.wide_cells if cells[cell].near_edge}
    return FoundVoids(groups, near_edge, means, ranges)


def _sort_groups(
    cells: Mapping[Cell, CellGroups],
    selected: Mapping[Cell, BoolArray],
    limits: GroupLimits,
    shape: Shape,
) -> SortedGroups:
    joined = JoinedComponents({cell: each.edges for cell, each in cells.items()}, shape)
    bounds = joined.gather({cell: each.bounds for cell, each in cells.items()}, 5).astype(int)
    for columns, combine in ((SIZE, np.add), (START, np.minimum), (STOP, np.maximum)):
        bounds[:, columns] = joined.reduce(combine, bounds[:, columns])
    extents = (bounds[:, STOP] - bounds[:, START]).max(axis=1)
    is_small = limits.admit(extents, bounds[:, SIZE]) & ~joined.is_cut

    wide_cells, corners = {}, set[tuple[int, ...]]()
    for cell, each in cells.items():
        is_wide, has_selected = ~joined.of_cell(is_small, cell), np.array(each.has_inner_void, bool)
        has_selected[np.array(each.of_voids, int)[selected[cell]]] = True
        if wide := each.wide_inner + joined.of_cell(bounds, cell)[is_wide & has_selected].tolist():
            wide_cells[cell] = EdgeChoice(selected[cell], is_wide)
            corners |= {(*cell[:-2], *group[START], *group[STOP]) for group in wide}
    compact = [
        (*boxes.at(plane), slice(top, bottom), slice(left, right))
        for *plane, top, left, bottom, right in sorted(corners)
        if max(bottom - top, right - left) <= cell_grid.SIDE
    ]
    inner_extent = max((each.small_extent for each in cells.values()), default=0)
    small_extent = int(extents[is_small].max(initial=inner_extent))
    return SortedGroups(small_extent, wide_cells, compact, joined)
