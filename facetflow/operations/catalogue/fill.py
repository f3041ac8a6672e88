"""The `fill` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from facetflow.errors import InputError
from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Flag, Raster, Real, Whole, option, where_option
from facetflow.operations.whole_image import WholeImageOperation

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.outofcore.fill.settings import FillSettings, VoidSelection
    from facetflow.outofcore.fill.tile import TileFiller
    from facetflow.raster.arrays import Arrays, BoolArray, FloatArray, IntArray
    from facetflow.raster.boxes import Halo
    from facetflow.raster.occupancy import Occupancy
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

# The longest side and the most pixels of a group of voids that is solved with its tile.
SMALL_EXTENT, SMALL_SIZE = 256, 16_384
USUAL_HALO = 64
WIDEST_MARGIN = 16  # Around a group, that is read to steer or guide it.
ALIGNING_MARGIN = 18  # What the largest shift of a guide adds to that.
BREAKS_MARGIN = 16  # And what breaks add.
MAX_DISTANCE = 500  # A cell is read with a margin of that many pixels.
STEERED_COST, GUIDED_COST = 2, 1.25  # The memory of such a solve, over that of a plain one.


@dataclass(frozen=True, kw_only=True)
class Fill(WholeImageOperation):
    """Fill voids of any size with the thin plate that passes through the valid pixels.

    The method `steered` makes the plate stiff along the ridges and valleys that enter a void, and
    takes its tension from the roughness of the ground around. A `guide` lends its detail, while
    its offset and tilt are taken from the void's rim; its own holes are filled by the method.
    A horizontal shift of the guide is named in a warning, or removed with `align`. Across
    `breaks`, such as cliffs, each side is continued by itself. The method `level` is for water: it
    gives each void the height of its shore.

    Valid pixels are not changed. By default a void that reaches the image's border, such as
    the collar around a survey, stays missing. The attribute `facetflow_voids` says how many pixels
    were filled and left, and why. A Dask array is computed when the function is called, to find
    its voids. Wide ones are solved then, under Dask's `temporary-directory`.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(5.0), np.arange(5.0))
    >>> ramp[2, 1:4] = np.nan
    >>> ff.fill(ramp)["image"].values[2].round(4)
    array([2., 3., 4., 5., 6.])
    """

    name = "fill"
    references = (papers.MINIMAL_CURVATURE,)
    variables = {
        "image": Output("the image with its voids filled", default=True),
        "filled": Output(
            "1 where a value was interpolated, 2 where it is from the guide, else 0",
            "1",
            dtype="uint8",
            missing=255,
            outside_mask=0,
        ),
    }
    fills = True
    stores_selectively = has_findings = True
    copies = 7  # Six for the runs of missing pixels, if every other pixel is one.
    scratch_bytes_per_pixel = 10

    method: str = option(
        "plate",
        Choice("plate", "steered", "level"),
        "`steered` continues ridges and valleys across voids, and `level` is for water.",
    )
    guide: RasterLike | None = option(
        None, Raster("surface"), "A second surface, on any grid, whose detail fills the voids."
    )
    tension: float = option(
        0.0, Real(0, 1), "The share of membrane energy; it limits overshoot beside cliffs."
    )
    voids: str = option("enclosed", Choice("enclosed", "all"), "Which voids to fill.")
    max_size: int | None = option(
        None, Whole(1, 2**62), "The most pixels in a void that is filled."
    )
    where: RasterLike | None = where_option()
    align: bool = option(False, Flag(), "Measure the guide's horizontal shift, and remove it.")
    breaks: RasterLike | None = option(
        None,
        Raster("lines"),
        "A mask or GeoJSON file of lines across which the fill may jump or bend.",
    )
    max_distance: float | None = option(
        None, Real(1, MAX_DISTANCE), "How far from data or a guide a pixel is filled, in pixels."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        # In revision 1, `filled` was 1 for a guide's pixels too. No other result has changed.
        if self.guide is not None and "filled" in self.wanted:
            object.__setattr__(self, "revision", 2)

    def check(self) -> None:
        if self.align and self.guide is None:
            raise InputError("align moves the guide; give one, or leave align out")
        given = {"guide": self.guide, "breaks": self.breaks, "tension": self.tension or None}
        for name, value in given.items():
            if self.method == "level" and value is not None:
                raise InputError(
                    f"the method level gives each void one height, and takes no {name}"
                )

    @property
    def halo(self) -> int:
        for_breaks = BREAKS_MARGIN * (self.breaks is not None)
        return SMALL_EXTENT + WIDEST_MARGIN + self.align * ALIGNING_MARGIN + for_breaks

    @property
    def usual_halos(self) -> Halo:
        return USUAL_HALO, USUAL_HALO

    def halos_for(self, filler: TileFiller) -> Halo:
        return filler.halo, filler.halo

    def occupancy_after(self, occupancy: Occupancy) -> Occupancy:
        return self._selection.occupancy_after(occupancy)

    def working_values(self, rows: int, columns: int) -> float:
        from facetflow.kernels.fill import direct

        extent = min(max(rows, columns), SMALL_EXTENT)
        factor = direct.workspace_bytes(min(rows * columns, SMALL_SIZE), extent) / 4
        doubles = 3 if self.guide is not None else self.method == "steered"  # Copies in float64.
        doubles += 2 * self.align  # The guide with a border, and moved.
        # The heights of the rims with their order, the planes cut by breaks, and the distances.
        doubles += 10 * (self.method == "level") + 3 * (self.breaks is not None)
        doubles += 5 * bool(self.max_distance)
        # Voids that make very many runs form wide groups, which are not factored.
        values = max(super().working_values(rows, columns), factor + 4 * rows * columns)
        return values + 2 * doubles * rows * columns

    def prepare_bytes(self) -> int:
        cost = (
            STEERED_COST if self.method == "steered" else 1 if self.guide is None else GUIDED_COST
        )
        return int(cost * super().prepare_bytes())

    def scratch_bytes(self, image: xr.DataArray) -> int:
        from facetflow.kernels.fill.steering import ROUNDS

        of_solve = 9  # Its values and their roles.
        steering = 3 * 4 + ROUNDS * of_solve if self.method == "steered" else 0  # And three rules.
        guide = 0 if self.guide is None else 4 + 8 + of_solve  # And the membrane, and its tilt.
        layers = 0 if self.breaks is None else 2
        return super().scratch_bytes(image) + image.size * (steering + guide + layers)

    @property
    def _selection(self) -> VoidSelection:
        from facetflow.outofcore.fill.settings import VoidSelection

        return VoidSelection(at_border=self.voids == "all", max_size=self.max_size or math.inf)

    def _settings(self, context: ImageContext) -> FillSettings:
        from facetflow.outofcore.fill.settings import FillSettings, GroupLimits

        return FillSettings(
            self._selection,
            GroupLimits(SMALL_EXTENT, SMALL_SIZE),
            self.tension,
            self.method,
            is_guided="guide" in context.rasters,
            tolerance=self.tolerance,
            has_breaks="breaks" in context.rasters,
            max_distance=self.max_distance,
        )

    def prepare_seconds(self, context: ImageContext, seconds_per_pixel: float) -> float:
        from facetflow.outofcore.fill.cost import solve_seconds

        # The cell that was timed may or may not have held wide voids, so the two may overlap.
        searching = super().prepare_seconds(context, seconds_per_pixel)
        return math.hypot(searching, solve_seconds(context, self._settings(context)))

    def prepare(self, image: xr.DataArray, context: ImageContext) -> TileFiller:
        from facetflow.outofcore.fill.alignment import Alignment, warn_of_shift
        from facetflow.outofcore.fill.preparation import prepare
        from facetflow.raster.grid.grid import Grid

        settings = self._settings(context)
        if self.align:
            settings = replace(settings, alignment=Alignment.measure(context))
        elif settings.is_guided:
            warn_of_shift(context, Grid.of(image))
        return prepare(context, settings)

    def block(
        self,
        plane: FloatArray,
        origin: TileOrigin,
        filler: TileFiller,
        guide: FloatArray | None = None,
        breaks: IntArray | None = None,
        where: BoolArray | None = None,
    ) -> Arrays:
        import numpy as np

        from facetflow.outofcore.fill.settings import PATCHED

        image, origins = filler.fill(plane, origin, guide, breaks, where)
        results: Arrays = {"image": image}
        if "filled" in self.wanted:
            results["filled"] = (~np.isfinite(plane)).view(np.uint8)
            results["filled"][origins == PATCHED] = 2 if self.revision >= 2 else 1
            results["filled"][np.isnan(results["image"])] = 255
        return results
