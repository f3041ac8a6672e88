"""Derivatives from robust facets: a pixel takes those of the best window that covers it.

That window lies on the pixel's own side of a wall, so the pixel is often at its rim. A quadric's
slope is three times as noisy there as a plane's, so only curvatures come from quadrics.
"""

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.facet.estimators import Psi
from facetflow.kernels.facet.robust import Rules, robust
from facetflow.kernels.terrain import horn

PSI = Psi(huber=1.5, huber_steps=2, hampel=False, a=6.0, b=6.0, c=6.0, steps=2)
# Paradigm 1 keeps a constant only if it fits perfectly. The others would level gentle slopes.
PLANES = Rules(paradigm=1, threshold=0.0, max_order=1, postprocess=True, exponent=4)
QUADRICS = PLANES._replace(max_order=2)


def of_planes(plane: Plane, window: int) -> dict[str, Plane]:
    """Return the first derivatives by row and by column."""
    fit = robust(plane, window, False, PSI, PLANES, ["r", "c", "order", "gamma"])
    # A constant whose inliers could lie in one line is no evidence of level ground.
    too_sparse = (fit.pop("order") == 0) & (fit.pop("gamma") <= window)
    if too_sparse.any():
        for name, values in horn.gradient(plane, slice(None)).items():
            np.copyto(fit[name], values, where=too_sparse)
    return fit


def of_quadrics(plane: Plane, window: int) -> dict[str, Plane]:
    """Return the first and second derivatives; the second are 0 where a plane fits better."""
    return robust(plane, window, False, PSI, QUADRICS, ["r", "c", "rr", "rc", "cc"])
