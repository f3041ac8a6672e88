"""Find an image's constant areas, such as sea, padding, saturation and flattened lakes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.noise.curve import Curve, curve_at
from facetflow.kernels.simd.lanes import any_lane, lane_count, load, splat, store, where
from facetflow.kernels.simd.windows import window_maximum, window_sum

CORE = 2  # A constant area holds a window of this radius with one value,
LEAST_PIXELS = 15  # in so many pixels at least; the others may be missing.
FRINGE = 6  # Pixels of that value belong to it up to this far from the window's centre.
VOTE_RADIUS = 20  # Within it, the steps at an area's border decide whether the area is a terrace.
MARGIN = FRINGE  # Of the frame.


def constant_areas(frame: Plane, width: int, rounding: Curve | None) -> NDArray[np.bool_] | None:
    """Return where a frame is constant, or None if nowhere.

    With a step of rounding, terraces are left out: their neighbours are mostly one step away.
    """
    cores, found = np.zeros(frame.shape, frame.dtype), np.zeros(1, bool)
    core_search()(frame, cores, found, width)
    if not found[0]:
        return None
    areas = grown(frame, cores, width)
    if rounding is None:
        return areas > 0
    votes = cores
    terrace_voting()(frame, areas, votes, width, rounding)
    return (areas > 0) & (window_sum(votes, VOTE_RADIUS, votes) >= 0)


def grown(frame: Plane, cores: Plane, width: int) -> Plane:
    """Return 1 at the cores and at the pixels nearby that have their value, and 0 elsewhere."""
    areas = window_maximum(cores, FRINGE)
    area_growth()(frame, cores, areas, width)
    return areas


@Kernel
def core_search() -> Callable[..., None]:
    def constant_core_search(
        frame: Plane, cores: Plane, found: NDArray[np.bool_], width: int
    ) -> None:
        for row in range(MARGIN, len(frame) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(frame)):
                value = load(frame, (row, column))
                same, count = value == value, splat(0, value)
                for r in range(-CORE, CORE + 1):
                    for c in range(-CORE, CORE + 1):
                        other = load(frame, (row + r, column + c))
                        same = same & ~((other < value) | (other > value))
                        count += where(other == value, 1, 0)
                    if not any_lane(same):
                        break
                same = same & (count >= LEAST_PIXELS)
                if any_lane(same):
                    store(cores, (row, column), where(same, 1, 0))
                    found[0] = True

    return constant_core_search


@Kernel
def area_growth() -> Callable[..., None]:
    def constant_area_growth(frame: Plane, cores: Plane, areas: Plane, width: int) -> None:
        # `areas` comes with 1 wherever a core is near enough.
        for row in range(MARGIN, len(frame) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(frame)):
                value, inside = load(frame, (row, column)), load(cores, (row, column)) > 0
                if any_lane((load(areas, (row, column)) > 0) & ~inside):
                    for r in range(row - FRINGE, row + FRINGE + 1):
                        for c in range(column - FRINGE, column + FRINGE + 1):
                            core = load(cores, (r, c)) > 0
                            inside = inside | (core & (load(frame, (r, c)) == value))
                store(areas, (row, column), where(inside, 1, 0))

    return constant_area_growth


@Kernel
def terrace_voting() -> Callable[..., None]:
    def terrace_votes(
        frame: Plane, areas: Plane, votes: Plane, width: int, rounding: Curve
    ) -> None:
        # A neighbour one step away counts -1, and one further away from 2 to 8. The votes are
        # whole numbers, so their sums are exact.
        for row in range(MARGIN, len(frame) - MARGIN):
            for column in range(MARGIN, MARGIN + width, lane_count(frame)):
                value = load(frame, (row, column))
                inverse_step, total = 1 / curve_at(rounding, value), splat(0, value)
                for r, c in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                    steps = abs(load(frame, (row + r, column + c)) - value) * inverse_step
                    vote = where(steps < 1.6, -1, where(steps < 2.6, splat(2, value), 8))
                    total += where(steps > 0, vote, 0)
                store(votes, (row, column), total * load(areas, (row, column)))

    return terrace_votes
