"""Estimate the noise level against the signal, and against position, from 8 x 8 blocks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.blocks import Blocks, frequencies, noise_floor
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.curve_fitting import fit_curve

SIZE = 8
FINE = frequencies(SIZE).ravel() >= 5.5
MEDIUM = (frequencies(SIZE).ravel() >= 3) & ~FINE
BLOCKS_IN_BIN, LEAST_IN_BIN, MOST_BINS = 60, 20, 12
SQUARE = 32  # The side of the squares whose levels are compared; a patch has four.
LEAST_IN_SQUARE = 24
EVEN = 2.5  # The most that the blocks of a square of noise differ, in their standard deviations.
LEAST_EVEN_SHARE = 0.1
LEAST_VARIATION = 1.9  # Levels that differ by less than this factor count as one.
SHARE_DISCOUNT = 0.07


class Band(NamedTuple):
    """The mean energy of each block in one band of frequencies."""

    energies: Plane
    freedom: int


class Level(NamedTuple):
    """The standard deviation of the coefficients in one band."""

    curve: Curve
    bounds: tuple[float, float] | None  # The lowest and highest multiple of it, if that varies.
    squares: NDArray[np.intp]  # The numbers of those squares that hold enough blocks,
    multiples: Plane  # their multiples of the curve,
    even: NDArray[np.bool_]  # and whether the blocks in them are as alike as those of noise.


def square_of(places: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return the numbers of the squares at these patches, rows and columns."""
    return 4 * places[:, 0] + 2 * (places[:, 1] // SQUARE) + places[:, 2] // SQUARE


def estimate_level(blocks: Blocks, least_level: float, sparse: bool = False) -> Level:
    """Explain the blocks' noise by their values, by their positions, or by both."""
    band = _clearest_band(blocks, least_level)
    level = _by_position(blocks, band, _level_curve(blocks, band, sparse))
    if level.bounds and not level.curve.is_flat:
        # If areas with different noise also differ in value, a curve seems to explain some of it.
        flat = _by_position(blocks, band, Curve(level.curve.scale))
        if (
            flat.bounds
            and flat.bounds[1] / flat.bounds[0] < 1.5 * level.bounds[1] / level.bounds[0]
        ):
            return flat
    return level


def _clearest_band(blocks: Blocks, least_level: float) -> Band:
    """Return the fine band, or the medium one where the noise is correlated and shows better."""
    some = blocks.energies[:: 1 + len(blocks.means) // 500] + least_level**2
    typical = np.median(some / some[:, FINE].mean(1, keepdims=True), axis=0)

    def whitened(chosen: NDArray[np.bool_]) -> Band:
        weights = np.where(chosen, typical[chosen].mean() / typical, 0) / chosen.sum()
        energies = (blocks.energies @ weights.astype(blocks.energies.dtype)).astype(float)
        return Band(np.maximum(energies, least_level**2 / 2), int(chosen.sum()))

    fine = whitened(FINE)
    if typical[MEDIUM].mean() < 3 * typical[FINE].mean():
        return fine
    medium = whitened(MEDIUM)
    fine_floor, medium_floor = noise_floor(*fine), noise_floor(*medium)
    correlated = medium_floor.variance > 3 * fine_floor.variance
    return medium if correlated and medium_floor.share > 0.8 * fine_floor.share else fine


def _level_curve(blocks: Blocks, band: Band, sparse: bool) -> Curve:
    """Fit a curve to the noise floors of bins of the blocks' means."""
    order = np.argsort(blocks.means, kind="stable")
    means, energies = blocks.means[order].astype(float), band.energies[order]
    # Bins are of equal count, but are split where they are wide: few pixels may be bright.
    ranks = np.arange(len(means)) / len(means) + (means - means[0]) / (np.ptp(means) or 1) / 2
    count = np.clip(len(means) // BLOCKS_IN_BIN, 1, MOST_BINS)
    everything = np.arange(len(means))
    bins = np.split(everything, np.searchsorted(ranks, np.arange(1, 1.5 * count) / count))
    bins = [each for each in bins if len(each) >= LEAST_IN_BIN] or [everything]
    values, variances, shares = np.zeros((3, len(bins)))
    for k, each in enumerate(bins):
        variances[k], shares[k] = noise_floor(energies[each], band.freedom)
        nearest = np.argsort(abs(np.log(energies[each] / variances[k])))
        values[k] = means[each][nearest[: 1 + int(0.8 * shares[k] * len(each))]].mean()
    # A floor that few blocks lie on may be texture: it counts less, and is taken lower.
    sizes = np.sqrt([len(each) for each in bins])
    weights = shares**2 * sizes / sizes.sum()
    return fit_curve(values, np.sqrt(variances) * shares**SHARE_DISCOUNT, weights, sparse)


def _by_position(blocks: Blocks, band: Band, curve: Curve) -> Level:
    """Compare the energies in each square with a curve.

    Signal can only add to a square's level. So any square can lower the range of multiples, but
    only those that are as uniform as noise can raise it.
    """
    logarithms = np.log(band.energies / curve.at(blocks.means.astype(float)) ** 2)
    numbers = square_of(blocks.places)
    counts = np.bincount(numbers)
    ordered, starts = (
        logarithms[np.argsort(numbers * 1000 + logarithms)],
        np.cumsum(counts) - counts,
    )
    squares = np.flatnonzero(counts >= LEAST_IN_SQUARE)
    low, middle, high = (
        ordered[starts[squares] + (share * counts[squares]).astype(int)]
        for share in (0.1, 0.35, 0.7)
    )
    deviation = np.sqrt(2 / band.freedom)  # Of the logarithms, whose 35% point is 0.45 of it low.
    multiples, even = np.exp((middle + 0.45 * deviation) / 2), high - low < EVEN * deviation
    bounds = None
    if even.sum() >= max(4, LEAST_EVEN_SHARE * len(squares)):
        lowest = float(np.sort(multiples)[2 + len(squares) // 50])
        highest = float(np.sort(multiples[even])[-2 - even.sum() // 20])
        bounds = (lowest, highest) if highest > LEAST_VARIATION * lowest else None
    return Level(curve, bounds, squares, multiples, even)
