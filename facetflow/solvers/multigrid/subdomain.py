"""Solve one block of a larger problem, a cluster of free pixels at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from facetflow.kernels.compiler import Plane
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.cycle import Cycle, Stop, solve
from facetflow.solvers.multigrid.systems import Energy, Term

FIXED, FREE, ABSENT = range(3)  # What a pixel is to a problem.
REACH = 2  # Of any term of an energy.
GRAIN = 8  # Free pixels in squares of this side that touch are solved together.
SOLVE_PIXELS = 20_000  # What setting up a solve costs, in pixels.
ROUGHLY = 0.01  # How far to solve a cluster that other blocks will move again.


@dataclass
class Patch:
    """A piece of a problem, in memory."""

    values: Plane
    state: NDArray[np.int8]
    weights: Mapping[Term, Any]  # Numbers, or planes.
    pull: Any

    def energy(self, box: Box, free: NDArray[np.bool_]) -> Energy:
        weights = {term: _part(weight, box) for term, weight in self.weights.items()}
        return Energy(weights, self.state[box] != ABSENT, free)

    def relax(self, block: Box, tolerance: float) -> float:
        """Minimise the energy over a block's free pixels, and return the largest change.

        A cluster that ends inside the block is solved for good, and becomes fixed.
        """
        outside = np.ones(self.state.shape, bool)
        outside[block] = False
        change = 0.0
        for box, cluster in _clusters(self.state == FREE):
            free, final = cluster & ~outside[box], not (cluster & outside[box]).any()
            if not free.any():
                continue
            stop = Stop(tolerance / 10, 0 if final else ROUGHLY)
            solved, _ = solve(
                Cycle(self.energy(box, free)), self.values[box], _part(self.pull, box), stop
            )
            change = max(change, float(abs(solved - self.values[box]).max()))
            self.values[box] = solved
            if final:
                self.state[box][free] = FIXED
        return change


def _part(plane: Any, box: Box) -> Any:
    return plane[box] if np.ndim(plane) else plane


def _clusters(free: NDArray[np.bool_]) -> Iterator[tuple[Box, NDArray[np.bool_]]]:
    """Yield boxes, each with a mask of free pixels that no energy term links to any others."""
    starts = [np.arange(0, size, GRAIN) for size in free.shape]
    grains = np.logical_or.reduceat(np.logical_or.reduceat(free, starts[0]), starts[1], axis=1)
    labels, count = ndimage.label(grains, np.ones((3, 3)))
    if count * SOLVE_PIXELS > 4 * free.size:
        labels = grains.astype(int)
    for label, found in enumerate(ndimage.find_objects(labels), 1):
        box = boxes.widen(boxes.zoomed(found, GRAIN), REACH, free.shape)
        rows, columns = (np.arange(each.start, each.stop) // GRAIN for each in box)
        yield box, free[box] & (labels == label)[rows][:, columns]
