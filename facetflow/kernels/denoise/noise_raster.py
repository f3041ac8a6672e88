"""Use a noise level that the user gives for each pixel, which may jump from one to the next.

The filters expect a level that varies slowly. So very noisy pixels are first moved towards their
neighbours, the filters then run at the local RMS level, and at the end the pixels that are more
precise than that get a share of their own values back.
"""

import itertools

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.denoise.parameters import MARGIN
from facetflow.kernels.facet.fitting import FAR_OUT
from facetflow.kernels.simd.windows import window_mean

WIDEST_RATIO = 1e5  # Levels are held within this factor of the reference: weights go by level^-4.
FILL_RADIUS = 7  # A pixel without a level takes the mean of those this near, or else the reference.
LOCAL_RADIUS = 2  # Of the window of the local RMS level.
NOISY_RATIO = 3.0  # A pixel is very noisy if its variance is over so many times the local one.
ESTIMATE_VARIANCE = 0.25  # Of a filtered pixel, as a share of the local variance.


class GivenLevels:
    """The levels over one frame. The constructor changes the frame's very noisy pixels in place."""

    def __init__(self, frame: Plane, levels: Plane, reference_level: float) -> None:
        variances = np.square(_as_frame(levels / reference_level, frame))
        _damp_noisy_pixels(frame, variances, reference_level)
        local = _local_mean(variances)
        ratios = np.divide(variances, local, out=variances)
        # The Wiener gain at a pixel's own variance, rescaled to be 0 at the local variance, which
        # the filters have allowed for, and 1 at no variance.
        self._own_shares = np.maximum(
            ESTIMATE_VARIANCE * (1 - ratios) / (ESTIMATE_VARIANCE + ratios), 0
        )
        self.multiples = np.sqrt(local, out=local)  # Of the reference level, for the filters.

    def favour_precise_pixels(self, values: Plane, cleaned: Plane) -> None:
        """Move `cleaned` back towards the values that are more precise than their neighbours."""
        shift = np.subtract(values, cleaned)
        shift *= self._own_shares
        np.add(cleaned, shift, out=cleaned, where=self._own_shares > 0)


def _as_frame(multiples: Plane, like: Plane) -> Plane:
    """Return the levels with a frame's margins, within bounds, and with none missing."""
    margins = [(MARGIN, a - b - MARGIN) for a, b in zip(like.shape, multiples.shape, strict=True)]
    frame = np.pad(multiples, margins, "edge").astype(like.dtype, "C", copy=False)
    np.clip(frame, 1 / WIDEST_RATIO, WIDEST_RATIO, out=frame)
    if (missing := np.isnan(frame)).any():
        means = window_mean(frame.copy(), (~missing).astype(frame.dtype), FILL_RADIUS)
        np.copyto(frame, np.where(means > 0, means, 1), where=missing)
    return frame


def _local_mean(variances: Plane) -> Plane:
    return window_mean(variances.copy(), np.ones_like(variances), LOCAL_RADIUS)


def _damp_noisy_pixels(frame: Plane, variances: Plane, unit: float) -> None:
    """Blend very noisy pixels with the inverse-variance mean of 3 x 3, and update the variances.

    Where those nine differ much, as at an edge, their mean is a poor guess and counts for less.
    """
    limits = NOISY_RATIO * _local_mean(variances)
    noisy = rows, columns = np.nonzero((variances > limits) & np.isfinite(frame))
    values, own = frame[noisy], variances[noisy]
    precision, total, squares = np.zeros((3, len(values)), frame.dtype)
    for r, c in itertools.product((-1, 0, 1), repeat=2):
        with np.errstate(over="ignore"):
            gaps = np.clip((frame[rows + r, columns + c] - values) / unit, -FAR_OUT, FAR_OUT)
        weights = np.where(np.isnan(gaps), 0, 1 / variances[rows + r, columns + c])
        np.nan_to_num(gaps, copy=False)
        precision += weights
        total += weights * gaps
        squares += weights * gaps**2
    mean = total / precision
    spread = np.maximum(squares / precision - mean**2, 0)
    kept = np.maximum(limits[noisy] / own, spread / (spread + own))
    frame[noisy] = values + (1 - kept) * mean * unit
    neighbours = 9 / precision  # The harmonic mean of their variances.
    variances[noisy] = kept**2 * own + (1 - kept**2) * neighbours
