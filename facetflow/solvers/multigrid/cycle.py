"""The multigrid cycle."""

from facetflow.kernels.compiler import Plane
from facetflow.solvers.multigrid.systems import System

# Along a grid with more nodes, a direct solve misses a plate's longest waves, and only smooths.
LONGEST_DIRECT = 16


class Cycle:
    """A preconditioner: calling it with b approximates A^-1 b by one multigrid cycle."""

    def __init__(self, system: System) -> None:
        self.system, self._solve = system, system.direct_solver()
        self._x, self.spare = system.zeros(), system.zeros()  # Between calls, `spare` is free.
        is_coarsest = self._solve and max(system.shape) <= LONGEST_DIRECT
        self._coarse = None if is_coarsest else Cycle(system.coarser())
        self._coarse_b = self._coarse.system.zeros() if self._coarse else self.spare

    def __call__(self, b: Plane) -> Plane:
        """Return the approximate solution, in a buffer that the next call overwrites."""
        system, x = self.system, self._x
        self._smooth(b, from_zero=True)
        if self._coarse:
            for _ in range(system.corrections):
                system.restrict(system.residual(x, b, out=self.spare), self._coarse_b)
                system.add_prolonged(self._coarse(self._coarse_b), x)
                self._smooth(b, from_zero=False)
        return x

    def _smooth(self, b: Plane, from_zero: bool) -> None:
        system, x = self.system, self.system.interior(self._x)
        if not self._solve:
            system.smooth(self._x, self.spare, b, from_zero)
        elif from_zero:
            x[...] = self._solve(system.interior(b))
        else:
            x += self._solve(system.interior(system.residual(self._x, b, out=self.spare)))
