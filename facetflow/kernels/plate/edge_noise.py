"""Tell edges from noise: how steep a gradient must be, at a stated rate of false alarms."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane
from facetflow.kernels.denoise.level_map import POSITION_OVERLAP, POSITION_RADIUS, LevelMap
from facetflow.kernels.denoise.parameters import MARGIN
from facetflow.kernels.noise.estimation import estimate
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.spectrum import block_variances
from facetflow.kernels.plate import convolution
from facetflow.kernels.plate.edges import Derivatives, Marks, crossings
from facetflow.kernels.simd.frames import framed

SURROUNDINGS = 7  # The radius, in sigmas, within which the median gradient is the local slope.
PAIRS = 12  # Of opposite points there. They lie on a spiral, so that no grating matches them.
LEVEL_REACH = POSITION_RADIUS + POSITION_OVERLAP + 1
WIDEST_MEASURED = 3.0  # The largest sigma for which a patch holds enough independent gradients.
# The quiet part of a sample is at least this share of it, and has no gradient nearby that exceeds
# its own standard deviation by the factor. Of pure noise, it has at least the last share of that.
QUIET_SHARE, QUIET_PEAK, QUIET_BIAS = 0.1, 3.2, 0.85
LEAST_GRADIENTS = 100
# It is texture if the mean of its gradients misses Rayleigh's law by this share and by more than
# chance. Its standard deviation then counts up to the share of the sample's steep gradients.
RAYLEIGH_MISFIT, TEXTURE = 0.015, 0.1
UNDITHERED = 0.45  # Noise of less than so many steps of rounding leaves the steps as lines.
BATCH = 2048  # Of pixels whose surroundings are read together.

Places: TypeAlias = NDArray[np.intp]


class GradientNoise(NamedTuple):
    """The noise in each component of a plane's smoothed gradient."""

    model: NoiseModel
    gain: float  # Its standard deviation, over the noise level of the pixels.

    def threshold(self, levels: Plane, values: Plane, sigma: float, false_alarms: float) -> Plane:
        """Return the gradient that an edge must exceed, at these noise levels and values."""
        threshold = levels * (self.gain * deviations(false_alarms, sigma))
        if not self.model.step:
            return threshold
        step = self.model.step.at(values)
        terrace = step * (0.5 / sigma)  # A quarter more than the gradient of one step.
        return np.where(levels < UNDITHERED * step, np.maximum(threshold, terrace), threshold)


def reach(sigma: float) -> int:
    """Return how far from a pixel its test reads gradients and pixels."""
    return max(math.ceil(SURROUNDINGS * sigma), LEVEL_REACH)


def deviations(false_alarms: float, sigma: float) -> float:
    """Return the gradient, in standard deviations, at which noise marks this share of the pixels.

    Its size has Rayleigh's law, and Rice's formula gives the share of crossings where it is large.
    """
    size = 3.0
    for _ in range(8):
        crossed = min(0.9 * size / (sigma * math.sqrt(2 * math.pi)), 1)
        size = math.sqrt(max(2 * math.log(crossed / false_alarms), 1))
    return size


def significant_edges(
    plane: Plane, sigma: float, noise: GradientNoise, false_alarms: float, row: int, column: int
) -> Marks:
    """Mark the crossings that are steeper, beyond doubt, than level and than their surroundings."""
    found = Derivatives.of(plane, sigma, row, column, with_value=not noise.model.level.is_flat)
    threshold = noise.threshold(_levels(plane, found, noise.model), plane, sigma, false_alarms)
    marks = crossings(plane, sigma, found, threshold) & np.isfinite(plane)
    places, laplacian = np.flatnonzero(marks), found.laplacian
    for start in range(0, len(places), BATCH):
        r, c = np.divmod(places[start : start + BATCH], plane.shape[1])
        down, across = found.down[r, c], found.across[r, c]
        # The Laplacian also crosses zero between two steps, where the gradient is least (Clark).
        bend = down * (laplacian[r + 2, c + 1] - laplacian[r, c + 1])
        bend += across * (laplacian[r + 1, c + 2] - laplacian[r + 1, c])
        excess = _above_slope(plane, found, sigma, r, c)
        is_steeper = excess[0] * down + excess[1] * across > 0
        marks[r, c] = (bend < 0) & is_steeper & (np.hypot(*excess) > threshold[r, c])
    return marks


def gradient_noise(patches: Plane, sigma: float) -> GradientNoise:
    """Describe the noise in a stack of patches, with NaN for missing.

    The model errs low at the low frequencies that a gradient takes in, as `denoise` must spare
    them. So it gives the law of the noise, and the least gain; the gradients may show a larger one.
    """
    model, scale = estimate(patches), min(sigma, WIDEST_MEASURED)
    sizes, peaks = np.hstack([_gradients(patch, scale, model) for patch in patches])
    excess = _quiet_gain(sizes[np.argsort(peaks)], np.sort(peaks)) / _model_gain(model, scale)
    return GradientNoise(model, _model_gain(model, sigma) * max(excess, 1))


def _gradients(patch: Plane, sigma: float, model: NoiseModel) -> Plane:
    """Return gradients above the slope and over the noise level, and the largest near each."""
    from scipy.ndimage import maximum_filter  # Slow to import.

    found = Derivatives.of(patch, sigma, with_value=not model.level.is_flat)
    stride = math.ceil(sigma)
    r, c = np.mgrid[stride : len(patch) - stride : stride, stride : len(patch) - stride : stride]
    sizes = np.hypot(*_above_slope(patch, found, sigma, r.ravel(), c.ravel())).reshape(r.shape)
    sizes = np.where(np.isfinite(patch[r, c]), sizes / _levels(patch, found, model)[r, c], 0)
    return np.array([sizes, maximum_filter(sizes, 7)], float)[:, sizes > 0]


def _quiet_gain(sizes: Plane, peaks: Plane) -> float:
    """Return the standard deviation in the quiet part of gradients that are sorted by peak."""
    if len(sizes) < LEAST_GRADIENTS:
        return 0.0
    spreads = np.sqrt(np.cumsum(sizes**2 / 2) / np.arange(1, len(sizes) + 1))
    ends = peaks > QUIET_PEAK * spreads
    ends[: int(QUIET_SHARE * len(sizes))], ends[-1] = False, True
    count = int(ends.argmax()) + 1
    spread, (median, steep) = spreads[count - 1], np.quantile(sizes, [0.5, 0.95])
    gain = min(spread / QUIET_BIAS, median / math.sqrt(2 * math.log(2)))
    misfit = abs(sizes[:count].mean() / spread / math.sqrt(math.pi / 2) - 1)
    is_texture = misfit > max(RAYLEIGH_MISFIT, 0.4 / math.sqrt(count))
    return float(min(gain, TEXTURE * steep) if is_texture else gain)


def _model_gain(model: NoiseModel, sigma: float) -> float:
    """Return the gain for noise with the model's spectrum, in the direction where it is larger."""
    taps = convolution.gaussian(sigma)["r"].taps()
    side = max(64, len(taps))
    power = abs(np.fft.rfft2(taps, (2 * side, 2 * side))[:side, :side]) ** 2
    power[:, 0] /= 2  # The other frequencies stand for their negatives too.
    variances = block_variances(model.spectrum, side)
    colour = max(np.average(each, weights=power) for each in (variances, variances.T))
    return math.sqrt(colour * np.sum(taps**2))


def _levels(plane: Plane, found: Derivatives, model: NoiseModel) -> Plane:
    """Return the noise level at each pixel, for its smoothed value and its position."""
    frame, width = framed(plane, MARGIN, 2), plane.shape[1]
    values = frame if found.value is None else framed(found.value, MARGIN, 2)
    levels = LevelMap(frame, width, model).measured(values, 1, np.empty_like(frame))
    return levels[MARGIN:-MARGIN, MARGIN : MARGIN + width]


def _above_slope(
    plane: Plane, found: Derivatives, sigma: float, rows: Places, columns: Places
) -> Plane:
    """Return both components of the gradient at some pixels, less their medians around each."""
    turns = np.arange(1, PAIRS + 1)
    spiral = SURROUNDINGS * sigma * np.sqrt(turns / PAIRS) * np.exp(1.2j * turns)
    offsets = np.round(np.r_[spiral, -spiral])
    at = (
        (rows[:, None] + offsets.real.astype(int)).clip(0, len(plane) - 1),
        (columns[:, None] + offsets.imag.astype(int)).clip(0, plane.shape[1] - 1),
    )
    valid = np.isfinite(plane[at])
    around = np.sort(np.where(valid, [found.down[at], found.across[at]], np.nan))
    count, each = valid.sum(1), np.arange(len(rows))
    slope = np.nan_to_num(around[:, each, (count - 1) // 2] + around[:, each, count // 2]) / 2
    return np.array([found.down[rows, columns], found.across[rows, columns]]) - slope
