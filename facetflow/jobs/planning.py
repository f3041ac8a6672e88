"""`plan`: say what a job will cost before running it."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
from dask.utils import format_bytes

from facetflow.api.evaluation import as_image, context_of, describe
from facetflow.io.formats.zarr.writer import BLOSC
from facetflow.jobs import cluster
from facetflow.jobs.job import Job, JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.progress import duration
from facetflow.kernels.noise.report import NoiseReport, as_sentence
from facetflow.operations.catalogue.denoise import Denoise
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.tiling.batches import Tiling
from facetflow.tiling.context import ImageContext

SAMPLE_SIDE, SAMPLES_TRIED = 768, 5
PLANES_SHOWN = 4


@dataclass(frozen=True)
class Plan:
    """The cost of a job. Sizes are in bytes, and those of the output are before compression."""

    shape: tuple[int, ...]
    steps: list[str]
    variables: list[str]
    tile: tuple[int, ...]
    halo: int
    tiles: int
    occupied_tiles: int  # Those that may hold data; the others cost nothing.
    workers: int
    memory_per_worker: int  # Of each thread, beyond the process's own.
    peak_memory: int  # Of the process, or of each worker process of a cluster.
    memory_limit: int
    output_bytes: int
    stored_bytes: int  # An estimate, from the sample's compression.
    scratch_bytes: int
    seconds: float
    # The noise that each `denoise` step finds, in a few planes.
    noise: list[NoiseReport] = field(default_factory=list)

    def __str__(self) -> str:
        memory = (
            f"{format_bytes(self.peak_memory)} of {format_bytes(self.memory_limit)} per process, "
            f"with {format_bytes(self.memory_per_worker)} for each task"
        )
        tile = " x ".join(map(str, self.tile))
        rows = {
            "source": " x ".join(map(str, self.shape)),
            "steps": ", ".join(self.steps),
            "tiles": f"{self.tiles:,} of {tile}; {self.occupied_tiles:,} may hold data",
            "halo": f"{self.halo} pixels",
            "memory": memory,
            "output": f"{', '.join(self.variables)}: {format_bytes(self.output_bytes)}, "
            f"about {format_bytes(self.stored_bytes)} as stored",
            "scratch": format_bytes(self.scratch_bytes),
            "time": f"about {duration(self.seconds)} on {self.workers} workers",
        }
        if self.noise:
            rows["noise"] = f"\n{'':9}".join(map(as_sentence, self.noise))
        return "\n".join(f"{name:8} {text}" for name, text in rows.items())


def plan(pipeline: Any, source: str | os.PathLike[str], client: Any = None, **options: Any) -> Plan:
    """Return the tiles, memory, sizes, time and noise of a job, without writing anything.

    The arguments are those of `run`. The time is scaled up from a piece of one tile, which is read,
    computed and compressed on this machine; the speed of writing is not measured.
    """
    steps, settings = Pipeline.of(pipeline), JobOptions.of(options)
    with cluster.connect(client, settings.scheduler, settings.workers) as executor:
        job = Job(steps, source, settings, executor)
        workers = executor.workers
        tiling = job.tiling()
    regions = filter(job.may_hold_data, tiling.regions(workers))
    tiles = [tile for region in regions for tile in tiling.tiles(region) if job.may_hold_data(tile)]
    pixels = sum(boxes.size_of(boxes.widen(tile, tiling.halo, tiling.shape)) for tile in tiles)
    share = sum(map(boxes.size_of, tiles)) / boxes.size_of(job.crop)
    with _without_advice():
        seconds, compression, inputs = _sample(job, tiling, tiles) if tiles else (0.0, 0.0, [])
    noise, estimating = _noise(job, inputs)
    output = sum(each.nbytes for each in job.result.values())
    return Plan(
        shape=tiling.shape,
        steps=[step.operation.name for step in steps.steps],
        variables=list(map(str, job.result)),
        tile=tiling.tile,
        halo=tiling.halo,
        tiles=math.prod(boxes.counts(boxes.shape_of(job.crop), tiling.tile)),
        occupied_tiles=len(tiles),
        workers=workers,
        memory_per_worker=job.budget.task_bytes(tiling),
        peak_memory=job.budget.peak(tiling),
        memory_limit=job.limit,
        output_bytes=output,
        stored_bytes=int(output * share * compression),
        scratch_bytes=sum(
            s.operation.scratch_bytes(i) for s, i in zip(steps.steps, job.inputs, strict=True)
        ),
        seconds=(seconds * pixels + estimating) / max(1, min(workers, len(tiles))),
        noise=noise,
    )


@contextlib.contextmanager
def _without_advice() -> Iterator[None]:
    """What a solve has to say of a sample does not hold for the image."""
    solves = logging.getLogger("facetflow.tiling")
    level = solves.level
    solves.setLevel(logging.ERROR)
    try:
        yield
    finally:
        solves.setLevel(level)


def _sample(job: Job, tiling: Tiling, tiles: list[Box]) -> tuple[float, float, list[xr.DataArray]]:
    """Run the fullest of a few pieces; return its seconds per pixel, its compression, and the
    input of each step."""
    side = max(tiling.shape[-2:]) if job.whole_planes else SAMPLE_SIDE
    best: Any = None
    for tile in tiles[len(tiles) // SAMPLES_TRIED // 2 :: -(-len(tiles) // SAMPLES_TRIED)]:
        started = time.perf_counter()
        values = job.pixels[tile]
        reading = (time.perf_counter() - started) / values.size
        pieces = boxes.cells(boxes.whole(values.shape), (*[1] * (values.ndim - 2), side, side))
        piece = max(pieces, key=lambda each: np.isfinite(values[each]).sum())
        count = np.isfinite(values[piece]).sum()
        if best is None or count > best[0]:
            best = count, reading, boxes.moved(piece, boxes.corner_of(tile)), values[piece].copy()
        if count == boxes.size_of(piece):
            break
    _, reading, box, values = best
    results: list[Any] = []
    seconds, inputs = 0.0, []
    for step in job.pipeline.steps:
        image = (
            job.image[box].copy(data=values)
            if step.origin is None
            else results[step.origin][step.input]
        )
        inputs.append(as_image(image))
        result, taken = _timed(step.operation, inputs[-1])
        results.append(result)
        seconds += taken
    written = [
        r[name].values
        for r, s in zip(results, job.pipeline.steps, strict=True)
        for name in s.written
    ]
    started = time.perf_counter()
    stored = sum(len(numcodecs.Blosc(**BLOSC).encode(np.ascontiguousarray(a))) for a in written)
    seconds += time.perf_counter() - started
    return reading + seconds / values.size, stored / sum(each.nbytes for each in written), inputs


def _noise(job: Job, pieces: list[xr.DataArray]) -> tuple[list[NoiseReport], float]:
    """Return the noise that `denoise` steps find in a few planes, and the seconds for all planes.

    For a step that reads the source this is the job's own estimate. A later step's is made on the
    piece that was run.
    """
    reports, seconds, leading = [], 0.0, boxes.shape_of(job.crop)[:-2]
    numbers = np.unique(np.linspace(0, math.prod(leading) - 1, PLANES_SHOWN).astype(int))
    corner = boxes.corner_of(job.crop)[:-2]
    planes = [
        tuple(np.add(corner, np.unravel_index(each, leading)).astype(int).tolist())
        for each in numbers
    ]
    source = ImageContext(job.pixels, (), may_hold_data=job.inventory.may_hold_data)
    for step, piece in zip(job.pipeline.steps, pieces, strict=False):
        if isinstance(step.operation, Denoise):
            started = time.perf_counter()
            if step.origin is None:
                found = step.operation.noise_models(source, planes).reports()
            else:
                found = step.operation.noise_models(
                    ImageContext.of(boxes.plane_of(piece.data))
                ).reports()
            seconds += (time.perf_counter() - started) / len(found)
            reports += found
    return reports, seconds * math.prod(job.pixels.shape[:-2])


def _timed(operation: Any, image: xr.DataArray) -> tuple[xr.Dataset, float]:
    """Time an operation's second run, as the first compiles. A survey counts if it is a solve."""
    whole = boxes.whole(image.shape)
    for _ in range(2):
        started = time.perf_counter()
        stencil = operation.stencil(image, context_of(operation, image))
        started = started if operation.scratch_bytes(image) else time.perf_counter()
        arrays = stencil.apply(image.data, whole, whole)
    return describe(operation, image, arrays), time.perf_counter() - started
