"""`run`: take a pipeline from a source to a target, and pick it up again after any failure."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from facetflow import events
from facetflow.api import array_rasters
from facetflow.api.shared_storage import check_shared_storage
from facetflow.errors import JobError
from facetflow.io.formats.ome_zarr.metadata import axis_names, order_by_names
from facetflow.io.formats.ome_zarr.plates import Plate, WholePlateError, is_plate
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.inventory import FORMAT_1_FILES
from facetflow.io.locations import Location, Place
from facetflow.io.reading import find_source
from facetflow.io.source import ReadOptions
from facetflow.io.store.layout import image_names
from facetflow.io.store.result import ResultStore, WriteRequest, job_digest
from facetflow.io.store.scratch import StoredScratch
from facetflow.io.store.status import NO_JOB, group_attributes
from facetflow.io.writing import store_type
from facetflow.jobs import cluster, labels, plates, progress
from facetflow.jobs.fusion import fuse
from facetflow.jobs.identity import (
    EarlierRun,
    JobIdentity,
    advise_of_restart,
    find_earlier_run,
    find_earlier_solve,
)
from facetflow.jobs.job import Job
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline, PipelineLike
from facetflow.jobs.tiles import ResultTiles
from facetflow.raster import provenance
from facetflow.raster.arrays import Attributes
from facetflow.tiling.batches import Tiling
from facetflow.tiling.context import ImageContext

if TYPE_CHECKING:
    from distributed import Client


def run(
    pipeline: PipelineLike,
    source: Place,
    target: Place,
    client: Client | None = None,
    **options: object,
) -> xr.Dataset | xr.DataTree:
    """Run a pipeline in bounded memory, and return the stored result, opened lazily.

    After a failure or an interruption, the same call finishes what is left. An OME-Zarr plate
    gives a plate, which is returned as a tree with a dataset for each field, as in `tree["A/1/0"]`.

    Parameters
    ----------
    pipeline : path, str or list
        A TOML file, a recipe's name, or steps such as `[{"op": "denoise"}, {"op": "terrain"}]`.
    source, target : path, URL or Zarr store
        As for `open` and `save`.
    client : distributed.Client, optional
        The cluster to run on. By default the job runs on this machine's threads.
    **options
        `variable`, `level`, `nodata`, `axes`, `values` and `storage_options`, as for `open`;
        `overwrite`, `dtype`, `clip` and `zarr_format`, as for `save`; and these:

    Other Parameters
    ----------------
    region : str, tuple of slices or dict, optional
        The part to compute, in pixels of the source, such as "0:500,0:500" or `{"z": slice(8)}`.
    workers : int, optional
        The number of threads; by default one for each core.
    scheduler : str or path, optional
        A cluster's address or scheduler file, in place of `client`.
    memory : str or int, optional
        The limit of this process, or of each worker process, such as "2GB" or a number of bytes.
    tile : int or tuple, optional
        The side of a tile in pixels, or its sizes along the last axes; by default the plan's.
    chunk : int, optional
        Store each tile as a shard of chunks of this side, in pixels.
    repair : bool, default False
        Check a finished result of this very job, and compute what is damaged again.
    progress : bool or callable, default True
        Whether to report on standard error; or a function, which is called with each `Progress`,
        one call at a time but from any thread.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        The `outputs` of all steps.

    Examples
    --------
    >>> np.save("dem.npy", np.tile(np.arange(64.0), (64, 1)))
    >>> result = ff.run(["relax", "terrain"], "dem.npy", "slope.zarr", progress=False)
    >>> round(float(result["slope"].mean()), 3)
    45.0
    """
    steps = Pipeline.of(pipeline)
    location = execute(steps, source, target, JobOptions.of(options), client)
    if is_plate(attrs := group_attributes(location)):
        fields = {path: _open_result(location / path, steps) for path in Plate.at(location).fields}
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **fields})
    return _open_result(location, steps)


def _open_result(location: Location, steps: Pipeline) -> xr.Dataset:
    first = find_source(location, ReadOptions(next(iter(steps.writers))))
    if provenance.VARIABLES not in first.result_attrs:  # Plain Zarr, which xarray reads whole.
        return xr.open_zarr(location.store())
    images = {name: find_source(location, ReadOptions(name)).lazy() for name in first.variables}
    return xr.Dataset(images, attrs=first.result_attrs)


def execute(
    pipeline: Pipeline,
    source: Place,
    target: Place,
    options: JobOptions,
    client: Client | None = None,
) -> Location:
    """Do the work of `run`, and return where the result is."""
    location = Location.of(target, options.storage_options)
    with (
        progress.reporting(options.progress),
        cluster.connect(client, options.scheduler, options.workers) as executor,
    ):
        try:
            job = Job(pipeline, source, options, executor)
        except WholePlateError as error:
            if store_type(location, target) is not OmeZarrStore:
                raise
            plate = error.plate_at(Location.of(source, options.storage_options))
            plates.PlateJob(pipeline, plate, options, executor).write(location, _write_field)
        else:
            _write(job, _open_store(job, location, store_type(location, target)))
    return location


def _write_field(job: Job, target: Location) -> None:
    _write(job, _open_store(job, target, OmeZarrStore))


def _write(job: Job, store: ResultStore) -> None:
    job.reorder(store.dimension_order)
    labels.hand_over(job, store)
    with store.locked():
        check_shared_storage(job.executor, job.locations_read, store.lease)
        if store.looks_finished and store.is_intact(job.executor.map):
            store.clean_up()
        else:
            _write_result(job, store)


def _write_result(job: Job, store: ResultStore) -> None:
    names = image_names(job.result)
    begun = store.begun_array(names[0])
    if store.holds_masks and job.rounding:
        # Tiles that are already stored in the result's own type have no pixel that needs a mask.
        stored = store.begun_array("image")
        if not stored or stored.dtype != job.rounding.dtype:
            job.use_mask()
    job.check_absent_parts()
    tiling = job.tiling(begun.object_shape if begun else None)
    layout = job.layout(tiling, begun)
    # This refuses, before any work, what the format cannot hold.
    files = store.metadata_files(job.result, layout)
    function = fuse(job.pipeline, job.inputs, _contexts(job, tiling, store.scratch()))
    if function.attrs:
        files = store.metadata_files(job.result.assign_attrs(function.attrs), layout)
    store.begin(files)  # An earlier result is deleted only now, after every check.
    checkpoint = store.checkpoint(names)
    tiles = ResultTiles(job, replace(tiling, halo=function.halo), checkpoint)
    store.recover_tiles(checkpoint)
    tiles.reuse(store.earlier_checksums(checkpoint))
    tiles.compute(function)
    if changed := job.changed_source():
        store.abandon()
        raise JobError(f"{changed} changed while the job ran; the same command starts afresh")
    store.finish(tiles.checksums, job.executor.map)


def _open_store(job: Job, target: Location, kind: type[ResultStore]) -> ResultStore:
    """Check the target. A job that was begun there with earlier revisions goes on with them."""
    image = job.first_result
    if kind is OmeZarrStore and tuple(axis_names(image)) != order_by_names(image.dims):
        job.source = job.source.corrected("kinds of axes")
    options, identity = job.options, JobIdentity.of(job)
    attrs = {} if options.overwrite else kind.earlier_attributes(target, options.repair)
    earlier = find_earlier_run(identity, job.pipeline, attrs)
    earlier = earlier or _earlier_run_of_format_1(job, identity, attrs)
    if not (earlier or attrs or options.overwrite):
        earlier = find_earlier_solve(identity, job.pipeline, partial(kind.has_scratch, target))
    digest, superseded = identity.digest(job.pipeline), NO_JOB
    if earlier and earlier.obstacle:
        superseded = earlier.digest
        advise_of_restart(target, attrs, earlier.obstacle)
    elif earlier:
        job.pipeline, digest = earlier.pipeline, earlier.digest
    # With overwrite, earlier work is kept only if the sources are known to be unchanged.
    is_checked = all(each.shows_changes for each in (job.inventory, *job.raster_inventories))
    may_resume = is_checked or not options.overwrite
    command = job_digest(digest, options.tile, options.chunk) if may_resume else ""
    request = WriteRequest(
        digest, job.files_read, options.overwrite, superseded, command, options.repair
    )
    return kind(target, request)


def _earlier_run_of_format_1(
    job: Job, identity: JobIdentity, attrs: Attributes
) -> EarlierRun | None:
    earlier = find_earlier_run(identity.as_in_format_1(job), job.pipeline, attrs)
    most_files = max(each.file_count for each in (job.inventory, *job.raster_inventories))
    if earlier and most_files > FORMAT_1_FILES:
        advice = f"this job was begun by a version that recorded only {FORMAT_1_FILES:,} files"
        events.emit(events.Advice(f"{advice} of a source; if others have changed, pass overwrite"))
    return earlier


def _contexts(job: Job, tiling: Tiling, scratch: StoredScratch) -> list[ImageContext]:
    """Return each step's context. Arrays that tasks could not read are first copied to scratch."""
    contexts = []
    scratch.discard_if_zeroed()
    for number in range(len(job.pipeline.steps)):
        own_scratch = scratch.for_step(number)
        rasters = array_rasters.readable_by_tasks(job.rasters(number), own_scratch, job.executor)
        pixels, occupancy = job.source.pixels, job.inventory.occupancy
        contexts.append(
            ImageContext(pixels, own_scratch, tiling.tile[:-2], job.executor, occupancy, rasters)
        )
    return contexts
