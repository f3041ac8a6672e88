"""Fit a `Curve` to levels that were measured at a few values."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.curve import Curve

UNBOUNDED = 1e6  # In spans: how far a curve that follows a physical law is extrapolated.
# From the simplest: the polynomial's degree, and whether it is the square of the level.
LAWS = ((0, False), (1, True), (1, False), (2, True), (2, False))
TOLERANCE = 0.1  # The relative error in a level that costs half as much as an outlier.
TERM_COST = 0.08  # How much of the loss each further term must save.
LEAST_WEIGHT = 0.7  # Of a level in a sparse image, over the mean weight.


def fit_curve(values: Plane, levels: Plane, weights: Plane, sparse: bool = False) -> Curve:
    """Return the simplest law that the levels follow: a constant, photons, speckle or a quadratic.

    Errors are relative. Signal can inflate a measured level, so one that lies far above the curve
    counts for less than one that lies below it.

    In a `sparse` image a few bright objects lie in the dark, and their levels must not be outvoted.
    They weigh more, lines through any two levels compete, and a concave curve stops at its peak.
    """
    if sparse:
        weights = np.maximum(weights, LEAST_WEIGHT * weights.mean())
    origin, span = float(values.min()), float(np.ptp(values))
    scale = float(np.exp(np.average(np.log(levels), weights=weights)))
    x = (values - origin) / (span or 1)
    best = np.inf, Curve(scale)
    for degree, square_root in LAWS:
        if degree and (len(values) < degree + 2 or not span):
            break
        exponent = 2 if square_root else 1
        targets = (levels / scale) ** exponent
        design = np.vander(x, degree + 1, increasing=True) / targets[:, None]
        floor = (1 if sparse else 0.8**exponent) * targets.min()
        errors_of = functools.partial(_errors, design, floor / targets, exponent)
        candidates = [_robust_fit(design, weights, errors_of)]
        if sparse and degree == 1:
            candidates += _lines_through_pairs(x, targets)
        losses = [float(weights @ _losses(errors_of(each))) for each in candidates]
        if (loss := min(losses) + TERM_COST * degree) >= best[0]:
            continue
        terms = candidates[int(np.argmin(losses))]
        constant, linear, quadratic = np.pad(terms, (0, 2 - degree)).tolist()
        rising = quadratic >= 0 and linear + 2 * quadratic > 0
        lowest = -UNBOUNDED if degree == 1 and linear < 0 else -1.0 * (linear > 0)
        highest = UNBOUNDED if rising and (degree == 1 or square_root) else 1.0 + rising
        if sparse and quadratic < 0 < linear:
            highest = min(highest, -linear / (2 * quadratic))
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


def _errors(design: Plane, floors: Plane, exponent: int, terms: Plane) -> Plane:
    """Return by how many tolerances each level lies above a polynomial."""
    return -np.log(np.maximum(design @ terms, floors)) / exponent / TOLERANCE


def _losses(errors: Plane) -> Plane:
    return np.where(errors > 0, errors**2 / (1 + errors**2), np.log1p(errors**2))


def _robust_fit(design: Plane, weights: Plane, errors_of: Callable[[Plane], Plane]) -> Plane:
    """Return the terms that reweighted least squares finds."""
    reweighted, ridge = weights, 1 + 1e-12 * np.eye(design.shape[1])
    for _ in range(6):
        normal = design.T * reweighted
        terms = np.linalg.solve(normal @ design * ridge, normal.sum(1))
        errors = errors_of(terms)
        reweighted = weights / (1 + errors**2) ** np.where(errors > 0, 2, 1)
    return terms


def _lines_through_pairs(x: Plane, y: Plane) -> list[Plane]:
    pairs = [(i, j) for i, j in itertools.combinations(range(len(x)), 2) if x[i] != x[j]]
    slopes = [(y[j] - y[i]) / (x[j] - x[i]) for i, j in pairs]
    return [
        np.array([y[i] - slope * x[i], slope]) for (i, _), slope in zip(pairs, slopes, strict=True)
    ]
