"""Fit stripes of a known direction to a patch, by reweighted least squares.

A short filter across the stripes leaves the scene white and its edges narrow, and those get small
weights. Each round sums the weighted residual over segments of the stripes, and solves on the sums.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from facetflow.kernels import stripes as kernels
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Box, ceil_div
from facetflow.solvers.stripes.direction import local_variance
from facetflow.solvers.stripes.lines import faulty_lines, roads, trend
from facetflow.solvers.stripes.shear import MARGIN, Shear, filtered
from facetflow.solvers.stripes.spectrum import StripeBasis

ROUNDS, ITERATIONS = 5, 6
LAGS = 3  # Of the differences from which the whitening predicts the next.
FLOOR = 0.8  # This share of the median variance is added to that of every pixel.
UNSEEN = 0.7  # Where there is no data, this share of the last fit stands in for it in the spectrum.
SIGNIFICANT = 6  # In standard errors: for stripes to grow with the brightness.
AGREEMENT = 4  # In standard errors: for the lines to have gains.
MOST_GAIN = 0.5


@dataclass
class Stripes:
    """patch = scene * (1 + growth * field + gains) + field + offsets, for a patch of mean 0."""

    shear: Shear
    profiles: FloatArray  # The field, for each segment and each column of the sheared patch.
    growth: float
    gains: FloatArray  # These two are for each line of a detector, and 0 for oblique stripes.
    offsets: FloatArray

    def removed_from(self, values: FloatArray, box: Box) -> FloatArray:
        """Return the scene in a box of the patch, given the patch's values there."""
        rows, columns = box[::-1] if self.shear.is_transposed else box
        scene = self.shear.field(self.profiles, rows, columns)
        lines = self.offsets[columns], self.gains[columns]
        kernels.correct()(self.shear.upright(values), self.growth, *lines, scene)
        return scene.T if self.shear.is_transposed else scene


class _Moments(NamedTuple):
    """Sums over segments, of the weight w, the scene's level l and the whitened residual e."""

    w: FloatArray
    wl: FloatArray
    wll: FloatArray
    we: FloatArray
    wel: FloatArray


def fit_stripes(patch: FloatArray, angle: float, strength: float) -> Stripes:
    """Fit a patch that has a mean of 0, a spread of 1, and NaN for missing."""
    shear = Shear(angle, patch.shape)
    aligned = shear.aligned(patch)
    stripes, is_seen = _fit(aligned, shear, strength)
    if (is_road := roads(stripes.profiles, is_seen, strength)).any():
        on_road = is_road[shear.starts[:, None] + np.arange(aligned.shape[1])]
        stripes, _ = _fit(np.where(on_road, np.float32(np.nan), aligned), shear, strength)
    return stripes


def _fit(aligned: FloatArray, shear: Shear, strength: float) -> tuple[Stripes, BoolArray]:
    """Also return which of their profiles' values have data."""
    (rows, columns), scene = aligned.shape, np.empty_like(aligned)
    basis = StripeBasis(ceil_div(rows, kernels.SEGMENT), shear.width, shear.slope)
    profiles = np.zeros((len(basis.along), shear.width), np.float32)
    stripes = Stripes(shear, profiles, 0.0, *np.zeros((2, columns), np.float32))
    found = np.zeros((basis.terms, len(basis.across)), np.complex64)
    if not shear.slope:
        stripes.offsets = faulty_lines(aligned)
    broad = trend(np.subtract(aligned, stripes.offsets, out=scene))
    darkest = min(float(np.nanmin(scene, initial=0)), -1e-3)
    for number in range(ROUNDS):
        if number:
            kernels.spread()(stripes.profiles, shear.starts, 0, scene)
            kernels.correct()(aligned, stripes.growth, stripes.offsets, stripes.gains, scene)
        detail = scene - broad
        if number % 2 == 0:
            taps = _whitening(detail)
            response = fft.rfft(taps[::-1], basis.size)
            response[0] = 1
        sums = _moments(scene, filtered(detail, taps), shear)
        whitened = basis.inverse(found * response)
        if number:
            sums = _refit_growth(stripes, sums, whitened, darkest)
        if number and not shear.slope:
            sums = _refit_gains(stripes, sums, taps)
        growth = stripes.growth
        weights, pull = (
            sums.w + growth * (2 * sums.wl + growth * sums.wll),
            sums.we + growth * sums.wel,
        )
        if not (scale := float(np.maximum(weights, 0).sum() / max(np.count_nonzero(sums.w), 1))):
            break
        weights, pull = np.maximum(weights, 0) / scale, pull / scale
        seen = np.where(sums.w > 0, whitened, UNSEEN * whitened) + pull
        ratio = basis.stripes_over_scene(seen, abs(response) ** 2, strength)
        weighted = weights * whitened + pull
        found = _solve(basis, weights, weighted, ratio, found * response) / response
        stripes.profiles = basis.inverse(found)
    return stripes, sums.w > 0


def _whitening(scene: FloatArray) -> FloatArray:
    """Return the taps that take from a difference what the last few predict of it."""
    step = 3 * (1 + scene.size // 2**15)
    means = scene[:-2:step] + scene[1:-1:step] + scene[2::step]
    lags = np.lib.stride_tricks.sliding_window_view(np.diff(means), LAGS + 1, 1).reshape(
        -1, LAGS + 1
    )
    sizes = np.einsum("ij,ij->i", lags, lags)
    lags, sizes = lags[sizes > 0].astype(float), sizes[sizes > 0]
    products = (lags.T / (sizes + np.median(sizes))) @ lags if len(sizes) else np.eye(LAGS + 1)
    ridge = 1e-3 * products[0, 0] * np.eye(LAGS)
    predicted = np.linalg.lstsq(products[:-1, :-1] + ridge, products[:-1, -1], rcond=None)[0]
    return np.convolve([-1, 1], [*-predicted, 1]).astype(np.float32)


def _moments(scene: FloatArray, residual: FloatArray, shear: Shear) -> _Moments:
    variance, typical = local_variance(residual)
    sums = np.zeros((5, ceil_div(len(scene), kernels.SEGMENT), shear.width), np.float32)
    lines = np.empty((3, residual.shape[1]), np.float32)
    kernels.sum_moments()(residual, variance, FLOOR * typical, scene, shear.starts, lines, sums)
    return _Moments(*sums)


def _less(sums: _Moments, offset: FloatArray | float, gain: FloatArray) -> _Moments:
    """Return the sums for the residual e - offset - gain * l."""
    we = sums.we - offset * sums.w - gain * sums.wl
    return sums._replace(we=we, wel=sums.wel - offset * sums.wl - gain * sums.wll)


def _refit_growth(
    stripes: Stripes, sums: _Moments, whitened: FloatArray, darkest: float
) -> _Moments:
    """Shadows are deeper where the scene is brighter. They vanish at most where it is darkest."""
    w, wl, wll = (float(np.vdot(whitened**2, each)) for each in sums[:3])
    if (determinant := w * wll - wl**2) <= 0:
        return sums
    we, wel = (float(np.vdot(whitened, each)) for each in sums[3:])
    size = 1 + (wll * we - wl * wel) / determinant
    growth = stripes.growth + (w * wel - wl * we) / determinant
    is_real = growth > SIGNIFICANT * (w / determinant) ** 0.5
    growth = min(growth / max(size, 0.5), -1 / darkest) if is_real else 0.0
    change, stripes.growth = growth - stripes.growth, growth
    return _less(sums, 0, change * whitened)


def _refit_gains(stripes: Stripes, sums: _Moments, taps: FloatArray) -> _Moments:
    """Give each line a gain about its mean level, as far as its two halves agree on one."""
    count, lost = len(stripes.gains), len(taps) - 1
    lines = np.s_[MARGIN + lost : MARGIN + count]
    whitened = np.correlate(stripes.gains, taps)

    def regression(segments: slice) -> tuple[FloatArray, FloatArray, FloatArray]:
        w, wl, wll, we, wel = (each[segments, lines].sum(0, float) for each in sums)
        level = wl / (w + 1e-30)
        is_varied = wll - level * wl > 1e-4 * wll  # Otherwise it is all rounding.
        weight = (wll - level * wl) * is_varied
        pull = weight * whitened + (wel - level * we) * is_varied
        # What all lines have in common comes from noise that is correlated along them.
        return weight, pull - weight * pull.sum() / (weight.sum() + 1e-30), level

    half = len(sums.w) // 2
    (w1, pull1, _), (w2, pull2, _) = regression(np.s_[:half]), regression(np.s_[half:])
    damping = (w1 + np.median(w1)) * (w2 + np.median(w2)) + 1e-30
    products, gains = pull1 * pull2 / damping, np.zeros(count)
    weight, pull, level = regression(np.s_[:])
    if products.sum() > AGREEMENT * np.sqrt(np.sum(products**2)):
        variance = products.sum() / (w1 * w2 / damping).sum() / np.sum(taps**2)
        bands, right = np.zeros((lost + 1, count)), np.zeros(count)
        for i, tap in enumerate(taps):
            right[i : i + count - lost] += tap * pull
            for j in range(i + 1):
                bands[i - j, j : j + count - lost] += tap * taps[j] * weight
        bands[0] += max(1 / variance, 1e-6 * bands[0].max())
        gains = linalg.solveh_banded(bands, right, lower=True).clip(-MOST_GAIN, MOST_GAIN)
    change = np.zeros(sums.w.shape[1], np.float32)
    change[lines] = np.correlate(gains, taps) - whitened
    levels = np.pad(level, (lost, 0), "edge")
    stripes.offsets -= ((gains - stripes.gains) * levels).astype(np.float32)
    stripes.gains = gains.astype(np.float32)
    return _less(sums, -change * np.pad(levels, (MARGIN, MARGIN + 1)).astype(np.float32), change)


def _solve(
    basis: StripeBasis,
    weights: FloatArray,
    weighted: FloatArray,
    ratio: FloatArray,
    start: np.ndarray,
) -> np.ndarray:
    """Return the most likely stripes for weighted data, by preconditioned conjugate gradients."""
    ratio = ratio.repeat(2, 1)  # The coefficients are taken as pairs of reals, which is faster.
    root, weighing = np.sqrt(ratio), basis.weighing(weights)

    def times(x: FloatArray) -> FloatArray:
        return x + root * weighing((root * x).view(np.complex64)).view(np.float32)

    x = start.view(np.float32) * ((root > 0) / np.maximum(root, 0.3))
    left = weighted - weights * basis.inverse((root * x).view(np.complex64))
    residual, scale = root * basis.forward(left).view(np.float32) - x, 1 / (1 + ratio)
    direction = scale * residual
    size = np.vdot(residual, direction)
    for _ in range(ITERATIONS):
        if size <= 1e-30:
            break
        step = size / np.vdot(direction, image := times(direction))
        x += step * direction
        residual -= step * image
        size, before = np.vdot(residual, scaled := scale * residual), size
        direction = scaled + size / before * direction
    return (root * x).view(np.complex64)
