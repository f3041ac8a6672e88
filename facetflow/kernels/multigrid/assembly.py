"""Fill tables of stencils: from an energy, and from the table of a finer grid.

`places` has, for each slot, the row and the strip of which to take its stencils; or -1.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.multigrid.stencils import ABSENT, FIXED, STRIP, TAP_AT, TAPS

# An energy is a weighted sum of squared finite differences of these orders, by row and by column.
# The weight of a first difference is that of its first pixel, and of a second one its middle one's.
TERMS = ((0, 0), (0, 2), (2, 0), (1, 1), (0, 1), (1, 0))
ORDERS = np.array(TERMS)
FACTORS = np.array([(1.0, 0, 0), (-1, 1, 0), (1, -2, 1)])  # Of a difference's pixels, by order.
SPLINE = np.array([0.25, 0.75, 0.75, 0.25])  # Node k weighs on the pixels from 2k - 3 on.
# On coarser grids, a penalty on its value stands in for each fixed pixel. That converges better
# than splines which are cut off there. It is this share of the absolute sum of the pixel's row.
PENALTY = 0.3
MARGIN = 2  # Of absent pixels, around `roles`.


@Kernel
def from_energy() -> Callable[..., None]:
    """`weights` has a plane for each of `TERMS`. Planes of one pixel hold for all."""

    def energy_assembly(
        weights: Plane, roles: NDArray[np.int8], places: NDArray[np.intp], table: Plane
    ) -> None:
        for slot in range(len(places)):
            for lane in range(STRIP if places[slot, 0] >= 0 else 0):
                row, column = places[slot, 0], STRIP * places[slot, 1] + lane
                role, stencil = roles[MARGIN + row, MARGIN + column], table[slot, :, lane]
                for term in range(len(TERMS) if role != ABSENT else 0):
                    for r in range(ORDERS[term, 0] + 1):
                        for c in range(ORDERS[term, 1] + 1):
                            _add_difference(weights, roles, stencil, term, row, column, r, c)
                if role == FIXED:
                    stencil[0] += PENALTY * _sums(stencil)[1]

    return energy_assembly


@inline
def _add_difference(
    weights: Plane,
    roles: NDArray[np.int8],
    stencil: Plane,
    term: int,
    row: int,
    column: int,
    r: int,
    c: int,
) -> None:
    """Add the difference in which a pixel is in row r and column c, unless it lacks a pixel."""
    down, across = ORDERS[term, 0], ORDERS[term, 1]
    for i in range(down + 1):
        for j in range(across + 1):
            if roles[np.uint64(MARGIN + row - r + i), np.uint64(MARGIN + column - c + j)] == ABSENT:
                return
    y = min(row - r + down // 2, weights.shape[1] - 1)
    x = min(column - c + across // 2, weights.shape[2] - 1)
    weight = weights[term, y, x] * FACTORS[down, r] * FACTORS[across, c]
    for i in range(down + 1 if weight else 0):
        for j in range(across + 1):
            if term == 0 or i != r or j != c:  # The others' rows sum to zero.
                tap = np.uint64(TAP_AT[2 + i - r, 2 + j - c])
                stencil[tap] += weight * FACTORS[down, i] * FACTORS[across, j]


@inline
def _sums(stencil: Plane) -> tuple[float, float]:
    """Return a row's diagonal entry, and its absolute sum."""
    diagonal, others = stencil[0], 0.0
    for k in range(1, len(stencil) - 1):
        diagonal, others = diagonal - stencil[k], others + abs(stencil[k])
    return diagonal, abs(diagonal) + others


@Kernel
def inversion() -> Callable[..., None]:
    """Set the last item of the free pixels' stencils."""

    def stencil_inversion(is_free: NDArray[np.bool_], table: Plane) -> None:
        for slot in range(len(table)):
            for lane in range(STRIP):
                diagonal, total = _sums(table[slot, :, lane])
                table[slot, -1, lane] = 1 / total if is_free[slot, lane] and diagonal > 0 else 0

    return stencil_inversion


@Kernel
def galerkin_product() -> Callable[..., None]:
    """Compute P^T A P. With `is_cut`, the splines are zero at fixed pixels."""

    def galerkin_assembly(
        fine: Plane,
        slots: NDArray[np.int32],
        is_cut: bool,
        places: NDArray[np.intp],
        table: Plane,
        image: Plane,
    ) -> None:
        for slot in range(len(places)):
            for lane in range(STRIP if places[slot, 0] >= 0 else 0):
                top, left = 2 * places[slot, 0] - 3, 2 * (STRIP * places[slot, 1] + lane) - 3
                table[slot, 0, lane] = _apply_to_spline(fine, slots, is_cut, top, left, image)
                # Restrict that to the 5 x 5 nodes around, in place: across, and then down.
                for r in range(2, 10):
                    for c in range(5):
                        outer = image[r, 2 * c] + image[r, 2 * c + 3]
                        image[r, c] = 0.25 * outer + 0.75 * (
                            image[r, 2 * c + 1] + image[r, 2 * c + 2]
                        )
                for k in range(1, len(TAPS)):
                    r, c = 2 * (TAPS[k, 0] + 2), TAPS[k, 1] + 2
                    outer, inner = image[r, c] + image[r + 3, c], image[r + 1, c] + image[r + 2, c]
                    table[slot, k, lane] = 0.25 * outer + 0.75 * inner

    return galerkin_assembly


@inline
def _apply_to_spline(
    table: Plane, slots: NDArray[np.int32], is_cut: bool, top: int, left: int, image: Plane
) -> float:
    """Set 12 x 12 pixels to A times the spline on their middle 4 x 4, and return their sum."""
    for r in range(12):
        for c in range(12):
            image[r, c] = 0
    total = 0.0
    for r in range(4):
        for c in range(4):
            slot, lane = _slot_at(slots, top + r, left + c), np.uint64((left + c) % STRIP)
            if slot == ABSENT or (is_cut and not table[slot, -1, lane]):
                continue
            weight, diagonal = SPLINE[r] * SPLINE[c], table[slot, 0, lane]
            total += weight * diagonal
            for k in range(1, table.shape[1] - 1):
                at = np.uint64(4 + r + TAPS[k, 0]), np.uint64(4 + c + TAPS[k, 1])
                image[at] += weight * table[slot, k, lane]
                diagonal -= table[slot, k, lane]
            image[4 + r, 4 + c] += weight * diagonal
    for r in range(2, 10 if is_cut else 0):
        for c in range(2, 10):
            row, column = top - 4 + r, left - 4 + c
            if not table[_slot_at(slots, row, column), -1, column % STRIP]:
                total, image[r, c] = total - image[r, c], 0
    return total


@inline
def _slot_at(slots: NDArray[np.int32], row: int, column: int) -> np.uint64:
    r, strip = np.uint64(row), np.uint64(column // STRIP)  # What is negative becomes huge.
    is_inside = r < np.uint64(slots.shape[0]) and strip < np.uint64(slots.shape[1])
    return np.uint64(slots[r, strip] if is_inside else ABSENT)
