"""The multigrid cycle, with Chebyshev polynomials as smoothers.

A smoother is a table with one row (step size, momentum) for each degree of its polynomial.
"""

import math

import numpy as np
from scipy import linalg

from facetflow.blas import one_blas_thread
from facetflow.kernels import multigrid as kernels
from facetflow.kernels.compiler import Plane
from facetflow.solvers.multigrid.systems import Stencil, System

COARSEST_NODES = 100  # A grid this small is solved directly.
W_CYCLE_NODES = 1000  # On smaller grids, a second coarse correction costs more than it gains.


def chebyshev_fourth_kind(degree: int) -> Plane:
    """Return a smoother that damps high frequencies, and needs no lower bound on the spectrum."""
    k = np.arange(degree)
    return np.column_stack([8 * k + 4, np.maximum(2 * k - 1, 0)]) / (2 * k + 3)[:, None]


def chebyshev_first_kind(degree: int, least_eigenvalue: float) -> Plane:
    """Return the iteration that reduces the error most on the spectrum [least_eigenvalue, 1]."""
    centre, half_width = (1 + least_eigenvalue) / 2, (1 - least_eigenvalue) / 2
    steps, rho = [(1 / centre, 0.0)], half_width / centre
    for _ in range(degree - 1):
        previous_rho, rho = rho, 1 / (2 * centre / half_width - rho)
        steps.append((2 * rho / half_width, rho * previous_rho))
    return np.array(steps)


SMOOTHER = chebyshev_fourth_kind(4)


class Cycle:
    """A preconditioner: calling it with b approximates A^-1 b by one multigrid cycle.

    It builds up to `depth` coarser levels; with none, it only smooths. `corrections` is the number
    of coarse-grid corrections on this level: 1 for a V-cycle and 2 for a W-cycle.
    """

    def __init__(
        self, system: System, smoother: Plane = SMOOTHER, depth: int = 99, corrections: int = 1
    ) -> None:
        self.system, self._smoother = system, smoother
        self._x, self._spare = system.zeros(), system.zeros()
        self._inverse = self._coarse = None
        self._corrections = corrections if math.prod(system.shape) > W_CYCLE_NODES else 1
        if isinstance(system, Stencil) and math.prod(system.shape) <= COARSEST_NODES:
            self._inverse = _pseudo_inverse(system)
        elif depth:
            # Fourth-order problems need a W-cycle to converge at one rate on any size of grid.
            coarse_corrections = 2 if system.fourth_order else 1
            coarse = Stencil(
                system.coarse_stencil(), fourth_order=system.fourth_order, dtype=system.dtype
            )
            self._coarse = Cycle(coarse, SMOOTHER, depth - 1, coarse_corrections)
            self._coarse_b = coarse.zeros()
            self._coarse_row = np.zeros_like(self._coarse_b[0])
            self._fine_row = np.zeros_like(self._x[0])

    def __call__(self, b: Plane) -> Plane:
        """Return the approximate solution, in a buffer that the next call overwrites."""
        system = self.system
        if self._inverse is not None:
            solution = self._inverse @ system.interior(b).ravel()
            system.interior(self._x)[...] = solution.reshape(system.shape)
            return self._x
        x, spare = system.smooth(self._x, self._spare, b, self._smoother, from_zero=True)
        if self._coarse is None:
            return x
        restrict, prolong = kernels.restriction(), kernels.prolongation()
        rows = self._coarse_row, self._fine_row
        for _ in range(self._corrections):
            residual = system.residual(x, b, out=spare)
            restrict(residual, self._coarse_b, self._fine_row, *self._coarse.system.shape)
            correction = self._coarse(self._coarse_b)
            prolong(correction, x, system.inverse_diagonal, *rows, system.shape[1])
            x, spare = system.smooth(x, spare, b, self._smoother, from_zero=False)
        return x


@one_blas_thread()  # SciPy's BLAS may have been loaded since the task began.
def _pseudo_inverse(system: Stencil) -> Plane:
    """Invert a small system that may be singular. Its diagonal is first scaled to about 1."""
    root = np.sqrt(system.interior(system.inverse_diagonal).ravel(), dtype=float)
    scaling, rounding = np.outer(root, root), 100 * np.finfo(system.dtype).eps
    return linalg.pinvh(system.matrix() * scaling, atol=rounding, rtol=0) * scaling
