"""Estimate each pixel from the robust facets that cover it.

Each window is fitted to the side of any edge that its centre is on, which a guide image shows. Its
slopes shrink by how small they are in the guide, so that it is flat or sloped by degrees. A facet
estimates a pixel by its own value plus the share of the residual that exceeds the noise, and is
weighted by its squared precision. The fit is in units of the noise.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline, subroutine
from facetflow.kernels.denoise.accumulation import Bounds, Frames
from facetflow.kernels.denoise.parameters import MARGIN, Facets
from facetflow.kernels.facet.fitting import (
    PLANE,
    find_residuals,
    fit_weighted,
    in_noise_units,
    in_row,
    position,
    row_of,
)
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import (
    Lanes,
    Stack,
    any_lane,
    fma,
    lane_count,
    load,
    maximum,
    splat,
    stack,
    store,
    where,
)

# A window's record is its facet, relative to BASE, then the share of a residual that is noise and
# not real detail, and the variance of its estimates.
BASE, REMOVED, VARIANCE = range(PLANE, PLANE + 3)
FIELDS = VARIANCE + 1


def add_facets(frames: Frames, tuning: Facets, noise_factor: float) -> None:
    """Add the estimates of one window size, for noise that is so many times the level."""
    values, data_weight, guide, level, corrections, weights, wanted, typical_level, width = frames
    centres = wanted.widened(
        tuning.window // 2, Bounds(MARGIN, len(values) - MARGIN, MARGIN, MARGIN + width)
    )
    records = aligned((FIELDS, values.shape[1]), values.dtype, np.nan)
    blending(tuning.window)(
        values,
        data_weight,
        guide,
        level,
        corrections,
        weights,
        records,
        centres,
        typical_level,
        noise_factor,
        tuning,
    )


@Kernel
def blending(window: int) -> Callable[..., None]:
    half, size = window // 2, window * window

    def facet_blending(
        values: Plane,
        data_weight: Plane,
        guide: Plane,
        level: Plane,
        corrections: Plane,
        weights: Plane,
        records: Plane,
        centres: Bounds,
        typical_level: float,
        factor: float,
        tuning: Facets,
    ) -> None:
        # Estimates are gathered, not scattered, so that they add up in one order in every lane.
        like = load(values, (0, 0))
        data, guides, data_weights = stack(size, like), stack(size, like), stack(size, like)
        record = stack(FIELDS, like)
        for row in range(centres.top, centres.bottom):
            for column in range(centres.left, centres.right, lane_count(values)):
                # No window is centred on a missing pixel, even if that has been interpolated.
                measured = load(data_weight, (row, column)) > 0
                base = record[BASE] = where(measured, load(guide, (row, column)), np.nan)
                if any_lane(base == base):
                    noise = load(level, (row, column)) * factor
                    inverse_level = 1 / noise
                    for i in range(window):
                        for j in range(window):
                            k, pixel = i * window + j, (row + i - half, column + j - half)
                            data[k] = in_noise_units(load(values, pixel), base, inverse_level)
                            guides[k] = in_noise_units(load(guide, pixel), base, inverse_level)
                            data_weights[k] = load(data_weight, pixel)
                    record[1] = half * tangent(guide, row, column, 1, 0, inverse_level)
                    record[2] = half * tangent(guide, row, column, 0, 1, inverse_level)
                    fit(data, guides, data_weights, record, tuning, window, size)
                    for term in range(PLANE):
                        record[term] *= noise
                for field in range(FIELDS):
                    store(records, (field, column), record[field])
            for i in range(window):
                for column in range(centres.left, centres.right, lane_count(values)):
                    pixel = row + i - half, column
                    value, guided = load(values, pixel), load(guide, pixel)
                    precision = typical_level / load(level, pixel)
                    inverse_level = precision * (1 / (typical_level * factor))
                    correction, weight = gather(
                        records, value, guided, i, column, inverse_level, tuning, window
                    )
                    wanted = (weight > 0) & (load(data_weight, pixel) > 0)
                    scale = where(wanted, (precision * precision) * (precision * precision), 0)
                    correction *= 1 / typical_level
                    store(corrections, pixel, fma(correction, scale, load(corrections, pixel)))
                    store(weights, pixel, fma(weight, scale, load(weights, pixel)))

    return facet_blending


@inline
def geman_mcclure(distance: Lanes, rate: float) -> Lanes:
    """Return the robust weight 1 / (1 + rate distance^2)^2."""
    root = 1 / fma(distance * distance, rate, 1)
    return root * root


@inline
def tangent(
    guide: Plane, row: int, column: int, down: int, across: int, inverse_level: Lanes
) -> Lanes:
    """Return the slope along an axis, from the straightest runs of three pixels through a pixel."""
    slope = total = splat(0, load(guide, (row, column)))
    for k in range(-1, 2):
        before = load(guide, (row + (k - 1) * down, column + (k - 1) * across))
        middle = load(guide, (row + k * down, column + k * across))
        after = load(guide, (row + (k + 1) * down, column + (k + 1) * across))
        back, forth = (
            in_noise_units(before, middle, inverse_level),
            in_noise_units(after, middle, inverse_level),
        )
        whole = (before == before) & (middle == middle) & (after == after)
        weight = where(whole, geman_mcclure(back + forth, 0.1), 0)
        slope, total = fma(weight, 0.5 * (forth - back), slope), total + weight
    return slope / maximum(total, 1e-30)


@subroutine
def fit(
    data: Stack,
    guides: Stack,
    data_weights: Stack,
    record: Stack,
    tuning: Facets,
    window: int,
    size: int,
) -> None:
    """Fill a window's record, which comes with the slopes of the guide's tangent plane."""
    zero = record[0] = splat(0, data[0])
    weights, residuals, ridge = stack(size, zero), stack(size, zero), stack(PLANE, zero)
    find_residuals(guides, record, residuals, PLANE, window)
    for k in range(size):
        weights[k] = data_weights[k] * geman_mcclure(residuals[k], tuning.off_tangent)
    for k in range(PLANE):
        ridge[k] = zero + 0.001
    down, across = record[1], record[2]
    fit_weighted(record, residuals, weights, ridge, PLANE, window)
    record[1] += down
    record[2] += across

    find_residuals(guides, record, residuals, PLANE, window)
    total, guide_misfit, data_misfit = zero + 1e-6, zero, zero
    for k in range(size):
        weights[k] = data_weights[k] * geman_mcclure(residuals[k], tuning.off_guide)
        total += weights[k]
        guide_misfit = fma(weights[k] * residuals[k], residuals[k], guide_misfit)
    # Wiener's rule. A slope's prior variance is its square in the guide's fit, plus 0.3 of the sum
    # of the squares of both.
    slopes = record[1] * record[1] + record[2] * record[2]
    freedom = zero + 1
    for k in range(1, PLANE):
        ridge[k] = tuning.slope_ridge / fma(record[k], record[k], fma(slopes, 0.3, 1e-4))
        freedom += total / fma(ridge[k], 2, total)
    ridge[0] = zero + 1e-6
    fit_weighted(record, data, weights, ridge, PLANE, window)

    detail = tuning.guide_detail * guide_misfit / total
    if tuning.data_detail:
        find_residuals(data, record, residuals, PLANE, window)
        for k in range(size):
            data_misfit = fma(weights[k] * residuals[k], residuals[k], data_misfit)
        detail += tuning.data_detail * maximum(data_misfit / total - tuning.noise_misfit, 0)
    record[REMOVED] = 1 / (1 + detail)
    cost = fma(record[REMOVED], tuning.kept_cost, tuning.detail_cost)
    record[VARIANCE] = fma(detail, cost, freedom / total) + 0.01


@inline
def gather(
    records: Plane,
    value: Lanes,
    guided: Lanes,
    i: int,
    column: int,
    inverse_level: Lanes,
    tuning: Facets,
    window: int,
) -> tuple[Lanes, Lanes]:
    """Return the weighted sum and the weight of the corrections that windows give their row `i`."""
    record = stack(FIELDS, value)
    corrections = weights = splat(0, value)
    for j in range(window):
        for field in range(FIELDS):
            record[field] = load(records, (field, column + window // 2 - j))
        intercept, slope = row_of(record, position(i, window), PLANE)
        fitted = in_row(record, intercept, slope, position(j, window), PLANE)
        off = (guided - record[BASE] - fitted) * inverse_level
        weight = 1 / (record[VARIANCE] * fma(off * off, tuning.off_fit, 1))
        weight *= weight * tuning.weight
        correction = (fitted - (value - record[BASE])) * record[REMOVED]
        covered = weight > 0
        corrections, weights = (
            where(covered, fma(weight, correction, corrections), corrections),
            weights + where(covered, weight, 0),
        )
    return corrections, weights
