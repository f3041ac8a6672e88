"""The `relax` operation."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations import papers
from facetflow.operations.declaration import MAX_HALO, Output
from facetflow.operations.options import Choice, Whole, option, where_option
from facetflow.operations.volumes import VolumeOperation

if TYPE_CHECKING:
    from facetflow.operations.options import RasterLike
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Halo
    from facetflow.tiling.blocks import TileOrigin

MODELS = ("flat", "sloped", "quadratic")


@dataclass(frozen=True, kw_only=True)
class Relax(VolumeOperation):
    """Remove noise and keep edges, by facet relaxation (Haralick and Watson 1981).

    Each pixel takes its value from the best least-squares fit among the blocks that cover it.
    Only blocks inside the image and free of missing pixels compete; a pixel that has no such block
    keeps its value. Features thinner than the window do not survive. With `ndim=3` a block is
    as near to a cube in space as whole planes allow, from 3 to `window` planes deep.

    Examples
    --------
    >>> step = np.repeat([[0.0, 0, 0, 9, 9, 9]], 4, axis=0)
    >>> ff.relax(step)["image"].values[0]
    array([0., 0., 0., 9., 9., 9.])
    """

    name = "relax"
    is_cheap = True
    references = (papers.FACET_MODEL,)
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
    def depth(self) -> int:
        """How many planes a block of a volume has."""
        return min(max(int(self.window / (self.anisotropy or 1)) | 1, 3), self.window)

    @property
    def least_planes(self) -> int:
        return self.depth

    @property
    def halo(self) -> int | Halo:
        across, along_z = (self.iterations * (side - 1) for side in (self.window, self.depth))
        return across if self.ndim == 2 else (along_z, across, across)

    def block(self, plane: FloatArray, origin: TileOrigin, state: None) -> Arrays:
        from facetflow.kernels.facet.relax import relax
        from facetflow.kernels.facet.relax_volume import relax_volume

        one_pass = relax if self.ndim == 2 else functools.partial(relax_volume, depth=self.depth)
        image, order = plane, MODELS.index(self.model)
        for remaining in reversed(range(self.iterations)):
            with_error = "error" in self.wanted and not remaining
            image, error = one_pass(image, order, self.window, with_error=with_error)
        results = {"image": image, "error": error}
        if "change" in self.wanted:
            results["change"] = image - plane
        return results
