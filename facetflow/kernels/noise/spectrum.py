"""Estimate how the noise's variance depends on frequency, from 16 x 16 blocks.

One image cannot fully tell correlated noise from fine texture, but two things differ. Noise is
the same in quiet and in busy blocks, where signal is patchy. And its spectrum levels off towards
low frequencies, where the signal's keeps rising. So the spectrum of the quietest blocks is fitted
by white noise, plus blurred noise, plus a power law for the signal, for many blurs and powers.
The fits are averaged by how well they match and how even the part is that they call noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.blocks import basis, frequencies

SIZE = 16
FREQUENCIES = frequencies(SIZE).ravel()
# Coefficients are grouped in radial bands from these frequencies on; the mean and slopes in none.
BAND_STARTS = np.array([1.2, 2.5, 3.7, 5.1, 6.8, 8.7, 11, 13.5, 16])
BAND_WEIGHTS = np.array([0.5, 0.7, 1, 1, 1, 1, 1, 0.7, 0.5])
BANDS = np.digitize(FREQUENCIES, BAND_STARTS) - 1
IN_BAND = np.equal.outer(BANDS, np.arange(len(BAND_STARTS)))
BAND_MEAN = IN_BAND / IN_BAND.sum(0)
CENTRES = FREQUENCIES @ BAND_MEAN
CHEQUERS = np.indices((SIZE, SIZE)).sum(0).ravel() % 2 == 0
# The quiet, middling and busy blocks end at these shares of all blocks.
GROUP_ENDS = np.array([0.1, 0.3, 0.6])

SMALL_SIZE, QUIET_SHARE = 4, 0.15
# Of a small block: the first row and column and the twist, which show edges; and the rest.
MEASURED = np.prod(np.indices((SMALL_SIZE, SMALL_SIZE)), axis=0).ravel() > 1
RANKED = ~MEASURED & (frequencies(SMALL_SIZE).ravel() > 1)
WHITE = 1.15  # Variances that differ by less than this factor, beyond chance, are of white noise.

# A candidate has blurred noise of variance exp(-(k / cutoff)^sharpness) at frequency k, and signal
# of variance k^-power. With an infinite cutoff all its noise is white.
BLURS = [(np.inf, 2), *((c, s) for c in (3.6, 4.3, 5.1, 6, 7.2, 8.7, 11, 15) for s in (1.4, 2, 3))]
CUTOFF, SHARPNESS, POWER = np.transpose([(*b, p) for b in BLURS for p in (2.5, 3.5, 4.5, 6)])
_K = np.maximum(FREQUENCIES, 1)[:, None]
PARTS = np.stack(
    [
        BAND_MEAN.T @ part
        for part in np.broadcast_arrays(1, np.exp(-((_K / CUTOFF) ** SHARPNESS)), _K**-POWER)
    ]
).T  # By candidate and band: white noise, blurred noise and signal.


class Tuning(NamedTuple):
    """Constants fitted to the error on development scenes; costs are negative log priors."""

    misfit_power: float = 2.5  # A candidate's weight falls as this power of its misfit,
    least_misfit: float = 0.0067  # to which this is added.
    blur_cost: float = 5.6  # Of any blurred noise,
    wide_cost: float = 6.3  # of its width,
    soft_cost: float = 3.6  # of a soft cutoff, which looks like signal,
    steep_cost: float = 0.4  # and of a spectrum that does not level off.
    patchy_cost: float = 1.5  # Of calling a patchy band noise,
    half_patchy: float = 0.24  # which is halved at this rise from quiet to middling blocks,
    even_gain: float = 0.79  # less this for any band,
    low_gain: float = 0.43  # and this for a low one.
    fine_signal_cost: float = 1.8  # Of signal in the middle bands of the quietest blocks.
    power_gain: float = 0.2  # Of signal that falls steeply.
    # The log odds that the signal's part is noise with a long tail: a constant, and the weights of
    # the noise's share of the lowest band, of its correlation, and of the low bands' patchiness.
    tail_odds: float = 0.2
    tail_share: float = 3.1
    tail_correlation: float = 1.4
    tail_patchy: float = 2.2
    uneven_gain: float = 0.45  # How far uneven correlated noise lies above its quiet blocks.
    rough_discount: float = 0.05  # How far the level falls if even the finest bands are patchy.


TUNING = Tuning()


def noise_spectrum(groups: Plane) -> Plane:
    """Return the noise's variance in each coefficient, from `group_means`."""
    bands = groups @ BAND_MEAN
    noise = band_noise(bands, fit_candidates(bands[0]), TUNING)
    # Directions differ as they do in the quieter blocks, in bands that are even and mostly noise.
    quieter = (groups[0] + 2 * groups[1]) / 3
    by_direction = np.where(BANDS >= 0, quieter / _spread_over_block(quieter @ BAND_MEAN), 1)
    by_direction = ndimage.gaussian_filter(by_direction.reshape(SIZE, SIZE), 1, mode="nearest")
    patchy = np.maximum(np.log(bands[2] / bands[0]), 0)
    confidence = np.minimum(noise / bands[0], 1) / (1 + (patchy / 0.6) ** 2)
    exponents = np.interp(FREQUENCIES, CENTRES, confidence)
    return (_spread_over_block(noise) * by_direction.ravel() ** exponents).reshape(SIZE, SIZE)


def _spread_over_block(bands: Plane) -> Plane:
    return np.exp(np.interp(FREQUENCIES, CENTRES, np.log(bands)))


def group_means(energies: Plane) -> Plane:
    """Return the mean energies of the quiet, the middling and the busy blocks.

    For each band, blocks are ranked by one half of the coefficients up to the next band, and
    measured on the other half. Noise in the two is independent, so the choice does not bias it.
    """
    count = len(energies)
    typical = np.quantile(energies[:: 1 + count // 500] @ BAND_MEAN, 0.25, axis=0) + 1e-12
    ends = np.clip(GROUP_ENDS * count, [12, 24, 36], None).astype(int)
    ends = np.minimum(ends, np.arange(1, 4) * count // 3)
    bounds, means = np.append(0, ends), np.zeros((3, SIZE * SIZE))
    up_to_next = np.tri(len(CENTRES), k=1).T / np.sqrt(IN_BAND.sum(0))[:, None]
    for half in (CHEQUERS, ~CHEQUERS):
        ranking = (IN_BAND * ~half[:, None] / typical) @ up_to_next
        for band, scores in enumerate((energies @ ranking.astype(energies.dtype)).T):
            chosen = np.flatnonzero(half & (band == BANDS))
            ranked = energies[:, chosen][np.argsort(scores)[: ends[-1]]]
            sums = np.add.reduceat(ranked, bounds[:-1], dtype=float)
            means[:, chosen] = sums / np.diff(bounds)[:, None]
    return means + 1e-12


def fit_candidates(quiet: Plane) -> Plane:
    """Return each candidate's parts, fitted to the bands of the quiet blocks, as shares of them."""
    designs = PARTS / quiet[:, None]
    designs /= designs.max(1, keepdims=True)
    amounts = [optimize.nnls(each * BAND_WEIGHTS[:, None], BAND_WEIGHTS)[0] for each in designs]
    return designs * np.array(amounts)[:, None]


def band_noise(bands: Plane, parts: Plane, tuning: Tuning) -> Plane:
    """Return the noise's variance in each band, from the bands' three means and the fits."""
    quiet, middling, busy = bands
    patchy = np.maximum(np.log(middling / quiet), 0)
    total = parts.sum(-1) + 1e-9
    blurred, signal = parts[..., 1] / total, parts[..., 2] / total

    misfit = np.sum((np.log(total) * BAND_WEIGHTS) ** 2, axis=-1)
    band_costs = tuning.patchy_cost * patchy / (patchy + tuning.half_patchy) - tuning.even_gain
    band_costs -= tuning.low_gain * np.log(8 / CENTRES)
    blur_costs = tuning.blur_cost + tuning.soft_cost * (SHARPNESS < 2) + blurred @ band_costs
    blur_costs += tuning.wide_cost * np.log(8 / np.minimum(CUTOFF, 99))
    blur_costs += tuning.steep_cost * np.log(quiet[0] / quiet[3])
    costs = tuning.misfit_power * np.log(misfit + tuning.least_misfit)
    costs += tuning.fine_signal_cost * signal[:, 4:7].mean(1) - tuning.power_gain * POWER
    chances = special.softmax(-costs - np.where(np.isfinite(CUTOFF), blur_costs, 0))
    # A fit's error in a band is put down to the noise only where that is nearly all of the band.
    noisy = np.maximum(1 - signal, 1e-6)
    share = np.exp(chances @ np.log(noisy * total ** (1 - noisy**7)))
    if middling[-1] < WHITE * quiet[-1]:  # The finest band is as even as noise.
        share = np.maximum(share, np.minimum(_least_white_noise(quiet) / quiet, 1))

    # A camera's own processing leaves blotches, so correlated noise may keep rising a little.
    correlation = np.clip(np.log(quiet[2] * share[2] / (quiet[-2] * share[-2])), 0, 2)
    odds = (
        tuning.tail_odds
        + tuning.tail_share * np.log(share[0])
        + tuning.tail_correlation * correlation
    )
    tail = special.expit(odds - tuning.tail_patchy * patchy[:3].mean()) * min(correlation, 1)
    roughness = max(np.log(busy / quiet)[-3:].mean() - 0.3, 0)
    uneven = tuning.uneven_gain * correlation * np.minimum(patchy[2:].mean(), 0.3)
    return (
        quiet
        * share
        / np.minimum(share, 1) ** tail
        * np.exp(uneven - tuning.rough_discount * roughness)
    )


def _least_white_noise(bands: Plane) -> float:
    """Return the white noise that the two finest bands prove, by falling less than any signal does.

    The signal of a sharp lens falls faster than any power, so that no candidate fits it.
    """
    fall = (CENTRES[-1] / CENTRES[-2]) ** POWER.min()
    return float(min((fall * bands[-1] - bands[-2]) / (fall - 1), bands[-2]))


class SmallBlocks(NamedTuple):
    """The variances of the measured coefficients in the quietest blocks of 4 x 4."""

    variances: Plane
    blocks: int

    def is_white(self, tolerance: float) -> bool:
        by_chance = np.exp(4 * np.sqrt(2 / self.blocks))
        return bool(self.variances.max() <= WHITE * tolerance * by_chance * self.variances.min())

    def excess_of(self, spectrum: Plane) -> float:
        """Return how many times these variances a spectrum would give."""
        return float(
            block_variances(spectrum, SMALL_SIZE).ravel()[MEASURED].sum() / self.variances.sum()
        )


def quiet_variances(energies: Plane) -> SmallBlocks | None:
    """Measure the small blocks that are quietest in their other coefficients; None if too few."""
    count = min(max(int(QUIET_SHARE * len(energies)), 60), len(energies) // 3)
    if count < 10:
        return None
    quiet = np.argpartition(energies[:, RANKED].sum(1), count)[:count]
    return SmallBlocks(energies[quiet][:, MEASURED].mean(0, dtype=float) + 1e-12, count)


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
