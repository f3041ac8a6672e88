"""Find the direction of a patch's stripes, and the evidence that they are stripes.

Stripes make the sums along their direction vary more than sums a little off it, and they do so
all across the patch. A road or a border does so in one place, which a median overlooks.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from facetflow.kernels import stripes as kernels
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.raster.boxes import Shape
from facetflow.solvers.stripes.shear import Shear

PERIODS = np.array([2.8, 5.6, 11, 22, 44])  # Of the bands that are compared, in pixels.
SURE, LIKELY, POSSIBLE = 6.0, 2.0, 1.2  # Of a direction's evidence.
ANGLES, CANDIDATES = 720, 3
RIVAL = 0.15  # Beside sure stripes, only a candidate with this share of the best score is tested.
PHASES = 4  # A row is summed at the nearest quarter of a pixel.
BESIDE = np.array([-1, -0.7, -0.45, 0.45, 0.7, 1])  # The directions to compare with, in `_reach`.
CHANCE = 2.2  # A band's excess counts beyond so many times the root of its period over its length.


class Direction(NamedTuple):
    angle: float  # In degrees, clockwise from the top.
    evidence: float  # The sum over the bands of the logarithm of the power's excess.
    crosswise: float = 0  # The same at a right angle, which fields, towns and JPEG have too.
    runner_up: float = 0  # The same for the next best direction.


def find_direction(patch: FloatArray) -> Direction:
    """Return the best direction for a patch that has a spread of 1, and NaN for missing."""
    sides = (fft.prev_fast_len(n, real=True) if n > 512 else n for n in patch.shape)
    white = _whitened(patch[boxes.whole(tuple(sides))])
    projector, found = _Projector(white), list[tuple[float, float]]()
    for angle, share in _candidates(white):
        if not found or max(found)[0] < SURE or share > RIVAL:
            angle = projector.sharpened(angle)
            found.append((projector.evidence(angle), angle))
    *_, (runner_up, _), (evidence, angle) = (0.0, 0.0), *sorted(found)
    crosswise = projector.evidence(angle + 90) if 1 < evidence < SURE else 0
    return Direction(angle % 180, evidence, crosswise, runner_up)


def _whitened(patch: FloatArray) -> FloatArray:
    """Give all scales the same power. Busy places get less than calm ones, and holes none."""
    is_missing = np.isnan(patch)
    spectrum = fft.dctn(_filled(patch) if is_missing.any() else patch)
    rings, below, share = _rings(patch.shape)
    some = np.s_[:: 1 + len(patch) // 256]
    sums = np.bincount(rings[some].ravel(), abs(spectrum[some]).ravel(), below.max() + 2)
    counts = np.bincount(rings[some].ravel(), minlength=len(sums))
    seen = 1 + np.flatnonzero(counts[1:])  # The first ring has little but the mean, which is 0.
    levels = np.interp(range(len(sums)), seen, np.log(sums[seen] / counts[seen] + 1e-12))
    gains = np.exp(-levels).astype(np.float32)
    spectrum *= gains[below] + share * np.diff(gains)[below]
    white = fft.idctn(spectrum, overwrite_x=True)
    white[is_missing] = white[:2] = white[-2:] = white[:, :2] = white[:, -2:] = np.nan
    variance, typical = local_variance(white)
    scale = np.sqrt(variance / np.float32(typical) + np.float32(0.3))
    white /= scale * np.sqrt(scale)
    white[np.isnan(white)] = 0
    return white


def local_variance(plane: FloatArray) -> tuple[FloatArray, float]:
    """Return the mean square around each pixel, and its median over the valid ones."""
    is_valid = ~np.isnan(some := plane[::5, ::7])
    if not is_valid.any():
        return np.ones_like(plane), 1.0
    variance, line = np.empty_like(plane), np.empty(plane.shape[1] + 4, np.float32)
    kernels.local_variance()(plane, 2 * float(np.median(some[is_valid] ** 2)), line, variance)
    sample = variance[::5, ::7][is_valid]
    return variance, float(np.median(sample) + 3e-3 * sample.mean() + 1e-12)


def _filled(plane: FloatArray) -> FloatArray:
    """Give missing pixels the mean of the smallest square around them that has a valid one."""
    if not (is_missing := np.isnan(plane)).any() or plane.size == 1:
        return np.nan_to_num(plane)
    padded = np.pad(plane, [(0, n % 2) for n in plane.shape], "edge")
    quarters = np.stack([padded[i::2, j::2] for i in (0, 1) for j in (0, 1)])
    with np.errstate(invalid="ignore"):
        halved = np.nansum(quarters, 0) / (quarters == quarters).sum(0, np.float32)
    coarse = _filled(halved).repeat(2, 0).repeat(2, 1)[: len(plane), : plane.shape[1]]
    return np.where(is_missing, coarse, plane)


@functools.lru_cache(maxsize=3)
def _rings(shape: Shape) -> tuple[IntArray, IntArray, FloatArray]:
    """For each term of a cosine transform: its nearest ring, the one below, and how far beyond."""
    down, across = (np.arange(n, dtype=np.float32) / n for n in shape)
    place = 4 * np.log2(1 + 64 * np.hypot(down[:, None], across))
    return np.rint(place).astype(np.uint8), place.astype(np.uint8), place % 1


def _bands(frequencies: FloatArray) -> FloatArray:
    octaves = np.log2(np.maximum(frequencies, 1e-6) * PERIODS[:, None])
    return np.exp(-0.5 * (octaves / 0.45) ** 2).astype(np.float32)


def _reach(shape: Shape) -> FloatArray:
    """Return how many degrees off a direction each band no longer sees its stripes."""
    return np.degrees(np.clip(5 * PERIODS / min(shape), 0.1, 0.7))


@functools.lru_cache(maxsize=2)
def _rays(size: int) -> tuple[IntArray, FloatArray]:
    """Return the places in a spectrum of the waves across each direction, and their bands."""
    angles, radii = np.arange(ANGLES)[:, None] * np.pi / ANGLES, np.arange(size // 2)
    down, across = (np.rint(f(angles) * radii).astype(np.int32) for f in (np.sin, np.cos))
    places = np.where(across < 0, -down, down) % size * (size // 2 + 1) + abs(across)
    return places, _bands(radii / size) ** 2


def _candidates(white: FloatArray) -> Iterator[tuple[float, float]]:
    """Yield the directions whose waves stand out most, each with its share of the best score."""
    places, bands = _rays(size := fft.next_fast_len(max(white.shape), real=True))
    power = np.log(bands @ (abs(fft.rfft2(white, (size, size))) ** 2).ravel()[places].T + 1e-20)
    score = np.zeros(ANGLES)
    for band, period, reach in zip(power, PERIODS, _reach(white.shape), strict=True):
        usual = ndimage.median_filter(band[::4], 2 * round(reach * ANGLES / 720) + 1, mode="wrap")
        score += np.maximum(band - usual.repeat(4) - math.sqrt(period / size), 0)
    highest = score.max() + 1e-9
    for _ in range(CANDIDATES):
        yield 180 / ANGLES * (best := int(score.argmax())), float(score[best] / highest)
        score[(best + np.arange(-16, 17)) % ANGLES] = -1


class _Projector:
    """Sums a whitened patch along directions."""

    def __init__(self, white: FloatArray) -> None:
        self._shape = white.shape
        self._planes = {False: white, True: np.ascontiguousarray(white.T)}
        self._masks = {k: (each != 0).astype(np.float32) for k, each in self._planes.items()}
        self._length = fft.next_fast_len(sum(white.shape) + 16, real=True)

    def _spectrum(self, planes: dict[bool, FloatArray], shear: Shear) -> FloatArray:
        starts, phases = np.divmod(np.rint(PHASES * shear.places).astype(np.int64), PHASES)
        sums = np.zeros((PHASES, self._length), np.float32)
        kernels.project()(planes[shear.is_transposed], starts, phases, sums)
        return fft.rfft(sums.T.ravel())[: self._length // 2 + 1]

    def _bands(self, shear: Shear) -> FloatArray:
        return _bands(fft.rfftfreq(self._length) * math.hypot(1, shear.slope))

    def sharpened(self, angle: float) -> float:
        """Return the direction nearby whose sums vary most, or the axis if that is as good."""

        def sharpness(angle: float) -> float:
            power = abs(self._spectrum(self._planes, Shear(angle, self._shape))) ** 2
            return float(np.log(weights @ power + 1e-20).sum())

        weights = self._bands(Shear(angle, self._shape)) ** 2
        step, best = max(180 / ANGLES, 90 / max(self._shape)), sharpness(angle)
        for size in (2 * step, step, step / 2, step / 4):
            tried = [(sharpness(each), each) for each in (angle - size, angle + size)]
            best, angle = max([(best, angle), *tried])
        axis = 90.0 * round(angle / 90)
        return axis if abs(axis - angle) < 2 * step and sharpness(axis) > best - 0.3 else angle

    def _typical_power(self, angle: float, bands: slice) -> FloatArray:
        """Return for some bands the logarithm of the median square of the sums."""
        shear, size = Shear(angle, self._shape), self._length
        counts = fft.irfft(self._spectrum(self._masks, shear), size)
        is_long = counts >= 0.4 * counts.max()
        waves = fft.ifft(self._spectrum(self._planes, shear) * self._bands(shear)[bands], size)
        power = abs(waves[:, is_long]) ** 2 / (counts[is_long] + 1e-9) * math.hypot(1, shear.slope)
        return np.log(np.sort(power)[:, power.shape[1] // 2] + 1e-20)

    def evidence(self, angle: float) -> float:
        excess, reach = self._typical_power(angle, slice(None)), _reach(self._shape)
        for bands in slice(0, 3), slice(3, 5):
            beside = angle + BESIDE * reach[bands].max()
            excess[bands] -= np.median([self._typical_power(each, bands) for each in beside], 0)
        return float(
            np.maximum(excess - CHANCE * np.sqrt(PERIODS / (0.45 * min(self._shape))), 0).sum()
        )
