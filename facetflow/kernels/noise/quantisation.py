"""Find the step to which an image was quantised."""

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.curve_fitting import fit_curve

# With fewer distinct values, an image is taken to be quantised only if it looks like photon counts
# or like terraces in whole units. Otherwise it may be a drawing or a mask.
LEAST_DISTINCT = 9


def find_step(patches: Plane) -> Curve | None:
    """Return the step of rounding against the value, or None if the patches are not rounded."""
    distinct, counts = np.unique(patches[np.isfinite(patches)], return_counts=True)
    distinct = distinct.astype(float)
    gaps = np.diff(distinct)
    if len(distinct) < LEAST_DISTINCT:
        return Curve(1.0) if _are_counts_or_terraces(patches, distinct) else None
    # Where values are rare, some multiples of the step are absent, and the gaps are too wide.
    common = np.minimum(counts[:-1], counts[1:]) >= 4
    if common.sum() < 2 or counts[:-1][common].sum() < 0.2 * np.minimum(counts, 64).sum():
        return None
    gaps, middles = gaps[common], distinct[:-1][common] + gaps[common] / 2
    parts = np.array_split(np.arange(len(gaps)), np.clip(len(gaps) // 12, 1, 8))
    values, steps = (
        np.array([np.median(each[part]) for part in parts]) for each in (middles, gaps)
    )
    curve = fit_curve(values, steps, 0.07, 0.07) if np.ptp(steps) else Curve(float(steps[0]))
    regular = abs(np.log(gaps / curve.at(middles))) < 0.3
    return curve if regular.mean() > 0.6 else None


def _are_counts_or_terraces(patches: Plane, distinct: Plane) -> bool:
    """Return whether a few values are the photon counts of a dim image, or a quantised slope."""
    if not (np.diff(distinct) == 1).any():
        return False
    centre, sides = (
        patches[:, 1:-1, 1:-1],
        (patches[:, :-2, 1:-1], patches[:, 2:, 1:-1], patches[:, 1:-1, :-2], patches[:, 1:-1, 2:]),
    )
    isolated = np.logical_and.reduce([centre - side == 1 for side in sides])
    inner = distinct[1:-1][(np.diff(distinct[1:]) == 1) & (np.diff(distinct[:-1]) == 1)]
    is_flat = np.logical_and.reduce([centre == side for side in sides])
    return bool(isolated.sum() >= 10 or np.isin(inner, centre[is_flat]).any())
