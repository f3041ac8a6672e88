"""Measure the level, the spectrum and the variation of the noise in scaled patches."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise import evidence
from facetflow.kernels.noise import level_estimation as levels
from facetflow.kernels.noise import spectrum as spectra
from facetflow.kernels.noise.blocks import second_differences
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.curve_fitting import CONSTANT, Law
from facetflow.kernels.noise.evidence import LEAST_BLOCKS, Measures
from facetflow.kernels.noise.level_estimation import Level, Storage
from facetflow.kernels.noise.model import NoiseModel, Variation
from facetflow.kernels.noise.outliers import without_spikes
from facetflow.kernels.noise.sample import with_holes_interpolated

LEAST_VALID_SHARE = 0.65  # Of the pixels in blocks, after holes are interpolated.
RED = 1.4  # Noise of this `redness` looks like texture. It counts as fine detail if it is below the
FAINT, ALL = 0.02, 0.85  # first share of the contrast. Above the second, little else is there.
SMALLEST_BLOCK_PATCHES = 16  # So many patches have enough of the smallest blocks.


class Levelled(NamedTuple):
    """Patches without spikes, with their blocks of the size on which the level was measured."""

    patches: Plane
    powers: list[Plane]
    measures: Measures
    storage: Storage

    @classmethod
    def of(cls, filled: Plane, storage: Storage, curve: Curve | None = None) -> "Levelled":
        patches = without_spikes(filled, curve, 2 * storage.least_level)
        powers = evidence.detail_powers(patches)
        return cls(patches, powers, evidence.measure(patches, powers, levels.SIZE), storage)

    def all_measures(self) -> dict[int, Measures]:
        small, _, large = spectra.SIZES
        has_data = np.argsort(np.isnan(self.patches).sum((1, 2)), stable=True)
        some = has_data[:SMALLEST_BLOCK_PATCHES]
        return {
            small: evidence.measure(self.patches[some], [p[some] for p in self.powers], small),
            levels.SIZE: self.measures,
            large: evidence.measure(self.patches, self.powers, large),
        }


def find_level(
    patches: Plane, least_level: float, law: Law | None = None
) -> tuple[Levelled, Level] | None:
    """Return the level and what it was measured on, or None if too few blocks are whole."""
    filled, valid_share = with_holes_interpolated(patches)
    found = Levelled.of(filled, Storage(least_level, valid_share))
    if len(found.measures.moments) < LEAST_BLOCKS or valid_share < LEAST_VALID_SHARE:
        return None
    level = levels.estimate_level(found.measures, found.storage, law)
    replaced = np.count_nonzero(abs(found.patches - filled) > 0)
    if not level.curve.is_flat and not level.bounds and replaced > 0.002 * filled.size:
        # Photons and speckle have a long upper tail, which the first pass took for spikes.
        found = Levelled.of(filled, found.storage, level.curve)
        level = levels.estimate_level(found.measures, found.storage, law)
    return found, level


def measure_noise(
    patches: Plane, least_level: float, law: Law | None = None, is_white: bool = False
) -> NoiseModel:
    """Return the noise of patches that are scaled to about 100."""
    if not (levelled := find_level(patches, least_level, law)):
        return NoiseModel(Curve(_level_from_pixels(patches, least_level)))
    found, level = levelled
    if is_white:
        curve = levels.white_level_curve(patches, found.measures, found.storage, law or CONSTANT)
        return NoiseModel(curve.times(max(least_level / float(curve.at(0.0)), 1)))
    measures = found.all_measures()
    spectrum = spectra.Spectrum(np.ones(1), 1.0, is_negligible=False)
    if min(len(each.moments) for each in measures.values()) >= LEAST_BLOCKS:
        spectrum = spectra.estimate_spectrum(measures, level, found.storage)
    variances = spectrum.variances
    curve = level.curve.times(np.sqrt(variances.mean()))
    variation = level.bounds and Variation(*level.bounds, _response(found.patches, level, curve))
    highest = float(curve.at(0.0)) * (level.bounds or (1, 1))[1]
    curve = curve.times(max(least_level / highest, 1))
    model = NoiseModel(curve, variation=variation)
    redness = spectra.redness(variances / variances.mean()) if variances.size > 1 else 1
    share = highest / _contrast(found.patches) if redness > RED else np.nan
    is_exact = not law and levels.is_noise_free(found.measures, found.storage)
    if spectrum.is_negligible or share < FAINT or is_exact:
        model = replace(model, findings=("no noise",))
    elif spectrum.doubt > spectra.THIN_EVIDENCE:
        model = replace(model, findings=("thin evidence",))
    elif share > ALL:
        model = replace(model, findings=("grain",))
    # Where rounding is all the noise, its correlation is only that of the sample's terraces.
    if variances.size == 1 or (curve.is_flat and highest < 1.3 * least_level):
        return model
    return replace(model, spectrum=np.maximum(variances / variances.mean(), 1e-6).astype("f4"))


def _contrast(patches: Plane) -> float:
    """Return the standard deviation of the values in a typical patch."""
    some = patches[:, ::3, ::3]
    some = some[np.isfinite(some).any((1, 2))]
    return max(float(np.median(np.nanstd(some, (1, 2), float))) if len(some) else 0, 1e-30)


def _level_from_pixels(patches: Plane, least_level: float) -> float:
    """Return the level of white noise that the second differences show; it needs no blocks."""
    sizes = abs(second_differences(patches))
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) < 400:  # Three pixels in a line will do, though a bend then counts as noise.
        lines = np.concatenate([np.diff(patches, 2, axis=axis).ravel() for axis in (1, 2)])
        sizes = abs(lines[np.isfinite(lines)]) / np.sqrt(6)
    # A quarter of Gaussian noise lies within 0.32 standard deviations; edges seldom reach so many.
    sigma = float(np.quantile(sizes, 0.25)) / 0.3186 if len(sizes) >= 9 else 0.0
    return max(sigma, least_level)


def _response(patches: Plane, level: Level, curve: Curve) -> float:
    """Calibrate the local estimate of the level: return its mean at level 1, in plain squares."""
    roots = np.sqrt(abs(second_differences(patches)) / curve.at(patches[:, 1:-1, 1:-1]))
    places = np.argwhere(np.isfinite(roots))
    numbers, size = levels.square_of(places + np.array([0, 1, 1])), len(level.multiples)
    totals = np.bincount(numbers, roots[np.isfinite(roots)], size)
    means = (totals / np.bincount(numbers, None, size).clip(1))[:size]
    # The quietest squares may be exact, and show no response.
    chosen = level.is_plain & (level.multiples >= np.median(level.multiples[level.is_plain]))
    return max(float(np.median(means[chosen] / np.sqrt(level.multiples[chosen]))), 1e-3)
