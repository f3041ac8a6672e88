"""Measure the noise in a smoothed gradient, on a sample and at each pixel."""

import math
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane
from facetflow.kernels.denoise.level_map import LevelMap
from facetflow.kernels.denoise.parameters import MARGIN
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.estimation import estimate
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.spectrum import block_variances
from facetflow.kernels.plate import convolution
from facetflow.kernels.plate.edges import Derivatives
from facetflow.kernels.simd.frames import framed

SURROUNDINGS = 7  # The radius, in sigmas, within which the median gradient is the local slope.
# It is read at pairs of opposite points on a spiral, whose turn is one that no grating matches.
PAIRS, TURN = 16, 1.8
WIDEST_MEASURED = 4.0  # The largest sigma for which a patch holds enough independent gradients.
# The quiet part of a sample is at least this share of it, and has no gradient nearby that exceeds
# its own standard deviation by the factor. Of pure noise, it has at least the last share of that.
QUIET_SHARE, QUIET_PEAK, QUIET_BIAS = 0.1, 3.4, 0.9
NEARBY = 7  # The side of that window, in gradients that are about a sigma apart.
LEAST_GRADIENTS = 100
# It is noise if its mean gradient fits Rayleigh's law, and the sample has that law's tail, in
# standard deviations. Against a model that is sure of white noise, it must also have this share.
MISFIT, LEAST_TAIL, EVEN_SHARE = 0.018, 2.3, 0.3
TEXTURE = 0.1  # If not, it counts only up to this share of the sample's steep gradients.
DOUBTS = {"no noise", "thin evidence", "grain"}  # Findings of a model that is not sure of it.
# Gradients up to the first multiple of the model's are believed. From the second, they may not
# follow its law either.
SLIGHT, UNEXPLAINED = 1.2, 2.0
BRIGHT = 0.7  # Where the bright values start, as a share of the sample's range.

Places: TypeAlias = NDArray[np.intp]


class GradientNoise(NamedTuple):
    """The noise in each component of a plane's smoothed gradient."""

    model: NoiseModel
    gain: float  # Its standard deviation, over the noise level of the pixels.
    bright_factor: float = 1.0  # On that gain, where the image is bright.

    def gain_at(self, values: Plane) -> Plane | float:
        if self.bright_factor == 1:
            return self.gain
        ends = self.model.values[0], _bright(self.model)
        return self.gain * np.interp(values, ends, (1, self.bright_factor)).astype(values.dtype)


class _Quiet(NamedTuple):
    excess: float  # Its gradients, over those that the model explains.
    as_texture: float  # The most that this counts if it is not noise.
    share: float  # Of the sample.
    is_rayleigh: bool


def gradient_noise(patches: Plane, sigma: float) -> GradientNoise:
    """Describe the noise in a stack of patches, with NaN for missing.

    The model errs low at the low frequencies that a gradient takes in, as `denoise` must spare
    them. So it gives the law of the noise, and the least gain; the gradients may show a larger one.
    """
    model, scale = estimate(patches), min(sigma, WIDEST_MEASURED)
    if model.values[0] == model.values[2]:  # Nothing but constant areas, as in a drawing.
        return GradientNoise(model, model_gain(model, sigma))
    quiet = _quiet_part(patches, scale, model)
    if quiet.excess > UNEXPLAINED and (model.variation or not model.level.is_flat):
        even = replace(model, level=Curve(model.typical_level), variation=None)
        if (other := _quiet_part(patches, scale, even)).share >= quiet.share:
            model, quiet = even, other
    excess = quiet.excess
    if excess > max(quiet.as_texture, SLIGHT) and not _is_noise(quiet, patches, model):
        excess = quiet.as_texture
    excess, factor = max(excess, 1), 1.0
    if _may_be_correlated(model):  # The model then also finds too little of the growth with light.
        bright = _quiet_part(patches, scale, model, _bright(model))
        is_apart = bright.share > EVEN_SHARE or bright.excess < bright.as_texture  # From edges.
        if bright.is_rayleigh and is_apart and bright.excess > SLIGHT * excess:
            factor = bright.excess / excess
    return GradientNoise(model, model_gain(model, sigma) * excess, factor)


def _bright(model: NoiseModel) -> float:
    low, _, high = model.values
    return low + BRIGHT * (high - low)


def _may_be_correlated(model: NoiseModel) -> bool:
    return model.spectrum is not None or bool(DOUBTS & set(model.findings))


def _is_noise(quiet: _Quiet, patches: Plane, model: NoiseModel) -> bool:
    """Tell noise from dense edges, whose gradients may look alike, but not at a fine scale too."""
    fine = _quiet_part(patches, 1.0, model)
    is_even = _may_be_correlated(model) or min(quiet.share, fine.share) > EVEN_SHARE
    return quiet.is_rayleigh and fine.is_rayleigh and is_even


def _gradients(patch: Plane, sigma: float, model: NoiseModel, lowest: float) -> Plane:
    """Return gradients above the slope and over the noise level, and the largest near each."""
    from scipy.ndimage import maximum_filter  # Slow to import.

    found = Derivatives.of(patch, sigma, with_value=not model.level.is_flat)
    stride = max(math.ceil(sigma), 2)
    r, c = np.mgrid[stride : len(patch) - stride : stride, stride : len(patch) - stride : stride]
    sizes = np.hypot(*above_slope(patch, found, sigma, r.ravel(), c.ravel())[0]).reshape(r.shape)
    sizes = np.where(
        np.isfinite(patch[r, c]), sizes / noise_levels(patch, found.value, model)[r, c], 0
    )
    return np.array([sizes, maximum_filter(sizes, NEARBY)], float)[
        :, (sizes > 0) & (patch[r, c] > lowest)
    ]


def _quiet_part(
    patches: Plane, sigma: float, model: NoiseModel, lowest: float = -math.inf
) -> _Quiet:
    """Take in pixels, by the largest gradient near each, until that stands out from them all."""
    table = np.hstack([_gradients(patch, sigma, model, lowest) for patch in patches])
    sizes, peaks = table[:, np.argsort(table[1], stable=True)]
    if len(sizes) < LEAST_GRADIENTS:
        return _Quiet(0.0, 0.0, 0.0, is_rayleigh=False)
    spreads = np.sqrt(np.cumsum(sizes**2 / 2) / np.arange(1, len(sizes) + 1))
    ends = peaks > QUIET_PEAK * spreads
    ends[: int(QUIET_SHARE * len(sizes))], ends[-1] = False, True
    count = int(ends.argmax()) + 1
    spread, (median, steep) = spreads[count - 1], np.quantile(sizes, [0.5, 0.95])
    gain, share = min(spread / QUIET_BIAS, median / math.sqrt(2 * math.log(2))), count / len(sizes)
    misfit = abs(sizes[:count].mean() / spread / math.sqrt(math.pi / 2) - 1)
    is_rayleigh = misfit < MISFIT + 0.3 / math.sqrt(count) and steep > LEAST_TAIL * spread
    unit = model_gain(model, sigma)
    return _Quiet(float(gain / unit), float(TEXTURE * steep / unit), share, bool(is_rayleigh))


def model_gain(model: NoiseModel, sigma: float) -> float:
    """Return the gain for noise with the model's spectrum, in the direction where it is larger."""
    taps = convolution.gaussian(sigma)["r"].taps()
    side = max(64, len(taps))
    power = abs(np.fft.rfft2(taps, (2 * side, 2 * side))[:side, :side]) ** 2
    power[:, 0] /= 2  # The other frequencies stand for their negatives too.
    variances = block_variances(model.spectrum, side)
    colour = max(np.average(each, weights=power) for each in (variances, variances.T))
    return math.sqrt(colour * np.sum(taps**2))


def noise_levels(plane: Plane, smoothed: Plane | None, model: NoiseModel) -> Plane:
    """Return the noise level at each pixel, for its smoothed value and its position."""
    frame, width = framed(plane, MARGIN, 2), plane.shape[1]
    values = frame if smoothed is None else framed(smoothed, MARGIN, 2)
    levels = LevelMap(frame, width, model).measured(values, 1, np.empty_like(frame))
    return levels[MARGIN:-MARGIN, MARGIN : MARGIN + width]


def above_slope(
    plane: Plane, found: Derivatives, sigma: float, rows: Places, columns: Places
) -> tuple[Plane, Plane]:
    """Return the gradient at some pixels less the median around each, and the largest there."""
    turns = np.arange(1, PAIRS + 1)
    spiral = SURROUNDINGS * sigma * np.sqrt(turns / PAIRS) * np.exp(1j * TURN * turns)
    offsets = np.round(np.r_[spiral, -spiral])
    at = (
        (rows[:, None] + offsets.real.astype(int)).clip(0, len(plane) - 1),
        (columns[:, None] + offsets.imag.astype(int)).clip(0, plane.shape[1] - 1),
    )
    valid = np.isfinite(plane[at])
    around = np.sort(np.where(valid, [found.down[at], found.across[at]], np.nan))
    count, each = valid.sum(1), np.arange(len(rows))
    slope = np.nan_to_num(around[:, each, (count - 1) // 2] + around[:, each, count // 2]) / 2
    own = np.array([found.down[rows, columns], found.across[rows, columns]])
    return own - slope, np.fmax.reduce(abs(around - slope[..., None]), (0, 2), initial=0)
