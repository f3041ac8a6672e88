"""Run a job on a small piece of its source, to measure its speed and to sample its result."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError, JobError
from facetflow.io.parts import CroppedParts
from facetflow.jobs import geometry, scans
from facetflow.jobs.fusion import fuse
from facetflow.jobs.job import ResolvedJob
from facetflow.jobs.pipelines import Pipeline
from facetflow.operations.binding import bind
from facetflow.operations.declaration import Operation
from facetflow.operations.footprint import PlaneCost
from facetflow.operations.masking import MASK_OPTION
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, Window
from facetflow.raster.boxes import Box
from facetflow.tiling.batches import Tiling
from facetflow.tiling.blocks import BlockFunction
from facetflow.tiling.context import ImageContext

PIECE_SIDE = 768
VOLUME_PIECE_DEPTH, VOLUME_PIECE_SIDE = 16, 256
TILES_TRIED = 5


@dataclass(frozen=True)
class Trial:
    seconds_per_pixel: float = 0.0  # To read and compute one pixel of the source.
    samples: Mapping[str, np.ndarray] = field(default_factory=dict)  # Of each variable, as stored.
    contexts: Sequence[ImageContext] = ()  # Each step's input on the piece.
    # For each step that spans the image, the seconds to read and prepare one pixel of the source.
    preparing: Mapping[int, float] = field(default_factory=dict)
    plane: PlaneCost | None = None  # Of a step that was not run, and is not among those seconds.


class _Piece(NamedTuple):
    window: Window
    valid_pixels: int
    read_seconds_per_pixel: float


def run_trial(job: ResolvedJob, tiling: Tiling, tiles: Iterable[Box], count: int) -> Trial:
    """Run every step on the piece with the most data that a few of these `count` tiles offer."""
    if not count:
        return Trial()
    few = itertools.islice(
        tiles, count // TILES_TRIED // 2, None, boxes.ceil_div(count, TILES_TRIED)
    )
    piece = _fullest_piece(job, tiling, few)
    run = _PieceRun(job, piece.window, tiling.stack)
    # What a step would advise or report about this piece does not hold for the image.
    with (
        events.redirect(events.Advice, events.ignore),
        events.redirect(events.Progress, events.ignore),
    ):
        run()  # This compiles, and takes the samples, whose cost does not grow with the image.
        started, samples = time.perf_counter(), run()
    reading, size = piece.read_seconds_per_pixel, piece.window.values.size
    seconds = time.perf_counter() - started - sum(run.preparing.values()) + reading * size
    preparing = {number: each / size + reading for number, each in run.preparing.items()}
    for name, rounding in job.delivery.roundings.items():
        started, values = time.perf_counter(), samples[name]
        samples[name] = np.zeros(values.shape, job.result[name].dtype)
        with contextlib.suppress(InputError, JobError):  # Only the job knows if its values fit.
            samples[name] = rounding(values)
        seconds += time.perf_counter() - started
    return Trial(seconds / size, samples, run.true_contexts, preparing, run.plane)


def _fullest_piece(job: ResolvedJob, tiling: Tiling, tiles: Iterable[Box]) -> _Piece:
    leading = geometry.widest_halo(geometry.cumulative_halos(job.pipeline.steps))[:-2]
    side = VOLUME_PIECE_SIDE if leading else PIECE_SIDE
    piece = (*(VOLUME_PIECE_DEPTH if halo else 1 for halo in leading), side, side)
    shape = boxes.padded(piece, job.image.ndim, 1)
    if job.pipeline.whole_planes:
        first = next(boxes.split_from_corner(next(iter(tiles)), (*shape[:-2], *tiling.shape[-2:])))
        window, reading = scans.read_some_views(job, tiling, first)
        return _Piece(window, window.values.size, reading)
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


class _PieceRun:
    """Runs a job on a piece in memory. Only steps that span the image are prepared each time."""

    def __init__(self, job: ResolvedJob, piece: Window, stack: int) -> None:
        self.plane: PlaneCost | None = None
        self.true_contexts: list[ImageContext] = []  # Those whose pixels are no stand-ins.
        self._stack = stack
        self.contexts: dict[int, ImageContext] = {}  # By the identity of the step's operation.
        self.preparing: dict[int, float] = {}  # Seconds, by the number of the step.
        self._functions: dict[int, BlockFunction] = {}
        self._values, steps, self._rasters = piece.values, [], []
        for number, (step, rasters) in enumerate(zip(job.pipeline.steps, job.rasters, strict=True)):
            box = geometry.result_box(job.pipeline.steps[:number], piece.box)
            # The piece might lie outside a mask.
            self._rasters.append(
                {n: r.cropped(box) for n, r in rasters.items() if n != MASK_OPTION}
            )
            steps.append(replace(step, operation=step.operation.without_raster(MASK_OPTION)))
        self._parts = CroppedParts(parts, piece.box) if (parts := job.source.parts) else None
        image = job.image[piece.box].copy(data=piece.values)
        with events.redirect(events.Advice, events.ignore):
            self._pipeline, self._inputs, _ = geometry.describe(Pipeline(tuple(steps)), image)

    def __call__(self) -> Arrays:
        source = ImageContext(self._values, parts=self._parts, is_source=True)
        whole = boxes.whole(self._values.shape)

        def store(number: int, function: BlockFunction) -> list[np.ndarray]:
            return list(function.on(self._values, whole).values())

        function = fuse(self._pipeline, self._inputs, source, self._rasters, self._bind, store)
        return function.on(self._values, whole)

    def _bind(
        self, operation: Operation, image: xr.DataArray, context: ImageContext
    ) -> BlockFunction:
        if operation.spans_image or id(operation) not in self._functions:
            started = time.perf_counter()
            function = bind(operation, image, context)
            if not self.plane and id(operation) not in self.contexts:
                self.true_contexts.append(context)
            if cost := operation.plane_cost(image.shape, context.pixels.dtype, self._stack):
                self.plane = cost
                function = replace(function, compute=partial(_stand_in, cost), stack=1)
            self._functions[id(operation)], self.contexts[id(operation)] = function, context
            if operation.spans_image:
                number = list(self.contexts).index(id(operation))
                self.preparing[number] = time.perf_counter() - started
        return self._functions[id(operation)]


def _stand_in(cost: PlaneCost, image: Window, tile: Box, rasters: object) -> Arrays:
    return {name: each[(np.newaxis,) * (len(tile) - 2)] for name, each in cost.outputs.items()}
