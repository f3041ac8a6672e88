"""The vignette that the parts share: a polynomial in the logarithm, fitted to their gradients."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from facetflow.raster.arrays import FloatArray, IntArray

DEGREE, EDGE_DEGREE, ROUNDS = 6, 14, 6  # The second is along one axis alone, for steep edges.
DOWN, ACROSS = np.array(
    [
        (i, j)
        for i, j in np.ndindex(EDGE_DEGREE + 1, EDGE_DEGREE + 1)
        if 0 < i + j <= (DEGREE if i * j else EDGE_DEGREE)
    ]
).T
LEAST_PARTS = 4  # With fewer, a vignette cannot be told from the scene.
DOUBT = 0.02  # No coefficient is surer than this, or the parts would drift to make up for it.
FEW_PARTS = 24  # With fewer, the fit itself hides most of their scatter.
TABLE = 257  # The side of the table from which it is interpolated.
REACH = 1.06  # In half widths of the usual part. Beyond that the vignette is not extrapolated.


class Gradients(NamedTuple):
    """Pairs of neighbouring bins."""

    parts: IntArray
    terms: FloatArray  # The difference of the vignette's terms between the two.
    means: FloatArray  # In the image's units.

    def rises(self, dark: float) -> FloatArray:
        return np.diff(np.log(self.means - dark))[:, 0]


def terms_at(places: FloatArray) -> FloatArray:
    """Return the polynomials at rows and columns, on the last axis, that run from -1 to 1."""
    both = legendre.legvander((places / REACH).clip(-1, 1), EDGE_DEGREE)
    return both[..., 0, DOWN] * both[..., 1, ACROSS]


def as_table(coefficients: FloatArray) -> FloatArray:
    """Return the vignette on a grid from `-REACH` to `REACH`."""
    lines = legendre.legvander(np.linspace(-1, 1, TABLE), EDGE_DEGREE)
    return lines[:, DOWN] * coefficients @ lines[:, ACROSS].T


def _fit(
    gradients: Gradients, rises: FloatArray, importance: FloatArray | float = 1
) -> tuple[FloatArray, FloatArray]:
    """Return the coefficients and the weights. Each part's roughness weighs its own bins."""
    terms, misfit = gradients.terms, rises
    for _ in range(ROUNDS):
        sizes = np.bincount(gradients.parts, np.sqrt(abs(misfit)))
        rough = (sizes / np.bincount(gradients.parts).clip(1))[gradients.parts] ** 4
        weights = importance / (misfit**2 + 4 * (rough + np.median(rough)) + 1e-12)
        normal = terms.T * weights @ terms
        found = np.linalg.solve(normal + 1e-3 * np.eye(len(normal)), terms.T @ (weights * rises))
        misfit = rises - terms @ found
    return found, weights


def evidence(gradients: Gradients, dark: float) -> tuple[FloatArray, FloatArray]:
    """Return the normal equations that the parts' insides give for the coefficients.

    Neighbouring bins are not independent, so the errors follow from how well the parts agree.
    """
    rises, terms = gradients.rises(dark), gradients.terms
    light = gradients.means.mean(1) - dark  # Errors show where it is bright.
    found, weights = _fit(gradients, rises, np.minimum(light / np.quantile(light, 0.9), 1))
    normal, pulls = terms.T * weights @ terms, terms.T * (weights * (rises - terms @ found))
    by_part = np.array([np.bincount(gradients.parts, each) for each in pulls])
    inverse = np.linalg.pinv(normal + 1e-3 * np.eye(len(normal)), hermitian=True)
    moves, count = inverse @ by_part, np.count_nonzero(by_part.any(0))
    scatter = (moves**2).sum(1) * (1 + (FEW_PARTS / count) ** 2)
    # Seams hardly see the symmetric terms, and what they seem to see of them is the parts' jitter.
    variances = scatter + DOUBT**2 * ((DOWN % 2) | (ACROSS % 2)) + 1e-12
    normal = np.linalg.inv(np.vdot(moves, by_part) / len(normal) * inverse + np.diag(variances))
    return normal, normal @ found


def dark_level(gradients: Gradients) -> float:
    """Return the camera's offset, if the vignette is clearly weaker in dim areas than in bright."""
    gradients = gradients._replace(terms=gradients.terms[:, DOWN + ACROSS <= 2])
    levels = gradients.means.mean(1)
    low, high = np.quantile(levels, [0.1, 0.9])
    is_bright, is_dim = levels > (low + high) / 2, levels < low + (high - low) / 10
    if high < 2 * low or min(is_bright.sum(), is_dim.sum()) < 20 * len(DOWN):
        return 0.0
    bright, dim = (
        Gradients(*(each[chosen] for each in gradients)) for chosen in (is_bright, is_dim)
    )
    # The dim areas' pattern is the measure, so that any error in it makes the offset smaller.
    pattern, rises = bright.terms @ _fit(dim, dim.rises(0))[0], bright.rises(0)
    weighted = _fit(bright, rises)[1] * pattern
    ratio = weighted @ rises / (size := weighted @ pattern + 1e-300)
    error = np.linalg.norm(np.bincount(bright.parts, weighted * (rises - ratio * pattern))) / size
    if ratio < 1.2 + 3 * error:
        return 0.0
    dark = (ratio - 1) / (ratio / np.median(dim.means) - 1 / np.median(bright.means))
    return min(float(dark), 0.9 * float(gradients.means.min()))
