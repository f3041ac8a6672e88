"""A lock on a target, in the form of a lease: a small file that its holder keeps renewing.

File locks work neither on object stores nor on every cluster's file system. A lease has lapsed when
its holder no longer renews it. On the same host that is seen at once. From any other, the file is
watched for `EXPIRY_SECONDS`, so no two clocks are ever compared.
"""

import contextlib
import errno
import json
import math
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

import psutil

from facetflow import events
from facetflow.errors import JobError, TargetExistsError
from facetflow.io import local_files
from facetflow.io.checksums import Content
from facetflow.io.locations import Location
from facetflow.raster.arrays import JsonObject

LEASE_FILE = "lease"
RENEW_SECONDS, EXPIRY_SECONDS = 3, 30  # Other versions may renew only every 10 s.
# On a server, a check of the lease holds for so long. Whoever takes one over first waits as long.
TRUST_SECONDS = 2.0
POLL_SECONDS = 0.5
READ_ATTEMPTS = 3
_given_up: set[str] = set()  # This process's leases whose files it could not remove.
_checked: dict[str, float] = {}  # When this process last asked for each lease, and found it.


class LostLeaseError(JobError):
    """Another job, or `cancel`, has taken the target."""


@dataclass(frozen=True)
class _Holder:
    """The content of a lease file. Other versions read these field names."""

    token: str = ""
    host: str = ""
    pid: int = 0
    born: float = 0.0  # When the process started, which tells it from a later one with its number.
    renewed: float = 0.0  # It matters only that this changes.
    pid_namespace: str | None = None  # Containers can share a host name, but not their processes.
    report: JsonObject | None = field(default=None, compare=False)  # What its job is doing.

    @classmethod
    def this_process(cls, token: str, report: JsonObject | None = None) -> "_Holder":
        me, host = psutil.Process(), socket.gethostname()
        return cls(token, host, me.pid, me.create_time(), time.time(), _pid_namespace(), report)

    @classmethod
    def read(cls, file: Location) -> "_Holder | None":
        """Return the holder. During a renewal the file may be half written, or denied."""
        for attempts_left in reversed(range(READ_ATTEMPTS)):
            try:
                if (content := file.read()) is None:
                    break
                stored = dict(json.loads(content))
                return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})
            except (ValueError, TypeError, PermissionError) as error:
                if isinstance(error, PermissionError) and not attempts_left:
                    raise
                time.sleep(POLL_SECONDS / 2 if attempts_left else 0)
        return None

    def as_json(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @property
    def is_on_this_host(self) -> bool:
        return self.host == socket.gethostname() and self.pid_namespace in (None, _pid_namespace())

    def job_is_running(self) -> bool:
        """Ask of a holder on this host. A notebook's process outlives its jobs."""
        try:
            process = psutil.Process(self.pid)
            is_same, status = abs(process.create_time() - self.born) < 2, process.status()
        except psutil.Error:
            return False
        if not is_same or status == psutil.STATUS_ZOMBIE or self.token in _given_up:
            return False
        is_renewed = time.time() - self.renewed < EXPIRY_SECONDS
        return is_renewed or status == psutil.STATUS_STOPPED


def _pid_namespace() -> str:
    with contextlib.suppress(OSError):
        return str(Path("/proc/self/ns/pid").readlink())
    return ""


@dataclass(frozen=True)
class Lease:
    """Proof of being a target's current job. Every write and deletion of a job goes through it.

    On a mounted file system, files are moved into place from a folder of the lease's own, which the
    next holder takes away. So even a process that was suspended just after a check changes nothing.
    Elsewhere there is only the check, made at most `TRUST_SECONDS` before each request.
    """

    file: Location
    token: str
    target: Location  # What it protects.

    @property
    def _folder(self) -> Path:
        return self.file.path.with_name(f"{LEASE_FILE}-{self.token}")

    def check(self) -> None:
        """Raise an error in a task that has outlived its job, or does not see the same target."""
        asked, holder = time.monotonic(), _Holder.read(self.file)
        if holder is None or holder.token != self.token:
            _checked.pop(self.token, None)
            raise self._lost()
        if self.file.requests_at_once:
            _checked[self.token] = asked

    def _check_unless_trusted(self) -> None:
        if time.monotonic() - _checked.get(self.token, -math.inf) >= TRUST_SECONDS:
            self.check()

    def _lost(self) -> JobError:
        return LostLeaseError(
            f"this job no longer holds {self.target}, or cannot see it from {socket.gethostname()}"
        )

    def _is_fenced(self, location: Location) -> bool:
        return not (location.scheme or self.file.scheme)

    def write(
        self, file: Location, content: Content, *, durable: bool = False, read_back: bool = True
    ) -> None:
        """Write a file whole or not at all. If `durable`, wait until it is on the disk.

        On a server other than an object store, only a `durable` file is never seen half written.
        """

        def write_and_read_back() -> None:
            with self._fence():
                local_files.write(file.path, content, self._folder, durable=durable)
            if read_back and not local_files.holds(file.path, content):
                raise OSError(errno.EIO, "the file does not hold what was written", file.url)

        self.check() if durable else self._check_unless_trusted()
        if self._is_fenced(file):
            file.with_retries(write_and_read_back)
            return
        is_renamed = durable and file.can_rename
        new = self.file.parent / f"{uuid.uuid4().hex}.partial" if is_renamed else file
        is_proven = new.write(content := bytes(content))
        if is_renamed:
            new.rename(file)
        if read_back and not is_proven and not _ends_like(file, content):
            raise JobError(f"{file} does not hold what was written; run the job again")

    def renew(self, report: JsonObject | None) -> None:
        self.check()
        self.write(self.file, _Holder.this_process(self.token, report).as_json(), read_back=False)

    def remove(self, location: Location) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        if not self._is_fenced(location):
            self._check_unless_trusted()
            location.remove()
        elif os.path.lexists(location.path):
            self.check()
            with self._fence():
                local_files.remove_through(location.path, self._folder)

    def move(self, file: Location, place: Location) -> None:
        """Rename a file or a folder on a disk, in one step, so that no kill can lose it."""
        self.check()
        with self._fence():
            file.path.replace(place.path)

    def flush(self, files: Iterable[Location]) -> None:
        """Wait until files are on the disk. An object store has them once it has answered."""
        if not self.target.scheme:
            local_files.flush((each.path for each in files), self.target.path)

    def private_path(self, name: str) -> Path:
        """Return a path for a library to write to. It is there only while the lease is held."""
        return self._folder / name

    @contextlib.contextmanager
    def _fence(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            if self._folder.exists():
                raise
            raise self._lost() from None

    def _revoke_others(self) -> None:
        """Make this lease's folder, and take away those of earlier holders."""
        self._folder.mkdir(exist_ok=True)
        self.check()
        for name in self.file.parent.children():
            if name.startswith(f"{LEASE_FILE}-") and name != self._folder.name:
                self.remove(self.file.parent / name)

    def release(self) -> None:
        """Give the lease up. If that fails, it lapses."""
        _given_up.add(self.token)
        with contextlib.suppress(OSError):
            self.check()
            self.remove(self.file)
            _given_up.discard(self.token)
        _checked.pop(self.token, None)
        if not self.file.scheme:
            with contextlib.suppress(OSError):
                local_files.remove(self._folder)


def _ends_like(file: Location, content: bytes) -> bool:
    start = max(len(content) - local_files.END_BYTES, 0)
    try:
        return not content or file.read_range(start, local_files.END_BYTES + 1) == content[start:]
    except FileNotFoundError:
        return False


@contextlib.contextmanager
def renewing(
    lease: Lease,
    report: Callable[[], JsonObject | None],
    is_revoked: Callable[[], bool],
    on_loss: Callable[[], object],
) -> Iterator[Lease]:
    """Renew a lease in a thread, with the job's latest report, and give it up at the end.

    A renewal that is slow may have undone a cancellation. `is_revoked` is then asked.
    """
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):  # The tasks will meet the same error, and raise it.
                try:
                    began = time.monotonic()
                    lease.renew(report())
                    if time.monotonic() - began > TRUST_SECONDS and is_revoked():
                        lease.release()
                        on_loss()
                except LostLeaseError:
                    on_loss()

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield lease
    finally:
        ended.set()
        thread.join()
        lease.release()


def acquire(
    folder: Location, target: Location, report: JsonObject | None = None, by_force: bool = False
) -> Lease:
    """Take the lease in a folder. Unless `by_force`, raise an error if its holder is alive."""
    file, busy = folder / LEASE_FILE, f"another job is writing {target}"
    if (holder := _Holder.read(file)) and not by_force and _is_alive(holder, file):
        raise TargetExistsError(f"{busy} (process {holder.pid} on {holder.host}); let it end")
    lease = Lease(file, uuid.uuid4().hex, target)
    try:
        if by_force:
            _seize(lease, report)
        elif not _create(lease, report, lapsed=holder):
            raise TargetExistsError(f"{busy}; let it end")
    except BaseException:
        lease.release()
        raise
    return lease


def _create(lease: Lease, report: JsonObject | None, lapsed: _Holder | None) -> bool:
    """Write a lease in the place of any that has lapsed. Return False if another job was faster."""
    file, content = lease.file, _Holder.this_process(lease.token, report).as_json()
    earlier_work = file.parent.children()
    if LEASE_FILE in earlier_work:
        if _Holder.read(file) not in (lapsed, None):
            return False
        file.remove()
    is_exclusive = True
    try:
        file.write(content, exclusive=True)
        is_exclusive = not file.requests_at_once or _has_conditional_writes(file, content)
    except FileExistsError:
        pass  # A request that was repeated after a timeout finds its own first attempt.
    except (JobError, NotImplementedError):  # The store may refuse the condition, as B2 does.
        if not file.exists():
            file.write(content)
        is_exclusive = False
    # The tasks of an earlier job may still trust their lease, and a rival's write may be under way.
    return _settle(lease, waits=bool(earlier_work) or not is_exclusive)


def _has_conditional_writes(file: Location, content: bytes) -> bool:
    """Some stores ignore the condition. Drivers without an event loop look first, then write."""
    if file.files.async_impl:
        try:
            file.write(content, exclusive=True)
        except FileExistsError:
            return True
    return False


def _seize(lease: Lease, report: JsonObject | None) -> None:
    """Take a lease from its holder, whose renewal may be under way."""
    for _ in range(READ_ATTEMPTS):
        lease.file.write(_Holder.this_process(lease.token, report).as_json())
        if _settle(lease, waits=True):
            return
    raise lease._lost()


def _settle(lease: Lease, waits: bool) -> bool:
    """Shut earlier holders out, and return whether the lease that was just written still stands."""
    try:
        if not lease.file.scheme:
            lease._revoke_others()
        elif waits and lease.file.requests_at_once:
            time.sleep(TRUST_SECONDS)
        lease.check()
    except LostLeaseError:
        return False
    return True


def report_in(folder: Location) -> JsonObject | None:
    return holder.report if (holder := _Holder.read(folder / LEASE_FILE)) else None


def look_at(folder: Location, may_wait: bool = True) -> tuple[bool, JsonObject | None]:
    """Return whether a job holds the lease in a folder, and its report; None if there is no lease.

    To answer soon, this believes another host's clock if that shows a recent renewal.
    """
    if not (holder := _Holder.read(file := folder / LEASE_FILE)):
        return False, None
    if holder.is_on_this_host:
        return holder.job_is_running(), holder.report or {}
    if (age := abs(time.time() - holder.renewed)) < 3 * RENEW_SECONDS or not may_wait:
        return age < EXPIRY_SECONDS, holder.report or {}
    if not (
        now := _watch(holder, file, 2 * RENEW_SECONDS if holder.report else EXPIRY_SECONDS / 2)
    ):
        return False, None
    return now != holder, now.report or {}


def _is_alive(holder: _Holder, file: Location) -> bool:
    if holder.is_on_this_host:
        return holder.job_is_running()
    message = f"Waiting up to {EXPIRY_SECONDS} s to see if the job on {holder.host} is still alive"
    events.emit(events.Notice(message))
    return _watch(holder, file, EXPIRY_SECONDS) not in (holder, None)


def _watch(holder: _Holder, file: Location, seconds: float) -> _Holder | None:
    """Return the holder, as soon as the file changes."""
    deadline = time.monotonic() + seconds
    while (now := _Holder.read(file)) == holder and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
    return now
