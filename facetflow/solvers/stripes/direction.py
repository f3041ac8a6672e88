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
from facetflow.solvers.stripes.lines import trend
from facetflow.solvers.stripes.shear import Shear

PERIODS = np.array([2.8, 5.6, 11, 22, 44])  # Of the bands that are compared, in pixels.
SURE, LIKELY, POSSIBLE = 6.0, 2.0, 1.2  # Of a direction's evidence.
ANGLES, CANDIDATES = 720, 3
IN_PART = 0.6  # What evidence counts that only a sixth of the patch shows.
RIVAL = 0.3  # Beside sure stripes, only a candidate with this share of the best score is tested.
STEPS = 8  # Within a ring of frequencies, which is a quarter of an octave wide.
LOWEST_RING = 4  # Below it lie the periods over 128 pixels, which hold a scene's slopes.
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
    is_missing, patch = np.isnan(patch), patch - trend(patch)
    spectrum = fft.dctn(_filled(patch) if is_missing.any() else patch)
    steps, some = _ring_steps(patch.shape), np.s_[:: 1 + len(patch) // 256]
    rings = (steps[some].ravel() + STEPS // 2) // STEPS
    sums, counts = np.bincount(rings, abs(spectrum[some]).ravel()), np.bincount(rings)
    seen = 1 + np.flatnonzero(counts[1:])  # The first ring has little but the mean, which is 0.
    levels = np.interp(np.arange(256) / STEPS, seen, np.log(sums[seen] / counts[seen] + 1e-12))
    gains = np.exp(-levels) * np.clip(np.arange(256) / STEPS / 2 - LOWEST_RING / 2, 0, 1)
    spectrum *= gains.astype(np.float32).take(steps)
    white = fft.idctn(spectrum, overwrite_x=True)
    white[is_missing] = white[:2] = white[-2:] = white[:, :2] = white[:, -2:] = np.nan
    variance, typical = local_variance(white)
    scale = np.sqrt(variance / np.float32(typical) + np.float32(0.3))
    white /= scale * np.sqrt(scale)
    white[np.isnan(white)] = 0
    return white


def local_variance(plane: FloatArray) -> tuple[FloatArray, float]:
    """Return the mean square around each pixel, and its median over the valid ones."""
    sampled = np.s_[::11, ::7] if plane.size > 2**18 else np.s_[::5, ::7]
    is_valid = ~np.isnan(some := plane[sampled])
    if not is_valid.any():
        return np.ones_like(plane), 1.0
    variance, line = np.empty_like(plane), np.empty(plane.shape[1] + 4, np.float32)
    kernels.local_variance()(plane, 2 * float(np.median(some[is_valid] ** 2)), line, variance)
    sample = variance[sampled][is_valid]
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


@functools.lru_cache(maxsize=9)
def _ring_steps(shape: Shape) -> IntArray:
    """Return the frequency of each term of a cosine transform, on a logarithmic scale."""
    down, across = (np.arange(n, dtype=np.float32) / n for n in shape)
    return np.rint(4 * STEPS * np.log2(1 + 64 * np.hypot(down[:, None], across))).astype(np.uint8)


def _bands(frequencies: FloatArray, chosen: slice = slice(None)) -> FloatArray:
    octaves = np.log2(np.maximum(frequencies, 1e-6) * PERIODS[chosen, None].astype(np.float32))
    return np.exp(-0.5 * (octaves / 0.45).clip(-9, 9) ** 2).astype(np.float32)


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
    """Sums a whitened patch along directions, several at a time."""

    def __init__(self, white: FloatArray) -> None:
        self._shape = white.shape
        self._planes = {False: white, True: np.ascontiguousarray(white.T)}
        self._masks = {k: (each != 0).astype(np.float32) for k, each in self._planes.items()}
        self._length = fft.next_fast_len(sum(white.shape) + 16, real=True)

    def _sums(self, planes: dict[bool, FloatArray], shears: list[Shear], phases: int) -> FloatArray:
        sums = np.zeros((len(shears), phases, self._length), np.float32)
        for is_transposed, plane in planes.items():
            if own := [k for k, each in enumerate(shears) if each.is_transposed == is_transposed]:
                places = np.rint([phases * shears[k].places for k in own]).astype(np.int64)
                kernels.project()(plane, places, part := sums[own])
                sums[own] = part
        return sums.swapaxes(1, 2).reshape(len(shears), -1)

    def _spectra(self, shears: list[Shear]) -> np.ndarray:
        return fft.rfft(self._sums(self._planes, shears, PHASES))[:, : self._length // 2 + 1]

    def _frequencies(self, shear: Shear) -> FloatArray:
        return (fft.rfftfreq(self._length) * math.hypot(1, shear.slope)).astype(np.float32)

    def sharpened(self, angle: float) -> float:
        """Return the direction nearby whose sums vary most, or the axis if that is as good."""

        def sharpness(*angles: float) -> list[float]:
            power = abs(self._spectra([Shear(each, self._shape) for each in angles])) ** 2
            return list(np.log(power @ weights.T + 1e-20).sum(1).tolist())

        weights = _bands(self._frequencies(Shear(angle, self._shape))) ** 2
        step, (best,) = max(180 / ANGLES, 90 / max(self._shape)), sharpness(angle)
        for size in (2 * step, step, step / 2, step / 4):
            tried = angle - size, angle + size
            best, angle = max([(best, angle), *zip(sharpness(*tried), tried, strict=True)])
        axis = 90.0 * round(angle / 90)
        return axis if abs(axis - angle) < 2 * step and sharpness(axis)[0] > best - 0.3 else angle

    def _typical_power(self, angles: FloatArray, bands: slice) -> FloatArray:
        """Return for some directions and bands the logarithms of two quantiles of the power."""
        shears = [Shear(each, self._shape) for each in angles.tolist()]
        counts = self._sums(self._masks, shears, 1)[:, None]
        filters = np.stack([_bands(self._frequencies(each), bands) for each in shears])
        waves = fft.ifft(self._spectra(shears)[:, None] * filters, self._length)
        is_long = counts >= 0.4 * counts.max(-1, keepdims=True)
        power = np.sort(np.where(is_long, abs(waves) ** 2 / (counts + 1e-9), np.inf))
        ranks = (is_long.sum(-1, keepdims=True) * np.array([0.5, 0.85])).astype(int)
        stretch = np.hypot(1, [[[each.slope]] for each in shears])
        return np.log(np.take_along_axis(power, ranks, -1) * stretch + 1e-20)

    def evidence(self, angle: float) -> float:
        excess, reach = np.empty((len(PERIODS), 2)), _reach(self._shape)
        for bands in slice(0, 3), slice(3, 5):
            power = self._typical_power(angle + np.append(0, BESIDE) * reach[bands].max(), bands)
            excess[bands] = power[0] - np.median(power[1:], 0)
        by_chance = CHANCE * np.sqrt(PERIODS / (0.45 * min(self._shape)))
        everywhere, in_part = np.maximum(excess.T - by_chance, 0)
        # Fine stripes may cover only a part, such as one survey. A few roads cover far less.
        return float(max(everywhere.sum(), IN_PART * in_part[:3].sum()))
