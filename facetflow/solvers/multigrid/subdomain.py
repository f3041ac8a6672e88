"""Solve one subdomain of a larger problem, one connected cluster of free pixels at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import ndimage

from facetflow.kernels.compiler import Plane
from facetflow.kernels.multigrid.stencils import ABSENT, FIXED, FREE
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.membrane import Membrane
from facetflow.solvers.multigrid.stencils import (
    STEP_ACROSS,
    STEP_DOWN,
    VALUE,
    Roles,
    Stencils,
    Weights,
)
from facetflow.solvers.multigrid.systems import System

STENCIL_RADIUS = 2  # The furthest that any term of an energy couples two pixels.
GRAIN = 8  # Free pixels are clustered on a grid of squares of this side.
SETUP_COST = 20_000  # Of one solve, as the number of pixels that could be solved in that time.
ROUGH_TOLERANCE = 0.03  # The relative accuracy for unknowns that a neighbour will change again.
MEMBRANE = {STEP_ACROSS: 1.0, STEP_DOWN: 1.0}


class Equations(Protocol):
    """A x = b on a plane in memory."""

    def stencils(self, box: Box, roles: Roles) -> Stencils:
        """Return A on a box, given the roles of its pixels."""

    def matrix(self, box: Box, roles: Roles) -> System:
        """Return A in the form that is solved fastest."""
        return self.stencils(box, roles)

    def right_side(self, box: Box) -> Plane | float:
        return 0.0


@dataclass(frozen=True)
class EnergyEquations(Equations):
    """A weight that differs among pixels is that of `VALUE`, or is one for a group and its rim."""

    weights: Weights  # Of the energy that defines A.
    b: Plane | float = 0.0

    def stencils(self, box: Box, roles: Roles) -> Stencils:
        weights = {term: _crop(weight, box) for term, weight in self.weights.items()}
        for term, weight in weights.items():
            if np.ndim(weight) and (used := np.asarray(weight)[roles == FREE]).size:
                weights[term] = weight if np.ptp(used) else float(used[0])
        return Stencils.of_energy(weights, roles)

    def right_side(self, box: Box) -> Plane | float:
        return _crop(self.b, box)


@dataclass(frozen=True)
class MembraneEquations(EnergyEquations):
    """Its weights are those of `MEMBRANE`, and one for `VALUE`."""

    dtype: np.dtype = np.dtype(float)  # In which it is solved.

    def matrix(self, box: Box, roles: Roles) -> Membrane:
        return Membrane.of(roles, _crop(self.weights[VALUE], box), self.dtype)


@dataclass
class Subdomain:
    """A part of the system A x = b, in memory, with a rim of pixels whose values are held."""

    x: Plane
    roles: Roles
    equations: Equations

    def solve(self, movable: BoolArray, tolerance: float, only_final: bool) -> float:
        """Update x at the free pixels that are movable, and return the largest change.

        A cluster that is all movable is final, and becomes FIXED once solved.
        """
        change = 0.0
        for box, cluster in _clusters(self.roles == FREE):
            unknowns, is_final = cluster & movable[box], not (cluster & ~movable[box]).any()
            if not unknowns.any() or (only_final and not is_final):
                continue
            rough = StoppingRule(tolerance / 10, ROUGH_TOLERANCE, count=1)
            roles = np.where(self.roles[box] == ABSENT, np.int8(ABSENT), unknowns.view(np.int8))
            b, stop = self.equations.right_side(box), StoppingRule(tolerance / 10)
            x, _ = solve(
                self.equations.matrix(box, roles), self.x[box], b, stop if is_final else rough
            )
            change = max(change, float(abs(x - self.x[box]).max()))
            self.x[box] = x
            if is_final:
                self.roles[box][unknowns] = FIXED
        return change


def _crop(values: Plane | float, box: Box) -> Plane | float:
    return values[box] if isinstance(values, np.ndarray) else values


def _clusters(free: BoolArray) -> Iterator[tuple[Box, BoolArray]]:
    """Yield boxes, each with a mask of free pixels that are coupled to no other free pixels."""
    padded = np.ascontiguousarray(np.pad(free, [(0, -size % GRAIN) for size in free.shape]))
    grains = padded.view(np.uint64).reshape(len(padded) // GRAIN, GRAIN, -1).any(axis=1)
    labels, count = ndimage.label(grains, np.ones((3, 3)))
    if count * SETUP_COST > 4 * free.size:  # Very many clusters are faster solved as one.
        labels = grains.astype(int)
    for label, found in enumerate(ndimage.find_objects(labels), 1):
        box = boxes.widen(boxes.zoomed(found, GRAIN), STENCIL_RADIUS, boxes.whole(free.shape))
        under = boxes.coarsened(box, GRAIN)
        own = (labels[under] == label).repeat(GRAIN, 0).repeat(GRAIN, 1)
        yield box, free[box] & own[boxes.relative_to(box, boxes.zoomed(under, GRAIN))]
