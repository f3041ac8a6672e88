"""Blended robust facets: screen out spikes, then average the facets that cover each pixel."""

import numpy as np

from facetflow.kernels.blend import MARGIN, blend
from facetflow.kernels.compiler import Plane
from facetflow.kernels.facets import framed
from facetflow.kernels.noise import Noise
from facetflow.kernels.spikes import screen


def denoise(plane: Plane, noise: Noise, max_change: float | None) -> tuple[Plane, Plane]:
    """Return the cleaned plane, and the chance that each pixel was not a spike."""
    height, width = plane.shape
    values, trust, real = screen(framed(plane, MARGIN), MARGIN, width, *noise)
    core = slice(MARGIN, MARGIN + height), slice(MARGIN, MARGIN + width)
    cleaned = blend(values, trust, width, noise.sigma)[core]
    if max_change is not None:
        np.clip(cleaned, plane - max_change, plane + max_change, out=cleaned)
        # A limit that was rounded outwards is one step too far.
        with np.errstate(invalid="ignore"):
            over = abs(np.subtract(cleaned, plane, dtype=float)) > max_change
        cleaned[over] = np.nextafter(cleaned[over], plane[over])
    return cleaned, real[core]
