"""The grids of a background: means of the pixels in bins, and the nodes of a bicubic B-spline."""

import numpy as np

from facetflow.kernels import background as kernels
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.raster.boxes import Box

REACH = 2  # A B-spline takes so many nodes on either side.


def binned(plane: FloatArray, side: int) -> FloatArray:
    """Return the mean of the valid pixels in each square; NaN where there is none."""
    means = np.empty(boxes.cell_counts(plane.shape, (side, side)), plane.dtype)
    kernels.bin_means()(np.ascontiguousarray(plane), side, np.empty((2, plane.shape[1])), means)
    return means


def nodes_under(box: Box, spacing: int) -> Box:
    """Return the nodes that the pixels of a box need, some of which may lie outside the image."""
    *leading, rows, columns = boxes.coarsened(box, spacing)
    return (*leading, *(slice(s.start - REACH, s.stop + REACH) for s in (rows, columns)))


def surface(nodes: FloatArray, have: Box, box: Box, spacing: int) -> FloatArray:
    """Return the B-spline at the pixels of a box. Beyond those that we `have`, nodes slope on."""

    def weights(span: slice) -> tuple[IntArray, FloatArray]:
        first, part = np.divmod(2 * np.arange(span.start, span.stop) + 1 - spacing, 2 * spacing)
        t = part / (2 * spacing)
        taps = [(1 - t) ** 3, 4 - 3 * t * t * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3]
        return first + REACH - 1 - span.start // spacing, np.stack(taps, 1, dtype=nodes.dtype) / 6

    pairs = zip(have[-2:], nodes_under(box, spacing)[-2:], strict=True)
    widths = [(held.start - wanted.start, wanted.stop - held.stop) for held, wanted in pairs]
    nodes = np.pad(nodes, widths, "reflect", reflect_type="odd")
    out = np.empty(boxes.shape_of(box[-2:]), nodes.dtype)
    lines = np.empty((len(nodes), out.shape[1]), nodes.dtype)
    kernels.interpolate()(nodes, *weights(box[-2]), *weights(box[-1]), lines, out)
    return out
