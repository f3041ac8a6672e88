"""What bounds the result of `denoise`: the step of rounding, `keep_mean` and `max_change`."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.curve import Curve, curve_at
from facetflow.kernels.denoise.efforts import KEEP_MEAN_RADIUS, MARGIN
from facetflow.kernels.lanes import lane_count, load, maximum, minimum, splat, sqrt, store, where
from facetflow.kernels.noise.model import ROUNDING
from facetflow.kernels.windows import window_sum

# In noise levels. Spread by `keep_mean`, a pixel further out would show as a bright square.
GROSS_OUTLIER = 30


def keep_within_rounding(
    values: Plane, cleaned: Plane, level: Plane, width: int, step: Curve
) -> None:
    """Hold the pixels of terraces within half a step of the data, plus any other noise."""
    terrace_limit()(values, cleaned, level, width, step)


@Kernel
def terrace_limit() -> Callable[..., None]:
    def rounding_limit(
        values: Plane, cleaned: Plane, level: Plane, width: int, step: Curve
    ) -> None:
        for row in range(MARGIN, len(values) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(values)):
                value, result = load(values, (row, column)), load(cleaned, (row, column))
                equal = splat(0, value)
                for r in range(row - 1, row + 2):
                    for c in range(column - 1, column + 2):
                        equal += where(load(values, (r, c)) == value, 1, 0)
                size = curve_at(step, value)
                noise = load(level, (row, column)) / size
                limit = size * (0.5 + 4 * sqrt(maximum(noise * noise - ROUNDING**2, 0)))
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
