"""Set up and solve the equations of the unknowns in a window."""

import math

import numpy as np

from facetflow.kernels.compiler import inline, subroutine
from facetflow.kernels.fill import cholesky, steering
from facetflow.kernels.fill.cholesky import BLOCK, Skyline
from facetflow.kernels.fill.energy import (
    PLATE_STENCIL,
    LocalWeights,
    build_element,
    element_entry,
    isotropic,
)
from facetflow.kernels.fill.window import KNOWN, GroupWindow, unsigned

# If the rim is too small to fix a plate's tilt, this share of the diagonal holds it to the datum.
ANCHOR = 10 * cholesky.LEAST_PIVOT
# The squared distances up to which two pixels are coupled.
ISOTROPIC_REACH, STEERED_REACH = 4, 5


@inline
def solve_plate(
    window: GroupWindow, system: Skyline, count: int, bending: float, membrane: float
) -> bool:
    """Fill unknowns that are 0 with the isotropic plate, and return whether that succeeded."""
    for anchor in (0.0, ANCHOR * (20 * bending + 4 * membrane)):
        _lay_out(window, system, count, ISOTROPIC_REACH)
        if not _add_plate_stencils(window, system, count, bending, membrane):
            _add_isotropic_elements(window, system, count, isotropic(bending, membrane))
        for k in range(count if anchor else 0):
            system.entries[cholesky.place(system, k, k)] += anchor
        if _solve(window, system, count):
            return True
    return False


@subroutine
def _add_isotropic_elements(
    window: GroupWindow, system: Skyline, count: int, weights: LocalWeights
) -> None:
    cholesky.clear(system, count)
    top, bottom, left, right = _element_box(window, count)
    for row in range(top, bottom):
        for column in range(left, right):
            if _meets_unknown(window, row, column):
                _add_element(window, system, row, column, weights)


@subroutine
def solve_steered(
    window: GroupWindow,
    system: Skyline,
    count: int,
    margin: int,
    plain: LocalWeights,
    curvature: float,
    softening: float,
) -> None:
    """Fill the unknowns again, by the window's structure tensor. If that is singular, they stay."""
    _lay_out(window, system, count, STEERED_REACH)
    top, bottom, left, right = _element_box(window, count)
    for row in range(top, bottom):
        for column in range(left, right):
            if _meets_unknown(window, row, column):
                r, c = row - margin + 1, column - margin + 1
                weights = steering.steered(plain, window.tensor, r, c, curvature, softening)
                _add_element(window, system, row, column, weights)
    _solve(window, system, count)


@inline
def _lay_out(window: GroupWindow, system: Skyline, count: int, squared_reach: int) -> None:
    """Make a matrix of zeros with room for the couplings up to this squared distance."""
    first_columns = system.first_columns
    is_dense = count <= 3 * BLOCK  # So few unknowns are quicker to take as all coupled.
    for block in range((count + BLOCK - 1) // BLOCK):
        first_columns[block] = 0 if is_dense else BLOCK * block
    for k in range(0 if is_dense else count):
        row, column = window.pixels[k, 0], window.pixels[k, 1]
        first = np.uint64(window.numbers[row, column])
        for down in range(-2, 3):
            for across in range(-2, 3):
                if down * down + across * across <= squared_reach:  # Unsigned, KNOWN is huge.
                    first = min(
                        first, np.uint64(window.numbers[unsigned(row + down, column + across)])
                    )
        block = window.numbers[row, column] // BLOCK
        first_columns[block] = min(first_columns[block], np.int64(first) // BLOCK * BLOCK)
    cholesky.clear(system, count)


@inline
def _add_plate_stencils(
    window: GroupWindow, system: Skyline, count: int, bending: float, membrane: float
) -> bool:
    """Set the equations from the plate's constant stencil; return False if that meets a hole."""
    for k in range(count):
        row, column = window.pixels[k, 0], window.pixels[k, 1]
        number, b = np.uint64(window.numbers[unsigned(row, column)]), 0.0
        for tap in range(len(PLATE_STENCIL)):
            at = unsigned(row + PLATE_STENCIL[tap, 0], column + PLATE_STENCIL[tap, 1])
            weight = bending * PLATE_STENCIL[tap, 2] + membrane * PLATE_STENCIL[tap, 3]
            b -= weight * window.values[at]
            # What has no place in this row lands on the diagonal, whose own weight comes last.
            # That is faster than a branch that cannot be predicted.
            other = min(np.uint64(window.numbers[at]), number)
            system.entries[cholesky.place(system, number, other)] = weight
        if math.isnan(b):
            return False
        system.b[number] = b
    return True


@inline
def _element_box(window: GroupWindow, count: int) -> tuple[int, int, int, int]:
    """Return the bounds of the pixels whose elements may involve an unknown."""
    left = right = window.pixels[0, 1]
    for k in range(count):
        left, right = min(left, window.pixels[k, 1]), max(right, window.pixels[k, 1])
    return window.pixels[0, 0] - 1, window.pixels[count - 1, 0] + 2, left - 1, right + 2


@inline
def _meets_unknown(window: GroupWindow, row: int, column: int) -> bool:
    highest = KNOWN
    for k in range(9):
        highest = max(highest, window.numbers[unsigned(row + k // 3 - 1, column + k % 3 - 1)])
    return highest != KNOWN


@subroutine
def _add_element(
    window: GroupWindow, system: Skyline, row: int, column: int, weights: LocalWeights
) -> None:
    build_element(window.element, window.values, row, column, weights)
    for i in range(9):
        number = window.numbers[unsigned(row + i // 3 - 1, column + i % 3 - 1)]
        if number == KNOWN:
            continue
        for j in range(9):
            entry = element_entry(window.element, i, j)
            at = unsigned(row + j // 3 - 1, column + j % 3 - 1)
            if entry == 0:  # It may lie outside the skyline, or meet a missing pixel.
                continue
            if window.numbers[at] == KNOWN:
                system.b[number] -= entry * window.values[at]
            elif window.numbers[at] <= number:
                system.entries[cholesky.place(system, number, window.numbers[at])] += entry


@inline
def _solve(window: GroupWindow, system: Skyline, count: int) -> bool:
    """Solve the equations into the window's values, unless they are singular."""
    if not cholesky.solve(system, count):
        return False
    for k in range(count):
        at = unsigned(window.pixels[k, 0], window.pixels[k, 1])
        window.values[at] = system.x[np.uint64(window.numbers[at])]
    return True
