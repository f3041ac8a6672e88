"""Minimal-curvature filters from bicubic Hermite finite elements (Weiss 1989).

A node has four unknowns: the surface, its two slopes and its twist. On an unbounded grid the
stiffness matrix is a convolution, so a Fourier transform leaves one 4x4 system per frequency. The
data term sits at the nodes on both sides of the equations; the paper's consistent mass matrix on
the left would give a ramp the wrong slope for sigma below 1.
"""

import functools
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from facetflow.blas import one_blas_thread
from facetflow.kernels.plate import transforms
from facetflow.kernels.plate.convolution import ORDERS, Filter

# The stiffness along rows (cc), of twisting (rc), and along columns (rr), in pixel units.
Stiffness: TypeAlias = tuple[float, float, float]
# (11) on one element: value and slope at its start, then value and slope at its end.
SHAPES = [Polynomial(c) for c in ([1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1])]


def element_matrix(derivative: int) -> NDArray[Any]:
    """Return the integrals (8) of products of this derivative of the shapes, over one element."""
    shapes = [each.deriv(derivative) for each in SHAPES]
    return np.array([[(a * b).integ()(1) for b in shapes] for a in shapes])


@functools.lru_cache(maxsize=16)
@one_blas_thread()
def design(stiffness: Stiffness, tolerance: float) -> dict[str, Filter]:
    """Return a filter for each of `ORDERS`, cut where the tails of all fall below the tolerance."""
    spectra = frequency_responses(stiffness, grid_size(max(stiffness), tolerance))
    quadrants = {name: quadrant_of(each, ORDERS[name]) for name, each in spectra.items()}
    radius = max(_radius(each, tolerance) for each in quadrants.values())
    return {
        name: Filter.fitted(taps[: radius + 1, : radius + 1], ORDERS[name], tolerance)
        for name, taps in quadrants.items()
    }


def grid_size(stiffness: float, tolerance: float) -> int:
    """Return the half side of a periodic grid on which the filters' tails do not meet."""
    sigma = (stiffness / 4) ** 0.25
    return transforms.fast_length(int((3 * max(sigma, 0.5) + 1) * np.log(10 / tolerance)))


def transpose(filters: dict[str, Filter]) -> dict[str, Filter]:
    """Return the filters for the transposed image; designing them anew would cut other tails."""
    by_orders = {each.orders[::-1]: each.transposed for each in filters.values()}
    return {name: by_orders[orders] for name, orders in ORDERS.items()}


def _symbol(derivative: int, frequencies: NDArray[Any]) -> NDArray[Any]:
    """Return the 2x2 transform of a 1-D matrix; it is real if slopes count in units of i."""
    k = element_matrix(derivative)
    turn = np.exp(1j * frequencies)[:, None, None]
    symbol = k[:2, :2] + k[2:, 2:] + k[:2, 2:] * turn + k[2:, :2] / turn
    return (symbol * np.outer([1, -1j], [1, 1j])).real


def frequency_responses(stiffness: Stiffness, size: int) -> dict[str, NDArray[Any]]:
    """Solve (20) on a periodic grid of side `2 * size`, for the frequencies from 0 to pi."""
    omega = np.pi * np.arange(size + 1) / size
    symbols = [_symbol(derivative, omega) for derivative in range(3)]
    responses = np.empty((size + 1, size + 1, 4))
    for row in range(size + 1):
        system: Any = sum(  # (18)
            weight * np.einsum("ab,ncd->nacbd", symbols[down][row], symbols[2 - down])
            for down, weight in enumerate(stiffness)
        )
        system = system.reshape(-1, 4, 4)
        system[:, 0, 0] += 1
        responses[row] = np.linalg.solve(system, np.eye(4)[0])
    value, across, down, twist = np.moveaxis(responses, -1, 0)
    # A second derivative jumps at a node. The mean of its two limits is exact on quadrics.
    second, first = 6 * (np.cos(omega) - 1), 2 * np.sin(omega)
    spectra = {"value": value, "r": down, "c": across, "rc": twist}
    spectra["cc"] = second * value + first * across
    spectra["rr"] = second[:, None] * value + first[:, None] * down
    return spectra


def quadrant_of(spectrum: NDArray[Any], orders: tuple[int, int]) -> NDArray[Any]:
    """Return the taps at offsets from 0 up of a filter with this frequency response."""
    return taps_of(taps_of(spectrum, orders[0]).T, orders[1]).T


def taps_of(spectrum: NDArray[Any], order: int) -> NDArray[Any]:
    """Transform the first axis back, as a sine series for a first derivative."""
    if order == 1:
        return np.pad(transforms.inverse_sine_transform(spectrum[1:-1]), ((1, 1), (0, 0)))
    return transforms.inverse_cosine_transform(spectrum)


def _radius(quadrant: NDArray[Any], tolerance: float) -> int:
    """Return the half side of the square that holds all but this share of the taps' size."""
    copies = np.minimum(np.arange(len(quadrant)), 1) + 1
    inside = (abs(quadrant) * np.outer(copies, copies)).cumsum(0).cumsum(1).diagonal()
    return max(2, int(np.argmax(inside >= (1 - tolerance) * inside[-1])))


def refine(nodes: dict[str, NDArray[Any]], factor: int) -> NDArray[Any]:
    """Evaluate the surface (13) at the centres of finer pixels, from nodes with a margin of one."""
    value = _refine_rows(nodes["value"], nodes["r"], factor)
    across = _refine_rows(nodes["c"], nodes["rc"], factor)
    return _refine_rows(value.T, across.T, factor, order="F").T


def _refine_rows(
    value: NDArray[Any], slope: NDArray[Any], factor: int, order: Any = "C"
) -> NDArray[Any]:
    count = len(value) - 2
    fine = np.empty((count * factor, value.shape[1]), value.dtype, order)
    for phase in range(factor):
        start, offset = divmod((phase + 0.5) / factor + 0.5, 1)
        here, there = (slice(int(start) + k, int(start) + k + count) for k in (0, 1))
        _, h10, h01, h11 = (float(shape(offset)) for shape in SHAPES)
        curve = h01 * (value[there] - value[here]) + h10 * slope[here] + h11 * slope[there]
        fine[phase::factor] = value[here] + curve
    return fine
