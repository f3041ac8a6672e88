"""Vectors on a grid, and their sums.

A vector is a frame: a plane with a margin of zeros, `TOP` rows high and `LEFT` columns wide.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import Lanes, fma, lane_count, load, maximum, splat, store, where

TOP, LEFT = 2, 16
# What an operator's kernel computes: A x, b - A x, or smoothing steps from x or from zero.
PRODUCT, RESIDUAL, SMOOTHED, FROM_ZERO = range(4)
Vectors: TypeAlias = tuple[Plane, Plane, Plane]  # b, x, and the result.
Step: TypeAlias = tuple[float, float]  # Of smoothing: its size and its momentum.


def zero_frame(shape: tuple[int, ...], dtype: DTypeLike) -> Plane:
    """Return zeros with a frame around planes of this shape."""
    *stack, rows, columns = shape
    return aligned((*stack, rows + 2 * TOP, columns + 3 * LEFT), np.dtype(dtype), 0)


def interior(frame: Plane, shape: tuple[int, ...]) -> Plane:
    return frame[..., TOP : TOP + shape[-2], LEFT : LEFT + shape[-1]]


@inline
def finish(
    mode: int, vectors: Vectors, at: tuple[int, int], product: Lanes, inverse: Lanes, step: Step
) -> None:
    """Store what a mode asks for, given A x and D^-1, which is 0 at fixed pixels.

    A smoothing step gives x + size D^-1 (b - A x) + momentum (x - the x before).
    """
    (b, x, out), (size, momentum) = vectors, step
    if mode >= SMOOTHED:
        moved = fma(load(b, at) - product, inverse * size, load(x, at))
        store(out, at, fma(load(x, at) - load(out, at), momentum, moved))
    else:
        store(out, at, where(inverse > 0, product if mode == PRODUCT else load(b, at) - product, 0))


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
