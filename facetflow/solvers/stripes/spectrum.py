"""Tell the stripes' power from the scene's, in waves across the stripes times cosines along them.

Stripes have only the first cosines. The scene's power is read from the later ones, which belong to
directions a little off theirs.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from facetflow.kernels.stripes import SEGMENT
from facetflow.raster.arrays import FloatArray

# Frequencies are in cycles a pixel.
FASTEST_ALONG, WEDGE = 1 / 32, 0.3  # A stripe changes slowly, and more so the wider it is.
BROAD, BROADEST = 1 / 80, 1 / 200  # Beyond the first, a wave is more and more taken for the scene.
BESIDE = 1 / 256, 1 / 55  # The limits of where the scene's power begins to be read.
MARGIN = 1.3  # The stripes have the power beyond so many times the scene's.
CLIP = 5  # A wave counts with at most so many times the usual power.
PEAK = 7  # With so many times that power, it is a ripple.
ITERATIONS = 8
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
        smooth = np.zeros_like(power)
        for _ in range(ITERATIONS):  # Maximum likelihood, with outliers clipped.
            total = smooth + scene
            weights = is_allowed * (scene.min() / total) ** 2
            excess = np.minimum(power, CLIP * total) - MARGIN * scene
            smooth = np.maximum(self._for_stripes(excess, weights), 0)
        total = smooth + scene
        peaks = ndimage.gaussian_filter(power / total, (0.5, 1))
        ripples = np.where(peaks > PEAK * doubt, peaks - 1, 0) * total
        return ((smooth + ripples) / scene * is_allowed).astype(np.float32)

    def _scene(self, power: FloatArray) -> FloatArray:
        along, across = self.along, self.across
        least = np.minimum(np.clip(across / 4, *BESIDE), along.max())
        is_beside = (along >= least) & (along <= 3 * least + along[:2].max())
        beside = power * np.minimum(1 + (along / across) ** 2, 4) * is_beside
        found = self._for_scene(beside.sum(0) / is_beside.sum(0), np.ones_like(across))
        return found + 1e-6 * found.mean() + 1e-20


class _Averaging:
    """Weighted means over neighbouring frequencies, over more of them the higher they are."""

    def __init__(self, frequencies: FloatArray, least: float, share: float) -> None:
        place = np.log1p(share * frequencies / least) / share  # In widths of the mean.
        knots = np.arange(np.ceil(place[-1]) + 1)
        distances = (place[:, None] - knots).astype(np.float32)
        self._down = np.exp(-0.5 * distances**2) * (abs(distances) < 4)
        self._up = np.maximum(1 - abs(distances.T), 0)

    def __call__(self, values: FloatArray, weights: FloatArray) -> FloatArray:
        return ((weights * values) @ self._down / (weights @ self._down + 1e-30)) @ self._up
