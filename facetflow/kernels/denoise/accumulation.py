"""The arrays that the estimators of one round share, and the mean of their estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.simd.lanes import fma, lane_count, load, store, where


class Bounds(NamedTuple):
    """A box in a frame; `bottom` and `right` lie outside it."""

    top: int
    bottom: int
    left: int
    right: int

    def widened(self, margin: int, limit: "Bounds") -> "Bounds":
        return Bounds(
            max(self.top - margin, limit.top),
            min(self.bottom + margin, limit.bottom),
            max(self.left - margin, limit.left),
            min(self.right + margin, limit.right),
        )


class Frames(NamedTuple):
    """Frames of one shape, with NaN around the image and in its wider holes.

    An estimator adds to `weights` the square of its precision, and to `corrections` that weight
    times its estimate less the value. Both are in units of the typical level.
    """

    values: Plane  # The image with its outliers replaced and its small holes interpolated.
    data_weight: Plane  # In fits: 1 for a sound value, less for a likely spike, 0 in a hole.
    guide: Plane  # The result of the round before, or the values.
    level: Plane  # The noise's standard deviation.
    corrections: Plane
    weights: Plane
    wanted: Bounds  # The pixels to estimate. Any others are left with incomplete sums.
    typical_level: float
    width: int  # Of the image.


def weighted_mean(frames: Frames) -> Plane:
    """Return the round's result in place of `corrections`.

    A pixel without an estimate takes the guide's value.
    """
    averaging()(
        frames.values, frames.guide, frames.corrections, frames.weights, frames.typical_level
    )
    return frames.corrections


@Kernel
def averaging() -> Callable[..., None]:
    def estimate_averaging(
        values: Plane, guide: Plane, corrections: Plane, weights: Plane, unit: float
    ) -> None:
        for row in range(len(values)):
            for column in range(0, values.shape[1], lane_count(values)):
                pixel = row, column
                correction = load(corrections, pixel) / load(weights, pixel)
                mean = fma(correction, unit, load(values, pixel))
                store(corrections, pixel, where(abs(mean) < np.inf, mean, load(guide, pixel)))

    return estimate_averaging
