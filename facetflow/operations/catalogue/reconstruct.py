"""The `reconstruct` operation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.footprint import PlaneCost
from facetflow.operations.options import Choice, Flag, Real, Whole, option
from facetflow.operations.scan_operation import ScanOperation

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from facetflow.operations.scan_geometry import ScanGeometry
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Shape
    from facetflow.solvers.tomography.slices import SliceSolver
    from facetflow.tiling.blocks import TileOrigin

PERTURBATION = Choice("facets", "planes", "relax", "tv", "none")
WINDOW = Choice("ramp", "shepp-logan", "cosine", "hamming", "hann")
# From so many views, and so many for each pixel of the detector, FBP leaves few streaks.
FULL_VIEWS, FULL_SHARE = 90, 0.25
SWEEPS_OF_FULL_SCAN, SWEEPS_OF_FEW_VIEWS = 5, 100  # After about so many, a slice stops by itself.
LARGE_SCAN = 2**35  # In voxels times views. The sweeps then take minutes.
FBP = 'method="fbp"'


@dataclass(frozen=True, kw_only=True)
class Reconstruct(ScanOperation):
    """Reconstruct parallel-beam CT: by ART with superiorization, or by filtered back-projection.

    Projections are (theta, y, x), and give slices (z, y, x). A sinogram without such names is by
    detector and angle, as scikit-image's `radon` makes it. With a flat field the readings are
    counts, and otherwise line integrals. Missing and infinite readings are left out.

    A slice is a square as wide as the detector, or wider for a whole turn with the axis near one
    edge. It holds the attenuation per pixel, and is zero outside its inscribed circle. The default
    method is for few views: its sweeps stop when the residual is down to the readings' estimated
    noise, or no longer falls. The result's attribute `center` records the axis.

    Examples
    --------
    >>> disc = 2 * np.sqrt(np.maximum(100 - (np.arange(32) - 16.0) ** 2, 0))
    >>> image = ff.reconstruct(np.tile(disc[:, None], 12), np.arange(0, 180, 15))["image"]
    >>> round(float(image[12:21, 12:21].mean()), 1), round(image.item(16, 3), 1)
    (1.0, 0.0)
    """

    name = "reconstruct"
    references = (papers.SUPERIORIZATION,)
    variables = {"image": Output("the reconstructed image", default=True)}
    # Revision 1 took smooth errors for noise. Revision 2 fitted the noise of a full scan, and
    # computed in float64.
    revision = 3

    method: str = option(
        "iterative",
        Choice("iterative", "fbp", "auto"),
        "`fbp` is filtered back-projection, which is far faster and needs many views; `auto` "
        "chooses by their number.",
    )
    rings: bool = option(False, Flag(), "Remove the sinogram's stripes, which would give rings.")
    window: str = option(
        "ramp",
        WINDOW,
        "The filter of FBP. Each gives less noise and more blur than the one before.",
    )
    start: str = option(
        "zeros", Choice("zeros", "fbp"), "The image from which the iterative method starts."
    )
    perturbation: str = option(
        "facets", PERTURBATION, "The objective that is lowered between sweeps."
    )
    epsilon: float | None = option(
        None,
        Real(),
        "The RMS misfit of the line integrals at which to stop; by default their noise.",
    )
    sweeps: int = option(600, Whole(1, 100_000), "The most sweeps through the rays.")
    nonnegative: bool = option(
        True, Flag(), "Keep the iterative method's values from falling below zero."
    )

    _is_full_scan: ClassVar[bool] = False  # It is known only once there is a scan.

    @property
    def halo(self) -> int:
        return 0

    def for_image(self, image: xr.DataArray) -> Self:
        from facetflow.operations.scan_geometry import view_angles
        from facetflow.solvers.tomography.rotation_axis import gaps_between

        # So many even views leave gaps as wide as these do, on average over all directions.
        views = round(180**2 / (gaps_between(view_angles(image, self.angles), 180) ** 2).sum())
        is_full = views >= max(FULL_VIEWS, FULL_SHARE * image.shape[-2])
        return self._copy_with({"_is_full_scan": is_full})

    @property
    def uses_fbp(self) -> bool:
        return self.method == "fbp" or (self.method == "auto" and self._is_full_scan)

    @property
    def clips_negatives(self) -> bool:
        return self.nonnegative and not self.uses_fbp

    def best_stack(self, dtype: np.dtype) -> int:
        from facetflow.kernels.simd.lanes import lanes_for

        return lanes_for(dtype)

    def block_values(self, shape: Shape) -> float:
        import numpy as np

        slices, sinogram = math.prod(shape[:-2]), math.prod(shape[-2:])
        area = (self.result_shape(shape)[-1] + 4) ** 2
        if self.uses_fbp:
            return (slices + 4) * area + 20 * sinogram
        if slices > 1:
            slices = max(slices, self.best_stack(np.dtype("float32")))
        return (4 * slices + 24) * area + (5 * slices + 20) * sinogram

    def plane_cost(self, shape: Shape, dtype: np.dtype, stack: int) -> PlaneCost:
        from facetflow.solvers.tomography import timing

        (detectors, views), side = shape[-2:], self.result_shape(shape)[-1]
        fbp, image = timing.time_fbp(detectors, views, side, dtype, self.rings)
        if self.uses_fbp:
            return PlaneCost(fbp, {"image": image})
        is_full = self._is_full_scan
        usual = SWEEPS_OF_FULL_SCAN if is_full else SWEEPS_OF_FEW_VIEWS
        sweeps = self.sweeps if self.epsilon == 0 else min(self.sweeps, usual)
        seconds = timing.time_sweeps(side, views, dtype, stack, sweeps, self.perturbation)
        assumed = f"if a slice takes {sweeps} sweeps" if sweeps < self.sweeps else ""
        return PlaneCost(fbp + seconds, {"image": image}, assumed, [(FBP, fbp)] * is_full)

    def advice_on_cost(self, shape: Shape) -> list[str]:
        is_slow = self._is_full_scan and not self.uses_fbp
        if is_slow and math.prod(shape) * shape[-2] >= LARGE_SCAN:
            return [f"this scan has enough views for {FBP}, which is far faster"]
        return []

    def block(self, plane: FloatArray, origin: TileOrigin, geometry: ScanGeometry) -> Arrays:
        """Take one sinogram, or a stack of them."""
        import numpy as np

        from facetflow.raster import boxes

        box, side = origin.box(plane.shape), geometry.side
        places = boxes.split(box, (*[1] * (len(box) - 2), *plane.shape[-2:]))
        pairs = zip(plane.reshape(-1, *plane.shape[-2:]), places, strict=True)
        dtype = plane.dtype if self.revision > 2 else float
        sinograms = (geometry.line_integrals(*each).astype(dtype) for each in pairs)
        images = np.full((plane.size // boxes.size_of(box[-2:]), side, side), np.nan, plane.dtype)
        self._solver(geometry).solve(sinograms, images)
        return {"image": images.reshape(*plane.shape[:-2], side, side)}

    def _solver(self, geometry: ScanGeometry) -> SliceSolver:
        from facetflow.solvers.tomography.slices import Iteration, SliceSolver

        iteration = None
        if not self.uses_fbp:
            iteration = Iteration(
                self.perturbation,
                self.epsilon,
                self.sweeps,
                lower=0.0 if self.nonnegative else None,
                starts_from_fbp=self.start == "fbp",
                is_full_scan=self.revision > 2 and self._is_full_scan,
                expects_smooth_errors=self.revision > 1,
                warns=not geometry.has_advice,
            )
        scan = geometry.angles, geometry.center, geometry.is_truncated
        return SliceSolver(*scan, self.rings, self.window, iteration)
