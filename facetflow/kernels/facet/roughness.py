"""Measures of how far an image is from being made of facets, with their gradients."""

import math
from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline


def facet_residuals(image: Plane, flatness: float, edge: float = math.inf) -> tuple[float, Plane]:
    """Sum, over all 3x3 blocks, the norms of the residuals from the block's plane and its mean.

    `flatness` is the share of the second. Without it, a ramp costs nothing. A norm counts in full
    only up to about `edge`, and less and less beyond, so blocks across an edge hardly blur it; the
    measure is convex only if `edge` is infinite.
    """
    gradient, total = np.zeros(image.shape), np.zeros(1)
    block_residuals()(
        np.ascontiguousarray(image, float), gradient, total, float(flatness), 1 / edge
    )
    return float(total[0]), gradient


@Kernel
def block_residuals() -> Callable[..., None]:
    def facet_roughness(
        image: Plane, gradient: Plane, total: Plane, flatness: float, inverse_edge: float
    ) -> None:
        for top in range(len(image) - 2):
            for left in range(image.shape[1] - 2):
                centre = image[top + 1, left + 1]
                level = down = across = squares = 0.0
                for r in range(3):
                    for c in range(3):
                        value = image[top + r, left + c] - centre
                        level, squares = level + value, squares + value * value
                        down, across = down + (r - 1) * value, across + (c - 1) * value
                level, down, across = level / 9, down / 6, across / 6
                from_mean = squares - 9 * level * level
                from_plane = from_mean - 6 * (down * down + across * across)
                if from_mean <= 0:
                    continue
                # What is left of an exact plane is rounding, and has no direction.
                exact = from_plane <= 1e-12 * squares
                flat, cost = robust_penalty(math.sqrt(from_mean), flatness, inverse_edge)
                sloped, more = (
                    (0.0, 0.0)
                    if exact
                    else robust_penalty(math.sqrt(from_plane), 1 - flatness, inverse_edge)
                )
                total[0] += cost + more
                for r in range(3):
                    for c in range(3):
                        value = image[top + r, left + c] - centre - level
                        tilt = (r - 1) * down + (c - 1) * across
                        gradient[top + r, left + c] += flat * value + sloped * (value - tilt)

    return facet_roughness


@inline
def robust_penalty(norm: float, share: float, inverse_edge: float) -> tuple[float, float]:
    """Return the factor from residuals to the cost's gradient, and the cost of their norm.

    The cost is linear in a small norm, and grows as the square root of a large one.
    """
    root = math.sqrt(1 + norm * inverse_edge)
    return share / (norm * root), share * 2 * norm / (1 + root)


def total_variation(image: Plane) -> tuple[float, Plane]:
    """Sum the lengths of the forward differences."""
    down, across = np.diff(image, axis=0, append=image[-1:]), np.diff(image, append=image[:, -1:])
    length = np.sqrt(down * down + across * across)
    total = float(length.sum())
    length[length == 0] = 1
    return total, -np.diff(down / length, axis=0, prepend=0) - np.diff(across / length, prepend=0)
