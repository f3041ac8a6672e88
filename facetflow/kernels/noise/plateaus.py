"""Find areas of one value that are too narrow for `constant_areas`: rivers and saturated spots.

They are recognised by holding more equal values than the noise would give by chance.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.noise.constant_areas import MARGIN, grown
from facetflow.kernels.noise.model import NoiseModel, Plateaus
from facetflow.kernels.simd.lanes import Lanes, any_lane, lane_count, load, splat, store, where

NEIGHBOURS = 24  # In a window of 5 x 5.
CHANCE = 1e-6  # That a pixel of noise is taken for a plateau.
LEAST_TIE_RATE = 0.002  # Even floats can be equal.
LONGEST_COUNT = 20
LEAST_SATURATED, LEAST_CLIPPED = 4, 20  # In pixels of the sample.


def find_plateaus(patches: Plane, model: NoiseModel) -> Plateaus:
    """Return what marks a plateau in the image that these patches are from."""
    if np.isnan(patches).all():
        return Plateaus()
    ties = patches[..., 1:] == patches[..., :-1]
    pairs = np.isfinite(patches).sum((1, 2))
    rate = 1.5 * float(np.median(ties.sum((1, 2))[pairs > 0] / pairs[pairs > 0]))
    if model.step:
        values, lowest = np.array(model.values), model.variation.lowest if model.variation else 1
        between = math.sqrt(max(1 - max(model.neighbour_correlation()), 0.01))
        steps = model.step.at(values) / (lowest * between * model.level.at(values))
        rate = max(rate, float(steps.max()) / math.sqrt(2 * math.pi))
    return Plateaus(_least_count(max(rate, LEAST_TIE_RATE)), _floor(patches), _ceiling(patches))


def with_own_ceiling(model: NoiseModel, patches: Plane) -> NoiseModel:
    """Return another plane's model for these patches, which may be saturated where it is not."""
    if np.isnan(model.plateaus.ceiling) and not np.isnan(ceiling := _ceiling(patches)):
        return replace(model, plateaus=model.plateaus._replace(ceiling=ceiling))
    return model


def _least_count(rate: float) -> int:
    """Return how many equal values in a window are too many, if two are equal at this rate."""
    chances = [
        math.comb(NEIGHBOURS, k) * rate**k * max(1 - rate, 0) ** (NEIGHBOURS - k)
        for k in range(NEIGHBOURS + 1)
    ]
    return next((k + 1 for k in range(LONGEST_COUNT) if sum(chances[k:]) < CHANCE), 0)


def _floor(patches: Plane) -> float:
    """Return the lowest value if the noise is clipped at it: it is then common, and scattered."""
    lowest = np.nanmin(patches)
    at = patches == lowest
    beside = at[:, :-2, 1:-1] | at[:, 2:, 1:-1] | at[:, 1:-1, :-2] | at[:, 1:-1, 2:]
    lone = np.count_nonzero(at[:, 1:-1, 1:-1] & ~beside)
    return float(lowest) if lone >= max(LEAST_CLIPPED, 0.01 * at.sum()) else np.nan


def _ceiling(patches: Plane) -> float:
    """Return the highest value if pixels pile up at it, though they are few among all."""
    highest = np.nanmax(patches)
    below = patches[patches < highest]
    if not below.size:
        return np.nan
    count, next_count = np.count_nonzero(patches == highest), np.count_nonzero(below == below.max())
    return float(highest) if count >= LEAST_SATURATED * next_count else np.nan


def plateau_pixels(frame: Plane, width: int, plateaus: Plateaus) -> NDArray[np.bool_] | None:
    """Return where a frame has plateaus, or None if nowhere."""
    saturated = None if math.isnan(plateaus.ceiling) else _areas_of(frame == plateaus.ceiling)
    if not plateaus.least_count:
        return saturated
    cores, found = np.zeros(frame.shape, frame.dtype), np.zeros(1, bool)
    plateau_search()(frame, cores, found, width, plateaus.least_count, plateaus.floor)
    if not found[0]:
        return saturated
    flat = grown(frame, cores, width) > 0
    return flat if saturated is None else flat | saturated


def _areas_of(marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Keep the marks that are in or beside a square of four. Scattered ones are clipped noise."""
    near = marked[:-1] & marked[1:]
    near = np.pad(near[:, :-1] & near[:, 1:], 2)
    near = near[:-3] | near[1:-2] | near[2:-1] | near[3:]
    return marked & (near[:, :-3] | near[:, 1:-2] | near[:, 2:-1] | near[:, 3:])


@inline
def equal_count(frame: Plane, row: int, column: int, radius: int) -> Lanes:
    value = load(frame, (row, column))
    count = splat(0, value)
    for r in range(-radius, radius + 1):
        in_row = splat(0, value)
        for c in range(-radius, radius + 1):
            in_row += where(load(frame, (row + r, column + c)) == value, 1, 0)
        count += in_row
    return count


@Kernel
def plateau_search() -> Callable[..., None]:
    def plateau_core_search(
        frame: Plane, cores: Plane, found: NDArray[np.bool_], width: int, least: int, floor: float
    ) -> None:
        least_near = max(least // 2 - 1, 3)
        for row in range(MARGIN, len(frame) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(frame)):
                is_core = equal_count(frame, row, column, 1) >= least_near
                if not any_lane(is_core):
                    continue
                is_core = is_core & (equal_count(frame, row, column, 2) >= least)
                is_core = is_core & (load(frame, (row, column)) != floor)
                if any_lane(is_core):
                    store(cores, (row, column), where(is_core, 1, 0))
                    found[0] = True

    return plateau_core_search
