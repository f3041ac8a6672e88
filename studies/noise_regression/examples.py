"""The features that `denoise` finds in a noisy picture, beside the noise that is truly in it."""

import functools
from pathlib import Path

import numpy as np
from numpy.random import Generator

from facetflow.kernels.noise import evidence, level_estimation, measurement, spectrum
from facetflow.kernels.noise.blocks import block_means, transform
from facetflow.kernels.noise.sample import Sample, with_holes_interpolated
from facetflow.tiling.sampling import PATCH
from studies.noise_regression import noises, pictures
from studies.noise_regression.pictures import Image, log_uniform

NOISES_A_PICTURE = 4
SQUARES_AN_EXAMPLE = 4
FIRST_DENSE = 250_000  # Pictures of this number and above are dense textures.
Rows = tuple[Image, Image]  # Features, and the logarithms of the right answers.


@functools.lru_cache(1)
def _picture(number: int, folder: Path) -> tuple[Image, float]:
    random = np.random.default_rng([0, number])
    if number >= FIRST_DENSE:
        return pictures.dense(random), 0
    return pictures.real(random, folder) if number % 5 < 2 else (pictures.made_up(random), 0)


def _noisy(random: Generator, truth: Image, own_noise: float, folder: Path) -> tuple[Image, Image]:
    """Return a picture as it is stored, and other noise of the same law as its own."""
    kind = noises.choose(random, folder)
    least = 0.002 if kind in (noises.white, noises.photons) else 0.005
    level = log_uniform(random, max(least, own_noise), 0.2 if random.random() < 0.5 else 0.04)
    if not own_noise and random.random() < 0.1:
        kind, level = noises.white, log_uniform(random, 1e-5, 0.002)
    record = kind(random, level)
    first, second, third = (record(truth) for _ in range(3))
    noise = (second - third) / np.sqrt(2)
    if kind is noises.white and random.random() < 0.25:  # Surveys of unlike noise.
        border = pictures.field(random, 60)[: truth.shape[0], : truth.shape[1]] > random.normal(
            0, 0.6
        )
        factors = np.where(border, log_uniform(random, 1.5, 8), 1)
        first, noise = truth + factors * (first - truth), factors * noise
    if random.random() < 0.12:
        spiked = random.random(truth.shape) < log_uniform(random, 0.001, 0.08)
        first = first + spiked * random.normal(0, level * log_uniform(random, 3, 30), truth.shape)
    if random.random() < 0.45:
        step = min(log_uniform(random, 0.001, 0.008), 3 * noise.std())
        first, noise = (
            np.round(first / step) * step,
            noise + step * random.uniform(-0.5, 0.5, noise.shape),
        )
    if random.random() < 0.06:
        first = np.where(random.random(truth.shape) < random.uniform(0, 0.35), np.nan, first)
    return first, noise


def _as_patches(image: Image) -> Image:
    padded = np.pad(image, [(0, -size % PATCH) for size in image.shape], constant_values=np.nan)
    patches = padded.reshape(-1, PATCH, padded.shape[1] // PATCH, PATCH).swapaxes(1, 2)
    return patches.reshape(-1, PATCH, PATCH).astype("f4")


def _example(random: Generator, number: int, folder: Path) -> tuple[Image, Image, float]:
    """Return scaled patches, the noise in the same unit, and the least level."""
    truth, own_noise = _picture(number // NOISES_A_PICTURE, folder)
    truth = np.rot90(truth, random.integers(4))
    side = random.choice([40, 64, 128, 192, 256, 320], p=[0.03, 0.07, 0.15, 0.25, 0.25, 0.25])
    truth = truth[:side, :side] ** log_uniform(random, 0.7, 1.6)
    noisy, noise = _noisy(random, 1 - truth if random.random() < 0.2 else truth, own_noise, folder)
    sample = Sample.of(_as_patches(noisy))
    noise = np.nan_to_num(_as_patches(noise)) / sample.unit
    return sample.scaled(), noise, sample.least_level / sample.unit


def numbers(count: int) -> list[int]:
    """Return the numbers of so many mixed examples, and of a fifth as many dense textures."""
    first = FIRST_DENSE * NOISES_A_PICTURE
    return [*range(first, first + count // 5), *range(count)]


def level_rows(number: int, folder: Path) -> Rows | None:
    """Return a row for each bin of values, and for a few squares."""
    random = np.random.default_rng([1, number])
    patches, noise, least = _example(random, number, folder)
    filled, valid_share = with_holes_interpolated(patches)
    storage = level_estimation.Storage(least, valid_share)
    measures = measurement.Levelled.of(filled, storage).measures
    if len(measures.moments) < evidence.LEAST_BLOCKS:
        return None
    whole, variances = evidence.gather(measures), block_means(noise**2, level_estimation.SIZE)

    def rows(own: evidence.Measures, groups: evidence.Groups) -> Image:
        found = evidence.gather(own, groups)
        patch, row, column = own.blocks.places.T
        true = variances[
            patch, 2 * row // level_estimation.SIZE, 2 * column // level_estimation.SIZE
        ]
        means = np.bincount(groups, true * found.is_quiet) / np.bincount(groups, found.is_quiet)
        answers = np.log(np.maximum(means, least**2) / found.energy)
        return np.column_stack([level_estimation.features(found, whole, storage), answers])

    table = rows(measures, level_estimation.bins_of(measures))
    squares, groups = level_estimation.squares_of(measures)
    if len(squares) >= level_estimation.LEAST_SQUARES:
        table = np.vstack([table, random.choice(rows(*groups), SQUARES_AN_EXAMPLE)])
    return table[:, :-1], table[:, -1:]


def spectrum_rows(number: int, folder: Path) -> Rows | None:
    """Return one row, with an answer for each band. It needs the regression of levels."""
    patches, noise, least = _example(np.random.default_rng([2, number]), number, folder)
    if not (levelled := measurement.find_level(patches, least)):
        return None
    found, level = levelled
    measures = found.all_measures()
    if min(len(each.moments) for each in measures.values()) < evidence.LEAST_BLOCKS:
        return None
    features, (*_, largest) = spectrum.features(measures, level, found.storage)
    blocks = transform(np.where(np.isnan(found.patches), np.nan, noise), spectrum.SIZE)
    bands = np.maximum(blocks.energies @ spectrum.BAND_WEIGHTS, 1e-3 * least**2)
    bands /= level.of_blocks(measures[spectrum.SIZE])[:, None] ** 2
    # Where the curve is far off, a few blocks must not set the scale.
    totals = bands.mean(1)
    usual = abs(np.log(totals / np.median(totals))) < 0.8
    return features, np.log(bands[usual if usual.any() else ...].mean(0) / largest.energy)[None]
