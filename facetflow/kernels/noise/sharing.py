"""One noise model for planes that are alike, so that frames and colours are cleaned equally hard.

A few planes are probed. Those that are alike pool their patches into a shared model. Every plane
then takes the first shared model that describes it, which is a quick check, or else gets its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.blocks import basis, frequencies
from facetflow.kernels.noise.estimation import estimate
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.plateaus import with_own_ceiling

MOST_TRIES = 8  # So many probes are tried as the first of a group.
SIZE = 8
BANDS = np.column_stack(
    [np.digitize(frequencies(SIZE).ravel(), [2.5, 5.5]) == band for band in (2, 1)]
)  # The fine and the medium coefficients.
LEAST_BLOCKS = 30
CHECKED_PATCHES = 8  # Of each plane of a slab.
# These are logarithms of ratios of energies, or of levels where they say so.
SAME_SHAPE = 0.25  # How far the bands and the brightnesses of alike planes may disagree.
SAME_LEVEL, LIKE_LEVEL = 0.04, 0.4  # Levels within the first are one; up to the second, scaled.
CHANCE = 1.2  # Over the root of the number of blocks: how far a floor errs by chance.
BEYOND = 0.5  # Of its range of values: how far beyond that a model holds.


class Patches(NamedTuple):
    """The sample of a plane, or of a slab of planes."""

    values: Plane
    quieter: Plane | None = None  # The same noise, with less signal.
    z_correlation: tuple[float, ...] = ()

    def model(self, told: float | str | None) -> NoiseModel:
        return replace(estimate(self.values, told, self.quieter), z_correlation=self.z_correlation)


class Signature(NamedTuple):
    """What a sample shows of its noise at a glance."""

    floors: Plane  # Logarithms: the quiet blocks' energy over a model's, by brightness and band.
    values: tuple[float, float]  # The range of the blocks' means.
    blocks: int

    @classmethod
    def of(cls, sample: Patches, model: NoiseModel) -> "Signature | None":
        """Return None if too few blocks are whole and not constant."""
        patches = sample.values if sample.quieter is None else sample.quieter
        across = patches.shape[-1] // SIZE
        blocks = patches.reshape(-1, across, SIZE, across, SIZE).swapaxes(2, 3).reshape(-1, SIZE**2)
        blocks = blocks[(abs(blocks) < 1e30).all(1)].astype(float)
        means, matrix = blocks.mean(1), np.kron(basis(SIZE), basis(SIZE))
        with np.errstate(over="ignore"):
            detail = (blocks - blocks[:, :1]) @ matrix.T / model.level.at(means)[:, None]
        energies = np.square(detail.clip(-1e30, 1e30)) @ BANDS
        order = np.argsort(means)
        order = order[energies[order].min(1) > 0]
        if len(order) < LEAST_BLOCKS:
            return None
        floors = [np.sort(energies[half], 0)[len(half) // 4] for half in np.array_split(order, 2)]
        ends = means[order[[len(order) // 200, -1 - len(order) // 200]]]
        return cls(np.log(floors), tuple(ends.tolist()), len(order))


class Shared(NamedTuple):
    model: NoiseModel
    signature: Signature  # Of the sample that it was estimated from.

    @classmethod
    def of(cls, sample: Patches, told: float | str | None) -> "Shared | None":
        signature = Signature.of(sample, model := sample.model(told))
        return signature and cls(model, signature)

    def factor_for(self, sample: Patches) -> float | None:
        """Return how many times as strong a sample's noise is, or None if it is of another kind."""
        if not (own := Signature.of(sample, self.model)):
            return None
        low, high = self.signature.values
        slack = BEYOND * (high - low) + self.model.typical_level
        correlations = [(*each.z_correlation, 0)[0] for each in (sample, self.model)]
        gaps = own.floors - self.signature.floors
        chance = CHANCE / np.sqrt(min(own.blocks, self.signature.blocks))
        level = float(gaps[:, 0].mean()) / 2
        if (
            not low - slack <= own.values[0] <= own.values[1] <= high + slack
            or np.ptp(gaps) > SAME_SHAPE + 3 * chance
            or abs(level) > LIKE_LEVEL
            or np.ptp(correlations) > 0.1
        ):
            return None
        # The factor leaves 1 without a jump, so that a drift of the noise shows no step.
        return float(np.exp(np.sign(level) * max(abs(level) - SAME_LEVEL - chance / 2, 0)))


def shared_models(probes: Sequence[Patches], count: int, told: float | str | None) -> list[Shared]:
    """Return a model for each group of alike probes, from a sample of `count` patches."""
    # A model holds for a narrower range of values than its own, and not for a wider one.
    pending = sorted(probes, key=lambda each: -_spread(each.values))
    found = []
    for _ in range(MOST_TRIES):
        if len(pending) < 2:
            break
        first, *pending = pending
        if not (trial := Shared.of(first, told)):
            continue
        factors = [trial.factor_for(each) for each in pending]
        same = [each for each, factor in zip(pending, factors, strict=True) if factor == 1]
        pending = [each for each, factor in zip(pending, factors, strict=True) if not factor]
        if any(factors):
            found.append(Shared.of(_pooled([first, *same], count), told) or trial)
    return found


def model_for(sample: Patches, shared: Sequence[Shared], told: float | str | None) -> NoiseModel:
    """Return the first shared model that describes a sample, or else its own."""
    for each in shared:
        factor = each.factor_for(sample)
        if factor:
            is_same = factor == 1 or isinstance(told, float)
            model = (
                each.model if is_same else replace(each.model, level=each.model.level.times(factor))
            )
            return with_own_ceiling(model, sample.values)
    return sample.model(told)


def models_in_slab(
    sample: Plane, model: NoiseModel, count: int, told: str | None
) -> list[NoiseModel]:
    """Return the slab's model for each of its planes, unless their noise differs too much for that.

    The sample has the shape (places, planes, rows, columns).
    """
    planes = [Patches(each, None, model.z_correlation) for each in sample.swapaxes(0, 1)]
    signatures = (Signature.of(Patches(each.values[:CHECKED_PATCHES]), model) for each in planes)
    levels = [each.floors[:, 0].mean() / 2 for each in signatures if each]
    if not levels or np.ptp(levels) < LIKE_LEVEL:
        return [model] * len(planes)
    if model.spectrum is None:  # The planes together have shown that, which one alone may not.
        told = told or ("white" if model.level.is_flat else "photons")
    shared = shared_models(planes, count, told)
    return [model_for(each, shared, told) for each in planes]


def _spread(patches: Plane) -> float:
    values = np.sort(patches[:, ::4, ::4][np.isfinite(patches[:, ::4, ::4])])
    return (
        float(values[-1 - len(values) // 200]) - float(values[len(values) // 200])
        if len(values)
        else 0
    )


def _pooled(samples: Sequence[Patches], count: int) -> Patches:
    """Take patches from the samples in turn, and from every place before any place twice."""
    picks = [
        (sample, place)
        for turn in range(len(samples))
        for place in range(max(len(each.values) for each in samples))
        if place < len((sample := samples[(place + turn) % len(samples)]).values)
    ][:count]
    values = np.array([sample.values[place] for sample, place in picks])
    quieter = [sample.quieter[place] for sample, place in picks if sample.quieter is not None]
    is_whole = len(quieter) == len(values)
    return samples[0]._replace(values=values, quieter=np.array(quieter) if is_whole else None)
