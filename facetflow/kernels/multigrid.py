"""The inner loops of multigrid: A x, residuals, smoothing, grid transfers and vector sums.

A vector is a frame: a plane with a margin of zeros, `TOP` rows high and `LEFT` columns wide.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import Lanes, fma, lane_count, load, maximum, splat, store, where

TOP, LEFT = 2, 16
# An energy is a weighted sum of squared finite differences of these orders, by row and by column,
# with one array of weights for each. The weight of a first difference is stored at its first pixel,
# and that of a second difference at its middle one.
TERMS = ((0, 0), (0, 2), (2, 0), (1, 1), (0, 1), (1, 0))
STORED = 0  # In place of a set of terms: the planes are a 5x5 stencil.
# What `apply_operator` computes; the last two are smoothing steps.
PRODUCT, RESIDUAL, SMOOTHED, FROM_ZERO = range(4)


def zero_frame(shape: tuple[int, ...], dtype: DTypeLike) -> Plane:
    """Return zeros with a frame around planes of this shape."""
    *stack, rows, columns = shape
    return aligned((*stack, rows + 2 * TOP, columns + 3 * LEFT), np.dtype(dtype), 0)


def interior(frame: Plane, shape: tuple[int, ...]) -> Plane:
    return frame[..., TOP : TOP + shape[-2], LEFT : LEFT + shape[-1]]


def to_frame(values: Any, dtype: DTypeLike) -> Plane:
    frame = zero_frame(values.shape, dtype)
    interior(frame, values.shape)[...] = values
    return frame


@Kernel
def apply_operator(terms: int) -> Callable[..., None]:
    """Compute A x, b - A x, or smoothing steps. `terms` has a bit for each of `TERMS` in use."""

    def grid_operator(
        planes: Plane,
        inverse_diagonal: Plane,
        b: Plane,
        x: Plane,
        out: Plane,
        width: int,
        mode: int,
        steps: Plane,
    ) -> None:
        # `inverse_diagonal` is the smoother's D^-1, and zero on fixed pixels. A smoothing step is
        # x + step_size D^-1 (b - A x) + momentum (x - previous x). Steps go back and forth between
        # `x` and `out`, each two rows behind the one before, so that they share one trip through
        # memory.
        for front in range(TOP, len(x) - TOP + 2 * (len(steps) - 1)):
            for k in range(len(steps)):
                row, (source, target) = front - 2 * k, (out, x) if k % 2 else (x, out)
                if not TOP <= row < len(x) - TOP:
                    continue
                step_size, momentum = steps[k, 0], steps[k, 1]
                for column in range(LEFT, LEFT + width, lane_count(x)):
                    at = row, column
                    if mode == FROM_ZERO and k == 0:
                        store(source, at, 0)
                        store(target, at, load(b, at) * load(inverse_diagonal, at) * step_size)
                        continue
                    if terms == STORED:
                        product = stencil_product(source, planes, row, column)
                    else:
                        product = energy_product(source, planes, row, column, terms)
                    if mode >= SMOOTHED:
                        here = load(source, at)
                        moved = fma(
                            load(b, at) - product, load(inverse_diagonal, at) * step_size, here
                        )
                        store(target, at, fma(here - load(target, at), momentum, moved))
                    else:
                        result = product if mode == PRODUCT else load(b, at) - product
                        store(target, at, where(load(inverse_diagonal, at) > 0, result, 0))

    return grid_operator


@inline
def stencil_product(x: Plane, planes: Plane, row: int, column: int) -> Lanes:
    total = splat(0, load(x, (row, column)))
    for r in range(5):
        partial = splat(0, total)
        for c in range(5):
            weight = load(planes, (5 * r + c, row, column))
            partial = fma(weight, load(x, (row + r - 2, column + c - 2)), partial)
        total += partial
    return total


@inline
def energy_product(x: Plane, planes: Plane, row: int, column: int, terms: int) -> Lanes:
    """Return half the energy's gradient. Differences come first, so an offset costs no digits."""
    here, plane = load(x, (row, column)), 0
    total = splat(0, here)
    if terms & 1:
        total, plane = here * load(planes, (0, row, column)), 1
    for bit, down, across in ((2, 0, 1), (4, 1, 0)):
        if terms & bit:
            total += bending_product(x, planes, plane, row, column, down, across)
            plane += 1
    if terms & 8:
        for r, c in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
            beside = load(x, (row + r, column + c)) - load(x, (row + r, column))
            twist = beside - (load(x, (row, column + c)) - here)
            total = fma(twist, load(planes, (plane, row + min(r, 0), column + min(c, 0))), total)
        plane += 1
    for bit, down, across in ((16, 0, 1), (32, 1, 0)):
        if terms & bit:
            before, after = (row - down, column - across), (row + down, column + across)
            total = fma(here - load(x, before), load(planes, (plane, *before)), total)
            total = fma(here - load(x, after), load(planes, (plane, row, column)), total)
            plane += 1
    return total


@inline
def bending_product(
    x: Plane, planes: Plane, plane: int, row: int, column: int, down: int, across: int
) -> Lanes:
    """Return the second difference of the weighted second differences along one axis."""
    before, here, after = (
        (row - down, column - across),
        (row, column),
        (row + down, column + across),
    )
    first = load(x, before) - load(x, (row - 2 * down, column - 2 * across))
    second, third = load(x, here) - load(x, before), load(x, after) - load(x, here)
    fourth = load(x, (row + 2 * down, column + 2 * across)) - load(x, after)
    outer = fma(
        second - first,
        load(planes, (plane, *before)),
        (fourth - third) * load(planes, (plane, *after)),
    )
    return fma((third - second) * load(planes, (plane, *here)), -2, outer)


@Kernel
def restriction() -> Callable[..., None]:
    def grid_restriction(fine: Plane, coarse: Plane, line: Plane, rows: int, columns: int) -> None:
        # Coarse node k gathers the fine pixels 2k - 3 to 2k; `rows` and `columns` count nodes.
        for i in range(rows):
            first, last = TOP + 2 * i - 3, len(fine) - 1
            a, b = max(first, 0), max(first + 1, 0)
            c, d = min(first + 2, last), min(first + 3, last)
            for j in range(0, len(line), lane_count(fine)):
                outer, inner = (
                    load(fine, (a, j)) + load(fine, (d, j)),
                    load(fine, (b, j)) + load(fine, (c, j)),
                )
                store(line, (j,), fma(inner, 3, outer) * (1 / 16))
            pairs, nodes = line[LEFT - 3 :], coarse[TOP + i, LEFT:]
            for j in range(columns):
                inner_pair = pairs[2 * j + 1] + pairs[2 * j + 2]
                nodes[j] = pairs[2 * j] + pairs[2 * j + 3] + inner_pair + inner_pair + inner_pair

    return grid_restriction


@Kernel
def prolongation() -> Callable[..., None]:
    def grid_prolongation(
        coarse: Plane, fine: Plane, inverse_diagonal: Plane, line: Plane, finer: Plane, columns: int
    ) -> None:
        # Adds the quadratic B-spline of the coarse nodes to the fine pixels that are not fixed.
        for row in range(TOP, len(fine) - TOP):
            near = TOP + (row - TOP) // 2 + 1
            far = near + 2 * ((row - TOP) % 2) - 1
            for j in range(0, len(line), lane_count(fine)):
                store(
                    line, (j,), fma(load(coarse, (near, j)), 3, load(coarse, (far, j))) * (1 / 16)
                )
            nodes, pixels = line[LEFT:], finer[LEFT:]
            for j in range((columns + 1) // 2):
                thrice = nodes[j + 1] + nodes[j + 1] + nodes[j + 1]
                pixels[2 * j], pixels[2 * j + 1] = thrice + nodes[j], thrice + nodes[j + 2]
            for j in range(LEFT, LEFT + columns, lane_count(fine)):
                added = where(load(inverse_diagonal, (row, j)) > 0, load(finer, (j,)), 0)
                store(fine, (row, j), load(fine, (row, j)) + added)

    return grid_prolongation


@Kernel
def combination() -> Callable[..., None]:
    def grid_combination(x: Plane, y: Plane, a: float, b: float, sums: Plane) -> None:
        # y = a x + b y. The sums are, lane by lane, of the old x y, and the largest size of x.
        dot = largest = splat(0, load(x, (0, 0)))
        for row in range(len(x)):
            partial = splat(0, dot)
            for column in range(0, x.shape[1], lane_count(x)):
                at = row, column
                partial = fma(load(x, at), load(y, at), partial)
                largest = maximum(largest, abs(load(x, at)))
                if a != 0:
                    store(y, at, fma(load(x, at), a, load(y, at) * b))
            dot += partial
        store(sums, (0, 0), dot)
        store(sums, (1, 0), largest)

    return grid_combination


def axpby(y: Plane, a: float, x: Plane, b: float = 1.0) -> float:
    """Set y to `a * x + b * y`, and return the largest absolute value in `a * x`."""
    sums = np.zeros((2, LEFT), x.dtype)
    combination()(x, y, float(a), float(b), sums)
    return abs(a) * float(sums[1].max())


def dot(x: Plane, y: Plane) -> float:
    sums = np.zeros((2, LEFT), x.dtype)
    combination()(x, y, 0.0, 1.0, sums)
    return float(sums[0].sum())
