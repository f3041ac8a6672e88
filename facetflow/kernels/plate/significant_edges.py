"""Tell edges from noise, at a stated rate of false alarms."""

import math

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.denoise.level_map import POSITION_OVERLAP, POSITION_RADIUS
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.model import NoiseModel, Variation
from facetflow.kernels.plate.edges import Derivatives, Marks, crossings
from facetflow.kernels.plate.gradient_noise import (
    SURROUNDINGS,
    GradientNoise,
    above_slope,
    model_gain,
    noise_levels,
)

LEVEL_REACH = POSITION_RADIUS + POSITION_OVERLAP + 1
# White noise whose level is measured around each pixel, and is taken a little low.
LOCAL = NoiseModel(Curve(1.0), variation=Variation(0.0, 1e30, response=0.88))
RINGING = 0.03  # The share of the steepest gradient nearby that may be an error of the filter.
MOST_MISSED = 30  # Times the sample's noise. The corners of a drawing would be taken for more.
UNDITHERED = 0.45  # Noise of less than so many steps of rounding leaves the steps as lines.
LEAST_TERRACES = 5  # Fewer steps in all are those of a drawing or of labels, and so are edges.
BATCH = 2048  # Of pixels whose surroundings are read together.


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


def least_gradient(
    noise: GradientNoise, levels: Plane, values: Plane, sigma: float, false_alarms: float
) -> Plane:
    """Return the gradient that an edge must exceed, at these noise levels and values."""
    threshold = levels * (noise.gain_at(values) * deviations(false_alarms, sigma))
    low, _, high = noise.model.values
    if not noise.model.step or high - low < LEAST_TERRACES * noise.model.step.at(low):
        return threshold
    step = noise.model.step.at(values)
    terrace = step * (0.5 / sigma)  # A quarter more than the gradient of one step.
    return np.where(levels < UNDITHERED * step, np.maximum(threshold, terrace), threshold)


def significant_edges(
    plane: Plane, sigma: float, noise: GradientNoise, false_alarms: float, row: int, column: int
) -> Marks:
    """Mark the crossings whose gradient stands out from zero, and from the slope around them."""
    found = Derivatives.of(plane, sigma, row, column, with_value=not noise.model.level.is_flat)
    levels = noise_levels(plane, found.value, noise.model)
    threshold = least_gradient(noise, levels, plane, sigma, false_alarms)
    # The sample may have missed a noisy place, such as one of a few bright objects.
    levels = np.minimum(noise_levels(plane, None, LOCAL), MOST_MISSED * levels)
    levels *= model_gain(LOCAL, sigma) * deviations(false_alarms, sigma)
    np.fmax(threshold, levels, out=threshold)
    marks = crossings(plane, sigma, found, threshold) & np.isfinite(plane)
    places, laplacian = np.flatnonzero(marks), found.laplacian
    for start in range(0, len(places), BATCH):
        r, c = np.divmod(places[start : start + BATCH], plane.shape[1])
        down, across = np.array([found.down[r, c], found.across[r, c]], float)
        # The Laplacian also crosses zero between two steps, where the gradient is least (Clark).
        bend = down * (laplacian[r + 2, c + 1] - laplacian[r, c + 1])
        bend += across * (laplacian[r + 1, c + 2] - laplacian[r + 1, c])
        excess, steepest = above_slope(plane, found, sigma, r, c)
        is_steeper = excess[0] * down + excess[1] * across > 0
        least = np.maximum(threshold[r, c], RINGING * steepest)
        marks[r, c] = (bend < 0) & is_steeper & (np.hypot(*excess) > least)
    return marks
