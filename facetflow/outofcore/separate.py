"""Solve each group of unknowns that fits in a task's memory at once, which spares it the sweeps."""

import functools

import numpy as np
from numpy.typing import NDArray

from facetflow import events
from facetflow.outofcore import hierarchy
from facetflow.outofcore.cells import Cell, RowsByCell, as_cells, cell_counts, cell_shape
from facetflow.outofcore.hierarchy import Problem
from facetflow.outofcore.passes import sweep
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, nonzero_indices
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.stencils import BYTES_PER_PIXEL
from facetflow.tiling.context import ImageContext

MOST_PIXELS = hierarchy.TASK_BYTES // BYTES_PER_PIXEL  # Of a box that is tried.


def solve_separately(
    context: ImageContext, problem: Problem, groups: NDArray[np.int64], tolerances: FloatArray
) -> tuple[BoolArray, int]:
    """Return the cells under the groups that are left, and the count of passes, which is 0 or 1.

    A group is coupled to no other unknowns. It has a row with the number of the cell in which its
    bounding box begins, and that box's top, left, bottom and right.
    """
    shape, sizes = problem.x.shape, np.prod(groups[:, 3:] - groups[:, 1:3], axis=1)
    counts, fits = cell_counts(shape), sizes <= MOST_PIXELS
    by_cell, left = RowsByCell(groups[fits], counts), np.zeros(counts, bool)
    for number, *bounds in groups[~fits].tolist():
        left[_cells_under(_box(np.unravel_index(number, counts), bounds))] = True
    if not fits.any():
        return left, 0
    task, waves = functools.partial(_solve_boxes, problem, tolerances), _waves(problem, by_cell)
    with events.track("pass 1", int(sizes[fits].sum())) as advance:
        for wave in range(1, waves.max() + 1):
            chosen = as_cells(waves == wave, shape)
            for cell, solved in sweep(context, task, chosen, arguments=by_cell):
                for bounds, is_solved in zip(by_cell(cell).tolist(), solved, strict=True):
                    left[_cells_under(box := _box(cell, bounds))] |= not is_solved
                    advance(boxes.size_of(box))
    return left, 1


def _waves(problem: Problem, by_cell: RowsByCell) -> NDArray[np.int32]:
    """Number the cells from 1, so that the groups of those with one number share no cell."""
    chosen = by_cell.cells()
    waves, last = np.zeros((2, *chosen.shape), np.int32)
    for row, column in np.ndindex(3, 3):  # In this order, few must wait for one another.
        for *plane, r, c in nonzero_indices(chosen[..., row::3, column::3]):
            cell = (*plane, 3 * r + row, 3 * c + column)
            around = boxes.bounding_box(_box(cell, each) for each in by_cell(cell).tolist())
            under = _cells_under(problem.with_rim(around))
            waves[cell] = last[under] = last[under].max() + 1
    return waves


def _box(cell: Cell | tuple[np.intp, ...], bounds: list[int]) -> Box:
    top, left, bottom, right = bounds
    return (*boxes.at([int(each) for each in cell[:-2]]), slice(top, bottom), slice(left, right))


def _cells_under(box: Box) -> Box:
    return boxes.cells_under(box, cell_shape(len(box)))


def _solve_boxes(
    problem: Problem, tolerances: FloatArray, cell: Cell, groups: NDArray[np.int64]
) -> list[bool]:
    tolerance = float(tolerances[cell[:-2]])
    return [problem.solve_box(_box(cell, each), tolerance) for each in groups.tolist()]
