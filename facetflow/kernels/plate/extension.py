"""Continue a surface into its holes and past its borders, so that a wide filter can run over it.

A filter with negative lobes cannot simply be renormalised over the valid pixels. A free plate runs
on straight where its data end, and this imitates it. On a fixed grid of cells, each one that
borders on data gets the weighted least-squares plane of the pixels nearby. Those further out,
layer by layer, get the mean of their neighbours' planes. A plane is thus continued exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.frames import framed
from facetflow.kernels.simd.lanes import any_lane, lane_count, load

# Cells with missing pixels are numbered from 1, and all others share the number 0.
# Layers count from 1; those others have the layer FULL, and cells not yet reached are OPEN.
FULL, OPEN = -1, 0
# What a fit found: too few pixels for a plane, pixels mostly to one side, or pixels all around.
RANK_DEFICIENT, EXTRAPOLATED, INTERPOLATED = range(3)


class Extension(NamedTuple):
    depth: int  # How far from valid pixels values are needed.
    cell: int
    # How far beyond a cell pixels count: if they lie all around it, if the plane is carried out
    # from one side, which magnifies noise, and as a last resort.
    near: int
    far: int
    furthest: int

    @classmethod
    def for_filter(cls, radius: int, sigma: float) -> "Extension":
        far = max(2, int(5 * sigma))
        return cls(radius, max(1, int(2 * sigma)), max(1, int(sigma)), far, max(far, 8))

    @property
    def halo(self) -> int:
        """A filter reads `depth` pixels into a hole, whose values may come from as far again."""
        return 2 * (self.depth + self.cell) + self.furthest

    def frame(self, plane: Plane, row: int, column: int) -> Plane:
        """Return a plane that starts at this image pixel, continued `depth` pixels all around."""
        frame, width = framed(plane, self.depth), plane.shape[1] + 2 * self.depth
        phase = (row - self.depth) % self.cell, (column - self.depth) % self.cell
        # A rim of full cells gives every other one eight neighbours.
        grid = (len(frame) + phase[0]) // self.cell + 3, (width + phase[1]) // self.cell + 3
        numbers, count = np.zeros(grid, np.int32), np.zeros(1, np.int64)
        places = np.empty(numbers.size, np.uint32)
        numbering()(frame, width, numbers, places, count, self.cell, phase)
        layers, queue = np.zeros((2, count[0] + 1), np.int32)
        layers[0], planes = FULL, np.empty((len(layers), 3), plane.dtype)
        extension()(frame, frame, width, numbers, places, layers, planes, queue, self, phase)
        return frame


@Kernel
def numbering() -> Callable[..., None]:
    def hole_numbering(
        frame: Plane, width: int, numbers: Any, places: Any, count: Any, cell: int, phase: Any
    ) -> None:
        opened = 0
        for row in range(len(frame)):
            i = (row + phase[0]) // cell + 1
            for strip in range(0, width, lane_count(frame)):
                values = load(frame, (row, strip))
                if any_lane(values != values):
                    j, inside = divmod(strip + phase[1] + cell, cell)
                    for column in range(strip, min(strip + lane_count(frame), width)):
                        if frame[row, column] != frame[row, column] and not numbers[i, j]:
                            opened += 1
                            numbers[i, j], places[opened] = opened, i * numbers.shape[1] + j
                        j, inside = (j + 1, 0) if inside + 1 == cell else (j, inside + 1)
        count[0] = opened

    return hole_numbering


@Kernel
def extension() -> Callable[..., None]:
    def surface_extension(
        source: Plane,
        frame: Plane,
        width: int,
        numbers: Any,
        places: Any,
        layers: Any,
        planes: Plane,
        queue: Any,
        how: Extension,
        phase: Any,
    ) -> None:
        cell, waiting = how.cell, 0
        for k in range(1, len(layers)):
            top, left = corner(numbers, places[k], cell, phase)
            # Most of the margin is too far from the plane to need a look.
            inside = min(top + cell, left + cell, len(frame) - top, width - left) >= how.depth
            if inside and touches_data(source, top, left, cell):
                for reach, enough in (
                    (how.near, INTERPOLATED),
                    (how.far, EXTRAPOLATED),
                    (how.furthest, RANK_DEFICIENT),
                ):
                    if fit_plane(source, planes, k, top, left, cell, reach) >= enough:
                        break
                layers[k], queue[waiting] = 1, k
                waiting += 1

        done = 0
        while done < waiting:
            k = queue[done]
            i, j = divmod(places[k], numbers.shape[1])
            done += 1
            if layers[k] > 1:
                inherit(planes, layers, numbers, i, j, cell)
            if (layers[k] - 1) * cell < how.depth:
                for a in range(i - 1, i + 2):
                    for b in range(j - 1, j + 2):
                        if layers[numbers[a, b]] == OPEN:
                            layers[numbers[a, b]], queue[waiting] = layers[k] + 1, numbers[a, b]
                            waiting += 1

        # Unreached cells weigh on no valid pixel; a typical value keeps an FFT's rounding small.
        middle, typical = (cell - 1) / 2, planes[queue[0], 0] if waiting else 0.0
        for k in range(1, len(layers)):
            top, left = corner(numbers, places[k], cell, phase)
            level, down, across = typical, 0.0, 0.0
            if layers[k] != OPEN:
                level, down, across = planes[k, 0], planes[k, 1], planes[k, 2]
            for row in range(max(top, 0), min(top + cell, len(frame))):
                for column in range(max(left, 0), min(left + cell, width)):
                    if frame[row, column] != frame[row, column]:
                        rise = down * (row - top - middle) + across * (column - left - middle)
                        frame[row, column] = level + rise

    return surface_extension


@inline
def corner(numbers: Any, place: int, cell: int, phase: Any) -> tuple[int, int]:
    """Return the first pixel of the cell at a place in the flattened grid."""
    i, j = divmod(place, numbers.shape[1])
    return (i - 1) * cell - phase[0], (j - 1) * cell - phase[1]


@inline
def cube(x: float) -> float:
    return x * x * x


@inline
def touches_data(frame: Plane, top: int, left: int, cell: int) -> bool:
    for row in range(max(top - 1, 0), min(top + cell + 1, frame.shape[0])):
        for column in range(max(left - 1, 0), min(left + cell + 1, frame.shape[1])):
            if frame[row, column] == frame[row, column]:
                return True
    return False


@inline
def fit_plane(
    frame: Plane, planes: Plane, k: int, top: int, left: int, cell: int, near: int
) -> int:
    """Set a cell's level and slopes, and return how the pixels lay."""
    middle = (cell - 1) / 2
    taper = 1 / ((middle + near + 0.5) * (middle + near + 0.5))
    n = sr = sc = srr = src = scc = z = zr = zc = 0.0
    for row in range(max(top - near, 0), min(top + cell + near, frame.shape[0])):
        m = mc = mcc = y = yc = 0.0
        for column in range(max(left - near, 0), min(left + cell + near, frame.shape[1])):
            c, value = column - left - middle, frame[row, column]
            weight = cube(1 - c * c * taper) if value == value else 0.0
            weighted = weight * value if value == value else 0.0
            m, mc, mcc = m + weight, mc + weight * c, mcc + weight * c * c
            y, yc = y + weighted, yc + weighted * c
        r = row - top - middle
        weight = cube(1 - r * r * taper)
        n, sc, scc = n + weight * m, sc + weight * mc, scc + weight * mcc
        z, zc = z + weight * y, zc + weight * yc
        weight *= r
        sr, src, srr, zr = sr + weight * m, src + weight * mc, srr + weight * r * m, zr + weight * y
    r, c, mean = sr / n, sc / n, z / n
    # A slight ridge levels the plane along any direction in which the pixels have no spread.
    ridge = 1e-12 / taper
    srr, src, scc = srr / n - r * r + ridge, src / n - r * c, scc / n - c * c + ridge
    zr, zc = zr / n - r * mean, zc / n - c * mean
    determinant = srr * scc - src * src
    down, across = (scc * zr - src * zc) / determinant, (srr * zc - src * zr) / determinant
    planes[k, 0], planes[k, 1], planes[k, 2] = mean - down * r - across * c, down, across
    if determinant < 1e-3 / taper * (srr + scc):
        return RANK_DEFICIENT
    return (
        INTERPOLATED
        if scc * r * r - 2 * src * r * c + srr * c * c < 0.5 * determinant
        else EXTRAPOLATED
    )


@inline
def inherit(planes: Plane, layers: Any, numbers: Any, i: int, j: int, cell: int) -> None:
    """Give a cell the mean of the planes of its neighbours in the layer before."""
    k = numbers[i, j]
    level = down = across = count = 0.0
    for a in range(i - 1, i + 2):
        for b in range(j - 1, j + 2):
            other = numbers[a, b]
            if layers[other] == layers[k] - 1:
                rise = planes[other, 1] * (i - a) + planes[other, 2] * (j - b)
                level += planes[other, 0] + rise * cell
                down, across, count = down + planes[other, 1], across + planes[other, 2], count + 1
    planes[k, 0], planes[k, 1], planes[k, 2] = level / count, down / count, across / count
