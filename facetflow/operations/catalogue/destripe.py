"""The `destripe` operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.operations.declaration import Output
from facetflow.operations.options import OrAuto, Real, option, where_option
from facetflow.operations.scratch_operations import PatchOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.outofcore.destripe import ImageStripes
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

TASK_BYTES = 64 * 2**20
SCRATCH_SHARE = 0.75  # For two oblique sets of stripes. Upright ones take a quarter of it.


@dataclass(frozen=True, kw_only=True)
class Destripe(PatchOperation):
    """Remove stripes at any angle: a detector's lines, swaths, ripples, shadows and curtains.

    The stripes are found and fitted in patches of up to 704 pixels, so their direction and their
    size may change across the image. Lines that do not recur across a patch, such as roads, stay.
    So do areas of one value, and bands over about 80 pixels wide. An image without stripes keeps
    its bits, with a warning.
    The attribute `facetflow_stripes` records the angles and the sizes. All is fitted when the
    function is called; a Dask array is first stored under Dask's `temporary-directory`.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> scene = random.normal(size=(256, 256))
    >>> striped = scene + random.normal(size=256)
    >>> bool((ff.destripe(striped)["image"] - scene).std() < 0.3)
    True
    """

    name = "destripe"
    variables = {
        "image": Output("the image without its stripes", default=True),
        "change": Output("that image less the input", outside_mask=0),
    }
    copies, overlap_cost = 7, 0.25

    angle: float | str = option(
        "auto",
        OrAuto(Real(-180, 180)),
        "The stripes' direction, in degrees clockwise from the top of the array: 0 along columns, "
        "and 90 along rows. If it is given, even the faintest stripes in it are removed.",
    )
    strength: float = option(
        1.0, Real(0.1, 10), "More takes fainter patterns for stripes, and removes more of them."
    )
    where: RasterLike | None = where_option()

    @property
    def halo(self) -> int:
        return 1

    def prepare_bytes(self) -> int:
        return TASK_BYTES

    def scratch_bytes(self, image: xr.DataArray) -> int:
        return int(SCRATCH_SHARE * image.nbytes)

    def prepare(self, image: xr.DataArray, context: ImageContext) -> ImageStripes:
        from facetflow.outofcore.destripe import find_stripes
        from facetflow.solvers.stripes.patch import LEAST_PIXELS, LEAST_SIDE

        angle = None if isinstance(self.angle, str) else self.angle % 180
        stripes = find_stripes(context, angle, self.strength)
        if stripes.report == []:
            remedy = "give their angle" if self.angle == "auto" else "raise the strength"
            if (
                min(image.shape[-2:]) < LEAST_SIDE
                or image.shape[-2] * image.shape[-1] < LEAST_PIXELS
            ):
                remedy = f"it needs {LEAST_PIXELS} pixels, and {LEAST_SIDE} on each side"
            events.advise(
                [f"destripe finds no stripes, and changes nothing; if there are some, {remedy}"]
            )
        return stripes

    def block(self, plane: FloatArray, origin: TileOrigin, stripes: ImageStripes) -> Arrays:
        import numpy as np

        plane = np.where(np.isinf(plane), np.nan, plane) if np.isinf(plane).any() else plane
        field = stripes.field(plane, origin.box(plane.shape))
        image = np.subtract(plane, field, out=field)
        return {"image": image} | ({"change": image - plane} if "change" in self.wanted else {})
