"""Measure the speed of both methods on a few views of noise, and scale it up to a slice."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.solvers.tomography.parallel_beam import ParallelBeam
from facetflow.solvers.tomography.slices import SliceSolver
from facetflow.solvers.tomography.superiorization import PERTURBATIONS, Schedule

LEAST_SIDE = 16  # A run on so small a slice only loads the kernels.
WIDEST = 1024  # Wider slices fit the cache no worse.
MOST_VIEWS, SHARE_OF_WORK = 64, 1 / 32


def _seconds(action: Callable[[], object]) -> float:
    started = time.thread_time()
    action()
    return time.thread_time() - started


def _noise(shape: tuple[int, int], dtype: np.dtype) -> Plane:
    return np.random.default_rng(0).random(shape).astype(dtype)


def time_fbp(
    detectors: int, views: int, side: int, dtype: np.dtype, removes_rings: bool
) -> tuple[float, Plane]:
    """Return the seconds that a slice takes, and an image that compresses like one."""
    for width, grid in ((LEAST_SIDE,) * 2, (detectors, side)):
        count = min(views, max(width // 8, LEAST_SIDE))
        angles, images = np.arange(count) * 180 / count, np.empty((1, grid, grid), dtype)
        solver = SliceSolver(angles, width // 2, False, removes_rings, "ramp", None)
        seconds = _seconds(partial(solver.solve, [_noise((width, count), dtype)], images))
    return seconds * views / count, images[0]


def time_sweeps(
    side: int, views: int, dtype: np.dtype, stack: int, sweeps: int, perturbation: str
) -> float:
    """Return the seconds that the sweeps take for each slice of a stack."""
    perturb, width = PERTURBATIONS[perturbation], min(side, WIDEST)

    def sweep(width: int, count: int) -> float:
        beam = ParallelBeam(np.arange(count) * 180 / count, width // 2, width)
        images, sinograms = ([_noise((width, n), dtype)] * stack for n in (width, count))
        return _seconds(lambda: list(beam.sweep(images, sinograms, 0.0))) / stack

    sweep(LEAST_SIDE, 1)
    count = min(views, MOST_VIEWS, max(int(SHARE_OF_WORK * views * sweeps), 4))
    seconds = sweep(width, count)
    if count < views:  # A part of the time goes into copying the images, whatever the views.
        rays = max(seconds - sweep(width, 1), seconds / 8)
        seconds += rays * (views - count) / (count - 1)
    steps = 0.0
    if perturb:
        perturb(_noise((LEAST_SIDE,) * 2, dtype))
        steps = Schedule.steps * _seconds(partial(perturb, _noise((width, width), dtype)))
    return (sweeps * seconds + (sweeps - 1) * steps) * (side / width) ** 2
