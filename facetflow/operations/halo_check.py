"""Try on a sample whether a function gives the same in tiles with its halo as without tiles."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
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


def check_halo(name: str, function: Function, halo: Halo, context: ImageContext) -> None:
    """Raise an error that names the halo needed, if this one is too small."""
    count = min(MOST_SAMPLES, 1 + math.prod(context.pixels.shape) // PIXELS_PER_SAMPLE)
    for sample in itertools.islice(_samples(context, halo), count):
        if _is_enough(function, sample, halo):
            continue
        shown = halo[0] if len(set(halo)) == 1 else halo
        problem = f"the halo {shown} of the step {name} is too small, and would leave seams"
        for wider in range(min(halo) + 1, max(halo) + REACH * 3 // 4):
            if _is_enough(function, sample, tuple(max(wider, each) for each in halo)):
                raise InputError(f"{problem}; on a sample it needs a halo of {wider} or more")
        raise InputError(
            f"{problem}; it needs more than {wider}, or no halo will do, as for a function that "
            "takes a statistic of its whole plane, uses positions in it, or is random"
        )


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
