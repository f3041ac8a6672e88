"""Divide a window of an image into regions that are each one facet."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.segment import pixels
from facetflow.kernels.segment.merging import merge
from facetflow.kernels.segment.moments import FacetRule, facets_of, moments_of
from facetflow.raster.arrays import BoolArray, FloatArray, IntArray

TERM_COST = 4.0  # Under white noise, a term must lower the squared error by so many variances.
ROUNDING_LEVEL = 0.6  # The least noise, in steps of rounding, at which terraces are not regions.
SEED_PIXELS, LARGEST_OUTLIER = 9, 4  # In pixels.
PRECISION = 1e-6  # The least noise, as a share of the range of values.
LARGEST = 1e100  # The moments of larger values would overflow, so those are in no region.


def rule_for(noise: NoiseModel, most_terms: int) -> FacetRule:
    """Correlated noise feigns more of a facet's terms, by its power at the lowest frequencies."""
    power = 1.0 if noise.spectrum is None else max(float(noise.spectrum[:3, :3].mean()), 1.0)
    return FacetRule(TERM_COST * power, most_terms)


def noise_levels(plane: FloatArray, noise: NoiseModel) -> FloatArray:
    """Return the standard deviation at each pixel."""
    lowest, highest, _ = noise.variation or (1, 1, 0)
    means, step = np.float64(noise.values[1]), noise.step if noise.has_terraces else None
    if not noise.level.is_flat or (step and not step.is_flat):
        is_valid = np.isfinite(plane)
        sums = _window_sums(np.where(is_valid, plane, 0).astype(float))
        means = sums / _window_sums(is_valid.view(np.uint8)).clip(1)
    # A region's own error tells where the noise is stronger.
    levels = noise.level.at(means) * max(lowest, highest / 2)
    if step:
        levels = np.maximum(levels, ROUNDING_LEVEL * noise.strength * step.at(means))
    # An image without noise still has the rounding of its floats, and of the sums over them.
    low, _, high = noise.values
    if low == high and (known := plane[np.abs(plane, dtype=float) < LARGEST]).size:
        low, high = float(known.min()), float(known.max())
    rounding = (
        2 * np.finfo(plane.dtype).eps * np.maximum(np.abs(plane, dtype=float), max(-low, high))
    )
    return np.maximum(rounding, np.maximum(levels, max(PRECISION * (high - low), 1 / LARGEST)))


def _window_sums(plane: FloatArray) -> FloatArray:
    padded = np.pad(plane, 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


@dataclass
class Segmentation:
    """The regions of a window. Its planes have a frame of one missing pixel."""

    values: FloatArray
    weights: FloatArray  # 1 over the noise's variance; 0 for a missing pixel or an outlier.
    labels: IntArray
    rule: FacetRule

    @classmethod
    def of(cls, plane: FloatArray, levels: FloatArray, rule: FacetRule) -> Self:
        is_valid = np.abs(plane, dtype=float) < LARGEST
        values, weights = np.zeros((2, plane.shape[0] + 2, plane.shape[1] + 2))
        np.copyto(values[1:-1, 1:-1], plane, where=is_valid)
        np.divide(1, levels.clip(max=LARGEST) ** 2, out=weights[1:-1, 1:-1], where=is_valid)
        found = cls(values, weights, np.zeros(values.shape, np.int32), rule)
        found._find_regions()
        return found

    def _find_regions(self) -> None:
        # Wide faces come first, and planes before curves. Otherwise a strip along a ridge or a
        # blurred step, which a quadratic fits well, would keep the faces from meeting.
        pixels.plant_seeds(self.values, self.weights, self.labels, step=3)
        # Until the borders have moved to the steps, those cannot be told from waves.
        strict = self.rule._replace(allows_waves=False)
        planes = strict._replace(most_terms=min(strict.most_terms, 3))
        self._merge_and_grow(least_width=5, rules=(planes, strict))
        self._merge_and_grow(least_width=5)
        for curved in (False, True):
            self._drop_specks()
            pixels.plant_seeds(self.values, self.weights, self.labels, step=1, curved=curved)
            self._merge_and_grow()
        self._merge_and_grow(least_width=3)
        self._merge(self.rule)
        self._drop_specks()
        self._take_in_outliers()

    def _merge(self, *rules: FacetRule) -> FloatArray:
        """Merge the regions' pieces by each rule in turn, and return their moments."""
        pieces = pixels.pieces_of(self.labels)
        table = moments_of(pieces, self.values, self.weights)
        holders = merge(table, pixels.contacts_of(pieces, self.values, self.weights), *rules)
        self.labels = holders.astype(np.int32).take(pieces)
        return table

    def _merge_and_grow(self, least_width: int = 1, rules: tuple[FacetRule, ...] = ()) -> None:
        table = self._merge(*rules or [self.rule])
        if least_width > 1:
            self._keep(_holds_square(self.labels, least_width, len(table)))
        pixels.move_borders(self.values, self.weights, facets_of(table, self.rule), self.labels)

    def _keep(self, is_kept: BoolArray) -> None:
        self.labels *= is_kept.take(self.labels)

    def _drop_specks(self) -> None:
        self.labels = pixels.pieces_of(self.labels)
        self._keep(np.bincount(self.labels.ravel()) >= SEED_PIXELS)

    def _take_in_outliers(self) -> None:
        """Give each small clump of free pixels to the region around it, without any weight."""
        clumps = pixels.pieces_of((self.labels == 0) & (self.weights > 0)).ravel()
        is_small = np.bincount(clumps) <= LARGEST_OUTLIER
        places = np.flatnonzero(is_small.take(clumps) & (clumps > 0))
        width = self.labels.shape[1]
        around = self.labels.flat[places[:, None] + [-width, -1, 1, width]]
        lowest, highest = np.full(len(is_small), 2**30), np.zeros(len(is_small), int)
        np.minimum.at(lowest, clumps[places], np.where(around > 0, around, 2**30).min(1))
        np.maximum.at(highest, clumps[places], around.max(1))
        places = places[(lowest == highest)[clumps[places]]]
        self.labels.flat[places], self.weights.flat[places] = highest[clumps[places]], 0


def _holds_square(labels: IntArray, side: int, count: int) -> BoolArray:
    """Return for each label whether its region holds a square of this side."""
    corner = labels[:-1, :-1]
    is_even = (corner == labels[1:, :-1]) & (corner == labels[:-1, 1:]) & (corner == labels[1:, 1:])
    for _ in range(side - 2):
        is_even = is_even[:-1] & is_even[1:]
        is_even = is_even[:, :-1] & is_even[:, 1:]
    holds = np.zeros(count, bool)
    holds[labels[: is_even.shape[0], : is_even.shape[1]][is_even]] = True
    return holds
