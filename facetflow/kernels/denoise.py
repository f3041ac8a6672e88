"""Blended robust facets: screen out spikes, then average the facets that cover each pixel."""

import numpy as np
from scipy import ndimage

from facetflow.kernels.blend import MARGIN, blend
from facetflow.kernels.compiler import Plane
from facetflow.kernels.facets import framed
from facetflow.kernels.noise import Noise
from facetflow.kernels.spikes import screen

SPREAD = 8  # How far what was removed is spread, to keep the mean.


def denoise(
    plane: Plane, noise: Noise, max_change: float | None, keep_mean: bool
) -> tuple[Plane, Plane]:
    """Return the cleaned plane, and the chance that each pixel was not a spike."""
    height, width = plane.shape
    values, trust, real = screen(framed(plane, MARGIN), MARGIN, width, *noise)
    core = slice(MARGIN, MARGIN + height), slice(MARGIN, MARGIN + width)
    cleaned = blend(values, trust, width, noise.sigma)[core]
    if keep_mean:
        cleaned += spread(plane - cleaned)
    if max_change is not None:
        np.clip(cleaned, plane - max_change, plane + max_change, out=cleaned)
        # A limit that was rounded outwards is one step too far.
        with np.errstate(invalid="ignore"):
            over = abs(np.subtract(cleaned, plane, dtype=float)) > max_change
        cleaned[over] = np.nextafter(cleaned[over], plane[over])
    return cleaned, real[core]


def spread(removed: Plane) -> Plane:
    """Share each pixel's value among the valid ones around it, so that the sum stays."""
    tent = SPREAD + 1.0 - abs(np.arange(-SPREAD, SPREAD + 1))

    def blur(values: Plane) -> Plane:
        for axis in (0, 1):
            ndimage.correlate1d(values, tent, axis, values, mode="constant")
        return values

    valid = np.isfinite(removed)
    shares = blur(valid.astype(removed.dtype))
    np.divide(removed, shares, out=shares, where=valid)
    shares[~valid] = 0
    return blur(shares)
