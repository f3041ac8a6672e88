"""Breaks: lines across which a fill need not be smooth.

The pixels on a break take no part in the equations, so no difference reaches across it. Afterwards
each missing one continues the surface of one side. A GeoJSON line says on which side a pixel's
centre lies. For a raster, that is learnt from the nearest valid pixels on the line.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from facetflow.raster.arrays import BoolArray, FloatArray, IntArray
from facetflow.raster.boxes import Index
from facetflow.raster.shapes import CUT_BELOW, CUT_RIGHT, ON_LINE

REACH = 7  # How far from a pixel on a break the surface of a side is looked for.
MARGIN = 2 * REACH + 2  # That the breaks add to the halo of a tile.
DIRECTIONS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])
# What adds to the distance of a surface: showing no slope, and lying across a line.
WITHOUT_SLOPE, ACROSS = 12, 100
FURTHER = 2.5  # A side's surface counts if it is at most so much further than the nearest.
COURSE_SIGMA = 2.0  # In pixels, over which the course of a line is averaged.
WITNESSES = 5  # The valid pixels on a line that are asked about a missing one.
ASIDE = 0.0137, 0.00319  # In pixels. From so far beside a centre, no two pixels are equally near.


def on_breaks(is_line: BoolArray) -> BoolArray:
    """Add to lines the slivers between them, which are too thin to hold a plate."""
    line = np.pad(is_line, 1, "edge")
    in_square = line[1:, 1:] | line[1:, :-1] | line[:-1, 1:] | line[:-1, :-1]
    return in_square[1:, 1:] & in_square[1:, :-1] & in_square[:-1, 1:] & in_square[:-1, :-1]


def line_pixels(lines: IntArray) -> BoolArray:
    return on_breaks(lines & ON_LINE > 0)


def around(pixels: BoolArray, reach: int = 2) -> BoolArray:
    """Mark the pixels within some reach of these; by default, those that share equations."""
    return np.asarray(ndimage.maximum_filter(pixels, 2 * reach + 1))


class Sides(NamedTuple):
    """What the surfaces on either side give for some pixels on breaks; NaN if there are none."""

    high: FloatArray
    low: FloatArray
    leaning: IntArray  # 1 if a pixel lies on the high side of the line's middle, -1, or 0.

    @classmethod
    def at(cls, plane: FloatArray, lines: IntArray, pixels: IntArray) -> "Sides":
        is_line, places = line_pixels(lines), pixels + REACH + 1
        surface = np.where(is_line | np.isinf(plane), np.nan, plane)
        surface = np.pad(surface, REACH + 1, constant_values=np.nan)
        is_line, lines = np.pad(is_line, REACH + 1), np.pad(lines, REACH + 1)
        found = [_continued(surface, is_line, lines, places, each) for each in DIRECTIONS]
        values, distances = np.swapaxes(found, 0, 1)
        # A pixel whose own side was not filled is not given the other.
        values[distances > np.minimum(distances.min(0) + FURTHER, 2 * ACROSS)] = np.nan
        middle = (np.fmin.reduce(values) + np.fmax.reduce(values)) / 2
        sides = values >= middle, values <= middle
        nearest = (np.where(side, distances, np.inf).argmin(0) for side in sides)
        high, low = (
            np.where(np.isnan(middle), np.nan, values[each, range(len(pixels))]) for each in nearest
        )
        uphill = (1.0 * sides[0] - sides[1]).T @ (DIRECTIONS / np.hypot(*DIRECTIONS.T)[:, None])
        leaning = np.sign((_offsets_from_course(is_line, places) * uphill).sum(axis=1).round(6))
        return cls(high, low, leaning.astype(int))


def _continued(
    surface: FloatArray, is_line: BoolArray, lines: IntArray, places: IntArray, step: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Continue the first surface in one direction to some pixels; return that and its distance."""
    values, distances = np.full(len(places), np.nan), np.full(len(places), np.inf)
    searching, is_across = np.ones(len(places), bool), np.zeros(len(places), bool)
    down, across = step * (1, 0), step * (0, 1)
    for k in range(1, REACH):
        before, here = places + (k - 1) * step, places + k * step
        ways = (
            _is_cut(lines, before, one) | _is_cut(lines, before + one, other)
            for one, other in ((down, across), (across, down))
        )
        is_across |= np.logical_and(*ways)
        first, second = (surface[*each.T].astype(float) for each in (here, here + step))
        # A diagonal step may slip between the pixels of a line.
        is_joined = np.isfinite(surface[*(here + down).T] + surface[*(here + across).T] + second)
        arrives = searching & ~is_line[*here.T]
        values[arrives] = (first + k * np.where(is_joined, first - second, 0))[arrives]
        extra = WITHOUT_SLOPE * ~is_joined + ACROSS * is_across
        distances[arrives] = (k * np.hypot(*step) + extra)[arrives]
        searching &= ~arrives
    # Where nothing was filled, the distance only keeps what lies across a line from counting.
    distances[np.isnan(values)] += ACROSS / 2
    return values, distances


def _is_cut(lines: IntArray, places: IntArray, step: IntArray) -> BoolArray:
    bit = CUT_BELOW if step[0] else CUT_RIGHT if step[1] else 0
    return np.asarray(lines[*(places + np.minimum(step, 0)).T] & bit > 0)


def _offsets_from_course(is_line: BoolArray, places: IntArray) -> FloatArray:
    """Return vectors that point from the mean of the line's pixels nearby to each place."""
    offsets = np.zeros(places.shape)
    for step in np.argwhere(np.ones((2 * REACH - 1,) * 2)) - (REACH - 1):
        weight = np.exp(-(step @ step) / (2 * COURSE_SIGMA**2))
        offsets -= is_line[*(places + step).T][:, None] * (weight * step)
    return offsets


def evidence(plane: FloatArray, lines: IntArray, corner: Index, chosen: BoolArray) -> FloatArray:
    """Return a row for each valid one of some pixels on breaks.

    It has the pixel's row and column, its leaning, and how much nearer it is to the high surface.
    """
    pixels = np.argwhere(chosen & line_pixels(lines) & np.isfinite(plane))
    sides, values = Sides.at(plane, lines, pixels), plane[*pixels.T]
    votes = abs(values - sides.low) - abs(values - sides.high)
    return np.column_stack([pixels + corner[-2:], sides.leaning, votes])[abs(votes) > 0]


def continue_one_side(
    plane: FloatArray,
    lines: IntArray,
    corner: Index,
    pixels: IntArray,
    known: list[tuple[FloatArray, float]],
) -> FloatArray:
    """Return values for some pixels on breaks, given tables of `evidence`, each with its reach."""
    sides, places = Sides.at(plane, lines, pixels), pixels + corner[-2:] + ASIDE
    of_all, of_alike = np.zeros((2, len(pixels)))
    for table, reach in known:
        of_all += _votes(table, places, reach)
        for leaning in (-1, 0, 1):
            alike = sides.leaning == leaning
            of_alike[alike] += _votes(table[table[:, 2] == leaning], places[alike], reach)
    votes = np.where(of_alike, of_alike, np.where(of_all, of_all, sides.leaning))
    return np.where(votes >= 0, sides.high, sides.low)


def _votes(table: FloatArray, places: FloatArray, reach: float) -> FloatArray:
    distances, rows = KDTree(table[:, :2]).query(places, WITNESSES, distance_upper_bound=reach)
    return np.asarray((np.append(table[:, 3], 0)[rows] / distances**2).sum(axis=1))
