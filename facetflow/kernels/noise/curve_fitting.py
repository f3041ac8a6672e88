"""Fit a `Curve` to levels that were measured at a few values."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.curve import Curve

UNBOUNDED = 1e6  # In spans: how far a curve that follows a physical law is extrapolated.
ABOVE_COST = 0.6  # Signal can inflate a level, so one above the curve counts less than one below.
# A law that changes the level by less than this factor matters little, and needs more evidence.
SLIGHT, SLIGHT_COST = 1.35, 2.0


class Law(NamedTuple):
    degree: int  # Of the polynomial.
    square_root: bool  # Whether that is the square of the level.
    cost: float  # How much of the loss it must save to be preferred to a constant.


CONSTANT, PHOTONS = Law(0, False, 0.0), Law(1, True, 1.2)
LAWS = CONSTANT, PHOTONS, Law(1, False, 2.2), Law(2, True, 3.0), Law(2, False, 3.3)


def fit_curve(
    values: Plane,
    levels: Plane,
    below: Plane | float = 0.1,
    above: Plane | float = 0.1,
    laws: Sequence[Law] = LAWS,
) -> Curve:
    """Return the simplest law that the levels follow: a constant, photons, speckle or a quadratic.

    The truth may well lie `below` or `above` each level by so much, as a logarithm.
    """
    origin, span = float(values.min()), float(np.ptp(values))
    scale = float(np.exp(np.log(levels).mean()))
    x = (values - origin) / (span or 1)
    possible = [law for law in laws if len(np.unique(x)) > law.degree + (len(laws) > 1)]
    fits = [(*_fit(x, levels / scale, below, above, law), law) for law in possible or [CONSTANT]]
    _, terms, floor, law = min(fits, key=lambda each: each[0] + each[-1].cost)
    constant, linear, quadratic = np.pad(terms, (0, 2 - law.degree)).tolist()
    if not law.degree:
        return Curve(scale * constant)
    rising = quadratic >= 0 and linear + 2 * quadratic > 0
    lowest = -UNBOUNDED if law.degree == 1 and linear < 0 else -1.0 * (linear > 0)
    highest = UNBOUNDED if rising and (law.degree == 1 or law.square_root) else 1.0 + rising
    return Curve(
        scale, origin, span, constant, linear, quadratic, floor, lowest, highest, law.square_root
    )


def _fit(
    x: Plane, levels: Plane, below: Plane | float, above: Plane | float, law: Law
) -> tuple[float, Plane, float]:
    """Return the loss, the terms and the floor of a law's polynomial.

    The best of the polynomials through single levels starts reweighted least squares.
    """
    exponent = 2 if law.square_root else 1
    targets = levels**exponent
    design = np.vander(x, law.degree + 1, increasing=True) / targets[:, None]
    floor, identity = 0.8**exponent * float(targets.min()), np.eye(law.degree + 1)

    def judge(terms: Plane) -> tuple[Plane, Plane]:
        errors = np.log(np.maximum(terms @ design.T, floor / targets)) / exponent
        tolerances, costs = np.where(errors > 0, above, below), np.where(errors > 0, 1, ABOVE_COST)
        squares = (errors / tolerances) ** 2
        return (costs * np.log1p(squares)).sum(-1), costs / (tolerances**2 * (1 + squares))

    def solve(rows: Plane, weights: Plane) -> Plane:
        weighted = rows.mT * weights
        normal = weighted @ rows * (1 + 1e-12 * identity) + 1e-30 * identity
        return np.linalg.solve(normal, weighted.sum(-1, keepdims=True))[..., 0]

    starts = solve(design[_subsets(len(x), law.degree + 1)], np.ones(1))
    terms = starts[np.argmin(judge(starts)[0])]
    loss, weights = judge(terms)
    for _ in range(4):
        better = solve(design, weights)
        new_loss, weights = judge(better)
        if new_loss < loss:
            loss, terms = new_loss, better
    fitted = np.maximum(design @ terms * targets, floor) ** (1 / exponent)
    is_slight = law.degree and fitted.max() < SLIGHT * fitted.min()
    return float(loss) + SLIGHT_COST * is_slight, terms, floor


@functools.cache
def _subsets(count: int, size: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(count), size)))
