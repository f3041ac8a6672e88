"""Set up whole-image thin plates, cell by cell: through valid pixels, or near weighted ones."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from facetflow.errors import InputError
from facetflow.outofcore import schwarz
from facetflow.outofcore.schwarz import Index, Problem, Report
from facetflow.outofcore.voids import Choice
from facetflow.raster import boxes
from facetflow.solvers.multigrid.subdomain import ABSENT, FIXED, FREE
from facetflow.solvers.multigrid.systems import (
    BEND_ACROSS,
    BEND_DOWN,
    STEP_ACROSS,
    STEP_DOWN,
    TWIST,
)
from facetflow.tiling.context import ImageContext, read_plane

Arrays = dict[str, Any]


def all_cells(shape: tuple[int, ...]) -> list[Index]:
    return list(np.ndindex(*shape[:-2], *boxes.counts(shape[-2:], (schwarz.cell_side(),) * 2)))


def cell_box(cell: Index, shape: tuple[int, ...]) -> boxes.Box:
    return boxes.cell_at(cell, schwarz.cell_side(), shape)


def scratch_array(survey: ImageContext, name: str, dtype: Any) -> Any:
    """Blocks end inside a chunk, which is safe, as those that run at once lie a cell apart."""
    return survey.scratch.array(name, survey.pixels.shape, dtype, (2 * schwarz.CHUNK,) * 2)


def summarise(values: Any) -> list[float]:
    """Return the count, sum, least and greatest of the valid values."""
    valid = values[np.isfinite(values)]
    extremes = [float(valid.min()), float(valid.max())] if valid.size else [0.0, 0.0]
    return [valid.size, float(valid.sum(dtype=float)), *extremes]


def means_and_ranges(
    summaries: Mapping[Index, list[float]], leading: tuple[int, ...]
) -> tuple[Any, Any]:
    """Join the cells' summaries by plane. A plane without valid values has NaN for its mean."""
    count, total = np.zeros(leading), np.zeros(leading)
    low, high = np.full(leading, np.inf), np.full(leading, -np.inf)
    for cell, (size, part, least, most) in sorted(summaries.items()):
        if size:
            plane = cell[:-2]
            count[plane] += size
            total[plane] += part
            low[plane], high[plane] = min(low[plane], least), max(high[plane], most)
    # Rounding must not put the mean of a constant image outside its range.
    means = np.where(count > 0, np.clip(total / np.maximum(count, 1), low, high), np.nan)
    return means, np.where(count > 0, high - low, 0)


def fill(
    survey: ImageContext, choice: Choice, tension: float, tolerance: float
) -> tuple[Arrays, Report]:
    """Solve for the chosen voids. Cells that are far from any are read once, and never stored."""
    shape = survey.pixels.shape
    cells = all_cells(shape)
    occupied = [cell for cell in cells if survey.may_hold_data(cell_box(cell, shape))]
    found = survey.once(
        "finding voids", functools.partial(_inspect, survey.pixels, choice), occupied
    )
    means, ranges = means_and_ranges(
        {cell: each["values"] for cell, each in found.items()}, shape[:-2]
    )
    empty = {
        cell: choice.describe_empty(boxes.size_of(cell_box(cell, shape)))
        for cell in cells
        if cell not in found
    }
    described = {
        cell: each
        for cell, each in sorted((found | empty).items())
        if np.isfinite(means[cell[:-2]])
    }
    decided = choice.decide(described)
    holed = {cell for cell, each in described.items() if each["inner"] or any(decided[cell])}
    # An energy reaches two pixels, so a void near a cell's edge needs the neighbour's values.
    edged = (cell for cell in holed if described[cell].get("near_edge", True))
    around = {
        (*c[:-2], c[-2] + down - 1, c[-1] + right - 1)
        for c in edged
        for down, right in np.ndindex(3, 3)
    }

    bending = 1 - tension
    weights = {BEND_ACROSS: bending, BEND_DOWN: bending, TWIST: 2 * bending}
    weights |= {STEP_ACROSS: tension, STEP_DOWN: tension}
    problem = Problem(
        scratch_array(survey, "values", float), scratch_array(survey, "state", "i1"), weights
    )
    chosen = scratch_array(survey, "chosen", "i1")
    needed = sorted((holed | around) & set(described))
    task = functools.partial(_pose_fill, survey.pixels, problem, chosen, choice, means)
    survey.once("preparing voids", task, needed, decided)
    report = schwarz.solve(problem, holed, ranges, tolerance, survey)
    return {"values": problem.values, "chosen": chosen}, report


def _inspect(pixels: Any, choice: Choice, cell: Index) -> dict[str, Any]:
    plane = read_plane(pixels, cell_box(cell, pixels.shape))
    missing = ~np.isfinite(plane)
    near_edge = bool(missing.sum() > missing[2:-2, 2:-2].sum())
    return choice.describe(missing) | {"values": summarise(plane), "near_edge": near_edge}


def _pose_fill(
    pixels: Any,
    problem: Problem,
    chosen: Any,
    choice: Choice,
    means: Any,
    cell: Index,
    decided: list[bool],
) -> None:
    box = cell_box(cell, pixels.shape)
    plane = read_plane(pixels, box)
    missing, shape = ~np.isfinite(plane), boxes.shape_of(box)
    free = choice.mask(missing, decided)
    problem.values[box] = np.where(missing, means[cell[:-2]], plane).astype(float).reshape(shape)
    problem.state[box] = (
        np.select([free, missing], [FREE, ABSENT], FIXED).astype("i1").reshape(shape)
    )
    chosen[box] = free.astype("i1").reshape(shape)


def weighted_plate(
    survey: ImageContext, trust: Any, stiffness: tuple[float, ...], tolerance: float
) -> tuple[Arrays, Report, Any]:
    """Solve for the plate that is drawn to each pixel by its weight; also return the means."""
    shape, cells = survey.pixels.shape, all_cells(survey.pixels.shape)
    values, data, pull = (
        scratch_array(survey, name, float) for name in ("values", "data", "trust")
    )
    weights = dict(zip((BEND_ACROSS, TWIST, BEND_DOWN), stiffness, strict=True))
    problem = Problem(values, scratch_array(survey, "state", "i1"), weights, data, pull)
    found = survey.once(
        "reading weights", functools.partial(_pose_plate, survey.pixels, trust, problem), cells
    )
    means, ranges = means_and_ranges(found, shape[:-2])
    known = [cell for cell in cells if np.isfinite(means[cell[:-2]])]
    report = schwarz.solve(problem, known, ranges, tolerance, survey)
    return {"values": problem.values}, report, means


def _pose_plate(pixels: Any, trust: Any, problem: Problem, cell: Index) -> list[float]:
    box = cell_box(cell, pixels.shape)
    plane, shape = read_plane(pixels, box), boxes.shape_of(box)
    weight = np.nan_to_num(read_plane(trust, box[-len(trust.shape) :]).astype(float), posinf=-1)
    if (weight < 0).any():
        raise InputError("weights must be finite and not negative")
    data = np.where(np.isfinite(plane) & (weight > 0), plane, np.nan).astype(float)
    count, total, *_ = summary = summarise(data)
    problem.values[box] = np.nan_to_num(data, nan=total / max(count, 1)).reshape(shape)
    problem.state[box] = np.full(shape, FREE, "i1")
    problem.data[box], problem.trust[box] = data.reshape(shape), weight.reshape(shape)
    return summary
