"""From a detector's counts to line integrals, by the law of Beer and Lambert."""

import numpy as np
from scipy.ndimage import binary_closing

from facetflow.kernels.compiler import Plane

DEAD = 0.02  # A pixel that gains less from the beam than this share of its row's usual is dead.
MANY = 50.0  # Counts are above this, and attenuations below.
WIDEST_STUCK = 3  # In pixels. Without noise, the air around an object is constant as well.


def line_integrals(counts: Plane, flat: np.ndarray, dark: np.ndarray) -> Plane:
    """Return `-log((counts - dark) / (flat - dark))`; the fields have a value for each detector.

    Dead and stuck pixels, and readings that do not exceed the dark field, are NaN.
    """
    gain, signal = np.subtract(flat, dark, dtype=float), counts - dark.astype(float)[:, None]
    is_lit = np.isfinite(gain) & (gain > 0)
    if is_lit.any():
        is_lit &= gain > DEAD * np.median(gain[is_lit])
    is_valid = (is_lit & ~_is_stuck(counts))[:, None] & (signal > 0)
    return -np.log(np.divide(signal, gain[:, None], np.full(signal.shape, np.nan), where=is_valid))


def _is_stuck(counts: Plane) -> np.ndarray:
    """Return which few detectors read the same in all views, between others that do not."""
    varies = np.fmax.reduce(counts, axis=1) > np.fmin.reduce(counts, axis=1)
    return ~varies & binary_closing(varies, np.ones(WIDEST_STUCK + 1))


def look_like_counts(sinogram: Plane) -> bool:
    """Return whether all readings are positive, and highest at both ends, where air should be."""
    profile = np.fmax.reduce(sinogram, axis=1) + np.fmin.reduce(sinogram, axis=1)
    profile = profile[np.isfinite(profile)]
    is_positive = profile.size > 0 and not (sinogram < 0).any()
    if not is_positive:
        return False
    return bool(
        min(profile[0], profile[-1]) > (1 if profile.min() > MANY else 1.05) * profile.mean()
    )
