"""`run`: take a pipeline from a source to a target, and pick it up again after any failure."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import xarray as xr

from facetflow import events
from facetflow.io.locations import Location, PathOrUrl
from facetflow.io.reading import find_source
from facetflow.io.source import ReadOptions
from facetflow.io.store.checkpoint import TileCheckpoint
from facetflow.io.store.layout import image_names
from facetflow.io.store.result import ResultStore, WriteRequest
from facetflow.io.store.scratch import StoredScratch
from facetflow.io.store.status import NO_JOB
from facetflow.io.writing import store_type
from facetflow.jobs import array_rasters, cluster, geometry, progress
from facetflow.jobs.fusion import fuse
from facetflow.jobs.identity import JobIdentity, find_earlier_run
from facetflow.jobs.job import Job
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline, PipelineLike
from facetflow.jobs.tasks import BatchTask, Tile
from facetflow.raster import boxes, provenance
from facetflow.tiling.batches import Tiling
from facetflow.tiling.blocks import BlockFunction
from facetflow.tiling.context import ImageContext

if TYPE_CHECKING:
    from distributed import Client


def run(
    pipeline: PipelineLike,
    source: PathOrUrl,
    target: PathOrUrl,
    client: Client | None = None,
    **options: object,
) -> xr.Dataset:
    """Run a pipeline in bounded memory, and return the stored result, opened lazily.

    After a failure or an interruption, the same call finishes what is left.

    Parameters
    ----------
    pipeline : path, str or list
        A TOML file, a recipe's name, or steps such as `[{"op": "denoise"}, {"op": "terrain"}]`.
    source, target : path or URL
        As for `open` and `save`.
    client : distributed.Client, optional
        The cluster to run on. By default the job runs on this machine's threads.
    **options
        `variable`, `level`, `nodata`, `axes`, `values` and `storage_options`, as for `open`;
        `overwrite`, `dtype`, `clip` and `zarr_format`, as for `save`; and:

        - `region`: the part to compute, as slices, a dict of them, or text like "0:500,0:500".
        - `workers`: the number of threads; or `scheduler`: a cluster's address or scheduler file.
        - `memory`: the limit of this process, or of each worker process, such as "2GB".
        - `tile`: the side of a tile, or its sizes along the last axes.
        - `chunk`: store each tile as a shard of chunks of this side.
        - `progress`: whether to report on standard error; or a function, which is called with
          each `Progress`, one call at a time but from any thread.
    """
    steps = Pipeline.of(pipeline)
    location = execute(steps, source, target, JobOptions.of(options), client)
    first = find_source(location, ReadOptions(next(iter(steps.writers))))
    if provenance.VARIABLES not in first.result_attrs:  # Plain Zarr, which xarray reads whole.
        return xr.open_zarr(location.store(read_only=True))
    images = {name: find_source(location, ReadOptions(name)).lazy() for name in first.variables}
    return xr.Dataset(images, attrs=first.result_attrs)


def execute(
    pipeline: Pipeline,
    source: PathOrUrl,
    target: PathOrUrl,
    options: JobOptions,
    client: Client | None = None,
) -> Location:
    """Do the work of `run`, and return where the result is."""
    location = Location.of(target, options.storage_options)
    with (
        progress.reporting(options.progress),
        cluster.connect(client, options.scheduler, options.workers) as executor,
    ):
        job = Job(pipeline, source, options, executor)
        store, names = _open_store(job, location), image_names(job.result)
        job.reorder(store.dimension_order(job.image.dims))
        with store.locked() as lease:
            cluster.check_shared_storage(executor, job.locations_read, lease)
            tiling = job.tiling(store.stored_tile_shape(names[0]) if store.resumable else None)
            layout = job.layout(tiling)
            # This refuses, before any work, what the format cannot hold.
            store.metadata_files(job.result, layout)
            contexts = _contexts(job, tiling, StoredScratch(store.scratch_location, lease))
            function = fuse(job.pipeline, job.inputs, contexts)
            files = store.metadata_files(job.result.assign_attrs(function.attrs), layout)
            if not store.resumable:  # An earlier result is deleted only now, after every check.
                store.create(files)
            _compute_tiles(job, tiling, function, store.checkpoint(names, lease))
            store.finish(executor.map)
    return location


def _open_store(job: Job, target: Location) -> ResultStore:
    """Check the target. A job that was begun there with earlier revisions goes on with them."""
    kind, identity, superseded = store_type(target), JobIdentity.of(job), NO_JOB
    unfinished = {} if job.options.overwrite else kind.unfinished_attributes(target)
    earlier = find_earlier_run(identity, job.pipeline, unfinished)
    if earlier and earlier.obstacle:
        superseded = earlier.digest
        events.emit(
            events.Advice(f"{target} was begun with {earlier.obstacle}, so it starts afresh")
        )
    elif earlier:
        job.pipeline = earlier.pipeline
    digest = identity.digest(job.pipeline)
    return kind(target, WriteRequest(digest, job.files_read, job.options.overwrite, superseded))


def _contexts(job: Job, tiling: Tiling, scratch: StoredScratch) -> list[ImageContext]:
    """Return each step's context. Arrays that tasks could not read are first copied to scratch."""
    contexts = []
    for number in range(len(job.pipeline.steps)):
        own_scratch, rasters = scratch.for_step(number), job.rasters(number)
        for name, raster in rasters.items():
            if array_rasters.needs_copy(raster, job.executor):
                rasters[name] = array_rasters.copy_to_scratch(raster, own_scratch, job.executor)
        pixels, may_hold_data = job.source.pixels, job.inventory.may_hold_data
        contexts.append(
            ImageContext(
                pixels, own_scratch, tiling.tile[:-2], job.executor, may_hold_data, rasters
            )
        )
    return contexts


def _compute_tiles(
    job: Job, tiling: Tiling, function: BlockFunction, checkpoint: TileCheckpoint
) -> None:
    """Compute and store every tile that no earlier run has finished."""
    finished, workers = checkpoint.finished_tiles(), job.executor.workers

    def remaining_batches() -> Iterator[list[Tile]]:
        for batch in job.batches(tiling, workers):
            tiles = (Tile(box, job.result_box(box)) for box in batch)
            if remaining := [t for t in tiles if checkpoint.index_of(t.result) not in finished]:
                yield remaining

    may_fill = geometry.may_fill(job.pipeline.steps)
    task = BatchTask(job.source.pixels, function, tiling, checkpoint, may_fill, job.rounding)
    total = sum(boxes.size_of(tile.source) for batch in remaining_batches() for tile in batch)
    with events.track("computing tiles", total, len(finished)) as advance:
        for _ in job.executor.map(task, remaining_batches(), advance):
            pass
