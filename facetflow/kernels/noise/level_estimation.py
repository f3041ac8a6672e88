"""Estimate the noise level against the signal, and against position, from 8 x 8 blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise import evidence, regression
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.curve_fitting import LAWS, Law, fit_curve
from facetflow.kernels.noise.evidence import Evidence, Groups, Measures
from facetflow.kernels.noise.regression import Range
from facetflow.kernels.noise.sample import with_holes_interpolated

SIZE = 8
BLOCKS_IN_BIN, LEAST_IN_BIN, MOST_BINS = 60, 20, 10
LEAST_TOLERANCE = 0.04  # No law holds more exactly than this.
SQUARE = 32  # The side of the squares whose levels are compared; a patch has four.
LEAST_IN_SQUARE, LEAST_SQUARES = 24, 8
LEAST_VARIATION = 1.6  # Levels that do not surely differ by this factor count as one.
PLAIN = 1.35  # A square's noise is plain if its range of levels spans less than this factor.
EXACT = 1e-3  # Blocks that vary less, in a sample scaled to 100, hold only the rounding of floats.
STEEPER = 1.5  # A factor on the ratio of the energies at middle and at the highest frequencies.
COUNTS = (
    4.0  # The level of a dim image of photon counts is below so many times that of its rounding.
)
NOISE_SHARE = 0.6  # Plain white noise has at least this share of a group's energy.
# Two quantiles of the mean square of 4 x 4 mixed fourth differences, in white noise of level 1.
FINEST = {0.2: 0.42, 0.75: 1.29}
EVEN = 1.1, 1.3  # Levels from the two that differ by the first factor are even, by the second not.


class Storage(NamedTuple):
    """What the way in which an image was stored has done to its noise."""

    least_level: float  # That of its rounding.
    valid_share: float  # Of the pixels in blocks; the others are interpolated.

    def features(self, energy: Plane) -> Plane:
        rounding = np.log(self.least_level**2 / energy).clip(-6, 3)
        return np.column_stack([rounding, np.full(len(energy), self.valid_share)])


class Level(NamedTuple):
    """The noise's standard deviation, up to a factor that the spectrum settles."""

    curve: Curve
    bounds: tuple[float, float] | None = None  # The lowest and highest multiple, if that varies.
    multiples: Plane = np.zeros(0)  # Of the curve in each square, by its number; NaN if unknown.
    is_plain: NDArray[np.bool_] = np.zeros(0, bool)  # Whether a square's multiple is sure.

    def of_blocks(self, measures: Measures) -> Plane:
        """Return the level in each block, of any size."""
        blocks = measures.blocks
        levels = self.curve.at(blocks.means.astype(float))
        if not self.bounds:
            return levels
        multiples = np.nan_to_num(self.multiples, nan=self.bounds[1]).clip(*self.bounds)
        last = round(np.sqrt(blocks.energies.shape[1])) - 1
        corners = (square_of(blocks.places + np.array([0, k, k])) for k in (0, last))
        return levels * np.maximum(*(multiples.take(each, mode="clip") for each in corners))


def square_of(places: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return the numbers of the squares at these patches, rows and columns."""
    return 4 * places[:, 0] + 2 * (places[:, 1] // SQUARE) + places[:, 2] // SQUARE


def estimate_level(measures: Measures, storage: Storage, law: Law | None = None) -> Level:
    """Explain the blocks' noise by their values, by their positions, or by both.

    A `law` that is given is taken to hold everywhere.
    """
    whole = evidence.gather(measures)
    values, levels = _levels(measures, bins_of(measures), whole, storage)
    curve = _level_curve(values, levels, [law] if law else LAWS)
    squares, (own, groups) = squares_of(measures)
    if law or len(squares) < LEAST_SQUARES:
        return Level(curve)
    values, levels = _levels(own, groups, whole, storage, by_value=False)
    # Only the level may vary, so a square with a steeper spectrum than the quietest holds texture.
    levels = levels._replace(low=np.where(_is_steep(own, groups, levels.estimate), 0, levels.low))
    level = _by_position(squares, values, levels, curve)
    if (
        curve.is_flat
        or not (flat := _by_position(squares, values, levels, Curve(curve.scale))).bounds
    ):
        return level
    # If areas with different noise also differ in value, a curve seems to explain some of it.
    if level.bounds:
        return flat if np.divide(*level.bounds) < 1.5 * np.divide(*flat.bounds) else level
    strays = (levels.high < PLAIN * levels.low) & (levels.low > 1.5 * curve.at(values))
    return flat if strays.sum() >= 2 + len(squares) // 30 else level


def is_noise_free(measures: Measures, storage: Storage) -> bool:
    """Whether some blocks are exact and none hold plain noise, as in an image that was computed."""
    if np.quantile(measures.bands[0, :, -3], evidence.CLASS_ENDS[0]) > EXACT**2:
        return False
    whole, groupings = evidence.gather(measures), [(measures, bins_of(measures))]
    squares, by_square = squares_of(measures)
    groupings += [by_square] if len(squares) else []
    found = [_levels(*each, whole, storage)[1] for each in groupings]
    has_noise = any(((each.high > EXACT) & (each.high < PLAIN * each.low)).any() for each in found)
    return bool(found[0].high.min() < EXACT and not has_noise)


def _is_steep(measures: Measures, groups: Groups, levels: Plane) -> NDArray[np.bool_]:
    """Mark the groups whose spectrum falls much faster than in those of the lowest levels."""
    bands = measures.bands.sum(0)
    slopes = np.bincount(groups, bands[:, 1]) / np.bincount(groups, bands[:, 4])
    return slopes > STEEPER * max(np.median(slopes[levels <= np.quantile(levels, 0.25)]), 1)


def white_level_curve(patches: Plane, measures: Measures, storage: Storage, law: Law) -> Curve:
    """Return the curve of noise that is known to be white, and to follow this law.

    Such noise is as strong at the very highest frequencies, where optics leave no signal. So it
    is measured there, as far as the regression finds that possible.
    """
    groups, (patch, row, column) = bins_of(measures), measures.blocks.places.T
    _, likely = _levels(measures, groups, evidence.gather(measures), storage)
    finest = np.diff(np.diff(with_holes_interpolated(patches)[0], 4, axis=1), 4, axis=2) / 70
    squares = sliding_window_view(finest, (SIZE - 4, SIZE - 4), (1, 2))[patch, row, column]
    energies, counts = np.square(squares, dtype=float).mean((1, 2)), np.bincount(groups)
    quantiles = [np.quantile(energies[groups == each], list(FINEST)) for each in range(len(counts))]
    quiet, busy = np.sqrt(np.divide(quantiles, list(FINEST.values()))).T
    # Where those frequencies are patchy, they hold sharp detail too.
    trust = np.interp(busy / (quiet + 1e-20), EVEN, [1, 0])
    levels = np.minimum(quiet, likely.estimate ** (1 - trust) * likely.high**trust)
    values = np.bincount(groups, measures.blocks.means) / counts
    return fit_curve(values, np.maximum(levels, storage.least_level / 2), laws=[law])


def bins_of(measures: Measures) -> Groups:
    """Group the blocks by their means. Wide bins are split, since few pixels may be bright."""
    order = np.argsort(measures.blocks.means)
    means = measures.blocks.means[order].astype(float)
    ranks = np.arange(len(means)) / len(means) + (means - means[0]) / (np.ptp(means) or 1) / 2
    count = np.clip(len(means) // BLOCKS_IN_BIN, 1, MOST_BINS)
    starts = [0]
    for start in np.searchsorted(ranks, np.arange(1, 1.5 * count) / count):
        start = min(start, len(means) - LEAST_IN_BIN)
        if start >= starts[-1] + LEAST_IN_BIN:
            starts.append(start)
    groups = np.empty(len(means), np.intp)
    groups[order] = np.repeat(np.arange(len(starts)), np.diff([*starts, len(means)]))
    return groups


def squares_of(measures: Measures) -> tuple[NDArray[np.intp], tuple[Measures, Groups]]:
    """Return the numbers of the squares that hold enough blocks, and those blocks in groups."""
    numbers = square_of(measures.blocks.places)
    is_full = np.bincount(numbers) >= LEAST_IN_SQUARE
    kept = is_full[numbers]
    groups = (np.cumsum(is_full) - 1)[numbers[kept]]
    return np.flatnonzero(is_full), (measures if kept.all() else measures.only(kept), groups)


def features(found: Evidence, whole: Evidence, storage: Storage) -> Plane:
    """Return what the regression knows of each group: its own evidence, and the whole sample's."""
    contrast = abs(found.value - whole.value) / np.sqrt(found.energy)
    return np.column_stack(
        [
            found.features,
            np.broadcast_to(whole.features, found.features.shape),
            np.log(found.energy / whole.energy).clip(-4, 10),
            np.log1p(contrast).clip(0, 8),
            storage.features(found.energy),
        ]
    )


def _levels(
    measures: Measures, groups: Groups, whole: Evidence, storage: Storage, by_value: bool = True
) -> tuple[Plane, Range]:
    """Return the value of each group's quieter blocks, and the range of their noise level."""
    found = evidence.gather(measures, groups)
    shares = np.array(regression.predict("level", features(found, whole, storage)))
    # Where most pixels hold next to no photon, the noise of bright groups is like texture beside
    # them. A bin that is plain noise by itself is taken for noise; a square only may be.
    if whole.energy[0] < (COUNTS * storage.least_level) ** 2:
        alone = np.array(regression.predict("level", features(found, found, storage)))
        is_plain = (alone[2] < PLAIN**2 * alone[0]) & (
            alone[0] > np.maximum(shares[2], NOISE_SHARE)
        )
        raised = slice(None) if by_value else slice(2, None)
        shares[raised] = np.where(is_plain, alone, shares)[raised]
    levels = np.sqrt(shares[..., 0] * found.energy)
    return found.value, Range(*np.maximum(levels, storage.least_level / 2))


def _level_curve(values: Plane, levels: Range, laws: Sequence[Law]) -> Curve:
    """Fit a curve, on which a level that is hidden in texture has little pull."""
    below, above = (np.hypot(each, LEAST_TOLERANCE) for each in np.diff(np.log(levels), axis=0))
    return fit_curve(values, levels.estimate, below, above, laws)


def _by_position(squares: NDArray[np.intp], values: Plane, levels: Range, curve: Curve) -> Level:
    """Compare the level in each square with a curve. Only plain noise can raise the bounds."""
    low, middle, high = (each / curve.at(values) for each in levels)
    plain = high < PLAIN * low
    if plain.sum() < max(4, len(squares) // 10):
        return Level(curve)
    least, most = 2 + len(squares) // 50, -2 - plain.sum() // 20
    if np.sort(low[plain])[most] < LEAST_VARIATION * np.sort(high)[least]:
        return Level(curve)
    multiples, is_plain = np.full(squares[-1] + 2, np.nan), np.zeros(squares[-1] + 2, bool)
    multiples[squares], is_plain[squares] = middle, plain
    bounds = float(np.sort(middle)[least]), float(np.sort(middle[plain])[most])
    return Level(curve, bounds, multiples, is_plain)
