"""The job of one file of a batch, and how a later run knows that it is still finished."""

import functools
import json
import os
import statistics
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from typing import NamedTuple

from facetflow import events
from facetflow.io.formats.ome_zarr.plates import Plate
from facetflow.io.locations import Location
from facetflow.io.store.batch import BatchFile, Member
from facetflow.io.store.journal import Journal, WorkerClosingError
from facetflow.io.store.result import job_digest
from facetflow.io.store.status import ROOT_FILES, ResultStatus
from facetflow.jobs import estimates
from facetflow.jobs.area import OutsideError
from facetflow.jobs.identity import digest_of, inputs_digest
from facetflow.jobs.job import ResolvedJob, resolve
from facetflow.jobs.plates import PlateJob, Write
from facetflow.jobs.progress import PartOfProgress
from facetflow.jobs.spec import JobSpec
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import Attributes
from facetflow.tiling.executors import CallingThread, Executor, Process, pixel_counter
from facetflow.tiling.machine import usable_memory


class Record(NamedTuple):
    row: BatchFile
    files: Sequence[str] = ()  # All that the job read and wrote, if those are local files.
    signature: str = ""  # Of those files, as the job left them.


class InsideTask(CallingThread):
    """Runs a small job in one task, beside the others of its process."""

    def __init__(self, process: Process) -> None:
        super().__init__()
        self._process = Process(process.memory_limit or usable_memory(), process.threads)

    def tightest_process(self) -> Process:
        return self._process


@dataclass(frozen=True)
class FileJobs:
    """It is sent to the workers."""

    spec: JobSpec  # Of the batch.
    write: Write
    folder: Location  # Of the table.
    pixels: int  # What a file counts for in the batch's progress.

    def run(self, executor: Executor, most_pixels: float, member: Member) -> Record | Member:
        """Write a file's result unless it is finished. One that is too large is handed back."""
        spec, advice = self.spec.for_member(member), list[events.Advice]()
        journal = Journal([member.source, member.target])
        row = BatchFile(member.path, member.target.url.removeprefix(self.folder.url)[1:], "failed")
        progress = PartOfProgress(self.pixels, pixel_counter())
        try:
            with (
                events.redirect(events.Advice, advice.append),
                events.redirect(events.Progress, progress),
                events.observe(journal.note),
            ):
                record = self._run(spec, member, executor, most_pixels, journal, row)
        except (CancelledError, InterruptedError, WorkerClosingError):
            raise
        except Exception as error:  # One bad file does not stop the others.
            record = Record(replace(row, message=journal.ended_by(error).message))
        progress.reach(1 if record else 0)
        return record or member

    def _run(
        self,
        spec: JobSpec,
        member: Member,
        executor: Executor,
        most_pixels: float,
        journal: Journal,
        row: BatchFile,
    ) -> Record | None:
        target, may_skip = member.target, not (spec.options.overwrite or spec.options.repair)
        if isinstance(source := spec.open(), Plate):
            if isinstance(executor, InsideTask):
                return None
            options = replace(spec.options, repair=not spec.options.overwrite)
            PlateJob(replace(spec, options=options), source, executor).write(self.write, journal)
            return Record(replace(row, state="finished", warnings=journal.warnings_of_result))
        try:
            job = resolve(spec, source, executor)
        except OutsideError as error:
            return Record(replace(row, target="", state="outside", message=str(error)))
        attrs = spec.format.finished_attributes(target)
        status = ResultStatus.from_attributes(attrs, target) if may_skip and job.is_listed else None
        if status and status.job == digest_of(inputs_digest(job), job.pipeline):
            return _record(job, target, attrs, replace(row, state="skipped"))
        if boxes.size_of(job.region) > most_pixels:
            return None
        self.write(job, target, journal)
        return _record(job, target, spec.format.attributes(target), replace(row, state="finished"))


def _record(job: ResolvedJob, target: Location, attrs: Attributes, row: BatchFile) -> Record:
    levels = [each["levels"][1] for each in json.loads(attrs.get(provenance.NOISE, "[]"))]
    row = replace(row, noise=statistics.median(levels) if levels else None)
    row = replace(row, found=estimates.in_words(attrs), warnings=ResultStatus.warnings_in(attrs))
    if any(each.scheme or not each.path.is_file() for each in job.files_read) or target.scheme:
        return Record(row)
    written = job.spec.format.files_at(target)
    written += [target / name for name in ROOT_FILES if target.path.is_dir()]
    files = [each.url for each in (*job.files_read, *written)]
    return Record(row, files, _sizes_and_times(files))


def _sizes_and_times(files: Sequence[str]) -> str:
    found = (Location(each).info() for each in files)
    return job_digest([each and (each.size, each.modified) for each in found])


class Signatures:
    """Tells from the sizes and times of files, without opening any, that a record still holds."""

    def __init__(self) -> None:
        self._by_stem = functools.cache(_names_by_stem)

    def with_sidecars(self, record: Record) -> Record:
        """A sidecar that appears later may change what a source means."""
        if not record.files:
            return record
        folder, name = os.path.split(record.files[0])
        beside = set(self._by_stem(folder).get(name.partition(".")[0], ()))
        beside -= {os.path.split(each)[1] for each in record.files}
        return record._replace(signature=job_digest(record.signature, sorted(beside)))

    def hold(self, record: Record, member: Member) -> bool:
        if not record.files or member.source.url not in record.files:
            return False
        return record == self.with_sidecars(
            record._replace(signature=_sizes_and_times(record.files))
        )


def _names_by_stem(folder: str) -> dict[str, list[str]]:
    found = defaultdict[str, list[str]](list)
    for name in Location(folder).children():
        found[name.partition(".")[0]].append(name)
    return found
