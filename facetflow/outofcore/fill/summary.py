"""What one cell tells the others of its voids and groups."""

from typing import NamedTuple

import numpy as np

from facetflow.kernels.fill.runs import Integers, RunComponents
from facetflow.outofcore.cells import ValueSummary
from facetflow.outofcore.components import NO_COMPONENT, ONE_COMPONENT, Edge
from facetflow.outofcore.fill import labels
from facetflow.outofcore.fill.labels import CellLabels
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.raster import boxes
from facetflow.raster.arrays import Window
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.subdomain import STENCIL_RADIUS

# The bounds of a group are its size, its top and left, and its bottom and right.
SIZE, START, STOP = 0, slice(1, 3), slice(3, 5)


class CellGroups(NamedTuple):
    """What the other cells need to know of a cell's groups."""

    edges: list[Edge]
    bounds: list[list[int]]  # Of each group at the edge: see `SIZE`.
    has_inner_void: list[bool]  # Whether it has a selected void that does not touch the edge.
    of_voids: list[int]  # For each void at the edge, the place of its group in those lists.
    wide_inner: list[list[int]]  # The bounds of the other wide groups that have a selected void.
    small_extent: int  # The longest side of a small group that does not touch the edge.


class CellSummary(NamedTuple):
    sizes: list[int]  # Of the voids that touch the edge.
    edges: list[Edge]
    values: ValueSummary
    near_edge: bool  # Whether a void is near enough to the cell's edge to involve the next cell.
    groups: CellGroups

    @classmethod
    def from_json(cls, saved: list[object]) -> "CellSummary":
        plain = cls._make(saved)
        return plain._replace(values=ValueSummary(*plain.values), groups=CellGroups(*plain.groups))

    @classmethod
    def without_voids(cls, values: ValueSummary) -> "CellSummary":
        groups = CellGroups(NO_COMPONENT, [], [], [], [], 0)
        return cls([], NO_COMPONENT, values, False, groups)

    @classmethod
    def all_void(cls, box: Box) -> "CellSummary":
        size, (rows, columns) = boxes.size_of(box), box[-2:]
        bounds = [size, rows.start, columns.start, rows.stop, columns.stop]
        groups = CellGroups(ONE_COMPONENT, [bounds], [False], [0], [], 0)
        return cls([size], ONE_COMPONENT, ValueSummary(0, 0.0, 0.0, 0.0), True, groups)


def summarise(settings: FillSettings, window: Window, box: Box) -> CellSummary:
    values = ValueSummary.estimate(window.plane(box))
    if np.isfinite(window[boxes.widen(box, labels.HALO, window.box)]).all():
        return CellSummary.without_voids(values)
    cell = CellLabels(window, box, settings.limits)
    groups, at_edge = cell.groups, cell.edge_groups
    with_inner_void = np.unique(cell.group_of_run[cell.selected_runs(settings.selection, False)])
    of_voids = at_edge.searchsorted(cell.group_of_run[cell.voids.first_runs[cell.edge_voids]])
    return CellSummary(
        sizes=cell.voids.sizes[cell.edge_voids].tolist(),
        edges=cell.void_edges,
        values=values,
        near_edge=not groups.lie_inside(box, STENCIL_RADIUS).all(),
        groups=CellGroups(
            edges=cell.group_edges,
            bounds=_bounds(groups, at_edge),
            has_inner_void=np.isin(at_edge, with_inner_void).tolist(),
            of_voids=of_voids.tolist(),
            wide_inner=_bounds(groups, np.setdiff1d(with_inner_void, at_edge)),
            small_extent=int(groups.extents[cell.is_small].max(initial=0)),
        ),
    )


def _bounds(groups: RunComponents, chosen: Integers) -> list[list[int]]:
    columns = groups.sizes, groups.tops, groups.lefts, groups.bottoms, groups.rights
    return np.transpose([each[chosen] for each in columns]).tolist()
