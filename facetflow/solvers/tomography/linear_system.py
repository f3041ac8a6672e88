"""Feasibility operators for a sparse linear system with bounds, for use with `superiorize`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from facetflow.errors import InputError
from facetflow.kernels.compiler import Plane
from facetflow.kernels.tomography import sparse_rows


class LinearSystem:
    """The equations `matrix @ image.ravel() == readings`, with `lower <= image <= upper`.

    Equations with a missing, masked or infinite reading, or without unknowns, are left out.

    Parameters
    ----------
    matrix : 2-D array, dense or sparse
        A row for each reading, and a column for each pixel.
    readings : array
        The right-hand sides.
    lower, upper : float or array
        The bounds of the pixels, in the image's units.
    relaxation : float
        A factor between 0 and 2 on every step.

    Examples
    --------
    >>> system = ff.LinearSystem([[1, 1, 0, 0], [0, 0, 1, 1]], [2, 6])
    >>> system.art(np.zeros((2, 2)))
    array([[1., 1.],
           [3., 3.]])
    """

    def __init__(
        self,
        matrix: ArrayLike | sparse.sparray,
        readings: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        relaxation: float = 1.0,
    ) -> None:
        try:
            matrix = sparse.csr_array(matrix, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                "the matrix must be a dense or sparse array; ART needs its rows"
            ) from None
        readings = np.ma.filled(np.ma.asanyarray(readings, float), np.nan).ravel()
        if matrix.shape[0] != len(readings):
            raise InputError(f"the matrix has {matrix.shape[0]} rows for {len(readings)} readings")
        if not 0 < relaxation < 2:
            raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}")
        norms = matrix.multiply(matrix).sum(axis=1)
        kept = np.isfinite(readings) & (norms > 0)
        self._matrix, self._readings, self._norms = matrix[kept], readings[kept], norms[kept]
        self._rows = self._matrix.indices.astype(np.int64), self._matrix.indptr.astype(np.int64)
        self._bounds, self._relaxation = (lower, upper), relaxation

    def _flat(self, image: Plane) -> Plane:
        if image.size != self._matrix.shape[1]:
            raise InputError(
                f"the image has {image.size} pixels for {self._matrix.shape[1]} columns"
            )
        return np.array(image, float).ravel()

    def art(self, image: Plane) -> Plane:
        """Project onto each equation in turn (Kaczmarz), and then into the bounds."""
        x, gains = self._flat(image), self._relaxation / self._norms
        sparse_rows()(self._matrix.data, *self._rows, self._readings, gains, x)
        return np.clip(x.reshape(image.shape), *self._bounds)

    def blocks(self, image: Plane, count: int = 10) -> Plane:
        """Sweep once by component averaging, in `count` blocks of consecutive equations.

        Within a block, each pixel moves by the mean of the projections that involve it.
        """
        x = self._flat(image)
        for rows in np.array_split(np.arange(len(self._readings)), count):
            block = self._matrix[rows]
            residuals = (self._readings[rows] - block @ x) / self._norms[rows]
            involved = np.maximum(np.bincount(block.indices, minlength=len(x)), 1)
            x += self._relaxation * (block.T @ residuals) / involved
        return np.clip(x.reshape(image.shape), *self._bounds)

    def proximity(self, image: Plane) -> float:
        """Return the root of the summed squared distances to the equations and to the bounds."""
        residuals = self._readings - self._matrix @ self._flat(image)
        beyond = image - np.clip(image, *self._bounds)
        return float(np.sqrt(np.sum(residuals * residuals / self._norms) + np.sum(beyond * beyond)))
