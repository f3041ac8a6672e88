"""Read the image once, to find the selected voids that lie in wide groups."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from facetflow.outofcore import cells as cell_grid
from facetflow.outofcore.cells import Cell, ValueSummary, cell_box, means_and_ranges, occupied_cells
from facetflow.outofcore.components import NO_COMPONENT, ONE_COMPONENT, Edge, JoinedComponents
from facetflow.outofcore.fill import labels
from facetflow.outofcore.fill.labels import CellLabels
from facetflow.outofcore.fill.settings import FillSettings, GroupLimits
from facetflow.outofcore.passes import read_cells
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, JsonObject, Window
from facetflow.raster.boxes import Box, Shape
from facetflow.solvers.multigrid.subdomain import STENCIL_RADIUS
from facetflow.tiling.context import ImageContext


class _CellGroups(NamedTuple):
    """What the other cells need to know of a cell's groups."""

    edges: list[Edge]
    bounds: list[list[int]]  # Of each group at the edge: its size, top, left, bottom and right.
    has_inner_void: list[bool]  # Whether it has a selected void that does not touch the edge.
    of_voids: list[int]  # For each void at the edge, the place of its group in those lists.
    wide_inner: list[list[int]]  # The bounds of the other wide groups that have a selected void.
    small_extent: int  # The longest side of a small group that does not touch the edge.


@dataclass(frozen=True)
class _CellSummary:
    """Saved jobs hold these field names."""

    inner: bool  # Whether a void that does not touch the cell's edge may be selected.
    sizes: list[int]  # Of the voids that touch the edge.
    edges: list[Edge]
    values: ValueSummary
    near_edge: bool  # Whether a void is near enough to the cell's edge to involve the next cell.
    groups: _CellGroups | None  # Jobs of result format 1 have none, and take every void for wide.

    @classmethod
    def from_json(cls, saved: JsonObject) -> "_CellSummary":
        groups = _CellGroups._make(saved["groups"]) if "groups" in saved else None
        values = ValueSummary._make(saved["values"])
        return cls(
            saved["inner"], saved["sizes"], saved["edges"], values, saved["near_edge"], groups
        )

    @classmethod
    def without_voids(cls, values: ValueSummary) -> "_CellSummary":
        groups = _CellGroups(NO_COMPONENT, [], [], [], [], 0)
        return cls(False, [], NO_COMPONENT, values, False, groups)

    @classmethod
    def all_void(cls, box: Box) -> "_CellSummary":
        size, (rows, columns) = boxes.size_of(box), box[-2:]
        bounds = [size, rows.start, columns.start, rows.stop, columns.stop]
        groups = _CellGroups(ONE_COMPONENT, [bounds], [False], [0], [], 0)
        return cls(False, [size], ONE_COMPONENT, ValueSummary(0, 0.0, 0.0, 0.0), True, groups)


class EdgeChoice(NamedTuple):
    """What joining the cells has shown of the voids and the groups at one cell's edge."""

    is_selected: BoolArray  # For each void.
    is_wide: BoolArray | bool  # For each group.


@dataclass(frozen=True)
class Survey:
    limits: GroupLimits  # Of a small group.
    small_extent: int  # The longest side of any small group.
    wide_cells: Mapping[Cell, EdgeChoice]  # Those that hold a selected void of a wide group.
    near_edge: set[Cell]  # Those of them in which a void may involve the next cell.
    groups: JoinedComponents | None
    compact_groups: list[Box]  # The bounding boxes of the wide ones that are no larger than a cell.
    means: FloatArray  # Of each plane's values.
    ranges: FloatArray


def survey(context: ImageContext, settings: FillSettings) -> Survey:
    """Cells that are not stored are not read, and are listed only if they may be filled."""
    shape, limits = context.pixels.shape, settings.limits
    summarise = functools.partial(_summarise, settings)
    found = read_cells(context, "finding voids", summarise, labels.HALO, _CellSummary.from_json)
    means, ranges = means_and_ranges({cell: each.values for cell, each in found.items()}, shape)
    listed = occupied_cells(shape, settings.selection.occupancy_after(context.occupancy))
    cells = {
        cell: found.get(cell) or _CellSummary.all_void(cell_box(cell, shape))
        for cell in listed
        if np.isfinite(means[cell[:-2]])  # A plane without any value cannot be filled.
    }
    voids = JoinedComponents({cell: each.edges for cell, each in cells.items()}, shape)
    sizes = voids.reduce(
        np.add, voids.gather({c: each.sizes for c, each in cells.items()}, 1)[:, 0]
    )
    is_selected = settings.selection.selects(sizes, voids.at_border) & ~voids.is_cut
    selected = {cell: voids.of_cell(is_selected, cell) for cell in cells}

    grouped = {cell: each.groups for cell, each in cells.items() if each.groups}
    if len(grouped) == len(cells):
        groups, wide_cells, compact, extent = _join_groups(grouped, selected, limits, shape)
    else:
        groups, limits, compact, extent = None, GroupLimits(0, 0), [], 0
        with_voids = (cell for cell, each in cells.items() if each.inner or selected[cell].any())
        wide_cells = {cell: EdgeChoice(selected[cell], is_wide=True) for cell in with_voids}
    near_edge = {cell for cell in wide_cells if cells[cell].near_edge}
    return Survey(limits, extent, wide_cells, near_edge, groups, compact, means, ranges)


def _join_groups(
    cells: Mapping[Cell, _CellGroups],
    selected: Mapping[Cell, BoolArray],
    limits: GroupLimits,
    shape: Shape,
) -> tuple[JoinedComponents, dict[Cell, EdgeChoice], list[Box], int]:
    """Return the groups, the `wide_cells`, the `compact_groups` and the `small_extent`."""
    groups = JoinedComponents({cell: each.edges for cell, each in cells.items()}, shape)
    bounds = groups.gather({cell: each.bounds for cell, each in cells.items()}, 5)
    bounds = np.hstack(
        [
            groups.reduce(np.add, bounds[:, :1]),
            groups.reduce(np.minimum, bounds[:, 1:3]),
            groups.reduce(np.maximum, bounds[:, 3:]),
        ]
    ).astype(int)
    extents, sizes = (bounds[:, 3:] - bounds[:, 1:3]).max(axis=1), bounds[:, 0]
    is_small = limits.admit(extents, sizes) & ~groups.is_cut
    wide_cells, compact = {}, set[tuple[int, ...]]()
    for cell, each in cells.items():
        is_wide, has_selected = ~groups.of_cell(is_small, cell), np.array(each.has_inner_void, bool)
        has_selected[np.array(each.of_voids, int)[selected[cell]]] = True
        if wide := each.wide_inner + groups.of_cell(bounds, cell)[is_wide & has_selected].tolist():
            wide_cells[cell] = EdgeChoice(selected[cell], is_wide)
            compact |= {(*cell[:-2], *corners) for _, *corners in wide}
    bounding = (
        (*boxes.at(plane), slice(top, bottom), slice(left, right))
        for *plane, top, left, bottom, right in sorted(compact)
    )
    fitting = [box for box in bounding if max(boxes.shape_of(box)) <= cell_grid.SIDE]
    inner_extent = max((each.small_extent for each in cells.values()), default=0)
    return groups, wide_cells, fitting, int(extents[is_small].max(initial=inner_extent))


def _summarise(settings: FillSettings, window: Window, box: Box) -> _CellSummary:
    values = ValueSummary.estimate(window.plane(box))
    if np.isfinite(window[boxes.widen(box, labels.HALO, window.box)]).all():
        return _CellSummary.without_voids(values)
    cell = CellLabels(window, box, settings.limits)
    groups, at_edge = cell.groups, cell.edge_groups
    with_inner_void = np.unique(cell.group_of_run[cell.selected_runs(settings.selection, False)])
    has_inner_void = np.isin(at_edge, with_inner_void)
    columns = groups.sizes, groups.tops, groups.lefts, groups.bottoms, groups.rights
    wide_inner = np.setdiff1d(with_inner_void, at_edge)
    of_voids = at_edge.searchsorted(cell.group_of_run[cell.voids.first_runs[cell.edge_voids]])
    return _CellSummary(
        inner=bool(with_inner_void.size or cell.is_small.any()),
        sizes=cell.voids.sizes[cell.edge_voids].tolist(),
        edges=cell.void_edges,
        values=values,
        near_edge=not groups.lie_inside(box, STENCIL_RADIUS).all(),
        groups=_CellGroups(
            edges=cell.group_edges,
            bounds=np.transpose([each[at_edge] for each in columns]).tolist(),
            has_inner_void=has_inner_void.tolist(),
            of_voids=of_voids.tolist(),
            wide_inner=np.transpose([each[wide_inner] for each in columns]).tolist(),
            small_extent=int(groups.extents[cell.is_small].max(initial=0)),
        ),
    )
