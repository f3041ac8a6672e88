"""`status` and `cancel`: follow or stop any job, knowing only its target."""

import contextlib
import time
from dataclasses import dataclass, field, replace

from facetflow import tables
from facetflow.errors import InputError, JobError, SourceNotFoundError
from facetflow.io import writing
from facetflow.io.formats.zarr.writer import ZarrStore
from facetflow.io.locations import Location, Place, StorageOptions
from facetflow.io.store import lease, uploads
from facetflow.io.store.batch import BatchTarget, is_batch
from facetflow.io.store.damage import lacking
from facetflow.io.store.journal import CANCELLED
from facetflow.io.store.report import REPORT_FILE, Report, State
from facetflow.io.store.result import ResultStore
from facetflow.io.store.status import ResultStatus
from facetflow.io.store.targets import WORK_FOLDER, holds_only_zarr_keys
from facetflow.jobs.progress import duration

RESUMING = "the same command finishes it"
ATTEMPTS_TO_STOP = 3


@dataclass(frozen=True)
class Status(tables.Report):
    """What a job is doing, or how it ended. A running job renews this every few seconds.

    Attributes
    ----------
    target : str
        The result's path or URL, without credentials.
    state : {"running", "finished", "failed", "stopped"}
        A job that waits for a worker is running. One that was cancelled, interrupted or killed is
        stopped.
    stage : str or None
        The pass that the job is in, or ended in, such as "computing tiles".
    share_done : float or None
        Of that stage, from 0 to 1. It is 1 for a finished job.
    pixels_per_second, seconds_left : float or None
        For the stage of a running job, once some of that is done.
    warnings : list of str
        The advice that the job has given.
    message : str or None
        Why it failed or stopped, or what it waits for.

    Examples
    --------
    >>> ff.save(ff.relax(np.eye(8)), "done.zarr")
    >>> found = ff.status("done.zarr")
    >>> found.state, found.share_done
    ('finished', 1.0)
    """

    target: str
    state: State
    stage: str | None = None
    share_done: float | None = None
    pixels_per_second: float | None = None
    seconds_left: float | None = None
    warnings: list[str] = field(default_factory=list)
    message: str | None = None

    def _facts(self) -> list[tuple[str, str]]:
        share, rate, left = self.share_done, self.pixels_per_second, self.seconds_left
        facts = {
            "state": self.state,
            "stage": self.stage,
            "done": None if share is None else f"{int(100 * share)}%",
            "rate": rate and f"{tables.number(rate / 1e6)} Mpx/s",
            "time left": None if left is None else duration(left),
            "message": self.message,
        }
        return [(name, str(value)) for name, value in facts.items() if value]

    @property
    def summary(self) -> str:
        """All but the warnings, in one line."""
        facts = (f"{text} left" if name == "time left" else text for name, text in self._facts())
        return tables.plain("  ".join(facts))

    def _table(self) -> tables.Table:
        return tables.Table([*self._facts(), *tables.named_rows("warning", self.warnings)])

    def __str__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return tables.as_html(f"Status of {self.target}", [self._table()])


def status(target: Place, *, storage_options: StorageOptions | None = None) -> Status:
    """Return the state and the progress of the job that writes a target, submitted or not.

    It reads only the target, and changes nothing.

    Parameters
    ----------
    target : path, URL or Zarr store
        As it was given to `submit` or `run`.
    storage_options : dict, optional
        fsspec's options for a URL.

    Returns
    -------
    Status

    Examples
    --------
    >>> np.save("ramp.npy", np.eye(64))
    >>> result = ff.run("relax", "ramp.npy", "ramp.zarr", progress=False)
    >>> ff.status("ramp.zarr").state
    'finished'
    """
    return status_of(*_locate(target, storage_options))


def cancel(target: Place, *, storage_options: StorageOptions | None = None) -> Status:
    """Stop the job that writes a target, submitted or not. The same command resumes it.

    This takes the target's lock away, and so needs no cluster. A job that has ended is left alone.

    Parameters
    ----------
    target, storage_options
        As for `status`.

    Returns
    -------
    Status
        The job's status afterwards.

    Examples
    --------
    >>> ff.save(ff.relax(np.eye(8)), "over.zarr")
    >>> ff.cancel("over.zarr").state
    'finished'
    """
    location, kind = _locate(target, storage_options)
    if location.is_http:
        raise InputError(f"cannot write to the web server at {location}; name it as its job does")
    stop(location, kind)
    return status_of(location, kind)


def _locate(target: Place, options: StorageOptions | None) -> tuple[Location, type[ResultStore]]:
    location = Location.of(target, options)
    with contextlib.suppress(InputError):
        return location, writing.store_type(location, target)
    is_file = (info := location.info()) and info.is_file  # It was renamed, or is read-only.
    return location, writing.type_of_file(location) if is_file else ZarrStore


def working_location(target: Location, kind: type[ResultStore]) -> Location:
    """Return the folder whose work folder has the lease and the report of a target's job."""
    return (BatchTarget if is_batch(target) else kind).working_location(target)


def status_of(target: Location, kind: type[ResultStore]) -> Status:
    """A job changes these in the opposite order, so none of its steps gives a wrong state."""
    group, is_held, report = working_location(target, kind), False, None
    if not holds_only_zarr_keys(target):
        is_held, in_lease = lease.look_at(work := group / WORK_FOLDER)
        report = Report.read(work) if in_lease is None else Report.of(in_lease)
    if report and is_held:
        return _described(target, report)
    attrs = (BatchTarget if is_batch(target) else kind).attributes(target)
    result = ResultStatus.from_attributes(attrs, target)
    if result and result.finished and not (report and report.replaces):
        return Status(str(target), "finished", None, 1.0, warnings=result.warnings_in(attrs))
    if report:
        return _described(target, _without_holder(report))
    is_begun = result or ResultStatus.from_attributes(ZarrStore.attributes(group), group)
    if is_begun or (group / WORK_FOLDER).is_there():
        return Status(str(target), "stopped", message=f"it is unfinished; {RESUMING}")
    if not is_batch(target) and (lost := kind.lost_files(target)):
        return Status(str(target), "failed", message=f"it {lacking(lost)}")
    if not target.exists():
        raise SourceNotFoundError(f"no job has written to {target}")
    raise InputError(f"{target} is not a facetflow result, and no job is writing it")


def _without_holder(report: Report) -> Report:
    """Return what a report means now that its job does not hold the target."""
    if report.state != "running":
        return report
    age, report = abs(time.time() - report.written), replace(report, rate=None)
    if report.is_queued:
        message = (
            f"it was submitted {duration(age)} ago; if its cluster has workers, see their logs, "
            "and if it is gone, submit it again"
        )
        return replace(report, stage="waiting for a worker", message=message)
    if not report.submission:
        return replace(report, state="stopped", message=f"its process is gone; {RESUMING}")
    if age < lease.EXPIRY_SECONDS:
        return replace(report, message="the worker that drove it is gone; it waits for another")
    message = f"its workers are gone; it goes on if its cluster gets one, or else {RESUMING}"
    return replace(report, state="stopped", message=message)


def _described(target: Location, report: Report) -> Status:
    rate = report.rate if report.state == "running" else None
    return Status(
        target=str(target),
        state=report.state,
        stage=report.stage or None,
        share_done=report.done / report.total if report.total else None,
        pixels_per_second=rate,
        seconds_left=(report.total - report.done) / rate if rate else None,
        warnings=list(report.warnings),
        message=report.message or None,
    )


def stop(
    target: Location, kind: type[ResultStore], state: State = "stopped", message: str = CANCELLED
) -> None:
    """Take the lease from a job that runs or may yet run, and leave the report of its stop."""
    group = working_location(target, kind)
    if holds_only_zarr_keys(target):
        return
    for _ in range(ATTEMPTS_TO_STOP):  # A worker may be taking the job over at this moment.
        report = Report.last_in(work := group / WORK_FOLDER)
        if not (report.state == "running" if report else (work / lease.LEASE_FILE).exists()):
            return
        report = replace(report or Report(), state=state, message=message)
        keeps_result = report.is_queued and report.replaces and state == "stopped"
        report = replace(report, submission="", is_queued=False)
        with contextlib.suppress(lease.LostLeaseError):
            held = lease.acquire(work, group, report.as_dict(), by_force=True)
            try:
                held.remove(work / REPORT_FILE) if keeps_result else report.write(held)
                uploads.abort_unfinished(target, group)
            finally:
                held.release()
                work.remove_if_empty()
                group.remove_if_empty()
            return
    raise JobError(f"the job for {target} does not let go; try again")
