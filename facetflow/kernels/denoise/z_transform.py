"""Transform a run of frames across its planes, and add its corrections back to them."""

from collections.abc import Callable, Sequence

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.denoise.accumulation import Frames
from facetflow.kernels.denoise.volume_parameters import DEEPEST_RUN
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import (
    Lanes,
    Stack,
    any_lane,
    fma,
    lane_count,
    load,
    splat,
    sqrt,
    stack,
    store,
    where,
)

Run = tuple[Plane, ...]  # A frame for each plane, and then repeats up to `DEEPEST_RUN`.


def _as_run(frames: Sequence[Plane]) -> Run:
    """Return a tuple of fixed length, so that one compiled kernel serves every depth."""
    return (*frames, *[frames[-1]] * (DEEPEST_RUN - len(frames)))


def analyse_run(run: Sequence[Frames], matrix: Plane, most_missing: int = 0) -> tuple[Plane, Plane]:
    """Return the coefficients of a run's values and of its guides, which may be the same.

    Where up to `most_missing` planes lack a pixel, they take the mean of the others. Where more do,
    the coefficients are missing.
    """

    def analyse(frames: Sequence[Plane]) -> Plane:
        coefficients = aligned((len(frames), *frames[0].shape), frames[0].dtype)
        rows = np.ascontiguousarray(matrix, coefficients.dtype)
        analysis()(rows, _as_run(frames), len(frames) - most_missing, coefficients)
        return coefficients

    values, is_piloted = analyse([each.values for each in run]), run[0].guide is not run[0].values
    return values, analyse([each.guide for each in run]) if is_piloted else values


def pool(run: Sequence[Frames], row: Plane, values: Plane, unit: float) -> tuple[Plane, Plane]:
    """Return the level of the coefficients that a row of the matrix gives, and their data weight.

    That is the mean of the planes' weights, and 0 where the coefficients' `values` are missing.
    """
    level, data_weight = (aligned(values.shape, values.dtype) for _ in range(2))
    levels, data_weights = _as_run([f.level for f in run]), _as_run([f.data_weight for f in run])
    factors = (row / unit).astype(values.dtype)
    pooling()(values, levels, data_weights, factors, unit, level, data_weight)
    return level, data_weight


def add_back(
    corrections: Plane,
    weights: Plane,
    run: Sequence[Frames],
    matrix: Plane,
    shares: Plane,
    unit: float,
) -> None:
    """Add to each plane of a run its estimate, given those of the coefficients in this unit.

    The matrix is that of `analyse_run`. Its columns are orthogonal, and their lengths are the
    planes' gains. Each plane's estimate counts with its share.
    """
    gains = np.linalg.norm(matrix, axis=0)
    ratios = gains * [each.typical_level for each in run] / unit
    shares = (shares * ratios**4).astype(weights.dtype)
    inverse = np.ascontiguousarray((matrix * shares / (gains * ratios)).T, weights.dtype)
    totals = _as_run([f.corrections for f in run]), _as_run([f.weights for f in run])
    synthesis()(corrections, weights, inverse, shares, *totals)


@inline
def dot(matrix: Plane, row: int, values: Stack) -> Lanes:
    total = values[0] * matrix[row, 0]
    for k in range(1, len(matrix)):
        total = fma(values[k], matrix[row, k], total)
    return total


@Kernel
def analysis() -> Callable[..., None]:
    def z_analysis(matrix: Plane, frames: Run, least: int, coefficients: Plane) -> None:
        depth, height, width = coefficients.shape
        values = stack(DEEPEST_RUN, load(frames[0], (0, 0)))
        for row in range(height):
            for column in range(0, width, lane_count(matrix)):
                total = count = splat(0, values[0])
                for z in range(depth):
                    value = values[z] = load(frames[z], (row, column))
                    total += where(value == value, value, 0)
                    count += where(value == value, 1, 0)
                if any_lane(count < depth):
                    mean = where(count >= least, total / count, np.nan)
                    for z in range(depth):
                        values[z] = where(values[z] == values[z], values[z], mean)
                for k in range(depth):
                    store(coefficients, (k, row, column), dot(matrix, k, values))

    return z_analysis


@Kernel
def pooling() -> Callable[..., None]:
    def run_pooling(
        mean: Plane,
        levels: Run,
        data_weights: Run,
        factors: Plane,
        unit: float,
        level: Plane,
        data_weight: Plane,
    ) -> None:
        for row in range(len(mean)):
            for column in range(0, mean.shape[1], lane_count(mean)):
                pixel = row, column
                value = load(mean, pixel)
                squares = total = splat(0, value)
                for z in range(len(factors)):
                    own = load(levels[z], pixel) * factors[z]
                    squares, total = fma(own, own, squares), total + load(data_weights[z], pixel)
                store(level, pixel, sqrt(squares) * unit)
                store(data_weight, pixel, where(value == value, total * (1 / len(factors)), 0))

    return run_pooling


@Kernel
def synthesis() -> Callable[..., None]:
    def z_synthesis(
        corrections: Plane,
        weights: Plane,
        inverse: Plane,
        shares: Plane,
        total_corrections: Run,
        total_weights: Run,
    ) -> None:
        depth, height, width = corrections.shape
        changes = stack(DEEPEST_RUN, load(weights, (0, 0, 0)))
        for row in range(height):
            for column in range(0, width, lane_count(weights)):
                # A weight is a squared precision, and the variances of the coefficients add.
                pixel, variance = (row, column), splat(0, changes[0])
                for k in range(depth):
                    reciprocal = 1 / load(weights, (k, row, column))
                    changes[k] = load(corrections, (k, row, column)) * reciprocal
                    variance += sqrt(reciprocal)
                weight = (depth * depth) / (variance * variance)
                for z in range(depth):
                    change = dot(inverse, z, changes) * weight
                    counts = (abs(change) < np.inf) & (weight > 0)
                    total = load(total_corrections[z], pixel)
                    store(total_corrections[z], pixel, where(counts, total + change, total))
                    total = load(total_weights[z], pixel)
                    added = fma(weight, shares[z], total)
                    store(total_weights[z], pixel, where(counts, added, total))

    return z_synthesis
