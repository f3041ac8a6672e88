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
from facetflow.kernels.denoise.parameters import EFFORTS, LEVEL_RADIUS, MARGIN, Round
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

    `given_levels` is the noise's standard deviation at each pixel, if the user knows it.
    """
    work = NoisyPlane(plane, model, settings, given_levels)
    for estimators in EFFORTS[settings.effort].rounds:
        frames = work.start_round()
        add_estimates(frames, estimators, model.spectrum, corner)
        work.finish_round(frames)
        del frames
    return work.results()


class NoisyPlane:
    """A plane on its way through `denoise`. The constructor replaces its outliers.

    Frames are deleted as soon as they have served, since they make up most of a task's memory.
    """

    def __init__(
        self, plane: Plane, model: NoiseModel, settings: Settings, given_levels: Plane | None
    ) -> None:
        self.model, self._plane, self._settings = model, plane, settings
        height, width = plane.shape
        core = self._core = slice(MARGIN, MARGIN + height), slice(MARGIN, MARGIN + width)
        frame = framed(plane, MARGIN, LONGEST_STRIDE)
        constant = constant_areas(frame, width, model.step if _may_have_terraces(model) else None)
        given = None
        if given_levels is not None and model.reference_level:
            given = GivenLevels(frame, given_levels, model.reference_level)
            if (exact := given_levels == 0).any():  # These keep their values, like constant areas.
                constant = np.zeros(frame.shape, bool) if constant is None else constant
                constant[core] |= exact
        self._constant, self._given, self._given_levels = constant, given, given_levels
        self._levels = LevelMap(frame, width, model, given.multiples if given else None)

        level = self._level = self._levels.to_remove(frame, 1, np.empty_like(frame), 0.5)
        declumped = without_clumps(frame, level, width, model.spikes.least_clump)
        in_no_clump = declumped[core] == frame[core] if "weight" in settings.outputs else None
        del frame
        rounds = EFFORTS[settings.effort].screenings
        self._values, self._data_weight, real = screen(
            declumped, level, width, model.spikes, rounds
        )
        self._results = {} if in_no_clump is None else {"weight": real[core] * in_no_clump}
        interpolate_holes(self._values, self._data_weight, width)
        self._cleaned = self._values

    def start_round(self) -> Frames:
        """Return the frames for a round's estimates, with the round before as their guide."""
        values, guide, level = self._values, self._cleaned, self._level
        if not self.model.level.is_flat:
            self._levels.to_remove(guide, LEVEL_RADIUS if guide is values else 1, level)
        corrections, weights = np.zeros_like(values), np.zeros_like(values)
        width, unit = self._levels.width, self.model.typical_level
        return Frames(values, self._data_weight, guide, level, corrections, weights, width, unit)

    def finish_round(self, frames: Frames) -> None:
        self._cleaned = weighted_mean(frames)

    def results(self) -> dict[str, Plane]:
        """Restore what the rounds should have kept, and return the outputs. Call this once."""
        model, settings, core, constant = self.model, self._settings, self._core, self._constant
        cleaned, level, levels, results = self._cleaned, self._level, self._levels, self._results
        self._restore_details()
        del self._values, self._data_weight, self._given

        frame = framed(self._plane, MARGIN, LONGEST_STRIDE)
        constraints.clamp_to_feasible_range(frame, cleaned, level, levels, model)
        missing = np.isnan(frame)
        np.copyto(cleaned, frame, where=missing if constant is None else missing | constant)
        if "noise" in settings.outputs:
            results["noise"] = np.where(missing[core], frame[core], self._noise())
        if "weight" in results and constant is not None:
            results["weight"][constant[core]] = 1
        # Robust fits lean towards the dark where most pixels hold no photon.
        if settings.keep_mean or model.has_lone_photons:
            constraints.restore_mean(frame, cleaned, levels.to_remove(cleaned, 0, level), constant)
        if settings.max_change is not None:
            constraints.limit_change(self._plane, cleaned[core], settings.max_change)
        if "change" in settings.outputs:
            results["change"] = cleaned[core] - self._plane
        return results | {"image": cleaned[core]}

    def _restore_details(self) -> None:
        spectrum = self.model.spectrum
        variances = block_variances(spectrum, 16) * _low_frequency_ratio(spectrum) ** BLOCK_VARIANCE
        data = self._values, self._data_weight, self._level
        restore_spots(*data, self._cleaned, self._levels.width, variances, self.model.spikes.rate)
        if self._given:
            self._given.favour_precise_pixels(self._values, self._cleaned)

    def _noise(self) -> Plane:
        noise = self._levels.measured(self._cleaned, 0, np.empty_like(self._level))[self._core]
        if (given := self._given_levels) is not None and self.model.reference_level:
            strength = self.model.typical_level / self.model.reference_level
            np.copyto(noise, strength * given, "same_kind", ~np.isnan(given))
        return noise


def _may_have_terraces(model: NoiseModel) -> bool:
    """Return whether the noise is anywhere weak enough for rounding to leave areas of one value."""
    if model.step is None or model.variation or not model.level.is_flat:
        return model.step is not None
    return bool(model.typical_level < 0.8 * model.step.at(np.array(model.values)).max())


def _low_frequency_ratio(spectrum: Plane | None) -> float:
    """Return the RMS noise at low frequencies over the overall level; it is 1 for white noise."""
    low = (frequencies(16) > 1) & (frequencies(16) < 6)
    return float(np.sqrt(block_variances(spectrum, 16)[low].mean()))


def add_estimates(
    frames: Frames,
    estimators: Round,
    spectrum: Plane | None,
    corner: tuple[int, int],
    keep_plane: bool = True,
) -> None:
    """Add all the estimates of a round to the frames."""
    ratio = _low_frequency_ratio(spectrum)
    for facets in estimators.facets:
        weighted = facets._replace(weight=facets.weight * ratio**FACET_WEIGHT)
        add_facets(frames, weighted, ratio**FACET_NOISE)
    for transforms in estimators.transforms:
        variances = block_variances(spectrum, transforms.size) * ratio**BLOCK_VARIANCE
        add_transforms(frames, transforms, variances, corner, keep_plane)
