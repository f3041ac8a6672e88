"""The "stressed image" of Ran and Farvardin (1992, section III): smooth, but for strong edges.

It minimises a weighted sum of squared differences from the image and of squared second differences
along rows and columns. This is iteratively reweighted: each round lowers the smoothing weight where
the last result is most curved. Values are on the paper's scale of 0 to 255.

Each round is solved by successive over-relaxation, whose best factor follows from the stiffness.
Multigrid is slower, as coarse grids do not follow the edges.
"""

import math
from typing import NamedTuple

import numpy as np

from facetflow.errors import JobError
from facetflow.kernels import stress
from facetflow.kernels.compiler import Plane
from facetflow.raster.boxes import round_up

FULL_SCALE = 255
FIRST_FOLDS = 4.0  # The error should fall by e so many times before it is first measured.
MOST_CHECKS = 100
SLOW_SHARE = 0.5  # Of a sweep's largest change, the most that is of errors which do not oscillate.


class StressModel(NamedTuple):
    """The parameters of the stressed image."""

    stiffness: float  # The smoothing weight where the image is not curved; the data weight is 1.
    beta: float  # A squared curvature of beta / stiffness halves the smoothing weight (III.16).
    rounds: int
    raises_data_weight: bool  # Section V's rule, in place of lowering the smoothing weight.
    tolerance: float  # As a share of the full scale.

    @property
    def halo(self) -> int:
        """The distance in pixels beyond which a cut changes the result by under the tolerance."""
        decay_length = math.sqrt(2) * self.stiffness**0.25
        # Reweighting carries a disturbance about twice as far as one solve does.
        return math.ceil(2 * decay_length * math.log(1 / self.tolerance))

    def errors_allowed(self) -> list[float]:
        """Return each round's limit. Early ones are stricter, as later rounds magnify errors."""
        shares = (max(0.5 * 0.7**later, 0.02) for later in reversed(range(self.rounds)))
        return [FULL_SCALE * self.tolerance * share for share in shares]


def second_differences(image: Plane, axis: int) -> Plane:
    """Return equation (III.3) or (III.4) along an axis; zero at borders and beside holes."""
    result, differences = np.zeros_like(image), np.diff(image, 2, axis)
    inner = result[1:-1] if axis == 0 else result[:, 1:-1]
    np.copyto(inner, differences, where=~np.isnan(differences))
    return result


def stressed_image(image: Plane, model: StressModel) -> Plane:
    """Return the stressed image of a plane. Missing pixels, which are NaN, stay missing."""
    data = stress.frame_of(image)
    x, equations = data.copy(), stress.zero_equations(data)
    correction = equations[:, :, : stress.RIGHT_SIDE]
    for number, error in enumerate(model.errors_allowed()):
        sensitivity = model.stiffness / model.beta if number else 0.0
        rule = (0.0, sensitivity) if model.raises_data_weight else (sensitivity, 0.0)
        stress.copy_from_strips_beside(x)
        stress.weighting()(data, x, equations, float(model.stiffness), *rule)
        stress.copy_from_strips_beside(equations)
        stress.preparation()(x, equations)
        correction[...] = 0
        _relax(equations, model, error)
        x[:, 1:-1] += correction[:, 1:-1]
    return stress.plane_of(x, image.shape)


def _relax(equations: Plane, model: StressModel, error: float) -> None:
    """Sweep until no pixel of the correction is further than `error` from the solution."""
    # Young's factor, from the spectral radius of Jacobi's iteration on blocks, for a constant.
    radius = 1 - 1 / (1 + 4 * model.stiffness)
    factor = 2 / (1 + math.sqrt(1 - radius**2))
    largest = np.zeros(equations.shape[-1], equations.dtype)
    folds = FIRST_FOLDS
    for check in range(MOST_CHECKS):
        sweeps = round_up(math.ceil(folds / -math.log(factor - 1)), stress.FUSED)
        stress.relaxation()(np.array([factor], equations.dtype), equations, sweeps, largest)
        if not check:
            last_place = np.spacing(abs(equations[:, :, : stress.RIGHT_SIDE]).max())
        # The changes do not fall below the correction's rounding, which the sweeps amplify.
        change, rounding = float(largest.max()), (check + 1) * last_place / (2 - factor)
        if (left := SLOW_SHARE * change / (2 - factor)) <= error or change <= rounding:
            return
        folds = math.log(left / error)
    raise JobError(f"the stressed image did not converge: its error is {left:.2g} grey levels")
