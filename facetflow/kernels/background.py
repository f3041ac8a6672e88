"""The loops of `background`: means over bins, the weights of the fit, and a bicubic B-spline."""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane
from facetflow.raster.arrays import IntArray

NODE = 3  # The spacing of the plate's nodes, in bins.


@Kernel
def bin_means() -> Callable[..., None]:
    """Average the valid pixels of each square bin. `lines` are two of the plane's rows to work in."""

    def binning(plane: Plane, side: int, lines: Plane, out: Plane) -> None:
        (rows, columns), sums, counts = plane.shape, lines[0], lines[1]
        for top in range(out.shape[0]):
            for x in range(columns):
                sums[x] = counts[x] = 0
            for y in range(top * side, min((top + 1) * side, rows)):
                row = plane[y]
                for x in range(columns):
                    is_valid = abs(row[x]) < np.inf
                    sums[x] += row[x] if is_valid else 0
                    counts[x] += 1 if is_valid else 0
            for left in range(out.shape[1]):
                total = count = 0.0
                for x in range(left * side, min((left + 1) * side, columns)):
                    total += sums[x]
                    count += counts[x]
                out[top, left] = total / count

    return binning


@Kernel
def sum_at_nodes() -> Callable[..., None]:
    """Add each bin's weight to its node in `out[0]`, and its weighted residual in `out[1]`."""

    def node_sums(residual: Plane, weights: Plane, out: Plane) -> None:
        for y in range(residual.shape[0]):
            total, pull = out[0, y // NODE], out[1, y // NODE]
            for x in range(residual.shape[1]):
                if residual[y, x] == residual[y, x]:
                    total[x // NODE] += weights[y, x]
                    pull[x // NODE] += weights[y, x] * residual[y, x]

    return node_sums


@Kernel
def interpolate() -> Callable[..., None]:
    """Combine four rows and four columns of nodes for each pixel, from its first ones on.

    `lines` has a row as wide as `out` for each row of nodes.
    """

    def spline(
        nodes: Plane,
        rows: IntArray,
        down: Plane,
        columns: IntArray,
        across: Plane,
        lines: Plane,
        out: Plane,
    ) -> None:
        for y in range(nodes.shape[0]):
            for x in range(out.shape[1]):
                near, w = nodes[y, columns[x] :], across[x]
                lines[y, x] = w[0] * near[0] + w[1] * near[1] + w[2] * near[2] + w[3] * near[3]
        for y in range(out.shape[0]):
            first, result = rows[y], out[y]
            a, b, c, d = lines[first], lines[first + 1], lines[first + 2], lines[first + 3]
            wa, wb, wc, wd = down[y, 0], down[y, 1], down[y, 2], down[y, 3]
            for x in range(len(result)):
                result[x] = wa * a[x] + wb * b[x] + wc * c[x] + wd * d[x]

    return spline
