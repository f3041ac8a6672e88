"""The sparse 1-D matrices between a grid and the next coarser one.

A coarse grid holds the coefficients of quadratic B-splines, which are smooth enough for equations
of fourth order. Its nodes overhang the border, so that it represents a plane exactly there too.
Prolongation in 2-D is the product of two 1-D ones, so the Galerkin product P^T A P can be formed
one axis at a time.
"""

import functools

import numpy as np
from scipy import sparse

# For each order of difference: its pixels' offsets from the one it belongs to, and their weights.
DIFFERENCES = ({0: 1}, {0: -1, 1: 1}, {-1: 1, 0: -2, 1: 1})
OFFSETS = range(-2, 3)  # Of a 5 x 5 stencil, along one axis.


def coarse_size(size: int) -> int:
    """Return the number of coarse nodes along a line of `size` pixels."""
    return size // 2 + 2


@functools.lru_cache(maxsize=256)
def prolongation(size: int) -> sparse.csr_array:
    """Return P, which interpolates coarse nodes to the `size` pixels of a line."""
    pixel = np.arange(size)
    nearest = pixel // 2 + 1
    nodes = np.concatenate([nearest, nearest + 2 * (pixel % 2) - 1])
    weights = np.repeat([0.75, 0.25], size)
    return sparse.csr_array((weights, (np.tile(pixel, 2), nodes)), (size, coarse_size(size)))


@functools.lru_cache(maxsize=256)
def galerkin_of_weights(size: int, order: int) -> sparse.csr_array:
    """Return the matrix that takes weights w to the 5 diagonals of (D P)^T diag(w) (D P).

    D is the difference of this order along a line. The diagonals come one after another.
    """
    difference = sum(weight * _shift(size, k) for k, weight in DIFFERENCES[order].items())
    d_p = difference @ prolongation(size)
    return _diagonals_of_product(d_p, d_p)


@functools.lru_cache(maxsize=256)
def galerkin_of_stencil(size: int) -> sparse.csr_array:
    """Return the matrix that takes the 5 diagonals of A to those of P^T A P."""
    p = prolongation(size)
    return sparse.hstack([_diagonals_of_product(p, _shift(size, k) @ p) for k in OFFSETS], "csr")


def _diagonals_of_product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix that takes weights w to the 5 diagonals of left^T diag(w) right."""
    nodes = left.shape[1]
    shifted = (
        right @ sparse.eye_array(nodes, k=-d) if abs(d) < nodes else sparse.csr_array(right.shape)
        for d in OFFSETS
    )
    return sparse.vstack([left.multiply(each).T for each in shifted], "csr")


def _shift(size: int, offset: int) -> sparse.csr_array:
    """Return the matrix that picks, for each pixel, the one at this offset."""
    return sparse.eye_array(size + 4, k=offset, format="csr")[2:-2, 2:-2]
