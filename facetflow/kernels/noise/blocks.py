"""The block transform that both the estimate and the filter use."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane


@functools.cache
def basis(size: int) -> Plane:
    """Return an orthonormal basis, by rows: a constant, a ramp, and then the cosines of the DCT-II.

    With the ramp in place of the first cosine, a tilted plane takes three coefficients of a block,
    and not half of its first row and column. Even rows are symmetric, and odd ones antisymmetric.
    """
    x = (np.arange(size) + 0.5) / size
    functions = np.cos(np.pi * np.outer(np.arange(size), x))
    functions[1] = 0.5 - x
    q, r = np.linalg.qr(functions.T)
    return (q * np.sign(np.diag(r))).T


def frequencies(size: int) -> Plane:
    """Return each coefficient's distance from the mean's, in half cycles across the block."""
    return np.hypot(*np.indices((size, size)))


class Blocks(NamedTuple):
    """Overlapping blocks of a stack of patches, without those that lack pixels."""

    means: Plane
    energies: Plane  # The squared coefficients, with a row for each block.
    places: NDArray[np.intp]  # Each block's patch, top row and left column.


def transform(patches: Plane, size: int) -> Blocks:
    """Transform the blocks of square patches that start at multiples of half their size."""
    missing = np.isnan(patches)
    places = np.argwhere(block_means(missing.astype(patches.dtype), size) == 0)
    sliding = _sliding_basis(size, patches.shape[-1]).astype(patches.dtype)
    matrix = sliding.reshape(-1, patches.shape[-1])
    products = matrix @ np.where(missing, 0, patches) @ matrix.T
    products = products.reshape(-1, len(sliding), size, len(sliding), size)
    coefficients = products[places[:, 0], places[:, 1], :, places[:, 2]].reshape(-1, size * size)
    means = coefficients[:, 0] / size
    return Blocks(
        means,
        np.square(coefficients, out=coefficients),
        places * np.array([1, size // 2, size // 2]),
    )


def block_means(patches: Plane, size: int) -> Plane:
    """Return the mean of each block, by patch and by the block's place down and across."""
    covers = (_sliding_basis(size, patches.shape[-1])[:, 0] / np.sqrt(size)).astype(patches.dtype)
    return covers @ patches @ covers.T


def second_differences(patches: Plane) -> Plane:
    """Apply [1, -2, 1] along both axes, scaled so that white noise keeps its level."""
    return np.diff(np.diff(patches, 2, axis=1), 2, axis=2) / 6


@functools.cache
def _sliding_basis(size: int, side: int) -> Plane:
    """Return the basis at each place along a line, by place, function and pixel."""
    starts = range(0, side - size + 1, size // 2)
    return np.array([np.pad(basis(size), ((0, 0), (at, side - size - at))) for at in starts])
