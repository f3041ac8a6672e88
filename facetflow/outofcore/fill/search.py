"""Read the image once, to find the selected voids that lie in wide groups."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from facetflow.kernels.fill.runs import Integers
from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell, PlaneSummaries, RowsByCell, means_and_ranges
from facetflow.outofcore.components import Components
from facetflow.outofcore.fill import labels, summary, tally
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.outofcore.fill.summary import CANDIDATES, CELL, GROUP, LABEL, NEAR_EDGE, Survey
from facetflow.outofcore.fill.tally import Tally
from facetflow.outofcore.passes import summarise_cells
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Index, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling.context import ImageContext

JOINED_AT_ONCE = 256  # Surveys. The client holds only what is open at their edges, and the answer.


class CellChoice(NamedTuple):
    """What joining the cells has shown of one cell's groups and voids, by their labels there."""

    wide: Integers
    unselected: Integers
    sums: FloatArray | None = None  # Of each of those groups, over all of its cells.


@dataclass(frozen=True)
class WideGroups:
    """A group has a part in each cell in which it has a selected void."""

    parts: RowsByCell  # Each part's label, its group, and whether it is near the cell's edge.
    unselected: RowsByCell  # The labels of voids that cross cells.
    bounds: Integers  # Of each group: the cell of its box's corner, and that box.
    sums: FloatArray | None = None  # Of each group.

    def choice(self, cell: Cell) -> CellChoice:
        wide, groups, _ = self.parts(cell).T
        sums = None if self.sums is None else self.sums[groups]
        return CellChoice(wide, self.unselected(cell)[:, 0], sums)

    @property
    def near_edge(self) -> BoolArray:
        return self.parts.cells(self.parts.rows[:, -1] > 0)


@dataclass(frozen=True)
class FoundVoids:
    groups: WideGroups
    small_extent: int  # The longest side of any small group.
    means: FloatArray  # Of each plane's values.
    ranges: FloatArray
    limits: FloatArray  # The lowest and the highest of them, along a last axis.
    tally: Tally  # All of a selected void counts as filled.
    cells: BoolArray  # Those that have missing pixels, and were looked at.


def find_voids(context: ImageContext, settings: FillSettings) -> FoundVoids:
    """Cells that are not stored are looked at only if they may be filled."""
    shape, surveys = context.pixels.shape, list[Survey]()
    occupancy = settings.selection.occupancy_after(context.occupancy)
    chosen = replace(context, occupancy=occupancy).cells(cells.SIDE).is_chosen
    task = functools.partial(summary.summarise, settings, shape)
    combine = functools.partial(summary.combine, settings)
    of_planes, has_voids = defaultdict[Index, Tally](Tally), np.zeros_like(chosen)
    lows = np.full(shape[:-2], np.inf)

    def values_of_sections() -> Iterator[PlaneSummaries]:
        arguments = task, chosen, combine, labels.HALO, summary.SECTION_LAYOUT
        for _, (values, extent, tables, tallies) in summarise_cells(
            context, "finding voids", *arguments
        ):
            for cell, counts in tallies:
                of_planes[tuple(cell[:-2])].update(counts)
                has_voids[*cell] = True
            surveys.append(Survey.from_lists(extent, tables))
            if len(surveys) == JOINED_AT_ONCE:
                surveys[:] = [Survey.joined(surveys, settings)]
            for plane, _, _, lowest, _ in values:
                lows[*plane] = min(lows[*plane], lowest)
            yield values

    means, ranges = means_and_ranges(values_of_sections(), shape)
    survey = Survey.joined(surveys, settings)
    # All voids that are left are unselected: one that is still open meets a cell that stays empty.
    unselected, empty = survey.voids.parts, survey.empty
    skipped = replace(context, occupancy=Occupancy()).cells(cells.SIDE).only(~chosen)
    total = tally.of_image(of_planes, survey.voids, np.isfinite(means), skipped, settings.selection)
    has_values = np.isfinite(means).ravel()[empty.parts[:, CELL] // np.prod(chosen.shape[-2:])]
    filled = empty.parts[has_values & _has_selected_void(empty.parts, unselected), CELL]
    empty = empty.only(np.isin(empty.parts[:, CELL], filled))
    joinable = survey._replace(empty=summary.NOTHING.empty), summary.NOTHING._replace(groups=empty)
    survey = Survey.joined(joinable, settings)
    groups = _wide(survey.groups, unselected, shape)
    limits = np.stack([lows, lows + ranges], axis=-1)
    return FoundVoids(groups, survey.small_extent, means, ranges, limits, total, has_voids)


def _has_selected_void(parts: Integers, unselected: Integers) -> BoolArray:
    """Return which parts of groups have one, given the parts of the unselected voids."""
    keys = (parts[:, CELL] << 20) + parts[:, LABEL]  # A cell has fewer labels than pixels.
    own = unselected[unselected[:, GROUP] >= 0]
    lost = np.sort((own[:, CELL] << 20) + own[:, GROUP])
    return parts[:, CANDIDATES] > lost.searchsorted(keys, "right") - lost.searchsorted(keys)


def _wide(groups: Components, unselected: Integers, shape: Shape) -> WideGroups:
    counts, parts = cells.cell_counts(shape), groups.parts
    parts = parts[_has_selected_void(parts, unselected)]
    numbers, firsts, parts[:, 0] = np.unique(parts[:, 0], return_index=True, return_inverse=True)
    bounds = groups.values[numbers]
    planes = np.unravel_index(parts[firsts, CELL], counts)[:-2]
    corners = bounds[:, summary.START].T // cells.SIDE
    bounds[:, 0] = np.ravel_multi_index((*planes, *corners), counts)
    by_cell = RowsByCell(parts[:, [CELL, LABEL, 0, NEAR_EDGE]], counts)
    return WideGroups(by_cell, RowsByCell(unselected[:, [CELL, LABEL]], counts), bounds)
