"""Conjugate gradients, preconditioned by a multigrid cycle."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from facetflow.errors import JobError
from facetflow.kernels import multigrid
from facetflow.kernels.compiler import Plane
from facetflow.solvers.multigrid.systems import Stencil, System

COARSEST_NODES = 100
REVISITED_NODES = 1000  # On smaller grids, a second visit costs more than it gains.
MOST_ITERATIONS = 2000


def damping_steps(count: int) -> Plane:
    """Return Chebyshev's steps of the fourth kind, which need no lower bound on the spectrum."""
    k = np.arange(count)
    return np.column_stack([8 * k + 4, np.maximum(2 * k - 1, 0)]) / (2 * k + 3)[:, None]


def solving_steps(count: int, least: float) -> Plane:
    """Return Chebyshev's steps of the first kind, the best for a spectrum from `least` to 1."""
    middle, half = (1 + least) / 2, (1 - least) / 2
    steps, ratio = [(1 / middle, 0.0)], half / middle
    for _ in range(count - 1):
        earlier, ratio = ratio, 1 / (2 * middle / half - ratio)
        steps.append((2 * ratio / half, ratio * earlier))
    return np.array(steps)


STEPS = damping_steps(4)


class Cycle:
    """A system with its coarser levels, as many as `depth`, and the buffers to cycle over them."""

    def __init__(
        self, system: System, steps: Plane = STEPS, depth: int = 99, visits: int = 1
    ) -> None:
        self.system, self._steps = system, steps
        self._x, self._spare = system.zeros(), system.zeros()
        self._inverse = self._below = None
        self._visits = visits if math.prod(system.shape) > REVISITED_NODES else 1
        if isinstance(system, Stencil) and math.prod(system.shape) <= COARSEST_NODES:
            root = np.sqrt(system.inside(system.scale).ravel(), dtype=float)
            balanced = system.matrix() * np.outer(root, root)
            noise = 100 * np.finfo(system.dtype).eps
            self._inverse = linalg.pinvh(balanced, atol=noise, rtol=0) * np.outer(root, root)
        elif depth:
            # Fourth-order problems need a W-cycle to converge evenly at any size.
            revisits = 2 if system.bends else 1
            coarse = Stencil(system.coarse_stencil(), bends=system.bends, dtype=system.dtype)
            self._below, self._b = Cycle(coarse, STEPS, depth - 1, revisits), coarse.zeros()
            self._lines = np.zeros_like(self._b[0]), np.zeros_like(self._x[0])

    def __call__(self, b: Plane) -> Plane:
        """Return an approximate solution, in a buffer that the next call reuses."""
        system = self.system
        if self._inverse is not None:
            system.inside(self._x)[...] = (self._inverse @ system.inside(b).ravel()).reshape(
                system.shape
            )
            return self._x
        x, spare = system.smooth(self._x, self._spare, b, self._steps, from_zero=True)
        if self._below is None:
            return x
        for _ in range(self._visits):
            residual = system.residual(x, b, spare)
            multigrid.restriction()(residual, self._b, self._lines[1], *self._below.system.shape)
            multigrid.prolongation()(
                self._below(self._b), x, system.scale, *self._lines, system.shape[1]
            )
            x, spare = system.smooth(x, spare, b, self._steps, from_zero=False)
        return x


@dataclass(frozen=True)
class Stop:
    """When to stop: at whichever comes first."""

    step: float = 0.0  # Three steps in a row moved no pixel further than this,
    share: float = 0.0  # or than this share of the largest step;
    residual: float = 0.0  # or the residual's norm is this share of the right side's.


def solve(cycle: Cycle, start: Plane, pull: Plane | float, stop: Stop) -> tuple[Plane, int]:
    """Minimise the energy less twice `pull` times the values; return them and the iterations.

    Fixed pixels keep their values from `start`.
    """
    system = cycle.system
    x, b = system.framed(start), system.framed(pull)
    goal = stop.residual**2 * multigrid.dot(b, b)
    residual, direction, image = system.residual(x, b, b), system.zeros(), system.zeros()
    steps: list[float] = []
    earlier = math.inf
    for _ in range(MOST_ITERATIONS):
        small = len(steps) > 2 and max(steps[-3:]) <= max(stop.step, stop.share * max(steps))
        if small or (goal and multigrid.dot(residual, residual) <= goal):
            break
        guess = cycle(residual)
        energy = multigrid.dot(guess, residual)
        multigrid.combine(direction, 1, guess, energy / earlier)
        curvature = multigrid.dot(direction, system.product(direction, image))
        if not (energy > 0 and curvature > 0):  # Only rounding is left.
            break
        steps.append(multigrid.combine(x, energy / curvature, direction))
        multigrid.combine(residual, -energy / curvature, image)
        earlier = energy
    else:
        raise JobError(f"a solve did not converge in {MOST_ITERATIONS} iterations")
    return system.inside(x), len(steps)
