"""Continue a volume into its holes and past its borders, as `extension` does a plane.

Each cell that borders on data gets the weighted least-squares linear function of the voxels nearby,
and those further out, layer by layer, the mean of their neighbours' functions. Past the first and
the last plane, each column runs on straight by itself, which keeps the detail in those planes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline, subroutine
from facetflow.kernels.plate.extension import (
    EXTRAPOLATED,
    FULL,
    INTERPOLATED,
    OPEN,
    RANK_DEFICIENT,
    Extension,
    cube,
)
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import any_lane, lane_count, lanes_for, load
from facetflow.raster.boxes import Box, Halo, Index, ceil_div, moved

Triple = tuple[int, int, int]  # Along z, down the rows and across the columns.
Bounds = tuple[Triple, Triple]  # A box's first voxel, and the one after its last.
LEAST_WEIGHT = 0.02  # Of planes that are far apart; they must still give the slope along z.
RIDGE = 1e-9  # Levels the function along any direction in which the voxels have no spread.


class VolumeExtension(NamedTuple):
    """The fields of `Extension`, for each axis."""

    depth: Triple
    cell: Triple
    near: Triple
    far: Triple
    furthest: Triple
    other_planes: float  # The weight in a fit of the planes outside the cell.

    @classmethod
    def of(cls, along_z: Extension, in_plane: Extension, z_sigma: float) -> "VolumeExtension":
        # Cells of one voxel would take several times the volume's memory.
        in_plane = in_plane._replace(cell=max(in_plane.cell, 2))
        depth, cell, near, far, furthest = zip(along_z, in_plane, in_plane, strict=True)
        return cls(depth, cell, near, far, furthest, min(max(4 * z_sigma**2, LEAST_WEIGHT), 1.0))

    @property
    def layers(self) -> int:
        return 1 + max(map(ceil_div, self.depth, self.cell))

    @property
    def halo(self) -> Halo:
        axes = zip(self.depth, self.cell, self.furthest, strict=True)
        return tuple(depth + self.layers * cell + furthest for depth, cell, furthest in axes)

    def frame(self, volume: Plane, corner: Index, wanted: Box) -> tuple[Plane, Index]:
        """Return a volume that is finite `depth` around a part of it, and where that part starts.

        The volume starts at `corner` of the whole. Where it has a full halo, it needs no margin.
        """
        axes = list(zip(wanted, volume.shape, self.halo, self.depth, strict=True))
        before = [depth * (span.start < halo) for span, _, halo, depth in axes]
        after = [depth * (size - span.stop < halo) for span, size, halo, depth in axes]
        shape = tuple(np.add(before, after) + volume.shape)
        frame = aligned((*shape[:2], shape[2] + lanes_for(volume.dtype)), volume.dtype, np.nan)
        inner = frame[moved(tuple(map(slice, (0, 0, 0), volume.shape)), tuple(before))]
        for plane, values in zip(inner, volume, strict=True):
            np.copyto(plane, values, where=np.isfinite(values))
        planes = frame[before[0] : before[0] + len(volume)]
        first = 0, before[1], before[2]
        data = first, tuple(np.add(first, volume.shape))
        self._fill(planes, shape[2], data, tuple(np.subtract(corner, first)))
        fitted = min(self.far[0], self.depth[0]) + 1
        _extrapolate(planes[:fitted], frame[: before[0]][::-1])
        _extrapolate(planes[::-1][:fitted], frame[before[0] + len(volume) :])
        return frame, tuple(span.start + size for span, size in zip(wanted, before, strict=True))

    def _fill(self, frame: Plane, width: int, data: Bounds, corner: Index) -> None:
        """Fill the holes in a frame, whose valid voxels all lie within `data`."""
        shape, phase = (*frame.shape[:2], int(width)), tuple(np.mod(corner, self.cell))
        # A rim of full cells gives every other one all its neighbours.
        layers = np.full(tuple(np.add(shape, phase) // self.cell + 3), FULL, np.int8)
        marking()(frame, shape, layers, self.cell, phase)
        queue = np.empty(np.count_nonzero(layers == OPEN), np.int64)
        if len(queue):
            functions = np.empty((layers.size, 4), frame.dtype)
            extension()(
                frame, data, frame, shape, layers, functions, queue, self, self.layers, phase
            )


def _extrapolate(inward: Plane, outward: Plane) -> None:
    """Fill the planes past an end with the lines through the planes before it, from the end in."""
    if not len(outward):
        return
    z = np.arange(len(inward))
    roots = (1 - (z / len(z)) ** 2) ** 1.5
    by_level, by_slope = np.linalg.pinv(np.transpose([roots, roots * z])) * roots
    level, slope = np.zeros((2, *inward.shape[1:]), inward.dtype)
    for k in z[1:]:
        step = inward[k] - inward[0]
        level += float(by_level[k]) * step
        slope += float(by_slope[k]) * step
    level += inward[0]
    for distance, plane in enumerate(outward, 1):
        np.subtract(level, distance * slope, out=plane)


@Kernel
def marking() -> Callable[..., None]:
    def hole_marking(frame: Plane, shape: Triple, layers: Any, cell: Triple, phase: Triple) -> None:
        lanes = lane_count(frame)
        for z in range(shape[0]):
            for row in range(shape[1]):
                line = layers[(z + phase[0]) // cell[0] + 1, (row + phase[1]) // cell[1] + 1]
                for strip in range(0, shape[2], lanes):
                    values = load(frame, (z, row, strip))
                    if any_lane(values != values):
                        j, inside = divmod(strip + phase[2] + cell[2], cell[2])
                        for column in range(strip, min(strip + lanes, shape[2])):
                            if frame[z, row, column] != frame[z, row, column]:
                                line[j] = OPEN
                            j, inside = (j + 1, 0) if inside + 1 == cell[2] else (j, inside + 1)

    return hole_marking


@Kernel
def extension() -> Callable[..., None]:
    def volume_extension(
        source: Plane,
        data: Bounds,
        frame: Plane,
        shape: Triple,
        layers: Any,
        functions: Plane,
        queue: Any,
        how: VolumeExtension,
        last_layer: int,
        phase: Triple,
    ) -> None:
        """`functions` holds each cell's level and three slopes, by its place in the flat grid."""
        cell, waiting, flat = how.cell, 0, layers.flat
        for k in range(layers.size):
            if flat[k] == OPEN:
                first = first_voxel(layers, k, cell, phase)
                if touches_data(source, data, first, cell):
                    for reach, enough in (
                        (how.near, INTERPOLATED),
                        (how.far, EXTRAPOLATED),
                        (how.furthest, RANK_DEFICIENT),
                    ):
                        if fit_linear(source, data, functions[k], first, how, reach) >= enough:
                            break
                    flat[k], queue[waiting] = 1, k
                    waiting += 1

        done, pitch = 0, (layers.shape[1] * layers.shape[2], layers.shape[2])
        while done < waiting:
            k = queue[done]
            done += 1
            layer, level, dz, down, across, count = flat[k], 0.0, 0.0, 0.0, 0.0, 0
            for a in range(-1, 2):
                for b in range(-1, 2):
                    for c in range(-1, 2):
                        other = k + a * pitch[0] + b * pitch[1] + c
                        if flat[other] == OPEN:
                            if layer < last_layer:
                                flat[other], queue[waiting] = layer + 1, other
                                waiting += 1
                        elif flat[other] == layer - 1:
                            f = functions[other]
                            level += value_at(f, -a * cell[0], -b * cell[1], -c * cell[2])
                            dz, down, across, count = (
                                dz + f[1],
                                down + f[2],
                                across + f[3],
                                count + 1,
                            )
            if count:
                f = functions[k]
                f[0], f[1], f[2], f[3] = level / count, dz / count, down / count, across / count

        # Unreached cells weigh on no valid voxel; a typical value keeps an FFT's rounding small.
        typical = functions[queue[0], 0] if waiting else 0.0
        for k in range(layers.size):
            if flat[k] == OPEN:
                f = functions[k]
                f[0], f[1], f[2], f[3] = typical, 0, 0, 0
            if flat[k] != FULL:
                first = first_voxel(layers, k, cell, phase)
                fill_cell(frame, ((0, 0, 0), shape), functions[k], first, cell)

    return volume_extension


@inline
def value_at(function: Plane, z: float, row: float, column: float) -> float:
    return function[0] + (function[1] * z + function[2] * row + function[3] * column)


@inline
def first_voxel(layers: Any, place: int, cell: Triple, phase: Triple) -> Triple:
    rest, c = divmod(place, layers.shape[2])
    a, b = divmod(rest, layers.shape[1])
    return (a - 1) * cell[0] - phase[0], (b - 1) * cell[1] - phase[1], (c - 1) * cell[2] - phase[2]


@inline
def around(box: Bounds, first: Triple, cell: Triple, reach: int, axis: int) -> range:
    """Return a box's indices along an axis that are within reach of a cell."""
    start, stop = first[axis] - reach, first[axis] + cell[axis] + reach
    return range(max(start, box[0][axis]), min(stop, box[1][axis]))


@inline
def middle_of(first: Triple, cell: Triple, axis: int) -> float:
    return first[axis] + (cell[axis] - 1) / 2


@inline
def touches_data(frame: Plane, box: Bounds, first: Triple, cell: Triple) -> bool:
    for z in around(box, first, cell, 1, 0):
        for row in around(box, first, cell, 1, 1):
            for column in around(box, first, cell, 1, 2):
                if frame[z, row, column] == frame[z, row, column]:
                    return True
    return False


@inline
def fill_cell(frame: Plane, box: Bounds, function: Plane, first: Triple, cell: Triple) -> None:
    z0, r0, c0 = middle_of(first, cell, 0), middle_of(first, cell, 1), middle_of(first, cell, 2)
    for z in around(box, first, cell, 0, 0):
        for row in around(box, first, cell, 0, 1):
            for column in around(box, first, cell, 0, 2):
                if frame[z, row, column] != frame[z, row, column]:
                    frame[z, row, column] = value_at(function, z - z0, row - r0, column - c0)


@subroutine
def fit_linear(
    frame: Plane, box: Bounds, function: Plane, first: Triple, how: VolumeExtension, reach: Triple
) -> int:
    """Set a cell's level and slopes, and return how the voxels lay.

    The coordinates w, r and c run from -1 to 1 over the window, along z, down and across.
    """
    cell = how.cell
    w0, r0, c0 = middle_of(first, cell, 0), middle_of(first, cell, 1), middle_of(first, cell, 2)
    per_plane, per_row = 1 / (cell[0] / 2 + reach[0]), 1 / (cell[1] / 2 + reach[1])
    per_column = 1 / (cell[2] / 2 + reach[2])
    n = sw = sr = sc = ww = wr = wc = rr = rc = cc = v = vw = vr = vc = 0.0
    for z in around(box, first, cell, reach[0], 0):
        w, share = (z - w0) * per_plane, 1.0 if 0 <= z - first[0] < cell[0] else how.other_planes
        for row in around(box, first, cell, reach[1], 1):
            m = mc = mcc = y = yc = 0.0
            for column in around(box, first, cell, reach[2], 2):
                value = frame[z, row, column]
                if value == value:
                    c = (column - c0) * per_column
                    weight = cube(1 - c * c)
                    m, mc, mcc = m + weight, mc + weight * c, mcc + weight * c * c
                    y, yc = y + weight * value, yc + weight * value * c
            if m:
                r = (row - r0) * per_row
                weight = share * cube((1 - w * w) * (1 - r * r))
                m, mc, y = weight * m, weight * mc, weight * y
                n, sw, sr, sc = n + m, sw + m * w, sr + m * r, sc + mc
                ww, wr, wc = ww + m * w * w, wr + m * w * r, wc + mc * w
                rr, rc, cc = rr + m * r * r, rc + mc * r, cc + weight * mcc
                v, vw, vr, vc = v + y, vw + y * w, vr + y * r, vc + weight * yc
    w, r, c, mean = sw / n, sr / n, sc / n, v / n
    ww, rr, cc = ww / n - w * w + RIDGE, rr / n - r * r + RIDGE, cc / n - c * c + RIDGE
    wr, wc, rc = wr / n - w * r, wc / n - w * c, rc / n - r * c
    vw, vr, vc = vw / n - w * mean, vr / n - r * mean, vc / n - c * mean
    # Elimination, which stays accurate where the voxels lie in a plane or on a line.
    r_by_w, c_by_w = wr / ww, wc / ww
    rr, rc, vr = rr - r_by_w * wr, rc - r_by_w * wc, vr - r_by_w * vw
    c_by_r = rc / rr
    cc, vc = cc - c_by_w * wc - c_by_r * rc, vc - c_by_w * vw - c_by_r * vr
    across = vc / cc
    down = vr / rr - c_by_r * across
    along_z = vw / ww - r_by_w * down - c_by_w * across
    function[0] = mean - along_z * w - down * r - across * c
    function[1], function[2], function[3] = along_z * per_plane, down * per_row, across * per_column
    if min(ww, rr, cc) < 1e-3:
        return RANK_DEFICIENT
    r -= r_by_w * w
    c -= c_by_w * w + c_by_r * r
    return INTERPOLATED if w * w / ww + r * r / rr + c * c / cc < 0.5 else EXTRAPOLATED
