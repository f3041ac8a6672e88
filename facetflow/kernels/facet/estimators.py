"""Robust fits of one window: M-estimation and least median of squares.

Equation numbers are those of Mainguy, Birch and Watson (1991).
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import inline, subroutine
from facetflow.kernels.facet.fitting import (
    COLUMN_POWER,
    CONSTANT,
    FAR_OUT,
    PLANE,
    QUADRIC,
    ROW_POWER,
    find_residuals,
    fit_weighted,
    median,
)
from facetflow.kernels.simd.lanes import (
    Lanes,
    Mask,
    Stack,
    any_lane,
    fma,
    maximum,
    minimum,
    sort,
    splat,
    stack,
    where,
)

MAD_TO_SIGMA = 1.4826
SAMPLED_SUBSETS = {PLANE: 400, QUADRIC: 700}


class Psi(NamedTuple):
    """Huber steps, then steps with Hampel's function (a, b, c), or with the bisquare (c alone)."""

    huber: float
    huber_steps: int
    hampel: bool
    a: float
    b: float
    c: float
    steps: int


@inline
def in_scales(residual: Lanes, inverse_scale: Lanes) -> Lanes:
    """Return a residual's size, given the inverse scale. A missing pixel lies far out."""
    return minimum(abs(residual) * inverse_scale, FAR_OUT)


@inline
def redescend(size: Lanes, psi: Psi) -> tuple[Lanes, Lanes]:
    """Return the weight (2.10) and the slope of the redescending function, (2.18) or (2.19)."""
    if psi.hampel:
        fall = psi.a / (psi.c - psi.b)
        height = minimum(maximum((psi.c - size) * fall, 0), psi.a)
        falling = (size > psi.b) & (size <= psi.c)
        slope = where(size <= psi.a, 1, where(falling, -fall, 0))
        return where(size <= psi.a, 1, height / size), slope
    inside = maximum(fma(size * size, -1 / (psi.c * psi.c), 1), 0)
    return inside * inside, inside * fma(inside, 5, -4)


@inline
def mad(residuals: Stack, size: int) -> Lanes:
    """Return the scale (2.7)."""
    sizes = stack(size, residuals[0])
    for k in range(size):
        sizes[k] = abs(residuals[k])
    return MAD_TO_SIGMA * median(sizes, size)


@subroutine
def m_estimate(
    values: Stack,
    facet: Stack,
    residuals: Stack,
    scale: Lanes,
    psi: Psi,
    terms: int,
    window: int,
    size: int,
) -> Mask:
    """Reweight and refit at a fixed scale (2.16), from the facet and the residuals given.

    A step that loses rank changes nothing. Return where any step did not.
    """
    weights, inverse_scale, solved = stack(size, scale), 1 / scale, scale < 0
    correction, no_ridge = stack(QUADRIC, scale), stack(QUADRIC, scale)
    for k in range(QUADRIC):
        no_ridge[k] = splat(0, scale)
    for turn in range(psi.huber_steps + psi.steps):
        if turn < psi.huber_steps:
            limit = psi.huber * scale
            for k in range(size):
                weights[k] = maximum(limit / maximum(limit, abs(residuals[k])), 0)
        else:
            for k in range(size):
                weights[k] = redescend(in_scales(residuals[k], inverse_scale), psi)[0]
        # Fitting the residuals, rather than the values afresh, keeps float32 accurate.
        full_rank = fit_weighted(correction, residuals, weights, no_ridge, terms, window)
        solved = solved | full_rank
        for k in range(terms):
            facet[k] += where(full_rank, correction[k], 0)
        find_residuals(values, facet, residuals, terms, window)
    return solved


@functools.cache
def subsets(window: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Return the tuples of pixels that LMS tries, their inverse design matrices, and their bounds.

    Those for `terms` run from `bounds[terms]` to `bounds[terms + 1]`. A 3x3 window has all that
    are not degenerate; a larger one has a fixed sample, the same for every window of every tile.
    """
    r, c = np.indices((window, window)).reshape(2, -1, 1) / (window // 2) - 1
    design = r**ROW_POWER * c**COLUMN_POWER
    random = np.random.RandomState(window)  # The legacy stream is the same in every NumPy.
    pixels, inverses, terms_of = [], [], []
    for terms in (CONSTANT, PLANE, QUADRIC):
        drawn = (sorted(random.permutation(len(design))[:terms]) for _ in itertools.count())
        every = itertools.combinations(range(len(design)), terms)
        wanted, seen = 1 if terms == CONSTANT else SAMPLED_SUBSETS[terms], set()
        for chosen in map(tuple, every if window == 3 else drawn):
            matrix = design[chosen, :terms]
            if chosen not in seen and np.linalg.matrix_rank(matrix) == terms:
                seen.add(chosen)
                pixels.append(np.pad(chosen, (0, QUADRIC - terms)))
                inverses.append(np.pad(np.linalg.inv(matrix), (0, QUADRIC - terms)))
                terms_of.append(terms)
            if len(seen) == wanted:
                break
    return np.array(pixels), np.array(inverses), np.searchsorted(terms_of, range(QUADRIC + 2))


@subroutine
def lms_estimate(
    values: Stack,
    count: Lanes,
    facet: Stack,
    exact: Lanes,
    table: Any,
    terms: int,
    window: int,
    size: int,
) -> Lanes:
    """Find the facet with the least median of squares, and return its scale (6.6).

    A later tuple must win by more than `exact`, so that rounding breaks no ties. The scale is
    infinite where every tuple holds a missing pixel.
    """
    pixels, inverses, bounds = table
    trial, residuals = stack(6, count), stack(size, count)
    for k in range(QUADRIC):
        trial[k] = splat(0, count)
    # The shortest half of n values spans n // 2 steps, and lanes may differ in n.
    fewest = size // 2
    while fewest > 0 and any_lane(count < 2 * fewest):
        fewest -= 1
    best, holed = splat(np.inf, count), any_lane(count < size)
    for subset in range(bounds[terms], bounds[terms + 1]):
        for k in range(1, terms):
            trial[k] = splat(0, count)
            for m in range(terms):
                trial[k] = fma(values[pixels[subset, m]], inverses[subset, k, m], trial[k])
        find_residuals(values, trial, residuals, terms, window)  # (6.5)
        if holed:  # Missing values sort to the top.
            for k in range(size):
                residuals[k] = minimum(residuals[k], np.inf)
        sort(residuals, size)
        for span in range(fewest, size // 2 + 1):
            length = splat(np.inf, count)
            for k in range(size - span):
                length = minimum(residuals[k + span] - residuals[k], length)
            better = (count >= 2 * span) & (count < 2 * span + 2) & (length + exact < best)
            if any_lane(better):
                best = where(better, length, best)
                for k in range(size - span - 1, -1, -1):
                    shortest = better & (residuals[k + span] - residuals[k] <= length + exact)
                    facet[0] = where(shortest, 0.5 * (residuals[k + span] + residuals[k]), facet[0])
                for k in range(1, QUADRIC):
                    facet[k] = where(better, trial[k], facet[k])
    return MAD_TO_SIGMA * (1 + 5 / maximum(count - terms, 1)) * 0.5 * best
