"""Symmetric systems on a grid, and their coarser versions.

The finest grid's system is an energy: weighted squares of values and of their differences, applied
without a matrix. A coarser grid holds the same energy for quadratic B-splines, which are smooth
enough for fourth order and give a 5x5 stencil on every level. Their nodes overhang the border, so
that a plane costs no energy there either.
"""

import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from facetflow.kernels import multigrid
from facetflow.kernels.compiler import Plane
from facetflow.kernels.multigrid import FROM_ZERO, PRODUCT, RESIDUAL, SMOOTHED, STORED, TERMS

Term: TypeAlias = tuple[int, int]
VALUE, BEND_ACROSS, BEND_DOWN, TWIST, STEP_ACROSS, STEP_DOWN = TERMS
# By order: the offsets of a difference's pixels from the one it belongs to, and their weights.
DIFFERENCES = (((0,), (1,)), ((0, 1), (-1, 1)), ((-1, 0, 1), (1, -2, 1)))
PINNING = 0.3
ONCE = np.zeros((1, 2))  # The steps of what is no smoother.


def coarser(size: int) -> int:
    return size // 2 + 2


class System:
    """A matrix on the free pixels of a grid. Vectors are framed planes; see `kernels.grids`."""

    def __init__(self, terms: int, planes: Plane, shape: tuple[int, int], bends: bool) -> None:
        self.bends = bends  # Whether it may be of fourth order.
        self.terms, self.planes, self.shape, self.dtype = terms, planes, shape, planes.dtype
        self.scale = self.zeros()  # The inverse of each row's absolute sum; zero where fixed.

    def _set_scale(self, sums: Plane, free: Any) -> None:
        np.divide(1, sums, out=self.inside(self.scale), where=free & (sums > 0))

    def zeros(self) -> Plane:
        return multigrid.blank(self.shape, self.dtype)

    def inside(self, frame: Any) -> Any:
        return multigrid.inside(frame, self.shape)

    def _operate(self, mode: int, x: Plane, b: Plane, out: Plane, steps: Plane = ONCE) -> Plane:
        multigrid.operate(self.terms)(
            self.planes, self.scale, b, x, out, self.shape[1], mode, steps
        )
        return out

    def product(self, x: Plane, out: Plane) -> Plane:
        return self._operate(PRODUCT, x, out, out)

    def residual(self, x: Plane, b: Plane, out: Plane) -> Plane:
        return self._operate(RESIDUAL, x, b, out)

    def residual_of(self, values: Plane, pull: Any) -> Plane:
        """Return the residual of plain planes."""
        x, b = self.framed(values), self.framed(pull)
        return self.inside(self.residual(x, b, b))

    def framed(self, values: Any) -> Plane:
        return multigrid.enframe(np.broadcast_to(values, self.shape), self.dtype)

    def smooth(
        self, x: Plane, spare: Plane, b: Plane, steps: Plane, from_zero: bool
    ) -> tuple[Plane, Plane]:
        """Damp the rough part of the error; return the buffer that holds x, then the other."""
        self._operate(FROM_ZERO if from_zero else SMOOTHED, x, b, spare, steps)
        return (spare, x) if len(steps) % 2 else (x, spare)

    def coarse_stencil(self) -> Plane:
        """Return the next level's stencil, as 25 planes."""
        raise NotImplementedError


class Energy(System):
    """Weighted squares of differences. One that reaches an absent pixel, or outside, is dropped."""

    def __init__(
        self,
        weights: Mapping[Term, Any],
        present: NDArray[np.bool_],
        free: Any,
        dtype: DTypeLike = float,
    ) -> None:
        self.kinds = [
            term for term in TERMS if term in weights and (np.ndim(weights[term]) or weights[term])
        ]
        shape = rows, columns = present.shape
        planes = multigrid.blank((len(self.kinds), rows, columns), dtype)
        bits = sum(1 << TERMS.index(term) for term in self.kinds)
        super().__init__(bits, planes, (rows, columns), any(sum(term) == 2 for term in self.kinds))
        around = np.pad(present, 1)
        for plane, term in zip(self.inside(planes), self.kinds, strict=True):
            whole = present.copy()
            for r in DIFFERENCES[term[0]][0]:
                for c in DIFFERENCES[term[1]][0]:
                    whole &= around[1 + r : 1 + r + rows, 1 + c : 1 + c + columns]
            np.copyto(plane, weights[term], where=whole, casting="same_kind")

        # Each difference alternates in sign, so a chessboard brings out the absolute sums.
        board = self.zeros()
        board[::2, ::2] = board[1::2, 1::2] = 1
        board[::2, 1::2] = board[1::2, ::2] = -1
        self.scale.fill(1)
        sums = abs(self.inside(self.product(board, self.zeros())))
        self.scale.fill(0)
        self._set_scale(sums, free)
        self._pinned = PINNING * sums * ~np.broadcast_to(free, shape)

    def coarse_stencil(self) -> Plane:
        # Cutting the splines off at fixed pixels would not separate. A spring about as stiff as
        # the pixel's own row of the matrix has much the same effect, and does.
        planes = dict(zip(self.kinds, self.inside(self.planes), strict=True))
        planes[VALUE] = planes.get(VALUE, 0) + self._pinned
        rows, columns = self.shape
        gathered = np.zeros((5 * coarser(columns), 5 * coarser(rows)))
        for order in {across for _, across in planes}:
            alike = (term for term in planes if term[1] == order)
            down: Any = sum(_gather_term(rows, term[0]) @ planes[term] for term in alike)
            gathered += _gather_term(columns, order) @ down.T
        return _as_planes(gathered, self.shape)


class Stencil(System):
    """A stored 5x5 stencil. A node without a diagonal is fixed."""

    def __init__(
        self, planes: Plane, free: Any = True, bends: bool = True, dtype: DTypeLike = float
    ) -> None:
        _, rows, columns = planes.shape
        super().__init__(STORED, multigrid.enframe(planes, dtype), (rows, columns), bends)
        sums = sum((abs(plane) for plane in planes), np.zeros(self.shape))
        self._set_scale(sums, free & (planes[12] > 1e-20 * planes[12].max()))
        self._free = np.pad(self.inside(self.scale) > 0, 2)
        self._all_free = bool(self._free[2:-2, 2:-2].all())

    def between_free(self, r: int, c: int) -> Plane:
        """Return one plane of the stencil, without what links a fixed node."""
        plane = self.inside(self.planes[5 * r + c])
        if self._all_free:
            return plane
        return plane * (self._free[2:-2, 2:-2] & self._free[r:, c:][: len(plane), : plane.shape[1]])

    def coarse_stencil(self) -> Plane:
        rows, columns = self.shape
        strips = (np.concatenate([self.between_free(r, c) for r in range(5)]) for c in range(5))
        down = np.concatenate([(_gather_stencil(rows) @ strip).T for strip in strips])
        return _as_planes(_gather_stencil(columns) @ down, self.shape)

    def matrix(self) -> NDArray[Any]:
        """Return the dense matrix of a small grid."""
        rows, columns = self.shape
        dense, (i, j) = np.zeros((rows, columns, rows + 4, columns + 4)), np.indices(self.shape)
        for r, c in np.ndindex(5, 5):
            dense[i, j, i + r, j + c] = self.between_free(r, c)
        return dense[..., 2:-2, 2:-2].reshape(rows * columns, -1)


def _as_planes(gathered: Plane, fine: tuple[int, int]) -> Plane:
    rows, columns = map(coarser, fine)
    return gathered.reshape(5, columns, 5, rows).transpose(2, 0, 3, 1).reshape(25, rows, columns)


@functools.lru_cache(maxsize=256)
def splines(size: int) -> Any:
    """Return the matrix that takes coarse nodes to the pixels of a line."""
    pixel = np.arange(size)
    near = pixel // 2 + 1
    nodes = np.concatenate([near, near + 2 * (pixel % 2) - 1])
    weights = np.repeat([0.75, 0.25], size)
    return sparse.csr_array((weights, (np.tile(pixel, 2), nodes)), (size, coarser(size)))


def _products(left: Any, right: Any) -> Any:
    """Return, for each offset d and node k, the column `left[:, k] * right[:, k + d]` as a row."""
    nodes = left.shape[1]
    shifted = (
        right @ sparse.eye_array(nodes, k=-d) if abs(d) < nodes else 0 * right for d in range(-2, 3)
    )
    return sparse.vstack([left.multiply(each).T for each in shifted], "csr")


def _shift(size: int, offset: int) -> Any:
    return sparse.eye_array(size + 4, k=offset, format="csr")[2:-2, 2:-2]


@functools.lru_cache(maxsize=256)
def _gather_term(size: int, order: int) -> Any:
    difference = sum(w * _shift(size, k) for k, w in zip(*DIFFERENCES[order], strict=True))
    return _products(*[difference @ splines(size)] * 2)


@functools.lru_cache(maxsize=256)
def _gather_stencil(size: int) -> Any:
    parts = [_products(splines(size), _shift(size, k) @ splines(size)) for k in range(-2, 3)]
    return sparse.hstack(parts, "csr")
