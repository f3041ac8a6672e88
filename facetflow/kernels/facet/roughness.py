"""Measures of how far an image is from being made of facets, with their gradients."""

import math
from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.frames import aligned, framed
from facetflow.kernels.simd.lanes import Lanes, lane_count, load, splat, sqrt, store, where


def facet_residuals(image: Plane, flatness: float, edge: float = math.inf) -> tuple[float, Plane]:
    """Sum, over all 3x3 blocks, the norms of the residuals from the block's plane and its mean.

    `flatness` is the share of the second. Without it, a ramp costs nothing. A norm counts in full
    only up to about `edge`, and less and less beyond, so blocks across an edge hardly blur it; the
    measure is convex only if `edge` is infinite.
    """
    frame = framed(image.astype(float, copy=False), 0)
    gradient, costs = aligned(frame.shape, frame.dtype, 0), aligned(frame.shape[1:], frame.dtype, 0)
    terms = aligned((3, 3, frame.shape[1]), frame.dtype, 0)
    block_residuals()(frame, image.shape[1], float(flatness), 1 / edge, terms, gradient, costs)
    return float(costs[: image.shape[1]].sum()), gradient[:, : image.shape[1]]


@Kernel
def block_residuals() -> Callable[..., None]:
    def facet_roughness(
        frame: Plane,  # With NaN to the right of the image, so that no block there counts.
        width: int,
        flatness: float,
        inverse_edge: float,
        terms: Plane,  # Scratch: what a row of blocks adds to each of their nine pixels.
        gradient: Plane,
        costs: Plane,  # Of each column of blocks.
    ) -> None:
        for top in range(len(frame) - 2):
            for left in range(0, width - 2, lane_count(frame)):
                centre = load(frame, (top + 1, left + 1))
                level = down = across = squares = splat(0, centre)
                for r in range(3):
                    for c in range(3):
                        value = load(frame, (top + r, left + c)) - centre
                        level, squares = level + value, squares + value * value
                        down, across = down + value * (r - 1), across + value * (c - 1)
                level, down, across = level * (1 / 9), down * (1 / 6), across * (1 / 6)
                from_mean = squares - level * level * 9
                from_plane = from_mean - (down * down + across * across) * 6
                flat, cost = robust_penalty(from_mean, 0.0, flatness, inverse_edge)
                # What is left of an exact plane is rounding, and has no direction.
                sloped, more = robust_penalty(
                    from_plane, squares * 1e-12, 1 - flatness, inverse_edge
                )
                store(costs, (left,), load(costs, (left,)) + cost + more)
                for r in range(3):
                    for c in range(3):
                        value = load(frame, (top + r, left + c)) - centre - level
                        term = flat * value + sloped * (value - down * (r - 1) - across * (c - 1))
                        store(terms, (r, c, left + c), where(from_mean > 0, term, 0))
            for r in range(3):
                for left in range(0, width, lane_count(frame)):
                    total = load(gradient, (top + r, left))
                    for c in range(3):
                        total += load(terms, (r, c, left))
                    store(gradient, (top + r, left), total)

    return facet_roughness


@inline
def robust_penalty(
    squares: Lanes, least: Lanes, share: float, inverse_edge: float
) -> tuple[Lanes, Lanes]:
    """Return the factor from residuals to the cost's gradient, and the cost of their norm.

    The cost is linear in a small norm, and grows as the square root of a large one.
    """
    norm = sqrt(squares)
    root, counts = sqrt(norm * inverse_edge + 1), squares > least
    return where(counts, share / (norm * root), 0), where(
        counts, norm * (2 * share) / (root + 1), 0
    )


def total_variation(image: Plane) -> tuple[float, Plane]:
    """Sum the lengths of the forward differences."""
    down, across = np.diff(image, axis=0, append=image[-1:]), np.diff(image, append=image[:, -1:])
    length = np.sqrt(down * down + across * across)
    total = float(length.sum())
    length[length == 0] = 1
    return total, -np.diff(down / length, axis=0, prepend=0) - np.diff(across / length, prepend=0)
