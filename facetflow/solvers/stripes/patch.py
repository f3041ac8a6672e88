"""All that `destripe` finds in one patch, as a row of numbers that can be stored."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from facetflow.kernels.stripes import SEGMENT
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Box, Shape
from facetflow.solvers.stripes.direction import LIKELY, POSSIBLE, SURE, Direction, find_direction
from facetflow.solvers.stripes.fitting import Stripes, fit_stripes
from facetflow.solvers.stripes.shear import MARGIN, Shear

LEAST_SIDE, LEAST_PIXELS = 24, 1024
# Likely stripes are at least this share of the scene's second differences. Those along the rows or
# the columns need less, as a scene's own lines seldom run just so.
VISIBLE, VISIBLE_ON_AXIS = 0.085, 0.05
LIKELY_PIXELS = 160**2  # In fewer, a vessel or a ridge or two would pass for likely stripes.
SETS, APART = 2, 4.0  # A patch may have so many sets of stripes, so many degrees apart.
FLAT_VALUES, BLOCK, LEAST_BLOCKS = 6, 4, 16
WILD = 1000  # A value so many times the usual range beyond that range is no part of the fit.
ROUNDING = 1e-5  # Stripes below this share of the range are the fit's own rounding.
HEADER = 7 + FLAT_VALUES


class Confidence(enum.IntEnum):
    NONE = 0
    POSSIBLE = 1
    LIKELY = 2
    SURE = 3


class Finding(NamedTuple):
    """The first numbers of an answer."""

    confidence: float
    angle: float
    size: float  # The RMS of the stripes, in the image's units.
    second_angle: float
    second_size: float  # It is 0 unless there is a second set.

    @classmethod
    def of(cls, answer: FloatArray) -> "Finding":
        return cls(*answer[: len(cls._fields)].tolist())


def answer_length(shape: Shape) -> int:
    widest = sum(shape) + 2 * MARGIN + 1
    return HEADER + SETS * (3 + 2 * max(shape) + boxes.ceil_div(max(shape), SEGMENT) * widest)


def fit_patch(angle: float | None, strength: float, patch: FloatArray) -> FloatArray:
    """Return the `Finding`, the mean and spread, the flat values, and each set of stripes."""
    flat_values = _flat_values(patch)
    is_usable = np.isfinite(patch) & ~is_flat(patch, flat_values)
    if min(patch.shape) < LEAST_SIDE or np.count_nonzero(is_usable) < LEAST_PIXELS:
        return np.zeros(0)
    usable = patch.ravel() if is_usable.all() else patch[is_usable]
    some = usable[:: 1 + 2 * (len(usable) // 2**16)].astype(float)
    low, high = np.quantile(some, [0.005, 0.995], method="nearest").tolist()
    some, wild = some.clip(low, high), WILD * (high - low)
    is_usable &= (np.float64(low - wild) <= patch) & (patch <= np.float64(high + wild))
    mean, spread = np.array([some.mean(), some.std()], patch.dtype)
    if not 0 < spread < np.inf:
        return np.zeros(0)
    scene = np.where(is_usable, _standardised(patch, mean, spread), np.float32(np.nan))
    first = find_direction(scene) if angle is None else Direction(angle, np.inf)
    if first.evidence * strength < POSSIBLE:
        return np.zeros(0)
    found, sets, reported = first, list[Stripes](), list[float]()
    while True:
        sets.append(fit_stripes(scene, float(np.float32(found.angle)), strength))
        before, scene = scene, sets[-1].removed_from(scene, boxes.whole(scene.shape))
        reported += [found.angle, float(spread) * _rms(scene - before)]
        if len(sets) == SETS or first.evidence < SURE or first.runner_up < LIKELY:
            break
        found = find_direction(scene := np.ascontiguousarray(scene))
        if found.evidence < SURE or degrees_between(found.angle, first.angle) < APART:
            break
    size = reported[1] / float(spread)
    visibility = size / (_roughness(scene) + 1e-30) * (len(usable) >= LIKELY_PIXELS)
    is_rounding = reported[1] <= ROUNDING * (high - low) + float(np.spacing(abs(mean)))
    confidence = 0 if is_rounding else _confidence(first, strength, visibility)
    header = [confidence, *[*reported, 0, 0][:4], mean, spread]
    return np.concatenate([np.array(header, float), flat_values, *map(_numbers, sets)])


def degrees_between(one: float, other: float) -> float:
    return abs((one - other + 90) % 180 - 90)


def _confidence(found: Direction, strength: float, visibility: float) -> Confidence:
    if found.evidence * strength >= SURE:
        return Confidence.SURE
    rival = max(found.crosswise, found.runner_up) if found.angle % 90 else found.crosswise
    is_likely = (found.evidence - rival) * strength >= LIKELY
    is_visible = visibility * strength >= (VISIBLE if found.angle % 90 else VISIBLE_ON_AXIS)
    return Confidence.LIKELY if is_likely and is_visible else Confidence.POSSIBLE


def _rms(values: FloatArray) -> float:
    valid = values[is_valid] if not (is_valid := values == values).all() else values.ravel("K")
    return float(np.sqrt(valid @ valid / (valid.size or 1)))


def _roughness(scene: FloatArray) -> float:
    return _rms(np.diff(scene[::5], 2, axis=1)) + _rms(np.diff(scene[:, ::5], 2, axis=0))


def _standardised(values: FloatArray, mean: np.floating, spread: np.floating) -> FloatArray:
    with np.errstate(over="ignore"):
        scaled = (values - mean) / spread
    return scaled.clip(-1e4, 1e4, out=scaled).astype(np.float32, copy=False)


def _flat_values(patch: FloatArray) -> FloatArray:
    """Return the values of collars, lakes and saturated areas, and NaN for each spare place."""
    rows, columns = (n // BLOCK * BLOCK for n in patch.shape)
    corners = patch[:rows:BLOCK, :columns:BLOCK]
    is_constant = np.ones(corners.shape, bool)
    for row, column in np.ndindex(BLOCK, BLOCK):
        if is_constant.any():
            is_constant &= patch[row:rows:BLOCK, column:columns:BLOCK] == corners
    values, counts = np.unique(corners[is_constant], return_counts=True)
    found = values[counts >= LEAST_BLOCKS].tolist()
    found = found if len(found) <= FLAT_VALUES - 2 else []  # So many are the terraces of rounding.
    for extreme in np.nanmin(patch), np.nanmax(patch):
        if np.count_nonzero(patch == extreme) >= BLOCK**2:
            found.append(extreme)
    return np.array([*found, *[np.nan] * FLAT_VALUES][:FLAT_VALUES], patch.dtype)


def is_flat(plane: FloatArray, flat_values: FloatArray) -> BoolArray:
    """Mark the pixels that share such a value with neighbours in their row and their column."""
    marks = np.zeros(plane.shape, bool)
    for value in set(flat_values[np.isfinite(flat_values)]):
        has = np.pad(plane == value, 1)
        marks |= (
            has[1:-1, 1:-1] & (has[:-2, 1:-1] | has[2:, 1:-1]) & (has[1:-1, :-2] | has[1:-1, 2:])
        )
    return marks


def _numbers(stripes: Stripes) -> FloatArray:
    first = [1, stripes.shear.angle, stripes.growth]
    return np.concatenate([first, stripes.gains, stripes.offsets, stripes.profiles.ravel()])


@dataclass(frozen=True)
class PatchStripes:
    """An answer of `fit_patch`, read back."""

    mean: np.floating
    spread: np.floating
    flat_values: FloatArray
    sets: list[Stripes]

    @classmethod
    def of(cls, answer: FloatArray, shape: Shape) -> "PatchStripes":
        rest, sets = answer[HEADER:].astype(np.float32), list[Stripes]()
        while len(sets) < SETS and rest[0]:
            shear, growth = Shear(float(rest[1]), shape), float(rest[2])
            rows, columns = shape[::-1] if shear.is_transposed else shape
            ends = np.cumsum([columns, columns, boxes.ceil_div(rows, SEGMENT) * shear.width])
            gains, offsets, profiles, rest = np.split(rest[3:], ends)
            sets.append(Stripes(shear, profiles.reshape(-1, shear.width), growth, gains, offsets))
        return cls(answer[5], answer[6], answer[7:HEADER], sets)

    def field(self, values: FloatArray, box: Box) -> FloatArray:
        """Return what the stripes have added to the values in a box of the patch."""
        given = scene = _standardised(values, self.mean, self.spread)
        for stripes in self.sets:
            scene = stripes.removed_from(scene, box)
        return (given - scene) * self.spread
