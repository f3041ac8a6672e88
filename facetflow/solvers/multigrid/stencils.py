"""Matrices that are stored as stencils of up to 5 x 5 pixels, and their coarser versions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from facetflow.kernels.compiler import Plane
from facetflow.kernels.multigrid import assembly, stencils
from facetflow.kernels.multigrid.assembly import MARGIN, TERMS
from facetflow.kernels.multigrid.stencils import (
    ABSENT,
    FIXED,
    FREE,
    INVERSE,
    SHARED_SLOTS,
    STRIP,
    TAPS,
    coarse_size,
)
from facetflow.kernels.simd.frames import aligned
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import ceil_div
from facetflow.solvers.multigrid import banded
from facetflow.solvers.multigrid.systems import System

Term: TypeAlias = tuple[int, int]  # A finite difference, by its orders down and across.
Weights: TypeAlias = Mapping[Term, float | Plane]  # Of each term's square: overall, or per pixel.
Roles: TypeAlias = NDArray[np.int8]  # FIXED, FREE or ABSENT, for each pixel.
VALUE, BEND_ACROSS, BEND_DOWN, TWIST, STEP_ACROSS, STEP_DOWN = TERMS
STENCIL_SIZE = len(TAPS)
MIXED = SHARED_SLOTS  # The kind of a strip that needs a slot of its own.
BYTES_PER_PIXEL, BYTES_PER_MIXED_PIXEL = 61, 220  # Of the vectors, and of the tables on all grids.


class Stencils(System):
    """`kernels.multigrid.stencils` describes how they are stored."""

    dtype = np.dtype(float)

    def __init__(self, shape: tuple[int, int], kinds: Roles, taps: int) -> None:
        """Lay out a table of zeros. `kinds` has, for each strip, its shared slot or `MIXED`."""
        self.shape, self._slots, self._is_cut = shape, kinds.astype(np.int32), False
        own = np.flatnonzero(kinds == MIXED)
        self._slots.flat[own] = np.arange(SHARED_SLOTS, SHARED_SLOTS + len(own))
        firsts = [(kinds == kind).argmax() for kind in range(SHARED_SLOTS)]
        self._places = np.column_stack(np.divmod(np.append(firsts, own), kinds.shape[1]))
        self._places[:SHARED_SLOTS][kinds.flat[firsts] != range(SHARED_SLOTS)] = -1
        size = len(self._places) * (taps + 1) * STRIP
        self._table = aligned((size,), self.dtype, 0)[:size].reshape(-1, taps + 1, STRIP)

    @classmethod
    def of_energy(cls, weights: Weights, roles: Roles) -> Self:
        """Return the matrix of a weighted sum of squared finite differences.

        A difference is left out if it involves a pixel that is absent, or that lies outside.
        """
        planes = np.array(np.broadcast_arrays(*(np.atleast_2d(weights.get(t, 0.0)) for t in TERMS)))
        padded, bends = _in_strips(roles, MARGIN), planes[1:4].any()
        kinds = _kinds_of_strips(roles)
        kinds[(kinds != ABSENT) & (planes.size > len(TERMS))] = MIXED
        system = cls((len(roles), roles.shape[1]), kinds, 13 if bends else 5)
        assembly.from_energy()(
            planes.astype(float, copy=False), padded, system._places, system._table
        )
        return system._with_free(roles == FREE)

    @classmethod
    def of_planes(cls, planes: Sequence[Plane], free: BoolArray) -> Self:
        """Take a plane for each of `TAPS`. A node whose diagonal entry is zero is fixed too."""
        rows, columns = free.shape
        in_use = _in_strips(free.view(np.int8)).reshape(rows, -1, STRIP) == FREE
        system = cls((rows, columns), np.where(in_use.any(-1), MIXED, ABSENT), STENCIL_SIZE)
        for tap, plane in enumerate(planes):
            system._table[:, tap] = system._by_slot(plane)
        system._table[:SHARED_SLOTS], system._is_cut = 0, True
        return system._with_free(free)

    def _by_slot(self, plane: np.ndarray) -> np.ndarray:
        strips = np.pad(plane, ((0, 0), (0, -self.shape[1] % STRIP))).reshape(len(plane), -1, STRIP)
        return strips[tuple(self._places.T)]

    def _with_free(self, free: BoolArray) -> Self:
        is_free = self._by_slot(free)
        is_free[[FIXED, ABSENT]] = False
        assembly.inversion()(is_free, self._table)
        return self

    def plane(self, tap: int) -> Plane:
        """Return one tap of all stencils."""
        return self._table[self._slots, tap].reshape(self.shape[0], -1)[:, : self.shape[1]]

    def _apply(self, b: Plane, x: Plane, out: Plane, mode: int, steps: Plane) -> None:
        kernel = stencils.application(self._table.shape[1] - 1)
        kernel(self._table, self._slots, b, x, out, mode, steps)

    def direct_solver(self) -> Callable[[Plane], Plane] | None:
        if min(self.shape) > banded.THIN:
            return None
        entries = {(TAPS[k, 0], TAPS[k, 1]): self.plane(k) for k in range(len(self._table[0]) - 1)}
        entries[0, 0] = entries.pop((0, 0)) - sum(entries.values())
        return banded.factorise(entries, self.plane(INVERSE) > 0)

    def coarser(self) -> Self:
        """Return the Galerkin product P^T A P."""
        shape = coarse_size(self.shape[0]), coarse_size(self.shape[1])
        strips = ceil_div(shape[1], STRIP)
        # A coarse strip lies over four rows and three strips.
        kinds = np.pad(self._slots.clip(max=MIXED), ((3, 4), (1, 3)), constant_values=ABSENT)
        kinds = _common_kinds(kinds.astype(np.int8), (4, 3))[2::2, 1::2][: shape[0], :strips]
        coarse = type(self)(shape, kinds, STENCIL_SIZE)
        fine = self._table, self._slots, self._is_cut
        assembly.galerkin_product()(*fine, coarse._places, coarse._table, np.empty((12, 12)))
        # Equations of fourth order need a W-cycle to converge at one rate on any size of grid.
        coarse.corrections = 2 if min(shape) > 4 * banded.THIN else 1
        return coarse._with_free(np.ones(shape, bool))

    def restrict(self, fine: Plane, out: Plane) -> None:
        stencils.restriction()(fine, out, np.empty_like(fine[0]), coarse_size(self.shape[1]))

    def add_prolonged(self, coarse: Plane, x: Plane) -> None:
        lines = np.empty_like(coarse[0]), np.empty_like(x[0])
        stencils.prolongation()(coarse, x, self._table, self._slots, *lines)


def solving_bytes(roles: Roles) -> int:
    """Return about the memory that it takes to solve an energy with one weight for each term."""
    mixed = STRIP * np.count_nonzero(_kinds_of_strips(roles) == MIXED)
    return int(BYTES_PER_PIXEL * roles.size + BYTES_PER_MIXED_PIXEL * mixed)


def _kinds_of_strips(roles: Roles) -> Roles:
    """Return, for each strip, the role of all pixels within a stencil's reach, or else `MIXED`."""
    words = _in_strips(roles).view(np.uint64)
    kinds = np.full(words.shape, MIXED, np.int8)
    for role in range(SHARED_SLOTS):
        kinds[words == np.full(STRIP, role, np.int8).view(np.uint64)] = role
    return _common_kinds(kinds, (5, 3))


def _in_strips(roles: Roles, margin: int = 0) -> Roles:
    """Return a copy that is filled up to whole strips, and by a margin, with absent pixels."""
    widths = (margin, margin), (margin, margin + -roles.shape[1] % STRIP)
    return np.ascontiguousarray(np.pad(roles, widths, constant_values=ABSENT))


def _common_kinds(kinds: Roles, window: tuple[int, int]) -> Roles:
    least = ndimage.minimum_filter(kinds, window, mode="constant", cval=ABSENT)
    most = ndimage.maximum_filter(kinds, window, mode="constant", cval=ABSENT)
    return np.where(least == most, least, np.int8(MIXED))


@functools.lru_cache(maxsize=64)
def prolongation(size: int, halvings: int = 1) -> sparse.csr_array:
    """Return P, which interpolates the nodes of a coarser grid to the `size` pixels of a line."""
    pixel = np.arange(size)
    nearest = pixel // 2 + 1
    nodes = np.concatenate([nearest, nearest + 2 * (pixel % 2) - 1])
    weights = np.repeat([0.75, 0.25], size)
    first = sparse.csr_array((weights, (np.tile(pixel, 2), nodes)), (size, coarse_size(size)))
    return first if halvings == 1 else first @ prolongation(coarse_size(size), halvings - 1)
