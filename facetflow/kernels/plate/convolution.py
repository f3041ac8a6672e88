"""Apply wide filters that are even or odd along each axis: by separable passes, or by FFT."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import (
    Lanes,
    Stack,
    fma,
    lane_count,
    lanes_for,
    load,
    prefetch,
    splat,
    stack,
    store,
)

# The derivatives by row and by column that a filter can estimate.
ORDERS = {"value": (0, 0), "r": (1, 0), "c": (0, 1), "rr": (2, 0), "rc": (1, 1), "cc": (0, 2)}
# Passes cost in proportion to the radius, and beyond this one the FFT is faster.
FFT_RADIUS = 32
# The passes take a band of rows at a time, and finish several rows together.
BAND, TOGETHER = 520, 5


@dataclass(frozen=True)
class Filter:
    """A sum of outer products `down[k] x across[k]`, each given by its taps at offsets from 0 up.

    The result at a pixel is the sum of the taps times the pixels at their offsets.
    """

    down: NDArray[Any]
    across: NDArray[Any]
    orders: tuple[int, int]
    scale: float = 1.0  # Its response to the monomial whose derivative of these orders is 1.

    @classmethod
    def fitted(cls, quadrant: NDArray[Any], orders: tuple[int, int], tolerance: float) -> "Filter":
        """Keep the terms that the tolerance needs, and make the result exact on quadrics."""
        down, across = separable_terms(quadrant, tolerance * abs(quadrant).sum())
        # Symmetry cancels the other moments up to the second, and `apply` sets the sum itself.
        moments = [orders] if 1 in orders else [(2, 0), (0, 2)]
        taps = np.eye(len(quadrant))
        rows = np.array([np.outer(moment(down, p), moment(taps, q)).ravel() for p, q in moments])
        wanted = [(each == orders) * max(each) for each in moments]
        change = np.linalg.lstsq(rows, wanted - rows @ across.ravel(), 1e-12)[0]
        return cls(down, across + change.reshape(across.shape), orders)

    @property
    def radius(self) -> int:
        return int(self.down.shape[1]) - 1

    @property
    def gain(self) -> float:
        return self.scale if self.orders == (0, 0) else 0.0

    @property
    def transposed(self) -> "Filter":
        return Filter(self.across, self.down, self.orders[::-1], self.scale)

    @functools.cached_property
    def passes(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The same filter as the passes apply it: offsets along a row, taps there, and taps down.

        The terms are recombined so that each has a tap of 1 at one of the first offsets, where the
        others have none. Only the remaining offsets have taps listed, and cost multiplications.
        """
        basis, pivots = np.linalg.svd(self.across[:, 1:], full_matrices=False)[2], []
        for row in basis:  # Gauss-Jordan elimination
            pivots.append(pivot := abs(row).argmax())
            unit = row / row[pivot]
            basis -= np.outer(basis[:, pivot], unit)
            row[:] = unit
        others = np.delete(np.arange(self.radius), pivots)[::-1]
        # The pass along rows works on differences from the centre, so that an offset costs no
        # digits and a constant gives exactly zero. What that leaves out is one more pass down the
        # columns, over the steps between rows, whose taps are summed from the far end.
        down = self.across[:, 1:].T[pivots] @ self.down
        if self.orders[1] != 1:
            rest = moment(self.across, 0) @ self.down
            down = np.vstack([down, [0, *rest[:0:-1].cumsum()[::-1]]])
        return np.r_[pivots, others] + 1, basis[:, others], down

    def taps(self) -> NDArray[Any]:
        """Return the whole square of taps."""
        down, across = (
            np.concatenate([(-1) ** order * half[:, :0:-1], half], axis=1)
            for half, order in zip((self.down, self.across), self.orders, strict=True)
        )
        taps = down.T @ across
        taps[self.radius, self.radius] += self.gain - taps.sum()
        return taps


def separable_terms(quadrant: NDArray[Any], error: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the fewest outer products whose sum misses the taps by at most `error` in all."""
    down, sizes, across = np.linalg.svd(quadrant)
    rank, left_out = 0, quadrant.copy()
    while abs(left_out).sum() > error:
        left_out -= sizes[rank] * np.outer(down[:, rank], across[rank])
        rank += 1
    return down.T[:rank], sizes[:rank, None] * across[:rank]


def moment(halves: NDArray[Any], power: int) -> NDArray[Any]:
    """Return the moments of whole filters whose parity is that of the power."""
    offsets = np.arange(halves.shape[1])
    return halves @ (offsets**power * np.where(offsets, 2.0, 1.0))


def gaussian(sigma: float) -> dict[str, Filter]:
    """Return the first and the pure second derivatives of a Gaussian."""
    x = np.arange(int(4 * sigma + 1.5)) / sigma
    bell = np.exp(-x * x / 2)
    profiles = bell, x * bell, (x * x - 1) * bell
    level, slope, bend = (each[None] / moment(each[None], k) for k, each in enumerate(profiles))
    bend *= 2
    bend[0, 0] -= moment(bend, 0)[0]
    pairs = {"r": (slope, level), "c": (level, slope), "rr": (bend, level), "cc": (level, bend)}
    return {name: Filter(*pair, ORDERS[name]) for name, pair in pairs.items()}


def apply(
    frame: Plane, shape: tuple[int, int], filters: Mapping[str, Filter], exact: bool = False
) -> dict[str, Plane]:
    """Filter the part of this shape that lies one radius inside a frame's first row and column.

    The frame is finite, but for a strip of lanes to spare on the right. The passes give the same
    bits for any tiling; `exact` asks for them even where the FFT is faster.
    """
    if next(iter(filters.values())).radius > FFT_RADIUS and not exact:
        return _by_fft(frame, shape, filters)
    return {name: _by_passes(frame, shape, each) for name, each in filters.items()}


def _by_fft(
    frame: Plane, shape: tuple[int, int], filters: Mapping[str, Filter]
) -> dict[str, Plane]:
    from scipy import fft  # Slow to import, and only wide filters need it.

    radius = next(iter(filters.values())).radius
    height, width = (size + 2 * radius for size in shape)
    rows, columns = (fft.next_fast_len(size, real=True) for size in (height, width))
    # The FFT's rounding grows with the values, so their trend bypasses it.
    level, slopes = _trend(frame[radius : height - radius, radius : width - radius])
    by_row, by_column = (
        (slope * (np.arange(size) - size // 2)).astype(frame.dtype)
        for slope, size in zip(slopes, (height, width), strict=True)
    )
    padded = np.zeros((height, columns), frame.dtype)
    np.subtract(frame[:height, :width], level, out=padded[:, :width])
    padded[:, :width] -= by_column
    padded[:, :width] -= by_row[:, None]
    spectrum = fft.fft(fft.rfft(padded), rows, axis=0, overwrite_x=True)
    del padded
    results = {}
    for name, each in filters.items():
        down = _transform(each.down, each.orders[0], np.fft.fftfreq(rows))
        across = _transform(each.across, each.orders[1], np.fft.rfftfreq(columns))
        # Summed in float32, the terms would not cancel at the low frequencies, which are strong.
        down = np.vstack([down, np.ones_like(down[0])])
        across = np.vstack([across, np.zeros_like(across[0])])
        across[-1] = each.gain - down[:, 0] @ across[:, 0]
        response = np.empty(spectrum.shape, frame.dtype)
        for top in range(0, rows, 16):  # Products this small also keep BLAS to one thread.
            response[top : top + 16] = down[:, top : top + 16].T @ across
        product = spectrum * response
        if odd := each.orders.count(1):
            product *= 1j**odd
        product = fft.ifft(product, axis=0, overwrite_x=True)[radius : height - radius]
        results[name] = fft.irfft(product, columns)[:, radius : width - radius]
        if each.gain:
            results[name] += each.gain * by_column[radius:-radius]
            results[name] += each.gain * by_row[radius:-radius, None]
        if sum(each.orders) < 2:
            of_trend = {(0, 0): level, (1, 0): slopes[0], (0, 1): slopes[1]}[each.orders]
            results[name] += each.scale * of_trend
    return results


def _trend(plane: Plane) -> tuple[float, list[float]]:
    """Return a rough level and slopes; these have few digits, so that their multiples are exact."""
    sparse = plane[::8, ::8].astype(float)
    slopes = [np.diff(sparse, axis=axis).sum() / (8 * sparse.size) for axis in (0, 1)]
    digits, exponents = np.frexp(slopes)
    level = float(plane.dtype.type(sparse.mean()))
    return level, np.ldexp(np.round(digits * 256) / 256, exponents).tolist()


def _transform(halves: NDArray[Any], order: int, frequencies: NDArray[Any]) -> NDArray[Any]:
    """Return the frequency responses of 1-D filters, those of odd ones divided by i."""
    whole = np.fft.rfft(halves, round(1 / frequencies[1]))
    picked = whole[:, np.round(abs(frequencies) / frequencies[1]).astype(int)]
    return (
        -2 * picked.imag * np.sign(frequencies) if order == 1 else 2 * picked.real - halves[:, :1]
    )


def _by_passes(frame: Plane, shape: tuple[int, int], each: Filter) -> Plane:
    offsets, across, down = each.passes
    lanes, is_odd = lanes_for(frame.dtype), tuple(order == 1 for order in each.orders)
    result = aligned((shape[0], shape[1] + lanes), frame.dtype)
    lines = aligned((len(across) + 1, (BAND + 2 * each.radius + TOGETHER) * lanes), frame.dtype)
    taps = in_lanes(across, frame.dtype), down.astype(frame.dtype)
    separable(len(across))(frame, result, lines, offsets, *taps, shape, is_odd, each.gain)
    return result[:, : shape[1]]


def in_lanes(taps: NDArray[Any], dtype: np.dtype[Any]) -> Plane:
    """Return the taps of some filters for `add_to_each`, each repeated to fill a register."""
    repeated = taps.T.repeat(lanes_for(dtype))
    result = aligned(repeated.shape, dtype)
    result[: len(repeated)] = repeated
    return result


@Kernel
def separable(rank: int) -> Callable[..., None]:
    def separable_filtering(
        frame: Plane,
        result: Plane,
        lines: Plane,
        offsets: Any,
        across: Plane,
        down: Plane,
        shape: Any,
        is_odd: Any,
        gain: float,
    ) -> None:
        # Rows go first: their loads straddle cache lines, and all terms can share them.
        radius, lanes, like = len(offsets), lane_count(frame), load(frame, (0, 0))
        sums, totals = stack(rank, like), stack(TOGETHER, like)
        for top in range(0, shape[0], BAND):
            rows = min(BAND, shape[0] - top)
            for column in range(0, shape[1], lanes):
                above, middle = like, column + radius
                for row in range(rows + 2 * radius):
                    pixels, ahead = frame[top + row], min(top + row + 2, len(frame) - 1)
                    for at in (column, middle, middle + radius):
                        prefetch(frame, (ahead, at))
                    for term in range(rank):
                        sums[term] = pair_at(pixels, middle, offsets[term], is_odd[1])
                    for k, offset in enumerate(offsets[rank:]):
                        add_to_each(
                            sums, rank, pair_at(pixels, middle, offset, is_odd[1]), across, k
                        )
                    for term in range(rank):
                        store(lines, (term, row * lanes), sums[term])
                    centre = load(pixels, (middle,))
                    store(lines, (rank, row * lanes), centre - above)
                    above = centre
                for row in range(0, rows, TOGETHER):
                    sum_down(totals, lines, down, rank, row + radius, is_odd[0])
                    for i in range(TOGETHER):  # A constant count keeps the totals in registers.
                        if row + i < rows:
                            centre = load(frame, (top + row + i + radius, middle))
                            store(result, (top + row + i, column), fma(centre, gain, totals[i]))

    return separable_filtering


@inline
def pair_at(values: Plane, middle: int, offset: int, is_odd: bool) -> Lanes:
    """Return what a tap multiplies: the values to both sides, as differences from the middle."""
    before, after = load(values, (middle - offset,)), load(values, (middle + offset,))
    centre = load(values, (middle,))
    return after - before if is_odd else (after - centre) + (before - centre)


@inline
def add_to_each(sums: Stack, count: int, pair: Lanes, taps: Plane, k: int) -> None:
    """Add a pair to the sums of several filters, times the kth tap of each."""
    for term in range(count):
        sums[term] = fma(pair, load(taps, ((k * count + term) * lane_count(taps),)), sums[term])


@inline
def sum_down(totals: Stack, lines: Plane, down: Plane, rank: int, row: int, is_odd: bool) -> None:
    """Finish a few rows at once, whose sums do not wait for one another."""
    for i in range(TOGETHER):
        totals[i] = splat(0, load(lines, (0, 0)))
    for term in range(len(down)):
        # A line beyond the rank holds steps, which lie between rows and have the other symmetry.
        line, taps, are_steps = lines[term], down[term], term == rank
        above, subtracts, k = row + are_steps, is_odd != are_steps, len(taps) - 1
        while k % TOGETHER:
            add_pairs(totals, line, taps[k], above - k, row + k, subtracts)
            k -= 1
        while k:
            for _ in range(TOGETHER):  # Unrolled, neighbouring taps share most of their loads.
                add_pairs(totals, line, taps[np.uintp(k)], above - k, row + k, subtracts)
                k -= 1
        for i in range(TOGETHER):
            totals[i] = fma(load(line, ((row + i) * lane_count(line),)), taps[0], totals[i])


@inline
def add_pairs(totals: Stack, line: Plane, tap: float, above: int, below: int, odd: bool) -> None:
    """Add one tap's share to each total, from the rows that follow these two."""
    lanes = lane_count(line)
    for i in range(TOGETHER):
        before, after = load(line, ((above + i) * lanes,)), load(line, ((below + i) * lanes,))
        totals[i] = fma(after - before if odd else after + before, tap, totals[i])
