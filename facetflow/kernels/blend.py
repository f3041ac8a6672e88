"""Average the facets that cover a pixel: the second stage of `denoise`.

Each window is fitted to the side of any edge that its centre is on, which a guide image shows. Its
coefficients shrink by how small they are in the guide, so that the order varies smoothly. A fit
offers a pixel its own value plus the share of the residual that exceeds the noise, and offers are
averaged by their precision. All is in units of the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, long_step, step
from facetflow.kernels.facets import (
    QUADRIC,
    find_residuals,
    fit_weighted,
    in_noise_units,
    in_row,
    position,
    row_of,
)
from facetflow.kernels.lanes import (
    Lanes,
    Stack,
    aligned,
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
# not real detail, and the variance of its offers.
BASE, REMOVED, VARIANCE = range(QUADRIC, QUADRIC + 3)
FIELDS = VARIANCE + 1


class Tuning(NamedTuple):
    """Constants of one window size in one round, fitted to the error on development scenes."""

    say: float  # Of this size among the sizes.
    off_tangent: float  # How fast a pixel's weight falls with its distance from the tangent plane,
    off_guide: float  # from the guide's facet,
    off_fit: float  # and, for an offer, from the final one.
    slope_ridge: float
    bend_ridge: float
    guide_detail: float  # How much the guide's misfit, and the data's beyond `noise_misfit`,
    data_detail: float  # count as real detail.
    noise_misfit: float
    kept_cost: float  # What a kept residual, and missed detail, add to an offer's variance.
    detail_cost: float


# The first round is guided by the data, and the second by the first.
ROUNDS = (
    {
        3: Tuning(2.3, 0.97, 0.16, 0.54, 11.0, 270.0, 0.008, 0.072, 1.3, 1.0, 0.15),
        7: Tuning(3.6, 0.0088, 0.011, 0.18, 1.3, 4.8, 0.02, 0.22, 1.0, 8.1, 0.056),
    },
    {
        3: Tuning(0.81, 0.12, 0.016, 0.081, 0.22, 3.2, 0.97, 0.6, 5.5, 0.17, 0.019),
        9: Tuning(0.76, 0.59, 0.81, 2.5, 3.9, 10.0, 0.28, 94.0, 71.0, 0.5, 8.8),
    },
)
MARGIN = max(map(max, ROUNDS)) // 2


def blend(values: Plane, trust: Plane, width: int, noise: float) -> Plane:
    """Return the blended frame, from frames with a margin of `MARGIN`."""
    guide = values
    for sizes in ROUNDS:
        shifts, weights = np.zeros_like(values), np.zeros_like(values)
        for window, tuning in sizes.items():
            records = aligned((FIELDS, values.shape[1]), values.dtype, np.nan)
            blending(window)(values, trust, guide, shifts, weights, records, width, noise, tuning)
        weights += 1e-20  # A pixel without an offer stays as it is.
        shifts /= weights
        shifts *= noise
        guide = np.add(values, shifts, out=shifts)
    return guide


@Kernel
def blending(window: int) -> Callable[..., None]:
    half, size = window // 2, window * window

    def facet_blending(
        values: Plane,
        trust: Plane,
        guide: Plane,
        shifts: Plane,
        weights: Plane,
        records: Plane,
        width: int,
        noise: float,
        tuning: Tuning,
    ) -> None:
        # Offers are gathered, not scattered, so that they add up in the same order in every lane.
        like, unit = load(values, (0, 0)), 1 / noise
        data, guides, trusts = stack(size, like), stack(size, like), stack(size, like)
        record = stack(FIELDS, like)
        for row in range(MARGIN, len(values) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(values)):
                base = record[BASE] = load(guide, (row, column))
                if any_lane(base == base):
                    for i in range(window):
                        for j in range(window):
                            k, pixel = i * window + j, (row + i - half, column + j - half)
                            data[k] = in_noise_units(load(values, pixel), base, unit)
                            guides[k] = in_noise_units(load(guide, pixel), base, unit)
                            trusts[k] = load(trust, pixel)
                    record[1] = half * tangent(guide, row, column, 1, 0, unit)
                    record[2] = half * tangent(guide, row, column, 0, 1, unit)
                    fit(data, guides, trusts, record, tuning, window, size)
                for field in range(FIELDS):
                    store(records, (field, column), record[field])
            for i in range(window):
                for column in range(MARGIN, MARGIN + width, lane_count(values)):
                    pixel = row + i - half, column
                    value, guided = load(values, pixel), load(guide, pixel)
                    shift, weight = gather(records, value, guided, i, column, unit, tuning, window)
                    store(shifts, pixel, load(shifts, pixel) + shift)
                    store(weights, pixel, load(weights, pixel) + weight)

    return facet_blending


@step
def closeness(distance: Lanes, rate: float) -> Lanes:
    """Return the Geman-McClure weight."""
    root = 1 / fma(distance * distance, rate, 1)
    return root * root


@step
def tangent(guide: Plane, row: int, column: int, down: int, across: int, unit: float) -> Lanes:
    """Return the slope along an axis, from the straightest runs of three pixels through a pixel."""
    slope = total = splat(0, load(guide, (row, column)))
    for k in range(-1, 2):
        before = load(guide, (row + (k - 1) * down, column + (k - 1) * across))
        middle = load(guide, (row + k * down, column + k * across))
        after = load(guide, (row + (k + 1) * down, column + (k + 1) * across))
        back, forth = in_noise_units(before, middle, unit), in_noise_units(after, middle, unit)
        whole = (before == before) & (middle == middle) & (after == after)
        weight = where(whole, closeness(back + forth, 0.1), 0)
        slope, total = fma(weight, 0.5 * (forth - back), slope), total + weight
    return slope / maximum(total, 1e-30)


@long_step
def fit(
    data: Stack, guides: Stack, trusts: Stack, record: Stack, tuning: Tuning, window: int, size: int
) -> None:
    """Fill a window's record, which comes with the slopes of the guide's tangent plane."""
    zero = record[0] = splat(0, data[0])
    weights, residuals, ridge = stack(size, zero), stack(size, zero), stack(QUADRIC, zero)
    find_residuals(guides, record, residuals, 3, window)
    for k in range(size):
        weights[k] = trusts[k] * closeness(residuals[k], tuning.off_tangent)
    for k in range(QUADRIC):
        ridge[k] = zero + (0.05 if k >= 3 else 0.001)
    down, across = record[1], record[2]
    fit_weighted(record, residuals, weights, ridge, QUADRIC, window)
    record[1] += down
    record[2] += across

    find_residuals(guides, record, residuals, QUADRIC, window)
    total, guide_misfit, data_misfit = zero + 1e-6, zero, zero
    for k in range(size):
        weights[k] = trusts[k] * closeness(residuals[k], tuning.off_guide)
        total += weights[k]
        guide_misfit = fma(weights[k] * residuals[k], residuals[k], guide_misfit)
    # Wiener's rule: a coefficient's prior variance is its square in the guide, with its fellows'.
    slopes = record[1] * record[1] + record[2] * record[2]
    bends = record[3] * record[3] + record[4] * record[4] + record[5] * record[5]
    freedom = zero + 1
    for k in range(1, QUADRIC):
        strength, fellows = (tuning.slope_ridge, slopes) if k < 3 else (tuning.bend_ridge, bends)
        ridge[k] = strength / fma(record[k], record[k], fma(fellows, 0.3, 1e-4))
        freedom += total / fma(ridge[k], 2 if k < 3 else 8, total)
    ridge[0] = zero + 1e-6
    fit_weighted(record, data, weights, ridge, QUADRIC, window)

    find_residuals(data, record, residuals, QUADRIC, window)
    for k in range(size):
        data_misfit = fma(weights[k] * residuals[k], residuals[k], data_misfit)
    excess = maximum(data_misfit / total - tuning.noise_misfit, 0)
    detail = tuning.guide_detail * guide_misfit / total + tuning.data_detail * excess
    record[REMOVED] = 1 / (1 + detail)
    cost = fma(record[REMOVED], tuning.kept_cost, tuning.detail_cost)
    record[VARIANCE] = fma(detail, cost, freedom / total) + 0.01


@step
def gather(
    records: Plane,
    value: Lanes,
    guided: Lanes,
    i: int,
    column: int,
    unit: float,
    tuning: Tuning,
    window: int,
) -> tuple[Lanes, Lanes]:
    """Return the weighted sum, and the weight, of the shifts that windows offer their row `i`."""
    record = stack(FIELDS, value)
    shifts = weights = splat(0, value)
    for j in range(window):
        for field in range(FIELDS):
            record[field] = load(records, (field, column + window // 2 - j))
        level, slope = row_of(record, position(i, window), QUADRIC)
        fitted = in_row(record, level, slope, position(j, window), QUADRIC)
        off = (guided - record[BASE]) * unit - fitted
        weight = 1 / (record[VARIANCE] * fma(off * off, tuning.off_fit, 1))
        weight *= weight * tuning.say
        shift = (fitted - (value - record[BASE]) * unit) * record[REMOVED]
        offered = weight > 0
        shifts, weights = (
            where(offered, fma(weight, shift, shifts), shifts),
            weights + where(offered, weight, 0),
        )
    return shifts, weights
