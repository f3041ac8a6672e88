"""`plan`: say what a job will cost before running it."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from dask.utils import format_bytes

from facetflow import events, tables
from facetflow.errors import InputError
from facetflow.io import array_rasters
from facetflow.io.formats.ome_zarr.plates import Plate
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.locations import Place
from facetflow.io.store.batch import is_batch
from facetflow.io.store.result import ResultStore
from facetflow.jobs import cluster, geometry, scans
from facetflow.jobs.batches import BatchJob
from facetflow.jobs.cluster import ClientLike
from facetflow.jobs.job import ResolvedJob, resolve
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline, PipelineLike
from facetflow.jobs.plates import PlateJob
from facetflow.jobs.progress import duration
from facetflow.jobs.spec import JobSpec, SourceLike
from facetflow.jobs.trial_run import Trial, run_trial
from facetflow.jobs.trial_write import WriteTrial
from facetflow.kernels.noise.report import NoiseReport, as_sentence
from facetflow.operations.footprint import PlaneCost
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Halo, Index, Shape
from facetflow.tiling.executors import CallingThread, Executor

PLANES_SHOWN, FILES_TRIED = 4, 6
SECONDS_PER_FILE = 0.06  # To open a file of a batch, and to begin and finish its result.
START_SECONDS = 1.0  # For Python to start, and to load the modules and the compiled kernels.


@dataclass(frozen=True)
class Plan(tables.Report):
    """The cost of a job, as `plan` returns it. It prints, and shows in a notebook, as a table.

    Attributes
    ----------
    shape : tuple of int
        Of the source, in pixels. For a plate, this and `tile` are those of its largest field.
    steps : list of str
        The names of the operations, in order.
    variables : list of str
        The names of the variables that the result will hold.
    tile : tuple of int
        The shape of what is computed at once, in pixels of the source.
    halo : int
        The widest margin that a tile needs, in pixels of the source.
    tiles : int
        The number of tiles in the region.
    occupied_tiles : int
        The number of those that may hold data; the others cost nothing.
    workers : int
        The number of tasks that run at once.
    memory_per_worker : int
        The peak of each thread, beyond the process's own, in bytes.
    peak_memory : int
        The peak of the process, or of each worker process of a cluster, in bytes.
    memory_limit : int
        What each process may use, in bytes.
    output_bytes : int
        The size of the result before compression, in bytes.
    stored_bytes : int
        Its size as stored, in bytes, estimated from a sample and the target's format.
    scratch_bytes : int
        The most temporary storage that solves and a regrouped scan take, in bytes.
    seconds : float
        The estimated time of the whole job, in seconds.
    noise : list of dict
        The noise that each `denoise` step finds in a few planes, with the keys of the attribute
        `facetflow_noise`. Levels are standard deviations, in the image's units.
    halos : tuple of int
        The margin along each of the last axes, in pixels of the source.
    fields : int
        The number of fields of a plate, and 0 for any other source.
    client_memory : int
        What the process that runs the job holds for all its tiles and cells, in bytes. Without a
        cluster, `peak_memory` includes it.
    files : int
        The number of files of a batch, and 0 for any other job. `shape` and `tile` are then those
        of the largest in a sample.
    assumption : str
        What `seconds` assumes of a solver that stops by itself.
    faster : dict
        The seconds of the job with an option that suits the image and is much faster, such as
        `method="fbp"`, by that option.

    Examples
    --------
    >>> np.save("level.npy", np.zeros((100, 150), "float32"))
    >>> cost = ff.plan("relax", "level.npy", tile=50)
    >>> cost.tiles, cost.output_bytes
    (6, 60000)
    >>> cost.peak_memory <= cost.memory_limit
    True
    """

    shape: Shape
    steps: list[str]
    variables: list[str]
    tile: Shape
    halo: int
    tiles: int
    occupied_tiles: int
    workers: int
    memory_per_worker: int
    peak_memory: int
    memory_limit: int
    output_bytes: int
    stored_bytes: int
    scratch_bytes: int
    seconds: float
    noise: list[NoiseReport] = field(default_factory=list)
    halos: Halo = ()
    fields: int = 0
    client_memory: int = 0
    files: int = 0
    assumption: str = ""
    faster: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return "\n".join(f"{name:8} {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        return tables.as_html("Plan", [tables.Table(self._rows())])

    def _rows(self) -> list[tuple[str, str]]:
        memory = (
            f"{format_bytes(self.peak_memory)} of {format_bytes(self.memory_limit)} per process, "
            f"with {format_bytes(self.memory_per_worker)} for each task, and "
            f"{format_bytes(self.client_memory)} on the client"
        )
        tile = " x ".join(map(str, self.tile))
        halo = self.halo if len(set(self.halos)) == 1 else " x ".join(map(str, self.halos))
        fields = f"a plate of {self.fields:,} fields, the largest " if self.fields else ""
        fields = f"a batch of {self.files:,} files, up to about " if self.files else fields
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
            "time": f"about {duration(self.seconds)} on {self.workers} workers"
            + (self.assumption and f", {self.assumption}"),
        }
        for option, seconds in self.faster.items():
            rows["advice"] = f"{option} suits this source, and takes about {duration(seconds)}"
        return [*rows.items(), *tables.named_rows("noise", list(map(as_sentence, self.noise)))]


def plan(
    pipeline: PipelineLike,
    source: SourceLike,
    client: ClientLike | None = None,
    *,
    target: Place | None = None,
    **options: object,
) -> Plan:
    """Return the tiles, memory, sizes, time and noise of a job. Nothing that it writes stays.

    The time is scaled up from a piece of one tile, which is read, computed and stored on this
    machine. For `fill`, up to 64 cells are searched for wide voids. The time leaves out what
    `where` would save. Of a plate, one field of each shape is tried; of a batch, a few files.

    Parameters
    ----------
    pipeline : path, str or list
        A TOML file, the name of a recipe or an operation, or steps such as
        `[{"op": "denoise"}, {"op": "terrain"}]`.
    source : path, URL or Zarr store
        The image, as for `open`; or a lazy DataArray.
    client : distributed.Client, optional
        The cluster to plan for. By default the plan is for this machine's threads.
    target : path, URL or Zarr store, optional
        Where the result would go. It is not touched, but the piece is stored in a temporary folder
        beside it, and the cost of its format is added. By default the plan is for plain Zarr.
    **options
        Those of `run`. These change a plan most:

        - `region`: the part to compute, in pixels of the source, such as "0:500,0:500".
        - `workers`: the number of threads; or `scheduler`: a cluster's address or scheduler file.
        - `memory`: the limit of each process, in bytes or as text such as "2GB".
        - `tile`: the side of a tile, or its sizes along the last axes, in pixels.
        - `dtype`: "source" or an integer type, to store `image` rounded.

    Returns
    -------
    Plan
        Sizes in bytes, shapes in pixels and the time in seconds. It prints as a table.

    Raises
    ------
    InputError
        If the pipeline does not suit the source, or no tile fits in the memory.

    Examples
    --------
    >>> np.save("ground.npy", np.random.default_rng(0).normal(size=(200, 300)))
    >>> cost = ff.plan(["smooth", "terrain"], "ground.npy", tile=100, memory="2GB")
    >>> cost.variables, cost.tiles
    (['image', 'slope'], 6)
    """
    spec = JobSpec.of(Pipeline.of(pipeline), source, target, JobOptions.of(options))
    with cluster.connect(client, spec.options.scheduler, spec.options.workers) as executor:
        started = time.perf_counter()
        if is_batch(spec.target):
            found = _plan_batch(BatchJob(spec, executor))
            return _delayed(found, START_SECONDS)
        found, opening = _plan_source(spec, executor, started)
    return _delayed(found, START_SECONDS + opening)


def _delayed(found: Plan, seconds: float) -> Plan:
    faster = {option: each + seconds for option, each in found.faster.items()}
    return replace(found, seconds=found.seconds + seconds, faster=faster)


def _plan_source(spec: JobSpec, executor: Executor, started: float) -> tuple[Plan, float]:
    """Return the plan of an image or a plate, and the seconds that opening it takes."""
    if isinstance(opened := spec.open(), Plate):
        kinds = (plate := PlateJob(spec, opened, executor)).kinds_of_field()
        opening = 2 * (time.perf_counter() - started)  # To check them all, and to write each.
        plans = [(_plan_image(job, OmeZarrStore), float(count)) for job, count in kinds]
        return replace(_summed(plans, plate.fields_at_once), fields=len(opened.fields)), opening
    job = resolve(spec, opened, executor)
    opening = time.perf_counter() - started
    return _plan_image(job, spec.format), opening


def _plan_batch(batch: BatchJob) -> Plan:
    """Files that are spread over the list stand for the others. Any that fail are left out."""
    plans, errors = list[Plan](), list[str]()
    members = [each for each in batch.members if not batch.is_outside(each)] or batch.members
    for number in np.unique(np.linspace(0, len(members) - 1, FILES_TRIED).astype(int)).tolist():
        spec = batch.spec.for_member(members[number])
        try:
            with events.redirect(events.Advice, events.ignore):
                found, _ = _plan_source(spec, batch.executor, time.perf_counter())
            plans.append(_delayed(found, SECONDS_PER_FILE))
        except InputError as error:
            errors.append(f"{members[number].path} would fail: {error}")
    if not plans:
        raise InputError(errors[0])
    events.advise(errors)
    is_small = max(math.prod(each.shape) for each in plans) <= batch.most_pixels
    at_once = min(batch.executor.workers, len(members)) if is_small else 1
    summed = _summed([(each, len(members) / len(plans)) for each in plans], at_once)
    return replace(summed, files=len(members), noise=[])


def _summed(plans: Sequence[tuple[Plan, float]], at_once: int) -> Plan:
    """Add up the plans of images, each of which stands for so many."""
    largest = max((each for each, _ in plans), key=lambda each: each.output_bytes)
    # The time of an image is for as many workers as its tiles can keep busy.
    work = sum(n * each.seconds * min(each.workers, each.occupied_tiles) for each, n in plans)
    busy = min(largest.workers, at_once * largest.occupied_tiles)
    return replace(
        largest,
        tiles=round(sum(n * each.tiles for each, n in plans)),
        occupied_tiles=round(sum(n * each.occupied_tiles for each, n in plans)),
        memory_per_worker=max(each.memory_per_worker for each, _ in plans),
        peak_memory=max(each.peak_memory for each, _ in plans),
        output_bytes=round(sum(n * each.output_bytes for each, n in plans)),
        stored_bytes=round(sum(n * each.stored_bytes for each, n in plans)),
        scratch_bytes=at_once * max(each.scratch_bytes for each, _ in plans),
        seconds=work / max(1, busy),
        faster={
            k: each / largest.seconds * work / max(1, busy) for k, each in largest.faster.items()
        },
    )


def _plan_image(job: ResolvedJob, kind: type[ResultStore]) -> Plan:
    steps, workers = job.pipeline, job.executor.workers
    (tiling, layout), budget = job.tiles(), job.budget

    def tiles() -> Iterator[Box]:  # There may be too many to hold.
        return itertools.chain.from_iterable(tiling.batches(workers, job.is_wanted))

    usual = geometry.cumulative_halos(steps.steps, [s.operation.usual_halos for s in steps.steps])
    likely = replace(tiling, halo=geometry.widest_halo(usual))
    count = pixels = pixels_with_halos = 0
    for tile in tiles():
        count, pixels = count + 1, pixels + boxes.size_of(tile)
        pixels_with_halos += boxes.size_of(likely.with_halo(tile))
    trial = run_trial(job, tiling, tiles(), count)
    noise, noise_seconds = _estimate_noise(job, trial)
    seconds = trial.seconds_per_pixel * pixels_with_halos
    output_bytes = sum(each.nbytes for each in job.result.values())
    share = pixels / boxes.size_of(job.region)
    writing = WriteTrial(job.result, layout, kind, job.spec.target, count, share).cost(
        trial.samples
    )
    seconds += noise_seconds + writing.task_seconds
    solving = sum(_prepare_seconds(job, *each) for each in trial.preparing.items())
    seconds = seconds / max(1, min(workers, count)) + writing.client_seconds + solving
    plane = trial.plane or PlaneCost(0.0, {})
    stacks = boxes.cell_counts(boxes.shape_of(job.region), tiling.deepened(tiling.stack))
    rounds = boxes.ceil_div(math.prod(stacks), max(1, workers))
    planes = rounds * math.prod(tiling.deepened(tiling.stack)[:-2])  # Of the busiest worker.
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
        memory_limit=budget.limit,
        output_bytes=output_bytes,
        stored_bytes=int(writing.stored_bytes),
        scratch_bytes=_scratch_bytes(job) + scans.scratch_bytes(job, tiling),
        seconds=seconds + planes * plane.seconds,
        client_memory=budget.client_bytes(tiling),
        noise=noise,
        halos=tiling.halo,
        assumption=plane.assumption,
        faster={option: seconds + planes * each for option, each in plane.faster},
    )


def _prepare_seconds(job: ResolvedJob, number: int, seconds_per_pixel: float) -> float:
    """The source stands in for a later step's input, which mostly has the same voids."""
    context = replace(job.context, rasters=job.rasters[number], planes=job.planes[number])
    with events.redirect(events.Progress, events.ignore):
        return job.pipeline.steps[number].operation.prepare_seconds(context, seconds_per_pixel)


def _scratch_bytes(job: ResolvedJob) -> int:
    steps, total = job.pipeline.steps, 0.0
    stored = geometry.stored_before(steps)
    for number, (step, image) in enumerate(zip(steps, job.inputs, strict=True)):
        before = job.context.occupancy if step.upstream is None else job.occupancies[step.upstream]
        total += step.operation.scratch_share(image.shape, before) * step.operation.scratch_bytes(
            image
        )
        total += len(stored.get(number, ())) * image.nbytes * before.share
        for raster in job.rasters[number].values():
            if array_rasters.needs_copy(raster, job.executor):
                total += math.prod(raster.stored.shape) * raster.dtype.itemsize
    return math.ceil(total)


def _estimate_noise(job: ResolvedJob, trial: Trial) -> tuple[list[NoiseReport], float]:
    """Return the noise that the steps find in a few planes, and the seconds for all planes.

    For a step that reads the source this is the job's own estimate. A later step's is made on the
    piece that the trial ran.
    """
    reports: list[NoiseReport] = []
    seconds_per_plane, pixels = 0.0, job.source.pixels
    for number, on_piece in enumerate(trial.contexts):
        step, started = job.pipeline.steps[number], time.perf_counter()
        if step.upstream is None:
            context = replace(job.context, executor=CallingThread(), rasters=job.rasters[number])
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
