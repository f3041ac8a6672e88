"""Minimal-curvature filters in three dimensions.

Each plane is the Hermite plate of `hermite`, and the bending along z of a cubic spline through the
planes is added to the energy. Elements with slopes along z would sag between planes that are far
apart, and give those slopes the wrong size.

A filter is not separable, but it is the 2-D filter plus a few products of a filter along z and one
in the plane. Those along z sum to zero, so a volume of equal planes gets exactly the 2-D result.
The products share their filters down the columns, so that this pass runs once, on their sum.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from facetflow.blas import one_blas_thread
from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.plate import convolution, hermite
from facetflow.kernels.plate.convolution import (
    BAND,
    TOGETHER,
    Filter,
    add_to_each,
    in_lanes,
    moment,
    pair_at,
    separable_terms,
    sum_down,
)
from facetflow.kernels.plate.hermite import Stiffness
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import (
    fma,
    lane_count,
    lanes_for,
    load,
    prefetch,
    splat,
    stack,
    store,
)
from facetflow.raster.boxes import Index, Shape, ceil_div

# For each filter, its derivative along z, and the name of its part in the plane.
PARTS = {name: (0, name) for name in convolution.ORDERS}
PARTS |= {"z": (1, "value"), "zr": (1, "r"), "zc": (1, "c"), "zz": (2, "value")}
PROBES = 24  # At so many frequencies down and across, the responses along z are sampled.
MOST_TERMS = 24
BATCH = 8  # How many filters along z share one pass.
GROUP = 6  # The most filters along rows whose sums, for two rows each, fit in the registers.
SHARING_ERROR = 0.1  # The part of the tolerance that terms may lose by sharing their filters down.


@dataclass(frozen=True)
class VolumeFilter:
    """`own` on each plane, plus the sum of `terms[k]` on the result of `along_z[k]`."""

    own: Filter | None  # A derivative along z has none.
    along_z: Plane  # The taps at offsets from 1 up, which apply to differences from the centre.
    terms: tuple[Filter, ...]
    z_order: int
    error: float  # What the tolerance allows, in the units of the taps.

    @functools.cached_property
    def batches(self) -> list[tuple[Plane, tuple[Filter, ...], Plane, Plane]]:
        """The filters along z that share a pass, with their terms, and those in `_shared` form."""
        starts = range(0, len(self.terms), BATCH)
        parts = [(self.along_z[k : k + BATCH], self.terms[k : k + BATCH]) for k in starts]
        return [(*part, *_shared(*part, SHARING_ERROR * self.error / len(parts))) for part in parts]

    @property
    def transposed(self) -> "VolumeFilter":
        terms = tuple(each.transposed for each in self.terms)
        return replace(self, own=self.own and self.own.transposed, terms=terms)


class VolumePlate:
    """The filters of one stiffness. Planes are `anisotropy` pixels apart."""

    def __init__(self, stiffness: Stiffness, anisotropy: float, tolerance: float) -> None:
        self._tolerance, self._flat = tolerance, hermite.design(stiffness, tolerance)
        size = hermite.grid_size(max(stiffness), tolerance)
        self._spectra = hermite.frequency_responses(stiffness, size)
        across, _, down = np.sqrt(stiffness)
        along_z = np.sqrt(across * down) / anisotropy**2
        in_plane = _spline_bending(np.linspace(0, np.pi, size + 1))
        self._in_plane = np.add.outer(down * in_plane, across * in_plane)
        self._omega = np.linspace(0, np.pi, hermite.grid_size(along_z**2, tolerance) + 1)
        self._along_z = along_z * _spline_bending(self._omega)
        spread = np.unique(np.geomspace(1, size + 1, PROBES).round().astype(int) - 1)
        self._probes = np.ix_(spread, spread)
        self.z_sigma = float(np.sqrt(along_z / 2))
        self.z_radius = max(map(self._z_radius, PARTS))

    def _response(self, name: str, index: int, at: tuple[np.ndarray, ...] = ()) -> Plane:
        """Return the response at one frequency along z, less that of the 2-D filter."""
        order, part = PARTS[name]
        bending, omega = self._along_z[index], self._omega[index]
        extra = self._spectra["value"][at] * bending * (bending + 2 * self._in_plane[at])
        by_z = (-extra, _spline_slope(omega), _spline_bend(omega))[order]
        return self._spectra[part][at] * by_z / (1 + extra)

    def _probed(self, name: str) -> Plane:
        """Return the responses by frequency along z and by probe."""
        indices = range(len(self._omega))
        return np.array([self._response(name, k, self._probes).ravel() for k in indices])

    def _z_radius(self, name: str) -> int:
        taps = abs(hermite.taps_of(self._probed(name), PARTS[name][0])).max(1)
        tails = 2 * taps[::-1].cumsum()[::-1]
        return max(int(np.argmax(tails <= self._tolerance * self._size(name))) - 1, 1)

    def _size(self, name: str) -> float:
        """Return the whole filter's largest response."""
        order, part = PARTS[name]
        return float(abs(self._probed(name) if order else self._spectra[part]).max())

    @functools.cache  # noqa: B019 - Plates are few, and `plate` keeps them anyway.
    @one_blas_thread()
    def filter(self, name: str) -> VolumeFilter:
        """Design one of `PARTS`. It is exact on quadrics."""
        (order, part), error = PARTS[name], self._tolerance * self._size(name)
        flat, basis = self._flat[part], _basis(self._probed(name), error)
        spectra = np.zeros((basis.shape[1], *self._in_plane.shape))
        for index, weights in enumerate(basis):
            spectra += weights[:, None, None] * self._response(name, index)
        along_z = hermite.taps_of(basis, order).T[:, 1 : self.z_radius + 1]
        # A quadrant is a quarter of the taps, and an error in it passes through the filter along z.
        errors = error / (4 * abs(basis).max(0))
        terms = [_term(*pair, flat) for pair in zip(spectra, errors, strict=True)]
        used = [k for k, each in enumerate(terms) if len(each.down)]
        along_z, terms = along_z[used], [terms[k] for k in used]
        if used and (order or part == "value"):
            powers = 2.0 * np.arange(1, self.z_radius + 1) ** (order or 2)
            row = np.outer([each.scale for each in terms], powers)
            along_z += row * (order - np.sum(row * along_z)) / np.sum(row * row)
        return VolumeFilter(None if order else flat, along_z, tuple(terms), order, error)


plate = functools.lru_cache(maxsize=4)(VolumePlate)


def _spline_slope(omega: Plane) -> Plane:
    """Return the response of the slope of the cubic spline through the samples."""
    return 3 * np.sin(omega) / (2 + np.cos(omega))


def _spline_bend(omega: Plane) -> Plane:
    return 6 * (np.cos(omega) - 1) / (2 + np.cos(omega))


def _spline_bending(omega: Plane) -> Plane:
    """Return the root of that spline's bending energy, which is about omega squared."""
    return 2 * (1 - np.cos(omega)) * np.sqrt(3 / (2 + np.cos(omega)))


def _basis(responses: Plane, error: float) -> Plane:
    """Return the fewest orthonormal columns that span the responses to within the error."""
    vectors = np.linalg.svd(responses, full_matrices=False)[0]
    rank, left_out = 0, responses.copy()
    while abs(left_out).max() > error and rank < min(MOST_TERMS, vectors.shape[1]):
        left_out -= np.outer(vectors[:, rank], vectors[:, rank] @ left_out)
        rank += 1
    return vectors[:, :rank]


def _term(spectrum: Plane, error: float, like: Filter) -> Filter:
    """Return the filter in the plane with this response, and the radius and symmetry of another."""
    quadrant = hermite.quadrant_of(spectrum, like.orders)[: like.radius + 1, : like.radius + 1]
    down, across = separable_terms(quadrant, error)
    rows, columns = (each % 2 for each in like.orders)
    scale = float(moment(down, rows) @ moment(across, columns))
    return Filter(down, across, (rows, columns), scale)


@one_blas_thread()
def _shared(along_z: Plane, terms: tuple[Filter, ...], error: float) -> tuple[Plane, Plane]:
    """Return a few filters down the columns for all terms, and their taps along the terms' rows.

    The terms' own filters down the columns are several times as many, but much alike.
    """
    side = terms[0].radius + 1
    # An error passes through the filter along z, whose centre tap is minus the sum of the others.
    sizes = 2 * (abs(along_z).sum(1) + abs(along_z.sum(1))).repeat(side)
    quadrants = np.hstack([each.down.T @ each.across for each in terms])
    down, across = separable_terms(quadrants * sizes, error / 4)
    across /= sizes
    # With each term's own lowest moment, the filter stays exact on quadrics.
    have, wanted = (moment(each, terms[0].orders[0]) for each in (down, quadrants.T))
    across += np.outer(have, wanted - have @ across) / (have @ have)
    across[:, ::side] /= 2  # The centre is paired with itself.
    return down, across


def apply(frame: Plane, corner: Index, shape: Shape, each: VolumeFilter) -> Plane:
    """Filter the part of a frame that has this shape, of a few planes, and starts at this voxel.

    The frame is finite around that, with a strip of lanes to spare on the right.
    """
    (z, row, column), radius = corner, (each.own or each.terms[0]).radius
    (depth, height, width), top, left = shape, row - radius, column - radius
    rows, columns = height + 2 * radius, width + 2 * radius
    count = min(max(len(each.terms), 1), BATCH)
    stacks = aligned((depth, count, rows, columns + lanes_for(frame.dtype)), frame.dtype)
    totals = np.zeros(shape, frame.dtype)
    for along_z, terms, down, across in each.batches:
        taps = in_lanes(along_z[:, ::-1], frame.dtype), along_z.shape[1], each.z_order == 1
        z_filtering(len(terms))(frame.ravel(), frame.shape, (z, top, left), stacks, columns, *taps)
        for planes, total in zip(stacks, totals, strict=True):
            if radius <= convolution.FFT_RADIUS:
                total += _by_passes(planes[: len(terms)], shape[1:], down, across, terms[0].orders)
            else:
                for plane, term in zip(planes, terms, strict=False):
                    total += convolution.apply(plane, (height, width), {"": term})[""]
    if each.own:
        for values, total in zip(frame[z:], totals, strict=False):
            stacks[0, 0, :, :columns] = values[top : top + rows, left : left + columns]
            total += convolution.apply(stacks[0, 0], (height, width), {"": each.own})[""]
    return totals


def _by_passes(planes: Plane, shape: Shape, down: Plane, across: Plane, orders: Shape) -> Plane:
    """Return the sum of the planes, each filtered by its term in the form that `_shared` gives."""
    dtype, lanes, radius = planes.dtype, lanes_for(planes.dtype), down.shape[1] - 1
    size = ceil_div(len(down), ceil_div(len(down), GROUP))
    groups = np.zeros((ceil_div(len(down), size), across.shape[1] * size), dtype)
    for k, taps in enumerate(across):
        groups[k // size, k % size :: size] = taps
    result = aligned((shape[0] + TOGETHER, shape[1] + lanes), dtype)
    lines = aligned((len(groups) * size, (BAND + 2 * radius + TOGETHER) * lanes), dtype)
    pairs = aligned((across.shape[1] * 2 * lanes,), dtype)
    is_odd = tuple(order == 1 for order in orders)
    term_filtering(size)(
        planes, result, lines, pairs, groups, down.astype(dtype, "C"), shape, is_odd
    )
    return result[: shape[0], : shape[1]]


@Kernel
def term_filtering(size: int) -> Callable[..., None]:
    def filtering_across_planes(
        planes: Plane,
        result: Plane,
        lines: Plane,
        pairs: Plane,
        groups: Plane,
        down: Plane,
        shape: Shape,
        is_odd: tuple[bool, bool],
    ) -> None:
        radius, lanes = down.shape[1] - 1, lane_count(planes)
        totals = stack(TOGETHER, load(pairs, (0,)))
        for top in range(0, shape[0], BAND):
            rows = min(BAND, shape[0] - top)
            for column in range(0, shape[1], lanes):
                for row in range(0, rows + 2 * radius, 2):
                    pair_up(pairs, planes, top + row, column + radius, radius, is_odd[1])
                    for k in range(len(groups)):
                        sum_across(lines[k * size :], size, row, pairs, groups[k])
                for row in range(0, rows, TOGETHER):
                    sum_down(totals, lines, down, len(down), row + radius, is_odd[0])
                    for i in range(TOGETHER):
                        store(result, (top + row + i, column), totals[i])

    return filtering_across_planes


@inline
def pair_up(pairs: Plane, planes: Plane, row: int, middle: int, radius: int, is_odd: bool) -> None:
    """List what the taps multiply in two rows, by plane and by offset."""
    lanes, last, at = lane_count(planes), planes.shape[1] - 1, 0
    for plane in range(len(planes)):
        rows = planes[plane, row], planes[plane, min(row + 1, last)]
        for i in range(2):
            for column in (middle - radius, middle, middle + radius):
                prefetch(planes, (plane, min(row + 2 + i, last), column))
        for k in range(radius + 1):
            for i in range(2):
                left, right = load(rows[i], (middle - k,)), load(rows[i], (middle + k,))
                store(pairs, (at,), right - left if is_odd else right + left)
                at += lanes


@inline
def sum_across(lines: Plane, size: int, row: int, pairs: Plane, taps: Plane) -> None:
    """Set two rows of a group of lines."""
    lanes, like = lane_count(pairs), load(pairs, (0,))
    upper, lower = stack(size, like), stack(size, like)
    for line in range(size):
        upper[line] = lower[line] = splat(0, like)
    for k in range(len(taps) // size):
        first, second = load(pairs, (2 * k * lanes,)), load(pairs, ((2 * k + 1) * lanes,))
        for line in range(size):
            tap = taps[np.uintp(k * size + line)]
            upper[line], lower[line] = fma(first, tap, upper[line]), fma(second, tap, lower[line])
    for line in range(size):
        store(lines, (line, row * lanes), upper[line])
        store(lines, (line, (row + 1) * lanes), lower[line])


@Kernel
def z_filtering(count: int) -> Callable[..., None]:
    def filtering_along_z(
        voxels: Plane,
        shape: Shape,
        start: Index,
        stacks: Plane,
        width: int,
        taps: Plane,
        reach: int,
        is_odd: bool,
    ) -> None:
        """`voxels` is a flattened frame of this shape. Each plane from `start` on gets a stack."""
        (z, top, left), lanes, area = start, lane_count(voxels), shape[1] * shape[2]
        sums = stack(count, load(voxels, (0,)))
        for row in range(stacks.shape[2]):
            for column in range(0, width, lanes):
                for plane in range(len(stacks)):  # These find their voxels in the cache.
                    here = (z + plane) * area + (top + row) * shape[2] + left + column
                    ahead = min(here + 4 * lanes, (z + plane + 1) * area - lanes)
                    for term in range(count):
                        sums[term] = splat(0, load(voxels, (0,)))
                    for k in range(reach):
                        offset = (reach - k) * area
                        # The processor cannot follow so many planes by itself.
                        prefetch(voxels, (ahead - offset,))
                        prefetch(voxels, (ahead + offset,))
                        add_to_each(sums, count, pair_at(voxels, here, offset, is_odd), taps, k)
                    for term in range(count):
                        store(stacks, (plane, term, row, column), sums[term])

    return filtering_along_z
