"""The "stressed image" of Ran and Farvardin (1992, section III): smooth, but for strong edges.

It minimises a weighted sum of squared differences from the image and of squared second differences
along rows and columns. This is iteratively reweighted: each round lowers the smoothing weight where
the last result is most curved. Values are on the paper's scale of 0 to 255.
"""

import math
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.cycle import Cycle, chebyshev_first_kind, chebyshev_fourth_kind
from facetflow.solvers.multigrid.systems import BEND_ACROSS, BEND_DOWN, VALUE, Energy, Weights

FULL_SCALE = 255
POLYNOMIAL_DEGREE = 12
# Up to this stiffness, a Chebyshev polynomial alone preconditions faster than multigrid does.
LOW_STIFFNESS = 200


class StressModel(NamedTuple):
    """The parameters of the stressed image."""

    stiffness: float  # The smoothing weight where the image is not curved; the data weight is 1.
    beta: float  # A squared curvature of beta / stiffness halves the smoothing weight.
    rounds: int
    raises_data_weight: bool  # Section V's rule, in place of lowering the smoothing weight.
    tolerance: float  # As a share of the full scale.

    @property
    def halo(self) -> int:
        """The distance in pixels beyond which a cut changes the result by under the tolerance."""
        decay_length = math.sqrt(2) * self.stiffness**0.25
        # Reweighting carries a disturbance about twice as far as one solve does.
        return math.ceil(2 * decay_length * math.log(1 / self.tolerance))

    def weights(self, previous: Plane | None) -> Weights:
        """Return the energy's weights from the previous round's result, or those of the first."""
        uniform: Weights = {VALUE: 1.0, BEND_ACROSS: self.stiffness, BEND_DOWN: self.stiffness}
        if previous is None:
            return uniform
        down, across = (np.square(second_differences(previous, axis)) for axis in (0, 1))
        if self.raises_data_weight:
            return {**uniform, VALUE: 1 + (down + across) * (self.stiffness / self.beta)}
        floor = self.beta / self.stiffness  # It bounds equation (III.16) by the stiffness.
        return {
            VALUE: 1.0,
            BEND_ACROSS: self.beta / (across + floor),
            BEND_DOWN: self.beta / (down + floor),
        }

    def preconditioner(self, system: Energy) -> Cycle:
        if self.stiffness > LOW_STIFFNESS:  # Each coarser level divides the stiffness by 16.
            depth = math.ceil(math.log(self.stiffness / LOW_STIFFNESS, 16))
            return Cycle(system, chebyshev_fourth_kind(POLYNOMIAL_DEGREE), depth)
        # The spectrum starts at 1 / (1 + 32 stiffness). Conjugate gradients deal with its very end.
        least_eigenvalue = 8 / (16 + 32 * self.stiffness)
        return Cycle(system, chebyshev_first_kind(POLYNOMIAL_DEGREE, least_eigenvalue), depth=0)

    def stopping_rules(self) -> list[StoppingRule]:
        """Return each round's rule. Early ones are stricter, as later rounds magnify errors."""
        shares = (max(0.5 * 0.7**later, 0.02) for later in reversed(range(self.rounds)))
        return [StoppingRule(FULL_SCALE * self.tolerance * share) for share in shares]


def second_differences(image: Plane, axis: int) -> Plane:
    """Return equation (III.3) or (III.4) along an axis; zero at borders and beside holes."""
    result, differences = np.zeros_like(image), np.diff(image, 2, axis)
    inner = result[1:-1] if axis == 0 else result[:, 1:-1]
    np.copyto(inner, differences, where=~np.isnan(differences))
    return result


def stressed_image(image: Plane, model: StressModel) -> Plane:
    """Return the stressed image of a plane. Missing pixels, which are NaN, stay missing."""
    present = np.isfinite(image)
    x = data = np.where(present, image, 0)
    previous = None
    for stop in model.stopping_rules():
        weights = model.weights(previous)
        preconditioner = model.preconditioner(Energy(weights, present, True, image.dtype))
        x, _ = solve(preconditioner, x, weights[VALUE] * data, stop)
        previous = np.where(present, x, np.nan)
        del preconditioner  # Or two would be in memory while the next is built.
    return np.where(present, x, np.nan)
