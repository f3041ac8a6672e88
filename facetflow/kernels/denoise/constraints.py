"""What bounds the result of `denoise`: the step of rounding, `keep_mean` and `max_change`."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.denoise.level_map import LevelMap
from facetflow.kernels.denoise.parameters import KEEP_MEAN_RADIUS, MARGIN
from facetflow.kernels.noise.model import ROUNDING, NoiseModel
from facetflow.kernels.simd.lanes import (
    lane_count,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from facetflow.kernels.simd.windows import window_sum

# In noise levels. Spread by `keep_mean`, a pixel further out would show as a bright square.
GROSS_OUTLIER = 30


def clamp_to_feasible_range(
    frame: Plane, cleaned: Plane, scratch: Plane, levels: LevelMap, model: NoiseModel
) -> None:
    """Keep intensities from ringing below zero, and terraces within their step of the data."""
    if not model.level.is_flat and model.values[0] >= 0:
        below = np.flatnonzero(cleaned < 0)
        cleaned.flat[below] = np.maximum(cleaned.flat[below], np.minimum(frame.flat[below], 0))
    # A depth camera's steps grow with distance, and its errors reach beyond them.
    if model.step and model.step.is_flat and model.has_terraces:
        level = levels.measured(cleaned, 0, scratch)
        terrace_limit()(frame, cleaned, level, levels.width, model.step.scale)


@Kernel
def terrace_limit() -> Callable[..., None]:
    def rounding_limit(
        values: Plane, cleaned: Plane, level: Plane, width: int, step: float
    ) -> None:
        for row in range(MARGIN, len(values) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(values)):
                value, result = load(values, (row, column)), load(cleaned, (row, column))
                equal = splat(0, value)
                for r in range(row - 1, row + 2):
                    for c in range(column - 1, column + 2):
                        equal += where(load(values, (r, c)) == value, 1, 0)
                # Half a step, and four times whatever noise there is beyond the rounding. A pixel
                # that is on no terrace may be a photon or a spike, and has no limit.
                noise = load(level, (row, column)) * (1 / step)
                limit = (0.5 + 4 * sqrt(maximum(noise * noise - ROUNDING**2, 0))) * step
                held = minimum(maximum(result, value - limit), value + limit)
                store(cleaned, (row, column), where(equal >= 4, held, result))

    return rounding_limit


def restore_mean(
    frame: Plane, cleaned: Plane, level: Plane, constant: NDArray[np.bool_] | None
) -> None:
    """Share what was removed from each pixel among those around it, so that the sum stays.

    Constant areas take no share, and gross outliers give none.
    """
    sharing = np.isfinite(frame) if constant is None else np.isfinite(frame) & ~constant
    removed = frame - cleaned
    removed[~(sharing & (abs(removed) <= GROSS_OUTLIER * level))] = 0
    takers = _tent_sum(sharing.astype(frame.dtype))
    np.divide(removed, takers, out=removed, where=sharing)
    np.add(cleaned, _tent_sum(removed), out=cleaned, where=sharing)


def _tent_sum(frame: Plane) -> Plane:
    for _ in range(2):
        window_sum(frame, KEEP_MEAN_RADIUS // 2, frame)
    return frame


def limit_change(plane: Plane, cleaned: Plane, max_change: float) -> None:
    np.clip(cleaned, plane - max_change, plane + max_change, out=cleaned)
    # A limit that was rounded outwards is one step too far.
    with np.errstate(invalid="ignore"):
        over = abs(np.subtract(cleaned, plane, dtype=float)) > max_change
    cleaned[over] = np.nextafter(cleaned[over], plane[over])
