"""The thin-plate smoothing spline of a whole image whose pixels have weights of their own."""

import functools
from dataclasses import dataclass

import numpy as np

from facetflow.outofcore import schwarz
from facetflow.outofcore.cells import (
    Cell,
    ValueSummary,
    cell_box,
    means_and_ranges,
    occupied_cells,
    scratch_image,
)
from facetflow.outofcore.hierarchy import Problem
from facetflow.outofcore.passes import run_pass
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster.arrays import (
    BoolArray,
    ReadableArray,
    WritableArray,
    read_plane,
    write_plane,
)
from facetflow.raster.occupancy import Occupancy
from facetflow.solvers.multigrid.subdomain import FREE
from facetflow.solvers.multigrid.systems import BEND_ACROSS, BEND_DOWN, TWIST
from facetflow.tiling.context import ImageContext


@dataclass(frozen=True)
class WeightedPlate:
    """The result, in scratch storage."""

    values: ReadableArray
    is_defined: BoolArray  # For each plane: whether any valid pixel has a weight.
    convergence: Convergence


def weighted_plate(
    context: ImageContext,
    weights: ReadableArray,
    stiffness: tuple[float, float, float],
    tolerance: float,
) -> WeightedPlate:
    """Minimise `sum(weights * (x - image) ** 2)` plus the bending energy of x.

    `stiffness` weighs the squared second differences along rows, mixed, and along columns.
    """
    shape, cells = context.pixels.shape, occupied_cells(context.pixels.shape, Occupancy())
    x, roles = scratch_image(context, "values", float), scratch_image(context, "state", "i1")
    data = scratch_image(context, "data", float)
    data_weight = scratch_image(context, "trust", float)
    bending = dict(zip((BEND_ACROSS, TWIST, BEND_DOWN), stiffness, strict=True))
    problem, writes = Problem(x, roles, bending, data, data_weight), [x, roles, data, data_weight]
    set_up = functools.partial(_set_up, context.pixels, weights, problem, data, data_weight)
    read = run_pass(context, "reading weights", set_up, cells, ValueSummary._make, writes=writes)
    means, ranges = means_and_ranges(read.results, shape)
    is_defined = np.isfinite(means)
    unknown = [cell for cell in cells if is_defined[cell[:-2]]]
    convergence = schwarz.solve(context, problem, read, unknown, ranges, tolerance)
    return WeightedPlate(x, is_defined, convergence)


def _set_up(
    pixels: ReadableArray,
    weights: ReadableArray,
    problem: Problem,
    data: WritableArray,
    data_weight: WritableArray,
    cell: Cell,
) -> ValueSummary:
    """Write a cell's part of the problem. x starts at the data, or else at the cell's mean."""
    box = cell_box(cell, pixels.shape)
    plane, weight = read_plane(pixels, box), np.nan_to_num(read_plane(weights, box))
    values = np.where(np.isfinite(plane) & (weight > 0), plane, np.nan).astype(float)
    summary = ValueSummary.of(values)
    start = np.nan_to_num(values, nan=summary.total / max(summary.size, 1))
    problem.set_up(box, start, np.full(plane.shape, FREE))
    write_plane(data, box, values)
    write_plane(data_weight, box, weight)
    return summary
