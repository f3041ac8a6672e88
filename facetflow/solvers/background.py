"""Fit a thin plate under the bright objects of a patch of bins, by reweighted least squares.

Bins above the plate lose weight, so it sinks from the mean to the floor between the objects. The
last rounds leave the objects out and weigh all other bins alike, so that noise does not bias it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from facetflow.kernels import background as kernels
from facetflow.kernels.background import NODE
from facetflow.kernels.multigrid.stencils import FREE
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.raster.boxes import Box
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.stencils import BEND_ACROSS, BEND_DOWN, TWIST, VALUE, Stencils

REACH = 2  # A B-spline takes so many nodes on either side.
SINKING_ROUNDS, FINAL_ROUNDS = 8, 3
FIRST_LENGTH, LAST_LENGTH = 0.5, 0.3  # Over which the plate bends, as shares of the objects' size.
WIDTH = 2.0  # Of the fall of the weights above the plate, in standard deviations.
OBJECT = 3.0  # In standard deviations of the smoothed residual.
LEAST_WEIGHT = 1e-4
ROUGHLY = StoppingRule(0, relative_update=0.05, count=1)


class Plate(NamedTuple):
    nodes: FloatArray
    distance: float  # From the bins that lie nearest to it, if those are a third of all.


def binned(plane: FloatArray, side: int) -> FloatArray:
    """Return the mean of the valid pixels in each square; NaN where there is none."""
    means = np.empty(boxes.cell_counts(plane.shape, (side, side)), plane.dtype)
    kernels.bin_means()(np.ascontiguousarray(plane), side, np.empty((2, plane.shape[1])), means)
    return means


def nodes_under(box: Box, spacing: int) -> Box:
    """Return the nodes that the pixels of a box need, some of which may lie outside the image."""
    *leading, rows, columns = boxes.coarsened(box, spacing)
    return (*leading, *(slice(s.start - REACH, s.stop + REACH) for s in (rows, columns)))


def extended(nodes: FloatArray, have: Box, wanted: Box) -> FloatArray:
    """Continue the nodes of one box, with their slopes, to fill a wider one."""
    widths = [
        (h.start - w.start, w.stop - h.stop) for h, w in zip(have[-2:], wanted[-2:], strict=True)
    ]
    return np.pad(nodes, widths, "reflect", reflect_type="odd")


def surface(nodes: FloatArray, box: Box, spacing: int) -> FloatArray:
    """Return the B-spline at the pixels of a box, given the `nodes_under` it."""

    def weights(span: slice) -> tuple[IntArray, FloatArray]:
        first, part = np.divmod(2 * np.arange(span.start, span.stop) + 1 - spacing, 2 * spacing)
        t = part / (2 * spacing)
        taps = [(1 - t) ** 3, 4 - 3 * t * t * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3]
        return first + REACH - 1 - span.start // spacing, (np.stack(taps, 1) / 6).astype(
            nodes.dtype
        )

    out = np.empty(boxes.shape_of(box[-2:]), nodes.dtype)
    lines = np.empty((len(nodes), out.shape[1]), nodes.dtype)
    kernels.interpolate()(nodes, *weights(box[-2]), *weights(box[-1]), lines, out)
    return out


def fit_plate(bins: FloatArray, size: float) -> Plate:
    """Fit bins that have a valid value, under objects up to `size` bins across."""
    is_valid, box = np.isfinite(bins), boxes.whole(bins.shape)
    some = bins[is_valid][:: 1 + 2 * (bins.size // 2**14)].astype(float)
    middle, unit = np.median(some), some.std() or 1.0
    values = ((bins - middle) / unit).astype(np.float32)
    nodes = np.zeros(boxes.cell_counts(bins.shape, (NODE, NODE)))
    residual, weights, least = values, np.ones_like(values), _noise(values) + 1e-6
    lengths = np.geomspace(FIRST_LENGTH, LAST_LENGTH, SINKING_ROUNDS) * size / NODE
    for number, length in enumerate([*lengths, *[lengths[-1]] * FINAL_ROUNDS]):
        if number:
            spread = max(least, _spread_below(residual))
            weigh = _sinking_weights if number < SINKING_ROUNDS else _final_weights
            weights = weigh(np.nan_to_num(residual) / np.float32(spread))
        nodes = _refitted(nodes, residual, weights + np.float32(LEAST_WEIGHT), length)
        around = extended(
            nodes.astype(np.float32), boxes.whole(nodes.shape), nodes_under(box, NODE)
        )
        residual = values - surface(around, box, NODE)
    return Plate(middle + unit * nodes, float(unit * np.quantile(abs(residual[is_valid]), 1 / 3)))


def _noise(values: FloatArray) -> float:
    """Return the bins' noise, from the smaller of their differences."""
    steps = abs(np.diff(values[:: 1 + len(values) // 64], 2)).ravel()
    return (
        float(np.quantile(steps, 0.25)) / 0.32 / 6**0.5 if (steps := steps[steps >= 0]).size else 0
    )


def _spread_below(residual: FloatArray) -> float:
    some = residual[:: 1 + len(residual) // 64]
    return -1.48 * float(np.median(below)) if (below := some[some < 0]).size else 0


def _sinking_weights(residual: FloatArray) -> FloatArray:
    return np.exp(-np.square(residual.clip(0, 5 * WIDTH) / WIDTH))


def _final_weights(residual: FloatArray) -> FloatArray:
    """Objects are found in a smoothed residual too, and are widened by their faint rims."""
    is_object = (residual > OBJECT) | (
        ndimage.uniform_filter(residual.clip(max=OBJECT), 3) > OBJECT / 2
    )
    is_near = ndimage.binary_dilation(is_object)
    rims = RIM * _sinking_weights(residual)
    return np.where(is_near, rims, np.float32(1))


RIM = 0.05


def _refitted(
    nodes: FloatArray, residual: FloatArray, weights: FloatArray, length: float
) -> FloatArray:
    sums = np.zeros((2, *nodes.shape))
    kernels.sum_at_nodes()(residual, weights, sums)
    trust, pull = sums[0] + 1e-3 * LEAST_WEIGHT, sums[1]
    bending = length**4 * NODE**2
    terms = {BEND_ACROSS: bending, BEND_DOWN: bending, TWIST: 2 * bending, VALUE: trust}
    system = Stencils.of_energy(terms, np.full(nodes.shape, FREE, np.int8))
    return solve(system, nodes, trust * nodes + pull, ROUGHLY)[0].copy()
