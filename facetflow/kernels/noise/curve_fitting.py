"""Fit a `Curve` to levels that were measured at a few values."""

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.curve import Curve

UNBOUNDED = 1e6  # In spans: how far a curve that follows a physical law is extrapolated.
# From the simplest: the polynomial's degree, and whether it is the square of the level.
LAWS = ((0, False), (1, True), (1, False), (2, True), (2, False))
TOLERANCE = 0.1  # The relative error in a level that costs half as much as an outlier.
TERM_COST = 0.08  # How much of the loss each further term must save.


def fit_curve(values: Plane, levels: Plane, weights: Plane) -> Curve:
    """Return the simplest law that the levels follow: a constant, photons, speckle or a quadratic.

    Errors are relative. Signal can inflate a measured level, so one that lies far above the curve
    counts for less than one that lies below it.
    """
    origin, span = float(values.min()), float(np.ptp(values))
    scale = float(np.exp(np.average(np.log(levels), weights=weights)))
    x = (values - origin) / (span or 1)
    best = np.inf, Curve(scale)
    for degree, square_root in LAWS:
        if degree and (len(values) < degree + 2 or not span):
            break
        exponent = 2 if square_root else 1
        targets = (levels / scale) ** exponent
        design, reweighted = np.vander(x, degree + 1, increasing=True) / targets[:, None], weights
        floor = 0.8**exponent * targets.min()
        for _ in range(6):
            normal = design.T * reweighted
            terms = np.linalg.solve(
                normal @ design * (1 + 1e-12 * np.eye(degree + 1)), normal.sum(1)
            )
            errors = -np.log(np.maximum(design @ terms, floor / targets)) / exponent / TOLERANCE
            losses = np.where(errors > 0, errors**2 / (1 + errors**2), np.log1p(errors**2))
            reweighted = weights / (1 + errors**2) ** np.where(errors > 0, 2, 1)
        if (loss := weights @ losses + TERM_COST * degree) >= best[0]:
            continue
        constant, linear, quadratic = np.pad(terms, (0, 2 - degree)).tolist()
        rising = quadratic >= 0 and linear + 2 * quadratic > 0
        lowest = -UNBOUNDED if degree == 1 and linear < 0 else -1.0 * (linear > 0)
        highest = UNBOUNDED if rising and (degree == 1 or square_root) else 1.0 + rising
        curve = Curve(
            scale,
            origin,
            span,
            constant,
            linear,
            quadratic,
            float(floor),
            lowest,
            highest,
            square_root,
        )
        best = loss, curve if degree else Curve(scale * constant)
    return best[1]
