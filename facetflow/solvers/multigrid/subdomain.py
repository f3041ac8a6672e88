"""Solve one subdomain of a larger problem, one connected cluster of free pixels at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from facetflow.kernels.compiler import Plane
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.cycle import Cycle
from facetflow.solvers.multigrid.systems import Energy, System, Weights

# A pixel's role: its value is given, is an unknown, or takes no part in the problem.
FIXED, FREE, ABSENT = range(3)
STENCIL_RADIUS = 2  # The furthest that any term of an energy couples two pixels.
GRAIN = 8  # Free pixels are clustered on a grid of squares of this side.
SETUP_COST = 20_000  # Of one solve, as the number of pixels that could be solved in that time.
ROUGH_TOLERANCE = 0.01  # The relative accuracy for unknowns that a neighbour will change again.


class Equations(Protocol):
    """A x = b on a plane in memory."""

    def on(self, box: Box, present: BoolArray, free: BoolArray) -> tuple[System, Plane | float]:
        """Return A and b on a box, given which of its pixels take part, and which are unknowns."""


@dataclass(frozen=True)
class EnergyEquations:
    weights: Weights  # Of the energy that defines A.
    b: Plane | float = 0.0

    def on(self, box: Box, present: BoolArray, free: BoolArray) -> tuple[System, Plane | float]:
        weights = {term: _crop(weight, box) for term, weight in self.weights.items()}
        return Energy(weights, present, free), _crop(self.b, box)


@dataclass
class Subdomain:
    """A part of the system A x = b, in memory, with a rim of pixels whose values are held."""

    x: Plane
    roles: NDArray[np.int8]
    equations: Equations

    def system(self, box: Box, free: BoolArray) -> tuple[System, Plane | float]:
        """Return A and b on a box, with these of its pixels as the unknowns."""
        return self.equations.on(box, self.roles[box] != ABSENT, free)

    def solve(self, interior: Box, tolerance: float, only_final: bool = False) -> float:
        """Update x at the free pixels of `interior`, and return the largest change.

        A cluster that does not reach into the rim is final, and becomes FIXED once solved.
        """
        rim = np.ones(self.roles.shape, bool)
        rim[interior] = False
        change = 0.0
        for box, cluster in _clusters(self.roles == FREE):
            unknowns, is_final = cluster & ~rim[box], not (cluster & rim[box]).any()
            if not unknowns.any() or (only_final and not is_final):
                continue
            stop = StoppingRule(tolerance / 10, 0 if is_final else ROUGH_TOLERANCE)
            matrix, b = self.system(box, unknowns)
            x, _ = solve(Cycle(matrix), self.x[box], b, stop)
            del matrix  # Before the next is built.
            change = max(change, float(abs(x - self.x[box]).max()))
            self.x[box] = x
            if is_final:
                self.roles[box][unknowns] = FIXED
        return change


def _crop(values: Plane | float, box: Box) -> Plane | float:
    return values[box] if isinstance(values, np.ndarray) else values


def _clusters(free: BoolArray) -> Iterator[tuple[Box, BoolArray]]:
    """Yield boxes, each with a mask of free pixels that are coupled to no other free pixels."""
    starts = [np.arange(0, size, GRAIN) for size in free.shape]
    grains = np.logical_or.reduceat(np.logical_or.reduceat(free, starts[0]), starts[1], axis=1)
    labels, count = ndimage.label(grains, np.ones((3, 3)))
    if count * SETUP_COST > 4 * free.size:  # Very many clusters are faster solved as one.
        labels = grains.astype(int)
    for label, found in enumerate(ndimage.find_objects(labels), 1):
        box = boxes.widen(boxes.zoomed(found, GRAIN), STENCIL_RADIUS, boxes.whole(free.shape))
        rows, columns = (np.arange(each.start, each.stop) // GRAIN for each in box)
        yield box, free[box] & (labels == label)[rows][:, columns]
