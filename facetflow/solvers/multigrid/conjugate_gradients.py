"""The preconditioned conjugate gradient method."""

import math
from dataclasses import dataclass

from facetflow.errors import JobError
from facetflow.kernels.compiler import Plane
from facetflow.kernels.multigrid import axpby, dot
from facetflow.solvers.multigrid.cycle import Cycle

MAX_ITERATIONS = 2000


@dataclass(frozen=True)
class StoppingRule:
    """The iteration stops when any of these holds. An update is the largest change of a pixel."""

    update: float = 0.0  # The last three updates are no larger than this.
    relative_update: float = 0.0  # They are no larger than this share of the largest so far.
    relative_residual: float = 0.0  # |b - A x| / |b| is no larger than this.


def solve(
    preconditioner: Cycle, start: Plane, b: Plane | float, stop: StoppingRule
) -> tuple[Plane, int]:
    """Solve A x = b by preconditioned conjugate gradients; return x and the iteration count.

    A is the preconditioner's system. Its fixed pixels keep their values from `start`.
    """
    system = preconditioner.system
    x, r = system.to_frame(start), system.to_frame(b)
    residual_goal = stop.relative_residual**2 * dot(r, r)
    system.residual(x, r, out=r)
    p, a_p = system.zeros(), system.zeros()  # The search direction, and A times it.
    updates: list[float] = []
    previous_rho = math.inf
    for _ in range(MAX_ITERATIONS):
        if _has_settled(updates, stop) or (residual_goal and dot(r, r) <= residual_goal):
            break
        z = preconditioner(r)
        rho = dot(z, r)
        axpby(p, 1, z, rho / previous_rho)
        curvature = dot(p, system.product(p, out=a_p))
        if not (rho > 0 and curvature > 0):  # Only rounding error is left.
            break
        alpha = rho / curvature
        updates.append(axpby(x, alpha, p))
        axpby(r, -alpha, a_p)
        previous_rho = rho
    else:
        raise JobError(f"a solve did not converge in {MAX_ITERATIONS} iterations")
    return system.interior(x), len(updates)


def _has_settled(updates: list[float], stop: StoppingRule) -> bool:
    if len(updates) < 3:
        return False
    return max(updates[-3:]) <= max(stop.update, stop.relative_update * max(updates))
