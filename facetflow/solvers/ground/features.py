"""Describe each pixel of a patch by numbers that no turn, flip or change of datum affects."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from facetflow.kernels import ground as kernels
from facetflow.raster.arrays import BoolArray, FloatArray, IntArray
from facetflow.solvers.ground import filters
from facetflow.solvers.ground.spans import spans

RADII, DETRENDED_RADII = (1, 2, 3, 5, 8, 12, 18, 27), (2, 6, 14)  # Of openings, in pixels.
OF_SURFACE, COUNT = 49, 81  # The features that the first round has, and all of them.
# Under an object, the coarser level's ground takes over at about this distance, in pixels.
HANDOVER = 40
PLANT_RADIUS = 4  # In pixels. Nothing wider rises from smooth ground without a step.
CERTAIN = 4.0  # The log of the odds that a rule gives.
SMALLEST_ROOF = 64  # In pixels, of an area that is a roof because it has walls all around.
WIDE_AREA = 64**2  # In pixels. The coarser level does not overlook a roof as large.


class CoarseGround(NamedTuple):
    """The ground that was found with larger pixels, at those of a patch."""

    smooth: FloatArray
    lowest: FloatArray  # Among the large pixels around.
    highest: FloatArray
    is_too_wide: BoolArray  # For an object.


class _Segments(NamedTuple):
    labels: IntArray
    areas: FloatArray
    is_roof: BoolArray
    is_plateau: BoolArray
    features: tuple[FloatArray, ...]

    def means(self, values: FloatArray) -> FloatArray:
        means = np.bincount(self.labels.ravel(), values.ravel()) / self.areas
        return means.astype(np.float32).take(self.labels)


def is_cut_off(areas: FloatArray, cut: FloatArray, walls: FloatArray, step: float) -> BoolArray:
    """Return which areas are wide, and have much of their outline on the border of the patch.

    Such a roof cannot be told from the top of a cliff. A corner is cut off from 50 m on.
    """
    return step * np.sqrt(areas) * (cut / (cut + walls + 1) - 0.3) > 10


class Features:
    """`table` has a plane for each feature. Those of the verdict are set by `update`."""

    def __init__(self, heights: FloatArray, step: float, coarse: CoarseGround | None) -> None:
        self.is_valid, self.heights = np.isfinite(heights), filters.with_nearest(heights)
        self.step, self.coarse = float(step), coarse
        self._planes, self._count = np.empty((COUNT, *heights.shape), np.float32), 0
        self._ground = coarse.smooth if coarse else self.heights
        self._describe_surface()
        self._towards = self._without_roofs(coarse.smooth) if coarse else self.heights

    @property
    def table(self) -> FloatArray:
        return self._planes[: self._count].reshape(self._count, -1)

    def _add(self, planes: Iterable[FloatArray | float], sort: bool = False) -> None:
        """Sorting makes features of several directions blind to which is which."""
        first = self._count
        for plane in planes:
            self._planes[self._count] = plane
            self._count += 1
        kernels.compress()(self.heights, self._planes[first : self._count], sort)

    def _describe_surface(self) -> None:
        z, step = self.heights, self.step
        padded, (rows, columns) = np.pad(z, 2, "edge"), z.shape
        known = np.pad(self.is_valid, 4).astype(np.float32)
        self._add([math.log(step), bool(self.coarse), filters.mean(known, 4)[4:-4, 4:-4]])
        self._add(z - each for each in (self.coarse or (z, z, z))[:3])

        rises = [
            z - padded[2 + way * down :, 2 + way * across :][:rows, :columns]
            for way in (1, -1)
            for down, across in ((0, 1), (1, 1), (1, 0), (1, -1))
        ]
        self._add(rises, sort=True)
        self._add(map(np.add, rises[:4], rises[4:]), sort=True)
        bend = np.minimum(abs(rises[0] + rises[4]) + abs(rises[2] + rises[6]), 1 + step)
        self._add([filters.mean(bend, 3), filters.eroded(filters.mean(bend, 1), 6)])
        del rises

        opened = [z, *filters.openings(z, RADII)]
        self._add(map(np.subtract, opened, opened[1:]))
        self._add([z - opened[-1]])
        del opened
        self._add(filters.summed_jumps(padded, step), sort=True)
        self._describe_segments(padded)

    def _describe_segments(self, padded: FloatArray) -> None:
        z, step = self.heights, self.step
        tolerances = 0.06 + 0.1 * step, 0.08 + 0.1 * step
        strict = self._segmented(padded, *tolerances)
        is_open = ((strict.areas > WIDE_AREA / 4) & ~strict.is_roof).take(strict.labels)
        self._is_span = spans(z, is_open, step, self.coarse.highest if self.coarse else z)
        if self._is_span.any():  # Set apart, so that a ramp does not join a roof to the ground.
            padded = padded + np.pad(self._is_span, 2, "edge") * np.float32(100 * step)
            strict = self._segmented(padded, *tolerances)
            _, on_border, walled, *_ = strict.features
            is_stub = (strict.areas <= WIDE_AREA / 4) & (on_border == 0) & (walled > 0.4)
            self._is_span |= is_open & is_stub.take(strict.labels)
        self._segments = strict, self._segmented(padded, 0.2 + 0.45 * step, 0.15 + 0.3 * step)
        for each in self._segments:
            self._add(feature.take(each.labels) for feature in each.features)

    def _segmented(self, padded: FloatArray, level: float, even: float) -> _Segments:
        labels, count = filters.segments(padded, level, even, self.step)
        sums = np.zeros((count, 5), np.float32)
        kernels.measure_rims()(self.heights, labels, 0.6 + 0.5 * self.step, sums)
        areas, rims, *walls = sums.T
        outermost = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
        cut = np.bincount(outermost, minlength=count).astype(np.float32)
        above = np.bincount(labels.ravel(), (self.heights - self._ground).ravel()) / areas
        is_roof = (areas > SMALLEST_ROOF) & (walls[0] > 0.9 * (rims + cut))
        is_plateau = is_cut_off(areas, cut, walls[0], self.step)
        if self.coarse:  # It has seen all of a wide segment, and what lies around.
            share = np.bincount(labels[self.heights > self.coarse.highest + 1], None, count) / areas
            is_wide = is_plateau | (areas > np.where(cut, WIDE_AREA / 4, WIDE_AREA))
            is_roof, is_plateau = is_roof | (is_wide & (share > 0.7)), is_wide & (share < 0.3)
        rims += cut + 4
        size = np.log(np.minimum(areas, 4 * WIDE_AREA))
        described = size, cut / rims, *(walls / rims), above.astype(np.float32)
        return _Segments(labels, areas, is_roof, is_plateau & ~is_roof, described)

    def _without_roofs(self, ground: FloatArray) -> FloatArray:
        """Take off the coarser ground the wide roofs that only this level has found."""
        labels, areas, is_roof, _, (*_, above) = self._segments[0]
        if not (is_kept := is_roof & (areas > WIDE_AREA / 4) & (above < 1)).any():
            return ground
        is_clear = filters.dilated(is_kept.astype(np.float32).take(labels), 8) == 0
        return filters.membrane(ground, is_clear, 0.0, ground, 0.01) if is_clear.any() else ground

    def overruled(self, odds: FloatArray) -> FloatArray:
        """Settle the smooth areas that are plainly roofs, or that nothing shows to be any."""
        z, (labels, _, is_roof, is_plateau, _) = self.heights, self._segments[0]
        odds = np.where(is_roof.take(labels) | self._is_span, np.maximum(odds, CERTAIN), odds)
        is_doubtful = is_plateau.take(labels) & (odds > 0) & ~self._is_span
        # Low plants in it stay objects. They are narrow, and are not the edge of a cliff.
        is_seed = filters.eroded(is_doubtful.astype(np.float32), PLANT_RADIUS) > 0
        if (is_edge := is_doubtful & (z - filters.eroded(z, 1) > 2 + 2 * self.step)).any():
            behind = filters.dilated(np.where(odds < 0, z, -np.inf), 2 * PLANT_RADIUS)
            is_far_out = self._is_span | (z > behind + 1)
            is_seed |= is_edge & ~filters.with_a_seed(is_doubtful | self._is_span, is_far_out)
        if not is_seed.any():
            return odds
        return np.where(filters.with_a_seed(is_doubtful, is_seed), np.float32(-CERTAIN), odds)

    def ground_through(self, is_ground: BoolArray, tolerance: float) -> FloatArray:
        """Return the surface with all other pixels filled."""
        if not (self.coarse or is_ground.any()):
            is_ground = self.heights == self.heights.min()
        pull = HANDOVER**-2 if self.coarse else 0.0
        start = np.where(is_ground, self.heights, self._ground)
        self._ground = filters.membrane(start, is_ground, pull, self._towards, tolerance)
        return self._ground

    def update(self, odds: FloatArray) -> None:
        """Describe the last round's verdict, which is the log of the odds for an object."""
        z, step, self._count = self.heights, self.step, OF_SURFACE
        chance, is_ground = 0.5 + 0.5 * np.tanh(odds / 2), self.is_valid & (odds < 0)
        self._add([odds, *(4 * filters.mean(chance, radius) for radius in (1, 5, 24))])
        self._add(each.means(4 * chance) for each in self._segments)

        ground = self.ground_through(is_ground, 0.1)
        near, trend = filters.mean(ground, 2), filters.mean(ground, 8)
        self._add([z - ground, z - near, z - trend, filters.steepness(near) / step])
        detrended = z - trend
        self._add(detrended - each for each in filters.openings(detrended, DETRENDED_RADII))
        for heights, scale, share in (
            (z, 0.1 + 0.2 * step, 0.95),
            (detrended, 0.3 + 0.4 * step, 0.85),
        ):
            self._add([filters.edge_aware_mean(4 * chance - 2, heights, scale, share)])
        self._describe_rays(is_ground)

    def _describe_rays(self, is_ground: BoolArray) -> None:
        """Compare each pixel with the nearest other ground, and with lines across to that."""
        rises, nearness = [], []
        for heights, distances in filters.nearest_ground(np.where(is_ground, self.heights, np.nan)):
            nearness.append(1 / distances)
            rises.append((self.heights - heights) * (distances < kernels.FAR))
        slopes = list(map(np.multiply, rises, nearness))
        self._add(rises, sort=True)
        pairs = range(4)
        self._add((slopes[k] + slopes[k + 4] for k in pairs), sort=True)
        lines = ((slopes[k] + slopes[k + 4]) / (nearness[k] + nearness[k + 4]) for k in pairs)
        self._add(lines, sort=True)
        self._add([sum(nearness)])
