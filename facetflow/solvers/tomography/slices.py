"""From the line integrals of some slices to their images, by either method."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow import events
from facetflow.kernels.compiler import Plane
from facetflow.solvers.tomography import sinograms as measures
from facetflow.solvers.tomography.fbp import filtered_back_projection
from facetflow.solvers.tomography.parallel_beam import RELAXATION, ParallelBeam
from facetflow.solvers.tomography.rings import without_stripes
from facetflow.solvers.tomography.superiorization import PERTURBATIONS, Schedule

# The most that a view is continued beyond an end of the detector, in slices' sides. The iterative
# method needs a grid that holds it all.
FBP_PADDING, ITERATIVE_PADDING = 1.0, 0.15
# The default epsilon combines these shares of the readings' noise and roughness, in quadrature.
NOISE_SHARE, ROUGHNESS_SHARE = 0.8, 0.06
# Independent errors cannot exceed the roughness. Beyond this many times that, and this share of the
# readings' RMS, they are smooth ones, as from beam hardening or drift, and tell nothing of noise.
SMOOTH_RATIO, SMOOTH_SHARE = 2.0, 0.005
LEAST_GAIN = 0.05  # The sweeps then end when ten of them gain less than this.
# A full scan has more readings than pixels, so its residual may never fall to the noise. The
# sweeps end when one gains less than this.
FULL_GAIN = 0.04
NO_NOISE = 5e-4  # Below this share of the readings' RMS, as in a simulation, they go on.
FULL_RELAXATION = 0.4  # With as many views as detectors. More views take shorter steps.
POOR_FIT = 0.1  # A residual of more than this share of the readings' RMS is pointed out.
POOR_FIT_ADVICE = (
    f"a slice leaves over {POOR_FIT:.0%} of its readings unexplained; check that its rows are "
    "detectors, the angles, the center, and that the object lies inside the field"
)


@dataclass(frozen=True)
class Iteration:
    """The settings of the iterative method."""

    perturbation: str
    epsilon: float | None
    sweeps: int
    lower: float | None
    starts_from_fbp: bool
    is_full_scan: bool
    expects_smooth_errors: bool
    warns: bool  # Of a poor fit; not if its likely cause has been named.

    def schedule(self, sinogram: Plane, angles: Plane) -> Schedule:
        """Return when to stop: at `epsilon`, or at the noise that the readings show."""
        if self.epsilon is not None:
            return Schedule(self.epsilon, sweeps=self.sweeps)
        noise, roughness = measures.inconsistency(sinogram, angles), measures.roughness(sinogram)
        least_gain, epsilon = 0.0, math.hypot(NOISE_SHARE * noise, ROUGHNESS_SHARE * roughness)
        magnitude = measures.magnitude(sinogram)
        most = max(SMOOTH_RATIO * roughness, SMOOTH_SHARE * magnitude)
        if self.expects_smooth_errors and noise > most:
            least_gain, epsilon = LEAST_GAIN, NOISE_SHARE * roughness
        if self.is_full_scan and noise < NO_NOISE * magnitude:
            least_gain = LEAST_GAIN
        elif self.is_full_scan:
            return Schedule(epsilon, sweeps=self.sweeps, tries=2, least_gain=FULL_GAIN, plateau=1)
        return Schedule(epsilon, sweeps=self.sweeps, least_gain=least_gain)


@dataclass(frozen=True)
class SliceSolver:
    angles: Plane  # In degrees.
    centre: float
    is_truncated: bool  # Whether the object is wider than the slice.
    removes_rings: bool
    window: str
    iteration: Iteration | None  # None is FBP.

    def solve(self, sinograms: Iterable[Plane], images: Plane) -> None:
        """Fill in the square images of those sinograms that have any reading."""
        side, waiting = images.shape[-1], dict[int, Plane]()
        for number, sinogram in enumerate(sinograms):
            if not (is_valid := np.isfinite(sinogram)).any():
                continue
            sinogram = np.where(is_valid, sinogram, np.nan)
            if self.removes_rings:
                sinogram = without_stripes(sinogram, self.angles, self.centre)
            if self.iteration:
                waiting[number] = sinogram
            else:
                images[number] = self._by_fbp(sinogram, side, side)
        if self.iteration and waiting:
            found = self._by_iteration(self.iteration, list(waiting.values()), side)
            for number, image in zip(waiting, found, strict=True):
                images[number] = image

    def _padding(self, detectors: int, side: int, share: float) -> tuple[int, int]:
        """Return how many readings go before and after a view. A wide slice needs none inwards."""
        width = round(share * side) * self.is_truncated
        if side <= detectors:
            return width, width
        return (0, width) if self.centre < detectors / 2 else (width, 0)

    def _by_fbp(self, sinogram: Plane, side: int, grid: int) -> Plane:
        before, after = self._padding(len(sinogram), side, FBP_PADDING)
        if self.is_truncated:
            sinogram = measures.padded(sinogram, self.centre, before, after)
        return filtered_back_projection(
            sinogram, self.angles, self.centre + before, grid, self.window
        )

    def _by_iteration(
        self, settings: Iteration, sinograms: Sequence[Plane], side: int
    ) -> Iterable[Plane]:
        before, after = self._padding(len(sinograms[0]), side, ITERATIVE_PADDING)
        grid = side + 2 * (margin := max(before, after))
        schedules = [settings.schedule(each, self.angles) for each in sinograms]
        starts = [np.zeros((grid, grid), sinograms[0].dtype)] * len(sinograms)
        if settings.starts_from_fbp:
            starts = [self._by_fbp(each, side, grid) for each in sinograms]
        if self.is_truncated:
            radius, width = side / 2 + 0.75 * margin, round(FBP_PADDING * side)
            inner_parts = (
                measures.without_exterior(e, self.centre, radius, width) for e in sinograms
            )
            sinograms = [measures.padded(each, self.centre, before, after) for each in inner_parts]
        relaxation = RELAXATION
        if settings.is_full_scan:
            relaxation = min(RELAXATION, FULL_RELAXATION * side / len(self.angles))
        beam = ParallelBeam(self.angles, self.centre + before, grid, relaxation)
        perturbation = PERTURBATIONS[settings.perturbation]
        outcomes = beam.solve(starts, sinograms, schedules, perturbation, settings.lower)
        if settings.warns and any(
            each.proximity[-1] > max(POOR_FIT * each.proximity[0], 2 * measures.roughness(own))
            for each, own in zip(outcomes, sinograms, strict=True)  # A slice of air is all noise.
        ):
            events.emit(events.Advice(POOR_FIT_ADVICE))
        inner, inside = slice(margin, margin + side), measures.inscribed_circle(side)
        return (each.image[inner, inner] * inside for each in outcomes)
