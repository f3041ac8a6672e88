"""The thin-plate smoothing spline of a whole image whose pixels have weights of their own."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from facetflow.kernels.multigrid.stencils import FREE
from facetflow.outofcore import cells, schwarz
from facetflow.outofcore.cells import Cell, ValueSummary, by_plane, means_and_ranges, scratch_image
from facetflow.outofcore.hierarchy import Problem
from facetflow.outofcore.passes import run_pass
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster.arrays import (
    BoolArray,
    ReadableArray,
    Window,
    WritableArray,
    read_plane,
    write_plane,
)
from facetflow.raster.boxes import Box
from facetflow.raster.occupancy import Occupancy
from facetflow.solvers.multigrid.stencils import BEND_ACROSS, BEND_DOWN, TWIST, VALUE, Weights
from facetflow.solvers.multigrid.subdomain import EnergyEquations
from facetflow.tiling.context import ImageContext


@dataclass(frozen=True)
class _Smoothing(Problem):
    bending: Weights
    data_weight: WritableArray
    b: WritableArray  # The data times their weights.

    def equations(self, box: Box) -> EnergyEquations:
        weights = {**self.bending, VALUE: read_plane(self.data_weight, box)}
        return EnergyEquations(weights, read_plane(self.b, box))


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
    chosen = replace(context, occupancy=Occupancy()).cells(cells.SIDE).is_chosen
    x, trust, b = (scratch_image(context, name, float) for name in ("values", "trust", "b"))
    roles = scratch_image(context, "state", "i1")
    bending = dict(zip((BEND_ACROSS, TWIST, BEND_DOWN), stiffness, strict=True))
    problem, writes = _Smoothing(x, roles, bending, trust, b), [x, roles, trust, b]
    set_up = functools.partial(_set_up, weights, problem)
    read = run_pass(context, "reading weights", set_up, chosen, by_plane, halo=0, writes=writes)
    means, ranges = means_and_ranges(read.results, x.shape)
    is_defined = np.isfinite(means)
    unknown = chosen & is_defined[..., None, None]
    ranges = np.where(ranges > 0, ranges, np.nan_to_num(abs(means)))  # The data may be constant.
    convergence = schwarz.solve(context, problem, read, unknown, ranges, tolerance)
    return WeightedPlate(x, is_defined, convergence)


def _set_up(weights: ReadableArray, problem: _Smoothing, cell: Cell, image: Window) -> ValueSummary:
    """Write a cell's part of the problem. x starts at the data, or else at the cell's mean."""
    plane, weight = image.plane(box := image.box), np.nan_to_num(read_plane(weights, image.box))
    values = np.where(np.isfinite(plane) & (weight > 0), plane, np.nan).astype(float)
    summary = ValueSummary.of(values)
    start = np.nan_to_num(values, nan=summary.total / max(summary.size, 1))
    problem.set_up(box, start, np.full(plane.shape, FREE, np.int8))
    write_plane(problem.data_weight, box, weight := np.where(np.isnan(values), 0, weight))
    write_plane(problem.b, box, weight * start)
    return summary
