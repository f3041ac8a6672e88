"""The bare earth of one patch, at one level of the pyramid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Box, Shape
from facetflow.solvers.background.grids import surface
from facetflow.solvers.ground import classifier, filters
from facetflow.solvers.ground.classifier import Network
from facetflow.solvers.ground.features import CoarseGround, Features

ZOOM = 4  # From one level to the next.
SURE = 1.5  # An object is removed only if some pixel of it has this log of the odds.
COARSEST = 3.0  # Pixels this large show the widest roofs whole.
WIDEST_RADIUS = 24  # In pixels, of an object whose width a patch can measure.
TOLERANCE = 1e-3  # Of the fill under the objects.
LOWEST = 0.1  # A pixel no higher above the ground keeps its value.
HIGHEST = 1e6  # No height is further from 0.


class Level(NamedTuple):
    step: float  # The side of a pixel.
    min_height: float = 0.0
    size: float | None = None  # Whatever is wider stays.

    @property
    def radius(self) -> int:
        """That of a disc that fits in no object, in pixels; 0 if there is no limit."""
        return math.ceil((self.size or 0) / self.step / 2)

    @property
    def most_zoom(self) -> int:
        """How many times as wide the pixels of the coarsest level are, in a large image."""
        is_fine = self.step < COARSEST or self.radius > WIDEST_RADIUS
        return ZOOM * self.coarser().most_zoom if is_fine else 1

    def needs_coarser(self, shape: Shape) -> bool:
        return self.most_zoom > 1 and max(shape) >= 8 * ZOOM

    def coarser(self) -> "Level":
        return Level(ZOOM * self.step, 0.0, self.size if self.radius > WIDEST_RADIUS else None)


def lowest_in_bins(heights: FloatArray, step: float) -> FloatArray:
    """Return the next level: the least height in each square of `ZOOM` pixels, but for pits."""
    heights = np.where(filters.pits(heights, step), np.nan, heights)
    for _ in range(2):
        lowest = heights[::ZOOM].copy()
        for offset in range(1, ZOOM):
            rows = heights[offset::ZOOM]
            np.fmin(lowest[: len(rows)], rows, out=lowest[: len(rows)])
        heights = lowest.T
    return np.ascontiguousarray(heights)


def coarse_ground(bins: FloatArray, have: Box, box: Box) -> CoarseGround:
    """Take the next level's ground in the box that we `have` to the pixels of a box.

    It is NaN under what is too wide for an object.
    """

    def repeated(values: np.ndarray) -> np.ndarray:
        inside = boxes.relative_to(box, boxes.zoomed(have, ZOOM))[-2:]
        return values.repeat(ZOOM, 0).repeat(ZOOM, 1)[inside]

    is_too_wide = ndimage.maximum_filter(np.isnan(bins), 3)
    bins = np.nan_to_num(filters.with_nearest(bins))
    # On a slope, a bin's least height lies in its lowest corner.
    centres = bins + filters.steepness(bins) * np.float32((ZOOM - 1) / (2 * ZOOM))
    around = ndimage.minimum_filter(bins, 3), ndimage.maximum_filter(bins, 3), is_too_wide
    return CoarseGround(surface(centres, have, box, ZOOM), *map(repeated, around))


def describe(
    heights: FloatArray, step: float, coarse: CoarseGround | None
) -> tuple[Features, BoolArray]:
    """Return the features of a patch without the pixels that may be false returns, and those."""
    is_low = filters.pits(heights, step)
    if coarse:
        is_low |= heights < coarse.lowest - filters.pit_depth(step)
    is_low &= (np.isfinite(heights) & ~is_low).any()
    return Features(np.where(is_low, np.nan, heights), step, coarse), is_low


def bare_earth(
    heights: FloatArray, level: Level, coarse: CoarseGround | None, rounds: Sequence[Network] = ()
) -> FloatArray:
    """Return the ground, also under missing pixels; NaN under what is too wide for an object."""
    features, is_low = describe(heights, level.step, coarse)
    odds = classifier.classify(features, rounds or classifier.networks())
    is_object = filters.with_a_seed(features.is_valid & (odds > 0), odds > SURE)
    is_too_wide = coarse.is_too_wide if coarse else np.zeros_like(is_object)
    if 0 < level.radius <= WIDEST_RADIUS:
        centres = filters.eroded(is_object.astype(np.float32), level.radius)
        is_too_wide = is_object & (filters.dilated(centres, math.ceil(1.5 * level.radius)) > 0)
    is_object &= ~is_too_wide

    ground = features.ground_through(features.is_valid & ~is_object, TOLERANCE)
    above = heights - ground
    is_false = is_low & (above < -filters.pit_depth(level.step))
    is_object |= is_low & (above > 1)  # A false return on a roof.
    is_object = filters.with_a_seed(is_object & (above > LOWEST), above > level.min_height)
    ground = np.where(is_object | is_false | np.isnan(heights), ground, heights)
    return np.where(is_too_wide, np.nan, ground)
