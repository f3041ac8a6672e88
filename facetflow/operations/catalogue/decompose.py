"""The `decompose` operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Real, Whole, option
from facetflow.operations.whole_image import Solution, SolvingOperation, solver_bytes

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.compiler import Plane
    from facetflow.solvers.multigrid.stress import Stress
    from facetflow.tiling.blocks import Arrays, TileOrigin
    from facetflow.tiling.context import ImageContext

POSITIVE = Real(above=True)


@dataclass(frozen=True, kw_only=True)
class Decompose(SolvingOperation):
    """Split an image into strong edges, smooth background and texture (Ran and Farvardin 1992).

    The three add up to the image. Thresholds are for a contrast of 255: an edge is strong if it
    rises by about a third of `contrast`, so lower that to find more. All is solved when the
    function is called; for a Dask array it is kept under Dask's `temporary-directory`.

    Examples
    --------
    >>> step = np.tile(np.repeat([0.0, 90.0], 16), (32, 1))
    >>> parts = ff.decompose(step)
    >>> parts["primary"].values[5, 14:18].round() + 0
    array([ 0.,  0., 90., 90.])
    """

    name = "decompose"
    variables = {
        "primary": Output("the flattest surface through the brims of strong edges", default=True),
        "smooth": Output("the stressed image less the primary one", default=True),
        "texture": Output("the image less the stressed one", default=True),
        "stressed": Output("the image, smoothed everywhere but at strong edges"),
        "brims": Output(
            "1 on a contour along the top or foot of an edge", "1", dtype="uint8", missing=255
        ),
        "contours": Output(
            "links between the brims' pixels, a bit for each neighbour",
            "1",
            dtype="uint8",
            missing=255,
        ),
    }
    copies, stored_bytes = 7, 18

    contrast: float | None = option(
        None,
        POSITIVE,
        "The span of values that counts as 255; estimated for each plane if not given.",
    )
    fidelity: float = option(0.0, Real(), "How strongly the primary image is drawn to the image.")
    stiffness: float = option(100.0, Real(0.01, 1e4), "How firmly unbent ground is smoothed.")
    beta: float = option(30.0, POSITIVE, "How much curvature energy it takes to weaken that.")
    rounds: int = option(10, Whole(1, 100), "How many times the stressed image is solved.")
    rule: str = option("bars", Choice("bars", "springs"), "What yields: the paper's III.16, or V.")
    threshold: float = option(512.0, POSITIVE, "The curvature energy that makes a brim point.")
    variation: float = option(32.0, POSITIVE, "How far a contour's values may be from their mean.")
    min_length: int = option(16, Whole(3, 64), "The fewest pixels of a contour, and paired ones.")
    pairing: int = option(3, Whole(1, 16), "How near an edge's other brim must lie, in pixels.")

    @property
    def stress(self) -> Stress:
        from facetflow.solvers.multigrid.stress import Stress

        springs = self.rule == "springs"
        return Stress(self.stiffness, self.beta, self.rounds, springs, self.tolerance)

    def survey_bytes(self) -> int:
        return solver_bytes(self.stress.halo)

    def survey(self, image: xr.DataArray, whole: ImageContext) -> Solution:
        from facetflow.kernels.contours import Tracing
        from facetflow.outofcore import decompose

        tracing = Tracing(self.variation, self.min_length, self.pairing)
        model = decompose.Model(self.stress, self.threshold, tracing, self.contrast, self.fidelity)
        with_primary = bool({"primary", "smooth"} & set(self.wanted))
        return Solution(*decompose.decompose(whole, model, with_primary))

    def block(self, plane: Plane, place: TileOrigin, survey: Solution) -> Arrays:
        import numpy as np

        missing = ~np.isfinite(plane)
        stressed = survey.read("stressed", place, plane.shape)
        results = {"stressed": np.where(missing, np.nan, stressed)}
        results["texture"] = plane - results["stressed"]
        if "primary" in survey.arrays:
            primary = survey.read("primary", place, plane.shape).astype(plane.dtype)
            results["primary"] = np.where(missing, np.nan, primary)
            results["smooth"] = stressed - results["primary"]
        if {"brims", "contours"} & set(self.wanted):
            links = survey.read("links", place, plane.shape)
            results["contours"] = np.where(missing, 255, links)
            results["brims"] = np.where(missing, 255, np.minimum(links, 1))
        return results
