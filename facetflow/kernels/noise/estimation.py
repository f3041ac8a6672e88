"""Estimate a plane's noise model from a stack of its patches."""

from dataclasses import replace

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise import constant_areas
from facetflow.kernels.noise import level_estimation as levels
from facetflow.kernels.noise import spectrum as spectra
from facetflow.kernels.noise.blocks import transform
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.level_estimation import Level
from facetflow.kernels.noise.model import ROUNDING, NoiseModel, Variation
from facetflow.kernels.noise.outliers import (
    LEAST_PHOTON_RATE,
    count_spikes,
    lone_photon_curve,
    without_spikes,
)
from facetflow.kernels.noise.quantisation import find_step
from facetflow.kernels.simd.frames import framed

LEAST_SMALL_BLOCKS, LEAST_LARGE_BLOCKS = 12, 40  # For a level curve, and for a spectrum.
SMALL_BLOCK_PATCHES = 32
CROWDED = 1.5  # Large blocks with over so many times the small ones' noise hold signal too.
# Noise that is blurred by 1.5 pixels is so many times as strong as its second differences suggest.
# What is smoother than that is signal, however even it is.
SMOOTHEST_NOISE = 50
LEAST_VALID_SHARE = 0.6  # Of the pixels in blocks, after holes are interpolated.
TERRACED = 2.0  # Noise of more than so many steps of rounding leaves no terraces.
FAR_OUT = 1e7  # In the sample's unit; values are held within it, so that squares stay finite.


def estimate(
    sample: Plane,
    sigma: float | None = None,
    patch_multiples: Plane | None = None,
    quieter: Plane | None = None,
    sparse: bool = False,
) -> NoiseModel:
    """Describe the noise in a stack of square patches, with NaN for missing.

    With `sigma`, the noise is white and of that standard deviation, and only its spikes are found.
    `patch_multiples` then says how many times `sigma` the noise is in each patch. If there are
    `quieter` patches, with the same noise and less signal, the noise is measured on those. Patches
    that may be `sparse` have few bright objects, as most volumes do; see `fit_curve`.
    """
    sample = np.where(np.isfinite(sample), sample, np.nan)
    step = find_step(sample)
    patches = _without_constant_areas(sample, step)
    valid = patches[np.isfinite(patches)]
    valid = valid[:: 1 + len(valid) // 30_000].astype(float) if valid.size else np.zeros(1)
    low, median, high = np.quantile(valid, [0.02, 0.5, 0.98]).tolist()
    # Even exact data has its rounding. The floor also keeps the kernels' ratios within range.
    precision = float(np.finfo(sample.dtype).eps)
    floor = max(
        precision * max(abs(low), abs(high), 8 * (high - low)),
        1e-30 if precision > 1e-10 else 1e-150,
    )
    least = max(floor, ROUNDING * float(step.at(low)) if step and sigma is None else 0)
    unit = max((high - low) / 100, least)

    def scaled(values: Plane) -> Plane:
        with np.errstate(over="ignore"):
            return np.clip((values - median) / unit, -FAR_OUT, FAR_OUT)

    patches = scaled(patches)
    if sigma is None:
        measured = (
            patches if quieter is None else np.where(np.isnan(patches), patches, scaled(quieter))
        )
        model = _measure(measured, least / unit, sparse)
    else:
        model = NoiseModel(Curve(max(sigma, floor) / unit))
    if patch_multiples is not None:
        patches = np.clip(patches / patch_multiples[:, None, None], -FAR_OUT, FAR_OUT)
    lowest, highest, _ = model.variation or (1, 1, 0)
    spikes = count_spikes(patches, model.level.times(highest))
    may_be_photons = sigma is None and not model.variation and spikes.rate > LEAST_PHOTON_RATE / 3
    if may_be_photons and (curve := lone_photon_curve(patches, model.level)):
        model, spikes = NoiseModel(curve), count_spikes(patches, curve)
    level = model.level.unscaled(median, unit)
    terraced = sigma is None and step and lowest * level.at(low) < TERRACED * step.at(low)
    values = low, median, high
    return replace(
        model,
        level=level,
        values=values,
        step=step,
        terrace_strength=1.0 if terraced else 0.0,
        spikes=spikes,
    )


def estimate_with_levels(sample: Plane, given_levels: Plane) -> NoiseModel:
    """Describe white noise whose standard deviation is known at each pixel of the sample.

    The model has the median of those levels. Its spikes are counted against each patch's own level.
    """
    usable = np.where(np.isfinite(sample) & (given_levels > 0), given_levels, np.nan)
    if np.isnan(usable).all():  # Any level can serve as the reference; it only scales the others.
        typical = estimate(sample).typical_level
        return replace(estimate(sample, typical), reference_level=typical)
    typical = float(np.nanmedian(usable))
    multiples = [
        np.nanquantile(patch, 0.9) / typical if np.isfinite(patch).any() else 1 for patch in usable
    ]
    model = estimate(sample, typical, np.array(multiples, sample.dtype))
    return replace(model, reference_level=typical)


def _measure(patches: Plane, least_level: float, sparse: bool) -> NoiseModel:
    """Return the level, spectrum and variation of patches that are scaled to about 100."""
    filled, valid_share = _with_holes_interpolated(patches)
    curve = _curve_with_spikes(filled, least_level) if sparse else None
    cleaned = without_spikes(filled, curve, 2 * least_level)
    blocks = transform(cleaned, levels.SIZE)
    if len(blocks.means) < LEAST_SMALL_BLOCKS or valid_share < LEAST_VALID_SHARE:
        return NoiseModel(Curve(_level_from_pixels(patches, least_level)))
    level = levels.estimate_level(blocks, least_level, sparse)
    if not level.curve.is_flat and not level.bounds:
        # Photons and speckle have a long upper tail, which the first pass took for spikes.
        first_pass, cleaned = cleaned, without_spikes(filled, level.curve, 2 * least_level)
        if np.count_nonzero(abs(cleaned - first_pass) > 0) > 0.002 * cleaned.size:
            level = levels.estimate_level(transform(cleaned, levels.SIZE), least_level, sparse)

    variances = _variances(cleaned, level, valid_share)
    curve = level.curve.times(np.sqrt(variances.mean() / valid_share))
    if variances.size > 1 and curve.is_flat and not level.bounds:
        finest = _level_from_pixels(patches, least_level)
        curve = Curve(min(curve.scale, SMOOTHEST_NOISE * finest))
    variation = level.bounds and Variation(*level.bounds, _response(cleaned, level, curve))
    highest = float(curve.at(0.0)) * (level.bounds or (1, 1))[1]
    curve = curve.times(max(least_level / highest, 1))
    # Where rounding is all the noise, its correlation is only that of the sample's terraces.
    if variances.size == 1 or (curve.is_flat and highest < 1.3 * least_level):
        return NoiseModel(curve, variation=variation)
    spectrum = np.maximum(variances / variances.mean(), 1e-6).astype(np.float32)
    return NoiseModel(curve, spectrum=spectrum, variation=variation)


def _curve_with_spikes(patches: Plane, least_level: float) -> Curve | None:
    """Return the level curve unless it is flat; small bright objects would pass for spikes."""
    blocks = transform(patches, levels.SIZE)
    if len(blocks.means) < LEAST_SMALL_BLOCKS:
        return None
    curve = levels.estimate_level(blocks, least_level, sparse=True).curve
    return None if curve.is_flat else curve


def _variances(patches: Plane, level: Level, valid_share: float) -> Plane:
    """Return the spectrum over the square of the level: one number if the noise is white."""
    # Small blocks fit between close edges, so they decide whether the noise is correlated.
    some = slice(0, SMALL_BLOCK_PATCHES)
    small = spectra.quiet_variances(_energies(patches[some], spectra.SMALL_SIZE, level))
    # Interpolated pixels make white noise look correlated.
    is_white = small is None or small.is_white(tolerance=valid_share**-2)
    if small and is_white and level.curve.is_flat and not level.bounds:
        # The quietest small blocks would be those with most interpolated pixels.
        return small.variances.mean(keepdims=True) if valid_share > 0.9 else np.ones(1)
    energies = _energies(patches, spectra.SIZE, level)
    if len(energies) < LEAST_LARGE_BLOCKS:
        return np.ones(1)
    groups = spectra.group_means(energies)
    if is_white:
        # Photons and speckle are skewed, and seem too weak in the quietest small blocks.
        return np.minimum(groups[:2, spectra.FREQUENCIES >= 11].mean(), [CROWDED])
    spectrum = spectra.noise_spectrum(groups)
    return spectrum / max(small.excess_of(spectrum) / CROWDED, 1) if small else spectrum


def _energies(patches: Plane, size: int, level: Level) -> Plane:
    """Return the energies of the blocks of one size, over the square of the level in each."""
    blocks = transform(patches, size)
    deviations = level.curve.at(blocks.means)
    if level.bounds:
        multiples = np.full(max(4 * len(patches), level.squares.max() + 1), level.bounds[1])
        multiples[level.squares] = np.clip(level.multiples, *level.bounds)
        corners = (levels.square_of(blocks.places + np.array([0, k, k])) for k in (0, size - 1))
        deviations *= np.maximum(*(multiples[each] for each in corners))
    return blocks.energies / deviations[:, None] ** 2


def _level_from_pixels(patches: Plane, least_level: float) -> float:
    """Return the level of white noise that the second differences show; it needs no blocks."""
    sizes = abs(_second_differences(patches))
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) < 50:  # Three pixels in a line will do, though a bend then counts as noise.
        lines = np.concatenate([np.diff(patches, 2, axis=axis).ravel() for axis in (1, 2)])
        sizes = abs(lines[np.isfinite(lines)]) / np.sqrt(6)
    # A quarter of Gaussian noise lies within 0.32 standard deviations; edges seldom reach so many.
    sigma = float(np.quantile(sizes, 0.25)) / 0.3186 if len(sizes) >= 9 else 0.0
    return max(sigma, least_level)


def _second_differences(patches: Plane) -> Plane:
    """Apply [1, -2, 1] along both axes, scaled so that white noise keeps its level."""
    return np.diff(np.diff(patches, 2, axis=1), 2, axis=2) / 6


def _response(patches: Plane, level: Level, curve: Curve) -> float:
    """Calibrate the local estimate of the level: return its mean at level 1, in uniform squares."""
    roots = np.sqrt(abs(_second_differences(patches)) / curve.at(patches[:, 1:-1, 1:-1]))
    places = np.argwhere(np.isfinite(roots))
    numbers, size = levels.square_of(places + np.array([0, 1, 1])), 4 * len(patches)
    means = np.bincount(numbers, roots[np.isfinite(roots)], size) / np.bincount(
        numbers, None, size
    ).clip(1)
    # The quietest squares may be exact, and show no response.
    even = level.even & (level.multiples >= np.median(level.multiples[level.even]))
    return max(float(np.median(means[level.squares[even]] / np.sqrt(level.multiples[even]))), 1e-3)


def _with_holes_interpolated(patches: Plane) -> tuple[Plane, float]:
    """Fill missing pixels that lie between valid ones; return also the share that was valid."""
    missing = np.isnan(patches)
    if not missing.any():
        return patches, 1.0
    padded = np.pad(patches, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    patch, row, column = np.nonzero(missing)
    total, count = np.zeros((2, len(patch)))
    for r, c in ((0, 1), (1, 0), (1, 1), (1, -1)):
        pair = (
            padded[patch, row + 1 + r, column + 1 + c] + padded[patch, row + 1 - r, column + 1 - c]
        )
        total, count = total + np.nan_to_num(pair), count + 2 * np.isfinite(pair)
    filled = patches.copy()
    filled[missing] = total / np.where(count > 0, count, np.nan)
    valid = np.count_nonzero(~missing)
    return filled, (valid + 1) / (valid + 1 + np.count_nonzero(count))


def _without_constant_areas(sample: Plane, step: Curve | None) -> Plane:
    patches, margin = sample.copy(), constant_areas.MARGIN
    for patch in patches:
        height, width = patch.shape
        constant = constant_areas.constant_areas(framed(patch, margin), width, step)
        if constant is not None:
            patch[constant[margin : margin + height, margin : margin + width]] = np.nan
    return patches
