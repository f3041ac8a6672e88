"""Parallel-beam tomography as a feasibility problem."""

import math

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.tomography import ART_UPDATE, BACK_PROJECT, FRAME, PROJECT, rays

MOMENTS = 4  # How many of each view's moments the noise is estimated from.
RELAXATION = 0.5  # Half steps average the noise of neighbouring views.
GOLDEN = (math.sqrt(5) - 1) / 2


class ParallelBeamScan:
    """A sinogram, by detector and angle in degrees, with NaN for readings to leave out.

    `centre` is the detector position of the rotation axis, and `lower` a bound on the image.
    """

    def __init__(
        self, sinogram: Plane, angles: Plane, centre: float | None = None, lower: float | None = 0.0
    ) -> None:
        self.side, self.lower = len(sinogram), lower
        self._centre = float(self.side // 2 if centre is None else centre)
        # Successive views should differ much, or a sweep corrects one thing many times.
        shuffle = np.argsort(np.argsort(np.arange(len(angles)) * GOLDEN % 1))
        self._order = np.argsort(np.mod(angles, 180), kind="stable")[shuffle]
        self._angles = np.radians(np.asarray(angles, float))[self._order]
        self._readings = self._by_view(np.where(np.isfinite(sinogram), sinogram, np.nan))
        self.inside = np.hypot(*np.indices((self.side,) * 2) - self.side // 2) <= self.side // 2

    def _by_view(self, sinogram: Plane) -> Plane:
        return np.ascontiguousarray(sinogram.T[self._order], float)

    def _trace(self, mode: int, readings: Plane, image: Plane) -> tuple[Plane, Plane]:
        """Run the ray kernel on a copy of the image; return that, and the projections by view."""
        frame = np.pad(image * self.inside, FRAME).astype(float, "C")
        projected = np.zeros_like(readings)
        rays()(readings, projected, frame.reshape(-1), self._angles, self._centre, mode, RELAXATION)
        return frame[FRAME:-FRAME, FRAME:-FRAME] * self.inside, projected

    def project(self, image: Plane) -> Plane:
        """Return the sinogram of an image."""
        return self._trace(PROJECT, self._readings, image)[1][np.argsort(self._order)].T

    def back_project(self, sinogram: Plane) -> Plane:
        """Apply the adjoint of `project`."""
        return self._trace(BACK_PROJECT, self._by_view(sinogram), np.zeros(self.inside.shape))[0]

    def sweep(self, image: Plane) -> Plane:
        """Return the image after one pass of ART through all rays, within its bound."""
        swept = self._trace(ART_UPDATE, self._readings, image)[0]
        return swept if self.lower is None else np.maximum(swept, self.lower)

    def proximity(self, image: Plane) -> float:
        """Return the RMS difference between the readings and the image's projections."""
        residuals = self._trace(PROJECT, self._readings, image)[1] - self._readings
        return math.sqrt(np.nanmean(residuals * residuals))

    def noise(self) -> float:
        """Return the RMS error of the readings, from how far the views disagree.

        A view's moment of order k varies with the angle as sines up to order k, whatever the
        object (Helgason and Ludwig). The residual of that fit is taken as the error.
        """
        place = np.arange(self.side)
        known = [(np.isfinite(view), view) for view in self._readings]
        kept = np.array([valid.mean() > 0.5 for valid, _ in known])
        views = [np.interp(place, place[ok], view[ok]) for ok, view in known if ok.mean() > 0.5]
        orders = min(MOMENTS, len(views) - 1, self.side)
        if orders < 1:
            return 0.0
        moments = views @ np.linalg.qr(np.vander(place / self.side, orders, increasing=True))[0]
        squares = freedom = 0.0
        for order, moment in enumerate(moments.T):
            turns = np.outer(self._angles[kept], np.arange(order + 1))
            sines = np.hstack([np.cos(turns), np.sin(turns)])
            fit, _, rank, _ = np.linalg.lstsq(sines, moment)
            squares += np.square(moment - sines @ fit).sum()
            freedom += len(moment) - rank
        return math.sqrt(squares / max(freedom, 1))

    def magnitude(self) -> float:
        """Return the RMS of the readings."""
        return math.sqrt(np.nanmean(self._readings * self._readings))

    def roughness(self) -> float:
        """Return the RMS of the readings' finest detail, from their fourth differences."""
        rough = np.diff(self._readings, 4, axis=1) / math.sqrt(70)
        return math.sqrt(np.nansum(rough * rough) / max(np.isfinite(rough).sum(), 1))
