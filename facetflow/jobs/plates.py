"""One job on all the fields of a plate, each of which becomes a result inside the new plate."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

from facetflow import events
from facetflow.errors import InputError
from facetflow.events import Progress
from facetflow.io.formats.ome_zarr.plate_writer import PlateStore
from facetflow.io.formats.ome_zarr.plates import Plate
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.io.shared_storage import check_shared_storage
from facetflow.io.store.journal import Journal
from facetflow.io.store.result import WriteRequest
from facetflow.jobs.identity import digest_of, inputs_digest, write_request
from facetflow.jobs.job import ResolvedJob, resolve
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.progress import PartOfProgress
from facetflow.jobs.spec import JobSpec
from facetflow.raster import boxes
from facetflow.tiling.executors import CallingThread, Executor, Threads, pixel_counter

Write: TypeAlias = Callable[[ResolvedJob, Location, Journal | None], None]
MOST_FIELDS_AT_ONCE = 32  # Each takes a thread of the client.


@dataclass(frozen=True)
class PlateJob:
    spec: JobSpec
    plate: Plate
    executor: Executor

    @property
    def fields_at_once(self) -> int:
        """A cluster has more workers than a field has tiles. Threads share one field's memory."""
        most = min(len(self.plate.fields), MOST_FIELDS_AT_ONCE) if self.executor.is_remote else 1
        return min(self.executor.workers, most)

    def field(self, path: str) -> ResolvedJob:
        """The plate's store settles what is replaced. A field that stays is checked and mended."""
        options = replace(self.spec.options, overwrite=False, repair=True)
        kind = OmeZarrStore if self.spec.target else self.spec.format
        spec = replace(self.spec, location=self.plate.location / path, format=kind, options=options)
        with _naming(path):
            return resolve(spec, find_source(spec.location, spec.reading), self.executor)

    def kinds_of_field(self) -> list[tuple[ResolvedJob, int]]:
        """Return the job of one field of each shape, with the number of such fields."""
        first, counts = dict[Hashable, ResolvedJob](), Counter[Hashable]()
        for job in map(self.field, self.plate.fields):
            first.setdefault(_kind(job), job)
            counts[_kind(job)] += 1
        return [(job, counts[kind]) for kind, job in first.items()]

    @contextlib.contextmanager
    def locked(self, journal: Journal) -> Iterator[tuple[PlateStore, dict[str, bytes], int]]:
        """Check every field and lock the target; yield its store, its metadata and its pixels."""
        request, sample, pixels = self._check_fields(target := cast(Location, self.spec.target))
        store = PlateStore(target, request, self.plate)
        files = store.metadata_files(sample.result, sample.tiles()[1])
        with store.locked(journal):
            check_shared_storage(self.executor, sample.locations_read, store.folder.lease)
            yield store, files, pixels

    def write(self, write_field: Write, journal: Journal) -> None:
        """Write the plate, or finish it."""
        with self.locked(journal) as (store, files, pixels):
            if store.looks_finished and store.is_intact(self.executor):
                store.clean_up()
                return
            store.begin(files, store.manifest_path)
            task = functools.partial(self._write_field, store, write_field)
            threads = Threads(self.fields_at_once) if self.fields_at_once > 1 else CallingThread()
            with events.track("computing fields", pixels) as advance:
                list(threads.map(task, self.plate.fields, advance))
            store.finish({}, self.executor)

    def _check_fields(self, target: Location) -> tuple[WriteRequest, ResolvedJob, int]:
        """Refuse what any field would; return the request, any field's job, and all the pixels."""
        inputs, pixels, is_listed, kinds, files = {}, 0, True, set(), {self.plate.location}
        for path in self.plate.fields:
            if _kind(job := self.field(path)) not in kinds:
                kinds.add(_kind(job))
                with _naming(path):
                    job.tiles()
            inputs[path] = inputs_digest(job)
            pixels += boxes.size_of(job.region)
            is_listed &= job.is_listed
            files.update(job.files_read[len(job.source.files) :])

        def digests(pipeline: Pipeline) -> Iterator[tuple[str, None]]:
            yield digest_of(inputs, pipeline), None
            from facetflow.compat.digests import earlier_plate_digest

            yield earlier_plate_digest(inputs, self.field, pipeline), None

        spec = self.spec
        return (
            write_request(spec, target, spec.pipeline, digests, [*files], is_listed)[0],
            job,
            pixels,
        )

    def _write_field(self, store: PlateStore, write: Write, path: str) -> None:
        job = self.field(path)
        progress = PartOfProgress(boxes.size_of(job.region), pixel_counter())
        store.folder.lease.check()
        with _naming(path), events.redirect(Progress, progress):
            write(job, store.location / path, None)
        progress.reach(1)


def _kind(job: ResolvedJob) -> Hashable:
    """Return what the fields have in common that need the same tiles and memory."""
    pixels = job.source.pixels
    return job.image.dims, pixels.shape, pixels.chunks, pixels.stored.dtype


@contextlib.contextmanager
def _naming(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"field {field}: {error}") from None
