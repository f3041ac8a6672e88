"""Measure the horizontal shift between two surfaces, from patches of both.

A small shift makes their difference proportional to the gradient, as Nuth and Kääb (2011) use it.
That is fitted robustly, and again after each move, first on smoothed values so as to reach far.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from facetflow.raster.arrays import FloatArray
from facetflow.raster.resampling.shifting import shifted

MOST_SHIFT = 16  # In pixels, along each axis.
SMOOTHING = (4, 1)  # The Gaussian's sigma in each stage, in pixels.
MOST_STEPS, SETTLED = 12, 0.01  # A stage ends with a step of this share of its sigma.
BIWEIGHT = 4.685  # Tukey's, in robust standard deviations.
BLOCK, LEAST_GROUPS = 16, 6  # The side of squares whose errors count as independent; how many.
LEAST_SHARED = 0.1  # The share of the relief that both surfaces must have, in every direction.


class Shift(NamedTuple):
    """How much further along the rows and columns a feature lies in the second surface."""

    rows: float = 0.0
    columns: float = 0.0
    row_error: float = math.inf  # Standard errors. They are infinite if nothing was measured.
    column_error: float = math.inf
    misfit_left: float = 1.0  # The spread of the difference without the shift, over that with it.

    def is_significant(self, errors: float = 4.0) -> bool:
        down, across = abs(self.rows) / self.row_error, abs(self.columns) / self.column_error
        return max(down, across) > errors


def measure_shift(first: FloatArray, second: FloatArray) -> Shift:
    """Compare two stacks of shape (patches, rows, columns), with NaN for missing.

    `shifted(second, rows, columns)` then lies on `first`. Each patch may differ by its own offset
    and tilt. Flat, even or unrelated surfaces, and a shift beyond `MOST_SHIFT`, give `Shift()`.
    """
    shared = (np.isfinite(first) & np.isfinite(second)).any(axis=(1, 2))
    if not shared.any() or min(first.shape[1:]) < 3:
        return Shift()
    first, second = (
        np.where(np.isfinite(each), each, np.nan).astype(float)
        for each in (first[shared], second[shared])
    )
    shift = np.zeros(2)
    for sigma in SMOOTHING:
        for _ in range(MOST_STEPS):
            fit = _Fit(first, shifted(second, *shift), sigma)
            step = fit.step()
            shift += step / max(1, math.hypot(*step) / sigma)
            if abs(shift).max() > MOST_SHIFT:
                return Shift()
            if is_settled := math.hypot(*step) < SETTLED * sigma:
                break
    if not (is_settled and fit.is_determined):
        return Shift()
    left = fit.spread / _Fit(first, second, SMOOTHING[-1]).spread
    (rows, columns), (row_error, column_error) = shift.tolist(), fit.errors().tolist()
    return Shift(rows, columns, row_error, column_error, float(left))


class _Fit:
    """The weighted equations for a further shift, at every `sigma`th pixel."""

    def __init__(self, first: FloatArray, second: FloatArray, sigma: int) -> None:
        slopes = (np.gradient(each, axis=axis) for each in (first, second) for axis in (1, 2))
        layers = np.stack([first - second, *slopes])
        is_valid = np.asarray(np.isfinite(layers).all(axis=0))
        # All layers are smoothed with the same weights, so the equations hold beside holes too.
        sums = np.concatenate([[is_valid], np.where(is_valid, layers, 0)])
        sums = ndimage.gaussian_filter1d(sums, sigma, -1, mode="constant")[..., ::sigma]
        sums = ndimage.gaussian_filter1d(sums, sigma, -2, mode="constant")[..., ::sigma, :]
        is_valid = is_valid[:, ::sigma, ::sigma]
        layers = sums[1:] / np.where(is_valid, sums[0], np.inf)
        # Anything below this is rounding, as single precision has it.
        least = 1e-7 * np.abs(first[np.isfinite(first)]).max() + 1e-30
        weights = is_valid.astype(float)
        for _ in range(3):
            misfit = abs(_without_planes(layers[:1], weights)[0])
            self.spread = max(1.4826 * np.median(misfit[is_valid]) if is_valid.any() else 0, least)
            weights = is_valid * np.maximum(1 - (misfit / (BIWEIGHT * self.spread)) ** 2, 0) ** 2
        layers = _without_planes(layers, weights) * np.sqrt(weights)
        ours, theirs = layers[1:3].reshape(2, -1), layers[3:].reshape(2, -1)
        mean = (ours + theirs) / 2
        self._terms = mean.reshape(layers[1:3].shape) * layers[0]
        self._own = mean @ mean.T + least**2 * (1 + weights.sum()) * np.eye(2)
        # Noise adds to the square of a gradient, but not to the product of the two.
        self._shared = (ours @ theirs.T + theirs @ ours.T) / 2
        shares = np.linalg.eigvals(np.linalg.pinv(self._own) @ self._shared).real
        self.is_determined = bool(shares.min() > LEAST_SHARED)

    def step(self) -> FloatArray:
        matrix = self._shared if self.is_determined else self._own
        step: FloatArray = np.linalg.pinv(matrix) @ self._terms.sum(axis=(1, 2, 3))
        return step

    def errors(self) -> FloatArray:
        """Return the scatter that blocks or whole patches imply, as neighbours err alike."""
        terms = self._terms
        for axis in (2, 3):
            terms = np.add.reduceat(terms, np.arange(0, terms.shape[axis], BLOCK), axis)
        found = []
        for groups in (terms.reshape(2, -1), terms.sum(axis=(2, 3))):
            if (count := np.count_nonzero(groups.any(axis=0))) >= LEAST_GROUPS:
                moves = np.linalg.solve(self._shared, groups)
                found.append(np.sqrt((moves**2).sum(axis=1) * count / (count - 2)))
        if not found:  # Without any terms, the surfaces are the same.
            return np.full(2, np.inf if terms.any() else SETTLED)
        return np.hypot(np.max(found, axis=0), SETTLED)


def _without_planes(layers: FloatArray, weights: FloatArray) -> FloatArray:
    """Subtract the weighted best plane from each patch of each layer."""
    count, rows, columns = weights.shape
    y, x = np.mgrid[-1 : 1 : rows * 1j, -1 : 1 : columns * 1j].reshape(2, -1)
    basis = np.stack([np.ones_like(y), y, x])
    weighted = weights.reshape(count, 1, -1) * basis
    sums = weighted @ layers.reshape(len(layers), count, -1, 1)
    planes = (np.linalg.pinv(weighted @ basis.T) @ sums)[..., 0] @ basis
    left: FloatArray = layers - planes.reshape(layers.shape)
    return left
