"""Estimate how long the wide voids of an image take, from some of its cells."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from facetflow.kernels.fill.steering import ROUNDS
from facetflow.outofcore import cells, separate
from facetflow.outofcore.fill.problem import STEERED_BYTES_PER_PIXEL, plate_weights
from facetflow.outofcore.fill.search import find_voids
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.outofcore.hierarchy import TASK_BYTES
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.stencils import Stencils
from facetflow.tiling.context import ImageContext

MOST_CELLS, MOST_PLANES = 64, 4  # That are searched.
TRIAL_SIDE = 400  # Of the void whose solve measures this machine's speed.
# The costs of a pixel, over that of one in the trial's box: in a cell that is set up, stored and
# read back, and in a cell that is swept. A round of steering costs so many plain ones.
STORED, SWEPT, STEERED = 0.06, 1.3, 5


def solve_seconds(context: ImageContext, settings: FillSettings) -> float:
    """Return the time in which the context's workers would solve the wide groups."""
    occupancy = settings.selection.occupancy_after(context.occupancy)
    chosen = replace(context, occupancy=occupancy).cells(cells.SIDE).is_chosen
    if settings.is_level or not chosen.any():
        return 0.0
    sample = _Lattice.over(context.pixels, chosen)
    marks, sides = chosen[np.ix_(*sample.indices)], cells.cell_shape(chosen.ndim)
    stored = Occupancy(marks, sides, absent_is_missing=True)
    groups = find_voids(ImageContext(sample, occupancy=stored, chunks=sides), settings).groups
    if not groups.bounds.size:
        return 0.0
    areas = np.prod(groups.bounds[:, 3:] - groups.bounds[:, 1:3], axis=1)
    cell_area = math.prod(min(size, cells.SIDE) for size in sample.shape[-2:])
    parts = np.bincount(groups.parts.rows[:, 2])
    scale = chosen.sum() / max(marks.sum(), 1) / context.executor.workers

    def cost(most_pixels: int) -> float:
        is_swept = areas > most_pixels
        costs = np.where(is_swept, SWEPT * parts * cell_area, areas) + STORED * parts * cell_area
        # One task solves a group that fits in its memory, and a quarter of the cells run at once.
        longest = (costs / np.where(is_swept, np.maximum(parts / 4, 1), 1)).max()
        return float(max(costs.sum() * scale, longest))

    steering = ROUNDS * STEERED * cost(TASK_BYTES // STEERED_BYTES_PER_PIXEL)
    total = (1 + settings.is_guided) * cost(separate.MOST_PIXELS) + settings.is_steered * steering
    return total * _seconds_per_pixel(settings)


@dataclass(frozen=True)
class _Lattice:
    """Some rows and columns of an image's cells, put side by side.

    They include the outermost, so that a void which reaches the border mostly does so here too.
    """

    pixels: ReadableArray
    indices: tuple[np.ndarray, ...]  # Of the cells, along each axis.

    @classmethod
    def over(cls, pixels: ReadableArray, chosen: np.ndarray) -> "_Lattice":
        axes, indices, room = range(chosen.ndim), list[np.ndarray](), MOST_CELLS
        for axis in axes:
            used = np.flatnonzero(chosen.any(tuple(each for each in axes if each != axis)))
            planes, rows = (
                MOST_PLANES * room // MOST_CELLS,
                max(math.isqrt(room), room // chosen.shape[-1]),
            )
            most = max({chosen.ndim - 1: room, chosen.ndim - 2: rows}.get(axis, planes), 1)
            indices.append(used[np.linspace(0, len(used) - 1, min(len(used), most)).astype(int)])
            room //= len(indices[-1])
        return cls(pixels, tuple(indices))

    @property
    def shape(self) -> Shape:
        cell = tuple(each[-1] for each in self.indices)
        last = boxes.shape_of(cells.cell_box(cell, self.pixels.shape))
        axes = zip(self.indices, cells.cell_shape(len(last)), last, strict=True)
        return tuple(int((len(each) - 1) * side + rest) for each, side, rest in axes)

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        values, sides = np.empty(boxes.shape_of(box), self.dtype), cells.cell_shape(len(box))
        for part in boxes.split(box, sides):
            axes = zip(self.indices, boxes.cell_index(part, sides), sides, strict=True)
            moved = boxes.moved(part, [int(each[k] - k) * side for each, k, side in axes])
            values[boxes.relative_to(part, box)] = self.pixels[moved]
        return values


def _seconds_per_pixel(settings: FillSettings) -> float:
    """Time the solve of a round void. The first, small one loads the kernels."""
    for side in (64, TRIAL_SIDE):
        rows, columns = np.indices((side, side)) / side - 0.5
        is_void, started = np.hypot(rows, columns) < 0.48, time.perf_counter()
        system = Stencils.of_energy(plate_weights(settings.tension), is_void.view(np.int8))
        solve(system, np.sin(40 * rows) * ~is_void, 0.0, StoppingRule(settings.tolerance / 10))
    return (time.perf_counter() - started) / TRIAL_SIDE**2
