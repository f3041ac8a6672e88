"""Minimal-curvature filters in three dimensions.

Each plane is the Hermite plate of `hermite`, and the bending along z of a cubic spline through the
planes is added to the energy. Elements with slopes along z would sag between planes that are far
apart, and give those slopes the wrong size.

A filter is not separable, but it is the 2-D filter plus a few products of a filter along z and one
in the plane. Those along z sum to zero, so a volume of equal planes gets exactly the 2-D result.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from facetflow.blas import one_blas_thread
from facetflow.kernels.compiler import Kernel, Plane
from facetflow.kernels.plate import convolution, hermite
from facetflow.kernels.plate.convolution import Filter, moment, separable_terms
from facetflow.kernels.plate.hermite import Stiffness
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import fma, lane_count, lanes_for, load, splat, stack, store
from facetflow.raster.boxes import Index, Shape

# For each filter, its derivative along z, and the name of its part in the plane.
PARTS = {name: (0, name) for name in convolution.ORDERS}
PARTS |= {"z": (1, "value"), "zr": (1, "r"), "zc": (1, "c"), "zz": (2, "value")}
PROBES = 24  # At so many frequencies down and across, the responses along z are sampled.
MOST_TERMS = 24
TOGETHER = 4  # How many filters along z share one pass.


@dataclass(frozen=True)
class VolumeFilter:
    """`own` on each plane, plus the sum of `terms[k]` on the result of `along_z[k]`."""

    own: Filter | None  # A derivative along z has none.
    along_z: Plane  # The taps at offsets from 1 up, which apply to differences from the centre.
    terms: tuple[Filter, ...]
    z_order: int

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
        return VolumeFilter(None if order else flat, along_z, tuple(terms), order)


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


def apply(frame: Plane, corner: Index, shape: Shape, each: VolumeFilter) -> Plane:
    """Filter the part of one plane of a frame that has this shape and starts at this voxel.

    The frame is finite around that, with a strip of lanes to spare on the right.
    """
    filters = [*filter(None, [each.own]), *each.terms]
    (z, row, column), radius = corner, filters[0].radius
    rows, columns = (size + 2 * radius for size in shape)
    start = z, row - radius, column - radius
    planes = aligned((TOGETHER, rows, columns + lanes_for(frame.dtype)), frame.dtype)
    total = np.zeros(shape, frame.dtype)
    for first in range(0, len(each.terms), TOGETHER):
        terms = each.terms[first : first + TOGETHER]
        taps = np.zeros((each.along_z.shape[1], TOGETHER), frame.dtype)
        taps[:, : len(terms)] = each.along_z[first : first + TOGETHER].T
        z_filtering()(frame, planes, taps, start, columns, each.z_order == 1)
        for plane, term in zip(planes, terms, strict=False):
            total += convolution.apply(plane, (shape[0], shape[1]), {"": term})[""]
    if each.own:
        planes[0, :, :columns] = frame[z, start[1] : start[1] + rows, start[2] : start[2] + columns]
        total += convolution.apply(planes[0], (shape[0], shape[1]), {"": each.own})[""]
    return total


@Kernel
def z_filtering() -> Callable[..., None]:
    def filtering_along_z(
        frame: Plane, planes: Plane, taps: Plane, start: Index, width: int, is_odd: bool
    ) -> None:
        z, top, left = start
        sums = stack(TOGETHER, load(frame, start))
        for row in range(planes.shape[1]):
            for column in range(0, width, lane_count(frame)):
                centre = load(frame, (z, top + row, left + column))
                for term in range(TOGETHER):
                    sums[term] = splat(0, centre)
                for k in range(len(taps), 0, -1):
                    before = load(frame, (z - k, top + row, left + column)) - centre
                    after = load(frame, (z + k, top + row, left + column)) - centre
                    pair = after - before if is_odd else after + before
                    for term in range(TOGETHER):
                        sums[term] = fma(pair, taps[k - 1, term], sums[term])
                for term in range(TOGETHER):
                    store(planes, (term, row, column), sums[term])

    return filtering_along_z
