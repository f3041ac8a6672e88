"""The `reconstruct` operation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.operations import papers
from facetflow.operations.declaration import Output
from facetflow.operations.options import Choice, Flag, Real, Whole, option
from facetflow.operations.scan_operation import ScanOperation

if TYPE_CHECKING:

    from facetflow.operations.scan_geometry import ScanGeometry
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.solvers.tomography.parallel_beam import ParallelBeamScan
    from facetflow.solvers.tomography.superiorization import Schedule
    from facetflow.tiling.blocks import TileOrigin

PERTURBATION = Choice("facets", "planes", "relax", "tv", "none")
# The default epsilon combines these shares of the readings' noise and roughness, in quadrature.
NOISE_SHARE, ROUGHNESS_SHARE = 0.8, 0.06
# Independent errors cannot exceed the roughness. Beyond this many times that, and this share of the
# readings' RMS, they are smooth ones, as from beam hardening or drift, and tell nothing of noise.
SMOOTH_RATIO, SMOOTH_SHARE = 2.0, 0.005
LEAST_GAIN = 0.05  # The sweeps then end when ten of them gain less than this.
POOR_FIT = 0.1  # A residual of more than this share of the readings' RMS is pointed out.
FULL_SCAN = 0.25  # From so many views for each pixel of the detector, FBP leaves few streaks.


def is_full_scan(detectors: int, views: int) -> bool:
    return views >= max(FULL_SCAN * detectors, 90)


@dataclass(frozen=True, kw_only=True)
class Reconstruct(ScanOperation):
    """Reconstruct parallel-beam CT from few views, by ART with superiorization.

    Projections are (theta, y, x), and give slices (z, y, x). A sinogram without such names is by
    detector and angle, as scikit-image's `radon` makes it. With a flat field the readings are
    counts, and otherwise line integrals. Missing and infinite readings are left out.

    A slice is a square as wide as the detector, holds the attenuation per pixel, and is zero
    outside its inscribed circle. The sweeps stop when the residual is down to the readings'
    estimated noise, or no longer falls. The result's attribute `center` records the axis.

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
    revision = 2  # Revision 1 took smooth errors for noise.

    method: str = option(
        "iterative",
        Choice("iterative", "fbp", "auto"),
        "`fbp` is filtered back-projection, which is far faster and needs many views; `auto` "
        "chooses by their number.",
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
    nonnegative: bool = option(True, Flag(), "Keep values from falling below zero.")

    @property
    def halo(self) -> int:
        return 0

    def method_for(self, detectors: int, views: int) -> str:
        if self.method != "auto":
            return self.method
        return "fbp" if is_full_scan(detectors, views) else "iterative"

    def working_values(self, rows: int, columns: int) -> float:
        return 24 * (rows + 4) ** 2 + 28 * rows * columns

    def block(self, plane: FloatArray, origin: TileOrigin, geometry: ScanGeometry) -> Arrays:
        import numpy as np

        from facetflow.solvers.tomography.flat_field import look_like_counts
        from facetflow.solvers.tomography.parallel_beam import ParallelBeamScan
        from facetflow.solvers.tomography.superiorization import PERTURBATIONS, superiorize

        start, fields = np.zeros((len(plane),) * 2), geometry.fields
        readings = geometry.line_integrals(plane, origin.box(plane.shape))
        if not np.isfinite(readings).any():
            return {"image": np.full(start.shape, np.nan, plane.dtype)}
        if not fields and look_like_counts(plane):
            advice = (
                "the readings are highest at the detector's ends; if they are counts, give flat"
            )
            events.emit(events.Advice(advice))
        lower = 0.0 if self.nonnegative else None
        scan = ParallelBeamScan(readings, geometry.angles, geometry.center, lower)
        perturbation, schedule = PERTURBATIONS[self.perturbation], self._schedule(scan)
        outcome = superiorize(start, scan.sweep, scan.proximity, perturbation, schedule)
        if (misfit := outcome.proximity[-1] / (outcome.proximity[0] or 1)) > POOR_FIT:
            subject = f"Slice {list(origin.plane)}" if origin.plane else "The reconstruction"
            advice = (
                f"{subject} leaves {misfit:.0%} of its readings unexplained; check that its rows "
                "are detectors, the angles, the center, and that the object lies inside the field"
            )
            events.emit(events.Advice(advice))
        return {"image": outcome.image.astype(plane.dtype)}

    def _schedule(self, scan: ParallelBeamScan) -> Schedule:
        """Return when to stop: at `epsilon`, or at the noise that the readings show."""
        import numpy as np

        from facetflow.solvers.tomography.superiorization import Schedule

        if self.epsilon is not None:
            return Schedule(self.epsilon, sweeps=self.sweeps)
        noise, roughness = scan.noise(), scan.roughness()
        is_smooth = noise > max(SMOOTH_RATIO * roughness, SMOOTH_SHARE * scan.magnitude())
        if is_smooth and self.revision > 1:
            return Schedule(NOISE_SHARE * roughness, sweeps=self.sweeps, least_gain=LEAST_GAIN)
        estimated = np.hypot(NOISE_SHARE * noise, ROUGHNESS_SHARE * roughness)
        return Schedule(estimated, sweeps=self.sweeps)
