"""Denoise one plane: replace its outliers, then average facets and block transforms, twice."""

from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.constant_areas import constant_areas
from facetflow.kernels.denoise import limits
from facetflow.kernels.denoise.blend import add_facets
from facetflow.kernels.denoise.clumps import without_clumps
from facetflow.kernels.denoise.efforts import EFFORTS, LEVEL_RADIUS, MARGIN, Round
from facetflow.kernels.denoise.frames import Frames
from facetflow.kernels.denoise.holes import bridge_holes
from facetflow.kernels.denoise.levels import LevelMap
from facetflow.kernels.denoise.shrinkage import LONGEST_STRIDE, add_transforms
from facetflow.kernels.denoise.spikes import screen
from facetflow.kernels.denoise.spots import restore_spots
from facetflow.kernels.facets import framed
from facetflow.kernels.noise.blocks import frequencies
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.spectrum import block_variances

# Correlated noise has `colour` times its level at low frequencies. These powers of that are:
FACET_NOISE = 1.2  # how much noisier the facets take the image to be,
FACET_WEIGHT = -6.1  # their weight against the blocks,
BLOCK_VARIANCE = 0.35  # and the blocks' further variance, as such noise is seldom quite even.


class Settings(NamedTuple):
    effort: str = "best"
    keep_mean: bool = False
    max_change: float | None = None
    find_weight: bool = False


class Denoised(NamedTuple):
    image: Plane
    level: Plane  # The noise's standard deviation, at holes too.
    weight: Plane | None  # The probability that a pixel was no outlier.


def denoise(
    plane: Plane, corner: tuple[int, int], model: NoiseModel, settings: Settings
) -> Denoised:
    """Clean a piece of a plane, whose first pixel is at this row and column of the whole."""
    height, width = plane.shape
    core = slice(MARGIN, MARGIN + height), slice(MARGIN, MARGIN + width)
    frame = framed(plane, MARGIN, LONGEST_STRIDE)
    # Noise of about a step leaves no terraces, so then any area of one value is constant.
    constant = constant_areas(frame, width, model.step if _may_have_terraces(model) else None)
    levels = LevelMap(frame, width, model)
    level = levels.to_remove(frame, 1, np.empty_like(frame), towards_own=0.5)

    declumped = without_clumps(frame, level, width, model.spikes.least_clump)
    in_clump = declumped != frame if settings.find_weight else None
    del frame
    values, trust, real = screen(declumped, level, width, model.spikes)
    weight = None if in_clump is None else np.where(in_clump, 0 * real, real)[core]
    del declumped, real
    bridge_holes(values, trust, width)

    cleaned, weights = values, np.empty_like(values)
    for each in EFFORTS[settings.effort]:
        if not levels.is_fixed:
            levels.to_remove(cleaned, LEVEL_RADIUS if cleaned is values else 1, level)
        weights.fill(1e-30)  # A pixel without an estimate stays as it is.
        frames = Frames(
            values,
            trust,
            cleaned,
            level,
            np.zeros_like(values),
            weights,
            width,
            model.typical_level,
        )
        cleaned = _average(frames, each, model.spectrum, corner)
    restore_spots(
        frames,
        cleaned,
        block_variances(model.spectrum, 16) * _colour(model.spectrum) ** BLOCK_VARIANCE,
    )
    del frames, trust, weights, values

    frame = framed(plane, MARGIN, LONGEST_STRIDE)
    if not levels.is_fixed and model.values[0] >= 0:  # Intensities do not ring below zero.
        np.maximum(cleaned, np.minimum(frame, 0), out=cleaned)
    levels.measured(cleaned, 0, level)
    # A depth camera's steps grow with distance, and its errors reach beyond them.
    if model.step and model.step.is_flat and model.terrace_strength:
        limits.keep_within_rounding(frame, cleaned, level, width, model.step)
    np.copyto(
        cleaned, frame, where=np.isnan(frame) if constant is None else np.isnan(frame) | constant
    )
    if settings.keep_mean:
        limits.restore_mean(
            frame, cleaned, levels.to_remove(cleaned, 0, np.empty_like(level)), constant
        )
    if settings.max_change is not None:
        limits.limit_change(plane, cleaned[core], settings.max_change)
    if weight is not None and constant is not None:
        weight[constant[core]] = 1
    return Denoised(cleaned[core], level[core], weight)


def _may_have_terraces(model: NoiseModel) -> bool:
    if model.step is None or model.variation or not model.level.is_flat:
        return model.step is not None
    return bool(model.typical_level < 0.8 * model.step.at(np.array(model.values)).max())


def _colour(spectrum: Plane | None) -> float:
    low = (frequencies(16) > 1) & (frequencies(16) < 6)
    return float(np.sqrt(block_variances(spectrum, 16)[low].mean()))


def _average(
    frames: Frames, estimators: Round, spectrum: Plane | None, corner: tuple[int, int]
) -> Plane:
    """Run one round, and return the weighted mean of its estimates in place of the shifts."""
    colour = _colour(spectrum)
    for facets in estimators.facets:
        weighted = facets._replace(weight=facets.weight * colour**FACET_WEIGHT)
        add_facets(frames, weighted, colour**FACET_NOISE)
    for transforms in estimators.transforms:
        variances = block_variances(spectrum, transforms.size) * colour**BLOCK_VARIANCE
        add_transforms(frames, transforms, variances, corner)
    result = frames.shifts
    result /= frames.weights
    result *= frames.typical_level
    result += frames.values
    return result
