"""Find the unknowns of wide groups in a cell, and what is known of each group as a whole."""

import base64
import functools
from dataclasses import dataclass, replace

import numpy as np

from facetflow.kernels.fill import ground
from facetflow.outofcore.cells import Cell, RowsByCell, cell_box, cell_counts
from facetflow.outofcore.fill.labels import HALO, CellLabels
from facetflow.outofcore.fill.search import CellChoice, WideGroups
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.outofcore.passes import run_pass
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, ReadableArray, Window, read_plane
from facetflow.raster.boxes import Shape
from facetflow.tiling.context import ImageContext

# A group's sums: those of the ground, those of its difference from the guide, and its pixels in the
# mask.
OF_GROUND, OF_DIFFERENCE = slice(0, ground.SUM_COUNT), slice(ground.SUM_COUNT, 2 * ground.SUM_COUNT)
IN_MASK = 2 * ground.SUM_COUNT


@dataclass(frozen=True)
class Inputs:
    shape: Shape
    guide: ReadableArray | None
    where: ReadableArray | None
    settings: FillSettings

    @property
    def need_sums(self) -> bool:
        return self.settings.is_steered or self.guide is not None or self.where is not None


class CellUnknowns:
    """A cell with its halo."""

    def __init__(self, inputs: Inputs, cell: Cell, window: Window, choice: CellChoice) -> None:
        self.box, self.outer = cell_box(cell, inputs.shape), window.box
        self.inner = boxes.relative_to(self.box, self.outer)[-2:]
        self.image = window.plane(self.outer)
        self.guide = (
            np.empty((0, 0)) if inputs.guide is None else read_plane(inputs.guide, self.outer)
        )

        labels = CellLabels(window, self.box, inputs.shape, inputs.settings)
        groups = labels.group_of_run[labels.in_cell]
        is_free = labels.selected_runs(choice.unselected) & np.isin(groups, choice.wide)
        self._runs = labels.own_runs.select(is_free)
        self._groups = choice.wide.searchsorted(groups[is_free])  # Each run's place in the choice.
        self.sums = (
            np.zeros((len(choice.wide), IN_MASK + 1)) if choice.sums is None else choice.sums
        )

    def difference(self) -> FloatArray:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.image.astype(float) - self.guide

    def paint(self, of_groups: FloatArray | BoolArray | None = None) -> np.ndarray:
        """Return the cell with its group's value, or else true, in each unknown."""
        values = np.ones(len(self.sums), bool) if of_groups is None else of_groups
        return self._runs.paint(values[self._groups], self.box)

    def own_sums(self, inputs: Inputs) -> FloatArray:
        """Return the sums of each group's part in this cell."""
        sums, in_mask = np.zeros_like(self.sums), None
        rest = boxes.corner_of(self.outer), self._runs, self._groups, len(sums)
        if inputs.settings.is_steered:
            sums[:, OF_GROUND] = ground.measure(self.image, *rest)
        if inputs.guide is not None:
            sums[:, OF_DIFFERENCE] = ground.measure(self.difference(), *rest)
        if inputs.where is not None:
            in_mask = self._runs.count_in(read_plane(inputs.where, self.box), self.box)
        sums[:, IN_MASK] = np.bincount(self._groups, in_mask, len(sums))
        return sums


def measure_groups(context: ImageContext, inputs: Inputs, groups: WideGroups) -> WideGroups:
    """Return the groups with their sums, and without those that the mask does not need."""
    task, parts = functools.partial(_measure, inputs), groups.parts
    measured = run_pass(
        context, "measuring voids", task, parts.cells(), list, halo=HALO, arguments=groups.choice
    )
    of_parts = np.zeros((len(parts.rows), IN_MASK + 1))
    for cell, values in (each for section in measured.results for each in section):
        of_parts[parts.places(tuple(cell))] = np.frombuffer(base64.b64decode(values)).reshape(
            -1, IN_MASK + 1
        )
    sums = np.zeros((len(groups.bounds), IN_MASK + 1))
    np.add.at(sums, parts.rows[:, 2], of_parts)  # In the order of the cells, whatever the sections.
    is_needed = sums[:, IN_MASK] > 0
    rows = parts.rows[is_needed[parts.rows[:, 2]]]
    rows[:, 2] = (is_needed.cumsum() - 1)[rows[:, 2]]
    kept = RowsByCell(rows, cell_counts(inputs.shape))
    return replace(groups, parts=kept, bounds=groups.bounds[is_needed], sums=sums[is_needed])


def _measure(inputs: Inputs, cell: Cell, window: Window, choice: CellChoice) -> str:
    """Return the sums as text, which takes a fraction of the memory of a list."""
    sums = CellUnknowns(inputs, cell, window, choice).own_sums(inputs)
    return base64.b64encode(sums.tobytes()).decode()
