"""Find the unknowns of wide groups in a cell, and what is known of each group as a whole."""

import base64
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from facetflow.kernels.fill import ground
from facetflow.outofcore.cells import Cell, RowsByCell, cell_box, cell_counts
from facetflow.outofcore.fill import breaks, shores
from facetflow.outofcore.fill.labels import HALO, CellLabels
from facetflow.outofcore.fill.search import CellChoice, WideGroups
from facetflow.outofcore.fill.settings import FAR, ON_BREAK, SOLVED, FillSettings
from facetflow.outofcore.passes import run_pass
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, ReadableArray, Window, read_plane
from facetflow.raster.boxes import Shape
from facetflow.tiling.context import ImageContext

# A group's sums: those of the ground, those of its difference from the guide, its pixels in the
# mask, and if there are breaks its pixels beside those.
OF_GROUND, OF_DIFFERENCE = slice(0, ground.SUM_COUNT), slice(ground.SUM_COUNT, 2 * ground.SUM_COUNT)
IN_MASK, BESIDE_BREAK = 2 * ground.SUM_COUNT, 2 * ground.SUM_COUNT + 1


@dataclass(frozen=True)
class Inputs:
    shape: Shape
    guide: ReadableArray | None
    where: ReadableArray | None
    lines: ReadableArray | None  # Of the breaks.
    settings: FillSettings

    @property
    def need_sums(self) -> bool:
        return self.settings.is_steered or any(
            e is not None for e in (self.guide, self.where, self.lines)
        )

    @property
    def sum_count(self) -> int:
        return IN_MASK + 1 + (self.lines is not None)


class CellUnknowns:
    """A cell with its halo. For `origins`, its window must be wider by `max_distance`."""

    def __init__(self, inputs: Inputs, cell: Cell, window: Window, choice: CellChoice) -> None:
        self.box, self._inputs, self._window = cell_box(cell, inputs.shape), inputs, window
        self.outer = boxes.widen(self.box, HALO, window.box)
        self.inner = boxes.relative_to(self.box, self.outer)[-2:]
        self.image = window.plane(self.outer)
        self.guide = (
            np.empty((0, 0)) if inputs.guide is None else read_plane(inputs.guide, self.outer)
        )

        self.lines = None if inputs.lines is None else read_plane(inputs.lines, self.outer)

        labels = CellLabels(
            Window(self.outer, window[self.outer]), self.box, inputs.shape, inputs.settings
        )
        groups = labels.group_of_run[labels.in_cell]
        is_free = labels.selected_runs(choice.unselected) & np.isin(groups, choice.wide)
        self._runs = labels.own_runs.select(is_free)
        self._groups = choice.wide.searchsorted(groups[is_free])  # Each run's place in the choice.
        self.sums = (
            np.zeros((len(choice.wide), inputs.sum_count)) if choice.sums is None else choice.sums
        )

    def difference(self) -> FloatArray:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.image.astype(float) - self.guide

    def paint(self, of_groups: FloatArray | BoolArray | None = None) -> np.ndarray:
        """Return the cell with its group's value, or else true, in each unknown."""
        values = np.ones(len(self.sums), bool) if of_groups is None else of_groups
        return self._runs.paint(values[self._groups], self.box)

    @property
    def is_unbroken(self) -> BoolArray:
        """Which groups meet no break."""
        return np.asarray(~self.sums[:, BESIDE_BREAK : BESIDE_BREAK + 1].any(axis=1))

    @functools.cached_property
    def is_line(self) -> BoolArray:
        """Which pixels of the cell and its halo lie on a break."""
        return (
            np.zeros(self.image.shape, bool)
            if self.lines is None
            else breaks.line_pixels(self.lines)
        )

    def origins(self) -> np.ndarray:
        """Return the cell with `SOLVED`, `ON_BREAK` or `FAR` in each pixel of a selected void."""
        inputs, window, is_free = self._inputs, self._window, self.paint()
        origins, is_far = is_free * np.int8(SOLVED), np.zeros(self.image.shape, bool)
        if inputs.settings.max_distance and is_free.any():
            around = boxes.relative_to(self.outer, window.box)[-2:]
            is_data = np.isfinite(window.plane(window.box))
            is_far = ~inputs.settings.is_near(is_data)[around]
            if inputs.guide is not None:  # It counts for the groups at whose rim it is known.
                is_data = np.isfinite(read_plane(inputs.guide, window.box))
                is_guided = np.ones(self.image.shape, bool)
                is_guided[self.inner] = self.paint(self.sums[:, OF_DIFFERENCE][:, ground.RIM] > 0)
                is_far &= ~(inputs.settings.is_near(is_data)[around] & is_guided)
        if self.lines is not None:
            is_thin = breaks.on_breaks(self.is_line | is_far) & breaks.around(self.is_line)
            origins[is_free & is_thin[self.inner]] = ON_BREAK
        origins[is_free & is_far[self.inner]] = FAR
        return origins

    def shores(self, fill: FloatArray | float) -> FloatArray:
        """Return the `shores.summarise` of each group's part, given the cell's fill."""
        filled = self.image.copy()
        filled[self.inner] = fill
        rest = boxes.corner_of(self.outer), self._runs, self._groups, len(self.sums)
        return shores.summarise(self.image, filled, *rest)

    def own_sums(self) -> FloatArray:
        """Return the sums of each group's part in this cell."""
        inputs, sums, in_mask = self._inputs, np.zeros_like(self.sums), None
        rest = boxes.corner_of(self.outer), self._runs, self._groups, len(sums)
        if inputs.settings.is_steered:
            sums[:, OF_GROUND] = ground.measure(self.image, *rest)
        if inputs.guide is not None:
            sums[:, OF_DIFFERENCE] = ground.measure(self.difference(), *rest)
        if inputs.where is not None:
            in_mask = self._runs.count_in(read_plane(inputs.where, self.box), self.box)
        sums[:, IN_MASK] = np.bincount(self._groups, in_mask, len(sums))
        if self.lines is not None:
            beside = self._runs.count_in(breaks.around(self.is_line), self.outer)
            sums[:, BESIDE_BREAK] = np.bincount(self._groups, beside, len(sums))
        return sums


Measure: TypeAlias = Callable[[CellUnknowns], FloatArray]


def measure_groups(context: ImageContext, inputs: Inputs, groups: WideGroups) -> WideGroups:
    """Return the groups with their sums, and without those that the mask does not need."""
    of_cells = tables_of_cells(context, "measuring voids", inputs, groups, CellUnknowns.own_sums)
    of_parts, parts = (
        np.concatenate([*of_cells.values()]).reshape(-1, inputs.sum_count),
        groups.parts,
    )
    sums = np.zeros((len(groups.bounds), inputs.sum_count))
    np.add.at(sums, parts.rows[:, 2], of_parts)  # In the order of the cells, whatever the sections.
    is_needed = sums[:, IN_MASK] > 0
    rows = parts.rows[is_needed[parts.rows[:, 2]]]
    rows[:, 2] = (is_needed.cumsum() - 1)[rows[:, 2]]
    kept = RowsByCell(rows, cell_counts(inputs.shape))
    return replace(groups, parts=kept, bounds=groups.bounds[is_needed], sums=sums[is_needed])


def tables_of_cells(
    context: ImageContext, name: str, inputs: Inputs, groups: WideGroups, measure: Measure
) -> dict[Cell, FloatArray]:
    """Measure each cell with unknowns in a pass; return the flattened tables in their order."""
    task, chosen = functools.partial(_measure, inputs, measure), groups.parts.cells()
    done = run_pass(context, name, task, chosen, list, halo=HALO, arguments=groups.choice)
    texts = sorted((tuple(cell), text) for section in done.results for cell, text in section)
    return {cell: np.frombuffer(base64.b64decode(text)) for cell, text in texts}


def _measure(
    inputs: Inputs, measure: Measure, cell: Cell, window: Window, choice: CellChoice
) -> str:
    """Return the table as text, which takes a fraction of the memory of a list."""
    return base64.b64encode(measure(CellUnknowns(inputs, cell, window, choice)).tobytes()).decode()
