"""Fit a thin plate under the bright objects of a patch of bins, by reweighted least squares.

Bins above the plate lose weight, so it sinks from the mean to the floor between the objects. The
later rounds leave the objects out and weigh all other bins alike, so that noise does not bias it.
In those it also rises into hills that are too wide and too smooth to be objects.
"""

from typing import Self

import numpy as np
from scipy import ndimage

from facetflow.kernels import background as kernels
from facetflow.kernels.background import NODE, OBJECT
from facetflow.kernels.multigrid.stencils import FREE
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.solvers.background.grids import surface
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.stencils import BEND_ACROSS, BEND_DOWN, TWIST, VALUE, Stencils

SINKING_ROUNDS, SETTLING_ROUNDS = 8, 5
# The lengths over which the plate bends, as shares of the objects' size.
FIRST_LENGTH, USUAL_LENGTH, LEAST_LENGTH = 0.5, 0.22, 0.12
MISFIT = 1.3  # Beyond so many times the noise, the plate gets softer.
CURVED = 0.08  # Where the plate is curved, it may be off by this share of its rise over one size.
HILL_MISFIT, HILL_ROUGHNESS = 0.05, 0.04  # What a hill may have, as shares of its height.
LEAST_NOISE, WILD = 1e-4, 1e4  # In standard deviations of the bins.
ROUGHLY = StoppingRule(0, relative_update=0.05, count=1)


class Plate:
    """The plate under bins that have a valid value, and objects up to `size` bins across.

    It has sunk when it is made. `nodes`, `residual` and `noise` are in `unit`, about `middle`.
    """

    def __init__(self, bins: FloatArray, size: float) -> None:
        some = bins[np.isfinite(bins)][:: 1 + 2 * (bins.size // 2**14)].astype(float)
        low, self.middle, high = np.quantile(some, [0.01, 0.5, 0.99], method="nearest").tolist()
        self.unit = float(some.clip(low, high).std()) or float(np.ptp(some)) or 1.0
        values = (bins.astype(float) - self.middle) / self.unit
        self._values = values.clip(-WILD, WILD).astype(np.float32)
        self._size, self._is_valid = size, np.isfinite(bins)
        self.least_noise = LEAST_NOISE + _noise_of_counts(self._values)
        self.nodes: FloatArray = np.zeros(boxes.cell_counts(bins.shape, (NODE, NODE)))
        # The first fit weighs all bins alike, so a few wild ones must not count in it.
        limits = ((each - self.middle) / self.unit for each in (low, high))
        self.residual, self.noise = self._values.clip(*limits), np.inf
        weights = np.empty_like(self._values)
        for length in np.geomspace(FIRST_LENGTH, USUAL_LENGTH, SINKING_ROUNDS):
            kernels.weigh_by_height()(self.residual, 1 / self.noise, weights)
            self._refit(weights, length)

    def settled(self) -> Self:
        hills, length = self._hills(), USUAL_LENGTH
        weights, marks = np.empty_like(self._values), np.zeros(np.add(hills.shape, 2), np.float32)
        noise = _noise_between_neighbours(self._values)
        for _ in range(SETTLING_ROUNDS):
            heights = self.residual / np.maximum(self._curvature_tolerance(), self.noise)
            heights = np.pad(np.where(self._is_valid, heights, 0), 1, "edge")
            kernels.weigh_between_objects()(heights, marks, weights)
            weights[hills] = 1
            kept = self.residual[::3][(weights[::3] == 1) & self._is_valid[::3]]
            misfit = np.sqrt(np.sum(kept**2) / max(kept.size, 1)) / max(self.noise, noise)
            length = max(length * MISFIT / max(misfit, MISFIT), LEAST_LENGTH)
            self._refit(weights, length)
        return self

    def at_valid_bins(self) -> FloatArray:
        """Return the plate's heights, in the bins' own unit."""
        return self.middle + self.unit * self._at_bins(self.nodes)[self._is_valid].astype(float)

    def _at_bins(self, nodes: FloatArray) -> FloatArray:
        have, box = boxes.whole(nodes.shape), boxes.whole(self._values.shape)
        return surface(nodes.astype(np.float32), have, box, NODE)

    def _refit(self, weights: FloatArray, length: float) -> None:
        sums = np.zeros((2, *self.nodes.shape))
        kernels.sum_at_nodes()(self.residual, weights, sums)
        trust, pull = sums[0] + 1e-7, sums[1]
        bending = (length * self._size) ** 4 / NODE**2
        terms = {BEND_ACROSS: bending, BEND_DOWN: bending, TWIST: 2 * bending, VALUE: trust}
        system = Stencils.of_energy(terms, np.full(self.nodes.shape, FREE, np.int8))
        self.nodes = solve(system, self.nodes, trust * self.nodes + pull, ROUGHLY)[0].copy()
        self.residual = self._values - self._at_bins(self.nodes)
        self.noise = max(_noise_below(self.residual), self.least_noise)

    def _curvature_tolerance(self) -> FloatArray:
        inner = abs(ndimage.laplace(self.nodes))[1:-1, 1:-1]
        if not inner.size:
            return np.zeros_like(self._values)
        curvature = ndimage.uniform_filter(np.pad(inner, 1, "edge"), 3)
        return self._at_bins(CURVED * (self._size / NODE) ** 2 * curvature)

    def _hills(self) -> BoolArray:
        """Mark the slopes that hold a disc wider than any object, and rise smoothly from the floor.

        A cluster of cells or a large nucleus is as wide, but has edges or texture.
        """
        residual, noise, radius = self.residual, self.noise, int(self._size) // 2 + 1
        eroded = np.where(self._is_valid, _least_in_disc(residual, radius), np.nan)
        if not (eroded > 2 * noise).any():
            return np.zeros(residual.shape, bool)
        opened = -_least_in_disc(-eroded, radius)
        height = -_least_in_disc(-opened, radius - 1)
        is_wide = (opened > 0) & (height > 2 * noise)
        is_wide &= residual - opened < OBJECT * noise + HILL_MISFIT * opened
        closed = np.where(self._is_valid, residual, np.nan_to_num(opened, neginf=0))
        roughness = -_least_in_disc(-abs(closed - ndimage.uniform_filter(closed, 3)), 1.2)
        is_wide &= roughness < 3.5 * noise + HILL_ROUGHNESS * height
        is_floor = residual < OBJECT * noise
        labels, count = ndimage.label(is_floor | is_wide)
        has_floor = np.bincount(labels[is_floor], minlength=count + 1) > 0
        return is_wide & has_floor[labels]


def share_of_objects(bins: FloatArray, size: float) -> float:
    """Return the share of the bins that bright objects cover, less that of dark ones.

    Of a plate under the bins and one over them, that on the background has more of them close by.
    """

    def fitted(sign: int) -> tuple[float, FloatArray]:
        plate = Plate(sign * bins, size)
        residual = sign * plate.residual[np.isfinite(bins)]
        return max(float(np.quantile(abs(residual), 1 / 3)), 0.4 * plate.least_noise), residual

    distance, residual = min(fitted(1), fitted(-1), key=lambda each: each[0])
    return float(np.mean(np.sign(residual) * (abs(residual) > 10 * distance)))


def _least_in_disc(plane: FloatArray, radius: float) -> FloatArray:
    """Erode a plane. Missing values and the outside do not count."""
    reach = int(radius)
    half_widths = np.sqrt((radius + 0.3) ** 2 - np.arange(-reach, reach + 1) ** 2).astype(np.int64)
    out = np.empty(plane.shape, np.float32)
    kernels.erode()(np.pad(plane, reach, constant_values=np.inf), half_widths, out)
    return out


def _noise_between_neighbours(values: FloatArray) -> float:
    steps = abs(np.diff(values[:: 1 + len(values) // 64], 2)).ravel()
    # A quarter of Gaussian noise lies within 0.32 standard deviations.
    return (
        float(np.quantile(steps, 0.25)) / 0.32 / 6**0.5 if (steps := steps[steps >= 0]).size else 0
    )


def _noise_of_counts(values: FloatArray) -> float:
    """Return the noise of bins that hold so few photons that the lowest of them are all alike."""
    some = values[:: 1 + len(values) // 64]
    levels, counts = np.unique(some[np.isfinite(some)], return_counts=True)
    if len(common := levels[counts > max(counts.sum() / 100, 4)]) < 2:
        return 0
    steps = abs(np.diff(some))
    between = 0.9 * np.nansum(steps) / (np.count_nonzero(steps == steps) or 1)
    photon = np.diff(common).min()
    return float(min(2.5 * photon, max(between, 0.7 * photon * (between > 0.1 * photon))))


def _noise_below(residual: FloatArray) -> float:
    """Return the noise in the bins below the plate.

    Among small, crowded objects their tail is shorter than a Gaussian's, and the plate sinks on.
    """
    some = residual[:: 1 + residual.size // 2**14]
    if not (below := np.sort(-some[some < 0])).size:
        return 0
    half, most, nearly_all = below[(np.array([0.5, 0.75, 0.97]) * len(below)).astype(int)].tolist()
    return float(min(half / 0.675, (nearly_all - most) / 1.02))
