"""The robust variable-order facet model (Mainguy, Birch and Watson 1991, sections 4 and 5).

Each valid pixel is the centre of a window, which is fitted at three orders; a paradigm chooses
one. With postprocessing, a pixel then takes the best of all the windows that cover it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline, subroutine
from facetflow.kernels.facet.estimators import (
    Psi,
    in_scales,
    lms_estimate,
    m_estimate,
    mad,
    redescend,
    subsets,
)
from facetflow.kernels.facet.fitting import (
    CONSTANT,
    PLANE,
    QUADRIC,
    find_residuals,
    in_row,
    median,
    position,
    read_window,
    row_of,
)
from facetflow.kernels.simd.frames import aligned, framed
from facetflow.kernels.simd.lanes import (
    Lanes,
    Mask,
    Stack,
    any_lane,
    epsilon,
    fma,
    lane_count,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    stack,
    store,
    where,
)

# A fit's record is its facet, relative to BASE, and then these. ETA is the root of the paper's
# measure, so that no scale of values overflows; MERIT is the measure that the paradigm goes by.
BASE, EXACT, ORDER, SCALE, INVERSE_SCALE, ETA, GAMMA, WRMS, MERIT = range(QUADRIC, QUADRIC + 9)
FIELDS = MERIT + 1
RESULTS = ("image", "weight", "order", "scale", "eta", "gamma", "wrms", "r", "c", "rr", "rc", "cc")
RESULT_COUNT = len(RESULTS)
TINY = 1e-35


class Rules(NamedTuple):
    paradigm: int
    threshold: float
    max_order: int
    postprocess: bool
    exponent: int


def robust(
    plane: Plane, window: int, lms: bool, psi: Psi, rules: Rules, wanted: Sequence[str]
) -> dict[str, Plane]:
    """Return the wanted `RESULTS` of one pass; r to cc are derivatives by row and by column."""
    rows, columns = plane.shape
    frame = framed(plane, window // 2)
    results = np.empty((len(wanted), rows, frame.shape[1]), plane.dtype)
    ring = aligned((window, FIELDS, frame.shape[1]), plane.dtype, np.nan)
    which = np.array([RESULTS.index(name) for name in wanted])
    pixels, inverses, bounds = subsets(window if lms else 3)
    table = pixels, inverses.astype(plane.dtype), bounds
    robust_pass(window, lms)(frame, columns, results, which, ring, psi, rules, table)
    return dict(zip(wanted, results[..., :columns], strict=True))


@Kernel
def robust_pass(window: int, lms: bool) -> Callable[..., None]:
    half, size = window // 2, window * window

    def robust_facets(
        frame: Plane,
        width: int,
        results: Plane,
        which: Any,
        ring: Plane,
        psi: Psi,
        rules: Rules,
        table: Any,
    ) -> None:
        height, like = results.shape[1], load(frame, (0, 0))
        values, residuals = stack(size, like), stack(size, like)
        fit, chosen, outputs = stack(FIELDS, like), stack(FIELDS, like), stack(RESULT_COUNT, like)
        describes = False  # Whether more is wanted than the image and the weight.
        for k in range(len(which)):
            describes |= which[k] > 1
        for row in range(height + half):
            for column in range(0, width, lane_count(frame)):
                chosen[MERIT] = splat(np.nan, like)
                centre = load(frame, (row + half, column + half))  # NaN below the last row.
                if any_lane(centre == centre):
                    count = read_window(frame, row, column, values, window)
                    begin(values, fit, size)
                    if lms:
                        fit_by_lms(
                            values, count, residuals, fit, chosen, psi, rules, table, window, size
                        )
                    else:
                        fit_by_m(values, count, residuals, fit, chosen, psi, rules, window, size)
                    chosen[MERIT] = where(centre == centre, chosen[MERIT], np.nan)
                for field in range(FIELDS):
                    store(ring, (row % window, field, column + half), chosen[field])
            if row >= half:
                for column in range(0, width, lane_count(frame)):
                    place = select(frame, ring, row - half, column, outputs, psi, rules, window)
                    if describes:
                        describe(ring, row - half, column, place, outputs, window)
                    for k in range(len(which)):
                        store(results, (k, row - half, column), outputs[which[k]])

    return robust_facets


@inline
def begin(values: Stack, fit: Stack, size: int) -> None:
    """Fit the median, and measure values from it. Note how small a residual is mere rounding."""
    base = median(values, size)
    for k in range(size):
        values[k] -= base
    for k in range(QUADRIC):
        fit[k] = splat(0, base)
    fit[BASE], fit[SCALE] = base, mad(values, size)
    fit[EXACT] = maximum(epsilon(base) * fma(fit[SCALE], 64, abs(base)), TINY)


@inline
def fit_by_m(
    values: Stack,
    count: Lanes,
    residuals: Stack,
    fit: Stack,
    chosen: Stack,
    psi: Psi,
    rules: Rules,
    window: int,
    size: int,
) -> None:
    """Start each order from the one below, and at that one's scale."""
    for k in range(size):
        residuals[k] = values[k]
    consider(residuals, count, fit, chosen, count > 0, 0, psi, rules, size)
    if rules.max_order >= 1:
        scale = maximum(fit[SCALE], fit[EXACT])
        solved = m_estimate(values, fit, residuals, scale, psi, PLANE, window, size)
        fit[SCALE] = mad(residuals, size)
        consider(residuals, count, fit, chosen, solved, 1, psi, rules, size)
    if rules.max_order == 2:
        scale = maximum(fit[SCALE], fit[EXACT])
        solved = m_estimate(values, fit, residuals, scale, psi, QUADRIC, window, size)
        fit[SCALE] = mad(residuals, size)
        consider(residuals, count, fit, chosen, solved, 2, psi, rules, size)


@inline
def fit_by_lms(
    values: Stack,
    count: Lanes,
    residuals: Stack,
    fit: Stack,
    chosen: Stack,
    psi: Psi,
    rules: Rules,
    table: Any,
    window: int,
    size: int,
) -> None:
    for order in range(rules.max_order + 1):
        if order == 0:
            fit[SCALE] = lms_estimate(values, count, fit, fit[EXACT], table, CONSTANT, window, size)
        elif order == 1:
            fit[SCALE] = lms_estimate(values, count, fit, fit[EXACT], table, PLANE, window, size)
        else:
            fit[SCALE] = lms_estimate(values, count, fit, fit[EXACT], table, QUADRIC, window, size)
        find_residuals(values, fit, residuals, QUADRIC, window)
        solved = fit[SCALE] < np.inf
        if order == 1 and rules.paradigm == 5:  # Section 6.1: the plane stands for the constant.
            chosen[MERIT] = where(solved & (count > PLANE), np.inf, chosen[MERIT])
        consider(residuals, count, fit, chosen, solved, order, psi, rules, size)


@inline
def inlier_weight(
    residual: Lanes, inverse_scale: Lanes, perfect: Mask, psi: Psi
) -> tuple[Lanes, Lanes, Lanes]:
    """Return a residual's size, weight and slope of psi. A perfect fit's weights are 0 or 1."""
    size = in_scales(residual, inverse_scale)
    weight, slope = redescend(size, psi)
    return size, where(perfect, where(weight > 0, 1, 0), weight), slope


@subroutine
def assess(residuals: Stack, count: Lanes, fit: Stack, terms: int, psi: Psi, size: int) -> None:
    """Record the measures of section 4.1."""
    perfect, inverse_scale = fit[SCALE] <= fit[EXACT], 1 / maximum(fit[SCALE], fit[EXACT])
    gamma = squares = psi_squares = slopes = splat(0, count)
    for k in range(size):
        error, weight, slope = inlier_weight(residuals[k], inverse_scale, perfect, psi)
        gamma += weight
        slopes += slope
        squares = fma(weight * error, error, squares)
        psi_squares = fma(weight * error, weight * error, psi_squares)
    eta = count * sqrt(psi_squares / (count - terms)) / abs(slopes)
    wrms = sqrt(squares / (gamma - terms))
    fit[GAMMA], fit[SCALE] = gamma, where(perfect, 0, fit[SCALE])
    fit[INVERSE_SCALE] = inverse_scale
    fit[ETA] = where(perfect, 0, minimum(fit[SCALE] * eta, np.inf))
    fit[WRMS] = where(perfect, 0, minimum(fit[SCALE] * wrms, np.inf))


@inline
def consider(
    residuals: Stack,
    count: Lanes,
    fit: Stack,
    chosen: Stack,
    solved: Mask,
    order: int,
    psi: Psi,
    rules: Rules,
    size: int,
) -> None:
    """Let a fit replace the lower orders' choice, if the paradigm prefers it."""
    terms = (order + 1) * (order + 2) // 2
    assess(residuals, count, fit, terms, psi, size)
    fit[ORDER], fit[MERIT] = splat(order, count), fit[WRMS] if rules.paradigm == 4 else fit[ETA]
    if order == 0:
        fit[MERIT] = fit[SCALE] if rules.paradigm <= 3 else fit[MERIT]
        better = count >= 0
    else:
        better = fit[MERIT] < chosen[MERIT]
        constant, settled = chosen[ORDER] == 0, chosen[SCALE] <= rules.threshold
        if rules.paradigm == 1:
            better = (better | constant) & ~(settled & constant)
        elif rules.paradigm == 2:
            better = better & ~(settled & constant)
        elif rules.paradigm == 3:
            better = (better | (fit[SCALE] <= rules.threshold)) & ~settled
        elif rules.paradigm == 5:
            better = better | ((fit[MERIT] == chosen[MERIT]) & (fit[GAMMA] > chosen[GAMMA]))
        better = better & solved & (count > terms)
    for field in range(FIELDS):
        chosen[field] = where(better, fit[field], chosen[field])


@subroutine
def select(
    frame: Plane,
    ring: Plane,
    row: int,
    column: int,
    outputs: Stack,
    psi: Psi,
    rules: Rules,
    window: int,
) -> Lanes:
    """Output the image and the weight, by the window that minimises (5.1) or else the pixel's own.

    Return that window's place among those that cover the pixel.

    A window that rejects the pixel loses to any that does not. Without that rule, the zero eta of
    a perfect fit would move edges. Ties go to the larger gamma, then to the upper left window.
    """
    half = window // 2
    reach = half if rules.postprocess else 0
    value = load(frame, (row + half, column + half))
    fit = stack(FIELDS, value)
    least = best_weight = best_gamma = best_scale = best_place = fitted = splat(np.nan, value)
    for i in range(half - reach, half + reach + 1):
        slot, r = (row + i - half) % window, -position(i, window)
        for j in range(half - reach, half + reach + 1):
            for field in range(FIELDS):
                fit[field] = load(ring, (slot, field, column + j))
            c = -position(j, window)
            level, slope = row_of(fit, r, QUADRIC)
            rise = in_row(fit, level, slope, c, QUADRIC)
            residual = value - fit[BASE] - rise
            _, weight, _ = inlier_weight(residual, fit[INVERSE_SCALE], fit[SCALE] == 0, psi)
            power = splat(1, value)
            for _ in range(rules.exponent):
                power *= weight
            cost = fit[MERIT] / sqrt(power + 0.001)
            ahead = (cost < least) | ((cost == least) & (fit[GAMMA] > best_gamma))
            accepts, accepted = weight > 0, best_weight > 0
            better = (least != least) | (accepts & ~accepted) | (ahead & (accepts | ~accepted))
            better = better & (cost == cost) & (value == value)
            least, best_weight = where(better, cost, least), where(better, weight, best_weight)
            best_place = where(better, i * window + j, best_place)
            best_gamma = where(better, fit[GAMMA], best_gamma)
            best_scale = where(better, fit[SCALE], best_scale)
            fitted = where(better, fit[BASE] + rise, fitted)

    # A perfect fit agrees with its inliers to within rounding, so they keep their very bits.
    outputs[0] = where((best_scale == 0) & (best_weight > 0), value, fitted)
    outputs[1] = best_weight
    return best_place


@subroutine
def describe(ring: Plane, row: int, column: int, place: Lanes, outputs: Stack, window: int) -> None:
    """Output the other `RESULTS`, which are those of the selected window."""
    half, best = window // 2, stack(FIELDS, place)
    best_r = best_c = splat(np.nan, place)
    for field in range(FIELDS):
        best[field] = best_r
    for i in range(window):
        for j in range(window):
            chosen = place == splat(i * window + j, place)
            if any_lane(chosen):
                best_r = where(chosen, -position(i, window), best_r)
                best_c = where(chosen, -position(j, window), best_c)
                for field in range(FIELDS):
                    own = load(ring, ((row + i - half) % window, field, column + j))
                    best[field] = where(chosen, own, best[field])
    outputs[2], outputs[3] = best[ORDER], best[SCALE]
    outputs[4], outputs[5], outputs[6] = best[ETA] * best[ETA], best[GAMMA], best[WRMS]
    outputs[7] = fma(2 * best[3], best_r, fma(best[4], best_c, best[1])) / half
    outputs[8] = fma(2 * best[5], best_c, fma(best[4], best_r, best[2])) / half
    outputs[9], outputs[11] = best[3] * (2 / (half * half)), best[5] * (2 / (half * half))
    outputs[10] = best[4] / (half * half)
