"""`plan`: say what a job will cost before running it."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from dask.utils import format_bytes

from facetflow.api import array_rasters
from facetflow.io.formats.ome_zarr.plates import WholePlateError
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.formats.zarr.writer import ZarrStore
from facetflow.io.locations import Location, Place
from facetflow.io.store.result import ResultStore
from facetflow.io.store.scratch import MemoryScratch
from facetflow.io.writing import store_type
from facetflow.jobs import cluster, geometry
from facetflow.jobs.job import Job
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline, PipelineLike
from facetflow.jobs.plates import PlateJob
from facetflow.jobs.progress import duration
from facetflow.jobs.trial_run import Trial, run_trial
from facetflow.jobs.trial_write import WriteTrial
from facetflow.kernels.noise.report import NoiseReport, as_sentence
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Halo, Index, Shape
from facetflow.tiling.context import ImageContext

if TYPE_CHECKING:
    from distributed import Client

PLANES_SHOWN = 4
START_SECONDS = 1.0  # For Python to start, and to load the modules and the compiled kernels.


@dataclass(frozen=True)
class Plan:
    """The cost of a job. Sizes are in bytes, and those of the output are before compression."""

    shape: Shape
    steps: list[str]
    variables: list[str]
    tile: Shape
    halo: int  # The widest, in pixels.
    tiles: int
    occupied_tiles: int  # Those that may hold data; the others cost nothing.
    workers: int
    memory_per_worker: int  # Of each thread, beyond the process's own.
    peak_memory: int  # Of the process, or of each worker process of a cluster.
    memory_limit: int
    output_bytes: int
    stored_bytes: int  # An estimate, from the sample's compression and the target's format.
    scratch_bytes: int
    seconds: float
    # The noise that each `denoise` step finds, in a few planes.
    noise: list[NoiseReport] = field(default_factory=list)
    halos: Halo = ()  # Along each of the last axes.
    fields: int = 0  # Of a plate. The shape and the tile are then those of its largest field.

    def __str__(self) -> str:
        memory = (
            f"{format_bytes(self.peak_memory)} of {format_bytes(self.memory_limit)} per process, "
            f"with {format_bytes(self.memory_per_worker)} for each task"
        )
        tile = " x ".join(map(str, self.tile))
        halo = self.halo if len(set(self.halos)) == 1 else " x ".join(map(str, self.halos))
        fields = f"a plate of {self.fields:,} fields, the largest " if self.fields else ""
        rows = {
            "source": fields + " x ".join(map(str, self.shape)),
            "steps": ", ".join(self.steps),
            "tiles": f"{self.tiles:,} of {tile}; {self.occupied_tiles:,} may hold data",
            "halo": f"{halo} pixels",
            "memory": memory,
            "output": f"{', '.join(self.variables)}: {format_bytes(self.output_bytes)}, "
            f"about {format_bytes(self.stored_bytes)} as stored",
            "scratch": f"at most {format_bytes(self.scratch_bytes)}"
            if self.scratch_bytes
            else "none",
            "time": f"about {duration(self.seconds)} on {self.workers} workers",
        }
        if self.noise:
            rows["noise"] = f"\n{'':9}".join(map(as_sentence, self.noise))
        return "\n".join(f"{name:8} {text}" for name, text in rows.items())


def plan(
    pipeline: PipelineLike,
    source: Place,
    client: Client | None = None,
    *,
    target: Place | None = None,
    **options: object,
) -> Plan:
    """Return the tiles, memory, sizes, time and noise of a job. Nothing that it writes stays.

    The arguments are those of `run`. The time is scaled up from a piece of one tile, which is read,
    computed and stored on this machine, in a temporary folder beside `target`. That is not touched,
    and adds the cost of its format; without it, the plan is for plain Zarr. The time leaves out
    what `where` would save. Of a plate, one field of each shape is tried.
    """
    steps, settings = Pipeline.of(pipeline), JobOptions.of(options)
    location = None if target is None else Location.of(target, settings.storage_options)
    kind = ZarrStore if location is None or target is None else store_type(location, target)
    with cluster.connect(client, settings.scheduler, settings.workers) as executor:
        started = time.perf_counter()
        try:
            job = Job(steps, source, settings, executor)
        except WholePlateError as error:
            if location and kind is not OmeZarrStore:
                raise
            plate = error.plate_at(Location.of(source, settings.storage_options))
            fields = PlateJob(steps, plate, settings, executor)
            kinds = fields.kinds_of_field()
            opening = 2 * (time.perf_counter() - started)  # To check them all, and to write each.
            found = _plan_plate(fields, kinds, location)
        else:
            opening = time.perf_counter() - started
            found = _plan_image(job, kind, location)
    return replace(found, seconds=START_SECONDS + opening + found.seconds)


def _plan_plate(plate: PlateJob, kinds: Sequence[tuple[Job, int]], target: Location | None) -> Plan:
    plans = [(_plan_image(job, OmeZarrStore, target), count) for job, count in kinds]
    largest = max((each for each, _ in plans), key=lambda each: each.output_bytes)
    # The time of a field is for as many workers as its tiles can keep busy.
    work = sum(n * each.seconds * min(each.workers, each.occupied_tiles) for each, n in plans)
    busy = min(largest.workers, plate.fields_at_once * largest.occupied_tiles)
    return replace(
        largest,
        fields=sum(n for _, n in plans),
        tiles=sum(n * each.tiles for each, n in plans),
        occupied_tiles=sum(n * each.occupied_tiles for each, n in plans),
        memory_per_worker=max(each.memory_per_worker for each, _ in plans),
        peak_memory=max(each.peak_memory for each, _ in plans),
        output_bytes=sum(n * each.output_bytes for each, n in plans),
        stored_bytes=sum(n * each.stored_bytes for each, n in plans),
        scratch_bytes=plate.fields_at_once * max(each.scratch_bytes for each, _ in plans),
        seconds=work / max(1, busy),
    )


def _plan_image(job: Job, kind: type[ResultStore], target: Location | None) -> Plan:
    steps, workers = job.pipeline, job.executor.workers
    tiling, budget, memory_limit = job.tiling(), job.budget, job.memory_limit

    def tiles() -> Iterator[Box]:  # There may be too many to hold.
        return itertools.chain.from_iterable(job.batches(tiling, workers))

    count = pixels = pixels_with_halos = 0
    for tile in tiles():
        count, pixels = count + 1, pixels + boxes.size_of(tile)
        pixels_with_halos += boxes.size_of(tiling.with_halo(tile))
    trial = run_trial(job, tiles(), count)
    noise, noise_seconds = _estimate_noise(job, trial)
    seconds = trial.seconds_per_pixel * pixels_with_halos
    output_bytes = sum(each.nbytes for each in job.result.values())
    share = pixels / boxes.size_of(job.region)
    writing = WriteTrial(job.result, job.layout(tiling), kind, target, count, share).cost(
        trial.samples
    )
    seconds += noise_seconds + writing.task_seconds
    return Plan(
        shape=tiling.shape,
        steps=[step.operation.name for step in steps.steps],
        variables=list(map(str, job.result)),
        tile=tiling.tile,
        halo=max(tiling.halo),
        tiles=math.prod(boxes.cell_counts(boxes.shape_of(job.region), tiling.tile)),
        occupied_tiles=count,
        workers=workers,
        memory_per_worker=budget.task_bytes(tiling),
        peak_memory=budget.peak(tiling),
        memory_limit=memory_limit,
        output_bytes=output_bytes,
        stored_bytes=int(writing.stored_bytes),
        scratch_bytes=_scratch_bytes(job),
        seconds=seconds / max(1, min(workers, count)) + writing.client_seconds,
        noise=noise,
        halos=tiling.halo,
    )


def _scratch_bytes(job: Job) -> int:
    total, source = 0, job.inventory.occupancy
    occupancies = geometry.occupancies(job.pipeline.steps, source)
    for number, step in enumerate(job.pipeline.steps):
        image, occupancy = (
            job.inputs[number],
            source if step.upstream is None else occupancies[step.upstream],
        )
        share = step.operation.scratch_share(image.shape, occupancy)
        total += math.ceil(share * step.operation.scratch_bytes(image))
        for raster in job.rasters(number).values():
            if array_rasters.needs_copy(raster, job.executor):
                total += math.prod(raster.stored.shape) * raster.dtype.itemsize
    return total


def _estimate_noise(job: Job, trial: Trial) -> tuple[list[NoiseReport], float]:
    """Return the noise that the steps find in a few planes, and the seconds for all planes.

    For a step that reads the source this is the job's own estimate. A later step's is made on the
    piece that the trial ran.
    """
    reports: list[NoiseReport] = []
    seconds_per_plane, pixels = 0.0, job.source.pixels
    for number, on_piece in enumerate(trial.contexts):
        step, started = job.pipeline.steps[number], time.perf_counter()
        if step.upstream is None:
            occupancy, rasters = job.inventory.occupancy, job.rasters(number)
            context = ImageContext(
                pixels, MemoryScratch(), pixels.chunks[:-2], occupancy=occupancy, rasters=rasters
            )
            found = step.operation.noise_reports(context, _some_planes(job.region))
        else:
            found = step.operation.noise_reports(on_piece)
        if found:
            seconds_per_plane += (time.perf_counter() - started) / len(found)
            reports += found
    return reports, seconds_per_plane * math.prod(pixels.shape[:-2])


def _some_planes(region: Sequence[slice]) -> list[Index]:
    """Return the leading indices of a few planes that are spread evenly over a region."""
    leading = tuple(region[:-2])
    shape = boxes.shape_of(leading)
    numbers = np.unique(np.linspace(0, math.prod(shape) - 1, PLANES_SHOWN).astype(int))
    indices = (np.add(boxes.corner_of(leading), np.unravel_index(n, shape)) for n in numbers)
    return [tuple(map(int, each)) for each in indices]
