"""The `reconstruct` operation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.errors import InputError
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Choice, Flag, Real, Series, Whole, option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Shape
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

PERTURBATION = Choice("facets", "planes", "relax", "tv", "none")
ONE_FOR_EACH = "give one for each column, without decimal commas or a second column of numbers"
RADIANS_SPAN = 6.3  # Angles that span less than this are probably in radians.
# The default epsilon combines these shares of the readings' noise and roughness, in quadrature.
NOISE_SHARE, ROUGHNESS_SHARE = 0.8, 0.06
POOR_FIT = 0.1  # A residual of more than this share of the readings' RMS is pointed out.


@dataclass(frozen=True, kw_only=True)
class Reconstruct(Operation):
    """Reconstruct parallel-beam CT from few views, by ART with superiorization.

    A sinogram is by detector and angle, as scikit-image's `radon` makes it. The result is a square
    as wide as the detector, and zero outside its inscribed circle. Missing and infinite readings
    are left out. The sweeps stop when the residual is down to the readings' estimated noise.

    Examples
    --------
    >>> disc = 2 * np.sqrt(np.maximum(100 - (np.arange(32) - 16.0) ** 2, 0))
    >>> image = ff.reconstruct(np.tile(disc[:, None], 12), np.arange(0, 180, 15))["image"]
    >>> round(float(image[12:21, 12:21].mean()), 1), round(image.item(16, 3), 1)
    (1.0, 0.0)
    """

    name = "reconstruct"
    variables = {"image": Output("the reconstructed image", default=True)}
    whole_planes, positional = True, ("sinogram", "angles")

    angles: Sequence[float] | None = option(
        None, Series(), "The views' angles in degrees; by default even steps from 0 towards 180."
    )
    center: float | None = option(
        None,
        Real(),
        "The detector position of the axis; by default half the detectors, rounded down.",
    )
    perturbation: str = option(
        "facets", PERTURBATION, "The objective that is lowered between sweeps."
    )
    epsilon: float | None = option(None, Real(), "The RMS misfit at which to stop; else estimated.")
    sweeps: int = option(600, Whole(1, 100_000), "The most sweeps through the rays.")
    nonnegative: bool = option(True, Flag(), "Keep values from falling below zero.")

    @property
    def halo(self) -> int:
        return 0

    def result_shape(self, shape: Sequence[int]) -> Shape:
        return (*shape[:-1], shape[-2])

    def working_values(self, rows: int, columns: int) -> float:
        return 24 * (rows + 4) ** 2 + 20 * rows * columns

    def prepare(self, image: xr.DataArray, context: ImageContext) -> FloatArray:
        """Check the sinogram against the options, and return its angles in degrees."""
        import numpy as np

        if str(image.dims[-2]).lower().removesuffix("s") in ("angle", "theta", "view"):
            raise InputError(f"{image.dims[-2]} must be the sinogram's last axis; transpose it")
        detectors, views = image.shape[-2:]
        angles = np.array(self.angles or np.linspace(0, 180, views, endpoint=False))
        if len(angles) != views:
            hint = "transpose it" if len(angles) == detectors else ONE_FOR_EACH
            raise InputError(
                f"there are {len(angles)} angles and the sinogram has {views} columns; {hint}"
            )
        if views > 1 and np.ptp(angles) < RADIANS_SPAN:
            raise InputError(
                f"the angles span only {np.ptp(angles):.3g} degrees; are they radians?"
            )
        if self.center is not None and self.center > detectors - 1:
            raise InputError(f"center must lie on the detector, from 0 to {detectors - 1}")
        return angles

    def block(self, plane: FloatArray, origin: TileOrigin, angles: FloatArray) -> Arrays:
        import numpy as np

        from facetflow.solvers.tomography.parallel_beam import ParallelBeamScan
        from facetflow.solvers.tomography.superiorization import (
            PERTURBATIONS,
            Schedule,
            superiorize,
        )

        start, readings = np.zeros((len(plane),) * 2), plane[np.isfinite(plane)]
        if not readings.size:
            return {"image": np.full(start.shape, np.nan, plane.dtype)}
        scan = ParallelBeamScan(plane, angles, self.center, 0.0 if self.nonnegative else None)
        estimated = np.hypot(NOISE_SHARE * scan.noise(), ROUGHNESS_SHARE * scan.roughness())
        schedule = Schedule(estimated if self.epsilon is None else self.epsilon, sweeps=self.sweeps)
        perturbation = PERTURBATIONS[self.perturbation]
        outcome = superiorize(start, scan.sweep, scan.proximity, perturbation, schedule)
        if (misfit := outcome.proximity[-1] / (outcome.proximity[0] or 1)) > POOR_FIT:
            subject = f"Slice {list(origin.plane)}" if origin.plane else "The reconstruction"
            advice = (
                f"{subject} leaves {misfit:.0%} of its readings unexplained; check that its rows "
                "are detectors, the angles, the center, and that the object lies inside the field"
            )
            events.emit(events.Advice(advice))
        return {"image": outcome.image.astype(plane.dtype)}
