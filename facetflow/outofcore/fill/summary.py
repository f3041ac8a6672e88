"""What some cells tell the others of their voids and groups."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell, PlaneSummaries, ValueSummary
from facetflow.outofcore.components import Components
from facetflow.outofcore.fill import tally
from facetflow.outofcore.fill.labels import CellLabels
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.outofcore.fill.tally import INSIDE, MISSING, PLACE, SIZE, Tally
from facetflow.raster.arrays import Window
from facetflow.raster.boxes import Shape
from facetflow.solvers.multigrid.subdomain import STENCIL_RADIUS

# The values of a void are those of `tally`. Those of a group are its size, its top and left, and
# its bottom and right.
START, STOP = slice(1, 3), slice(3, 5)
OF_VOIDS, OF_GROUPS = (np.add, np.maximum, np.add), (np.add, *[np.minimum] * 2, *[np.maximum] * 2)
# A part has the number of its cell, and its label there. That of a void then has the label of its
# group, or -1 if it has no pixel in the cell. That of a group has its count of voids that may be
# selected, and whether it is so near the cell's edge that its equations involve the next cell.
CELL, LABEL, GROUP, CANDIDATES, NEAR_EDGE = 1, 2, 3, 3, 4
WIDTHS = (3, 3), (5, 4), (5, 4)
# For each cell with missing pixels: those that it can tell by itself to be left.
Tallies: TypeAlias = list[tuple[Cell, dict[str, int]]]
Section: TypeAlias = tuple[PlaneSummaries, int, list[list[list[int]]], Tallies]  # Of a record.
SECTION_LAYOUT = "with tallies"  # A record of any other is made again.


class Survey(NamedTuple):
    """The voids and groups that go on elsewhere, or are unselected, or are wide."""

    voids: Components
    groups: Components
    empty: Components  # The groups of cells without any value. They join others only if filled.
    small_extent: int  # The longest side of any small group.

    @classmethod
    def from_lists(cls, small_extent: int, tables: Sequence[Sequence[list[int]]]) -> Self:
        voids, groups, empty = (Components.of(t, *w) for t, w in zip(tables, WIDTHS, strict=True))
        return cls(voids, groups, empty, small_extent)

    @classmethod
    def joined(cls, surveys: Sequence[Self], settings: FillSettings) -> Self:
        """Join some surveys, and leave out what is then settled in the usual way."""
        *tables, extents = zip(NOTHING, *surveys, strict=True)
        voids, groups, empty = map(Components.together, tables)
        voids, groups = voids.joined(OF_VOIDS), groups.joined(OF_GROUPS)
        at_border = voids.values[:, PLACE] != INSIDE
        is_selected = settings.selection.selects(voids.values[:, SIZE], at_border)
        sides = (groups.values[:, STOP] - groups.values[:, START]).max(axis=1)
        is_small = settings.limits.admit(sides, groups.values[:, SIZE]) & ~groups.is_open
        voids, extent = voids.only(voids.is_open | ~is_selected), sides[is_small].max(initial=0)
        return cls(voids, groups.only(~is_small), empty, max(int(extent), *extents))


NOTHING = Survey.from_lists(0, [[[]] * 3] * 3)


def summarise(
    settings: FillSettings, shape: Shape, cell: Cell, window: Window
) -> tuple[ValueSummary, Survey, Tally]:
    values = ValueSummary.estimate(window.plane(box := cells.cell_box(cell, shape)))
    if (is_valid := Window(window.box, np.isfinite(window.values))).values.all():
        return values, NOTHING, Tally()
    labels = CellLabels(window, box, shape, settings)
    counts = labels.left_of_short_groups()
    counts[MISSING] = is_valid[box].size - int(np.count_nonzero(is_valid[box]))
    if not labels.group_count:
        return values, NOTHING._replace(small_extent=labels.short_extent), counts
    voids, groups = _tables(
        labels, int(np.ravel_multi_index(cell, cells.cell_counts(shape))), shape
    )
    left = voids.values[~(voids.is_open | labels.is_selected)]
    counts, voids = (
        counts + tally.left_of(left, settings.selection, shape),
        voids.only(voids.is_open),
    )
    both = (groups, NOTHING.empty) if values.size else (NOTHING.groups, groups)
    return values, Survey(voids, *both, labels.short_extent), counts


def _tables(labels: CellLabels, cell: int, shape: Shape) -> tuple[Components, Components]:
    voids, count, own = labels.voids, labels.group_count, labels.own_runs
    sizes = (values := tally.values_of(voids, labels.runs, labels.box, shape))[:, SIZE]
    group_of_void = np.where(sizes > 0, labels.group_of_run[voids.first_runs], -1)
    numbers = np.arange(len(sizes))
    parts = np.column_stack([numbers, np.full_like(numbers, cell), numbers, group_of_void])
    of_voids = Components(values, labels.void_contacts(), parts)
    is_open = of_voids.is_open

    starts, stops = np.full((count, 2), 2**62), np.zeros((count, 2), np.int64)
    np.minimum.at(starts, labels.group_of_run[labels.in_cell], np.c_[own.rows, own.starts])
    np.maximum.at(stops, labels.group_of_run[labels.in_cell], np.c_[own.rows + 1, own.stops])
    first, last = np.transpose([(span.start, span.stop) for span in labels.box[-2:]])
    near_edge = ((starts < first + STENCIL_RADIUS) | (stops > last - STENCIL_RADIUS)).any(axis=1)
    candidates = np.bincount(
        group_of_void[(sizes > 0) & (is_open | labels.is_selected)], None, count
    )
    numbers = np.arange(count)
    of_groups = Components(
        np.column_stack([labels.sizes(labels.group_of_run, count), starts, stops]),
        labels.group_contacts(),
        np.column_stack([numbers, np.full_like(numbers, cell), numbers, candidates, near_edge]),
    )
    return of_voids, of_groups


def combine(
    settings: FillSettings, results: Iterable[tuple[Cell, tuple[ValueSummary, Survey, Tally]]]
) -> Section:
    found = dict(results)
    values = cells.by_plane((cell, summary) for cell, (summary, *_) in found.items())
    surveys = [each for _, each, _ in found.values() if each is not NOTHING]
    *tables, extent = Survey.joined(surveys, settings) if surveys else NOTHING
    tallies = [(cell, dict(+counts)) for cell, (*_, counts) in found.items() if counts[MISSING]]
    return values, extent, [each.as_lists() for each in tables], tallies
