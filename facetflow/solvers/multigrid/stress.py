"""The stressed image (Ran and Farvardin 1992, section III): smooth but for its strong edges.

Each pixel hangs on a spring, and bars along rows and columns resist bending. Round by round, bars
weaken where they are bent most. Values are on the paper's scale of 255.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.solvers.multigrid.cycle import Cycle, Stop, damping_steps, solve, solving_steps
from facetflow.solvers.multigrid.systems import BEND_ACROSS, BEND_DOWN, VALUE, Energy, Term

STEPS = 12  # Of the polynomial that preconditions.
LIMP = 200  # Up to this stiffness, the polynomial alone is faster than with coarser levels.


class Stress(NamedTuple):
    stiffness: float
    beta: float
    rounds: int
    springs: bool  # Section V's rule: springs stiffen, in place of bars weakening.
    tolerance: float  # A share of 255.

    @property
    def halo(self) -> int:
        """A disturbance fades by e in this length, and the rounds carry it about twice as far."""
        return math.ceil(2 * math.sqrt(2) * self.stiffness**0.25 * math.log(1 / self.tolerance))

    def weights(self, stressed: Plane | None) -> dict[Term, Any]:
        """Return the energy's weights for the round after this result, or for the first."""
        if stressed is None:
            return {VALUE: 1.0, BEND_ACROSS: self.stiffness, BEND_DOWN: self.stiffness}
        down, across = (np.square(bends(stressed, axis)) for axis in (0, 1))
        if self.springs:
            return self.weights(None) | {VALUE: 1 + (down + across) * (self.stiffness / self.beta)}
        least = self.beta / self.stiffness  # (III.16), bounded.
        return {
            VALUE: 1.0,
            BEND_ACROSS: self.beta / (across + least),
            BEND_DOWN: self.beta / (down + least),
        }

    def cycle(self, energy: Energy) -> Cycle:
        if self.stiffness > LIMP:  # A level divides the stiffness by 16.
            depth = math.ceil(math.log(self.stiffness / LIMP, 16))
            return Cycle(energy, damping_steps(STEPS), depth)
        # The spectrum starts at 1 / (1 + 32 stiffness). Conjugate gradients deal with its very end.
        return Cycle(energy, solving_steps(STEPS, 8 / (16 + 32 * self.stiffness)), depth=0)

    def stops(self) -> list[Stop]:
        """Each round magnifies the errors of those before it, so the first are solved closest."""
        later = np.arange(self.rounds)[::-1]
        return [Stop(255 * self.tolerance * max(0.5 * 0.7**each, 0.02)) for each in later]


def bends(image: Plane, axis: int) -> Plane:
    """Return the second differences (III.3) or (III.4); zero where they reach no pixel."""
    result = np.zeros_like(image)
    inner = result[1:-1] if axis == 0 else result[:, 1:-1]
    np.copyto(inner, found := np.diff(image, 2, axis), where=found == found)
    return result


def stress(image: Plane, settings: Stress) -> Plane:
    """Return the stressed image of one with NaN for missing."""
    present = np.isfinite(image)
    current = data = np.where(present, image, 0)
    stressed = None
    for stop in settings.stops():
        weights = settings.weights(stressed)
        cycle = settings.cycle(Energy(weights, present, True, image.dtype))
        current, _ = solve(cycle, current, weights[VALUE] * data, stop)
        stressed = np.where(present, current, np.nan)
        del cycle  # Or two would be held while the next is built.
    return np.where(present, current, np.nan)
