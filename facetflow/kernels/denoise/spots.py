"""Give back small spots that were smoothed away.

A faint spot is spread over many coefficients of a large block, each below the noise, and a robust
facet takes it for outliers. But it stands out in a blur of what was removed, which is the matched
filter for a spot as wide as a well-sampled point of light.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.denoise.parameters import MARGIN
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import Lanes, fma, lane_count, load, minimum, store, where

THRESHOLD = 3.9  # In standard deviations of the blur: where half of a spot is restored.
SPIKE_CAUTION = 15.0  # Spikes too small to be screened look like spots; they raise the threshold.
GAIN = 1.3  # The blur lowers a spot's peak.


def restore_spots(
    values: Plane,
    data_weight: Plane,
    level: Plane,
    result: Plane,
    width: int,
    variances: Plane,
    spike_rate: float,
) -> None:
    """Add to the result the spots in what was removed; `variances` is the noise's spectrum."""
    # The binomial filter of five taps passes cos^4 of half the frequency.
    power = np.cos(np.pi / 2 * (np.arange(len(variances)) + 0.5) / len(variances)) ** 8
    deviation = float(np.sqrt(power @ variances @ power) / len(variances))
    rings = aligned((6, result.shape[1]), result.dtype, 0)
    threshold = THRESHOLD * deviation * (1 + SPIKE_CAUTION * spike_rate)
    spot_search()(values, data_weight, level, result, rings, width, threshold, GAIN)


@Kernel
def spot_search() -> Callable[..., None]:
    def spot_restoration(
        values: Plane,
        data_weight: Plane,
        level: Plane,
        result: Plane,
        rings: Plane,
        width: int,
        threshold: float,
        gain: float,
    ) -> None:
        # Rows 0 to 2 of `rings` hold the last rows of what was removed, and 3 to 5 of its blur.
        columns = range(MARGIN - 1, MARGIN + width + 1, lane_count(values))
        for row in range(MARGIN, len(values) - MARGIN + 2):
            for column in columns:
                removed = load(values, (row, column)) - load(result, (row, column))
                store(
                    rings,
                    (row % 3, column),
                    where(load(data_weight, (row, column)) > 0, removed, 0),
                )
            for column in columns:
                store(rings, (3 + (row - 1) % 3, column), blur(rings, 0, row - 1, column))
            for column in columns:
                pixel = row - 2, column
                wide = blur(rings, 3, row - 2, column)
                ratio = wide / (load(level, pixel) * threshold)
                ratio = minimum(1e4, ratio * ratio)
                ratio *= ratio
                ratio *= ratio
                spot = wide * gain * (ratio / (1 + ratio))
                store(result, pixel, load(result, pixel) + where(spot == spot, spot, 0))

    return spot_restoration


@inline
def blur(rings: Plane, first: int, row: int, column: int) -> Lanes:
    """Apply the binomial filter of 3 x 3 taps to a ring of three rows."""
    above, below = (
        blur_row(rings, first + (row - 1) % 3, column),
        blur_row(rings, first + (row + 1) % 3, column),
    )
    return fma(blur_row(rings, first + row % 3, column), 2, above + below) * (1 / 16)


@inline
def blur_row(rings: Plane, row: int, column: int) -> Lanes:
    sides = load(rings, (row, column - 1)) + load(rings, (row, column + 1))
    return fma(load(rings, (row, column)), 2, sides)
