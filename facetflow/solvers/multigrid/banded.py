"""Solve the equations of a small or thin grid directly, as a banded matrix."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import linalg

from facetflow.blas import one_blas_thread
from facetflow.kernels.compiler import Plane
from facetflow.raster.arrays import BoolArray

# Multigrid converges slowly once a grid's nodes lie further apart than the grid is wide.
THIN = 12
# Shares of the diagonal to add. With less, a singular matrix would amplify rounding without bound.
SHIFTS = 1e-7, 1e-4, 1


@one_blas_thread()  # SciPy's BLAS may have been loaded since the task began.
def factorise(
    entries: Mapping[tuple[int, int], Plane], free: BoolArray
) -> Callable[[Plane], Plane]:
    """Return what takes b to x. `entries` has the planes of a symmetric stencil, by offset."""
    if free.shape[1] > len(free):
        solve = factorise({at[::-1]: each.T for at, each in entries.items()}, free.T)
        return lambda b: solve(b.T).T
    (rows, columns), around = free.shape, np.pad(free, 2)
    bands = np.zeros((2 * columns + 3, free.size))
    for (down, across), plane in entries.items():
        if (down, across) >= (0, 0) and abs(across) < columns:
            both = free & around[2 + down :, 2 + across :][:rows, :columns]
            bands[down * columns + across] += (plane * both).ravel()
    diagonal = np.where(free.ravel(), bands[0], 1)
    for shift in SHIFTS:
        bands[0] = diagonal * (1 + shift)
        factor, failure = linalg.lapack.dpbtrf(bands, lower=True)
        if not failure:
            break
    return lambda b: linalg.lapack.dpbtrs(factor, (b * free).ravel(), lower=True)[0].reshape(
        b.shape
    )
