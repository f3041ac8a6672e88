"""Find the unknowns of wide groups in a cell, and what is known of each group as a whole."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from facetflow.kernels.fill import ground
from facetflow.outofcore.cells import Cell, cell_box
from facetflow.outofcore.fill.labels import CellLabels
from facetflow.outofcore.fill.search import EdgeChoice, SortedGroups
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.outofcore.passes import run_pass
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, ReadableArray, Window, read_plane
from facetflow.tiling.context import ImageContext

# A group's sums: those of the ground, those of its difference from the guide, and its pixels in the
# mask.
OF_GROUND, OF_DIFFERENCE = slice(0, ground.SUM_COUNT), slice(ground.SUM_COUNT, 2 * ground.SUM_COUNT)
IN_MASK = 2 * ground.SUM_COUNT


class CellChoice(NamedTuple):
    edge: EdgeChoice
    edge_sums: FloatArray | None = None  # Of each group at the edge, over all of its cells.


class _CellSums(NamedTuple):
    at_edge: list[list[float]]  # For each group there.
    has_unknowns: list[bool]  # Likewise.
    has_inner_group: bool  # That the mask needs.


@dataclass(frozen=True)
class Inputs:
    pixels: ReadableArray
    guide: ReadableArray | None
    where: ReadableArray | None
    settings: FillSettings

    @property
    def need_sums(self) -> bool:
        return self.settings.is_steered or self.guide is not None or self.where is not None


class CellUnknowns:
    """A cell with its halo. Without a choice, it has no unknowns."""

    def __init__(self, inputs: Inputs, cell: Cell, choice: CellChoice | None) -> None:
        self.box = cell_box(cell, inputs.pixels.shape)
        self.outer = boxes.widen(self.box, ground.REACH, boxes.whole(inputs.pixels.shape))
        self.inner = boxes.relative_to(self.box, self.outer)[-2:]
        window = Window.read(inputs.pixels, self.outer)
        self.image = window.plane(self.outer)
        self.guide = (
            np.empty((0, 0)) if inputs.guide is None else read_plane(inputs.guide, self.outer)
        )

        self.labels = labels = CellLabels(window, self.box, inputs.settings.limits)
        is_wide = ~labels.is_small & bool(choice)
        is_wide[labels.edge_groups] = choice.edge.is_wide if choice else False
        selected = labels.selected_runs(
            inputs.settings.selection, choice.edge.is_selected if choice else False
        )
        self.is_free = selected & is_wide[labels.group_of_run]  # For each run.
        self.sums = np.zeros((len(is_wide), IN_MASK + 1))
        if choice and inputs.need_sums:
            self._add_sums(inputs)
            if choice.edge_sums is not None:
                self.sums[labels.edge_groups] = choice.edge_sums
                self.is_free &= self.sums[labels.group_of_run, IN_MASK] > 0

    def difference(self) -> FloatArray:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.image.astype(float) - self.guide

    def paint(self, of_groups: FloatArray | BoolArray | None = None) -> np.ndarray:
        """Return the cell with its group's value, or else true, in each unknown."""
        values = True if of_groups is None else of_groups[self.labels.group_of_run]
        return self.labels.runs.paint(self.is_free * values, self.box)

    def _add_sums(self, inputs: Inputs) -> None:
        runs, groups = self.labels.runs.select(self.is_free), self.labels.group_of_run[self.is_free]
        rest = boxes.corner_of(self.outer), runs, groups, len(self.sums)
        if inputs.settings.is_steered:
            self.sums[:, OF_GROUND] = ground.measure(self.image, *rest)
        if inputs.guide is not None:
            self.sums[:, OF_DIFFERENCE] = ground.measure(self.difference(), *rest)
        in_mask = None
        if inputs.where is not None:
            in_mask = runs.count_in(read_plane(inputs.where, self.box), self.box)
        self.sums[:, IN_MASK] = np.bincount(groups, in_mask, len(self.sums))


def choose_cells(
    context: ImageContext, inputs: Inputs, groups: SortedGroups
) -> Mapping[Cell, CellChoice]:
    """Return the cells that hold unknowns, after a pass that takes the sums if any are needed."""
    choices, joined = {c: CellChoice(edge) for c, edge in groups.wide_cells.items()}, groups.joined
    if not inputs.need_sums:
        return choices
    task = functools.partial(_measure, inputs)
    measured = run_pass(
        context, "measuring voids", task, list(choices), _CellSums._make, arguments=choices
    )
    parts = joined.gather({c: each.at_edge for c, each in measured.results.items()}, IN_MASK + 1)
    totals = joined.reduce(np.add, parts)
    for cell, each in measured.results.items():
        choices[cell] = choices[cell]._replace(edge_sums=(sums := joined.of_cell(totals, cell)))
        if not (each.has_inner_group or sums[np.array(each.has_unknowns, bool), IN_MASK].any()):
            del choices[cell]
    return choices


def _measure(inputs: Inputs, cell: Cell, choice: CellChoice) -> _CellSums:
    found = CellUnknowns(inputs, cell, choice)
    at_edge = found.labels.edge_groups
    has_unknowns = np.isin(at_edge, found.labels.group_of_run[found.is_free])
    has_inner_group = bool(np.delete(found.sums[:, IN_MASK], at_edge).any())
    return _CellSums(found.sums[at_edge].tolist(), has_unknowns.tolist(), has_inner_group)
