"""`submit`: hand a job to a cluster, where one worker drives it as a client would."""

from __future__ import annotations

import contextlib
import functools
import pickle
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from facetflow import events
from facetflow.errors import InputError, JobError, TargetExistsError, redact
from facetflow.io.locations import Location, Place
from facetflow.io.store.journal import Journal, WorkerClosingError
from facetflow.io.store.lease import LostLeaseError
from facetflow.io.store.report import Report
from facetflow.io.store.targets import WORK_FOLDER, holds_only_zarr_keys
from facetflow.jobs import cluster, runner
from facetflow.jobs.cluster import ClientLike
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline, PipelineLike
from facetflow.jobs.spec import JobSpec, SourceLike
from facetflow.jobs.status import Status, status_of, stop, working_location
from facetflow.tiling import detached
from facetflow.tiling.cluster import Cluster
from facetflow.tiling.executors import Process, Threads, stopping_on
from facetflow.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

START_SECONDS = 20  # How long `submit` waits for a worker that is there to begin the job.
MOST_LOSSES = 4  # Of the worker that drives a job, at one and the same point of it.


def submit(
    pipeline: PipelineLike,
    source: SourceLike,
    target: Place,
    client: ClientLike | None = None,
    **options: object,
) -> Status:
    """Check a job, hand it to a Dask cluster, and return. This process may then end.

    `status` follows the job, and `cancel` stops it. If it has failed or was stopped, the same call
    finishes what is left, as does `run`.

    Parameters
    ----------
    pipeline, source, target
        As for `run`. The workers must reach the source and the target by the same paths or URLs.
    client : distributed.Client or cluster, optional
        Where to run, unless `scheduler` is given. A cluster that this process made ends with it.
    **options
        As for `run`, but for `workers` and `progress`.

    Returns
    -------
    Status
        The job's status just after it was handed over.

    Examples
    --------
    >>> job = "elevation", "dem.tif", "dem.zarr"
    >>> ff.submit(*job, scheduler="tcp://head:8786").state  # doctest: +SKIP
    'running'
    """
    given = JobOptions.of(options)
    if (client is None) == (given.scheduler is None) or given.workers is not None:
        raise InputError("submit needs one cluster; give either a scheduler or a client")
    if callable(given.progress):
        raise InputError("a submitted job cannot call a function with its progress; use status")
    spec = JobSpec.of(Pipeline.of(pipeline), source, target, replace(given, scheduler=None))
    place = cast(Location, spec.target)
    if holds_only_zarr_keys(place) or place.url.startswith(("memory://", "store://[memory ")):
        raise InputError(f"{place} exists only in this process; use run, or a path or a URL")
    with cluster.client_for(given.scheduler if client is None else client) as active:
        _hand_over(spec, active)
    return status_of(place, spec.format)


def _work_folder(spec: JobSpec) -> Location:
    return working_location(cast(Location, spec.target), spec.format) / WORK_FOLDER


class _WorkersToCome(Threads):
    """Stands for a cluster that has no workers yet. The job checks those when it has one."""

    def tightest_process(self) -> Process:
        return Process(2**60, 1)


def _hand_over(spec: JobSpec, client: Client) -> None:
    work, token, executor = _work_folder(spec), uuid.uuid4().hex, Cluster(client)
    function, journal = _pickled(spec, token), Journal(runner.places_of(spec))
    earlier = Report.read(work)
    if earlier and earlier.is_queued and detached.is_detached(client, earlier.submission):
        raise TargetExistsError(
            f"this cluster has a job for {spec.target}; let it end, or cancel it"
        )
    with executor.keeping_a_worker():
        if has_workers := bool(executor.threads):
            cluster.check_versions(executor)
        else:
            events.emit(events.Notice("The cluster has no workers; the job begins once it has one"))
        with runner.checked(spec, executor if has_workers else _WorkersToCome(1), journal):
            journal.report = replace(journal.report, submission=token, is_queued=True)
        try:
            future = detached.detach(client, function, token)
        except BaseException:
            with contextlib.suppress(OSError):
                stop(cast(Location, spec.target), spec.format)
            raise
    if has_workers:
        _wait_for_start(future, spec)


@dataclass(frozen=True)
class _Job:
    """A worker that cannot load the spec can still report that in the target."""

    pickled_spec: bytes
    version: str
    work: Location
    token: str

    def spec(self) -> JobSpec:
        if self.version != __version__:
            raise JobError(f"a worker has facetflow {__version__}, and the job has {self.version}")
        return cast(JobSpec, pickle.loads(self.pickled_spec))


def _pickled(spec: JobSpec, token: str) -> bytes:
    import cloudpickle

    try:
        job = _Job(cloudpickle.dumps(spec), __version__, _work_folder(spec), token)
        return pickle.dumps(functools.partial(_drive, job, runner.places_of(spec)))
    except Exception as error:  # A user's object may fail in any way.
        raise InputError(redact(f"the job cannot be sent to a cluster ({error})")) from None


def _wait_for_start(future: Future, spec: JobSpec) -> None:
    work, deadline = _work_folder(spec), time.monotonic() + START_SECONDS
    while time.monotonic() < deadline and not future.done():
        if not ((report := Report.read(work)) and report.is_queued):
            return
        time.sleep(0.1)
    if future.status == "error":
        message = f"the job failed as it began: {future.exception()}"
        with contextlib.suppress(OSError):
            stop(cast(Location, spec.target), spec.format, "failed", message)
        raise JobError(message)


def _drive(job: _Job, places: list[Location]) -> None:
    """Run a submitted job on a worker. If that is lost, Dask calls this again on another."""
    from distributed import Reschedule

    work, token, journal = job.work, job.token, Journal(places)
    try:
        submitted, last = Report.read(work), Report.last_in(work)
        if not (submitted and last and submitted.submission == token):
            raise JobError("it was cancelled or replaced, or this worker does not see its target")
        was_ours = last.submission == token
        journal.report = _next_start(submitted, last if was_ours else submitted)
        with journal.holding(work, work.parent, by_force=was_ours and not last.is_queued) as held:
            journal.report.write(held)
            _check_losses(journal.report)
            with _on_its_cluster() as executor:
                runner.carry_out(job.spec(), executor, journal)
        work.remove_if_empty()
        work.parent.remove_if_empty()
    except WorkerClosingError:
        raise Reschedule from None
    except LostLeaseError:
        return
    except Exception as error:  # The worker logs it.
        raise JobError(f"the job for {places[-1]}: {journal.ended_by(error).message}") from None


def _next_start(submitted: Report, last: Report) -> Report:
    reached = [] if last.is_queued else [f"{last.stage} {last.done}/{last.total}"]
    return Report(
        stage="starting",
        warnings=last.warnings,
        replaces=submitted.replaces,
        submission=submitted.submission,
        job=submitted.job,
        losses=[*submitted.losses, *reached],
    )


def _check_losses(report: Report) -> None:
    if report.losses and report.losses.count(report.losses[-1]) >= MOST_LOSSES:
        raise JobError(
            "worker after worker was lost while it drove the job, and nothing got done; their logs "
            "say why, and once that is mended the same command finishes the job"
        )


@contextlib.contextmanager
def _on_its_cluster() -> Iterator[Cluster]:
    """Yield the worker's cluster. What fails while the worker closes is no failure of the job."""
    with (
        detached.own_client() as (client, is_closing),
        events.redirect(events.Advice, events.ignore),  # The journal has it.
    ):

        def check_open() -> None:
            if is_closing():
                raise WorkerClosingError

        try:
            with stopping_on(check_open):
                cluster.check_versions(executor := Cluster(client))
                yield executor
        except BaseException:
            check_open()
            raise
