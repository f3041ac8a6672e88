"""The voids and groups of one cell, numbered in the same way by every pass that reads it."""

import numpy as np

from facetflow.kernels.fill.runs import SIDES, Integers, Runs
from facetflow.outofcore.components import contacts_of
from facetflow.outofcore.fill import tally
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, Window
from facetflow.raster.boxes import Box, Shape

HALO = 24  # That the window of a cell needs.
# A void or a group that is no longer than this lies wholly in the window of each cell that it is
# near. So no cell need tell another of it.
SHORT = HALO - 4


class CellLabels:
    """`runs` are those of the window's groups, but for the small ones that are short."""

    def __init__(self, window: Window, box: Box, shape: Shape, settings: FillSettings) -> None:
        self.box, self._shape, self._settings = box, shape, settings
        runs = Runs.of_missing(window.plane(window.box), boxes.corner_of(window.box))
        groups = runs.components(settings.connectivity)
        is_short = (groups.extents <= SHORT) & settings.limits.admit(groups.extents, groups.sizes)
        self._all = runs, groups, is_short
        self.short_extent = int(groups.extents[is_short].max(initial=0))
        is_near = groups.any_of(runs.meet(boxes.widen(box, 2, window.box))) & ~is_short
        self.runs, self.group_count = runs.select(is_near[groups.labels]), int(is_near.sum())
        self.group_of_run = (is_near.cumsum() - 1)[groups.labels[is_near[groups.labels]]]
        self.in_cell = self.runs.meet(box)
        self.own_runs = self.runs.select(self.in_cell).cut_to(box)
        self.voids = self.runs.components(SIDES)
        at_border = ~self.voids.lie_inside(boxes.whole(shape), 1)
        # Right for the voids that are short, or that stay in the cell.
        self.is_selected = settings.selection.selects(self.voids.sizes, at_border)

    def group_contacts(self) -> Integers:
        connectivity = self._settings.connectivity
        return contacts_of(self.runs, self.group_of_run, self.box, self._shape, connectivity)

    def void_contacts(self) -> Integers:
        is_long = (self.voids.extents > SHORT)[self.voids.labels]
        runs, labels = self.runs.select(is_long), self.voids.labels[is_long]
        return contacts_of(runs, labels, self.box, self._shape, SIDES)

    def sizes(self, labels: Integers, count: int) -> Integers:
        """Return how many pixels each label has in the cell, given the label of each run."""
        lengths = self.own_runs.stops - self.own_runs.starts
        return np.bincount(labels[self.in_cell], lengths, count).astype(np.int64)

    def left_of_short_groups(self) -> tally.Tally:
        """Count the cell's pixels in the unselected voids of the groups that `runs` leaves out."""
        (runs, groups, is_short), selection = self._all, self._settings.selection
        whole = boxes.whole(self._shape)
        in_doubt = is_short & ~selection.selects(groups.sizes, ~groups.lie_inside(whole, 1))
        if not in_doubt.any():
            return tally.Tally()
        voids = (runs := runs.select(in_doubt[groups.labels])).components(SIDES)
        is_left = ~selection.selects(voids.sizes, ~voids.lie_inside(whole, 1))
        values = tally.values_of(voids, runs, self.box, self._shape)
        return tally.left_of(values[is_left], selection, self._shape)

    def selected_runs(self, unselected: Integers) -> BoolArray:
        """Return which of the cell's own runs lie in selected voids.

        `unselected` are those of the voids that go on in other cells which turned out not to be.
        """
        is_selected = self.is_selected.copy()
        is_selected[unselected] = False
        return is_selected[self.voids.labels[self.in_cell]]
