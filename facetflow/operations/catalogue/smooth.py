"""The operations `smooth` and `upsample`, and the minimal-curvature filters that they apply."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from facetflow.errors import InputError
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.derivatives import DERIVATIVES
from facetflow.operations.options import Numbers, Raster, Real, Whole, option
from facetflow.operations.whole_image import COARSE_BYTES, Solution, solver_bytes

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.kernels.compiler import Plane
    from facetflow.kernels.plate.convolution import Filter
    from facetflow.kernels.plate.extension import Extension
    from facetflow.raster.grid.spacing import Grid
    from facetflow.tiling.blocks import Arrays, TileOrigin
    from facetflow.tiling.context import ImageContext

MAX_SIGMA = 32
SIGMA = Real(0, MAX_SIGMA)
SIGMA_HELP = "The smoothing length in pixels; the plate's stiffness is 4 sigma^4."
LEAST_STIFFNESS = 1e-12  # Less gives the same filters, and none leaves the slopes undetermined.


@dataclass(frozen=True, kw_only=True)
class PlateOperation(Operation):
    """An operation on the thin plate that is drawn towards the pixels (Weiss 1989)."""

    copies = 8

    sigma: float = option(0.5, SIGMA, SIGMA_HELP)
    stiffness: tuple[float, ...] | None = option(
        None,
        Numbers(3, Real(0, 8 * MAX_SIGMA**4, above=True)),
        "The weights of the squares of dxx, dxy and dyy, in pixel units, in place of sigma.",
    )
    tolerance: float = option(1e-4, Real(1e-8, 0.01), "The share of a filter's tail that is cut.")

    def bending(self, transposed: bool = False) -> tuple[float, float, float]:
        """Return the stiffness along rows, of twisting, and along columns."""
        isotropic = max(4 * self.sigma**4, LEAST_STIFFNESS)
        xx, xy, yy = self.stiffness or (isotropic, 2 * isotropic, isotropic)
        return (yy, xy, xx) if transposed else (xx, xy, yy)

    def design(self, transposed: bool = False) -> dict[str, Filter]:
        from facetflow.kernels.plate.hermite import design, transpose

        filters = design(self.bending(), self.tolerance)
        return transpose(filters) if transposed else filters

    @property
    def margin(self) -> int:
        """How far beyond the valid pixels the operation needs the plate."""
        return 0

    @property
    def extension(self) -> Extension:
        from facetflow.kernels.plate.extension import Extension

        depth = self.design()["value"].radius + self.margin
        return Extension.for_filter(depth, (min(self.bending()[::2]) / 4) ** 0.25)

    @property
    def halo(self) -> int:
        return self.extension.halo

    def working_values(self, rows: int, columns: int) -> float:
        # The frame, and the FFT's arrays or the extension's, are wider than the piece.
        frame = (rows + self.halo) * (columns + self.halo)
        return 9 * frame + super().working_values(rows, columns) + 2 * self.zoom**2 * rows * columns

    def survey(self, image: xr.DataArray, whole: ImageContext) -> Any:
        from facetflow.raster.grid.spacing import Grid

        return Grid.of(image)

    def plate(
        self, plane: Plane, place: TileOrigin, ground: Grid, names: Collection[str]
    ) -> Arrays:
        """Return the plate's value and its derivatives by row and column, holes included."""
        from facetflow.kernels.plate import convolution

        filters = self.design(ground.transposed)
        frame = self.extension.frame(plane, place.row, place.column)
        rows, columns = (size + 2 * self.margin for size in plane.shape)
        return convolution.apply(frame, (rows, columns), {name: filters[name] for name in names})


def with_holes(plane: Plane, results: Arrays, zoom: int = 1) -> Arrays:
    """Mark the plane's missing pixels in the results."""
    import numpy as np

    if not (valid := np.isfinite(plane)).all():
        missing = ~valid if zoom == 1 else ~valid.repeat(zoom, 0).repeat(zoom, 1)
        for result in results.values():
            np.copyto(result, np.nan, where=missing)
    return results


@dataclass(frozen=True, kw_only=True)
class Smooth(PlateOperation):
    """Smooth and differentiate with minimal-curvature filters (Weiss 1989).

    The result is the thin plate that balances its bending against its distance from the pixels.
    Derivatives are per unit of ground along map x and y, per metre on grids in degrees, and per
    pixel where there are no coordinates. A plane keeps its slope up to borders and holes.
    With `weights` the plate is solved when the function is called, as for `fill`; a pixel of
    weight 0 then gets the plate's value unless it is missing, so to grid sparse data, give the
    gaps weight 0 and any finite value.

    Examples
    --------
    >>> ramp = np.add.outer(2.0 * np.arange(8), 3.0 * np.arange(8))
    >>> result = ff.smooth(ramp, sigma=2, outputs=["dx", "dy"])
    >>> round(result["dx"].item(0, 0), 6), round(result["dy"].item(0, 0), 6)
    (3.0, 2.0)
    """

    name = "smooth"
    variables = {"image": Output("the smoothed image", default=True), **DERIVATIVES}

    sigma: float = option(1.0, SIGMA, SIGMA_HELP)
    weights: Any = option(None, Raster(), "How strongly each pixel draws the plate; 1 is usual.")

    @property
    def _interpolant(self) -> Smooth:
        """The spline through a solved plate's pixels, which gives its derivatives."""
        return replace(self, sigma=0, stiffness=None, weights=None)

    @property
    def halo(self) -> int:
        return self.extension.halo if self.weights is None else self._interpolant.halo

    def other_sources(self) -> list[str]:
        return [self.weights] if isinstance(self.weights, str) else []

    def survey_bytes(self) -> int:
        return 0 if self.weights is None else solver_bytes()

    def scratch_bytes(self, image: xr.DataArray) -> int:
        return 0 if self.weights is None else image.size * (25 + COARSE_BYTES)

    def survey(self, image: xr.DataArray, whole: ImageContext) -> Any:
        ground = super().survey(image, whole)
        if self.weights is None:
            return ground
        from facetflow.outofcore.fill import weighted_plate

        stiffness = self.bending(ground.transposed)
        arrays, report, means = weighted_plate(whole, self._trust(image), stiffness, self.tolerance)
        return Solution(arrays, report, (ground, means))

    def _trust(self, image: xr.DataArray) -> Any:
        from facetflow.api.evaluation import as_image
        from facetflow.io import locations, reading
        from facetflow.raster.grid.spacing import same_ground

        if isinstance(self.weights, str):
            source = reading.find_source(locations.Location.of(self.weights))
            labelled, trust = source.lazy(-1), source.pixels
        else:
            labelled = as_image(self.weights)
            trust = labelled.data
        if trust.shape not in (image.shape, image.shape[-2:]):
            raise InputError(f"weights have shape {trust.shape}, and the image has {image.shape}")
        if not same_ground(labelled, image):
            raise InputError("the weights lie on another grid than the image; put them on its grid")
        return trust

    def block(self, plane: Plane, place: TileOrigin, survey: Any) -> Arrays:
        if self.weights is not None:
            ground, means = survey.extra
            solved = survey.read("values", place, plane.shape) + 0 * means[place.plane]
            results = self._interpolant.block(solved, place, ground)
            return with_holes(
                plane, {name: each.astype(plane.dtype) for name, each in results.items()}
            )
        names = survey.needs(self.wanted) + ["value"] * ("image" in self.wanted)
        plate = self.plate(plane, place, survey, names)
        results = survey.derivatives(plate, self.wanted, place.row, place.column)
        return with_holes(plane, results | ({"image": plate["value"]} if "value" in plate else {}))


@dataclass(frozen=True, kw_only=True)
class Upsample(PlateOperation):
    """Make pixels smaller, by evaluating the smooth bicubic surface of `smooth` between them.

    Each pixel becomes `factor` by `factor` pixels on the same ground, all missing if it was.
    With sigma 0 the surface passes through the pixels' values.

    Examples
    --------
    >>> ff.upsample(np.array([[0.0, 4, 8], [0, 4, 8]]))["image"].values[0].round(6)
    array([-1.,  1.,  3.,  5.,  7.,  9.])
    """

    name = "upsample"
    variables = {"image": Output("the surface on the finer grid", default=True)}

    factor: int = option(2, Whole(1, 16), "How many times finer the grid becomes.")

    @property
    def zoom(self) -> int:
        return self.factor

    @property
    def margin(self) -> int:
        return 1

    def block(self, plane: Plane, place: TileOrigin, survey: Grid) -> Arrays:
        from facetflow.kernels.plate.hermite import refine

        nodes = self.plate(plane, place, survey, ["value", "r", "c", "rc"])
        return with_holes(plane, {"image": refine(nodes, self.factor)}, self.factor)


def filters(
    sigma: float = 1.0, *, stiffness: tuple[float, ...] | None = None, tolerance: float = 1e-4
) -> dict[str, Any]:
    """Return the filters of `smooth` as square arrays, by the names of its outputs.

    They are per pixel, with x along rows, and are to be correlated with the image, as
    `scipy.ndimage.correlate` does.
    """
    designed = Smooth(sigma=sigma, stiffness=stiffness, tolerance=tolerance).design()
    names = {"image": "value", "dx": "c", "dy": "r", "dxx": "cc", "dxy": "rc", "dyy": "rr"}
    return {name: designed[by_pixel].taps() for name, by_pixel in names.items()}
