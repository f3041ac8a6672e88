"""The `smooth` operation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from facetflow.errors import InputError
from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.derivative_outputs import DERIVATIVES, Z_DERIVATIVES, spacing_for
from facetflow.operations.options import Raster, option, where_option
from facetflow.operations.thin_plate import MAX_SIGMA, SIGMA, SIGMA_HELP, PlateOperation, with_holes
from facetflow.operations.volumes import VolumeOperation
from facetflow.operations.whole_image import COARSE_BYTES_PER_PIXEL

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.options import RasterLike
    from facetflow.operations.volume_plate import VolumeSmoother
    from facetflow.outofcore.weighted_plate import WeightedPlate
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Halo, Shape
    from facetflow.raster.grid.spacing import Spacing
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext


@dataclass(frozen=True)
class SmoothState:
    spacing: Spacing
    solved: WeightedPlate | None = None  # With weights, the plate is solved and not filtered.
    z_steps: FloatArray | None = None  # In a volume, the step along z at each plane.

    @property
    def result_attrs(self) -> dict[str, float]:
        return self.solved.convergence.result_attrs if self.solved else {}


@dataclass(frozen=True, kw_only=True)
class Smooth(PlateOperation, VolumeOperation):
    """Smooth and differentiate with minimal-curvature filters (Weiss 1989).

    The result is the thin-plate spline that minimises bending energy plus squared misfit.
    Derivatives are per unit of length along map x and y, per metre on grids in degrees, and per
    pixel where there are no coordinates. A plane keeps its slope up to borders and holes.
    With `weights` the plate is solved when the function is called, as for `fill`; a pixel of
    weight 0 then gets the plate's value unless it is missing, so to grid sparse data, give the
    gaps weight 0 and any finite value. With `ndim=3` the smoothing length along z is the same
    distance as `sigma` pixels, and derivatives along z follow its coordinate.

    Examples
    --------
    >>> ramp = np.add.outer(2.0 * np.arange(8), 3.0 * np.arange(8))
    >>> result = ff.smooth(ramp, sigma=2, outputs=["dx", "dy"])
    >>> round(result["dx"].item(0, 0), 6), round(result["dy"].item(0, 0), 6)
    (3.0, 2.0)
    """

    name = "smooth"
    is_cheap = True
    overlap_cost = 2
    references = (papers.MINIMAL_CURVATURE,)
    variables = {"image": Output("the smoothed image", default=True), **DERIVATIVES}
    volume_variables = Z_DERIVATIVES

    sigma: float = option(1.0, SIGMA, SIGMA_HELP)
    weights: RasterLike | None = option(
        None, Raster("non-negative"), "The weight of each pixel's squared misfit; 1 is usual."
    )
    where: RasterLike | None = where_option()

    def check(self) -> None:
        if self.ndim == 3 and self.weights is not None:
            raise InputError("smooth takes weights only plane by plane, not with ndim=3")
        if (
            self.ndim == 3
            and (planes := max(self.smoothing_lengths()) / (self.anisotropy or 1)) > MAX_SIGMA
        ):
            raise InputError(
                f"the smoothing length is {planes:.3g} planes, and the limit is {MAX_SIGMA}; "
                "use a smaller sigma, or give a larger anisotropy"
            )
        super().check()

    @property
    def _smoother(self) -> VolumeSmoother:
        from facetflow.operations.volume_plate import VolumeSmoother

        return VolumeSmoother(self, self.anisotropy or 1.0)

    @property
    def _interpolating_spline(self) -> Smooth:
        """The operation that gives the derivatives of a plate that has been solved."""
        return replace(self, sigma=0, stiffness=None, weights=None, where=None)

    @property
    def is_local(self) -> bool:
        return self.weights is None

    @property
    def spans_image(self) -> bool:
        return self.weights is not None

    @property
    def halo(self) -> int | Halo:
        if self.ndim == 3:
            return self._smoother.extension.halo
        return self.extension.halo if self.weights is None else self._interpolating_spline.halo

    def block_values(self, shape: Shape) -> float:
        return super().block_values(shape) if self.ndim == 2 else self._smoother.values(shape)

    def prepare_bytes(self) -> int:
        from facetflow.outofcore.hierarchy import TASK_BYTES

        return 0 if self.weights is None else TASK_BYTES

    def scratch_bytes(self, image: xr.DataArray) -> int:
        # The solution, the data and the weights in float64, and a byte for each pixel's role.
        return 0 if self.weights is None else image.size * (3 * 8 + 1 + COARSE_BYTES_PER_PIXEL)

    def prepare(self, image: xr.DataArray, context: ImageContext) -> SmoothState:
        spacing = spacing_for(image, self.wanted)
        if self.ndim == 3 and not Z_DERIVATIVES.keys().isdisjoint(self.wanted):
            from facetflow.raster.voxels import ZAxis

            steps = ZAxis.of(image).steps(image.shape[-3], self.anisotropy)
            return SmoothState(spacing, z_steps=steps)
        if self.weights is None:
            return SmoothState(spacing)
        from facetflow.outofcore.weighted_plate import weighted_plate

        weights, stiffness = context.rasters["weights"], self.pixel_stiffness(spacing.transposed)
        return SmoothState(spacing, weighted_plate(context, weights, stiffness, self.tolerance))

    def block(self, plane: FloatArray, origin: TileOrigin, state: SmoothState) -> Arrays:
        import numpy as np

        from facetflow.raster.arrays import read_plane

        if self.ndim == 3:
            return self._smoother.block(plane, origin, state.spacing, state.z_steps)
        if state.solved is None:
            return with_holes(plane, self._value_and_derivatives(plane, origin, state.spacing))
        if not state.solved.is_defined[origin.plane]:
            return {name: np.full_like(plane, np.nan) for name in self.wanted}
        surface = read_plane(state.solved.values, origin.box(plane.shape))
        results = self._interpolating_spline._value_and_derivatives(surface, origin, state.spacing)
        return with_holes(plane, {name: each.astype(plane.dtype) for name, each in results.items()})

    def _value_and_derivatives(
        self, plane: FloatArray, origin: TileOrigin, spacing: Spacing
    ) -> Arrays:
        names = spacing.pixel_derivatives_for(self.wanted)
        if "image" in self.wanted:
            names.append("value")
        filtered = self.apply_filters(plane, origin, spacing, names)
        results = spacing.physical_derivatives(filtered, self.wanted, origin.row, origin.column)
        if "image" in self.wanted:
            results["image"] = filtered["value"]
        return results
