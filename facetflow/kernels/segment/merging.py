"""Merge neighbouring regions, the likeliest first, while one facet fits them both."""

from collections.abc import Callable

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
CHANCE, PER_BORDER_PIXEL, PER_PIXEL = 2.0, 2.0, 0.3
# Real surfaces wave about their facets, by more the larger they are. So much more is allowed for
# each pixel if all of the regions' own error is smooth, beyond a share that may be chance.
WAVINESS, CHANCE_WAVINESS = 14.0, 0.1
WORST_ERROR = 9.0  # Of a facet, in variances of the noise or of the region's own roughness.


def merge(table: Plane, pairs: IntArray, rule: FacetRule, last_limit: float = 1.0) -> IntArray:
    """Return for each region the one that now holds it, whose moments in the table are updated."""
    parents, fits = np.arange(len(table)), np.full((len(table), 2), np.nan)
    work = np.empty(WIDTH), np.empty((TERMS, TERMS + 1))
    for limit in (*LIMITS, last_limit):
        first, second = parents[pairs[:, 0]], parents[pairs[:, 1]]
        keys = np.minimum(first, second) * len(table) + np.maximum(first, second)
        keys = np.sort(keys[first != second])
        pairs = np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(table)))
        costs = np.empty(len(pairs))
        region_merging()(pairs, table, fits, parents, rule, -np.inf, costs, *work)
        likely = np.flatnonzero(costs <= limit)
        chosen = pairs[likely[np.argsort(costs[likely], stable=True)]]
        region_merging()(chosen, table, fits, parents, rule, limit, costs, *work)
    return parents


@subroutine
def _merge_cost(
    union: FloatArray,
    size: float,  # The product of the two areas over their sum.
    together: tuple[int, float],  # The number of terms and the squared error.
    apart: tuple[float, float],
    term_cost: float,
) -> float:
    """Return how much worse one facet fits than two, over what is allowed."""
    roughness = union[BENDS] / max(union[BEND_COUNT], 1)
    misfit = together[1] / (WORST_ERROR * max(roughness, 1.0) * union[PIXELS])
    error = apart[1] / max(union[PIXELS] - apart[0], 1)
    variance = max(error, 1.0)
    waviness = max((error - roughness) / variance - CHANCE_WAVINESS, 0.0)
    loss = (together[1] - apart[1]) / variance + term_cost * (together[0] - apart[0])
    chance = CHANCE * term_cost + PER_BORDER_PIXEL * np.sqrt(size)
    cost = loss / (chance + size * (PER_PIXEL + WAVINESS * waviness))
    return float(max(cost, misfit) if misfit > 1 else cost)


@Kernel
def region_merging() -> Callable[..., None]:
    def region_merges(
        pairs: IntArray,
        table: Plane,
        fits: Plane,  # Each region's number of terms and squared error, or NaN until it is needed.
        parents: IntArray,
        rule: FacetRule,
        limit: float,
        costs: FloatArray,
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
            size = table[a, PIXELS] * table[b, PIXELS] / union[PIXELS]
            costs[number] = _merge_cost(union, size, together, apart, rule.term_cost)
            if costs[number] <= limit:
                parents[b] = a
                fits[a, 0], fits[a, 1] = together
                for k in range(WIDTH):
                    table[a, k] = union[k]
        for each in range(len(parents)):
            parents[each] = root(parents, each)

    return region_merges
