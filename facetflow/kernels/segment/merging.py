"""Merge neighbouring regions, the likeliest first, while one facet fits them both."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, subroutine
from facetflow.kernels.segment.moments import (
    BEND_COUNT,
    BENDS,
    PIXELS,
    TERMS,
    WIDTH,
    FacetRule,
    best_fit,
    join,
)
from facetflow.kernels.union_find import root
from facetflow.raster.arrays import FloatArray, IntArray

LIMITS = 0.0, 0.3, 1.0  # On the cost of a merge, in each round but the last.
# What a merge may add to the squared error, in variances: by chance, in the costs of a term; for
# each pixel of a border, which has been fitted to the noise; and for each pixel of the regions.
CHANCE, PER_BORDER_PIXEL, PER_PIXEL = 2.0, 2.0, 0.2
# Real faces sag and wave about their facets. So more is allowed for each pixel, unless the border
# is a step or a crease: in noise levels, and in those for each pixel.
PER_SMOOTH_PIXEL, LEAST_STEP, LEAST_CREASE = 0.8, 1.2, 0.8
# So much more again if all of the regions' own error is smooth, beyond a share that may be chance.
WAVINESS, CHANCE_WAVINESS = 4.0, 0.1
WORST_ERROR = 9.0  # Of a facet, in variances of the noise or of the region's own roughness.


class Contacts(NamedTuple):
    """Pairs of regions that share a border; some may be listed more than once."""

    pairs: IntArray
    # The count of measures across their border, and the sums in noise levels of the step up to the
    # second region and of the change of slope.
    borders: Plane

    def between(self, holders: IntArray) -> Self:
        """Return each pair of the regions that hold these, once."""
        first, second = holders[self.pairs[:, 0]], holders[self.pairs[:, 1]]
        (at,) = np.nonzero(first != second)
        first, second = first[at], second[at]
        keys = np.minimum(first, second) * len(holders) + np.maximum(first, second)
        keys, groups = np.unique(keys, return_inverse=True)
        counts, steps, creases = self.borders[at].T
        own = counts, steps * np.sign(second - first), creases
        sums = np.column_stack([np.bincount(groups, each, len(keys)) for each in own])
        return type(self)(np.column_stack(np.divmod(keys, len(holders))), sums.astype(float))


def merge(table: Plane, contacts: Contacts, *rules: FacetRule, last_limit: float = 1) -> IntArray:
    """Merge by each rule in turn, and return for each region the one that then holds it.

    The moments of those are updated in the table.
    """
    parents, work = np.arange(len(table)), (np.empty(WIDTH), np.empty((TERMS, TERMS + 1)))
    for rule in rules:
        fits = np.full((len(table), 2), np.nan)
        for limit in (*LIMITS, float(last_limit)):
            contacts = contacts.between(parents)
            costs, state = np.empty(len(contacts.pairs)), (table, fits, parents, rule, *work)
            region_merging()(*contacts, -np.inf, costs, *state)
            likely = np.flatnonzero(costs <= limit)
            order = likely[np.argsort(costs[likely], stable=True)]
            region_merging()(*(each[order] for each in contacts), limit, costs, *state)
    return parents


@subroutine
def _merge_cost(
    union: FloatArray,
    size: float,  # The pixels of the smaller region.
    together: tuple[int, float],  # The number of terms and the squared error.
    apart: tuple[float, float],
    border: FloatArray,
    rule: FacetRule,
) -> float:
    """Return how much worse one facet fits than two, over what is allowed."""
    roughness = union[BENDS] / max(union[BEND_COUNT], 1)
    misfit = together[1] / (WORST_ERROR * max(roughness, 1.0) * union[PIXELS])
    error = apart[1] / max(union[PIXELS] - apart[0], 1)
    variance = max(error, 1.0)
    waviness = max((error - roughness) / variance - CHANCE_WAVINESS, 0.0)
    loss = (together[1] - apart[1]) / variance + rule.term_cost * (together[0] - apart[0])
    chance = CHANCE * rule.term_cost + PER_BORDER_PIXEL * np.sqrt(size)
    # One measure of a step has seven times the noise's variance, and one of a crease has that.
    count, scale = max(border[0], 1), max(roughness, 1.0)
    is_step = (border[1] / count) ** 2 > scale * (LEAST_STEP**2 + 2 * 7 / count)
    is_crease = (border[2] / count) ** 2 > scale * (LEAST_CREASE**2 + 2 / count)
    is_smooth = rule.allows_waves and not (is_step or is_crease)
    # Waves grow with the area, which rises most if the two regions are of one size.
    growth = 1 + 10 * (size / union[PIXELS]) ** 2
    leeway = PER_PIXEL + (PER_SMOOTH_PIXEL + WAVINESS * waviness) * growth * is_smooth
    cost = loss / (chance + size * leeway)
    return float(max(cost, misfit) if misfit > 1 else cost)


@Kernel
def region_merging() -> Callable[..., None]:
    def region_merges(
        pairs: IntArray,
        borders: Plane,
        limit: float,
        costs: FloatArray,
        table: Plane,
        fits: Plane,  # Each region's number of terms and squared error, or NaN until it is needed.
        parents: IntArray,
        rule: FacetRule,
        union: FloatArray,
        system: Plane,
    ) -> None:
        for number in range(len(pairs)):
            a, b = root(parents, pairs[number, 0]), root(parents, pairs[number, 1])
            if a == b:
                continue
            if table[a, PIXELS] < table[b, PIXELS]:
                a, b = b, a
            for each in (a, b):
                if np.isnan(fits[each, 0]):
                    fits[each, 0], fits[each, 1] = best_fit(table[each], system, rule)
            join(table[a], table[b], union)
            together = best_fit(union, system, rule)
            apart = fits[a, 0] + fits[b, 0], fits[a, 1] + fits[b, 1]
            size = table[b, PIXELS]
            costs[number] = _merge_cost(union, size, together, apart, borders[number], rule)
            if costs[number] <= limit:
                parents[b] = a
                fits[a, 0], fits[a, 1] = together
                for k in range(WIDTH):
                    table[a, k] = union[k]
        for each in range(len(parents)):
            parents[each] = root(parents, each)

    return region_merges
