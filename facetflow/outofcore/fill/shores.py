"""What the rim of a void shows: the level of its shore, and whether its fill is to be doubted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from facetflow.kernels.fill import rims
from facetflow.kernels.fill.runs import Integers, Runs
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Index

# The shore is the most level fifth of the rim's heights that begins in their lowest quarter.
SHORE_SHARE, LOWEST_SHARE = 0.2, 0.25
QUANTILES = 64  # That stand for the rim's heights in one cell.
SUMMARY_WIDTH = rims.MEASURE_COUNT + QUANTILES
LEAST_AREA = 100  # In pixels, of a group that is advised on.
# Shares of the range of the ground around a group. Its fill overshoots if it leaves that range by
# the first, or that of the whole plane by the second; and its rim has a step, as no hilltop has.
BEYOND_GROUND, BEYOND_PLANE, WALL = 0.5, 0.1, 0.25
# A shore is level if this share of the rim lies within that share of the fill's depth below it.
LEVEL_SHARE, UNEVENNESS = 0.7, 0.1

OVERSHOOTS = (
    "the fill goes far beyond the values around some voids, as it does beside cliffs, walls and "
    "noise; limit that with tension or the method steered, or give the cliffs as breaks"
)
IS_A_BOWL = (
    "a void with a level shore is filled as a bowl; if it is water, use the method level, with "
    "where or max_size to choose the voids"
)


@dataclass(frozen=True)
class Shores:
    """The rims of some voids or groups."""

    heights: FloatArray  # Those of one rim after another, each in rising order.
    sizes: Integers  # Of each rim.

    @classmethod
    def merged(cls, summaries: FloatArray, groups: Integers, count: int) -> tuple[FloatArray, Self]:
        """Return the measures and the rims of groups, given the `summarise` of their parts."""
        measures, heights = np.zeros((count, rims.MEASURE_COUNT)), np.zeros((count, QUANTILES))
        order = np.argsort(groups, kind="stable")
        for group, parts in enumerate(np.split(order, np.bincount(groups).cumsum()[:-1])):
            own, values = np.split(summaries[parts], [rims.MEASURE_COUNT], axis=1)
            measures[group] = np.append(own.sum(0)[: rims.HIGHEST], own.max(0)[rims.HIGHEST :])
            ranked = np.argsort(values, axis=None, kind="stable")
            below = own[ranked // QUANTILES, rims.RIM].cumsum()
            heights[group] = values.flat[ranked[below.searchsorted(_SHARES * below[-1])]]
        return measures, cls(heights.ravel(), np.full(count, QUANTILES))

    def quantiles(self, shares: FloatArray) -> FloatArray:
        """Return a row for each rim, which is NaN if it has no pixel."""
        places = (self.sizes.cumsum() - self.sizes)[:, None] + self.sizes[:, None] * shares
        values = np.append(self.heights, np.nan)[places.astype(int)]
        return np.where(self.sizes[:, None] > 0, values, np.nan)

    def levels(self) -> FloatArray:
        """Trees and cliffs on most of a rim do not lift its level, nor a few blunders lower it."""
        levels, sizes = np.full(len(self.sizes), np.nan), self.sizes[self.sizes > 0]
        spans, counts = (SHORE_SHARE * sizes).astype(int), (LOWEST_SHARE * sizes).astype(int) + 1
        rim, firsts = np.repeat(np.arange(len(sizes)), counts), counts.cumsum() - counts
        starts = np.arange(len(rim)) + (sizes.cumsum() - sizes - firsts)[rim]
        rises = self.heights[starts + spans[rim]] - self.heights[starts]
        levels[self.sizes > 0] = self.heights[starts[np.lexsort((rises, rim))[firsts]] + spans // 2]
        return levels


_SHARES = (np.arange(QUANTILES) + 0.5) / QUANTILES


def summarise(
    plane: FloatArray, filled: FloatArray, corner: Index, runs: Runs, labels: Integers, count: int
) -> FloatArray:
    """Return a row for each label, from which `Shores.merged` joins the parts in several cells."""
    quantiles = Shores(*rims.heights(plane, corner, runs, labels, count)).quantiles(_SHARES)
    return np.column_stack([rims.measure(plane, filled, corner, runs, labels, count), quantiles])


def advice_on_runs(
    plane: FloatArray,
    filled: FloatArray,
    corner: Index,
    runs: Runs,
    labels: Integers,
    limits: FloatArray,
) -> Iterator[str]:
    """Judge the fill of whole groups. Only the rims of those that sink below theirs are sorted."""
    numbers, labels = np.unique(labels, return_inverse=True)
    measures = rims.measure(plane, filled, corner, runs, labels, len(numbers))
    sinks = (measures[:, rims.DEEPEST_FILL] > measures[:, rims.DEEPEST])[labels]
    heights = rims.heights(plane, corner, runs.select(sinks), labels[sinks], len(numbers))
    return advice(measures, Shores(*heights), limits)


def advice(measures: FloatArray, shores: Shores, limits: FloatArray) -> Iterator[str]:
    """`limits` are the lowest and the highest value of the plane, for all groups or for each."""
    area, _, highest, deepest, highest_fill, deepest_fill, step = measures.T
    low, high = shores.quantiles(np.array([0.05, 0.05 + LEVEL_SHARE])).T
    with np.errstate(invalid="ignore", over="ignore"):
        relief = highest + deepest
        beyond = np.maximum(highest_fill - highest, deepest_fill - deepest)
        # On ground of one value, the fill differs from it by rounding alone.
        counts = (area >= LEAST_AREA) & (relief > 1e-5 * abs(highest))
        top, bottom = np.maximum(highest, limits[..., 1]), np.maximum(deepest, -limits[..., 0])
        beyond_plane = np.maximum(highest_fill - top, deepest_fill - bottom)
        is_far = (beyond > BEYOND_GROUND * relief) | (beyond_plane > BEYOND_PLANE * relief)
        overshoots = counts & is_far & (step > WALL * relief)
        is_level = high - low < UNEVENNESS * (low + deepest_fill)
        is_bowl = counts & is_level & (deepest_fill - deepest > UNEVENNESS * relief)
    if (overshoots & ~is_bowl).any():
        yield OVERSHOOTS
    if is_bowl.any():
        yield IS_A_BOWL
