"""Apply a matrix that is stored as stencils, and go between its grid and a coarser one.

A row of the grid is cut into strips. `slots` gives each strip's place in a table of stencils, whose
axes are the slot, the tap and the pixel. Strips far from any rim share a slot, so the table's size
follows the rims. A coarse grid holds the coefficients of quadratic B-splines, which are smooth
enough for equations of fourth order. Its nodes overhang the border, so that it holds a plane there.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.multigrid.vectors import FROM_ZERO, LEFT, TOP, Step, Vectors, finish
from facetflow.kernels.simd.lanes import Lanes, fma, lane_count, load, splat, stack, store, where

STRIP = 8
# A pixel's role: its value is given, is an unknown, or takes no part in the problem. These are
# also the shared slots, for strips around which all pixels have that role.
FIXED, FREE, ABSENT = range(SHARED_SLOTS := 3)
# The offsets of the taps. A membrane needs the first 5, and a plate the first 13. The first tap
# holds the row's sum, and the others weigh differences from the centre, so that an offset costs
# no digits. After its taps, a table has one over the row's absolute sum, or 0 at fixed pixels.
TAPS = np.array(sorted(np.indices((5, 5)).reshape(2, -1).T - 2, key=lambda at: at @ at))
TAP_AT = np.argsort((TAPS + 2) @ (5, 1)).reshape(5, 5)  # By the offset plus 2.
INVERSE = -1


@Kernel
def application(taps: int) -> Callable[..., None]:
    def stencil_operator(
        table: Plane,
        slots: NDArray[np.int32],
        b: Plane,
        x: Plane,
        out: Plane,
        mode: int,
        steps: Plane,
    ) -> None:
        # With these sizes known to the compiler, the table's loads have constant offsets.
        if table.shape[1] != taps + 1 or table.shape[2] != STRIP:
            return
        # Steps go back and forth between `x` and `out`, each two rows behind the one before, so
        # that they share one trip through memory.
        for front in range(len(slots) + 2 * (len(steps) - 1)):
            for k in range(max((front - len(slots)) // 2 + 1, 0), min(front // 2 + 1, len(steps))):
                row, (source, target) = front - 2 * k, (out, x) if k % 2 else (x, out)
                strip, is_first = 0, mode == FROM_ZERO and k == 0
                while strip < slots.shape[1]:
                    slot, start = slots[row, strip], LEFT + STRIP * strip
                    while strip < slots.shape[1] and slots[row, strip] == slot:
                        strip += 1
                    columns = range(start, LEFT + STRIP * strip, lane_count(x))
                    vectors, step = (b, source, target), (steps[k, 0], steps[k, 1])
                    if is_first or slot in (FIXED, ABSENT):
                        for column in columns:
                            scale = load(table, (slot, taps, column % STRIP)) * step[0]
                            at = TOP + row, column
                            store(target, at, where(scale > 0, load(b, at) * scale, 0))
                            if is_first:
                                store(source, at, 0)
                    elif slot == FREE:
                        _apply_shared(table, taps, TOP + row, columns, vectors, mode, step)
                    else:
                        for column in columns:
                            at, lane = (TOP + row, column), column % STRIP
                            product = _product(source, at, table, slot, lane, taps)
                            inverse = load(table, (slot, taps, lane))
                            finish(mode, vectors, at, product, inverse, step)

    return stencil_operator


@inline
def _product(x: Plane, at: tuple[int, int], table: Plane, slot: int, lane: int, taps: int) -> Lanes:
    here = load(x, at)
    even, odd = here * load(table, (slot, 0, lane)), splat(0, here)
    for k in range(1, taps):
        step = load(x, (at[0] + TAPS[k, 0], at[1] + TAPS[k, 1])) - here
        even, odd = odd, fma(step, load(table, (slot, k, lane)), even)
    return even + odd


@inline
def _apply_shared(
    table: Plane, taps: int, row: int, columns: range, vectors: Vectors, mode: int, step: Step
) -> None:
    """The shared stencil is symmetric, so a quadrant of it stays in registers."""
    x, inverse = vectors[1], load(table, (FREE, taps, 0))
    quadrant = stack(9, inverse)
    for k in range(9):
        quadrant[k] = load(table, (FREE, min(TAP_AT[2 + k // 3, 2 + k % 3], taps), 0))
    for column in columns:
        here = load(x, (row, column))
        product = here * quadrant[0]
        for down in range(3):
            for across in range(3):
                if 0 < TAP_AT[2 + down, 2 + across] < taps:
                    steps = _opposite_steps(x, row, column, down, across, here)
                    if down and across:
                        steps += _opposite_steps(x, row, column, down, -across, here)
                    product = fma(steps, quadrant[3 * down + across], product)
        finish(mode, vectors, (row, column), product, inverse, step)


@inline
def _opposite_steps(x: Plane, row: int, column: int, down: int, across: int, here: Lanes) -> Lanes:
    before, after = load(x, (row - down, column - across)), load(x, (row + down, column + across))
    return (before - here) + (after - here)


def coarse_size(size: int) -> int:
    """Return the number of coarse nodes along a line of `size` pixels."""
    return size // 2 + 2


@Kernel
def restriction() -> Callable[..., None]:
    def spline_restriction(fine: Plane, coarse: Plane, line: Plane, columns: int) -> None:
        # Coarse node k gathers the fine pixels 2k - 3 to 2k; `columns` counts nodes.
        for i in range(len(coarse) - 2 * TOP):
            first, last = TOP + 2 * i - 3, len(fine) - 1
            a, b = max(first, 0), max(first + 1, 0)
            c, d = min(first + 2, last), min(first + 3, last)
            for j in range(0, len(line), lane_count(fine)):
                outer = load(fine, (a, j)) + load(fine, (d, j))
                inner = load(fine, (b, j)) + load(fine, (c, j))
                store(line, (j,), fma(inner, 3, outer) * (1 / 16))
            pairs, nodes = line[LEFT - 3 :], coarse[TOP + i, LEFT:]
            for j in range(columns):
                inner_pair = pairs[2 * j + 1] + pairs[2 * j + 2]
                nodes[j] = pairs[2 * j] + pairs[2 * j + 3] + inner_pair + inner_pair + inner_pair

    return spline_restriction


@Kernel
def prolongation() -> Callable[..., None]:
    def spline_prolongation(
        coarse: Plane,
        fine: Plane,
        table: Plane,
        slots: NDArray[np.int32],
        line: Plane,
        finer: Plane,
    ) -> None:
        # Adds the quadratic B-spline of the coarse nodes to the fine pixels that are not fixed.
        for row in range(len(slots)):
            near = TOP + row // 2 + 1
            far = near + 2 * (row % 2) - 1
            for j in range(0, len(line), lane_count(fine)):
                mixed = fma(load(coarse, (near, j)), 3, load(coarse, (far, j)))
                store(line, (j,), mixed * (1 / 16))
            nodes = line[LEFT:]
            for j in range(slots.shape[1] * STRIP // 2):
                thrice = nodes[j + 1] + nodes[j + 1] + nodes[j + 1]
                finer[2 * j], finer[2 * j + 1] = thrice + nodes[j], thrice + nodes[j + 2]
            for strip, slot in enumerate(slots[row]):
                for lane in range(0, STRIP, lane_count(fine)):
                    is_free = load(table, (slot, table.shape[1] - 1, lane)) > 0
                    at = TOP + row, LEFT + STRIP * strip + lane
                    added = where(is_free, load(finer, (STRIP * strip + lane,)), 0)
                    store(fine, at, load(fine, at) + added)

    return spline_prolongation
