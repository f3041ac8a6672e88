"""Distinguish single-pixel spikes from real detail, and replace them.

Small planar facets beside a pixel, fitted without it, each predict its value. The pixel is real if
any well-fitting one expects it, so a corner or a thin line needs only its own side's support.
Bayes' rule weighs that against the image's rate and spread of spikes, and against detail where the
surroundings are busy. All is in units of the noise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.denoise.parameters import MARGIN
from facetflow.kernels.facet.fitting import in_noise_units, median, read_window
from facetflow.kernels.noise.clumps import NARROWEST_SPOT, without_clumps
from facetflow.kernels.noise.model import HIGHEST_RATE, NoiseModel, Spikes
from facetflow.kernels.noise.surroundings import busyness, usual_twist
from facetflow.kernels.simd.frames import bordered
from facetflow.kernels.simd.lanes import (
    Lanes,
    Mask,
    Stack,
    any_lane,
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

REACH = 2


class Support(NamedTuple):
    """A family of neighbourhoods, given by one of them; the others are its quarter turns."""

    pixels: list[tuple[int, int]]
    prior: float  # Its prior weight in the mixture of all supports.
    misfit_factor: float  # Its prediction's variance, per unit of its fit's squared residual.
    ridge: float  # The ridge penalty on its slopes.


def _block(row: int, column: int) -> list[tuple[int, int]]:
    block = [(row + r, column + c) for r in (-1, 0, 1) for c in (-1, 0, 1)]
    return [pixel for pixel in block if pixel != (0, 0)]


SUPPORTS = [
    # The ring comes first: it also measures roughness.
    Support(_block(0, 0), prior=2.0, misfit_factor=0.2, ridge=0.02),
    Support(_block(0, 1), prior=30.0, misfit_factor=6.9, ridge=0.01),
    Support(_block(1, 1), prior=1.0, misfit_factor=1.5, ridge=0.003),
    Support([(0, -2), (0, -1), (0, 1), (0, 2)], prior=1.7, misfit_factor=52.0, ridge=0.01),
    Support([(-2, -2), (-1, -1), (1, 1), (2, 2)], prior=7.5, misfit_factor=7.8, ridge=0.01),
    Support([(0, 1), (1, 0), (1, 1)], prior=0.19, misfit_factor=0.28, ridge=0.02),
    Support([(0, 1), (1, 0), (0, -1), (-1, 0)], prior=2.4, misfit_factor=3.2, ridge=0.01),
]


class Tuning(NamedTuple):
    """Constants fitted to the error on development scenes; see the page on methods."""

    # A support's misfit is at least this, plus a share of the ring's.
    least_misfit: float = 0.13
    rough_misfit: float = 0.028
    # The variance of a neighbour, beside the misfit.
    noise_variance: float = 1.6
    # Below this variance, plus a share of the ring's misfit, a mixture weight grows no further.
    least_variance: float = 0.29
    rough_variance: float = 0.57
    # How fast a real pixel's density falls, and the weight of the spike rate against it.
    tail: float = 0.45
    spike_odds: float = 0.52
    # Weight and variance of two more components: a wide one for rough ground, and one that is
    # centred on each neighbour's value.
    rough_prior: float = 0.0089
    rough_spread: float = 65.0
    neighbour_prior: float = 0.01
    neighbour_spread: float = 0.014
    # The same of one for detail, for each level of `busyness` around the pixel.
    busy_prior: float = 1.0
    busy_spread: float = 30.0
    # How fast a pixel's data weight falls with its posterior variance, and that of a replaced one.
    uncertainty_cost: float = 0.052
    replaced: float = 0.02


TUNING = Tuning()


@functools.cache
def tabulate(dtype: np.dtype[Any]) -> tuple[Any, Any, Any, Any]:
    """Return the supports as arrays, at the kernel's precision.

    These are: where each support's pixels start; the pixels' places in the window; their r, c, rr,
    rc and cc; and each support's constants and reach.
    """
    pixels, constants = [], []
    for support in SUPPORTS:
        turns = {
            frozenset(
                (int(z.real), int(z.imag)) for z in [complex(*p) * turn for p in support.pixels]
            )
            for turn in (1, 1j, -1, -1j)
        }
        pixels += sorted(map(sorted, turns))
        constants += [(*support[1:], np.abs(support.pixels).max())] * len(turns)
    r, c = np.concatenate(pixels).T
    powers = np.column_stack([r, c, r * r, r * c, c * c]).astype(dtype)
    return np.cumsum([0, *map(len, pixels)]), 12 + 5 * r + c, powers, np.array(constants, dtype)


COUNT = len(tabulate(np.dtype(float))[-1])


def replace_outliers(
    frame: Plane, level: Plane, width: int, model: NoiseModel, rounds: int
) -> tuple[Plane, Plane, Plane]:
    """Return three frames: the values without outliers, their data weights, and P(no outlier).

    `level` includes the model's strength. At a strength below 1, an outlier must stand so many
    times further out of the noise; above 1, outliers count as more common.
    """
    if not (spikes := model.spikes):
        present = frame == frame
        return frame, present.astype(frame.dtype), np.where(present, 1, frame)
    if (strength := model.strength) != 1:
        level = level / (strength * min(strength, 1))
        spikes = spikes._replace(rate=min(spikes.rate * max(strength, 1) ** 2, HIGHEST_RATE))
    declumped = without_clumps(frame, level, width, spikes)
    outside_clumps = declumped == frame
    values, data_weight, real = _screen(declumped, level, width, spikes, rounds)
    return values, data_weight, np.multiply(real, outside_clumps, out=real)


def _screen(
    frame: Plane, level: Plane, width: int, spikes: Spikes, rounds: int
) -> tuple[Plane, Plane, Plane]:
    values, real = (bordered(frame.shape, frame.dtype, MARGIN, width, np.nan) for _ in range(2))
    data_weight = frame  # In the first round, every pixel that is present has full weight.
    # A pixel nearer than this to the mean of its ring is all but certainly real.
    least_gap = math.sqrt(2 * math.log(0.4 / spikes.rate))
    prior, table = (
        (spikes.rate, spikes.spread, least_gap, usual_twist(spikes)),
        tabulate(frame.dtype),
    )
    for later in range(rounds):
        earlier, data_weight = data_weight, bordered(frame.shape, frame.dtype, MARGIN, width, 0)
        # A neighbour of like value is evidence for a pixel only once it has been screened itself.
        tuning = TUNING._replace(neighbour_prior=TUNING.neighbour_prior if later else 0.0)
        screening()(
            frame, level, earlier, values, data_weight, real, width, not later, prior, tuning, table
        )
    return values, data_weight, real


@Kernel
def screening() -> Callable[..., None]:
    def spike_screening(
        frame: Plane,
        level: Plane,
        earlier: Plane,
        values: Plane,
        data_weight: Plane,
        real: Plane,
        width: int,
        is_first: bool,
        prior: tuple[float, float, float, float],
        tuning: Tuning,
        table: Any,
    ) -> None:
        rate, spread, least_gap, usual = prior
        like = load(frame, (0, 0))
        near, weights = stack(25, like), stack(25, like)
        for row in range(MARGIN, len(frame) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(frame)):
                value, noise = load(frame, (row, column)), load(level, (row, column))
                present = value == value
                suspect = present & ~(abs(ring_gap(frame, row, column)) < least_gap * noise)
                if any_lane(suspect):
                    suspect = suspect & ~has_shoulders(frame, row, column, noise)
                if not any_lane(suspect):
                    store(values, (row, column), value)
                    store(data_weight, (row, column), where(present, 1, 0))
                    store(real, (row, column), where(present, 1, np.nan))
                    continue
                base = read_detrended_window(frame, row, column, near, 1 / noise)
                read_window(earlier, row - REACH, column - REACH, weights, 5)
                if is_first:
                    for k in range(25):
                        weights[k] = where(weights[k] == weights[k], 1, 0)
                busy = busyness(frame, row, column, noise, usual)
                p_real, guess, variance = classify(near, weights, busy, rate, spread, tuning, table)
                p_real = where(suspect, p_real, 1)
                # The posterior mean, measured from whichever of its two parts dominates.
                gap, p_spike = near[12] - guess, 1 - p_real
                kept, swapped = (
                    value - p_spike * gap * noise,
                    base + fma(p_real, gap, guess) * noise,
                )
                weight = p_real / fma(p_real * p_spike, gap * gap * tuning.uncertainty_cost, 1)
                weight += p_spike * tuning.replaced / (1 + variance)
                store(values, (row, column), where(present & (p_real < 0.5), swapped, kept))
                store(data_weight, (row, column), where(present, maximum(weight, 1e-12), 0))
                store(real, (row, column), where(present, p_real, np.nan))

    return spike_screening


@inline
def ring_gap(frame: Plane, row: int, column: int) -> Lanes:
    """Return how far the mean of the eight neighbours lies above a pixel; NaN beside a hole."""
    value = load(frame, (row, column))
    total = splat(0, value)
    for r in range(-1, 2):
        for c in range(-1, 2):
            total += load(frame, (row + r, column + c)) - value
    return total * 0.125


@inline
def has_shoulders(frame: Plane, row: int, column: int, noise: Lanes) -> Mask:
    """Return whether a peak raises all four pixels beside it, as a spot blurred by optics does.

    Shoulders are measured from the line through the ground beyond them.
    """
    value = load(frame, (row, column))
    blurred = value == value
    for r, c in ((1, 0), (0, 1)):
        first = median_across(frame, row - 2 * r, column - 2 * c, c, r) - value
        last = median_across(frame, row + 2 * r, column + 2 * c, c, r) - value
        peak = -0.5 * (first + last)
        a = (load(frame, (row - r, column - c)) - value - 0.75 * first - 0.25 * last) / peak
        b = (load(frame, (row + r, column + c)) - value - 0.25 * first - 0.75 * last) / peak
        blurred = blurred & (minimum(a, b) * abs(peak) > noise) & (maximum(a, b) < 1.1)
        blurred = blurred & (a * b > NARROWEST_SPOT)
    return blurred


@inline
def median_across(frame: Plane, row: int, column: int, r: int, c: int) -> Lanes:
    """Return the median of a pixel and its two neighbours in one direction."""
    a, b = load(frame, (row - r, column - c)), load(frame, (row + r, column + c))
    return maximum(minimum(a, b), minimum(maximum(a, b), load(frame, (row, column))))


@inline
def read_detrended_window(
    frame: Plane, row: int, column: int, near: Stack, inverse_level: Lanes
) -> Lanes:
    """Fill a stack with 5x5 windows in noise levels, less their median slopes and central median.

    Return that median, which is of the middle 3x3 pixels.
    """
    read_window(frame, row - REACH, column - REACH, near, 5)
    steps = stack(13, near[0])
    steps[12] = splat(np.nan, near[0])
    for along, beside in ((1, 5), (5, 1)):
        for k in range(12):
            start = along * (k % 4) + beside * (k // 4 + 1)
            steps[k] = near[start + along] - near[start]
        tilt = median(steps, 13)
        tilt = where(abs(tilt) < np.inf, tilt, 0)
        for k in range(25):
            near[k] = fma(tilt, REACH - k // along % 5, near[k])
    for k in range(9):
        steps[k] = near[6 + 5 * (k // 3) + k % 3]
    base = median(steps, 9)
    for k in range(25):
        near[k] = in_noise_units(near[k], base, inverse_level)
    return base


@inline
def predict(near: Stack, weights: Stack, table: Any, support: int) -> tuple[Lanes, Lanes, Lanes]:
    """Fit a plane to a support; return its value and leverage at the centre, and its misfit."""
    starts, places, powers, constants = table
    w = wr = wc = wrc = z = zr = zc = zz = splat(0, near[0])
    wrr = wcc = ridge = w + constants[support, 2]
    for k in range(np.uintp(starts[support]), np.uintp(starts[support + 1])):
        weight, value, r, c = weights[places[k]], near[places[k]], powers[k, 0], powers[k, 1]
        w, wr, wc = w + weight, fma(weight, r, wr), fma(weight, c, wc)
        wrr, wrc = fma(weight, powers[k, 2], wrr), fma(weight, powers[k, 3], wrc)
        wcc, weighted = fma(weight, powers[k, 4], wcc), weight * value
        z, zr, zc, zz = (
            z + weighted,
            fma(weighted, r, zr),
            fma(weighted, c, zc),
            fma(weighted, value, zz),
        )
    total = w + 0.5
    # Eliminate the slope along c, then the slope along r.
    inverse = 1 / wcc
    f, g = wrc * inverse, wc * inverse
    wrr, wr, w, zr, z = wrr - f * wrc, wr - f * wc, w - g * wc, zr - f * zc, z - g * zc
    zz -= zc * zc * inverse
    inverse = 1 / maximum(wrr, ridge)
    g = wr * inverse
    w, z, zz = w - g * wr, z - g * zr, zz - zr * zr * inverse
    leverage = 1 / maximum(w, 1e-3)
    return z * leverage, leverage, maximum(zz - z * z * leverage, 0) / total


@inline
def density(gap: Lanes, variance: Lanes, tail: float) -> Lanes:
    """Return, up to a factor, a Student density with nine degrees of freedom."""
    spread = 1 / fma(gap * gap, tail, variance)
    share = variance * spread
    return (share * share) * (share * share) * spread * sqrt(variance)


@inline
def classify(
    near: Stack, weights: Stack, busy: Lanes, rate: float, spread: float, tuning: Tuning, table: Any
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the probability that a pixel is real, and its mean and variance if it is a spike."""
    value, constants = near[12], table[3]
    total_weight = as_real = as_spike = mean = square = rough = splat(0, value)
    bent = splat(np.inf, value)
    # Two short loops overlap their divisions far better than a long one.
    guesses, leverages, misfits = stack(COUNT, value), stack(COUNT, value), stack(COUNT, value)
    for k in range(COUNT):
        guesses[k], leverages[k], misfits[k] = predict(near, weights, table, k)
    for support in range(COUNT):
        prior, misfit_factor = constants[support, 0], constants[support, 1]
        guess, leverage, misfit = guesses[support], leverages[support], misfits[support]
        rough = misfit if support == 0 else rough
        bent = minimum(misfit, bent) if constants[support, 3] == REACH else bent
        misfit = fma(misfit, misfit_factor, fma(rough, tuning.rough_misfit, tuning.least_misfit))
        variance = fma(leverage, misfit + tuning.noise_variance, misfit)
        # In units of the roughness, so that the mixture weights neither overflow nor vanish.
        floor = fma(rough, tuning.rough_variance, tuning.least_variance)
        mixture_weight = floor / (variance + floor)
        # Holes can leave a support's plane undetermined, which shows as a high leverage.
        mixture_weight *= mixture_weight * where(leverage < 10, prior, 1e-3 * prior)
        gap = value - guess
        total_weight += mixture_weight
        as_real = fma(mixture_weight, density(gap, variance + 1, tuning.tail), as_real)
        # A spike has heavier tails, and still holds some information about the ground beneath it.
        wide = variance + spread * spread
        falloff = 1 / fma(gap * gap, 0.25, wide)
        likelihood = mixture_weight * (wide * falloff) * falloff * sqrt(wide)
        guess = fma(gap * variance, falloff, guess)
        as_spike += likelihood
        mean, square = (
            fma(likelihood, guess, mean),
            fma(likelihood, fma(guess, guess, variance), square),
        )

    # On rough ground anything may be real, and so may a pixel that is like a screened neighbour.
    # The ring around a pyramid's tip is flat, but every wider support is bent.
    rough = maximum(rough, bent)
    others = tuning.rough_prior * density(value, fma(rough, tuning.rough_spread, 1), tuning.tail)
    detail = density(value, fma(busy * (busy + 1), tuning.busy_spread, 1), tuning.tail)
    others = fma(detail, busy * tuning.busy_prior, others)
    for k in (6, 7, 8, 11, 13, 16, 17, 18):
        likeness = density(value - near[k], fma(rough, tuning.neighbour_spread, 2), tuning.tail)
        others = fma(likeness, weights[k] * weights[k] * tuning.neighbour_prior, others)
    as_real, as_spike = fma(total_weight, others, as_real), maximum(as_spike, 1e-30)
    mean /= as_spike
    p_real = as_real / fma(as_spike, rate * tuning.spike_odds, as_real)
    return p_real, mean, maximum(square / as_spike - mean * mean, 0)
