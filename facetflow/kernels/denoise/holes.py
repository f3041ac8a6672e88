"""Interpolate small holes, and extrapolate a little past borders, so that blocks fit there."""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.denoise.parameters import MARGIN
from facetflow.kernels.facet.fitting import PLANE, fit_weighted
from facetflow.kernels.simd.lanes import any_lane, lane_count, load, splat, stack, store, where

REACH = 3
SIDE, AREA = 2 * REACH + 1, (2 * REACH + 1) ** 2
_SQUARES = np.hypot(*np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1]).ravel() ** 2
CLOSENESS = 1 / np.maximum(_SQUARES, 1) ** 2


def interpolate_holes(values: Plane, data_weight: Plane, width: int) -> None:
    """Give missing pixels near the data the value of a local plane. Their weight stays 0."""
    interpolation()(data_weight, values, width)


@Kernel
def interpolation() -> Callable[..., None]:
    def hole_interpolation(data_weight: Plane, values: Plane, width: int) -> None:
        zero = splat(0, load(data_weight, (0, 0)))
        near, weights = stack(AREA, zero), stack(AREA, zero)
        facet, ridge = stack(PLANE, zero), stack(PLANE, zero)
        for row in range(REACH, len(values) - REACH):
            for column in range(REACH, width + MARGIN + REACH, lane_count(values)):
                value = load(values, (row, column))
                if not any_lane(value != value):
                    continue
                total = base = zero
                for k in range(AREA):
                    pixel = row + k // SIDE - REACH, column + k % SIDE - REACH
                    weights[k] = load(data_weight, pixel) * CLOSENESS[k]
                    near[k] = where(weights[k] > 0, load(values, pixel), 0)
                    total += weights[k]
                wanted = (value != value) & (total > 0)
                if not any_lane(wanted):
                    continue
                for k in range(AREA):
                    weights[k] /= total
                    base += weights[k] * near[k]
                for k in range(AREA):
                    near[k] -= base
                ridge[0], ridge[1], ridge[2] = zero, zero + 2e-4, zero + 2e-4
                fit_weighted(facet, near, weights, ridge, PLANE, SIDE)
                store(values, (row, column), where(wanted, base + facet[0], value))

    return hole_interpolation
