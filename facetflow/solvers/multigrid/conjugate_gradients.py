"""The preconditioned conjugate gradient method."""

import math
from dataclasses import dataclass

from facetflow.errors import JobError
from facetflow.kernels.compiler import Plane
from facetflow.kernels.multigrid.vectors import axpby, dot
from facetflow.solvers.multigrid.cycle import Cycle
from facetflow.solvers.multigrid.systems import System

MAX_ITERATIONS = 2000
# Multigrid makes a step's factor about 1. A far larger one is along a direction that a singular
# matrix leaves free, such as the tilt of a plate that is held on one line.
LONGEST_STEP = 1e5


@dataclass(frozen=True)
class StoppingRule:
    """The iteration stops when its last updates are small. One is a pixel's largest change."""

    update: float  # They are no larger than this,
    relative_update: float = 0.0  # or than this share of the largest so far.
    count: int = 3  # Of those updates. One is enough where a later solve will check the result.

    def holds_after(self, updates: list[float]) -> bool:
        if len(updates) < self.count:
            return False
        return max(updates[-self.count :]) <= max(self.update, self.relative_update * max(updates))


def solve(system: System, start: Plane, b: Plane | float, stop: StoppingRule) -> tuple[Plane, int]:
    """Solve A x = b, preconditioned by multigrid; return x and the count of iterations.

    The fixed pixels keep their values from `start`.
    """
    cycle, x, r = Cycle(system), system.to_frame(start), system.to_frame(b)
    system.residual(x, r, out=r)
    # The residual is held in a unit of its own size, so that no square overflows or vanishes.
    r /= (unit := float(max(r.max(), -r.min())) or 1.0)
    p, updates, previous_rho = system.zeros(), list[float](), math.inf
    while not stop.holds_after(updates):
        if len(updates) == MAX_ITERATIONS:
            raise JobError(f"a solve did not converge in {MAX_ITERATIONS} iterations")
        z = cycle(r)
        rho = dot(z, r)
        axpby(p, 1, z, rho / previous_rho)
        curvature = dot(p, a_p := system.product(p, out=cycle.spare))
        if not 0 < rho < LONGEST_STEP * curvature:  # Only rounding error is left.
            break
        alpha = rho / curvature
        updates.append(axpby(x, alpha * unit, p))
        axpby(r, -alpha, a_p)
        previous_rho = rho
    return system.interior(x), len(updates)
