"""The arrays that the estimators of one round share, and the mean of their estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.simd.lanes import fma, lane_count, load, store, where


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
    width: int  # Of the image.
    typical_level: float


def weighted_mean(frames: Frames) -> Plane:
    """Return the round's result in place of `corrections`.

    A pixel without an estimate takes the guide's value.
    """
    values, _, guide, _, corrections, weights, _, typical_level = frames
    averaging()(values, guide, corrections, weights, typical_level)
    return corrections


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
