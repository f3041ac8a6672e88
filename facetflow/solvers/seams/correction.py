"""From a plane's tables to what must be taken from each of its parts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from facetflow.kernels import seams as kernels
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.raster.boxes import Box, Shape
from facetflow.solvers.seams import vignette
from facetflow.solvers.seams.leftovers import LONGEST_FADE, fading_bumps
from facetflow.solvers.seams.levelling import Levels, Seams, Shared, level
from facetflow.solvers.seams.vignette import Gradients

SIGNIFICANT = 4.0  # In standard errors: for all seams together to show steps.
SURE_STEP = 6.0  # The same for one seam.
DARK_ERROR = 0.005  # By this share the dark level may vary within a frame.


class Layout(NamedTuple):
    """The parts, in the order of their labels."""

    labels: IntArray
    counts: FloatArray
    centroids: FloatArray  # These and the next two have a row and a column for each.
    centres: FloatArray  # Of the camera's frames.
    frame: FloatArray  # Half the height and the width of those.
    coarseness: FloatArray

    @classmethod
    def of(cls, parts: np.ndarray, shape: Shape) -> "Layout":
        """A part at the border may be cut, or not be cropped, so its other side places it."""
        starts, stops = np.c_[parts["top"], parts["left"]], np.c_[parts["bottom"], parts["right"]]
        sizes, counts = stops - starts, parts["count"].astype(float)
        usual = np.quantile(sizes, 0.6, axis=0, method="nearest")
        is_odd = sizes != usual
        is_first, is_last = (starts < usual / 4) & is_odd, (stops > shape - usual / 4) & is_odd
        centres = np.where(is_first & ~is_last, stops - usual / 2, (starts + stops) / 2)
        centres = np.where(is_last & ~is_first, starts + usual / 2, centres) - 0.5
        centroids = np.c_[parts["rows"], parts["columns"]] / counts[:, None]
        return cls(
            parts["label"],
            counts,
            centroids,
            centres,
            usual / 2,
            np.ones(len(parts)),
        )

    @property
    def radii(self) -> FloatArray:
        return np.sqrt(self.counts)[:, None] / 2

    def terms(self, numbers: IntArray, places: FloatArray) -> FloatArray:
        tilts = (places - self.centroids[numbers]) / self.radii[numbers]
        return np.concatenate([np.ones((*numbers.shape, 1)), tilts], -1)

    def numbers(self, labels: IntArray) -> IntArray:
        """Return the place of each label, or -1 for one that is unknown."""
        places = self.labels.searchsorted(labels).clip(max=len(self.labels) - 1)
        return np.where(self.labels[places] == labels, places, -1)

    def in_frames(self, numbers: IntArray, places: FloatArray) -> FloatArray:
        return vignette.terms_at((places - self.centres[numbers]) / self.frame)


@dataclass(frozen=True)
class Correction:
    """An error to subtract, from the values or from the logarithm of those above `dark`."""

    layout: Layout
    levels: Levels
    bumps: FloatArray  # They fade the steps that are left. See `leftovers`.
    dark: float
    vignette: FloatArray  # As a table, which is empty if there is none.

    def error(self, labels: IntArray, box: Box) -> FloatArray:
        """Return it in a box of the plane, given the labels there; 0 outside every part."""
        layout, corner = self.layout, np.array(boxes.corner_of(box), float)
        planes = self.levels.own
        table = np.c_[planes[:, 0], planes[:, 1:] / layout.radii, layout.centroids, layout.centres]
        out, scale = np.empty(labels.shape, np.float32), 1 / (vignette.REACH * layout.frame)
        kernels.part_errors()(table, labels, layout.labels, corner, self.vignette, scale, out)
        if len(self.bumps):
            rows = [box[0].start - LONGEST_FADE, box[0].stop + LONGEST_FADE]
            near = self.bumps[slice(*self.bumps[:, 0].searchsorted(rows))]
            kernels.add_bumps()(near, labels, corner, out)
        return out


def find_correction(
    layout: Layout,
    segments: np.ndarray,
    bins: np.ndarray | None,
    dark: float | None,
    fixed: int | None,
) -> Correction | None:
    """With `bins`, the segments are of logarithms. Both are above `dark`, if that is known."""
    segments = _between_parts(layout, segments)
    if not len(segments):
        return None
    seams, decoys = _calibrated(layout, segments)
    shared, found_dark, gradients = None, 0.0, None
    if bins is not None and len(bins):
        numbers, places = layout.numbers(bins["label"]), np.dstack([bins["rows"], bins["columns"]])
        terms = np.diff(layout.in_frames(numbers[:, None], places), axis=1)[:, 0]
        gradients = Gradients(numbers, terms, bins["means"].astype(float))
    if gradients and len(np.unique(gradients.parts)) >= vignette.LEAST_PARTS:
        found_dark = vignette.dark_level(gradients) if dark is None else 0.0
        seams = _above(seams, np.exp(segments["level"].astype(float)), found_dark)
        terms = layout.in_frames(seams.parts, np.c_[segments["row"], segments["column"]][:, None])
        shared = Shared(terms[:, 1] - terms[:, 0], *vignette.evidence(gradients, found_dark))
    if not (_has_steps(seams, decoys) or (shared and _has_vignette(shared))):
        return None
    # Where two parts overlap, that tells more of them than their seam does.
    pairs = seams.parts @ [len(layout.labels), 1]
    is_used = segments["is_overlap"] | ~np.isin(pairs, pairs[segments["is_overlap"]])
    looseness = (layout.coarseness / layout.coarseness.max()) ** 4
    freedom = np.c_[np.ones_like(looseness), looseness, looseness]
    if fixed is not None:
        freedom[layout.labels == fixed, 1:] = looseness[layout.labels == fixed] = 0
    levels = level(
        seams.only(is_used), freedom, shared and shared._replace(terms=shared.terms[is_used])
    )
    left = seams._replace(steps=seams.steps - levels.steps(seams, shared))
    is_seam = ~segments["is_overlap"]
    bumps = fading_bumps(left.only(is_seam), segments[is_seam], looseness, layout.labels)
    levels.own[:, 0] -= _datum(layout, levels, fixed, bins, found_dark)
    table = vignette.as_table(levels.vignette) if shared else np.zeros((0, 0))
    return Correction(layout, levels, bumps, (dark or 0) + found_dark, table)


def has_steps(layout: Layout, segments: np.ndarray) -> bool:
    segments = _between_parts(layout, segments)
    return bool(len(segments)) and _has_steps(*_calibrated(layout, segments))


def _between_parts(layout: Layout, segments: np.ndarray) -> np.ndarray:
    """Leave out the segments of a part that is all hidden."""
    is_first, is_second = (layout.numbers(segments[name]) >= 0 for name in ("first", "second"))
    return segments[is_first & is_second]


def _calibrated(layout: Layout, segments: np.ndarray) -> tuple[Seams, FloatArray]:
    """Scale the errors so that they fit the decoys; return those too."""
    numbers = np.c_[layout.numbers(segments["first"]), layout.numbers(segments["second"])]
    places = np.c_[segments["row"], segments["column"]][:, None]
    steps, errors, decoys = (segments[name].astype(float) for name in ("step", "error", "decoys"))
    # Even exact data is rounded.
    errors += 1e-6 * (np.quantile(abs(steps), 0.9) + abs(segments["level"])) + 1e-30
    if (ratios := abs(decoys / errors[:, None])[decoys != 0]).size:
        factor = max(float(np.quantile(ratios, 0.75)) / 1.15, 0.5)
        errors[~segments["is_overlap"]] *= factor
    return Seams(numbers, layout.terms(numbers, places), steps, errors), decoys


def _above(seams: Seams, levels: FloatArray, dark: float) -> Seams:
    """Turn steps of the logarithm into those of the logarithm above a dark level."""
    sides = np.maximum(levels * np.exp(seams.steps * [[-0.5], [0.5]]) - dark, 0.05 * levels)
    errors = np.hypot(seams.errors * levels, DARK_ERROR * dark) / sides.mean(0)
    return seams._replace(steps=np.log(sides[1] / sides[0]), errors=errors)


def _has_steps(seams: Seams, decoys: FloatArray) -> bool:
    """Whether the seams' mean steps are larger than their decoys', all together or one alone."""
    _, pairs = np.unique(seams.parts @ [seams.parts.max() + 1, 1], return_inverse=True)
    counts = np.bincount(pairs)

    def scores(steps: FloatArray) -> FloatArray:
        return np.bincount(pairs, (steps / seams.errors).clip(-4, 4)) ** 2 / counts

    real, by_chance = scores(seams.steps), np.concatenate([scores(each) for each in decoys.T])
    usual = max(float(by_chance.mean()), 1)
    is_widespread = real.mean() > usual * (1 + SIGNIFICANT * np.sqrt(2 / len(real))) + 0.2
    return bool(is_widespread or real.max() > max(SURE_STEP**2 * usual, 2 * by_chance.max()))


def _has_vignette(shared: Shared) -> bool:
    gain = shared.right @ np.linalg.lstsq(shared.normal, shared.right, rcond=None)[0]
    return bool(gain > SIGNIFICANT * len(shared.right))


def _datum(
    layout: Layout, levels: Levels, fixed: int | None, bins: np.ndarray | None, dark: float
) -> float:
    """Return the offset that keeps the fixed part, or else the image's mean."""
    offsets = levels.own[:, 0]
    if bins is None or not len(bins):
        weights = layout.counts if fixed is None else layout.labels == fixed
        return float(np.average(offsets, weights=weights))
    numbers = layout.numbers(bins["label"])
    places = np.c_[bins["rows"][:, 0], bins["columns"][:, 0]]
    errors = (levels.own[numbers] * layout.terms(numbers, places)).sum(1)
    errors += layout.in_frames(numbers, places) @ levels.vignette if len(levels.vignette) else 0
    light = bins["means"][:, 0].astype(float) - dark
    if fixed is not None and not (light := light * (bins["label"] == fixed)).any():
        return float(offsets[layout.labels == fixed][0])
    return float(-np.log(np.average(np.exp(-errors), weights=light)))
