"""Filtered back-projection of one slice, in the layout of scikit-image's `iradon`."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from facetflow.kernels.compiler import Plane
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import lanes_for
from facetflow.kernels.tomography import FRACTION_BITS, view_smearing
from facetflow.solvers.tomography.rotation_axis import gaps_between, is_whole_turn
from facetflow.solvers.tomography.sinograms import inscribed_circle, without_holes
from facetflow.tiling.executors import report_pixels

VIEWS_AT_ONCE = 32
LEAST_WEDGE = 20.0  # In degrees. If the widest gap is so wide, no views stand in for it.
LEAST_OFFSET, WIDEST_BLEND = 2.0, 64.0  # In pixels: of an axis off centre, and of the two halves.
# Factors on the ramp, against the frequency in cycles per pixel.
WINDOWS: dict[str, Callable[[Plane], Plane]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}


def filtered_back_projection(
    sinogram: Plane, angles: Plane, centre: float, side: int, window: str = "ramp"
) -> Plane:
    """Return a slice of this side from line integrals by detector and angle in degrees.

    Missing readings are interpolated along the detector, and views that have none are left out.
    """
    is_kept, dtype = np.isfinite(sinogram).any(axis=0), sinogram.dtype
    is_offset = abs(centre - (len(sinogram) - 1) / 2) > LEAST_OFFSET and is_whole_turn(angles)
    views, angles, detectors = without_holes(sinogram.T[is_kept]), angles[is_kept], len(sinogram)
    if is_offset:
        views *= _share_of_opposites(detectors, centre)
    views *= _angular_weights(angles, 360 if is_offset else 180)[:, None]

    # The filtered views reach as far as the slice, and a register beyond it.
    lanes = lanes_for(dtype)
    reach = side // 2 + 2 * lanes
    first, last = math.floor(centre) - reach, math.floor(centre) + reach + lanes
    length = fft.next_fast_len(2 * max(last, detectors - first), real=True)
    response = (_ramp(length) * WINDOWS[window](fft.rfftfreq(length))).astype(dtype)
    image = aligned((side, side), dtype, 0)
    for start in range(0, len(views), VIEWS_AT_ONCE):
        some = slice(start, start + VIEWS_AT_ONCE)
        filtered = fft.irfft(fft.rfft(views[some], length) * response, length)
        filtered = filtered.take(np.arange(first, last), axis=1, mode="wrap")
        cosines, sines = np.cos(np.radians(angles[some])), np.sin(np.radians(angles[some]))
        ramps = np.outer(cosines, np.arange(lanes))
        lowest = ramps.min(axis=1)
        corner = centre - first + side // 2 * (sines - cosines) + lowest
        places = np.rint(np.ldexp([corner, -sines, cosines], FRACTION_BITS)).astype(np.int64)
        view_smearing()(filtered, image, places, (ramps - lowest[:, None]).astype(dtype))
        report_pixels(0)  # A job that is cancelled stops here.
    return image[:, :side] * inscribed_circle(side)


def _ramp(length: int) -> Plane:
    """Return the spectrum of the ramp's sampled kernel, which keeps the mean (Kak and Slaney)."""
    distances = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -(distances % 2) / (np.pi * distances.clip(1)) ** 2
    kernel[0] = 0.25
    return np.asarray(fft.rfft(kernel).real)


def _angular_weights(angles: Plane, period: float) -> Plane:
    """Return the radians that each view stands for: half of those to each neighbour."""
    order, weights = np.argsort(angles % period, stable=True), np.empty(len(angles))
    gaps = gaps_between(angles, period)
    if period == 180 and len(gaps) > 1 and gaps.max() > LEAST_WEDGE:
        gaps = gaps.clip(max=np.sort(gaps)[-2])
    weights[order] = np.radians(gaps + np.roll(gaps, 1)) / 2
    return weights


def _share_of_opposites(detectors: int, centre: float) -> Plane:
    """Return each reading's share of its ray, which a whole turn sees twice only near the axis.

    It falls smoothly to 0 at the detector's near end, as a step there would give a ring.
    """
    near = min(centre, detectors - 1 - centre) + 0.5
    outwards = (np.arange(detectors) - centre) * (1 if centre < detectors / 2 else -1)
    blend = min(near, WIDEST_BLEND)
    beyond = ((abs(outwards) - near + blend) / blend).clip(0, 1)
    return np.asarray(0.5 + 0.5 * np.sign(outwards) * np.sin(np.pi / 2 * beyond) ** 2)
