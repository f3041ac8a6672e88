"""The bare earth of a whole image: found in patches, from coarse pixels to fine ones, and blended.

A patch sees little beyond its cell. It learns of wider roofs from the level before.
"""

import functools
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from facetflow.outofcore.bins import Bins
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.patches import Answers, PatchGrid, fit_patches
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, JsonObject, Window
from facetflow.raster.boxes import Box
from facetflow.raster.provenance import GROUND, ground_in_words
from facetflow.solvers.background.grids import nodes_under
from facetflow.solvers.ground import patch
from facetflow.solvers.ground.patch import ZOOM, Level
from facetflow.tiling.context import ImageContext

PATCH, MARGIN = 512, 32  # In pixels; the first includes the margins.
WIDEST_VIEW = 250.0  # The margin on the coarsest level, in metres.


class _Header(NamedTuple):
    """The first numbers of a patch's answer, which are of its own cell. Its pixels follow."""

    valid: float = 0
    objects: float = 0
    false_returns: float = 0
    tallest: float = 0  # In metres.


HEADER = len(_Header._fields)


@dataclass(frozen=True)
class Blended:
    """A value for each pixel, from the answers of the patches around it."""

    grid: PatchGrid
    answers: Answers

    def read(self, box: Box, dtype: np.dtype) -> FloatArray:
        total = Window(box, np.zeros(boxes.shape_of(box), dtype))
        for cell, part in self.grid.under(box):
            around = self.grid.box(cell)
            own = self.answers(cell)[HEADER:][: boxes.size_of(around)]
            values = Window(around, own.reshape(boxes.shape_of(around)))[part]
            total[part][...] += self.grid.weights(cell, part, dtype) * values
        return total.plane(box)


@dataclass(frozen=True)
class ImageGround:
    heights: Blended  # Above the ground, in metres.
    factor: float  # The metres of height in a unit of the image; negative for depths.
    report: JsonObject | None  # None in a preview.

    @property
    def result_attrs(self) -> dict[str, str]:
        return {GROUND: json.dumps([self.report])} if self.report else {}

    def findings(self, box: Box) -> list[str]:
        headers = (self.heights.answers(cell)[:HEADER] for cell, _ in self.heights.grid.under(box))
        return [ground_in_words(_report(headers))]


def _report(headers: Iterable[FloatArray]) -> JsonObject:
    valid, objects, false_returns, tallest = np.array(list(headers), float).T
    return {
        "objects": float(f"{objects.sum() / max(valid.sum(), 1):.3g}"),
        "tallest": float(f"{tallest.max():.3g}"),
        "false_returns": int(false_returns.sum()),
    }


def find_ground(context: ImageContext, level: Level, factor: float) -> ImageGround:
    heights, table = _solve(context, level, factor, number=0)
    report = None if context.is_preview else _report(table.reshape(-1, HEADER))
    return ImageGround(heights, factor, report)


def _solve(
    context: ImageContext, level: Level, factor: float, number: int
) -> tuple[Blended, FloatArray]:
    """Return the heights above the ground on level 0, and the ground itself on coarser ones."""
    shape, coarser = context.pixels.shape, None
    if level.needs_coarser(shape[-2:]):
        bins = Bins(context.pixels, ZOOM, functools.partial(_lowest, factor, level.step), ZOOM)
        # A needed patch takes all that lies under it from the patches of the next level.
        needed = context.needed.widened(PATCH + 4 * ZOOM)
        read = replace(context, needed=needed.widened(3 * PATCH * level.most_zoom))
        coarse = bins.in_context(read, f"coarsening to level {number + 1}")
        coarse = replace(coarse, needed=needed.coarsened(ZOOM))
        coarser, _ = _solve(coarse, level.coarser(), 1.0, number + 1)
    margin = MARGIN if coarser else int(np.clip(WIDEST_VIEW / level.step, MARGIN, 3 * MARGIN))
    grid = PatchGrid.of(shape, PATCH - 2 * margin, margin)
    fit = functools.partial(_fit, grid, level, factor, coarser, number == 0)
    name = f"finding the ground on level {number}" if number else "finding the ground"
    length = HEADER + grid.largest[0] * grid.largest[1]
    answers, table = fit_patches(context, name, grid, grid.with_data(context), fit, length, HEADER)
    return Blended(grid, answers), table


def _in_metres(values: FloatArray, factor: float) -> FloatArray:
    """Values that no surface has, such as an undeclared nodata value, are missing."""
    with np.errstate(over="ignore"):
        metres = np.ascontiguousarray(values) * values.dtype.type(factor)
    return np.where(abs(metres) < patch.HIGHEST, metres, np.nan)


def _lowest(factor: float, step: float, window: Window) -> FloatArray:
    return patch.lowest_in_bins(_in_metres(window.plane(window.box), factor).astype("f4"), step)


def _fit(
    grid: PatchGrid,
    level: Level,
    factor: float,
    coarser: Blended | None,
    is_finest: bool,
    values: FloatArray,
    cell: Cell,
) -> FloatArray:
    box, metres, coarse = grid.box(cell), _in_metres(values, factor), None
    if np.isnan(metres).all():
        return np.zeros(0)
    datum = float(np.nanmin(metres))
    surface = (metres - datum).astype(np.float32)
    if coarser:
        have = boxes.intersect(nodes_under(box, ZOOM), boxes.whole(coarser.grid.shape))
        bins = coarser.read(have, np.dtype(float)) - datum
        coarse = patch.coarse_ground(bins.astype(np.float32), have, box)
    ground = patch.bare_earth(surface, level, coarse)
    if not is_finest:
        return np.concatenate([_Header(), ground.ravel().astype(float) + datum])
    heights = np.nan_to_num(surface - ground)
    own = boxes.relative_to(grid.box(cell, 0), box)[-2:]
    counts = (each[own].sum() for each in (np.isfinite(surface), heights > 0, heights < 0))
    return np.concatenate([[*counts, heights[own].max()], heights.ravel()])
