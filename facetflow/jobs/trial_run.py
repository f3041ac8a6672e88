"""Run a job on a small piece of its source, to measure its speed and to sample its result."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.api.evaluation import context_of
from facetflow.errors import InputError, JobError
from facetflow.jobs import geometry
from facetflow.jobs.job import Job
from facetflow.operations.binding import bind
from facetflow.operations.declaration import Operation
from facetflow.operations.masking import MASK_OPTION
from facetflow.operations.metadata import as_dataset
from facetflow.raster import boxes
from facetflow.raster.arrays import Window
from facetflow.raster.boxes import Box
from facetflow.tiling.context import ImageContext
from facetflow.tiling.overlap import map_tiles

PIECE_SIDE = 768
VOLUME_PIECE_DEPTH, VOLUME_PIECE_SIDE = 16, 256
TILES_TRIED = 5


@dataclass(frozen=True)
class Trial:
    seconds_per_pixel: float = 0.0  # To read and compute one pixel of the source.
    samples: Mapping[str, np.ndarray] = field(default_factory=dict)  # Of each variable, as stored.
    contexts: Sequence[ImageContext] = ()  # Each step's input on the piece.


class _Piece(NamedTuple):
    window: Window
    valid_pixels: int
    read_seconds_per_pixel: float


def run_trial(job: Job, tiles: Iterable[Box], count: int) -> Trial:
    """Run every step on the piece with the most data that a few of these `count` tiles offer."""
    if not count:
        return Trial()
    few = itertools.islice(
        tiles, count // TILES_TRIED // 2, None, boxes.ceil_div(count, TILES_TRIED)
    )
    piece, steps = _fullest_piece(job, few), job.pipeline.steps
    source = job.image[piece.window.box].copy(data=piece.window.values)
    results: list[xr.Dataset] = []
    contexts, reading = [], piece.read_seconds_per_pixel * piece.window.values.size
    seconds = reading
    seconds_up_to: dict[int | None, float] = {None: reading}  # To get each step's output alone.
    for number, step in enumerate(steps):
        image = geometry.input_of(step, source, results)
        box = geometry.result_box(steps[:number], piece.window.box)
        rasters = {n: r.cropped(box) for n, r in job.rasters(number).items() if n != MASK_OPTION}
        operation = step.operation
        if MASK_OPTION in operation.raster_options():  # The piece might lie outside the mask.
            operation = operation.without_raster(MASK_OPTION)
        contexts.append(context_of(operation, image, rasters))
        # What a step would advise or report about this piece does not hold for the image.
        with (
            events.redirect(events.Advice, events.ignore),
            events.redirect(events.Progress, events.ignore),
        ):
            result, taken = _timed(operation, image, contexts[-1])
        results.append(result)
        seconds_up_to[number] = seconds_up_to[step.upstream] + taken
        # A solve gets all its input beforehand, and then again with the tiles.
        seconds += taken + (seconds_up_to[step.upstream] if operation.scratch_bytes(image) else 0)
    samples = {name: results[number][name].values for name, number in job.pipeline.writers.items()}
    if job.rounding:
        started, values = time.perf_counter(), samples["image"]
        samples["image"] = np.zeros(values.shape, job.result["image"].dtype)
        with contextlib.suppress(InputError, JobError):  # Only the job knows if its values fit.
            samples["image"] = job.rounding(values)
        seconds += time.perf_counter() - started
    return Trial(seconds / piece.window.values.size, samples, contexts)


def _fullest_piece(job: Job, tiles: Iterable[Box]) -> _Piece:
    leading = geometry.widest_halo(geometry.cumulative_halos(job.pipeline.steps))[:-2]
    side = VOLUME_PIECE_SIDE if leading else PIECE_SIDE
    side = max(job.image.shape[-2:]) if job.whole_planes else side
    piece = (*(VOLUME_PIECE_DEPTH if halo else 1 for halo in leading), side, side)
    shape = boxes.padded(piece, job.image.ndim, 1)
    pieces = []
    for tile in tiles:
        started = time.perf_counter()
        values = job.source.pixels[tile]
        reading = (time.perf_counter() - started) / values.size
        valid = np.isfinite(values)
        part = max(boxes.split(boxes.whole(values.shape), shape), key=lambda box: valid[box].sum())
        window = Window(boxes.moved(part, boxes.corner_of(tile)), values[part].copy())
        pieces.append(_Piece(window, int(valid[part].sum()), reading))
        if valid[part].all():
            break
    return max(pieces, key=lambda each: each.valid_pixels)


def _timed(
    operation: Operation, image: xr.DataArray, context: ImageContext
) -> tuple[xr.Dataset, float]:
    """Return an operation's result, and the seconds of its second run; the first one compiles.

    `prepare` is timed only if it is a solve, whose cost grows with the image.
    """
    function = bind(operation, image, context)
    map_tiles(function, image.data)
    started = time.perf_counter()
    if operation.scratch_bytes(image):
        function = bind(operation, image, context)
    outputs = map_tiles(function, image.data)
    return as_dataset(operation, image, outputs), time.perf_counter() - started
