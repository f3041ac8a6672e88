"""The `relax` operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations.declaration import MAX_HALO, Operation, Output
from facetflow.operations.options import Choice, Whole, option, where_option

if TYPE_CHECKING:
    from facetflow.operations.options import RasterLike
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.tiling.blocks import TileOrigin

MODELS = ("flat", "sloped", "quadratic")


@dataclass(frozen=True, kw_only=True)
class Relax(Operation):
    """Remove noise and keep edges, by facet relaxation (Haralick and Watson 1981).

    Each pixel takes its value from the best least-squares fit among the blocks that cover it.
    Only blocks inside the image and free of missing pixels compete; a pixel that has no such block
    keeps its value. Features thinner than the window do not survive.

    Examples
    --------
    >>> step = np.repeat([[0.0, 0, 0, 9, 9, 9]], 4, axis=0)
    >>> ff.relax(step)["image"].values[0]
    array([0., 0., 0., 9., 9., 9.])
    """

    name = "relax"
    copies = 2
    variables = {
        "image": Output("the relaxed image", default=True),
        "error": Output("RMS residual of the block chosen in the last iteration"),
        "change": Output("the relaxed image less the input", outside_mask=0),
    }

    model: str = option("sloped", Choice(*MODELS), "The polynomial fitted to each block.")
    window: int = option(3, Whole(3, 31, odd=True), "The side of a block, in pixels.")
    iterations: int = option(1, Whole(1, MAX_HALO // 2), "How many times to relax.")
    where: RasterLike | None = where_option()

    @property
    def is_local(self) -> bool:
        return True

    @property
    def halo(self) -> int:
        return self.iterations * (self.window - 1)

    def block(self, plane: FloatArray, origin: TileOrigin, state: None) -> Arrays:
        from facetflow.kernels.facet.relax import relax

        image, order = plane, MODELS.index(self.model)
        for remaining in reversed(range(self.iterations)):
            with_error = "error" in self.wanted and not remaining
            image, error = relax(image, order, self.window, with_error=with_error)
        results = {"image": image, "error": error}
        if "change" in self.wanted:
            results["change"] = image - plane
        return results
