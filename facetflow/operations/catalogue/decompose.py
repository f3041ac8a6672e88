"""The `decompose` operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, OrAuto, Real, Whole, option
from facetflow.operations.whole_image import WholeImageOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.outofcore.decompose import Decomposition
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.solvers.stressed_image import StressModel
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

POSITIVE = Real(above=True)
STRESS_BYTES_PER_PIXEL, READING_BYTES = 130, 100 * 2**20  # The first is for float64.
BLURRED_BYTES = 5  # Of scratch storage for each pixel, for the brims and the heights.


@dataclass(frozen=True, kw_only=True)
class Decompose(WholeImageOperation):
    """Split an image into strong edges, smooth background and texture (Ran and Farvardin 1992).

    The three add up to the image. An edge is kept as two lines, along its top and its foot, which
    the paper calls brims. The paper traces sharp edges that rise by about a third of `contrast`.
    With a `scale`, blurred and noisy edges are traced too, down to a tenth of `contrast`;
    `scale="auto"` finds both numbers. To find weaker edges, lower `threshold`. All is solved when
    the function is called; for a Dask array it is kept under Dask's `temporary-directory`.

    Examples
    --------
    >>> step = np.tile(np.repeat([0.0, 90.0], 16), (32, 1))
    >>> parts = ff.decompose(step)
    >>> parts["primary"].values[5, 14:18].round() + 0
    array([ 0.,  0., 90., 90.])
    """

    name = "decompose"
    is_cheap = has_findings = True
    references = (papers.THREE_COMPONENTS,)
    # In revision 1, the primary image ran on through cells without any data. Up to revision 2, the
    # default kept to the paper's settings even where they found no edge.
    revision = 3
    variables = {
        "primary": Output("the flattest surface through the brims of strong edges", default=True),
        "smooth": Output("the stressed image less the primary one", default=True),
        "texture": Output("the image less the stressed one", default=True),
        "stressed": Output("the image, smoothed everywhere but at strong edges"),
        "brims": Output(
            "1 on a line along the top or foot of an edge", "1", dtype="uint8", missing=255
        ),
        "contours": Output(
            "links between the contours' pixels, a bit for each neighbour",
            "1",
            dtype="uint8",
            missing=255,
        ),
        "contrast": Output("the height of the edge on each contour, and 0 elsewhere"),
    }
    copies = 7
    overlap_cost = 1.2
    scratch_bytes_per_pixel = 18

    contrast: float | None = option(
        None,
        POSITIVE,
        "The span of values, in the image's units, that counts as 255 grey levels; with a scale, "
        "the height of a typical edge. It is estimated for each plane if not given.",
    )
    scale: float | str | None = option(
        None,
        OrAuto(Real(0, 16)),
        "The width in pixels of the Gaussian with which edges are traced; 0 traces them as the "
        "paper does. By default it is 0, or auto if no option is set and 0 finds no edge in a "
        "sample.",
    )
    fidelity: float = option(
        0.0,
        Real(),
        "The weight of the primary image's misfit to the image, beside 1 for its slopes.",
    )
    stiffness: float = option(
        100.0,
        Real(0.01, 1e4),
        "The smoothing weight where the image is not curved, beside 1 for the misfit.",
    )
    beta: float = option(
        30.0,
        POSITIVE,
        "At curvature C, in squared grey levels, that weight falls to at most beta / C.",
    )
    rounds: int = option(
        10,
        Whole(1, 100),
        "How many times the weights are updated and the stressed image is solved.",
    )
    rule: str = option(
        "bars",
        Choice("bars", "springs"),
        "`bars` lowers the smoothing weight at edges (the paper's equation III.16); `springs` "
        "raises the data weight (its section V).",
    )
    threshold: float = option(
        512.0,
        POSITIVE,
        "The curvature that makes a brim point, as a second difference in grey levels, squared.",
    )
    variation: float = option(
        32.0, POSITIVE, "How far a contour's values may be from their mean, in grey levels."
    )
    min_length: int = option(
        16, Whole(3, 64), "The fewest pixels in a contour, and the fewest of them near another."
    )
    pairing: int = option(3, Whole(1, 16), "How near an edge's other brim must lie, in pixels.")

    @property
    def stress_model(self) -> StressModel:
        from facetflow.solvers.stressed_image import StressModel

        springs = self.rule == "springs"
        return StressModel(self.stiffness, self.beta, self.rounds, springs, self.tolerance)

    @property
    def _scale(self) -> float | str | None:
        """The scale, which is left to the sample only if no option is set."""
        is_default = all(getattr(self, name) == value for name, value in self.defaults().items())
        return None if is_default and self.revision >= 3 else self.scale or 0.0

    def scratch_bytes(self, image: xr.DataArray) -> int:
        return super().scratch_bytes(image) + (image.size * BLURRED_BYTES if self.scale else 0)

    def prepare_bytes(self) -> int:
        from facetflow.outofcore.cells import SIDE

        stressing = STRESS_BYTES_PER_PIXEL * (SIDE + 2 * self.stress_model.halo) ** 2
        return max(super().prepare_bytes(), stressing + READING_BYTES)

    def prepare(self, image: xr.DataArray, context: ImageContext) -> Decomposition:
        from facetflow.kernels.contours import Tracing
        from facetflow.outofcore.decompose import decompose
        from facetflow.outofcore.edge_settings import Model

        tracing = Tracing(self.variation, self.min_length, self.pairing)
        model = Model(
            self.stress_model, self.threshold, tracing, self.contrast, self.fidelity, self._scale
        )
        with_primary = bool({"primary", "smooth"} & set(self.wanted))
        return decompose(context, model, with_primary, skips_empty_cells=self.revision >= 2)

    def block(self, plane: FloatArray, origin: TileOrigin, solved: Decomposition) -> Arrays:
        import numpy as np

        from facetflow.raster.arrays import read_plane

        missing, box = ~np.isfinite(plane), origin.box(plane.shape)
        stressed = read_plane(solved.stressed, box)
        results = {"stressed": np.where(missing, np.nan, stressed)}
        results["texture"] = plane - results["stressed"]
        if solved.primary is not None:
            primary = solved.primary.values(box).astype(plane.dtype)
            results["primary"] = np.where(missing, np.nan, primary)
            results["smooth"] = stressed - results["primary"]
        if "brims" in self.wanted:
            results["brims"] = np.where(missing, np.uint8(255), solved.brims(box))
        if {"contours", "contrast"} & set(self.wanted):
            links = read_plane(solved.links, box)
            results["contours"] = np.where(missing, 255, links)
        if "contrast" in self.wanted:
            heights = np.where(links > 0, solved.heights(box, self.pairing), 0)
            results["contrast"] = np.where(missing, np.nan, heights)
        return results
