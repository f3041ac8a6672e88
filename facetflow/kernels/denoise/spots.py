"""Give small spots back the light that was smoothed away.

A faint spot is spread over many coefficients of a large block, each below the noise, and a robust
facet takes it for outliers. But it stands out in a blur of the data, which is the matched filter
for a well-sampled point of light. Around such a spot, the blur of what was removed is added back.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.denoise.parameters import MARGIN, SPOT_RADIUS
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import (
    Lanes,
    any_lane,
    fma,
    lane_count,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)

# In standard deviations of the blur. Noise is this high once in a million pixels, and a spot that
# is higher by `RAMP` is restored in full.
THRESHOLD, RAMP = 4.7, 0.6
GAIN = 1.05  # The blur spreads some of a spot's light beyond where it is given back.
SPIKE_CAUTION = 15.0  # Spikes too small to be screened look like spots; they raise the threshold.
HELD = 16  # The rows in a ring buffer.
LAG = SPOT_RADIUS + 1  # A row is restored once nothing reads it, or adds to its shares, any more.
RING = (4, 0), (3, 3), (0, 4), (-3, 3)  # With their opposites, the ground that a spot rises above.


def restore_spots(
    values: Plane,
    data_weight: Plane,
    level: Plane,
    result: Plane,
    width: int,
    variances: Plane,
    spike_rate: float,
) -> None:
    """Add to the result what its spots have lost; `variances` is the noise's spectrum."""
    # The binomial filter of five taps passes cos^4 of half the frequency.
    power = np.cos(np.pi / 2 * (np.arange(len(variances)) + 0.5) / len(variances)) ** 8
    deviation = float(np.sqrt(power @ variances @ power) / len(variances))
    threshold = THRESHOLD * deviation * (1 + SPIKE_CAUTION * spike_rate)
    rows = aligned((2, result.shape[1]), result.dtype, 0)
    lost, shares = (aligned((HELD, result.shape[1]), result.dtype, 0) for _ in range(2))
    spot_search()(values, data_weight, level, result, rows, lost, shares, width, threshold)


@Kernel
def spot_search() -> Callable[..., None]:
    def spot_restoration(
        values: Plane,
        data_weight: Plane,
        level: Plane,
        result: Plane,
        rows: Plane,  # Scratch: a row of the result and of what was removed, blurred down.
        lost: Plane,  # Ring buffers of the blur of what was removed,
        shares: Plane,  # and how much of that is given back.
        width: int,
        threshold: float,
    ) -> None:
        columns = range(MARGIN, MARGIN + width, lane_count(values))
        for row in range(MARGIN, len(values) - MARGIN + LAG):
            if row < len(values) - MARGIN:
                for column in range(MARGIN - 2, MARGIN + width + 2, lane_count(values)):
                    blur_down(values, data_weight, result, rows, row, column)
                for column in columns:
                    removed = blur_across(rows, 1, column)
                    store(lost, (row & (HELD - 1), column), removed)
                    height = prominence(result, row, column, blur_across(rows, 0, column) + removed)
                    height, least = (
                        maximum(height, abs(removed)),
                        ground_level(level, row, column) * threshold,
                    )
                    is_spot = (height > least) & (load(data_weight, (row, column)) > 0)
                    if any_lane(is_spot):
                        share = minimum((height / least - 1) * (THRESHOLD / RAMP), 1)
                        spread_share(shares, row, column, where(is_spot, share * share * GAIN, 0))
            for column in columns:
                held, pixel = ((row - LAG) & (HELD - 1), column), (row - LAG, column)
                if any_lane(load(shares, held) > 0):
                    store(
                        result,
                        pixel,
                        fma(load(lost, held), load(shares, held), load(result, pixel)),
                    )
                    store(shares, held, splat(0, load(shares, held)))

    return spot_restoration


@inline
def binomial(offset: int) -> float:
    return 0.375 if offset == 0 else 0.25 if abs(offset) == 1 else 0.0625


@inline
def blur_down(
    values: Plane, data_weight: Plane, result: Plane, rows: Plane, row: int, column: int
) -> None:
    cleaned = removed = splat(0, load(result, (row, column)))
    for r in range(-2, 3):
        pixel = row + r, column
        gap = where(load(data_weight, pixel) > 0, load(values, pixel) - load(result, pixel), 0)
        cleaned, removed = (
            fma(load(result, pixel), binomial(r), cleaned),
            fma(gap, binomial(r), removed),
        )
    store(rows, (0, column), cleaned)
    store(rows, (1, column), removed)


@inline
def blur_across(rows: Plane, row: int, column: int) -> Lanes:
    total = splat(0, load(rows, (row, column)))
    for c in range(-2, 3):
        total = fma(load(rows, (row, column + c)), binomial(c), total)
    return total


@inline
def prominence(result: Plane, row: int, column: int, peak: Lanes) -> Lanes:
    """Return how far a peak lies above the whole ring around it, or below; an edge does not."""
    highest, lowest = splat(-np.inf, peak), splat(np.inf, peak)
    for r, c in RING:
        a, b = load(result, (row + r, column + c)), load(result, (row - r, column - c))
        highest, lowest = maximum(a, maximum(b, highest)), minimum(a, minimum(b, lowest))
    height = maximum(peak - highest, lowest - peak)
    return where(height < np.inf, height, 0)


@inline
def ground_level(level: Plane, row: int, column: int) -> Lanes:
    """Return the noise level on the ring, which a spot's own photons do not raise."""
    down = load(level, (row - 4, column)) + load(level, (row + 4, column))
    return (down + (load(level, (row, column - 4)) + load(level, (row, column + 4)))) * 0.25


@inline
def spread_share(shares: Plane, row: int, column: int, share: Lanes) -> None:
    for r in range(-SPOT_RADIUS, SPOT_RADIUS + 1):
        for c in range(-SPOT_RADIUS, SPOT_RADIUS + 1):
            if r * r + c * c <= SPOT_RADIUS * (SPOT_RADIUS + 1):
                pixel = (row + r) & (HELD - 1), column + c
                store(shares, pixel, maximum(load(shares, pixel), share))
