"""Parallel-beam tomography as a feasibility problem, for several slices at once."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import lanes_for
from facetflow.kernels.tomography import ART_UPDATE, BACK_PROJECT, FRAME, PROJECT, rays
from facetflow.solvers.tomography.sinograms import inscribed_circle, magnitude
from facetflow.solvers.tomography.superiorization import (
    Outcome,
    Perturbation,
    Schedule,
    iterate,
    resume,
)
from facetflow.tiling.executors import report_pixels

RELAXATION = 0.5  # Half steps average the noise of neighbouring views.
GOLDEN = (math.sqrt(5) - 1) / 2
SAMPLES_AT_ONCE = 2**25  # Of rays, in a tenth of a second or so.
LEAST_IN_LANES = 3  # Fewer slices are faster one by one.


class ParallelBeam:
    """The rays through a square slice. Sinograms are by detector and angle in degrees.

    `centre` is the detector position of the rotation axis. Readings that are NaN are left out.
    """

    def __init__(
        self, angles: Plane, centre: float, side: int, relaxation: float = RELAXATION
    ) -> None:
        self._side, self._centre, self._relaxation = side, float(centre), float(relaxation)
        # Successive views should differ much, or a sweep corrects one thing many times.
        shuffle = np.argsort(np.argsort(np.arange(len(angles)) * GOLDEN % 1))
        self._order = np.argsort(np.mod(angles, 180), kind="stable")[shuffle]
        self._angles = np.radians(np.asarray(angles, float))
        self._outside = ~np.pad(inscribed_circle(side), FRAME)

    def _framed(self, images: Sequence[Plane]) -> Plane:
        """Return the images along a last axis: one alone, or one in each lane."""
        dtype, side = images[0].dtype, self._side + 2 * FRAME
        lanes = 1 if len(images) == 1 else lanes_for(dtype)
        frame = aligned((side * side * lanes,), dtype, 0)[: side * side * lanes]
        frame = frame.reshape(side, side, lanes)
        for row, pixels in enumerate(zip(*images, strict=True), FRAME):
            frame[row, FRAME:-FRAME, : len(images)] = np.transpose(pixels)
        frame[self._outside] = 0
        return frame

    def _images(self, frame: Plane, count: int) -> list[Plane]:
        frame[self._outside] = 0
        return [frame[FRAME:-FRAME, FRAME:-FRAME, lane].copy() for lane in range(count)]

    def _trace(
        self, mode: int, frame: Plane, sinograms: Sequence[Plane]
    ) -> Iterator[tuple[np.ndarray, Plane, Plane]]:
        """Yield a few views at a time, with their readings and projections by detector and lane."""
        detectors, lanes = len(sinograms[0]), frame.shape[-1]
        step, flat = (
            max(SAMPLES_AT_ONCE // (detectors * self._side), 1),
            (-1, lanes)[: 1 + (lanes > 1)],
        )
        for views in np.split(self._order, range(step, len(self._order), step)):
            readings, projected = np.zeros((2, len(views), detectors, lanes), frame.dtype)
            for lane, sinogram in enumerate(sinograms):
                readings[..., lane] = sinogram.T[views]
            arrays = (each.reshape(flat) for each in (readings, projected, frame))
            geometry = self._side, self._angles[views], self._centre
            rays(lanes > 1)(*arrays, *geometry, mode, self._relaxation)
            report_pixels(0)  # A job that is cancelled stops here.
            yield views, readings, projected

    def project(self, image: Plane, detectors: int) -> Plane:
        """Return the sinogram of an image."""
        sinogram = np.zeros((detectors, len(self._angles)), image.dtype)
        for views, _, projected in self._trace(PROJECT, self._framed([image]), [sinogram]):
            sinogram[:, views] = projected[..., 0].T
        return sinogram

    def back_project(self, sinogram: Plane) -> Plane:
        """Apply the adjoint of `project`."""
        frame = self._framed([np.zeros((self._side,) * 2, sinogram.dtype)])
        for _ in self._trace(BACK_PROJECT, frame, [sinogram]):
            pass
        return self._images(frame, 1)[0]

    def _proximities(self, frame: Plane, sinograms: Sequence[Plane]) -> list[float]:
        """Return the RMS differences between the readings and the images' projections."""
        squares = np.zeros(len(sinograms))
        for _, readings, projected in self._trace(PROJECT, frame, sinograms):
            for lane in range(len(sinograms)):
                squares[lane] += np.nansum(
                    np.square(projected[..., lane] - readings[..., lane], dtype=float)
                )
        return list(np.sqrt(squares / [np.isfinite(each).sum() for each in sinograms]))

    def sweep(
        self, images: Sequence[Plane], sinograms: Sequence[Plane], lower: float | None
    ) -> Iterator[tuple[Plane, float]]:
        """Yield each image after a pass of ART and the lower bound, with its proximity."""
        for group in _groups(len(images), images[0].dtype):
            frame = self._framed(images[group])
            for _ in self._trace(ART_UPDATE, frame, sinograms[group]):
                pass
            if lower is not None:
                np.maximum(frame, lower, out=frame)
            swept = self._images(frame, len(images[group]))
            proximities = self._proximities(frame, sinograms[group])
            del frame
            yield from zip(swept, proximities, strict=True)

    def solve(
        self,
        starts: Sequence[Plane],
        sinograms: Sequence[Plane],
        schedules: Sequence[Schedule],
        perturbation: Perturbation | None,
        lower: float | None,
    ) -> list[Outcome]:
        """Superiorize each slice by its own schedule, and sweep together those that go on.

        Each start is swept at least once, as if it explained none of its readings.
        """
        outcomes = [Outcome(e, [magnitude(own)]) for e, own in zip(starts, sinograms, strict=True)]
        runs = [iterate(e, perturbation, own) for e, own in zip(outcomes, schedules, strict=True)]
        trials = {k: trial for k, run in enumerate(runs) if (trial := next(run, None)) is not None}
        while trials:
            swept = self.sweep(list(trials.values()), [sinograms[k] for k in trials], lower)
            following = {k: resume(runs[k], *each) for k, each in zip(trials, swept, strict=True)}
            trials = {k: trial for k, trial in following.items() if trial is not None}
        return outcomes


def _groups(count: int, dtype: np.dtype) -> Iterator[slice]:
    lanes, first = lanes_for(dtype), 0
    while first < count:
        size = lanes if count - first >= LEAST_IN_LANES else 1
        yield slice(first, first := first + size)
