"""Measure the ground around each group of voids, and choose from that how to fill it.

The measures are sums, so that those of a group's parts in several cells can be added. The constants
were fitted; `docs/methods.md` says on what.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.fill.runs import Integers, Runs
from facetflow.kernels.fill.window import pixel
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Index

RAY_LENGTH = 8  # The ground is measured on rays that lead outwards from the rim,
LAGS = (1, 2, 8)  # by its second differences over these distances.
REACH = RAY_LENGTH + max(LAGS)

# The places of the sums. There are squares and counts for each lag, and the moments are those of
# the rays' (1, row, column, value), as a 4 x 4 matrix.
AREA, RIM, SQUARES, COUNTS, MOMENTS = 0, 1, 2, 2 + len(LAGS), 2 + 2 * len(LAGS)
SUM_COUNT = MOMENTS + 16


class Steering(NamedTuple):
    """How each group is steered."""

    membrane: FloatArray  # The weight of the membrane's energy, against 1 for the plate's.
    curvature: FloatArray  # The root mean square of the ground's second differences.
    softening: FloatArray  # The stiffness is the squared curvature to the power of minus this.
    tensor_scale: FloatArray  # The sigma of the structure tensor, in pixels.

    @classmethod
    def of(cls, sums: FloatArray) -> "Steering":
        radius, (fine, coarse) = _radius(sums), _exponents(sums, if_unknown=4) - 2
        tension = np.minimum(0.3 * np.exp(-3.2 * fine - 1.2 * coarse), 30)
        softening = 0.6 - 0.25 * coarse - 0.13 * np.log(np.minimum(radius, 10))
        return cls(
            membrane=tension / radius**2,
            curvature=np.sqrt(_mean_squares(sums)[0]),
            softening=softening.clip(0, 1),
            tensor_scale=0.95 * radius**0.45,
        )


class Patching(NamedTuple):
    """How the difference between an image and its guide is carried across each group.

    A difference that is only noise or lost detail is stretched as a membrane, which does not
    overshoot. One that is smooth, as where the guide is too coarse to help, is bent as a plate.
    """

    membrane: FloatArray
    tilt_down: FloatArray  # The membrane keeps this tilt where the rim does not hold it.
    tilt_across: FloatArray
    mean: FloatArray

    @classmethod
    def of(cls, sums: FloatArray) -> "Patching":
        """Take the sums of the difference."""
        fine, coarse = _exponents(sums, if_unknown=1) - 2
        membrane = 0.08 * np.exp(-fine - 3 * coarse) / _radius(sums) ** 0.6
        moments = sums[:, MOMENTS:SUM_COUNT].reshape(-1, 4, 4)
        moments = moments / np.maximum(moments[:, :1, :1], 1)
        covariance = moments[:, 1:, 1:] - moments[:, 1:, :1] * moments[:, :1, 1:]
        down, across = _evident_tilt(covariance)
        return cls(np.minimum(membrane, 10), down, across, moments[:, 0, 3])


def _evident_tilt(covariance: FloatArray) -> FloatArray:
    """Return the slopes of the least-squares plane, less those that the scatter would hide."""
    spreads, axes = np.linalg.eigh(covariance[:, :2, :2])
    along_axes = (axes * covariance[:, :2, 2:]).sum(axis=1)
    slopes = along_axes / np.where(spreads > 0.1, spreads, np.inf)  # The rays may lie in one line.
    explained = slopes * along_axes
    scatter = np.maximum(covariance[:, 2, 2] - explained.sum(axis=1), 0)[:, None]
    slopes *= np.divide(
        explained, explained + scatter, out=np.zeros_like(slopes), where=explained > 0
    )
    return (axes * slopes[:, None]).sum(axis=2).T.copy()


def _radius(sums: FloatArray) -> FloatArray:
    return np.maximum(2 * sums[:, AREA] / np.maximum(sums[:, RIM], 1), 0.5)


def _mean_squares(sums: FloatArray) -> FloatArray:
    return (sums[:, SQUARES:COUNTS] / np.maximum(sums[:, COUNTS:MOMENTS], 1)).T


def _exponents(sums: FloatArray, if_unknown: float) -> FloatArray:
    """Return the powers by which the mean squares grow from each lag to the next.

    They are 0 for noise, 1 for walls, 3 for creases, and 4 for smooth ground.
    """
    with np.errstate(all="ignore"):
        powers = np.diff(np.log(_mean_squares(sums)), axis=0) / np.diff(np.log(LAGS))[:, None]
    return np.where(np.isfinite(powers), powers, if_unknown).clip(0.5, 4)


def measure(plane: Plane, corner: Index, runs: Runs, labels: Integers, count: int) -> FloatArray:
    """Return a row of sums for each of `count` groups, over these runs with their labels."""
    sums = np.zeros((count, SUM_COUNT))
    _measuring()(np.ascontiguousarray(plane, float), *corner[-2:], runs, labels, sums)
    return np.nan_to_num(sums, posinf=0, neginf=0, copy=False)  # Huge values tell nothing.


@Kernel
def _measuring() -> Callable[..., None]:
    def ground_roughness(
        plane: Plane, top: int, left: int, runs: Runs, labels: Integers, sums: Plane
    ) -> None:
        for run, label in enumerate(labels):
            row = runs.rows[run] - top
            for column in range(runs.starts[run] - left, runs.stops[run] - left):
                sums[label, AREA] += 1
                for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                    if math.isfinite(pixel(plane, row + down, column + across)):
                        sums[label, RIM] += 1
                        for k in range(1, RAY_LENGTH + 1):
                            r, c = row + k * down, column + k * across
                            _add_squares(plane, r, c, sums[label])
                            _add_moments(r + top, c + left, pixel(plane, r, c), sums[label])

    return ground_roughness


@inline
def _add_squares(plane: Plane, row: int, column: int, sums: FloatArray) -> None:
    for k, lag in enumerate(LAGS):
        for down, across in ((lag, 0), (0, lag)):
            if down <= row < len(plane) - down and across <= column < plane.shape[1] - across:
                outer = plane[row - down, column - across] + plane[row + down, column + across]
                bend = outer - 2 * plane[row, column]
                if math.isfinite(bend):
                    sums[SQUARES + k] += bend**2
                    sums[COUNTS + k] += 1


@inline
def _add_moments(row: int, column: int, value: float, sums: FloatArray) -> None:
    if math.isfinite(value):
        terms = 1.0, float(row), float(column), value
        for k in range(16):
            sums[MOMENTS + k] += terms[k // 4] * terms[k % 4]
