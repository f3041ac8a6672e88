"""Filters of a plane of float32, from which the features of `ground` are made."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import ndimage

from facetflow.kernels import ground as kernels
from facetflow.kernels.multigrid.stencils import FIXED, FREE
from facetflow.raster.arrays import BoolArray, FloatArray, IntArray
from facetflow.solvers.multigrid.conjugate_gradients import StoppingRule, solve
from facetflow.solvers.multigrid.membrane import Membrane

INSIDE = np.s_[2:-2, 2:-2]  # Of a plane that is padded for the rays.
# A ray's kernel goes down the rows. The others come from flipping and transposing.
Turn = Callable[[FloatArray], FloatArray]


def eroded(plane: FloatArray, radius: int, done: int = 0) -> FloatArray:
    """Return the least in an octagon. The plane may have been eroded by a smaller one."""
    out = plane.copy()
    kernels.erode()(out, done, radius, np.empty((3, plane.shape[1] + 2), plane.dtype), out)
    return out


def dilated(plane: FloatArray, radius: int) -> FloatArray:
    return -eroded(-plane, radius)


def openings(plane: FloatArray, radii: Sequence[int]) -> Iterator[FloatArray]:
    for done, radius in zip((0, *radii), radii, strict=False):
        plane = eroded(plane, radius, done)
        yield dilated(plane, radius)


def mean(plane: FloatArray, radius: int) -> FloatArray:
    return ndimage.uniform_filter(plane, 2 * radius + 1, mode="nearest")


def steepness(plane: FloatArray) -> FloatArray:
    """Return the rise over one pixel along a row, plus that along a column."""
    padded = np.pad(plane, 1, "reflect", reflect_type="odd")
    down, across = padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]
    return (abs(down) + abs(across)) / 2


def _rays(padded: FloatArray) -> Iterator[tuple[FloatArray, int, Turn]]:
    """Yield for eight directions the turned plane, its rays' step across, and what turns it back.

    Direction k + 4 is opposite to k.
    """
    for flip in (1, -1):
        turned = np.ascontiguousarray(padded[::flip])
        for across in (-flip, 0, flip):
            yield turned, across, lambda each, flip=flip: each[INSIDE][::flip]  # type: ignore[misc]
        turned = np.ascontiguousarray(padded.T[::flip])
        yield turned, 0, lambda each, flip=flip: each[INSIDE][::flip].T  # type: ignore[misc]


def summed_jumps(padded: FloatArray, step: float) -> Iterator[FloatArray]:
    """Yield for eight directions how far walls have raised each pixel. Slopes raise nothing."""
    for turned, across, back in _rays(padded):
        sums = np.zeros_like(turned)
        kernels.sum_jumps()(turned, across, step * math.hypot(1, across), sums)
        yield back(sums)


def nearest_ground(ground: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Yield for eight directions the next value that is not NaN, and how many pixels away it is."""
    for turned, across, back in _rays(np.pad(ground, 2, constant_values=np.nan)):
        heights, distances = np.zeros_like(turned), np.full_like(turned, kernels.FAR)
        kernels.nearest_ground()(turned, across, heights, distances)
        yield back(heights), back(distances)


def edge_aware_mean(
    values: FloatArray, heights: FloatArray, scale: float, share: float
) -> FloatArray:
    """Average along paths without steps over `scale`. Each pixel passes on a `share`."""
    for turn in range(4):
        values = np.array(values.T if turn else values, order="C")
        heights = np.ascontiguousarray(heights.T if turn else heights)
        kernels.diffuse()(heights, scale, share, values[None])
    return values.T


def segments(padded: FloatArray, level: float, even: float, step: float) -> tuple[IntArray, int]:
    """Return the labels of the smooth areas, and their count."""
    labels, count = np.empty(padded[INSIDE].shape, np.int32), np.zeros(1, np.int32)
    kernels.label_segments()(padded, level, even, 1.5 * step, labels.reshape(-1), count)
    return labels, int(count[0])


def with_a_seed(marks: BoolArray, is_seed: BoolArray) -> BoolArray:
    """Keep the connected areas that hold a seed."""
    labels, count = ndimage.label(marks, np.ones((3, 3)))
    return (np.bincount(labels[marks & is_seed], minlength=count + 1) > 0)[labels]


def pits(heights: FloatArray, step: float) -> BoolArray:
    """Mark the false returns that lie far below a smooth surface, in clumps up to 3 pixels wide."""
    padded, marks = np.pad(heights, 3, "reflect"), np.zeros(heights.shape, bool)
    kernels.find_pits()(padded, pit_depth(step), 0.25 + 0.1 * step, np.empty(12), marks)
    return marks


def pit_depth(step: float) -> float:
    """A shallower pit may be a shaft or a sinkhole."""
    return max(2.5, 2 * step)


def with_nearest(heights: FloatArray) -> FloatArray:
    """Return the plane with each missing pixel as its nearest valid one."""
    if not (missing := np.isnan(heights)).any():
        return heights
    return heights[tuple(ndimage.distance_transform_edt(missing, None, False, True))]


def membrane(
    start: FloatArray, is_fixed: BoolArray, pull: float, towards: FloatArray, tolerance: float
) -> FloatArray:
    """Fill between fixed pixels without overshoot.

    With a `pull`, it goes `towards` a surface far from them, and has its slope at the border.
    """
    roles = np.where(is_fixed, np.int8(FIXED), np.int8(FREE))
    system = Membrane.of(roles, pull, start.dtype)
    b = pull * towards
    for own, heights in ((b, towards), (b.T, towards.T)) if pull and min(b.shape) > 1 else ():
        own[[0, -1]] += heights[[0, -1]] - heights[[1, -2]]
    return solve(system, start, b, StoppingRule(tolerance, count=1))[0].copy()
