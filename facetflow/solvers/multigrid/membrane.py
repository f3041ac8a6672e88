"""The matrix of a membrane, whose coarser grids are membranes on squares of 2 x 2 pixels."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from facetflow.kernels.compiler import Plane
from facetflow.kernels.multigrid import membrane, vectors
from facetflow.kernels.multigrid.membrane import ACROSS, DOWN, INVERSE, OWN, PLANES
from facetflow.kernels.multigrid.stencils import ABSENT, FREE
from facetflow.raster.arrays import BoolArray
from facetflow.solvers.multigrid import banded
from facetflow.solvers.multigrid.stencils import Roles
from facetflow.solvers.multigrid.systems import System


class Membrane(System):
    def __init__(self, shape: tuple[int, int], dtype: DTypeLike) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._planes = vectors.zero_frame((PLANES, *shape), dtype)

    @classmethod
    def of(cls, roles: Roles, data_weight: Plane | float, dtype: DTypeLike) -> Self:
        """Return the matrix of the squared steps between pixels, plus their weighted squares."""
        system, present = cls((len(roles), roles.shape[1]), dtype), roles != ABSENT
        planes = system.interior(system._planes)
        planes[DOWN, :-1] = present[:-1] & present[1:]
        planes[ACROSS, :, :-1] = present[:, :-1] & present[:, 1:]
        planes[OWN] = data_weight
        return system._with_free(roles == FREE)

    def _with_free(self, free: BoolArray) -> Self:
        self.interior(self._planes[INVERSE])[...] = free
        membrane.inversion()(self._planes, self._planes[INVERSE], self.shape[1])
        return self

    def _apply(self, b: Plane, x: Plane, out: Plane, mode: int, steps: Plane) -> None:
        membrane.application()(self._planes, self.shape[1], b, x, out, mode, steps)

    def direct_solver(self) -> Callable[[Plane], Plane] | None:
        if min(self.shape) > banded.THIN:
            return None
        own, down, across, inverse = self.interior(self._planes).astype(float)
        diagonal = own + down + across + np.roll(down, 1, 0) + np.roll(across, 1, 1)
        return banded.factorise({(0, 0): diagonal, (1, 0): -down, (0, 1): -across}, inverse > 0)

    def coarser(self) -> Self:
        coarse = type(self)(((self.shape[0] + 1) // 2, (self.shape[1] + 1) // 2), self.dtype)
        lines = np.empty_like(self._planes[:, 0], order="C")
        membrane.coarsening()(self._planes, coarse._planes, lines, coarse.shape[1])
        return coarse._with_free(np.array(True))

    def restrict(self, fine: Plane, out: Plane) -> None:
        membrane.restriction()(fine, out, (self.shape[1] + 1) // 2)

    def add_prolonged(self, coarse: Plane, x: Plane) -> None:
        membrane.prolongation()(coarse, x, self._planes, np.zeros_like(x[0]), self.shape[1])
