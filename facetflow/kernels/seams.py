"""The loops of `deseam`, which evaluate its correction in a box whose first pixel is `corner`."""

from collections.abc import Callable

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.raster.arrays import IntArray


@inline
def _find(known: IntArray, label: int) -> int:
    low, high = 0, len(known) - 1
    while low < high:
        middle = (low + high) // 2
        if known[middle] < label:
            low = middle + 1
        else:
            high = middle
    return low if known[low] == label else -1


@inline
def _in_table(distance: float, length: int) -> tuple[int, float]:
    place = min(max((distance + 1) / 2, 0.0), 1 - 1e-9) * (length - 1)
    return int(place), place - int(place)


@Kernel
def part_errors() -> Callable[..., None]:
    """A part's row has its offset, two slopes, its centroid and the centre of its frame.

    The table `vignette`, if it has rows, runs from -1 to 1 in distances from there times `scale`.
    """

    def errors(
        table: Plane,
        labels: IntArray,
        known: IntArray,
        corner: Plane,
        vignette: Plane,
        scale: Plane,
        out: Plane,
    ) -> None:
        for y in range(out.shape[0]):
            row, start, top = labels[y], 0, corner[0] + y
            while start < len(row):
                stop = start + 1
                while stop < len(row) and row[stop] == row[start]:
                    stop += 1
                run, number = out[y, start:stop], _find(known, row[start])
                part, left, start = table[number], corner[1] + start, stop
                first, slope, middle = part[0] + part[1] * (top - part[3]), part[2], part[4]
                for x in range(len(run)):
                    run[x] = first + slope * (left + x - middle) if number >= 0 else 0.0
                if number >= 0 and len(vignette):
                    down, lower = _in_table((top - part[5]) * scale[0], len(vignette))
                    above, below = vignette[down], vignette[down + 1]
                    for x in range(len(run)):
                        k, further = _in_table((left + x - part[6]) * scale[1], len(vignette))
                        near = above[k] + lower * (below[k] - above[k])
                        far = above[k + 1] + lower * (below[k + 1] - above[k + 1])
                        run[x] += near + further * (far - near)

    return errors


@Kernel
def add_bumps() -> Callable[..., None]:
    """A bump's row has its place, radius and height, and the label of the part that it lies in."""

    def bump_sum(bumps: Plane, labels: IntArray, corner: Plane, out: Plane) -> None:
        for each in bumps:
            row, column, radius = each[0] - corner[0], each[1] - corner[1], each[2]
            height, label, scale = each[3], int(each[4]), 1 / radius**2
            top, bottom = max(int(row - radius), 0), min(int(row + radius) + 1, out.shape[0])
            left, right = max(int(column - radius), 0), min(int(column + radius) + 1, out.shape[1])
            for y in range(top, bottom if left < right else top):
                parts, run, down = labels[y, left:right], out[y, left:right], (y - row) ** 2
                for x in range(len(run)):
                    root = max(1 - (down + (left + x - column) ** 2) * scale, 0.0)
                    run[x] += height * (root * root) * (root * root) if parts[x] == label else 0.0

    return bump_sum
