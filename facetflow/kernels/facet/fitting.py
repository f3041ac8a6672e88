"""Steps that the robust kernels share: windows of lanes, and polynomial facets on them.

A window's values are a stack in row-major order, NaN where missing. A facet is a stack of the
coefficients of 1, r, c, rr, rc and cc, where r and c run from -1 to 1 across the window.
"""

import numpy as np

from facetflow.kernels.compiler import Plane, inline, subroutine
from facetflow.kernels.simd.lanes import (
    Lanes,
    Mask,
    Stack,
    fma,
    load,
    maximum,
    minimum,
    sort,
    splat,
    stack,
    where,
)

CONSTANT, PLANE, QUADRIC = 1, 3, 6  # How many terms each has.
ROW_POWER, COLUMN_POWER = np.array([[0, 1, 0, 2, 1, 0], [0, 0, 1, 0, 1, 2]])
# A pivot below this share of the total weight counts as lost rank.
RANK_TOLERANCE = 1e-4
FAR_OUT = 1e6  # In standard deviations; beyond every cut-off.


@inline
def read_window(frame: Plane, top: int, left: int, values: Stack, window: int) -> Lanes:
    """Fill a stack with windows, and return how many of their pixels are present."""
    count = splat(0, load(frame, (top, left)))
    for r in range(window):
        for c in range(window):
            value = load(frame, (top + r, left + c))
            values[r * window + c] = value
            count += where(value == value, 1, 0)
    return count


@inline
def in_noise_units(value: Lanes, base: Lanes, inverse_level: float) -> Lanes:
    """Return a value's distance from a base, bounded so that its powers stay finite; 0 for NaN."""
    scaled = (value - base) * inverse_level
    return where(scaled == scaled, minimum(maximum(scaled, -FAR_OUT), FAR_OUT), 0)


@inline
def position(index: int, window: int) -> float:
    """Return the coordinate of a row or column of the window."""
    return (index - window // 2) / (window // 2)


@inline
def row_of(facet: Stack, r: float, terms: int) -> tuple[Lanes, Lanes]:
    """Return a facet's level and slope in the middle of one of its rows."""
    if terms == QUADRIC:
        return fma(fma(facet[3], r, facet[1]), r, facet[0]), fma(facet[4], r, facet[2])
    return fma(facet[1], r, facet[0]), facet[2]


@inline
def in_row(facet: Stack, level: Lanes, slope: Lanes, c: float, terms: int) -> Lanes:
    """Return a facet's value in a row, given `row_of`."""
    return fma(fma(facet[5], c, slope) if terms == QUADRIC else slope, c, level)


@inline
def find_residuals(values: Stack, facet: Stack, residuals: Stack, terms: int, window: int) -> None:
    for i in range(window):
        level, slope = row_of(facet, position(i, window), terms)
        for j in range(window):
            fitted = in_row(facet, level, slope, position(j, window), terms)
            residuals[i * window + j] = values[i * window + j] - fitted


@subroutine
def median(values: Stack, size: int) -> Lanes:
    """Return the median of those of an odd number of values that are present."""
    # Missing values go to the top and the bottom in turn, which leaves the middle in place.
    ordered = stack(size, values[0])
    extreme = splat(np.inf, values[0])
    for k in range(size):
        present = values[k] == values[k]
        ordered[k] = where(present, values[k], extreme)
        extreme = where(present, extreme, -extreme)
    sort(ordered, size)
    middle = ordered[size // 2]
    return where(extreme > 0, middle, 0.5 * ordered[size // 2 - 1] + 0.5 * middle)


@subroutine
def fit_weighted(
    facet: Stack, values: Stack, weights: Stack, ridge: Stack, terms: int, window: int
) -> Mask:
    """Fit a facet by weighted least squares, with a penalty on each coefficient's square.

    Return where the weights can carry the fit; elsewhere the facet is finite but arbitrary.
    """
    zero, degree = splat(0, facet[0]), 2 if terms == QUADRIC else 1
    # Sums of weight, and of weighted value, times r^a c^b, at index 5a + b.
    moments, right_side = stack(25, zero), stack(25, zero)
    for k in range(25):
        moments[k] = right_side[k] = zero
    row_moments, row_right_side = stack(5, zero), stack(5, zero)
    for i in range(window):
        for b in range(5):
            row_moments[b] = row_right_side[b] = zero
        for j in range(window):
            weight, c, power = weights[i * window + j], position(j, window), 1.0
            weighted = where(weight > 0, weight * values[i * window + j], 0)
            for b in range(2 * degree + 1):
                if power != 0:  # The compiler keeps a product with 0, which could be NaN.
                    row_moments[b] = fma(weight, power, row_moments[b])
                    row_right_side[b] = fma(weighted, power, row_right_side[b])
                power *= c
        r, power = splat(position(i, window), zero), zero + 1
        for a in range(2 * degree + 1):
            for b in range(2 * degree + 1):
                if a + b <= 2 * degree:
                    moments[5 * a + b] = fma(row_moments[b], power, moments[5 * a + b])
                if a + b <= degree:
                    right_side[5 * a + b] = fma(row_right_side[b], power, right_side[5 * a + b])
            power *= r

    system = stack(42, zero)  # The normal equations in rows of 7, the last being the right side.
    for k in range(terms):
        system[7 * k + 6] = right_side[5 * ROW_POWER[k] + COLUMN_POWER[k]]
        for m in range(terms):
            a, b = ROW_POWER[k] + ROW_POWER[m], COLUMN_POWER[k] + COLUMN_POWER[m]
            system[7 * k + m] = moments[5 * a + b]
        system[8 * k] += ridge[k]
    full_rank = solve(system, moments[0] * RANK_TOLERANCE, terms)
    for k in range(terms):
        facet[k] = system[7 * k + 6]
    return full_rank


@inline
def solve(system: Stack, least_pivot: Lanes, terms: int) -> Mask:
    """Replace the right side of symmetric equations by the solution; say where one exists."""
    full_rank = system[0] > 0
    for k in range(terms):
        full_rank = full_rank & (system[8 * k] > least_pivot)
        system[8 * k] = 1 / maximum(system[8 * k], least_pivot)
        for m in range(terms):
            if m > k:
                factor = -system[7 * k + m] * system[8 * k]
                for n in range(terms):
                    if n >= m:
                        system[7 * m + n] = fma(factor, system[7 * k + n], system[7 * m + n])
                system[7 * m + 6] = fma(factor, system[7 * k + 6], system[7 * m + 6])
    for k in range(terms - 1, -1, -1):
        for m in range(terms):
            if m > k:
                system[7 * k + 6] = fma(-system[7 * k + m], system[7 * m + 6], system[7 * k + 6])
        system[7 * k + 6] *= system[8 * k]
    return full_rank
