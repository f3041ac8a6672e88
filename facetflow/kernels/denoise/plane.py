"""Denoise one plane: replace its outliers, then average facets and block transforms, twice."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Plane
from facetflow.kernels.denoise import constraints, islands
from facetflow.kernels.denoise.accumulation import Bounds, Frames, weighted_mean
from facetflow.kernels.denoise.blend import add_facets
from facetflow.kernels.denoise.holes import interpolate_holes
from facetflow.kernels.denoise.level_map import LevelMap
from facetflow.kernels.denoise.noise_raster import GivenLevels
from facetflow.kernels.denoise.parameters import (
    EFFORTS,
    FINISHING_HALO,
    KEEP_MEAN_RADIUS,
    LEVEL_RADIUS,
    MARGIN,
    Round,
)
from facetflow.kernels.denoise.shrinkage import LONGEST_STRIDE, add_transforms
from facetflow.kernels.denoise.spikes import replace_outliers
from facetflow.kernels.denoise.spots import restore_spots
from facetflow.kernels.noise.constant_areas import constant_areas
from facetflow.kernels.noise.model import NoiseModel, Spikes
from facetflow.kernels.noise.plateaus import plateau_pixels
from facetflow.kernels.noise.spectrum import block_variances, redness
from facetflow.kernels.simd.frames import framed
from facetflow.raster.boxes import Box


class Settings(NamedTuple):
    effort: str = "best"
    keep_mean: bool = False
    max_change: float | None = None
    outputs: Collection[str] = ("image",)
    island_halo: int = 0  # If set, blunders alone in voids are judged from the ground within it.


def frame_size(rows: int, columns: int) -> int:
    """Return the most values in one of the frames that `denoise` makes for a plane."""
    widest_register = 16  # In values. Aligning a row adds up to two more.
    return (rows + 2 * MARGIN) * (columns + 2 * MARGIN + (LONGEST_STRIDE + 2) * widest_register)


class NoisyPlane:
    """A plane on its way through `denoise`. The constructor replaces its outliers.

    It is a piece of a plane, whose first pixel is at the row and column `corner` of the whole.
    Outside the box that is `kept`, its results are undefined. `given_levels` is the noise's
    standard deviation at each pixel, if the user knows it.

    Frames are deleted as soon as they have served, since they make up most of a task's memory.
    """

    def __init__(
        self,
        plane: Plane,
        corner: tuple[int, int],
        kept: Box,
        model: NoiseModel,
        settings: Settings,
        given_levels: Plane | None = None,
    ) -> None:
        self.model, self.corner, self._plane, self._settings = model, corner, plane, settings
        # Robust fits lean towards the dark where most pixels hold no photon.
        self._keeps_mean = settings.keep_mean or model.has_lone_photons
        height, width = plane.shape
        core = self._core = slice(MARGIN, MARGIN + height), slice(MARGIN, MARGIN + width)
        self._kept = Bounds(*(MARGIN + end for span in kept for end in (span.start, span.stop)))
        self._kept_box = kept
        frame = framed(plane, MARGIN, LONGEST_STRIDE)
        self._frame_shape = frame.shape
        # These pixels keep their bits. So do those of plateaus, unless they are outliers.
        self._fixed = constant_areas(
            frame, width, model.step if _may_have_terraces(model) else None
        )
        spared = (
            plateau_pixels(frame, width, model.plateaus) if model.is_filtered else frame == frame
        )
        given = None
        if given_levels is not None and model.reference_level:
            given = GivenLevels(frame, given_levels, model.reference_level)
            self._fix(given_levels == 0)
        self._given, self._given_levels = given, given_levels
        self._levels = LevelMap(frame, width, model, given.multiples if given else None)
        self._level = self._levels.to_remove(frame, LEVEL_RADIUS, np.empty_like(frame), 0.5)

        screenings = EFFORTS[settings.effort].screenings
        self._values, self._data_weight, real = replace_outliers(
            frame, self._level, width, model, screenings
        )
        if spared is not None:
            self._fix(spared[core] & (real[core] > 0.5))
        self._results = {"weight": real[core]} if "weight" in settings.outputs else {}
        interpolate_holes(self._values, self._data_weight, width)
        self._cleaned = self._values

    def _fix(self, pixels: NDArray[np.bool_]) -> None:
        """Have these pixels of the plane keep their bits too."""
        if pixels.any():
            self._fixed = np.zeros(self._frame_shape, bool) if self._fixed is None else self._fixed
            self._fixed[self._core] |= pixels

    def start_round(self, later_halo: int) -> Frames:
        """Return the frames for a round's estimates, with the round before as their guide.

        It is wanted only as far around the kept box as the later rounds and the last steps read.
        """
        values, guide, level = self._values, self._cleaned, self._level
        if not self.model.level.is_flat:
            self._levels.to_remove(guide, LEVEL_RADIUS, level)
        corrections, weights = np.zeros_like(values), np.zeros_like(values)
        width, unit = self._levels.width, self.model.typical_level
        wanted = self._kept.widened(
            later_halo + FINISHING_HALO - (0 if self._keeps_mean else KEEP_MEAN_RADIUS),
            Bounds(0, len(values), 0, width + 2 * MARGIN),
        )
        return Frames(
            values, self._data_weight, guide, level, corrections, weights, wanted, unit, width
        )

    def finish_round(self, frames: Frames) -> None:
        self._cleaned = weighted_mean(frames)

    def results(self) -> dict[str, Plane]:
        """Restore what the rounds should have kept, and return the outputs. Call this once."""
        model, settings, core, fixed = self.model, self._settings, self._core, self._fixed
        cleaned, level, levels, results = self._cleaned, self._level, self._levels, self._results
        if cleaned is not self._values:
            self._restore_details()
        del self._values, self._data_weight, self._given

        frame = framed(self._plane, MARGIN, LONGEST_STRIDE)
        constraints.clamp_to_feasible_range(frame, cleaned, level, levels, model)
        missing = np.isnan(frame)
        np.copyto(cleaned, frame, where=missing if fixed is None else missing | fixed)
        if "noise" in settings.outputs:
            results["noise"] = np.where(missing[core], frame[core], self._noise())
        if "weight" in results and fixed is not None:
            results["weight"][fixed[core] & ~missing[core]] = 1
        if self._keeps_mean:
            constraints.restore_mean(frame, cleaned, levels.to_remove(cleaned, 0, level), fixed)
        if settings.island_halo and model.is_filtered:
            self._replace_islands(cleaned[core])
        if settings.max_change is not None:
            constraints.limit_change(self._plane, cleaned[core], settings.max_change)
        if "change" in settings.outputs:
            results["change"] = cleaned[core] - self._plane
        return results | {"image": cleaned[core]}

    def _replace_islands(self, cleaned: Plane) -> None:
        noise, halo = self.model.typical_level, self._settings.island_halo
        for box, heights in islands.replacements(self._plane, self._kept_box, halo, noise):
            is_replaced = np.isfinite(heights)
            if self._given_levels is not None:
                is_replaced &= self._given_levels[box] != 0
            cleaned[box][is_replaced] = heights[is_replaced]
            if "weight" in self._results:
                self._results["weight"][box][is_replaced] = 0

    def _restore_details(self) -> None:
        # Correlated noise is seldom quite even, so it must be exceeded by more.
        variances = block_variances(self.model.spectrum, 16) * redness(self.model.spectrum) ** 0.5
        data = self._values, self._data_weight, self._level
        restore_spots(
            *data,
            self._cleaned,
            self._levels.width,
            variances,
            (self.model.spikes or Spikes()).rate,
        )
        if self._given:
            self._given.favour_precise_pixels(self._values, self._cleaned)

    def _noise(self) -> Plane:
        noise = self._levels.measured(self._cleaned, 0, np.empty_like(self._level))[self._core]
        if (given := self._given_levels) is not None and self.model.reference_level:
            np.copyto(noise, self.model.strength * given, "same_kind", ~np.isnan(given))
        return noise


Planes: TypeAlias = Callable[[int], NoisyPlane]  # Makes each plane of a stack, by its index.


def denoise_plane(plane: NoisyPlane, rounds: Sequence[Round]) -> dict[str, Plane]:
    """Return the outputs of a plane that is cleaned by itself."""
    for number, estimators in enumerate(rounds if plane.model.is_filtered else ()):
        frames = plane.start_round(sum(later.halo for later in rounds[number + 1 :]))
        add_estimates(frames, estimators, plane.model.spectrum, plane.corner)
        plane.finish_round(frames)
        del frames
    return plane.results()


def _may_have_terraces(model: NoiseModel) -> bool:
    """Return whether the noise is anywhere weak enough for rounding to leave areas of one value."""
    if model.step is None or model.variation or not model.level.is_flat:
        return model.step is not None
    return bool(model.typical_level < 0.8 * model.step.at(np.array(model.values)).max())


def add_estimates(
    frames: Frames,
    estimators: Round,
    spectrum: Plane | None,
    corner: tuple[int, int],
    keep_plane: bool = True,
) -> None:
    """Add all the estimates of a round to the frames."""
    red = redness(spectrum)
    for facets in estimators.facets:
        add_facets(
            frames,
            facets._replace(weight=facets.weight * red**facets.red_weight),
            red**facets.red_noise,
        )
    for each in estimators.transforms:
        variances = block_variances(spectrum, each.size) * red**each.red_variance
        adapted = each._replace(
            weight=each.weight * red**each.red_weight,
            frequency_exponent=each.frequency_exponent + each.red_tilt * math.log(red),
        )
        add_transforms(frames, adapted, variances, corner, keep_plane)
