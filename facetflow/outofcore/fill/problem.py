"""The finest levels of the whole-image solves of a fill."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from facetflow.kernels.fill import steering, stencils
from facetflow.kernels.multigrid.stencils import ABSENT, FREE, TAPS
from facetflow.outofcore.cells import scratch_image
from facetflow.outofcore.hierarchy import Problem
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, ReadableArray, WritableArray, read_plane
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.stencils import (
    BEND_ACROSS,
    BEND_DOWN,
    STEP_ACROSS,
    STEP_DOWN,
    TWIST,
    Roles,
    Stencils,
    Term,
)
from facetflow.solvers.multigrid.subdomain import EnergyEquations, Equations
from facetflow.tiling.context import ImageContext

STEERED_BYTES_PER_PIXEL = 352  # A steered fill is planned with twice a plain one's memory.


@dataclass(frozen=True, kw_only=True)
class PlateProblem(Problem):
    """The plate under tension. Arrays that describe groups hold 0 outside their unknowns."""

    is_smooth_inside = True

    weights: Mapping[Term, float]
    membrane: WritableArray | None = None  # Each group's own weight, which adds to the tension.
    b: WritableArray | None = None

    @property
    def bending(self) -> float:
        return self.weights[BEND_ACROSS]

    def membrane_weight(self, box: Box) -> FloatArray | float:
        own = 0.0 if self.membrane is None else self.of_groups(self.membrane, box)
        return self.weights[STEP_ACROSS] + self.bending * own

    def of_groups(self, array: ReadableArray, box: Box) -> FloatArray:
        """Read a value of each group, and give it to the pixels of the group's rim too."""
        outer = self.with_rim(box, 1)
        grown = ndimage.maximum_filter(read_plane(array, outer), 3)
        return grown[boxes.relative_to(box, outer)[-2:]].astype(float)

    def equations(self, box: Box) -> Equations:
        steps = dict.fromkeys((STEP_ACROSS, STEP_DOWN), self.membrane_weight(box))
        return EnergyEquations(
            {**self.weights, **steps}, 0.0 if self.b is None else read_plane(self.b, box)
        )


@dataclass(frozen=True, kw_only=True)
class SteeredProblem(PlateProblem):
    is_smooth_inside = False

    earlier: ReadableArray  # The fill that steers this one,
    earlier_roles: ReadableArray  # and the roles of its pixels.
    curvature: ReadableArray
    softening: ReadableArray

    def bytes_to_solve(self, roles: Roles) -> int:
        return STEERED_BYTES_PER_PIXEL * roles.size

    def equations(self, box: Box) -> Equations:
        outer = self.with_rim(box, steering.MARGIN)
        absent = read_plane(self.earlier_roles, outer) == ABSENT
        tensor = stencils.structure_tensor(
            np.where(absent, np.nan, read_plane(self.earlier, outer))
        )
        ground = [self.of_groups(each, box) for each in (self.curvature, self.softening)]
        ground.insert(0, np.broadcast_to(self.membrane_weight(box), ground[0].shape))
        return _SteeredEquations(
            tensor[:, *boxes.relative_to(box, outer)[-2:]], np.array(ground), self.bending
        )


@dataclass(frozen=True)
class _SteeredEquations(Equations):
    tensor: FloatArray
    ground: FloatArray
    bending: float

    def stencils(self, box: Box, roles: Roles) -> Stencils:
        tensor, ground, free = self.tensor[:, *box], self.ground[:, *box], roles == FREE
        planes = stencils.assemble(tensor, ground, self.bending, roles != ABSENT, free)
        # The first tap is each row's sum, which is zero.
        taps = [np.zeros(free.shape), *(planes[5 * (r + 2) + c + 2] for r, c in TAPS[1:])]
        return Stencils.of_planes(taps, free)


def plate_weights(tension: float) -> dict[Term, float]:
    bending = 1 - tension
    weights = {BEND_ACROSS: bending, BEND_DOWN: bending, TWIST: 2 * bending}
    return weights | {STEP_ACROSS: tension, STEP_DOWN: tension}


def in_scratch(context: ImageContext, suffix: str) -> tuple[WritableArray, WritableArray]:
    """Return a problem's x and its roles."""
    x = scratch_image(context, f"values{suffix}", float)
    return x, scratch_image(context, f"state{suffix}", "i1")
