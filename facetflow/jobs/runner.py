"""`run`: take a pipeline from a source to a target, and pick it up again after any failure."""

import contextlib
import functools
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from facetflow.io import reading
from facetflow.io.formats.zarr.writer import image_names
from facetflow.io.locations import Location
from facetflow.io.rounding import Rounding
from facetflow.io.source import Pixels, Request
from facetflow.io.store import status, targets
from facetflow.io.store.result import ResultStore, TileCheckpoint
from facetflow.io.store.scratch import StoredScratch
from facetflow.io.writing import store_type
from facetflow.jobs import cluster, fusion, revisions
from facetflow.jobs.job import Job, JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.progress import Progress, watching
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.tiling import executors
from facetflow.tiling.batches import Tiling
from facetflow.tiling.blocks import BlockFunction
from facetflow.tiling.context import ImageContext

_log = logging.getLogger("facetflow")


def run(
    pipeline: Any,
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    client: Any = None,
    **options: Any,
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
        - `tile`: the side of a tile. `chunk`: store each tile as a shard of chunks of this side.
        - `progress`: whether to report on standard error.
    """
    steps = Pipeline.of(pipeline)
    location = execute(steps, source, target, JobOptions.of(options), client)
    first = reading.find_source(location, Request(_first_written(steps)))
    if "facetflow_variables" not in first.notes:
        return xr.open_zarr(location.store(read_only=True))
    images = {name: reading.find_source(location, Request(name)).lazy() for name in first.siblings}
    return xr.Dataset(images, attrs=first.notes)


def _first_written(pipeline: Pipeline) -> str:
    return next(name for step in pipeline.steps for name in step.written)


def execute(
    pipeline: Pipeline,
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    options: JobOptions,
    client: Any = None,
) -> Location:
    """Do the work of `run`, and return where the result is."""
    location = Location.of(target, options.storage_options)
    with cluster.connect(client, options.scheduler, options.workers) as executor:
        job = Job(pipeline, source, options, executor)
        names = image_names(job.result)
        store = _open_store(job, location)
        job.arrange(store.arrange(job.image.dims))
        with store.claimed() as lease:
            cluster.check_reach(executor, job.pixels, lease)
            tiling = job.tiling(store.begun_unit(names) if store.resumable else None)
            layout = job.layout(tiling)
            store.describe(job.result, layout)  # Refuses what it cannot hold before a long survey.
            scratch = StoredScratch(store.scratch(), lease.confirm)
            watch = functools.partial(watching, options.progress)
            survey = ImageContext(
                job.pixels, tiling.tile[:-2], executor, job.inventory.may_hold_data, scratch, watch
            )
            stencil = fusion.fuse(job.pipeline, job.inputs, survey)
            files = store.describe(job.result.assign_attrs(stencil.notes), layout)
            if not store.resumable:  # Only now, when nothing more can be refused, is anything lost.
                store.create(files)
            ledger = TileCheckpoint(
                store.work / "done", {name: store.array(name) for name in names}, lease
            )
            _write_tiles(job, tiling, stencil, ledger)
            store.finish(executor.map)
    return location


def _open_store(job: Job, target: Location) -> ResultStore:
    """Check the target. If earlier revisions began this job there, use them or start afresh."""
    kind, superseded = store_type(target), status.NO_JOB
    # Whatever is wrong with the target itself, the store says below.
    with contextlib.suppress(OSError):
        attrs = (
            {}
            if target.scheme.startswith("http")
            else targets.attributes_at(kind.working_location(target))
        )
        found = status.read(attrs, str(target))
        begun = found and not job.options.overwrite and revisions.as_begun(job.pipeline, attrs)
        if begun and found == status.ResultStatus(job.name(begun)):
            if retired := revisions.retired(begun):
                superseded = job.name(begun)
                _log.warning(
                    "%s was begun with an earlier algorithm of %s, so it starts afresh",
                    target,
                    retired[0],
                )
            else:
                job.pipeline = begun
    return kind(target, job.sources, job.name(), job.options.overwrite, superseded)


def _write_tiles(job: Job, tiling: Tiling, stencil: BlockFunction, ledger: TileCheckpoint) -> None:
    done, workers = ledger.done(), job.executor.workers

    def regions() -> Iterator[list[tuple[Box, Box]]]:
        """Yield each region's tiles that are still to do, with their places in the result."""
        for region in filter(job.may_hold_data, tiling.regions(workers)):
            pairs = (
                (tile, job.in_result(tile))
                for tile in tiling.tiles(region)
                if job.may_hold_data(tile)
            )
            if left := [pair for pair in pairs if boxes.index_of(pair[1], ledger.unit) not in done]:
                yield left

    task = _RegionTask(
        job.pixels, stencil, tiling, ledger, fusion.any_fills(job.pipeline.steps), job.rounding
    )
    total = sum(boxes.size_of(tile) for region in regions() for tile, _ in region)
    with Progress(total, job.options.progress) as progress:
        if done:
            progress.say(f"Resuming: {len(done)} tiles are already done")
        for _ in job.executor.map(task, regions(), progress.advance):
            pass


@dataclass(frozen=True)
class _RegionTask:
    pixels: Pixels
    stencil: BlockFunction
    tiling: Tiling
    ledger: TileCheckpoint
    fills: bool
    rounding: Rounding | None

    def __call__(self, tiles: Sequence[tuple[Box, Box]]) -> None:
        walk = self.tiling.walk(self.pixels, [tile for tile, _ in tiles])
        for tile, place in tiles:
            self._write(*next(walk), place)
            executors.report(boxes.size_of(tile))

    def _write(self, pixels: Any, held: Box, tile: Box, place: Box) -> None:
        core = pixels[boxes.within(tile, held)]
        empty = not self.fills and np.isnan(core.flat[0]) and np.isnan(core).all()
        results = {} if empty else self.stencil.apply(pixels, held, tile)
        if self.rounding:  # An empty tile too must have a value for missing.
            rounded = self.rounding(results.get("image", core))
            results |= {} if empty else {"image": rounded}
        self.ledger.commit(place, results)
