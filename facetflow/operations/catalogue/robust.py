"""The `robust` operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.errors import InputError
from facetflow.operations import papers
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.derivative_outputs import DERIVATIVES, spacing_for
from facetflow.operations.options import Choice, Flag, Numbers, Real, Whole, option, where_option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.grid.spacing import Spacing
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

CUTOFF = Real(0.1, 1000)


@dataclass(frozen=True, kw_only=True)
class Robust(Operation):
    """Remove noise and spikes by robust variable-order facets (Mainguy, Birch and Watson 1991).

    A constant, a plane and a quadric are fitted robustly to the window around each pixel, and a
    paradigm chooses among them. With postprocessing, a pixel takes its value from the best window
    that covers it, which keeps corners. For the least error with no tuning, use `denoise`.

    Examples
    --------
    >>> spiked = np.full((5, 5), 7.0)
    >>> spiked[2, 2] = 90
    >>> result = ff.robust(spiked, outputs=["image", "weight"])
    >>> result["image"].values[2], result["weight"].values[2]
    (array([7., 7., 7., 7., 7.]), array([1., 1., 0., 1., 1.]))
    """

    name = "robust"
    prepares_by_plane = True
    references = (papers.ROBUST_FACETS,)
    variables = {
        "image": Output("the fitted surface", default=True),
        "order": Output("order of the fit: 0, 1 or 2", "1", dtype="int8", missing=-1),
        "scale": Output("robust standard deviation of the fit's residuals"),
        "weight": Output("inlier weight of the pixel, from 1 down to 0 for a spike", "1"),
        "eta": Output("robust variance of the fit's residuals", "({value})^2"),
        "gamma": Output("sum of the fit's weights", "1"),
        "wrms": Output("weighted RMS of the fit's residuals"),
        **DERIVATIVES,
    }

    window: int = option(5, Whole(3, 11, odd=True), "The side of a window, in pixels.")
    estimator: str = option("m", Choice("m", "lms"), "M-estimation, or least median of squares.")
    paradigm: int = option(5, Whole(1, 5), "The paper's rule for choosing the order.")
    postprocess: bool = option(True, Flag(), "Use the best covering window, not the centred one.")
    exponent: int = option(
        4, Whole(0, 16), "The power to which a low weight counts against a window."
    )
    passes: int = option(1, Whole(1, 100), "How many times to apply the whole method.")
    max_order: int = option(2, Whole(0, 2), "The highest order to fit.")
    threshold: float = option(
        0.0, Real(), "The scale, in the image's units, up to which paradigms 1 to 3 stop early."
    )
    huber: float = option(1.5, CUTOFF, "The cut-off of Huber's function, in scales.")
    huber_steps: int = option(2, Whole(0, 100), "How many reweightings use Huber's function.")
    psi: str = option("bisquare", Choice("bisquare", "hampel"), "The redescending function.")
    psi_steps: int = option(
        2, Whole(0, 100), "How many reweightings use the redescending function."
    )
    bisquare: float = option(6.0, CUTOFF, "The cut-off of the bisquare, in scales.")
    hampel: tuple[float, ...] = option(
        (1.5, 3.0, 4.5), Numbers(3, CUTOFF), "The three cut-offs of Hampel's function, in scales."
    )
    where: RasterLike | None = where_option()

    def check(self) -> None:
        super().check()
        if not self.hampel[0] <= self.hampel[1] < self.hampel[2]:
            raise InputError(f"the hampel cut-offs must rise (a <= b < c), not {self.hampel}")
        if not self.huber_steps + self.psi_steps:
            raise InputError("huber_steps and psi_steps are both 0; a fit takes at least one step")

    @property
    def is_local(self) -> bool:
        return True

    @property
    def halo(self) -> int:
        return self.passes * (self.window - 1 if self.postprocess else self.window // 2)

    def working_values(self, rows: int, columns: int) -> float:
        derivatives = 8 if set(self.wanted) & set(DERIVATIVES) else 0
        return (min(self.passes, 2) * (len(self.wanted) + derivatives + 1) + 2) * rows * columns

    def prepare(self, image: xr.DataArray, context: ImageContext) -> Spacing:
        return spacing_for(image, self.wanted)

    def block(self, plane: FloatArray, origin: TileOrigin, spacing: Spacing) -> Arrays:
        import numpy as np

        from facetflow.kernels.facet.estimators import Psi
        from facetflow.kernels.facet.robust import Rules, robust

        a, b, c = self.hampel if self.psi == "hampel" else (self.bisquare,) * 3
        psi = Psi(self.huber, self.huber_steps, self.psi == "hampel", a, b, c, self.psi_steps)
        rules = Rules(
            self.paradigm, self.threshold, self.max_order, self.postprocess, self.exponent
        )
        plain = (name for name in dict.fromkeys([*self.wanted, "image"]) if name not in DERIVATIVES)
        wanted = [*plain, *spacing.pixel_derivatives_for(self.wanted)]
        results = {"image": plane}
        for _ in range(self.passes):
            earlier = results.get("weight")
            results = robust(
                results["image"], self.window, self.estimator == "lms", psi, rules, wanted
            )
            if earlier is not None:  # A spike is gone after the pass that finds it.
                np.minimum(results["weight"], earlier, out=results["weight"])
        if "order" in results:
            results["order"] = np.nan_to_num(results["order"], nan=-1).astype(np.int8)
        return results | spacing.physical_derivatives(
            results, self.wanted, origin.row, origin.column
        )
