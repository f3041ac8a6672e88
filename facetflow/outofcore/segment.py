"""The regions of a whole image: found in cells, and merged across their borders in a tree.

A node of the tree is a cell, or a square of the nodes on the level below. A region that goes on
beyond a node is open: the node above gets its moments, and may merge it. Any other is closed, and
has its label and facet. All lies in scratch storage, and the client holds two counts for each node.
"""

import functools
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from facetflow.errors import JobError, noting
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.segment import moments
from facetflow.kernels.segment.merging import Contacts, merge
from facetflow.kernels.segment.moments import FACET_WIDTH, PIXELS, WIDTH, X, Y
from facetflow.kernels.segment.pixels import pieces_of
from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.passes import enter_in_table, listed, run_pass
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import BoolArray, FloatArray, IntArray, Window, WritableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.solvers.segmentation import SEED_PIXELS, Segmentation, noise_levels, rule_for
from facetflow.tiling.context import ImageContext

MARGIN = 16  # Around a cell, so that a sliver of a face is found with the rest of it.
# On the cost of a merge across a cell's border. It is lenient, as both cells saw the region go on.
BORDER_LIMIT = 3.0
BRANCHES = 4  # Along each side of a node.
CHUNK = 2**17  # Of the records, in numbers.
# What became of a region: its number among the node's closed ones, or minus that among its open
# ones, or 0 if it is too small; and then its facet.
FATE = 1 + FACET_WIDTH
Border: TypeAlias = list[IntArray]  # The regions that go on at the top, bottom, left and right.


class Counts(NamedTuple):
    open: int
    closed: int


class Settings(NamedTuple):
    noise: Mapping[Index, NoiseModel]  # By plane.
    most_terms: int
    min_size: int


@dataclass(frozen=True)
class Level:
    """The records of one level's nodes. Each has its border, open moments, fates and pixels."""

    shape: Shape  # Of the image.
    side: int  # Of a node, in pixels.
    starts: tuple[int, ...]  # Of the parts of a record, and of the next record.
    stored: WritableArray

    @classmethod
    def create(cls, context: ImageContext, side: int, regions: int, pixels: int = 0) -> "Level":
        """Make room in each node for so many regions and pixels."""
        shape = context.pixels.shape
        border = 2 * sum(min(side, length) for length in shape[-2:])
        sizes = [border, WIDTH * min(regions, border), FATE * (regions + 1), pixels]
        *starts, length = np.cumsum([0, *sizes]).tolist()
        length = boxes.round_up(length, chunk := min(length, CHUNK))
        *outer, columns = boxes.cell_counts(shape, boxes.padded((side, side), len(shape), 1))
        stored = context.scratch.array(
            f"regions-{side}", (*outer, columns * length), float, (chunk,)
        )
        return cls(shape, side, (*starts, length), stored)

    def box(self, node: Cell) -> Box:
        return boxes.square_cell(node, self.side, self.shape)

    def _read(self, node: Cell, part: int, start: int, stop: int) -> FloatArray:
        first = node[-1] * self.starts[-1] + self.starts[part]
        return self.stored[(*boxes.at(node[:-1]), slice(first + start, first + stop))].ravel()

    def border(self, node: Cell) -> Border:
        rows, columns = boxes.shape_of(self.box(node))[-2:]
        stored = self._read(node, 0, 0, 2 * (rows + columns)).astype(int)
        return np.split(stored, np.cumsum([columns, columns, rows]))

    def open_moments(self, node: Cell, count: int) -> FloatArray:
        return self._read(node, 1, 0, WIDTH * count).reshape(-1, WIDTH)

    def fates(self, node: Cell, regions: IntArray) -> FloatArray:
        first, last = int(regions.min()), int(regions.max())
        return self._read(node, 2, FATE * first, FATE * (last + 1)).reshape(-1, FATE)[
            regions - first
        ]

    def pixels(self, cell: Cell, part: Box) -> IntArray:
        rows, columns = boxes.relative_to(part, own := self.box(cell))[-2:]
        width = boxes.shape_of(own)[-1]
        stored = self._read(cell, 3, rows.start * width, rows.stop * width)
        return stored.reshape(-1, width)[:, columns].astype(np.int32)

    def write(self, node: Cell, parts: Iterable[np.ndarray]) -> None:
        record = np.zeros(length := self.starts[-1])
        for start, part in zip(self.starts, parts, strict=False):
            record[start : start + part.size] = part.ravel()
        box = (*boxes.at(node[:-1]), slice(node[-1] * length, (node[-1] + 1) * length))
        self.stored[box] = record.reshape(boxes.shape_of(box))


class FinishedLevel(NamedTuple):
    level: Level
    opens: IntArray  # For each node, the number of its open regions,
    before: IntArray  # and of its plane's labels that are given before its own.


@dataclass(frozen=True)
class ImageRegions:
    levels: list[FinishedLevel]  # From the cells up.
    has_data: BoolArray  # For each cell.
    count: int
    result_attrs: dict[str, str]

    def read(self, box: Box, plane: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the labels in a box, and the plane with its regions' facets in place of them."""
        labels, surface = np.zeros(plane.shape, np.int32), plane.copy()
        first = self.levels[0].level
        for part in boxes.split(box, size := cells.cell_shape(len(box))):
            if self.has_data[cell := boxes.cell_index(part, size)]:
                regions, inside = first.pixels(cell, part), boxes.relative_to(part, box)[-2:]
                is_present = np.bincount(regions.ravel()) > 0
                fates = np.zeros((len(is_present), FATE))
                fates[is_present] = self._resolved(0, cell, np.flatnonzero(is_present))
                labels[inside] = fates[:, 0].astype(np.int32).take(regions)
                regions *= labels[inside] > 0
                corner = boxes.corner_of(part)[-2:]
                surface[inside] = moments.painted(surface[inside], regions, fates[:, 1:], corner)
        return labels, surface

    def _resolved(self, height: int, node: Cell, regions: IntArray) -> FloatArray:
        """Return the label and facet of some of the regions that came into a node."""
        level, opens, before = self.levels[height]
        fates = level.fates(node, regions)
        is_open = fates[:, 0] < 0
        fates[:, 0] += before[node] * (fates[:, 0] > 0)
        if is_open.any():
            parent = (*node[:-2], node[-2] // BRANCHES, node[-1] // BRANCHES)
            first = _first_numbers(opens[_children(parent)])[
                node[-2] % BRANCHES, node[-1] % BRANCHES
            ]
            fates[is_open] = self._resolved(
                height + 1, parent, first - fates[is_open, 0].astype(int)
            )
        return fates


def _children(node: Cell) -> tuple[int | slice, ...]:
    return (*node[:-2], *(slice(BRANCHES * each, BRANCHES * (each + 1)) for each in node[-2:]))


def _first_numbers(counts: IntArray) -> IntArray:
    """Return how many things come before each node's in its plane."""
    in_rows = counts.reshape(*counts.shape[:-2], -1)
    return in_rows.cumsum(-1).reshape(counts.shape) - counts


def find_regions(context: ImageContext, settings: Settings) -> ImageRegions:
    has_data = context.cells(cells.SIDE).is_chosen
    rows, columns = (min(cells.SIDE, length) for length in context.pixels.shape[-2:])
    # A region of a cell is as large as a seed, unless the cell's border cuts it.
    most = rows * columns // SEED_PIXELS + 2 * (rows + columns)
    level = Level.create(context, cells.SIDE, most, rows * columns)
    task = functools.partial(_segment_cell, level, settings)
    counts = _run(context, "finding regions", level, task, has_data, halo=MARGIN)
    levels, closed = [], np.zeros((*has_data.shape[:-2], 1, 1), int)
    while True:
        opens = counts[..., 0]
        levels.append(FinishedLevel(level, opens, closed + _first_numbers(counts[..., 1])))
        closed = closed + counts[..., 1].sum((-2, -1), keepdims=True)
        if not opens.any():
            break
        level, counts = _merge_level(context, level, opens, settings)
    if closed.max() >= 2**31:
        raise JobError("a plane has more regions than labels can number; raise min_size")
    report = {"regions": int(closed.sum())}
    return ImageRegions(
        levels, has_data, report["regions"], {provenance.SEGMENTS: json.dumps([report])}
    )


def _merge_level(
    context: ImageContext, below: Level, opens: IntArray, settings: Settings
) -> tuple[Level, IntArray]:
    incoming = opens
    for axis in (-2, -1):
        incoming = np.add.reduceat(incoming, np.arange(0, opens.shape[axis], BRANCHES), axis)
    level = Level.create(context, BRANCHES * below.side, int(incoming.max()))
    task = functools.partial(_merge_node, level, below, settings)
    name = f"merging regions across {level.side} pixels"
    return level, _run(context, name, level, task, incoming > 0, lambda n: opens[_children(n)])


def _run(
    context: ImageContext,
    name: str,
    level: Level,
    task: Callable[..., Counts],
    is_chosen: BoolArray,
    arguments: Callable[[Cell], IntArray] | None = None,
    halo: int | None = None,
) -> IntArray:
    """Return the `Counts` of each node, along a last axis."""
    done = run_pass(
        context,
        name,
        task,
        is_chosen,
        listed,
        halo=halo,
        writes=[level.stored],
        arguments=arguments,
        most_cells=4,
        size=(level.side, level.side),
        written=(1, level.starts[-1]),
    )
    counts = np.zeros((*is_chosen.shape, len(Counts._fields)), int)
    enter_in_table(done, counts)
    return counts


def _segment_cell(level: Level, settings: Settings, cell: Cell, window: Window) -> Counts:
    plane, noise, box = window.plane(window.box), settings.noise[cell[:-2]], level.box(cell)
    with noting(f"in the cell {boxes.as_text(box)}"):
        found = Segmentation.of(
            plane, noise_levels(plane, noise), rule_for(noise, settings.most_terms)
        )
    own = boxes.moved(boxes.relative_to(box, window.box)[-2:], (1, 1))
    regions = pieces_of(found.labels[own])
    table = moments.moments_of(regions, found.values[own], found.weights[own])
    table[:, [Y, X]] += boxes.corner_of(box)[-2:]
    around = found.labels[boxes.widen(own, 1, boxes.whole(found.labels.shape))]
    border = [
        inner[k] * (outer[k, 1:-1] == outer[next_, 1:-1])
        for inner, outer in ((regions, around), (regions.T, around.T))
        for k, next_ in ((0, 1), (-1, -2))
    ]
    return _settle(level, settings, cell, table, np.arange(len(table)), border, regions)


def _merge_node(
    level: Level, below: Level, settings: Settings, node: Cell, opens: IntArray
) -> Counts:
    firsts, tables = _first_numbers(opens), list[FloatArray]([np.zeros((1, WIDTH))])
    borders = np.empty((*opens.shape, 4), object)
    for place in np.ndindex(opens.shape):
        child = (*node[:-2], BRANCHES * node[-2] + place[0], BRANCHES * node[-1] + place[1])
        rows, columns = boxes.shape_of(below.box(child))[-2:]
        border = [np.zeros(length, int) for length in (columns, columns, rows, rows)]
        if opens[place]:
            tables.append(below.open_moments(child, int(opens[place])))
            border = below.border(child)
        for k, regions in enumerate(border):
            borders[*place, k] = regions + firsts[place] * (regions > 0)
    before = [*borders[:-1, :, 1].flat, *borders[:, :-1, 3].flat]
    after = [*borders[1:, :, 0].flat, *borders[:, 1:, 2].flat]
    pairs = np.column_stack([np.concatenate([np.zeros(0, int), *each]) for each in (before, after)])
    table, rule = np.concatenate(tables), rule_for(settings.noise[node[:-2]], settings.most_terms)
    pairs = pairs[pairs.all(1)]
    holders = merge(
        table, Contacts(pairs, np.zeros((len(pairs), 3))), rule, last_limit=BORDER_LIMIT
    )
    sides = borders[0, :, 0], borders[-1, :, 1], borders[:, 0, 2], borders[:, -1, 3]
    return _settle(level, settings, node, table, holders, [np.concatenate(each) for each in sides])


def _settle(
    level: Level,
    settings: Settings,
    node: Cell,
    table: FloatArray,
    holders: IntArray,  # For each region, the one into which it was merged.
    border: Border,
    *pixels: IntArray,
) -> Counts:
    """Close the regions that cannot go on beyond a node, and store its record."""
    along = holders[np.concatenate(border)]
    is_open = np.bincount(along, minlength=len(table)) > 0
    is_open[0] = False
    is_closed = (
        (holders == np.arange(len(table))) & ~is_open & (table[:, PIXELS] >= settings.min_size)
    )
    numbers = is_closed.cumsum() * is_closed - is_open.cumsum() * is_open
    facets = moments.facets_of(table, rule_for(settings.noise[node[:-2]], settings.most_terms))
    fates = np.column_stack([numbers, facets])[holders]
    level.write(node, [-numbers[along], table[is_open], fates, *pixels])
    return Counts(int(is_open.sum()), int(is_closed.sum()))
