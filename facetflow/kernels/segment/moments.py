"""The moments of regions, from which the facet of any union of them follows without its pixels.

A region is a row of a table. Its sums are taken about one of its own pixels, so that they keep
their precision anywhere in a large image. Each pixel's weight is 1 over its noise variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline, subroutine
from facetflow.raster.arrays import FloatArray, IntArray

# A row starts with the sums of w x^i y^j, at `term(i, j)`; x is the column and y the row.
VALUES, SQUARES = 15, 21  # Those of w z x^i y^j start here; and the sum of w z^2.
PIXELS = 22
BENDS, BEND_COUNT = 23, 24  # The sum and number of the variances that second differences show.
X, Y, Z = 25, 26, 27  # The origin.
WIDTH = 28
TERMS = 6  # Of a quadratic facet: 1, x, y, xx, xy and yy.
X_POWERS, Y_POWERS = (0, 1, 0, 2, 1, 0), (0, 0, 1, 0, 1, 2)
# A facet is a row of its coefficients, its origin, and its mean squared error in noise variances.
FACET_X, FACET_Y, FACET_VARIANCE, FACET_WIDTH = 6, 7, 8, 9
ROUNDING = 1e-11  # Of a sum, as a share of it.


class FacetRule(NamedTuple):
    """How a facet's order is chosen, and how well it must fit for regions to merge."""

    term_cost: float  # A term must lower the squared error by so many noise variances.
    most_terms: int
    allows_waves: bool = True


@inline
def term(i: int, j: int) -> int:
    return (i + j) * (i + j + 1) // 2 + j


@inline
def _shift(sums: FloatArray, first: int, degree: int, dx: float, dy: float) -> None:
    """Turn the sums over x^i y^j into those over (x + dx)^i (y + dy)^j."""
    for low in range(degree):
        for i in range(degree, low, -1):
            for j in range(degree - i + 1):
                sums[first + term(i, j)] += dx * sums[first + term(i - 1, j)]
    for low in range(degree):
        for j in range(degree, low, -1):
            for i in range(degree - j + 1):
                sums[first + term(i, j)] += dy * sums[first + term(i, j - 1)]


@subroutine
def join(first: FloatArray, second: FloatArray, union: FloatArray) -> None:
    """Write the moments of two regions together, about the origin of the first."""
    for k in range(WIDTH):
        union[k] = second[k]
    dx, dy, dz = second[X] - first[X], second[Y] - first[Y], second[Z] - first[Z]
    union[SQUARES] += dz * (2 * union[VALUES] + dz * union[0])
    for k in range(TERMS):
        union[VALUES + k] += dz * union[k]
    _shift(union, 0, 4, dx, dy)
    _shift(union, VALUES, 2, dx, dy)
    for k in range(X):
        union[k] += first[k]
    union[X], union[Y], union[Z] = first[X], first[Y], first[Z]


@inline
def _eliminate(region: FloatArray, system: Plane) -> tuple[float, float, float]:
    """Make the normal equations triangular, and return the squared errors of the three orders.

    Each diagonal entry becomes its reciprocal, or 0 for a term that the pixels do not determine.
    """
    for a in range(TERMS):
        for b in range(a, TERMS):
            system[a, b] = region[term(X_POWERS[a] + X_POWERS[b], Y_POWERS[a] + Y_POWERS[b])]
        system[a, TERMS] = region[VALUES + a]
    flat = sloped = error = region[SQUARES] * (1 - ROUNDING)
    for a in range(TERMS):
        is_determined = system[a, a] > 1e-9 * region[term(2 * X_POWERS[a], 2 * Y_POWERS[a])]
        system[a, a] = 1 / system[a, a] if is_determined else 0.0
        for b in range(a + 1, TERMS):
            factor = system[a, b] * system[a, a]
            for c in range(b, TERMS + 1):
                system[b, c] -= factor * system[a, c]
        error = max(error - system[a, TERMS] * system[a, a] * system[a, TERMS], 0.0)
        flat, sloped = (error if a == 0 else flat), (error if a == 2 else sloped)
    return flat, sloped, error


@subroutine
def best_fit(region: FloatArray, system: Plane, rule: FacetRule) -> tuple[int, float]:
    """Return the number of terms that are worth their cost, and the squared error with those."""
    flat, sloped, error = _eliminate(region, system)
    terms = TERMS
    if rule.most_terms < terms or sloped <= error + 3 * rule.term_cost:
        terms, error = 3, sloped
    if rule.most_terms < terms or flat <= error + (terms - 1) * rule.term_cost:
        terms, error = 1, flat
    return terms, error


def moments_of(labels: IntArray, values: Plane, weights: Plane) -> Plane:
    """Return the moments of each label's region. Those of the label 0 are empty."""
    table = np.zeros((labels.max() + 1, WIDTH))
    moment_summing()(np.ascontiguousarray(values), np.ascontiguousarray(weights), labels, table)
    return table


def facets_of(table: Plane, rule: FacetRule) -> Plane:
    facets = np.zeros((len(table), FACET_WIDTH))
    facet_fitting()(table, rule, np.empty((TERMS, TERMS + 1)), facets)
    return facets


def painted(plane: Plane, labels: IntArray, facets: Plane, corner: tuple[int, ...]) -> Plane:
    """Return a piece of a plane with its regions' facets in place of them."""
    surface = np.array(plane, float, order="C")
    facet_painting()(np.ascontiguousarray(facets), labels, *corner, surface)
    return surface


@inline
def facet_at(facet: FloatArray, row: int, column: int) -> float:
    x, y = column - facet[FACET_X], row - facet[FACET_Y]
    return float(
        facet[0] + x * (facet[1] + x * facet[3] + y * facet[4]) + y * (facet[2] + y * facet[5])
    )


@Kernel
def moment_summing() -> Callable[..., None]:
    def region_moments(values: Plane, weights: Plane, labels: IntArray, table: Plane) -> None:
        rows, columns = labels.shape
        for row in range(rows):
            for column in range(columns):
                label = labels[row, column]
                if not (label and weights[row, column]):
                    continue
                region, value, w = table[label], values[row, column], weights[row, column]
                if not region[PIXELS]:
                    region[X], region[Y], region[Z] = column, row, value
                x, y, z = column - region[X], row - region[Y], value - region[Z]
                along_y = w
                for j in range(5):
                    product = along_y
                    for i in range(5 - j):
                        region[term(i, j)] += product
                        if i + j <= 2:
                            region[VALUES + term(i, j)] += product * z
                        product *= x
                    along_y *= y
                region[SQUARES] += w * z * z
                region[PIXELS] += 1
                for r, c in ((0, 1), (1, 0)):
                    before, after = (row - r, column - c), (row + r, column + c)
                    inside = min(before) >= 0 and after[0] < rows and after[1] < columns
                    is_inner = inside and labels[before] == label == labels[after]
                    if is_inner and weights[before] and weights[after]:
                        region[BENDS] += w * (values[before] - 2 * value + values[after]) ** 2 / 6
                        region[BEND_COUNT] += 1

    return region_moments


@Kernel
def facet_fitting() -> Callable[..., None]:
    def region_facets(table: Plane, rule: FacetRule, system: Plane, facets: Plane) -> None:
        for number in range(len(table)):
            region, facet = table[number], facets[number]
            terms, error = best_fit(region, system, rule)
            for a in range(terms - 1, -1, -1):
                rest = system[a, TERMS]
                for b in range(a + 1, TERMS):
                    rest -= system[a, b] * facet[b]
                facet[a] = rest * system[a, a]
            facet[0] += region[Z]
            facet[FACET_X], facet[FACET_Y] = region[X], region[Y]
            facet[FACET_VARIANCE] = error / max(region[PIXELS] - terms, 1)

    return region_facets


@Kernel
def facet_painting() -> Callable[..., None]:
    def facet_surface(facets: Plane, labels: IntArray, top: int, left: int, out: Plane) -> None:
        for row in range(labels.shape[0]):
            for column in range(labels.shape[1]):
                label = labels[row, column]
                if label > 0:
                    out[row, column] = facet_at(facets[label], top + row, left + column)

    return facet_surface
