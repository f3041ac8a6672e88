"""`run`: take a pipeline from a source to a target, and pick it up again after any failure."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import xarray as xr

from facetflow import events
from facetflow.compat import unfinished
from facetflow.errors import AmbiguousError, JobError, TargetExistsError
from facetflow.io.array_rasters import readable_by_tasks
from facetflow.io.formats.ome_zarr.plates import Plate, is_plate
from facetflow.io.locations import Location, Place
from facetflow.io.reading import find_source
from facetflow.io.recorded_reads import RecordedReads
from facetflow.io.shared_storage import check_shared_storage
from facetflow.io.source import ReadOptions
from facetflow.io.store.batch import advise_on_placeholders, is_batch
from facetflow.io.store.journal import Journal
from facetflow.io.store.layout import image_names
from facetflow.io.store.result import SCRATCH_PREFIX, ResultStore, keeping_until_replaced
from facetflow.io.store.scratch import RecordFolder, StoredScratch
from facetflow.io.store.status import group_attributes
from facetflow.io.store.targets import already_finished
from facetflow.jobs import cluster, geometry, labels, progress, scans
from facetflow.jobs.batches import Batch, BatchJob
from facetflow.jobs.cluster import ClientLike
from facetflow.jobs.fusion import fuse
from facetflow.jobs.identity import digest_of, inputs_digest, write_request
from facetflow.jobs.intermediates import store_outputs
from facetflow.jobs.job import ResolvedJob, resolve
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline, PipelineLike
from facetflow.jobs.plates import PlateJob
from facetflow.jobs.spec import JobSpec, SourceLike
from facetflow.jobs.tiles import TilePass
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import ReadableArray
from facetflow.tiling.executors import Executor
from facetflow.tiling.passes import Work
from facetflow.tiling.regrouping import regrouped


def run(
    pipeline: PipelineLike,
    source: SourceLike,
    target: Place,
    client: ClientLike | None = None,
    **options: object,
) -> xr.Dataset | xr.DataTree | Batch:
    """Run a pipeline in bounded memory, and return the stored result, opened lazily.

    After a failure or an interruption, the same call finishes what is left. An OME-Zarr plate
    gives a plate, which is returned as a tree with a dataset for each field, as in `tree["A/1/0"]`.

    Parameters
    ----------
    pipeline : path, str or list
        A TOML file, a recipe's name, or steps such as `[{"op": "denoise"}, {"op": "terrain"}]`.
        A step may also be one that `step` made, or an `Operation`.
    source, target : path, URL or Zarr store
        As for `open` and `save`. The source may also be a lazy DataArray. With `{name}` in the
        target, each file of a folder or a glob gets a result of its own; a failure then raises
        `JobError` once all the others are done.
    client : distributed.Client or cluster, optional
        Where to run, such as a `SLURMCluster`. By default the job runs on this machine's threads.
    **options
        `variable`, `level`, `nodata`, `axes`, `values`, `resolution` and `storage_options`, as for
        `open`; `overwrite`, `dtype`, `clip`, `target_scale`, `target_offset`, `target_range`,
        `target_nodata`, `compression`, `predictor` and `zarr_format`, as for `save`; and these:

    Other Parameters
    ----------------
    region : str, tuple of slices or dict, optional
        The part to compute, in pixels of the source, such as "0:500,0:500" or `{"z": slice(8)}`.
    bounds : tuple of float, optional
        The part to compute, as west, south, east and north in the image's own coordinates.
    cutline : path or URL, optional
        GeoJSON polygons in any CRS. The result is cropped to them, and missing outside.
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
    xarray.Dataset, xarray.DataTree or Batch
        The `outputs` of all steps; or for a batch, what became of each file.

    Examples
    --------
    >>> np.save("dem.npy", np.tile(np.arange(64.0), (64, 1)))
    >>> result = ff.run(["relax", "terrain"], "dem.npy", "slope.zarr", progress=False)
    >>> round(float(result["slope"].mean()), 3)
    45.0
    """
    steps = Pipeline.of(pipeline)
    spec = JobSpec.of(steps, source, target, given := JobOptions.of(options))
    if batch := execute(spec, given.progress, client):
        return batch
    location = cast(Location, spec.target)
    if spec.format.has_separate_files:
        with events.redirect(events.Advice, events.ignore):
            parts = [_open_result(each) for each in spec.format.files_at(location)]
        return xr.merge(parts, compat="override", join="override", combine_attrs="override")
    first = next(iter(steps.writers))
    if is_plate(attrs := group_attributes(location)):
        fields = {path: _open_result(location / path, first) for path in Plate.at(location).fields}
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **fields})
    return _open_result(location, first)


def _open_result(location: Location, variable: str | None = None) -> xr.Dataset:
    try:
        first = find_source(location, ReadOptions(variable))
    except AmbiguousError as error:
        first = find_source(location, ReadOptions(error.choices[0]))
    if provenance.VARIABLES not in first.result_attrs:  # Plain Zarr, which xarray reads whole.
        return xr.open_zarr(location.store())
    images = {name: find_source(location, ReadOptions(name)).lazy() for name in first.variables}
    return xr.Dataset(images, attrs=first.result_attrs)


def findings(spec: JobSpec) -> list[str]:
    """Say what the steps found, other than noise. Each field of a plate records its own."""
    if not any(step.operation.has_findings for step in spec.pipeline.steps):
        return []
    return provenance.findings(spec.format.attributes(cast(Location, spec.target)))


def execute(
    spec: JobSpec,
    report: bool | Callable[[events.Progress], object],
    client: ClientLike | None = None,
) -> Batch | None:
    """Do the work of `run`. `report` is its option `progress`."""
    with (
        progress.reporting(report),
        cluster.connect(client, spec.options.scheduler, spec.options.workers) as executor,
    ):
        return carry_out(spec, executor)


def places_of(spec: JobSpec) -> list[Location]:
    return [spec.location, cast(Location, spec.target)]


def carry_out(spec: JobSpec, executor: Executor, journal: Journal | None = None) -> Batch | None:
    """Resolve a spec, and write or finish its result."""
    journal = journal or Journal(places_of(spec))
    with events.observe(journal.note):
        if is_batch(spec.target):
            return BatchJob(spec, executor).write(_write, journal)
        advise_on_placeholders(cast(Location, spec.target))
        if isinstance(source := spec.open(), Plate):
            PlateJob(spec, source, executor).write(_write, journal)
        else:
            _write(resolve(spec, source, executor), cast(Location, spec.target), journal)
    return None


@contextlib.contextmanager
def checked(spec: JobSpec, executor: Executor, journal: Journal) -> Iterator[None]:
    """Refuse all that `carry_out` would before it computes, and hold the target meanwhile."""
    with events.observe(journal.note):
        if is_batch(spec.target):
            with BatchJob(spec, executor).locked(journal):
                yield
            return
        if isinstance(source := spec.open(), Plate):
            with PlateJob(spec, source, executor).locked(journal):
                yield
            return
        job, target = resolve(spec, source, executor), cast(Location, spec.target)
        with _locked(job, target, journal) as (job, store, _):
            job.check_absent_parts()
            layout = job.tiles(store.begun_array(image_names(job.result)[0]))[1]
            store.metadata_files(job.result, layout)
            journal.add_warnings(journal.earlier_warnings if store.resumable else ())
            yield


@contextlib.contextmanager
def _locked(
    job: ResolvedJob, target: Location, journal: Journal
) -> Iterator[tuple[ResolvedJob, ResultStore, bool]]:
    """Check and lock the target; yield the job, its store, and whether a release began it.

    A job that was begun there with earlier revisions goes on with them.
    """
    inputs = inputs_digest(job)

    def digests(pipeline: Pipeline) -> Iterator[tuple[str, str | None]]:
        yield digest_of(inputs, pipeline), None
        from facetflow.compat.digests import earlier_digests

        yield from earlier_digests(job, pipeline)

    outputs = job.spec.format.outputs_of(job.result)
    request, pipeline = write_request(
        job.spec, target, job.pipeline, digests, job.files_read, job.is_listed, outputs
    )
    store, is_of_release = (
        job.spec.format(target, request),
        request.job != digest_of(inputs, pipeline),
    )
    job = job if pipeline is job.pipeline else job.with_pipeline(pipeline)
    labels.hand_over(job, store)
    with store.locked(journal):
        check_shared_storage(job.executor, job.locations_read, store.folder.lease)
        if store.looks_finished and not (job.is_listed or request.repair):
            raise already_finished(target)  # It may be of other values with the same digest.
        yield job, store, is_of_release


def _write(job: ResolvedJob, target: Location, journal: Journal | None = None) -> None:
    with _locked(job, target, journal or Journal()) as (job, store, is_of_release):
        if store.looks_finished and store.is_intact(job.executor):
            store.clean_up()
            return
        if store.looks_finished and not job.is_listed:  # Nothing shows that its tiles still hold.
            store.resumable, store.damage = False, None
        if is_of_release:
            job = replace(job, delivery=unfinished.delivery_as_begun(job.delivery, store))
        may_read_target = job.spec.array is not None
        replacing = keeping_until_replaced(store, job.executor) if may_read_target else None
        with replacing or contextlib.nullcontext(store) as writable:
            _write_result(job, writable, is_of_release)


def _write_result(job: ResolvedJob, store: ResultStore, is_of_release: bool) -> None:
    names, executor, folder = image_names(job.result), job.executor, store.folder
    job.check_absent_parts()
    tiling, layout = job.tiles(store.begun_array(names[0]))
    # This refuses, before any work, what the format cannot hold.
    files = store.metadata_files(job.result, layout)
    scratch = _scratch(store)
    pixels = _checked_pixels(job, store, scratch)
    for step in job.pipeline.steps:
        events.advise(step.operation.advice_on_cost(boxes.shape_of(job.region)))
    source = replace(job.context, pixels=pixels, scratch=scratch, reads_ahead=tiling.reads_ahead)
    pixels = regrouped(source, scans.planes_to_regroup(job, tiling))
    together = tiling.deepened(tiling.stack)[:-2]
    source = replace(source, pixels=pixels, planes_per_read=together, stack=tiling.stack)
    rasters = [
        readable_by_tasks(r, scratch.for_step(n), executor) for n, r in enumerate(job.rasters)
    ]
    store_inputs = partial(store_outputs, job, pixels, scratch)
    function = fuse(
        job.pipeline,
        job.inputs,
        source,
        rasters,
        store=store_inputs,
        planes=job.planes,
        needed=job.needed_areas,
    )
    if function.attrs:
        files = store.metadata_files(job.result.assign_attrs(function.attrs), layout)
    manifest = store.begin(files)  # An earlier result is deleted only now, after every check.
    arrays, records = store.arrays(names), folder.work / "done"
    tiles = TilePass(
        name=progress.COMPUTING,
        records=RecordFolder(records, folder.lease),
        recipe=store.request.job,
        arrays=list(arrays.values()),
        lease=folder.lease,
        pixels=pixels,
        function=job.cutline.around(function, job.unrounded) if job.cutline else function,
        tiling=replace(tiling, halo=function.halo),
        may_fill=geometry.may_fill(job.pipeline.steps),
        roundings=job.delivery.roundings,
    )
    if is_of_release:
        unfinished.migrate(store, records, tiles, names, executor)
    if manifest:
        listed = [manifest.of_array(each, folder.path_of(each)) for each in arrays.values()]
        tiles.trust(executor, listed, job.is_wanted)
    for cell, blocks in store.recovered_tiles(arrays):
        tiles.record(Work(cell, ()), None, tiles.write(cell, blocks.values()))
    written = tiles.complete(executor, job.is_wanted)
    if changed := job.changed_source():
        folder.disown()
        folder.empty_work()
        raise JobError(f"{changed} changed while the job ran; the same command starts afresh")
    store.finish(dict(zip(names, written, strict=True)), executor)


def _scratch(store: ResultStore) -> StoredScratch:
    """Return the job's scratch storage, without anything that it may not use."""
    scratch = store.scratch()
    if store.request.overwrite and not store.request.command:
        if store.status and not store.status.finished:
            store.folder.disown()
        store.folder.empty_work()
    elif store.resumable:  # An earlier version's has another name.
        store.folder.empty_work(keep=scratch.location.name, prefix=SCRATCH_PREFIX)
    return scratch


def _checked_pixels(job: ResolvedJob, store: ResultStore, scratch: StoredScratch) -> ReadableArray:
    """Return the source's pixels. If no listing shows their changes, their reads are recorded."""
    if job.inventories[0].shows_changes:
        return job.source.pixels
    pixels = RecordedReads(job.source.pixels, scratch.records("reads"))
    if pixels.has_changed(job.executor):
        raise TargetExistsError(
            f"{store.target} was begun with a source that had other values; pass overwrite"
        )
    return pixels
