"""What multigrid needs of a symmetric positive semi-definite matrix A on a pixel grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.multigrid import vectors
from facetflow.kernels.multigrid.vectors import FROM_ZERO, PRODUCT, RESIDUAL, SMOOTHED

# The size and the momentum of each step of Chebyshev's polynomial of the fourth kind, which damps
# high frequencies, and needs no lower bound on the spectrum. After an even number, x is in place.
SMOOTHER = np.array([np.array([8 * k + 4, max(2 * k - 1, 0)]) / (2 * k + 3) for k in range(4)])
NO_SMOOTHER = np.array([[1.0, 0.0]])  # For the modes of a kernel that do not smooth.


class System(ABC):
    """A matrix A on the free pixels of a grid; its rows for fixed pixels are zero.

    Vectors are frames, as `kernels.multigrid.vectors` describes, unless a method says otherwise.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    corrections = 1  # By the next coarser grid, in each cycle.

    def zeros(self) -> Plane:
        return vectors.zero_frame(self.shape, self.dtype)

    def to_frame(self, values: Plane | float) -> Plane:
        self.interior(frame := self.zeros())[...] = values
        return frame

    def interior(self, frame: Plane) -> Plane:
        """Return a view of a frame without its margin."""
        return vectors.interior(frame, self.shape)

    def product(self, x: Plane, out: Plane) -> Plane:
        """Return A x."""
        self._apply(out, x, out, PRODUCT, NO_SMOOTHER)
        return out

    def residual(self, x: Plane, b: Plane, out: Plane) -> Plane:
        """Return b - A x."""
        self._apply(b, x, out, RESIDUAL, NO_SMOOTHER)
        return out

    def residual_of_planes(self, x: Plane, b: Plane | float) -> Plane:
        """Return b - A x, for vectors without margins."""
        frame = self.to_frame(b)
        return self.interior(self.residual(self.to_frame(x), frame, out=frame))

    def smooth(self, x: Plane, spare: Plane, b: Plane, from_zero: bool) -> None:
        """Improve x, or a zero start, in place."""
        self._apply(b, x, spare, FROM_ZERO if from_zero else SMOOTHED, SMOOTHER)

    @abstractmethod
    def _apply(self, b: Plane, x: Plane, out: Plane, mode: int, steps: Plane) -> None: ...

    @abstractmethod
    def direct_solver(self) -> Callable[[Plane], Plane] | None:
        """Return what takes b to x, both without margins, if the grid is small or thin."""

    @abstractmethod
    def coarser(self) -> Self:
        """Return the matrix of the next coarser grid."""

    @abstractmethod
    def restrict(self, fine: Plane, out: Plane) -> None:
        """Take a residual to the next coarser grid."""

    @abstractmethod
    def add_prolonged(self, coarse: Plane, x: Plane) -> None:
        """Add a correction from the next coarser grid to the free pixels."""
