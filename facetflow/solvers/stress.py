"""The stressed image (Ran and Farvardin 1992, section III): smooth but for its strong edges.

Each pixel hangs on a spring, and bars along rows and columns resist bending. Round by round, bars
weaken where they are bent most. Values are on the paper's scale of 255.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.solvers.multigrid import Cycle, Stop, solve
from facetflow.solvers.systems import BEND_ACROSS, BEND_DOWN, VALUE, Energy, Term

SMOOTHING_STEPS = 14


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
        """A level divides the bars' stiffness by 16. From 200 down, smoothing alone is faster."""
        return Cycle(energy, SMOOTHING_STEPS, max(0, math.ceil(math.log(self.stiffness / 200, 16))))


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
    for _ in range(settings.rounds):
        current = _round(settings, settings.weights(stressed), present, data, current)
        stressed = np.where(present, current, np.nan)
    return np.where(present, current, np.nan)


def _round(
    settings: Stress, weights: dict[Term, Any], present: Any, data: Plane, start: Plane
) -> Plane:
    cycle = settings.cycle(Energy(weights, present, True, data.dtype))
    return solve(cycle, start, weights[VALUE] * data, Stop(255 * settings.tolerance / 8))[0]
