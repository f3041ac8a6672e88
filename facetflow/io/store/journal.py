"""Follow a job's events, keep its report up to date in the target, and notice a cancellation."""

import contextlib
import os
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from facetflow import events
from facetflow.errors import InputError, JobError, redact
from facetflow.io.locations import Location
from facetflow.io.store import lease
from facetflow.io.store.lease import Lease, LostLeaseError
from facetflow.io.store.report import REPORT_FILE, Report
from facetflow.tiling.executors import stopping_on

MOST_WARNINGS, LONGEST_MESSAGE = 50, 2000
SECRET_NAMES = re.compile(r"secret|token|passw|key$|key_id|auth|credential|connection_s", re.I)
CANCELLED = "it was cancelled; the same command finishes it"


class WorkerClosingError(JobError):
    """The worker that drives a submitted job is going away. Dask gives the job to another."""


class Journal:
    """The report of one job. `places` are its source and its target."""

    def __init__(self, places: Sequence[Location] = (), report: Report | None = None) -> None:
        self.report, self._places = report or Report(stage="starting"), places
        self.has_begun = False  # Whether the job has changed the result.
        self.earlier: Report | None = None  # Of the job that was at the target before.
        self._lease: Lease | None = None
        self._is_lost = False
        self._last: events.Progress | None = None
        self._kept, self._stage_began = 0, 0.0

    def note(self, event: events.Event) -> None:
        if isinstance(event, events.Advice):
            self.add_warnings([event.message])
        elif isinstance(event, events.Notice):
            self.report = replace(self.report, message=self.without_secrets(event.message))
        else:
            self._note_progress(event)

    def _note_progress(self, progress: events.Progress) -> None:
        last, now = self._last, time.monotonic()
        if last is None or last.stage != progress.stage or last.done == last.total:
            # Tiles that are reused were checked just before.
            self._kept, self._stage_began = last.total if last and progress.reused_tiles else 0, now
        self._last, seconds = progress, now - self._stage_began
        self.report = replace(
            self.report,
            stage=progress.stage,
            done=self._kept + progress.done,
            total=self._kept + progress.total,
            rate=progress.done / seconds if progress.done and seconds else None,
            message="",
        )

    def add_warnings(self, messages: Sequence[str]) -> None:
        warnings = dict.fromkeys([*self.report.warnings, *map(self.without_secrets, messages)])
        self.report = replace(self.report, warnings=list(warnings)[:MOST_WARNINGS])

    @property
    def warnings_of_result(self) -> list[str]:
        """The warnings in a form that depends neither on the run nor on where its files lie."""
        of_run = tuple(f"{each} " for each in self._places[-1:])
        kept = [each for each in self.report.warnings if not each.startswith(of_run)]
        for folder in sorted({str(each.parent) for each in self._places}, key=len, reverse=True):
            pattern = re.escape(folder) + r"[/\\]"
            kept = [re.sub(pattern, "", each) for each in kept]
        return sorted(set(kept))

    def without_secrets(self, text: str) -> str:
        """A driver's message may quote the options that it was given."""
        for settings in (os.environ, *(each.options for each in self._places)):
            for secret in _secrets(settings, shortest=8 if settings is os.environ else 4):
                text = text.replace(secret, "...")
        return redact(text)[:LONGEST_MESSAGE]

    def ended_by(self, error: BaseException) -> Report:
        if isinstance(error, WorkerClosingError):
            return self.report
        if not isinstance(error, Exception) or isinstance(error, InterruptedError):
            message = "it was interrupted; the same command finishes it"
            return replace(self.report, state="stopped", message=message)
        name = "" if isinstance(error, InputError | OSError) else f"{type(error).__name__}: "
        message = "; ".join([f"{name}{error}", *getattr(error, "__notes__", ())])
        return replace(self.report, state="failed", message=self.without_secrets(message))

    @property
    def earlier_warnings(self) -> Sequence[str]:
        return self.earlier.warnings if self.earlier else ()

    @property
    def displaces_a_queued_job(self) -> bool:
        """Whether a job with other settings was submitted for the target, and has not begun."""
        earlier, own = self.earlier, self.report
        return bool(earlier and earlier.is_queued and not own.submission and earlier.job != own.job)

    @property
    def is_holding(self) -> bool:
        return self._lease is not None

    def check(self) -> None:
        """Raise an error if the job is to stop."""
        if self._is_lost and self._lease:
            self._lease.check()

    @contextlib.contextmanager
    def holding(self, work: Location, target: Location, by_force: bool = False) -> Iterator[Lease]:
        """Hold the lease in a work folder, and leave a report there if the job does not finish."""
        if self._lease:  # A submitted job has it from its start.
            yield self._lease
            return
        filed, token = Report.read(work), self.report.submission
        self.earlier = Report.of(stored) if (stored := lease.report_in(work)) else filed
        held = lease.acquire(work, target, self.report.as_dict(), by_force)

        def is_revoked() -> bool:
            now = Report.read(work)
            return now is not None and now != filed and not (token and now.submission == token)

        with (
            lease.renewing(held, lambda: self.report.as_dict(), is_revoked, self._lose),
            stopping_on(self.check),
        ):
            self._check_still_submitted(work)
            self._lease = held
            try:
                yield held
                if self.report.is_queued:
                    self.report.write(held)
                else:
                    held.remove(work / REPORT_FILE)
            except BaseException as error:
                self._record(error, held)
                raise
            finally:
                self._lease = None

    def _check_still_submitted(self, work: Location) -> None:
        token = self.report.submission
        if token and not ((stored := Report.read(work)) and stored.submission == token):
            raise LostLeaseError("the job was cancelled, or another has taken its place")

    def _lose(self) -> None:
        self._is_lost = True

    def _record(self, error: BaseException, held: Lease) -> None:
        """A job that was refused, or has stored nothing, leaves the target as it was."""
        work = held.file.parent
        with contextlib.suppress(OSError):
            has_stored = not isinstance(error, InputError) and any(
                not name.startswith(lease.LEASE_FILE) for name in work.children()
            )
            if self._places and (self.has_begun or self.report.submission or has_stored):
                self.ended_by(error).write(held)
        if isinstance(error, LostLeaseError) and _was_cancelled(work):
            raise LostLeaseError("the job was cancelled; the same command finishes it") from None


def _was_cancelled(work: Location) -> bool:
    with contextlib.suppress(OSError):
        return bool((report := Report.last_in(work)) and report.message == CANCELLED)
    return False


def _secrets(settings: Mapping[str, object], shortest: int) -> Iterator[str]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _secrets(value, shortest)
        elif isinstance(value, str) and len(value) >= shortest and SECRET_NAMES.search(str(name)):
            yield value
