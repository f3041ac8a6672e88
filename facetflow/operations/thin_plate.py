"""The base class of `smooth`, `terrain` and `upsample`, which apply minimal-curvature filters."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations.declaration import Operation
from facetflow.operations.options import Numbers, Real, option

if TYPE_CHECKING:
    from facetflow.kernels.plate.convolution import Filter
    from facetflow.kernels.plate.extension import Extension
    from facetflow.kernels.plate.hermite import Stiffness
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Halo
    from facetflow.raster.grid.spacing import Spacing
    from facetflow.tiling.blocks import TileOrigin

MAX_SIGMA = 32
SIGMA = Real(0, MAX_SIGMA)
SIGMA_HELP = "The smoothing length in pixels; the plate's stiffness is 4 sigma^4."
LEAST_STIFFNESS = 1e-12  # Less gives the same filters, and 0 leaves the slopes undetermined.


@dataclass(frozen=True, kw_only=True)
class PlateOperation(Operation):
    """An operation on the thin-plate smoothing spline of the image (Weiss 1989)."""

    copies = 8
    prepares_by_plane = True

    sigma: float = option(0.5, SIGMA, SIGMA_HELP)
    stiffness: tuple[float, ...] | None = option(
        None,
        Numbers(3, Real(0, 8 * MAX_SIGMA**4, above=True)),
        "The weights of the squares of dxx, dxy and dyy, in pixel units, in place of sigma.",
    )
    tolerance: float = option(
        1e-4,
        Real(1e-8, 0.01),
        "The share of a filter's tail that is cut; with weights, the solver's tolerance too.",
    )

    def pixel_stiffness(self, transposed: bool = False) -> Stiffness:
        """Return the weights of the squared second derivatives along rows, mixed, along columns."""
        isotropic = max(4 * self.sigma**4, LEAST_STIFFNESS)
        xx, xy, yy = self.stiffness or (isotropic, 2 * isotropic, isotropic)
        return (yy, xy, xx) if transposed else (xx, xy, yy)

    def smoothing_lengths(self) -> list[float]:
        """Return the sigma, in pixels, that matches the stiffness along x, and that along y."""
        xx, _, yy = self.pixel_stiffness()
        return [(each / 4) ** 0.25 for each in (xx, yy)]

    def filters(self, transposed: bool = False) -> dict[str, Filter]:
        """Return the filters for the plate's value, and for its derivatives by row and column."""
        from facetflow.kernels.plate.hermite import design, transpose

        filters = design(self.pixel_stiffness(), self.tolerance)
        return transpose(filters) if transposed else filters

    @property
    def margin(self) -> int:
        """How many pixels beyond the valid ones the operation needs the plate."""
        return 0

    @property
    def extension(self) -> Extension:
        """How the image is extrapolated into holes and past borders, for the filters to run on."""
        from facetflow.kernels.plate.extension import Extension

        depth = self.filters()["value"].radius + self.margin
        return Extension.for_filter(depth, min(self.smoothing_lengths()))

    @property
    def is_local(self) -> bool:
        return True

    @property
    def halo(self) -> int | Halo:
        return self.extension.halo

    @property
    def is_bitwise_tileable(self) -> bool:
        from facetflow.kernels.plate.convolution import FFT_RADIUS

        return self.filters()["value"].radius <= FFT_RADIUS

    def working_values(self, rows: int, columns: int) -> float:
        # The extended plane, and the FFT's arrays, are wider than the block.
        frame = (rows + self.halos[-2]) * (columns + self.halos[-1])
        return 9 * frame + super().working_values(rows, columns) + 2 * self.zoom**2 * rows * columns

    def apply_filters(
        self, plane: FloatArray, origin: TileOrigin, spacing: Spacing, names: Collection[str]
    ) -> Arrays:
        """Return the results of the named `filters` on a block and its `margin`, holes included."""
        from facetflow.kernels.plate import convolution

        filters = self.filters(spacing.transposed)
        frame = self.extension.frame(plane, origin.row, origin.column)
        rows, columns = (size + 2 * self.margin for size in plane.shape)
        return convolution.apply(frame, (rows, columns), {name: filters[name] for name in names})


def with_holes(plane: FloatArray, results: Arrays, zoom: int = 1) -> Arrays:
    """Set the results to NaN, in place, wherever the input plane is missing."""
    import numpy as np

    if not (valid := np.isfinite(plane)).all():
        missing = ~valid if zoom == 1 else ~valid.repeat(zoom, 0).repeat(zoom, 1)
        for result in results.values():
            np.copyto(result, np.nan, where=missing)
    return results
