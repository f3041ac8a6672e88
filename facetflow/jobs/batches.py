"""One pipeline on each file of a folder or a glob, with a result for each and a table of all."""

import contextlib
import functools
import json
import math
import time
import uuid
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import cast

from facetflow import events, tables
from facetflow.errors import InputError, JobError, SourceNotFoundError
from facetflow.io.locations import Location
from facetflow.io.shared_storage import check_shared_storage
from facetflow.io.source import Source
from facetflow.io.store import targets
from facetflow.io.store.batch import STATE_FILE, BatchFile, BatchTarget, Member, as_csv, check_apart
from facetflow.io.store.journal import Journal
from facetflow.io.store.lease import Lease
from facetflow.io.store.result import job_digest
from facetflow.io.store.status import ResultStatus
from facetflow.jobs.area import OutsideError
from facetflow.jobs.batch_files import FileJobs, InsideTask, Record, Signatures
from facetflow.jobs.identity import digest_of
from facetflow.jobs.job import resolve
from facetflow.jobs.plates import Write
from facetflow.jobs.spec import JobSpec
from facetflow.raster.provenance import ORIGIN
from facetflow.tiling.executors import CallingThread, Executor
from facetflow.version import __version__

# One task takes a whole file up to so many pixels; or up to more, if there are many files.
SMALL_FILE, FILE_AMONG_MANY = 2**23, 2**27
SECONDS_BETWEEN_TABLES = 20
MOST_NAMED = 10  # Of the files that failed, in the error. Each has a warning of its own.
# These options of a job have no effect on its result.
INCIDENTAL = {"overwrite", "repair", "clip", "tile", "chunk", "workers", "memory", "scheduler"}
INCIDENTAL |= {"progress", "storage_options"}


@dataclass(frozen=True)
class Batch(tables.Report):
    """What `run` returns for a target with `{name}`. It prints as a table.

    Attributes
    ----------
    table : str
        The path or URL of the same table, as a CSV file.
    files : list of BatchFile
        Its rows, with `source`, `target`, `state`, `message`, `noise`, `found` and `warnings`.

    Examples
    --------
    >>> for name in "day1", "day2":
    ...     np.save(f"{name}.npy", np.eye(16))
    >>> batch = ff.run("relax", "day*.npy", "days/{name}.zarr", progress=False)
    >>> [(each.target, each.state) for each in batch.files]
    [('day1.zarr', 'finished'), ('day2.zarr', 'finished')]
    """

    table: str
    files: list[BatchFile]

    @property
    def summary(self) -> str:
        counts = Counter(each.state for each in self.files)
        said = ", ".join(f"{count:,} {state}" for state, count in sorted(counts.items()))
        return f"{said}; the table is {self.table}"

    def _table(self) -> tables.Table:
        rows = [(f.source, f.state, "; ".join([*f.found, *f.warnings])) for f in self.files]
        return tables.Table(rows, ("source", "state", "found"))

    def __str__(self) -> str:
        return f"{self._table().as_text()}\n{tables.plain(self.summary)}"

    def _repr_html_(self) -> str:
        return tables.as_html(f"Batch: {self.summary}", [self._table()])


class BatchJob:
    def __init__(self, spec: JobSpec, executor: Executor) -> None:
        from facetflow.io.formats import folders  # Other jobs are spared its imports.

        if spec.array is not None:
            raise InputError("a target with {name} needs a folder or a glob as its source")
        self.spec, self.executor, self.target = spec, executor, cast(Location, spec.target)
        self.root, paths = folders.separate_images(spec.location)
        outputs = spec.pipeline.files if spec.format.has_separate_files else []
        self.members = self._without_results(BatchTarget.members(self.target, self.root, paths))
        if not self.members:
            raise SourceNotFoundError(f"{spec.location} holds no images")
        check_apart(self.members, outputs)

    def _without_results(self, members: Sequence[Member]) -> list[Member]:
        """A batch may write beside its sources, where its next run would find the results."""
        left, kind = {each.source.url: each for each in members}, self.spec.format
        of_sources = {each.source.parent.url for each in members}
        left.pop(BatchTarget.table(self.target).url, None)
        for each in members:
            left.pop(targets.staging_location(each.target).url, None)
            if each.target.parent.url in of_sources:
                origin = self.spec.for_member(each).origin
                with contextlib.suppress(InputError, OSError):
                    for file in kind.files_at(each.target):
                        if file.url in left and kind.attributes_of_file(file).get(ORIGIN) == origin:
                            del left[file.url]
        return list(left.values())

    def is_outside(self, member: Member) -> bool:
        """Return whether the bounds or the cutline leave nothing of a file."""
        spec = self.spec.for_member(member)
        try:
            with events.redirect(events.Advice, events.ignore):
                has_area = spec.options.bounds or spec.options.cutline
                if has_area and isinstance(source := spec.open(), Source):
                    resolve(spec, source, self.executor)
        except InputError as error:
            return isinstance(error, OutsideError)
        return False

    @property
    def most_pixels(self) -> int:
        """Of a file that one task takes. A larger one gets all the workers."""
        return FILE_AMONG_MANY if len(self.members) >= 4 * self.executor.workers else SMALL_FILE

    @functools.cached_property
    def settings(self) -> str:
        """A digest of all but the sources. Arrays cannot be told by their sizes and times."""
        spec, steps = self.spec, self.spec.pipeline.steps
        rasters = (value for s in steps for _, value in s.operation.raster_options().values())
        if not all(isinstance(each, str) for each in rasters):
            return uuid.uuid4().hex
        options = {k: v for k, v in vars(spec.options).items() if k not in INCIDENTAL}
        given = repr(options), repr(spec.pipeline.outputs), spec.reading, spec.folder
        return digest_of(job_digest(given, self.target.url, __version__), spec.pipeline)

    @contextlib.contextmanager
    def locked(self, journal: Journal) -> Iterator[Lease]:
        group = BatchTarget.working_location(self.target)
        targets.check_writable(group, [])
        table = BatchTarget.table(self.target)
        if table.exists() and not table.head(64).startswith(as_csv([]).strip()):
            raise targets.not_a_result(table)
        if not journal.is_holding:
            journal.report = replace(journal.report, replaces=group.exists(), job=self.settings)
        try:
            with journal.holding(group / targets.WORK_FOLDER, group) as held:
                check_shared_storage(self.executor, [self.members[0].source], held)
                yield held
        finally:
            (group / targets.WORK_FOLDER).remove_if_empty()
            group.remove_if_empty()

    def write(self, write: Write, journal: Journal) -> Batch:
        """Finish every file that can be finished, and then raise an error if any failed."""
        # The filters of warnings are global, so threads that each change them would mix them up.
        with self.locked(journal) as held, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            signatures = Signatures()
            records, journal.has_begun = self._still_finished(signatures), True
            due = 0.0
            try:
                self._store(records, held, ResultStatus(self.settings))
                for record in self._run(write, [m for m in self.members if m.path not in records]):
                    journal.check()
                    records[record.row.source] = signatures.with_sidecars(record)
                    if record.row.state == "failed":
                        events.advise([f"{record.row.source} failed: {record.row.message}"])
                    if time.monotonic() > (due := due or time.monotonic() + SECONDS_BETWEEN_TABLES):
                        self._store(records, held, ResultStatus(self.settings))
                        due = 0.0
            except BaseException:
                with contextlib.suppress(OSError):
                    self._store(records, held, ResultStatus(self.settings))
                raise
            rows = [records[each.path].row for each in self.members]
            events.advise(_warnings_of(rows))
            failure = _failure_of(rows)
            status = ResultStatus(self.settings, not failure, journal.warnings_of_result)
            self._store(records, held, status, has_ended=True)
            table = BatchTarget.table(self.target)
            if failure:
                raise JobError(f"{failure}; see {table}")
        return Batch(str(table), rows)

    def _still_finished(self, signatures: Signatures) -> dict[str, Record]:
        """With `overwrite`, only a run that was cut off has finished anything."""
        state, options = BatchTarget.state(self.target), self.spec.options
        goes_on = state.get("overwrite") and not state.get("has_ended")
        if (
            state.get("settings") != self.settings
            or options.repair
            or (options.overwrite and not goes_on)
        ):
            return {}
        try:
            found = [Record(BatchFile(**row), *others) for row, *others in state["records"]]
        except (KeyError, TypeError, ValueError):
            return {}
        members = {each.path: each for each in self.members}
        return {
            each.row.source: each._replace(row=replace(each.row, state="skipped"))
            for each in found
            if each.row.source in members and signatures.hold(each, members[each.row.source])
        }

    def _store(
        self,
        records: Mapping[str, Record],
        held: Lease,
        status: ResultStatus,
        has_ended: bool = False,
    ) -> None:
        done = [records[each.path] for each in self.members if each.path in records]
        if done:
            table = as_csv([each.row for each in done])
            held.write(BatchTarget.table(self.target), table, durable=True)
        state = {
            "settings": self.settings,
            "attributes": status.attributes(),
            "overwrite": self.spec.options.overwrite,
            "has_ended": has_ended,
            "records": [(asdict(each.row), *each[1:]) for each in done],
        }
        file = BatchTarget.working_location(self.target) / STATE_FILE
        held.write(file, json.dumps(state).encode(), durable=True)

    def _run(self, write: Write, members: Sequence[Member]) -> Iterator[Record]:
        """Yield the records of the small files, several at once, and then of the large ones."""
        if not members:
            return
        jobs = FileJobs(self.spec, write, BatchTarget.folder(self.target), 0)
        jobs, large = replace(jobs, pixels=_pixels_of(jobs, members)), list[Member]()
        in_task = InsideTask(self.executor.tightest_process())
        with events.track("computing files", jobs.pixels * len(members)) as advance:
            task = functools.partial(jobs.run, in_task, self.most_pixels)
            for found in self.executor.map(task, members, advance):
                large += [found] if isinstance(found, Member) else []
                yield from [found] if isinstance(found, Record) else []
            alone = functools.partial(jobs.run, self.executor, math.inf)
            yield from cast(Iterator[Record], CallingThread().map(alone, sorted(large), advance))


def _pixels_of(jobs: FileJobs, members: Sequence[Member]) -> int:
    """Return those of the first file that opens. The progress takes all to be as large."""
    for member in members[:MOST_NAMED]:
        with contextlib.suppress(Exception), events.redirect(events.Advice, events.ignore):
            return math.prod(jobs.spec.for_member(member).open().pixels.shape)  # type: ignore[union-attr]
    return 1


def _failure_of(rows: Sequence[BatchFile]) -> str:
    """Say why a batch has failed, if it has."""
    if all(each.state == "outside" for each in rows):
        return "every file lies outside the area"
    if not (failed := [each for each in rows if each.state == "failed"]):
        return ""
    named = ", ".join(f.source for f in failed[:MOST_NAMED]) + ", ..." * (len(failed) > MOST_NAMED)
    said = f"{len(failed)} of {len(rows)} files failed ({named})"
    if len(failed) < len(rows) and any("overwrite" in each.message for each in failed):
        return f"{said}; overwrite computes every file anew, so to redo a few, delete their results"
    return said


def _warnings_of(rows: Sequence[BatchFile]) -> Iterator[str]:
    """Yield each warning of the files that were computed once, with those that gave it."""
    sources = defaultdict[str, list[str]](list)
    for row in (each for each in rows if each.state == "finished"):
        for message in row.warnings:
            sources[message].append(row.source)
    for message, (first, *others) in sources.items():
        yield f"{first}{f' and {len(others):,} more' if others else ''}: {message}"
