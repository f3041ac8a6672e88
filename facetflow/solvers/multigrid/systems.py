"""Symmetric positive semi-definite matrices A on a pixel grid, and their coarser versions.

On the finest grid, A is given by a quadratic energy x^T A x and applied without being stored. On
every coarser grid it is a stored 5 x 5 stencil.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from facetflow.kernels import multigrid as kernels
from facetflow.kernels.compiler import Plane
from facetflow.kernels.multigrid import FROM_ZERO, PRODUCT, RESIDUAL, SMOOTHED, STORED, TERMS
from facetflow.raster.arrays import BoolArray
from facetflow.solvers.multigrid.transfer import (
    DIFFERENCES,
    coarse_size,
    galerkin_of_stencil,
    galerkin_of_weights,
)

Term: TypeAlias = tuple[int, int]  # A finite difference, by its orders down and across.
Weights: TypeAlias = Mapping[Term, float | Plane]  # Of each term's square: overall, or per pixel.
VALUE, BEND_ACROSS, BEND_DOWN, TWIST, STEP_ACROSS, STEP_DOWN = TERMS
STENCIL_SIZE = 25
# On coarser grids, a diagonal penalty stands in for each fixed pixel: this share of its row's sum.
PENALTY = 0.3
NO_SMOOTHER = np.zeros((1, 2))  # For the modes of the kernel that do not smooth.


class System(ABC):
    """A matrix A on the free pixels of a grid; its rows for fixed pixels are zero.

    Vectors are frames, as `kernels.multigrid` describes, unless a method says otherwise.
    """

    def __init__(
        self, term_bits: int, coefficients: Plane, shape: tuple[int, int], fourth_order: bool
    ) -> None:
        self._term_bits, self._coefficients = term_bits, coefficients
        self.shape, self.dtype, self.fourth_order = shape, coefficients.dtype, fourth_order
        # That of l1-Jacobi: one over each row's absolute sum. It is zero at fixed pixels.
        self.inverse_diagonal = self.zeros()

    def _set_diagonal(self, row_sums: Plane, free: bool | BoolArray) -> None:
        out = self.interior(self.inverse_diagonal)
        np.divide(1, row_sums, out=out, where=free & (row_sums > 0))

    def zeros(self) -> Plane:
        return kernels.zero_frame(self.shape, self.dtype)

    def to_frame(self, values: Plane | float) -> Plane:
        return kernels.to_frame(np.broadcast_to(values, self.shape), self.dtype)

    def interior(self, frame: Plane) -> Plane:
        """Return a view of a frame without its margin."""
        return kernels.interior(frame, self.shape)

    def _apply(
        self, mode: int, x: Plane, b: Plane, out: Plane, steps: Plane = NO_SMOOTHER
    ) -> Plane:
        kernel = kernels.apply_operator(self._term_bits)
        kernel(self._coefficients, self.inverse_diagonal, b, x, out, self.shape[1], mode, steps)
        return out

    def product(self, x: Plane, out: Plane) -> Plane:
        """Return A x."""
        return self._apply(PRODUCT, x, out, out)

    def residual(self, x: Plane, b: Plane, out: Plane) -> Plane:
        """Return b - A x."""
        return self._apply(RESIDUAL, x, b, out)

    def residual_of_planes(self, x: Plane, b: Plane | float) -> Plane:
        """Return b - A x, for vectors without margins."""
        frame = self.to_frame(b)
        return self.interior(self.residual(self.to_frame(x), frame, out=frame))

    def smooth(
        self, x: Plane, spare: Plane, b: Plane, smoother: Plane, from_zero: bool
    ) -> tuple[Plane, Plane]:
        """Improve x, or a zero start, by a smoother. Return the buffer with the result first."""
        self._apply(FROM_ZERO if from_zero else SMOOTHED, x, b, spare, smoother)
        return (spare, x) if len(smoother) % 2 else (x, spare)

    @abstractmethod
    def coarse_stencil(self) -> Plane:
        """Return the Galerkin product P^T A P, as the 25 planes of a stencil."""


class Energy(System):
    """The matrix of a weighted sum of squared finite differences.

    A difference is left out if it involves a pixel that is not `present`, or that lies outside.
    """

    def __init__(
        self,
        weights: Weights,
        present: BoolArray,
        free: bool | BoolArray,
        dtype: DTypeLike = float,
    ) -> None:
        self._terms = [t for t in TERMS if t in weights and (np.ndim(weights[t]) or weights[t])]
        rows, columns = present.shape
        super().__init__(
            term_bits=sum(1 << TERMS.index(term) for term in self._terms),
            coefficients=kernels.zero_frame((len(self._terms), rows, columns), dtype),
            shape=(rows, columns),
            fourth_order=any(sum(term) == 2 for term in self._terms),
        )
        padded = np.pad(present, 1)
        for plane, (down, across) in zip(
            self.interior(self._coefficients), self._terms, strict=True
        ):
            complete = present.copy()
            for r in DIFFERENCES[down]:
                for c in DIFFERENCES[across]:
                    complete &= padded[1 + r : 1 + r + rows, 1 + c : 1 + c + columns]
            np.copyto(plane, weights[down, across], where=complete, casting="same_kind")
        row_sums = self._absolute_row_sums()
        self._set_diagonal(row_sums, free)
        self._penalties = PENALTY * row_sums * ~np.broadcast_to(free, self.shape)

    def _absolute_row_sums(self) -> Plane:
        """Multiply A by a chessboard of signs, since the entries of each row alternate in sign."""
        board = self.zeros()
        board[::2, ::2] = board[1::2, 1::2] = 1
        board[::2, 1::2] = board[1::2, ::2] = -1
        self.inverse_diagonal.fill(1)  # So that `product` takes every pixel for free.
        sums = abs(self.interior(self.product(board, self.zeros())))
        self.inverse_diagonal.fill(0)
        return sums

    def coarse_stencil(self) -> Plane:
        # Making the splines zero at fixed pixels would keep P from separating by axis. A penalty on
        # the values there has much the same effect.
        weights = dict(zip(self._terms, self.interior(self._coefficients), strict=True))
        weights[VALUE] = weights.get(VALUE, 0) + self._penalties
        rows, columns = self.shape
        diagonals = np.zeros((5 * coarse_size(columns), 5 * coarse_size(rows)))
        for order in {across for _, across in weights}:
            terms = (term for term in weights if term[1] == order)
            coarse_rows = sum(galerkin_of_weights(rows, term[0]) @ weights[term] for term in terms)
            diagonals += galerkin_of_weights(columns, order) @ np.transpose(coarse_rows)
        return _as_stencil(diagonals, self.shape)


class Stencil(System):
    """A matrix stored as 25 planes, one for each offset in a 5 x 5 window, in row-major order.

    A node whose diagonal entry is zero is fixed.
    """

    def __init__(
        self,
        planes: Plane,
        free: bool | BoolArray = True,
        fourth_order: bool = True,
        dtype: DTypeLike = float,
    ) -> None:
        _, rows, columns = planes.shape
        super().__init__(STORED, kernels.to_frame(planes, dtype), (rows, columns), fourth_order)
        row_sums = sum((abs(plane) for plane in planes), np.zeros(self.shape))
        diagonal = planes[STENCIL_SIZE // 2]
        self._set_diagonal(row_sums, free & (diagonal > 1e-20 * diagonal.max()))
        self._free = np.pad(self.interior(self.inverse_diagonal) > 0, 2)
        self._all_free = bool(self._free[2:-2, 2:-2].all())

    def _free_entries(self, r: int, c: int) -> Plane:
        """Return the plane at row r and column c of the window, with 0 where a node is fixed."""
        plane = self.interior(self._coefficients[5 * r + c])
        if self._all_free:
            return plane
        return plane * (self._free[2:-2, 2:-2] & self._free[r:, c:][: len(plane), : plane.shape[1]])

    def coarse_stencil(self) -> Plane:
        rows, columns = self.shape
        strips = (np.concatenate([self._free_entries(r, c) for r in range(5)]) for c in range(5))
        coarse_rows = np.concatenate([(galerkin_of_stencil(rows) @ strip).T for strip in strips])
        return _as_stencil(galerkin_of_stencil(columns) @ coarse_rows, self.shape)

    def matrix(self) -> Plane:
        """Return A as a dense matrix, for a small grid."""
        rows, columns = self.shape
        dense, (i, j) = np.zeros((rows, columns, rows + 4, columns + 4)), np.indices(self.shape)
        for r, c in np.ndindex(5, 5):
            dense[i, j, i + r, j + c] = self._free_entries(r, c)
        return dense[..., 2:-2, 2:-2].reshape(rows * columns, -1)


def _as_stencil(diagonals: Plane, fine_shape: tuple[int, int]) -> Plane:
    """Reorder entries from (column offset, column, row offset, row) to planes of a stencil."""
    rows, columns = map(coarse_size, fine_shape)
    by_offsets = diagonals.reshape(5, columns, 5, rows).transpose(2, 0, 3, 1)
    return by_offsets.reshape(STENCIL_SIZE, rows, columns)
