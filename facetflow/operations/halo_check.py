"""Try on a sample whether a function gives the same in tiles with its halo as without tiles."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from facetflow.errors import InputError, JobError
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, Window
from facetflow.raster.boxes import Box, Halo
from facetflow.tiling.context import ImageContext

Function: TypeAlias = Callable[[FloatArray, Box], FloatArray]  # It is told where its block lies.
# A sample reaches so much further than the halo from its middle, in the plane and across planes.
REACH, REACH_IN_DEPTH = 64, 6
CELL, PLACES_TRIED, PIXELS_PER_SAMPLE, MOST_SAMPLES = 1024, 32, 2**21, 4
TOLERANCE, ROUNDINGS = 1e-5, 32  # Of the result's range, and in units of its last place.


def check_halo(name: str, function: Function, halo: Halo, context: ImageContext) -> bool:
    """Raise an error that names the halo needed, if this one is too small.

    Return whether the function spreads a missing pixel beyond the halo, as a running sum does.
    """
    count = min(MOST_SAMPLES, 1 + math.prod(context.pixels.shape) // PIXELS_PER_SAMPLE)
    spreads = False
    for sample in itertools.islice(_samples(context, halo), count):
        is_valid = np.isfinite(values := sample.values)
        full = np.where(is_valid, values, np.median(values[is_valid]))
        spreads = spreads or _spreads_holes(function, Window(sample.box, full), halo)
        tried = [full, _with_extremes_in_a_corner(full)]
        tried += [] if spreads or is_valid.all() else [values]
        _check(name, function, [Window(sample.box, each) for each in tried], halo)
    return spreads


def _check(name: str, function: Function, samples: Sequence[Window], halo: Halo) -> None:
    def is_enough(least: int) -> bool:
        return all(_is_enough(function, s, tuple(max(least, h) for h in halo)) for s in samples)

    if is_enough(0):
        return
    shown, widest = halo[0] if len(set(halo)) == 1 else halo, max(halo) + REACH * 3 // 4
    problem = f"the halo {shown} of the step {name} is too small, and would leave seams"
    if wider := next(filter(is_enough, range(min(halo) + 1, widest + 1)), None):
        raise InputError(f"{problem}; on a sample it needs a halo of {wider} or more")
    raise InputError(
        f"{problem}; it needs more than {widest}, or no halo will do, as for a function that "
        "takes a statistic of its whole plane, uses positions in it, or is random"
    )


def _with_extremes_in_a_corner(values: FloatArray) -> FloatArray:
    """Most tiles then lack the highest and the lowest value, which shows a use of either."""
    changed = np.clip(values, *np.quantile(values, [0.25, 0.75]).astype(values.dtype))
    changed.flat[:2] = values.min(), values.max()
    return changed


def _spreads_holes(function: Function, full: Window, halo: Halo) -> bool:
    holed, place = full.values.copy(), boxes.at([size // 4 for size in full.values.shape])
    holed[place] = np.nan
    try:
        with warnings.catch_warnings(action="ignore"):
            is_lost = np.isnan(function(holed, full.box)) & ~np.isnan(
                function(full.values, full.box)
            )
    except JobError:  # It will say so itself, if it meets a missing pixel.
        return False
    is_lost[boxes.widen(place, halo, boxes.whole(holed.shape))] = False
    return bool(is_lost.any())


def _samples(context: ImageContext, halo: Halo) -> Iterator[Window]:
    """Yield boxes from all over the image in which the values vary, with the axes of a block."""
    shape = context.pixels.shape
    reach = [each + (REACH if k < 2 else REACH_IN_DEPTH) for k, each in enumerate(halo[::-1])]
    sizes = np.minimum(boxes.padded([2 * each for each in reach[::-1]], len(shape), 1), shape)
    may_hold_data = context.occupancy.in_cells(shape, CELL)
    cells, seen = np.flatnonzero(may_hold_data), set()
    for number in range(PLACES_TRIED if cells.size else 0):
        shares = (0.5 + number * np.array([0.618034, 0.754878, 0.569840])) % 1
        index = np.unravel_index(cells[int(shares[0] * cells.size)], may_hold_data.shape)
        cell = boxes.square_cell(list(map(int, index)), CELL, shape)
        middle = boxes.corner_of(cell) + np.multiply(
            boxes.shape_of(cell), [*[0] * (len(shape) - 2), *shares[1:]]
        )
        corner = tuple(np.clip(middle - sizes // 2, 0, shape - sizes).astype(int).tolist())
        if corner not in seen:
            seen.add(corner)
            box = boxes.moved(boxes.whole(sizes.tolist()), corner)
            values = np.asarray(context.pixels[box]).reshape(sizes[-len(halo) :])
            if (valid := values[np.isfinite(values)]).size and valid.min() < valid.max():
                yield Window(box, values)


def _is_enough(function: Function, sample: Window, halo: Halo) -> bool:
    if _tiles_agree(function, sample.values, sample.box, halo):
        return True
    with contextlib.suppress(JobError):  # The difference may be only that of rounding.
        is_single = sample.values.dtype != np.float64
        return is_single and _tiles_agree(function, sample.values.astype(float), sample.box, halo)
    return False


def _tiles_agree(function: Function, values: FloatArray, place: Box, halo: Halo) -> bool:
    whole, expected = boxes.whole(values.shape), function(values, place)
    finite = expected[np.isfinite(expected)].astype(float)
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    limit = TOLERANCE * (high - low) + ROUNDINGS * np.finfo(values.dtype).eps * max(-low, high)
    for tile in boxes.split(whole, [size // 2 | 1 for size in values.shape]):
        box = boxes.widen(tile, halo, whole)
        if np.isfinite(values[box]).any():
            found = function(values[box], place)[boxes.relative_to(tile, box)]
            if not np.allclose(found, expected[tile], rtol=0, atol=limit, equal_nan=True):
                return False
    return True
