"""One job on all the fields of a plate, each of which becomes a result inside the new plate."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

from facetflow import events
from facetflow.api.shared_storage import check_shared_storage
from facetflow.errors import InputError
from facetflow.events import Progress
from facetflow.io.formats.ome_zarr import metadata
from facetflow.io.formats.ome_zarr.plate_writer import PlateStore
from facetflow.io.formats.ome_zarr.plates import Plate
from facetflow.io.locations import Location
from facetflow.io.store.result import WriteRequest, job_digest
from facetflow.io.store.status import JOB_ATTRIBUTE, NO_JOB
from facetflow.jobs.identity import (
    JobIdentity,
    advise_of_restart,
    retired_algorithm,
    with_recorded_revisions,
)
from facetflow.jobs.job import Job
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.raster import boxes
from facetflow.tiling.cluster import Cluster
from facetflow.tiling.executors import Executor, PixelCounter, Threads, report_pixels

COMPUTING = "computing tiles"  # The stage of a field that the progress follows.
WriteField = Callable[[Job, Location], None]
MOST_FIELDS_AT_ONCE = 32  # Each takes a thread of the client.


@dataclass(frozen=True)
class PlateJob:
    pipeline: Pipeline
    plate: Plate
    options: JobOptions
    executor: Executor

    @property
    def fields_at_once(self) -> int:
        """A cluster has more workers than a field has tiles. Threads share one field's memory."""
        if not isinstance(self.executor, Cluster):
            return 1
        return min(self.executor.workers, len(self.plate.fields), MOST_FIELDS_AT_ONCE)

    def _jobs(self) -> Iterator[tuple[str, Job]]:
        """Yield each field's path and job. There may be too many to hold.

        The plate's store settles what is replaced. A field that it keeps is checked and mended.
        """
        options = replace(self.options, overwrite=False, repair=True)
        for path in self.plate.fields:
            with _naming(path):
                job = Job(self.pipeline, self.plate.location / path, options, self.executor)
            yield path, job

    def kinds_of_field(self) -> list[tuple[Job, int]]:
        """Return the job of one field of each shape, with the number of such fields."""
        first: dict[Hashable, Job] = {}
        counts = Counter[Hashable]()
        for _, job in self._jobs():
            first.setdefault(_kind(job), job)
            counts[_kind(job)] += 1
        return [(job, counts[kind]) for kind, job in first.items()]

    def write(self, target: Location, write_field: WriteField) -> None:
        """Check every field, and then write the plate or finish it."""
        request, sample, pixels = self._check_fields(target)
        store = PlateStore(target, request, self.plate)
        files = store.metadata_files(sample.result, sample.layout(sample.tiling()))
        with store.locked():
            check_shared_storage(self.executor, sample.locations_read, store.lease)
            if store.looks_finished and store.is_intact(self.executor.map):
                store.clean_up()
                return
            store.begin(files)
            with events.track("computing fields", pixels) as advance:
                self._write_fields(store, write_field, advance)
            store.finish({}, self.executor.map)

    def _check_fields(self, target: Location) -> tuple[WriteRequest, Job, int]:
        """Refuse what any field would; return the request, any field's job, and all the pixels."""
        options, digests, pixels, shows_changes = self.options, {}, 0, True
        kinds, files, begun_digests = set(), {self.plate.location}, {}
        attrs = {} if options.overwrite else PlateStore.earlier_attributes(target, options.repair)
        begun = with_recorded_revisions(self.pipeline, attrs) or self.pipeline
        for path, job in self._jobs():
            if _kind(job) not in kinds:
                kinds.add(_kind(job))
                with _naming(path):
                    first = job.first_result
                    metadata.axis_names(first)
                    job.layout(job.tiling()).chunks_and_shards(first.variable)
            digests[path], begun_digests[path] = map(
                JobIdentity.of(job).digest, (self.pipeline, begun)
            )
            pixels += boxes.size_of(job.region)
            shows_changes &= all(e.shows_changes for e in (job.inventory, *job.raster_inventories))
            files.update(job.files_read[len(job.source.files) :])
        digest, superseded = job_digest(digests), NO_JOB
        if (obstacle := retired_algorithm(begun)) and attrs.get(JOB_ATTRIBUTE) == job_digest(
            begun_digests
        ):
            superseded = job_digest(begun_digests)
            advise_of_restart(target, attrs, obstacle)
        # With overwrite, earlier work is kept only if the sources are known to be unchanged.
        may_resume = shows_changes or not options.overwrite
        command = job_digest(digest, options.tile, options.chunk) if may_resume else ""
        request = WriteRequest(
            digest, list(files), options.overwrite, superseded, command, options.repair
        )
        return request, job, pixels

    def _write_fields(self, store: PlateStore, write: WriteField, advance: PixelCounter) -> None:
        def write_one(count: PixelCounter, field: tuple[str, Job]) -> None:
            path, job = field
            progress = _FieldProgress(boxes.size_of(job.region), count)
            store.lease.check()
            with _naming(path), events.redirect(Progress, progress):
                write(job, store.location / path)
            progress.reach(1)

        if (at_once := self.fields_at_once) > 1:
            task = functools.partial(write_one, report_pixels)
            list(Threads(at_once).map(task, self._jobs(), advance))
        else:
            for field in self._jobs():
                write_one(advance, field)


@dataclass
class _FieldProgress:
    """Passes on a field's progress as a part of the plate's."""

    pixels: int
    count: PixelCounter
    counted: int = 0

    def __call__(self, progress: Progress) -> None:
        is_computing = progress.stage == COMPUTING and progress.total
        self.reach(progress.done / progress.total if is_computing else 0)

    def reach(self, share: float) -> None:
        more = max(0, int(share * self.pixels) - self.counted)
        self.counted += more
        self.count(more)  # Even a count of none lets a cancelled field stop.


def _kind(job: Job) -> Hashable:
    """Return what the fields have in common that need the same tiles and memory."""
    pixels = job.source.pixels
    return job.image.dims, pixels.shape, pixels.chunks, pixels.stored.dtype


@contextlib.contextmanager
def _naming(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"field {field}: {error}") from None
