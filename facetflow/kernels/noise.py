"""Estimate an image's noise and its spikes from patches of it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage, special

QUIET_SHARE = 0.3  # Of the windows, the smoothest; only these measure the noise.
SPIKE = 4.2  # In standard deviations. Gaussian noise goes further 3 times in 100,000.
LEAST_RATE, USUAL_SPREAD = 1e-4, 10.0


class Noise(NamedTuple):
    sigma: float  # The standard deviation of ordinary pixels.
    spike_rate: float
    spike_spread: float  # The standard deviation of spikes, in sigmas.


def estimate(patches: NDArray[Any], sigma: float | None = None) -> Noise:
    """Describe the noise in a stack of patches with NaN for missing; `sigma` may be known."""
    valid = patches[np.isfinite(patches)].astype(float)
    low, high = np.quantile(valid, [0.02, 0.98]) if valid.size else (0.0, 0.0)
    # Even exact data has its rounding. The floor also keeps the kernels' ratios within range.
    precision = np.finfo(patches.dtype)
    floor = max(float(precision.eps) * max(abs(low), abs(high), 8 * (high - low)), 1e-30)
    scaled = (np.where(np.isfinite(patches), patches, np.nan).astype(float) - low) / floor
    if sigma is None:
        sigma = max(_sigma(scaled) * floor, _quantum(valid) / np.sqrt(12))
    sigma = max(sigma, floor)
    return Noise(float(sigma), *_spikes(scaled * (floor / sigma)))


def _energies(patches: NDArray[Any], window: int) -> tuple[NDArray[Any], NDArray[Any], int]:
    """Expand every window in orthonormal polynomials, and sum the squared coefficients.

    Return the sum over the low degrees above the plane, the mean over the high ones, and how many
    of those there are.
    """
    basis = np.linalg.qr(np.vander(np.arange(window) - window // 2, increasing=True))[0].T
    low: Any = 0
    high: Any = 0
    count = 0
    for a, down in enumerate(basis):
        rows = np.einsum("...k,k", sliding_window_view(patches, window, -2), down)
        for b, across in enumerate(basis):
            square = np.einsum("...k,k", sliding_window_view(rows, window, -1), across) ** 2
            if a + b > window // 2 + 1:
                high, count = high + square, count + 1
            elif a + b >= 2:
                low = low + square
    return low, high / count, count


def _sigma(patches: NDArray[Any]) -> float:
    """Return the noise in patches whose unit is the data's rounding.

    In white noise the polynomial components of a window are independent. So choosing the windows
    that are smooth in the low degrees avoids edges and texture, yet leaves the high ones unbiased.
    """
    for window in (5, 3):  # The smaller serves images too small, or too full of holes, for 5x5.
        roughness, energy, freedom = _energies(patches, window)
        whole, exact = np.isfinite(energy), energy <= 1
        if whole.sum() < (50 if window == 5 else 9):
            continue
        # Exact areas are a blank collar or saturation if others are noisy throughout; if the
        # inexact windows only line the edges, the image is free of noise.
        noisy = whole & ~ndimage.maximum_filter(exact, (1, 9, 9))
        chosen = noisy if noisy.sum() >= 0.1 * whole.sum() else whole
        quiet = roughness[chosen] <= np.quantile(roughness[chosen], QUIET_SHARE)
        return float(np.sqrt(_trimmed_variance(energy[chosen][quiet], freedom)))
    return 0.0


def _trimmed_variance(energies: NDArray[Any], freedom: int) -> float:
    """Return the mean of scaled chi-squared values, from those below their own 80% point."""
    cut = special.chdtri(freedom, 0.2) / freedom
    shortfall = special.chdtr(freedom + 2, cut * freedom) / 0.8
    variance = float(np.median(energies))
    for _ in range(20):
        variance = float(energies[energies <= cut * variance].mean() / shortfall)
    return variance


def _quantum(values: NDArray[Any]) -> float:
    """Return the step to which values were rounded, or 0. A few levels are design, not rounding."""
    gaps = np.diff(np.unique(values))
    if len(gaps) < 8:
        return 0.0
    step = gaps.min()
    return float(step) if np.mean(gaps < 1.01 * step) > 0.5 else 0.0


def _spikes(patches: NDArray[Any]) -> tuple[float, float]:
    """Return the rate and spread of pixels that stand out from a ring that is nearly plane."""
    (a, b, c), (d, centre, e), (f, g, h) = np.moveaxis(
        sliding_window_view(patches, (3, 3), (1, 2)), (3, 4), (0, 1)
    )
    level = (a + b + c + d + e + f + g + h) / 8
    down, across = (f + g + h - a - b - c) / 6, (c + e + h - a - d - f) / 6
    misfit = sum((each - level) ** 2 for each in (a, b, c, d, e, f, g, h)) - 6 * (
        down**2 + across**2
    )
    gaps = abs(centre - level)[(misfit < special.chdtri(5, 0.1)) & np.isfinite(centre)]
    far = gaps[gaps > SPIKE * np.sqrt(9 / 8)]
    if len(far) < 3:
        return max(LEAST_RATE, (len(far) + 0.2) / max(len(gaps), 100)), USUAL_SPREAD
    # The half-normal whose part beyond the threshold has this median, near enough.
    spread = max(np.sqrt(np.median(far) ** 2 - SPIKE**2) / 0.8, 3.0)
    rate = len(far) / len(gaps) / special.erfc(SPIKE / spread / np.sqrt(2))
    return float(np.clip(rate, LEAST_RATE, 0.3)), float(min(spread, 1e5))
