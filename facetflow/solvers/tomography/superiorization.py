"""Superiorization (Davidi, Haralick and Herman 2010): seek a feasible image, and between sweeps
take small steps that lower an objective, such as total variation.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.facet.relax import relax
from facetflow.kernels.facet.roughness import facet_residuals, total_variation
from facetflow.tiling.executors import report_pixels

# From an image to its objective, and a direction in which to lower that, of length up to 1.
Perturbation: TypeAlias = Callable[[Plane], tuple[float, Plane]]
FLATNESS, EDGE = 0.5, 0.02  # See `facet_residuals`; the edge is a share of the largest value.
FIRST_STEP = 0.02  # As a share of the norm of the first sweep's image.
BACKTRACKING = 0.8  # The factor on the step after a sweep that made no progress.


def _norm(image: Plane) -> float:
    return math.sqrt(np.square(image, dtype=float).sum())


def _steepest_descent(measure: Perturbation, image: Plane) -> tuple[float, Plane]:
    objective, gradient = measure(image)
    return objective, gradient / -(_norm(gradient) or 1)


def _facet_objective(image: Plane) -> tuple[float, Plane]:
    return facet_residuals(image, FLATNESS, EDGE * float(abs(image).max()) or math.inf)


def _relaxation_step(image: Plane) -> tuple[float, Plane]:
    """Return the size and direction of the change that `relax` makes: equations (29) and (30).

    The direction is shorter than 1 if the change is shorter than the default first step.
    """
    change = relax(image, 1, 3, with_error=False)[0] - image
    return _norm(change), change / (max(_norm(change), FIRST_STEP * _norm(image)) or 1)


PERTURBATIONS: dict[str, Perturbation | None] = {
    "facets": partial(_steepest_descent, _facet_objective),
    "planes": partial(_steepest_descent, partial(facet_residuals, flatness=0.0)),
    "relax": _relaxation_step,
    "tv": partial(_steepest_descent, total_variation),
    "none": None,
}


@dataclass(frozen=True)
class Schedule:
    """The step lengths and the stopping criteria of `superiorize`."""

    epsilon: float = 0.0  # The proximity at which to stop.
    step: float | None = None  # The length of the first perturbation.
    decay: float = 0.98  # The factor on that length after each sweep.
    steps: int = 10  # The number of perturbations before each sweep.
    sweeps: int = 600  # The most sweeps, rejected ones included.
    tries: int = 20  # The most rejected sweeps in a row.
    # The share by which `plateau` accepted sweeps must lower the proximity.
    least_gain: float = 0.0
    plateau: int = 10


@dataclass
class Outcome:
    """The last accepted image, and the proximity and objective of every accepted one."""

    image: Plane
    proximity: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    stopped: Literal["epsilon", "stalled", "sweeps"] = "sweeps"


# Yields an image that is to be swept, and is sent the swept one with its proximity.
Run: TypeAlias = Generator[Plane, tuple[Plane, float], None]


def superiorize(
    start: Plane,
    feasibility: Callable[[Plane], Plane],
    proximity: Callable[[Plane], float],
    perturbation: Perturbation | None,
    schedule: Schedule,
) -> Outcome:
    """Solve one problem, and record the objective of each accepted image."""
    outcome = Outcome(start, [proximity(start)])
    run = iterate(outcome, perturbation, schedule)
    trial = next(run, None)
    while True:
        if len(outcome.objective) < len(outcome.proximity):
            outcome.objective.append(perturbation(outcome.image)[0] if perturbation else math.nan)
        if trial is None:
            return outcome
        swept = feasibility(trial.copy())
        trial = resume(run, swept, proximity(swept))


def resume(run: Run, swept: Plane, proximity: float) -> Plane | None:
    """Return the next image to sweep, or None if the run has stopped."""
    try:
        return run.send((swept, proximity))
    except StopIteration:
        return None


def iterate(outcome: Outcome, perturbation: Perturbation | None, schedule: Schedule) -> Run:
    """Perturb and sweep, and keep the result only if it is nearer to feasible than the last.

    The caller does the sweeps, and so can do those of several problems at once.

    The authors retry until a sweep succeeds, by their Conjecture 1, which is false. So this stops
    after `tries` rejections in a row, and shortens the step after each.
    """
    step, failures = schedule.step, 0
    for _ in range(schedule.sweeps):
        if outcome.proximity[-1] <= schedule.epsilon:
            break
        trial = outcome.image
        if perturbation and step:
            trial = trial.copy()
            for k in range(schedule.steps):  # Ever shorter steps damp the first ones' overshoot.
                trial += step * (1 - k / schedule.steps) * perturbation(trial)[1]
                report_pixels(0)  # A job that is cancelled stops here.
            step *= schedule.decay
        trial, distance = yield trial
        step = FIRST_STEP * _norm(trial) if step is None else step
        if distance < outcome.proximity[-1]:
            outcome.image, failures = trial, 0
            outcome.proximity.append(distance)
            earlier = outcome.proximity[: -schedule.plateau]
            if earlier and distance > (1 - schedule.least_gain) * earlier[-1]:
                outcome.stopped = "stalled"
                break
            continue
        failures, step = failures + 1, step * BACKTRACKING
        if failures == schedule.tries or not perturbation:
            outcome.stopped = "stalled"
            break
    if outcome.proximity[-1] <= schedule.epsilon:
        outcome.stopped = "epsilon"
