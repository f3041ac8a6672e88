"""Statistics of groups of blocks that tell noise from texture.

Noise is as strong in quiet blocks as in busy ones, is spread over all coefficients of a band, and
is about Gaussian. Texture is patchy, oriented or skewed, and keeps rising towards low frequencies.
Blocks are ranked by one half of their coefficients and measured on the other half. Noise in the
two is independent, so the choice of the quietest blocks does not bias their measure.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.blocks import Blocks, block_means, frequencies, transform

# By the size of a block, the frequencies at which its bands start. The mean and slopes are in none.
BAND_STARTS = {
    4: (1.2, 2.5, 3.1),
    8: (1.2, 2.5, 4, 5.7, 7.3),
    16: (1.2, 2.5, 3.7, 5.1, 6.8, 8.7, 11, 13.5, 16),
}
# The quiet, the middling and the busy blocks of a group end at these shares of it.
CLASS_ENDS = np.array([0.12, 0.4, 0.75])
CLASSES = len(CLASS_ENDS)
LEAST_BLOCKS = 12  # In a group, so that every class has some.
PLENTY = 500  # More blocks than this make the evidence no surer.
TINY = 1e-20  # An energy, in a sample that is scaled to about 100.

Groups = NDArray[np.intp]  # For each block, the number of its group; no number is left out.


class Measures(NamedTuple):
    """What is measured in each block."""

    blocks: Blocks
    # By half of the coefficients and by block, the mean energy in each band, and then in the middle
    # frequencies down and across.
    bands: Plane
    moments: Plane  # By block: the skewness and kurtosis of its detail at each scale.

    def over(self, levels: Plane) -> "Measures":
        """Return the measures in units of a level for each block."""
        return self._replace(bands=self.bands / np.square(levels)[:, None])

    def only(self, kept: NDArray[np.bool_]) -> "Measures":
        means, energies, places = self.blocks
        blocks = Blocks(means[kept], energies[kept], places[kept])
        return Measures(blocks, self.bands[:, kept], self.moments[kept])


class Evidence(NamedTuple):
    """Each field has a row for each group."""

    features: Plane  # None depends on the image's scale, offset or sign.
    energy: Plane  # The mean in all but the lowest band of the quiet and middling blocks.
    value: Plane  # The mean of those blocks.
    is_quiet: NDArray[np.bool_]  # For each block instead: whether it is one of those.
    floors: Plane  # The energy of the quiet blocks alone, in each band.


@functools.cache
def band_weights(size: int) -> Plane:
    """Return the matrix that takes a block's energies to the mean of each band."""
    bands = np.digitize(frequencies(size).ravel(), BAND_STARTS[size]) - 1
    inside = np.equal.outer(bands, np.arange(len(BAND_STARTS[size])))
    return inside / inside.sum(0)


@functools.cache
def _half_band_weights(size: int) -> Plane:
    """Return that matrix for each half of the coefficients, with two columns for directions."""
    down, across = np.indices((size, size)).reshape(2, -1)
    middle = (frequencies(size).ravel() > 1.5) & (frequencies(size).ravel() < 0.8 * size)
    directions = middle & (down > 2 * across), middle & (across > 2 * down)
    inside = np.column_stack([band_weights(size) > 0, *directions])
    halves = np.array([inside & ((down + across) % 2 == half)[:, None] for half in (0, 1)])
    return halves / halves.sum(1, keepdims=True)


def detail_powers(patches: Plane) -> list[Plane]:
    """Return the second to fourth powers of the detail at scales of about 1 and 3 pixels."""
    present = np.isfinite(patches)
    filled = np.where(present, patches, 0).astype(np.float32)
    powers: list[Plane] = []
    blurs = [_blur(patches.shape[-1], sigma) for sigma in (1, 2.5)]
    smooth = [each @ filled @ each.T for each in blurs]
    if not present.all():
        counts = present.astype(np.float32)
        smooth = [a / (b @ counts @ b.T + 1e-9) for a, b in zip(smooth, blurs, strict=True)]
    for detail in (filled - smooth[0], smooth[0] - smooth[1]):
        square = detail * detail
        powers += [square, square * detail, square * square]
    return powers


@functools.cache
def _blur(side: int, sigma: float) -> Plane:
    """Return the matrix of a Gaussian blur along a line, which fits a slope near its ends."""
    offsets = np.subtract.outer(np.arange(side), np.arange(side))
    weights = np.exp(-0.5 * (offsets / sigma) ** 2) * (abs(offsets) <= 3 * sigma)
    first, second = ((weights * offsets**power).sum(1, keepdims=True) for power in (1, 2))
    weights *= second - first * offsets
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def measure(patches: Plane, powers: list[Plane], size: int) -> Measures:
    """Measure the blocks of one size, given the patches' `detail_powers`."""
    blocks = transform(patches, size)
    bands = blocks.energies @ _half_band_weights(size).astype(patches.dtype)
    patch, row, column = (blocks.places // np.array([1, size // 2, size // 2])).T
    means = np.array([block_means(each, size)[patch, row, column] for each in powers], float)
    variance = means[0::3] + TINY
    skewness = means[1::3] / (variance * np.sqrt(variance))
    kurtosis = np.log(np.maximum(means[2::3] / (variance * variance), 1) / 3)
    return Measures(blocks, bands.astype(float) + TINY, np.vstack([skewness, kurtosis]).T)


def gather(measures: Measures, groups: Groups | None = None) -> Evidence:
    """Return the evidence in each group of blocks, or in all of them as one group."""
    blocks, bands, moments = measures
    groups = np.zeros(len(moments), np.intp) if groups is None else groups
    counts, own = np.bincount(groups), bands[..., :-2]
    typical = np.quantile(own[:, :: 1 + len(moments) // 500].mean(0), 0.25, axis=0)
    importance = np.sqrt(np.arange(1, len(typical) + 1))  # Finer bands have more coefficients.
    classes = [_classes(each @ (importance / typical), groups, counts) for each in own]
    means = np.zeros((len(counts), CLASSES, bands.shape[-1] + moments.shape[1] + 1))
    for ranked, measured in zip(classes, bands[::-1], strict=True):
        columns = [*measured.T, *moments.T, blocks.means]
        means += _class_means(columns, groups, ranked, len(counts)) / 2
    energies, directions, skewness, kurtosis, values = np.split(
        means, np.cumsum([len(typical), 2, 2, 2]), axis=2
    )
    shares = np.diff(CLASS_ENDS[:2], prepend=0) / CLASS_ENDS[1]
    energy = energies[:, :2, 1:].mean(2) @ shares
    features = (
        np.log(energies / energy[:, None, None]).clip(-12, 8),
        np.log(energies[:, 1:] / energies[:, :-1]).clip(-1, 3),
        abs(np.log(directions[..., 0] / directions[..., 1])).clip(0, 4),
        abs(skewness),
        kurtosis,
        np.log(np.minimum(counts, PLENTY)),
    )
    table = np.column_stack([each.reshape(len(counts), -1) for each in features])
    return Evidence(table, energy, values[:, :2, 0] @ shares, classes[0] < 2, energies[:, 0])


def _classes(activity: Plane, groups: Groups, counts: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return each block's class by its rank in its group; the busiest of all get `CLASSES`."""
    order = np.argsort(groups * 1000 + np.log(activity))
    ranks = np.empty(len(groups))
    ranks[order] = np.arange(len(groups)) + 0.5
    shares = (ranks - (np.cumsum(counts) - counts)[groups]) / counts[groups]
    return np.sum([shares > end for end in CLASS_ENDS], axis=0)


def _class_means(
    columns: list[Plane], groups: Groups, classes: NDArray[np.intp], group_count: int
) -> Plane:
    """Return the mean of each column, by group, class and column."""
    cells, size = groups * (CLASSES + 1) + classes, group_count * (CLASSES + 1)
    sums = np.transpose([np.bincount(cells, each, size) for each in columns])
    means = sums / np.bincount(cells, minlength=size).clip(1)[:, None]
    return means.reshape(group_count, CLASSES + 1, -1)[:, :CLASSES]
