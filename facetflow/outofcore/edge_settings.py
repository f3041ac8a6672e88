"""Settle from a plane's sample how `decompose` traces its edges, and advise if it finds none."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from facetflow import events
from facetflow.kernels.contours import Tracing, brim_points, trace
from facetflow.raster.arrays import FloatArray, JsonObject
from facetflow.raster.boxes import Index
from facetflow.raster.provenance import edge_scale_in_words
from facetflow.solvers import blurred_edges, chains
from facetflow.solvers.stressed_image import (
    FULL_SCALE,
    StressModel,
    second_differences,
    stressed_image,
)
from facetflow.tiling.context import ImageContext
from facetflow.tiling.sampling import Sampling

SAMPLING = Sampling(8, skip_constant=True, side=256)
LARGEST_SCALED = 1e6  # Scaled values are clipped to this, so that squared curvatures stay finite.
PAPER_THRESHOLD, WEAKEST = 512, 0.1  # At that threshold, this share of the contrast is an edge.
# The paper's 255 grey levels are so many contrasts, or noise levels if that is more. With less, the
# stressed image would keep texture and noise as edges.
CONTRASTS, NOISE_LEVELS = 3, 12
UNSEEN_SCALE, UNSEEN_SPANS = 2.0, 3  # For edges that the sample has missed.


@dataclass(frozen=True)
class Model:
    """The options of `decompose`; the operation describes them."""

    stress: StressModel
    threshold: float
    tracing: Tracing
    contrast: float | None
    fidelity: float
    scale: float | str | None  # None is 0 where that finds an edge in the sample, or else "auto".

    def least_height(self, contrast: float) -> float:
        return WEAKEST * contrast * math.sqrt(self.threshold / PAPER_THRESHOLD)


class Settings(NamedTuple):
    """Those of one plane."""

    median: float
    unit: float  # The difference in value that counts as 1 of the paper's 255.
    scale: float = 0.0  # With 0, edges are traced as in the paper.
    contrast: float = 0.0
    edges_seen: float = 0.0  # 1 if the sample had edges at that scale.

    def to_paper_scale(self, plane: FloatArray) -> FloatArray:
        return np.clip((plane - self.median) / self.unit, -LARGEST_SCALED, LARGEST_SCALED)

    def report(self, plane: Index) -> JsonObject:
        used = {"scale": self.scale, "contrast": self.contrast}
        return {"plane": list(plane), **used, "in_sample": bool(self.edges_seen)}


def settle(context: ImageContext, model: Model) -> FloatArray:
    """Return the `Settings` of the planes, along the last axis."""
    scales = context.sample(functools.partial(_median_and_unit, model.contrast))
    table = np.concatenate([scales, np.zeros((*scales.shape[:-1], 3))], -1)
    if model.scale == 0:
        return table
    found = context.sample(_Search(model, tries_paper=model.scale is None), SAMPLING)
    return np.where(found[..., 2:3] > 0, found, table)


def trace_sharp(stressed: FloatArray, model: Model) -> chains.Links:
    """Return the paper's contours in a stressed image, which is on the paper's scale."""
    brims = brim_points(second_differences(stressed, 0), model.threshold)
    brims |= brim_points(second_differences(stressed, 1).T, model.threshold).T
    return trace(stressed, brims, model.tracing)


def advise(context: ImageContext, model: Model, table: FloatArray) -> None:
    """Say that no edge was found, and name settings that find one in the sample, if any do."""
    contrast = np.nanmax(np.where(table[..., 2] > 0, table[..., 3], FULL_SCALE * table[..., 1]))
    advice = f"No edge is strong at a contrast of {contrast:.4g}"
    found: FloatArray = np.empty((0, len(Settings._fields)))
    if model.contrast or model.scale not in (None, "auto") or model.threshold > PAPER_THRESHOLD:
        search = _Search(replace(model, contrast=None, scale=None), tries_paper=False)
        found = context.sample(search, SAMPLING).reshape(-1, len(Settings._fields))
    if len(found := found[found[:, 2] > 0]):
        works = Settings(*found[0])
        advice += f"; set scale to {works.scale:g} and contrast to {works.contrast:g}"
        advice += ", and leave out threshold" if model.threshold > PAPER_THRESHOLD else ""
    else:
        advice += ", and a sample shows none that stands out from its surroundings at any scale"
    events.emit(events.Advice(advice))


def announce(report: JsonObject) -> None:
    """Say that the default has left the paper's settings."""
    advice = (
        f"The paper's settings find no edge in a sample, so decompose traces "
        f"{edge_scale_in_words(report)}; set scale to auto to ask for that, or to 0 to prevent it"
    )
    events.emit(events.Advice(advice))


def _median_and_unit(contrast: float | None, patches: FloatArray) -> tuple[float, float]:
    valid = patches[np.isfinite(patches)].astype(float)
    if not valid.size:
        return 0.0, 1.0
    low, median, high = np.quantile(valid, [0.001, 0.5, 0.999])
    return median, (contrast or high - low or np.ptp(valid) or 1.0) / FULL_SCALE


@dataclass(frozen=True)
class _Search:
    """Finds the settings for a sample. Their scale is 0 if the paper's are to stay."""

    model: Model
    tries_paper: bool

    def __call__(self, sample: FloatArray) -> Settings:
        model, patches = self.model, [_trimmed(patch) for patch in sample]
        paper = Settings(*map(float, _median_and_unit(None, sample)))
        if self.tries_paper:
            scaled = (
                paper.to_paper_scale(each.astype(float)).astype(np.float32) for each in patches
            )
            if any(trace_sharp(stressed_image(each, model.stress), model).any() for each in scaled):
                return paper
        scales = [model.scale] if isinstance(model.scale, float) else blurred_edges.SCALES
        rounding = 64 * float(np.finfo(sample.dtype).eps) * (abs(paper.median) + paper.unit)
        least = model.least_height(model.contrast) if model.contrast else rounding
        noise = _noise_level(patches)
        found = blurred_edges.find_scale(patches, scales, noise, least, model.tracing.length)
        if not found and model.scale is None:
            return paper
        unseen = float(f"{UNSEEN_SPANS * FULL_SCALE * paper.unit:.3g}")
        scale, contrast = found or (scales[0] if len(scales) == 1 else UNSEEN_SCALE, unseen)
        contrast = model.contrast or contrast
        span = max(CONTRASTS * contrast, NOISE_LEVELS * noise)
        return Settings(paper.median, span / FULL_SCALE, scale, contrast, bool(found))


def _noise_level(patches: list[FloatArray]) -> float:
    """Estimate it from the mean second difference, as the median is 0 among sparse photons."""
    bends = np.concatenate([abs(np.diff(each, 2)).ravel() for each in patches])
    return (
        float(np.nanmean(bends, dtype=float)) * math.sqrt(math.pi / 12)
        if (bends > 0).any()
        else 0.0
    )


def _trimmed(patch: FloatArray) -> FloatArray:
    """Cut off the padding of a patch that is larger than its image."""
    valid = np.isfinite(patch)
    rows, columns = (np.flatnonzero(valid.any(axis)).max(initial=0) + 1 for axis in (1, 0))
    return np.where(valid, patch, np.nan)[:rows, :columns]
