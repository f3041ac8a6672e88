"""The camera positions of a stitched image: a slightly sheared lattice, found from its steps.

Axis 0 is about the seams between rows of parts, and axis 1 about those between columns.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray, Window
from facetflow.raster.boxes import Box, Shape

LEAST_PERIOD, MOST_SLOPE = 24, 0.04
SEARCHED = 8192  # The period is sought in so many pixels, and then followed outwards.
SNAP, SNAP_HALO = 4, 16  # How far a crossing may move to its step, and the margin that this takes.
FOUND = 5.5  # In standard errors: for a comb of steps to be a lattice.
PLAY, MOST_PLAY = 0.12, 32  # How far a seam may lie off its line: in periods, and in pixels.


class Lines(NamedTuple):
    """Seam k lies before the pixel at `first + k * period + slope * along`."""

    first: float
    period: float
    slope: float = 0.0
    is_exact: bool = True  # If not, each part's seams are sought near these lines.

    def phases(self, across: IntArray, along: IntArray | int) -> FloatArray:
        return (across + 0.5 - self.first - self.slope * along) / self.period

    @property
    def play(self) -> int:
        return 0 if self.is_exact else min(int(PLAY * self.period), MOST_PLAY)


@dataclass(frozen=True)
class Lattice:
    lines: tuple[Lines, Lines]
    shape: Shape
    offsets: IntArray | None = None  # For each axis and part: of its first seam from the line.

    @classmethod
    def of(cls, lines: list[Lines], shape: Shape) -> "Lattice":
        """Number the lines so that no pixel lies before the first."""
        for axis, each in enumerate(lines):
            least = each.phases(
                np.array(-each.play - 3 * bool(each.play)), np.array([0, shape[1 - axis]])
            ).min()
            lines[axis] = each._replace(first=each.first + np.floor(least) * each.period)
        return cls((lines[0], lines[1]), shape)

    @property
    def counts(self) -> Shape:
        ends = (np.array(n) for n in self.shape)
        alongs = (np.array([0, n]) for n in self.shape[::-1])
        return tuple(
            int(m.phases(e, a).max()) + 2 for m, e, a in zip(self.lines, ends, alongs, strict=True)
        )

    @property
    def is_exact(self) -> bool:
        return all(each.is_exact for each in self.lines)

    def _phases(self, box: Box) -> tuple[FloatArray, FloatArray]:
        rows, columns = np.ogrid[box[-2:]]
        down, across = self.lines
        return down.phases(rows, columns if down.slope else 0), across.phases(
            columns, rows if across.slope else 0
        )

    def labels(self, box: Box) -> IntArray:
        phases = self._phases(box)
        numbers = [each.astype(np.int32) for each in phases]
        for axis, offsets in enumerate(() if self.offsets is None else self.offsets):
            nearest, places = np.rint(phases[axis]).astype(np.int32), list(numbers)
            places[axis] = nearest
            beyond = (phases[axis] - nearest) * self.lines[axis].period
            numbers[axis] = nearest - (beyond < offsets[*places])
        return numbers[0].clip(0) * self.counts[1] + numbers[1].clip(0)

    def steps_near_lines(self, values: Window, own: Box) -> FloatArray:
        """Return a row for each seam in a box: its number, then sums and squares at each offset."""
        phases, found = np.broadcast_arrays(*self._phases(own)), []
        corner, reach = boxes.corner_of(boxes.relative_to(own, values.box)), MOST_PLAY
        for axis, lines in enumerate(self.lines):
            beyond = (phases[axis] - np.rint(phases[axis])) * lines.period
            places = np.nonzero((beyond >= 0) & (beyond < 1))
            numbers = [phases[each][places].astype(int) for each in (0, 1)]
            seams, which = np.unique(
                np.ravel_multi_index((axis, *numbers), (2, *self.counts)), return_inverse=True
            )
            index = [(places[each] + corner[each])[:, None] for each in (0, 1)]
            index[axis] = (index[axis] + np.arange(-reach - 2, reach + 2)).clip(
                0, values.values.shape[axis] - 1
            )
            steps = _relative_steps(values.values[*index]) * (
                abs(np.arange(-reach, reach + 1)) <= lines.play
            )
            sums = np.zeros((len(seams), 2 * steps.shape[1]))
            np.add.at(sums, which, np.c_[steps, steps**2])
            found.append(np.c_[seams, sums])
        return np.concatenate(found)

    def refined(self, steps: FloatArray) -> "Lattice":
        """Move each seam to where its step is clearest, if that is clearly off its line."""
        seams, which = np.unique(steps[:, 0].astype(int), return_inverse=True)
        sums = np.zeros((len(seams), steps.shape[1] - 1))
        np.add.at(sums, which, steps[:, 1:])
        totals, squares = np.split(sums, 2, 1)
        # A step has a lobe of the other sign on each side, and may wander by a pixel.
        scores = abs(ndimage.correlate1d(totals, [-0.5, 1, -0.5]))
        scores *= abs(totals) > 3.5 * np.sqrt(squares)
        places = np.arange(-MOST_PLAY, MOST_PLAY + 1)
        found = places[(scores / (1 + abs(places) / 12)).argmax(1)]
        # Without a step, the data that ends just beyond a line belongs to the part before it.
        play = np.take([each.play for each in self.lines], seams // math.prod(self.counts))
        before, after = (squares[range(len(seams)), MOST_PLAY + n * play] == 0 for n in (-1, 1))
        offsets = np.zeros((2, *self.counts), np.int8)
        offsets.flat[seams] = np.where(scores.any(1), found, (play + 3) * (1 * after - before))
        return replace(self, offsets=offsets)


def _steps(lines: FloatArray) -> FloatArray:
    """Return each rise along the rows, less the mean of its two neighbours."""
    return -np.diff(lines, 3) / 2


def _relative_steps(lines: FloatArray) -> FloatArray:
    """Limit the steps in each row to a few times the usual, so that no edge outvotes a seam."""
    steps = np.nan_to_num(_steps(lines))
    return np.tanh(steps / (6 * np.mean(np.sqrt(abs(steps)), 1, keepdims=True) ** 2 + 1e-30))


def evidence_in(band: FloatArray) -> FloatArray:
    """Return how surely there is a step before each column of a band, from 0 to 1."""
    steps = _steps(band)
    means = np.nansum(steps, 0) / np.sqrt(np.isfinite(steps).sum(0).clip(1))
    usual = ndimage.median_filter(abs(means), 21) + 1e-3 * abs(means).mean() + 1e-30
    is_peak = abs(means) >= ndimage.maximum_filter(abs(means), 3)  # A step has a lobe on each side.
    return np.pad(is_peak * means**2 / (means**2 + (6 * usual) ** 2), (2, 1))


def find_lines(evidence: FloatArray, places: FloatArray, period: float | None) -> Lines | None:
    """Take the evidence of bands at these places along the seams, and any period that is given."""
    length, span = evidence.shape[1], float(np.ptp(places))
    start = max(length - SEARCHED, 0) // 2

    def aligned(slope: float) -> FloatArray:
        shifts = np.rint(slope * (places - places.mean())).astype(int)
        return np.mean([np.roll(each, -n) for each, n in zip(evidence, shifts, strict=True)], 0)

    slopes = np.arange(-int(MOST_SLOPE * span), int(MOST_SLOPE * span) + 1) / max(span, 1)
    slope = float(max(slopes, key=lambda each: np.var(aligned(each)) * (1 + 0.05 * (each == 0))))
    profile = aligned(slope)
    middle = ndimage.maximum_filter(profile, 3)[start : start + SEARCHED]
    low, high = (0.99 * period, 1.01 * period) if period else (LEAST_PERIOD, len(middle) / 2.2)
    # The last teeth of neighbouring periods lie about a pixel apart.
    periods = np.exp(np.arange(np.log(low), np.log(high), 1 / len(middle)))
    score, first, found = _best_comb(middle, periods)
    if score < (FOUND - 1.5 if period else FOUND):
        return Lines(0, period) if period else None
    first, found, peaks, weights = _followed(profile, first + start, found)
    votes = np.bincount(peaks % round(found), weights)
    if not slope and votes.max() > 0.75 * votes.sum():
        return Lines(int(votes.argmax()), round(found))
    return Lines(first - slope * float(places.mean()), found, slope, is_exact=False)


def _best_comb(profile: FloatArray, periods: FloatArray) -> tuple[float, float, float]:
    """Return how far the best teeth stand out, where the first is, and their period.

    One real edge makes no lattice, so each comb's highest tooth is left out.
    """
    spread = 1.5 * float(np.minimum(profile, np.quantile(profile, 0.9)).std()) + 0.01
    padded, best = (
        np.pad((profile - profile.mean()) / spread, (0, len(profile) + 2)),
        (0.0, 0.0, 0.0),
    )
    for period in periods.tolist():
        starts = np.rint(np.arange(0, len(profile), period)).astype(int)
        teeth = sliding_window_view(padded, min(int(period) + 1, len(profile)))[starts]
        scores = (teeth.sum(0) - teeth.max(0)) / np.sqrt(max(len(profile) / period - 1, 1))
        best = max(best, (float(scores.max()), float(scores.argmax()), period))
    return best


def _followed(
    profile: FloatArray, first: float, period: float
) -> tuple[float, float, IntArray, FloatArray]:
    """Fit a line to the peaks near the teeth, ever further out; also return those, weighted."""
    numbers = np.arange(np.ceil((3 - first) / period), (len(profile) - 3 - first) / period)
    middle = (len(profile) / 2 - first) / period
    for reach in SEARCHED * 2.0 ** np.arange(-1, max(np.log2(len(profile) / SEARCHED), 0) + 1):
        some = numbers[abs(numbers - middle) * period <= reach]
        near = (np.rint(first + some * period).astype(int)[:, None] + np.arange(-2, 3)).clip(
            0, len(profile) - 1
        )
        peaks, heights = near[range(len(near)), profile[near].argmax(1)], profile[near].max(1)
        weights = (heights - np.median(profile)).clip(1e-3) ** 2
        period, first = np.polyfit(some, peaks, 1, w=weights) if len(some) > 1 else (period, first)
    return float(first), float(period), peaks, weights


def snapped(values: FloatArray, labels: IntArray) -> IntArray:
    """Move each crossing of a seam by a few pixels, to where there is a clearer step."""
    labels, middle = labels.copy(), 2 * SNAP
    for axis in 0, 1:
        own, parts = np.moveaxis(values, axis, 1), np.moveaxis(labels, axis, 1)
        rows, columns = np.nonzero(parts[:, 1:] != parts[:, :-1])
        index = (columns[:, None] + 1 + np.arange(-middle, middle)).clip(0, own.shape[1] - 1)
        beside = (rows[:, None] + np.arange(-3, 4)).clip(0, len(own) - 1)
        rises = np.nan_to_num(np.diff(own[beside[..., None], index[:, None]]))
        rises = np.average(rises, 1, [1, 1, 2, 4, 2, 1, 1])
        sizes = abs(rises - np.median(rises, 1, keepdims=True))
        near = sizes[:, middle - 1 - SNAP : middle + SNAP] / (
            1 + abs(np.arange(-SNAP, SNAP + 1)) / 6
        )
        moves = (near.argmax(1) - SNAP) * (near.max(1, initial=0) > 4 * np.median(sizes, 1))
        first, second = parts[rows, columns], parts[rows, columns + 1]
        for k in range(1, SNAP + 1):
            parts[rows[moves >= k], index[moves >= k, middle + k - 1]] = first[moves >= k]
            parts[rows[moves <= -k], index[moves <= -k, middle - k]] = second[moves <= -k]
    return labels
