"""Tell the stripes' power from the scene's, in waves across the stripes times cosines along them.

Stripes have only the first cosines. The scene's power is read from the later ones, which belong to
directions a little off theirs.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from facetflow.kernels.stripes import SEGMENT, fit_power
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import round_up

# Frequencies are in cycles a pixel.
FASTEST_ALONG, WEDGE = 1 / 32, 0.3  # A stripe changes slowly, and more so the wider it is.
BROAD, BROADEST = 1 / 80, 1 / 200  # Beyond the first, a wave is more and more taken for the scene.
BESIDE = 1 / 256, 1 / 55  # The limits of where the scene's power begins to be read.
PEAK = 7  # A wave with so many times the usual power is a ripple.
REACH, LANES = 4, 16  # A mean spans so many knots on either side. Terms are padded for SIMD.
SCENE_WIDTH, STRIPE_WIDTH = (1 / 450, 0.1), (1 / 75, 0.25)  # Of averages: least, and share.


class StripeBasis:
    """The transform of the segments' profiles."""

    def __init__(self, segments: int, width: int, slope: float) -> None:
        self.width, self.size = width, fft.next_fast_len(width + 40, real=True)
        self.across = np.maximum(fft.rfftfreq(self.size), 1e-4).astype(np.float32)
        self.along = (np.arange(segments)[:, None] / (2 * SEGMENT * segments)).astype(np.float32)
        self.terms = max(int((self.along < FASTEST_ALONG).sum()), min(2, segments))
        self._cosines = fft.dct(np.eye(segments, dtype=np.float32), axis=0, norm="ortho")
        self._for_scene = _Averaging(self.across, *SCENE_WIDTH)
        self._for_stripes = _Averaging(self.across, *STRIPE_WIDTH)
        terms = np.arange(segments)
        lengths = np.exp(-0.5 * ((terms - terms[:, None]) / (0.1 + 0.2 * terms[:, None])) ** 2)
        self._lengths = (lengths / lengths.sum(1, keepdims=True))[: self.terms].astype(np.float32)

    def forward(self, profiles: FloatArray, terms: int | None = None) -> np.ndarray:
        return fft.rfft(self._cosines[: terms or self.terms] @ profiles, self.size, norm="ortho")

    def inverse(self, coefficients: np.ndarray) -> FloatArray:
        lines = fft.irfft(coefficients, self.size, norm="ortho")[:, : self.width]
        return self._cosines[: self.terms].T @ lines

    def weighing(self, weights: FloatArray) -> Callable[[np.ndarray], np.ndarray]:
        """Return nearly `forward(weights * inverse(x))`. Joining segments in pairs is faster."""
        pairs = np.arange(0, len(weights), 2)
        joined = np.zeros((len(pairs), self.size), np.float32)
        joined[:, : self.width] = weights[::2]
        joined[: len(weights) // 2, : self.width] += weights[1::2]
        cosines = np.add.reduceat(self._cosines[: self.terms], pairs, 1)
        cosines /= np.sqrt((cosines**2 @ np.diff([*pairs, len(weights)]))[:, None], dtype="f4")

        def weighed(coefficients: np.ndarray) -> np.ndarray:
            profiles = cosines.T @ fft.irfft(coefficients, self.size, norm="ortho")
            profiles *= joined
            return fft.rfft(cosines @ profiles, norm="ortho")

        return weighed

    def stripes_over_scene(
        self, profiles: FloatArray, response: FloatArray, strength: float
    ) -> FloatArray:
        """Return the ratio of powers for each term. The profiles were whitened by `response`."""
        power = abs(self.forward(profiles, len(profiles))) ** 2 / response
        across, along = self.across, self.along[: self.terms]
        doubt = 1 + (BROAD / across) ** 2
        scene = self._scene(power * response) / response * doubt / strength**2
        power = self._lengths @ power
        is_allowed = (along <= np.maximum(WEDGE * across, along[:2].max())) & (across > BROADEST)
        smooth = self._for_stripes.fitted(power, scene, is_allowed)
        total = smooth + scene
        peaks = ndimage.gaussian_filter(power / total, (0.5, 1))
        ripples = np.where(peaks > PEAK * doubt, peaks - 1, 0) * total
        return ((smooth + ripples) / scene * is_allowed).astype(np.float32)

    def _scene(self, power: FloatArray) -> FloatArray:
        along, across = self.along, self.across
        least = np.minimum(np.clip(across / 4, *BESIDE), along.max())
        is_beside = (along >= least) & (along <= 3 * least + along[:2].max())
        beside = power * np.minimum(1 + (along / across) ** 2, 4) * is_beside
        found = self._for_scene(beside.sum(0) / is_beside.sum(0))
        return found + 1e-6 * found.mean() + 1e-20


class _Averaging:
    """Weighted means over neighbouring frequencies, over more of them the higher they are."""

    def __init__(self, frequencies: FloatArray, least: float, share: float) -> None:
        # The knots lie one width of the mean apart.
        self._places = (np.log1p(share * frequencies / least) / share + REACH).astype(np.float32)
        self._firsts = self._places.astype(np.int64) - REACH + 1
        self._knots = self._firsts[:, None] + np.arange(2 * REACH)
        self._near = np.exp(-0.5 * (self._places[:, None] - self._knots) ** 2).astype(np.float32)

    def __call__(self, values: FloatArray) -> FloatArray:
        knots, near = self._knots.ravel(), self._near
        means = np.bincount(knots, (values[:, None] * near).ravel()) / (
            np.bincount(knots, near.ravel()) + 1e-30
        )
        return np.interp(self._places, range(len(means)), means).astype(np.float32)

    def fitted(self, power: FloatArray, scene: FloatArray, is_allowed: BoolArray) -> FloatArray:
        """Return the smooth power that each term has beyond the scene's."""
        terms, width = len(power), round_up(len(power), LANES)
        given, allowed, smooth = np.zeros((3, len(scene), width), np.float32)
        given[:, :terms], allowed[:, :terms] = power.T, is_allowed.T
        lines = np.empty((2, width), np.float32)
        sums = np.empty((2, self._knots[-1, -1] + 1, width), np.float32)
        layout = self._places, self._firsts, self._near
        fit_power()(given, scene.astype(np.float32), allowed, *layout, lines, sums, smooth)
        return smooth[:, :terms].T
