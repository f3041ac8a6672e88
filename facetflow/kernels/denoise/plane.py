"""Denoise one plane: replace its outliers, then average facets and block transforms, twice."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.denoise import constraints
from facetflow.kernels.denoise.accumulation import Frames, weighted_mean
from facetflow.kernels.denoise.blend import add_facets
from facetflow.kernels.denoise.holes import interpolate_holes
from facetflow.kernels.denoise.level_map import LevelMap
from facetflow.kernels.denoise.noise_raster import GivenLevels
from facetflow.kernels.denoise.parameters import EFFORTS, LEVEL_RADIUS, MARGIN, Effort, Round
from facetflow.kernels.denoise.shrinkage import LONGEST_STRIDE, add_transforms
from facetflow.kernels.denoise.spikes import screen
from facetflow.kernels.denoise.spots import restore_spots
from facetflow.kernels.noise.blocks import frequencies
from facetflow.kernels.noise.clumps import without_clumps
from facetflow.kernels.noise.constant_areas import constant_areas
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.spectrum import block_variances
from facetflow.kernels.simd.frames import framed

# Correlated noise is stronger at low frequencies. These powers of `_low_frequency_ratio` are:
FACET_NOISE = 1.3  # how much noisier the facets take the image to be,
FACET_WEIGHT = -6.0  # their weight against the blocks,
BLOCK_VARIANCE = 0.45  # and the blocks' further variance, as such noise is seldom quite even.


class Settings(NamedTuple):
    effort: str = "best"
    keep_mean: bool = False
    max_change: float | None = None
    outputs: Collection[str] = ("image",)


def frame_size(rows: int, columns: int) -> int:
    """Return the most values in one of the frames that `denoise` makes for a plane."""
    widest_register = 16  # In values. Aligning a row adds up to two more.
    return (rows + 2 * MARGIN) * (columns + 2 * MARGIN + (LONGEST_STRIDE + 2) * widest_register)


def denoise(
    plane: Plane,
    corner: tuple[int, int],
    model: NoiseModel,
    settings: Settings,
    given_levels: Plane | None = None,
) -> dict[str, Plane]:
    """Clean a piece of a plane, whose first pixel is at this row and column of the whole.

    `given_levels` is the noise's standard deviation at each pixel, if the user knows it. Frames are
    deleted as soon as they have served, since they make up most of a task's memory.
    """
    (height, width), effort = plane.shape, EFFORTS[settings.effort]
    core = slice(MARGIN, MARGIN + height), slice(MARGIN, MARGIN + width)
    frame = framed(plane, MARGIN, LONGEST_STRIDE)
    constant = constant_areas(frame, width, model.step if _may_have_terraces(model) else None)
    given = None
    if given_levels is not None and model.reference_level:
        given = GivenLevels(frame, given_levels, model.reference_level)
        if (exact := given_levels == 0).any():  # These keep their values, as constant areas do.
            constant = np.zeros(frame.shape, bool) if constant is None else constant
            constant[core] |= exact
    levels, results = LevelMap(frame, width, model, given.multiples if given else None), {}

    level = levels.to_remove(frame, 1, np.empty_like(frame), towards_own=0.5)
    declumped = without_clumps(frame, level, width, model.spikes.least_clump)
    in_no_clump = declumped[core] == frame[core] if "weight" in settings.outputs else None
    del frame
    values, data_weight, real = screen(declumped, level, width, model.spikes, effort.screenings)
    if in_no_clump is not None:
        results["weight"] = real[core] * in_no_clump
    del declumped, real, in_no_clump

    cleaned = _smooth(values, data_weight, level, levels, model, effort, corner)
    if given:
        given.favour_precise_pixels(values, cleaned)
    del values, data_weight, given

    frame = framed(plane, MARGIN, LONGEST_STRIDE)
    constraints.clamp_to_feasible_range(frame, cleaned, level, levels, model)
    np.copyto(
        cleaned, frame, where=np.isnan(frame) if constant is None else np.isnan(frame) | constant
    )
    if "noise" in settings.outputs:
        noise = levels.measured(cleaned, 0, np.empty_like(level))[core]
        if given_levels is not None and model.reference_level:
            strength = model.typical_level / model.reference_level
            np.copyto(noise, strength * given_levels, "same_kind", ~np.isnan(given_levels))
        results["noise"] = np.where(np.isnan(frame[core]), frame[core], noise)
    if "weight" in results and constant is not None:
        results["weight"][constant[core]] = 1
    # Robust fits lean towards the dark where most pixels hold no photon.
    if settings.keep_mean or model.has_lone_photons:
        constraints.restore_mean(frame, cleaned, levels.to_remove(cleaned, 0, level), constant)
    if settings.max_change is not None:
        constraints.limit_change(plane, cleaned[core], settings.max_change)
    if "change" in settings.outputs:
        results["change"] = cleaned[core] - plane
    return results | {"image": cleaned[core]}


def _smooth(
    values: Plane,
    data_weight: Plane,
    level: Plane,
    levels: LevelMap,
    model: NoiseModel,
    effort: Effort,
    corner: tuple[int, int],
) -> Plane:
    """Remove the noise from values without outliers. The frame `level` is overwritten."""
    interpolate_holes(values, data_weight, levels.width)
    cleaned, weights = values, np.zeros_like(values)
    for each in effort.rounds:
        if not model.level.is_flat:
            levels.to_remove(cleaned, LEVEL_RADIUS if cleaned is values else 1, level)
        corrections = np.zeros_like(values)
        frames = Frames(
            values,
            data_weight,
            cleaned,
            level,
            corrections,
            weights,
            levels.width,
            model.typical_level,
        )
        cleaned = _average(frames, each, model.spectrum, corner)
    variances = (
        block_variances(model.spectrum, 16) * _low_frequency_ratio(model.spectrum) ** BLOCK_VARIANCE
    )
    restore_spots(frames, cleaned, variances, model.spikes.rate)
    return cleaned


def _may_have_terraces(model: NoiseModel) -> bool:
    """Return whether the noise is anywhere weak enough for rounding to leave areas of one value."""
    if model.step is None or model.variation or not model.level.is_flat:
        return model.step is not None
    return bool(model.typical_level < 0.8 * model.step.at(np.array(model.values)).max())


def _low_frequency_ratio(spectrum: Plane | None) -> float:
    """Return the RMS noise at low frequencies over the overall level; it is 1 for white noise."""
    low = (frequencies(16) > 1) & (frequencies(16) < 6)
    return float(np.sqrt(block_variances(spectrum, 16)[low].mean()))


def _average(
    frames: Frames, estimators: Round, spectrum: Plane | None, corner: tuple[int, int]
) -> Plane:
    """Run one round, and return the weighted mean of its estimates in place of the corrections."""
    ratio = _low_frequency_ratio(spectrum)
    for facets in estimators.facets:
        weighted = facets._replace(weight=facets.weight * ratio**FACET_WEIGHT)
        add_facets(frames, weighted, ratio**FACET_NOISE)
    for transforms in estimators.transforms:
        variances = block_variances(spectrum, transforms.size) * ratio**BLOCK_VARIANCE
        add_transforms(frames, transforms, variances, corner)
    return weighted_mean(frames)
