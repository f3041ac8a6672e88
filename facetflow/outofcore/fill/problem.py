"""The finest level of the whole-image solve of a fill, be it plain, guided or steered."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from facetflow.kernels.fill import steering, stencils
from facetflow.outofcore.cells import scratch_image
from facetflow.outofcore.hierarchy import Problem
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, ReadableArray, WritableArray, read_plane
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.subdomain import ABSENT, Equations
from facetflow.solvers.multigrid.systems import (
    BEND_ACROSS,
    BEND_DOWN,
    STEP_ACROSS,
    STEP_DOWN,
    TWIST,
    Stencil,
)
from facetflow.tiling.context import ImageContext


@dataclass(frozen=True, kw_only=True)
class FillProblem(Problem):
    tension: float
    guide: WritableArray | None
    # If it is steered: at each unknown, the first three fields of its `Ground`; elsewhere 0.
    ground: tuple[WritableArray, ...]
    earlier: ReadableArray | None = None  # The fill that steers this round.

    @classmethod
    def create(
        cls, context: ImageContext, tension: float, is_steered: bool, is_guided: bool
    ) -> "FillProblem":
        bending = 1 - tension
        weights = {BEND_ACROSS: bending, BEND_DOWN: bending, TWIST: 2 * bending}
        names = ("membrane", "curvature", "softening") if is_steered else ()
        return cls(
            scratch_image(context, "values", float),
            scratch_image(context, "state", "i1"),
            weights | {STEP_ACROSS: tension, STEP_DOWN: tension},
            tension=tension,
            guide=scratch_image(context, "guide", context.rasters["guide"].dtype)
            if is_guided
            else None,
            ground=tuple(scratch_image(context, name, "f4") for name in names),
        )

    def next_round(self, context: ImageContext, number: int) -> "FillProblem":
        x = scratch_image(context, f"values-{number}", float)
        return replace(
            self, x=x, roles=scratch_image(context, f"state-{number}", "i1"), earlier=self.x
        )

    @property
    def inputs(self) -> list[WritableArray]:
        """The arrays that are set up once, for all rounds."""
        return [*self.ground] if self.guide is None else [*self.ground, self.guide]

    def equations(self, box: Box) -> Equations:
        if not self.inputs:
            return super().equations(box)
        outer = self.with_rim(box, steering.MARGIN)
        inner = boxes.relative_to(box, outer)[-2:]
        guide = None if self.guide is None else read_plane(self.guide, outer)
        # The energy at a pixel of the rim belongs to the group beside it.
        ground = [ndimage.maximum_filter(read_plane(each, outer), 3) for each in self.ground]
        membrane = self.tension + (1 - self.tension) * (ground[0].astype(float) if ground else 0)
        weights = stencils.isotropic_weights(boxes.shape_of(outer)[-2:], 1 - self.tension, membrane)
        if self.earlier is not None:
            absent = read_plane(self.roles, outer) == ABSENT
            stencils.steer(
                weights,
                np.where(absent, np.nan, read_plane(self.earlier, outer)),
                guide,
                *ground[1:],
            )
        return _StencilEquations(weights[:, *inner], None if guide is None else guide[inner])


@dataclass(frozen=True)
class _StencilEquations:
    weights: FloatArray
    guide: FloatArray | None

    def on(self, box: Box, present: BoolArray, free: BoolArray) -> tuple[Stencil, FloatArray]:
        guide = None if self.guide is None else self.guide[box]
        planes, b = stencils.assemble(self.weights[:, *box], guide, present, free)
        return Stencil(planes, free), b
