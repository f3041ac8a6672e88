"""Estimate how the noise's variance depends on frequency.

One image cannot fully tell correlated noise from fine texture. The regression weighs the evidence
in blocks of three sizes: large ones resolve the spectrum, and small ones fit between close edges.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise import evidence, regression
from facetflow.kernels.noise.blocks import basis, frequencies
from facetflow.kernels.noise.evidence import Evidence, Measures
from facetflow.kernels.noise.level_estimation import Level, Storage

SIZE = 16
SIZES = 4, 8, SIZE
FREQUENCIES = frequencies(SIZE).ravel()
BAND_WEIGHTS = evidence.band_weights(SIZE)
CENTRES = FREQUENCIES @ BAND_WEIGHTS
BAND_SHARES = (BAND_WEIGHTS > 0).mean(0)
WHITE = 1.3  # Bands whose variances differ by less than this factor are of white noise.
# Noise is negligible if it has less than the first share of the quieter blocks' energy in every
# band, or less than the second in all together.
HIDDEN, MINUTE = 0.05, 3e-4
BETWEEN_EDGES = 0.6  # It is not, if it has this share of the energy of the smallest blocks.
# The noise may well be so many times the estimate. Up to the first factor its correlation is
# believed, from the second the user is told, and from the third it is taken to be white.
SURE, THIN_EVIDENCE, NO_EVIDENCE = 1.45, 1.6, 1.8
UNSEEN = (0.15, 0.4), (1.6, 1)  # Shares of the energy at middle frequencies, and powers of doubt.
# Between close edges, white noise shows only in the smallest blocks. If the bands of the quietest
# agree to within the factor, the noise has at least this share of their energy.
OPEN_WHITE, OPEN_SHARE = 1.4, 0.9
AGREEMENT = 0.6  # The logarithm of a ratio of variances.
PEAK = 1.6  # The most that the noise in a coefficient exceeds the median of those around it.
BEYOND_QUIET = 1.4  # The most that the noise in a band exceeds the energy of the quieter blocks.


class Spectrum(NamedTuple):
    """The noise's variance over the square of the level."""

    variances: Plane  # In each coefficient of a block; or a single one, for white noise.
    doubt: float  # How many times as strong as that the noise may well be.
    is_negligible: bool  # Beside what else there is in the quieter blocks.


def features(
    measures: Mapping[int, Measures], level: Level, storage: Storage
) -> tuple[Plane, list[Evidence]]:
    """Return what the regression knows of a sample, and the evidence for each size of block."""
    levels = {size: level.of_blocks(measures[size]) for size in SIZES}
    found = [evidence.gather(measures[size].over(levels[size])) for size in SIZES]
    largest, spread = found[-1], np.quantile(np.log(levels[SIZE]), [0.05, 0.5, 0.95])
    table = np.column_stack(
        [
            *(each.features for each in found),
            *(np.log(each.energy / largest.energy).clip(-8, 2) for each in found[:-1]),
            *np.diff(spread).clip(0, 3),
            storage.features(largest.energy * np.exp(2 * spread[1])),
        ]
    )
    return table, found


def estimate_spectrum(measures: Mapping[int, Measures], level: Level, storage: Storage) -> Spectrum:
    """Return the spectrum of the noise. The more doubtful it is, the less of it is correlated."""
    table, (small, _, found) = features(measures, level, storage)
    _, noise, high = (each[0] * found.energy for each in regression.predict("spectrum", table))
    doubt = float(np.sqrt(high @ BAND_SHARES / (noise @ BAND_SHARES)))
    large = measures[SIZE]
    weights = found.is_quiet / level.of_blocks(large) ** 2 / found.is_quiet.sum()
    quiet = weights @ large.blocks.energies + 1e-20
    # Noise fills its band. What stands out in a few coefficients is a grating, or stripes.
    around = sliding_window_view(np.pad(quiet.reshape(SIZE, SIZE), 1, "reflect"), (3, 3))
    even = np.minimum(quiet, PEAK * np.sort(around.reshape(-1, 9))[:, 4])
    noise = np.minimum(noise, BEYOND_QUIET * even @ BAND_WEIGHTS)

    # Correlation that lies far below the signal even in the quieter blocks is inferred, not seen.
    doubt **= float(np.interp(np.mean((noise / (quiet @ BAND_WEIGHTS))[1:5]), *UNSEEN))
    total, floor = noise @ BAND_SHARES, noise[1:].min()
    is_hidden = (noise < HIDDEN * (quiet @ BAND_WEIGHTS)).all() or total < MINUTE * found.energy[0]
    verdict = doubt, bool(is_hidden and total < BETWEEN_EDGES * small.energy[0])
    noise = floor * (noise / floor) ** np.interp(doubt, [SURE, NO_EVIDENCE], [1, 0])
    if noise[1:].max() >= WHITE * floor:
        return Spectrum(_with_directions(noise, even), *verdict)
    variance = np.average(noise, weights=BAND_SHARES * (noise <= WHITE * floor))
    # The level is itself an estimate of white noise, and the finer one as long as the two agree.
    variance **= min(np.log(variance) ** 2 / AGREEMENT**2, 1)
    if small.floors.max() < OPEN_WHITE * small.floors.min():
        variance = max(variance, OPEN_SHARE * small.floors.mean())
    return Spectrum(np.array([variance]), *verdict)


def _with_directions(noise: Plane, quiet: Plane) -> Plane:
    """Spread the bands over a block as the quiet blocks' energy is, as far as that is noise."""
    bands = quiet @ BAND_WEIGHTS
    by_direction = np.where(FREQUENCIES > 1, quiet / _spread_over_block(bands), 1)
    blur = np.exp(-0.5 * np.subtract.outer(np.arange(SIZE), np.arange(SIZE)) ** 2)
    blur /= blur.sum(1, keepdims=True)
    by_direction = (blur @ by_direction.reshape(SIZE, SIZE) @ blur.T).ravel()
    exponents = np.interp(FREQUENCIES, CENTRES, np.minimum(noise / bands, 1))
    return (_spread_over_block(noise) * by_direction**exponents).reshape(SIZE, SIZE)


def _spread_over_block(bands: Plane) -> Plane:
    return np.exp(np.interp(FREQUENCIES, CENTRES, np.log(bands)))


def redness(spectrum: Plane | None) -> float:
    """Return the RMS noise at low frequencies over the overall level, and at least 1."""
    low = (FREQUENCIES > 1) & (FREQUENCIES < 6)
    return 1.0 if spectrum is None else max(float(np.sqrt(spectrum.ravel()[low].mean())), 1.0)


def block_variances(spectrum: Plane | None, size: int) -> Plane:
    """Return the noise's variances in the coefficients of a block of any size."""
    if spectrum is None:
        return np.ones((size, size))
    if size >= SIZE:
        at = np.arange(size) * SIZE / size
        weights = np.transpose([np.interp(at, np.arange(SIZE), each) for each in np.eye(SIZE)])
        return np.exp(weights @ np.log(spectrum) @ weights.T)
    # A short basis function takes in a wide band of frequencies.
    weights = abs(np.fft.rfft(basis(size), 2 * SIZE)[:, :SIZE]) ** 2
    weights[:, 0] /= 2
    weights /= weights.sum(1, keepdims=True)
    return weights @ spectrum @ weights.T
