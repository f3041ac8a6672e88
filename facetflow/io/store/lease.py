"""A lock on a target, in the form of a lease: a small file that its holder keeps renewing.

File locks work neither on object stores nor on every cluster's file system. A lease has lapsed when
its holder no longer renews it. On the same host that is seen at once. From any other, the file is
watched for `EXPIRY_SECONDS`, so no two clocks are ever compared.
"""

import contextlib
import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import psutil

from facetflow import events
from facetflow.errors import JobError, TargetExistsError
from facetflow.io import local_files
from facetflow.io.checksums import Content
from facetflow.io.locations import Location

LEASE_FILE = "lease"
RENEW_SECONDS, EXPIRY_SECONDS = 3, 30  # Other versions may renew only every 10 s.
POLL_SECONDS = 0.5
READ_ATTEMPTS = 3
_given_up: set[str] = set()  # This process's leases whose files it could not remove.


@dataclass(frozen=True)
class _Holder:
    """The content of a lease file. Other versions read these field names."""

    token: str = ""
    host: str = ""
    pid: int = 0
    born: float = 0.0  # When the process started, which tells it from a later one with its number.
    renewed: float = 0.0  # It matters only that this changes.
    pid_namespace: str | None = None  # Containers can share a host name, but not their processes.

    @classmethod
    def this_process(cls, token: str) -> "_Holder":
        me, host = psutil.Process(), socket.gethostname()
        return cls(token, host, me.pid, me.create_time(), time.time(), _pid_namespace())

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
    Elsewhere there is only the check, made before each request.
    """

    file: Location
    token: str
    target: Location  # What it protects.

    @property
    def _folder(self) -> Path:
        return self.file.path.with_name(f"{LEASE_FILE}-{self.token}")

    def check(self) -> None:
        """Raise an error in a task that has outlived its job, or does not see the same target."""
        holder = _Holder.read(self.file)
        if holder is None or holder.token != self.token:
            raise self._lost()

    def _lost(self) -> JobError:
        return JobError(
            f"this job no longer holds {self.target}, or cannot see it from {socket.gethostname()}"
        )

    def _is_fenced(self, location: Location) -> bool:
        return not (location.scheme or self.file.scheme)

    def write(
        self, file: Location, content: Content, *, durable: bool = False, read_back: bool = True
    ) -> None:
        """Write a file whole or not at all. If `durable`, wait until it is on the disk."""

        def write_and_read_back() -> None:
            with self._fence():
                local_files.write(file.path, content, self._folder, durable=durable)
            if read_back and not local_files.holds(file.path, content):
                raise OSError(errno.EIO, "the file does not hold what was written", file.url)

        self.check()
        if self._is_fenced(file):
            file.with_retries(write_and_read_back)
            return
        file.write(content := bytes(content))
        if (
            read_back
            and content
            and file.tail(len(end := content[-local_files.END_BYTES :])) != end
        ):
            raise JobError(f"{file} does not hold what was written; run the job again")

    def remove(self, location: Location) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        if not self._is_fenced(location):
            self.check()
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
        self._folder.mkdir()
        self.check()
        for name in self.file.parent.children():
            if name.startswith(f"{LEASE_FILE}-") and name != self._folder.name:
                self.remove(self.file.parent / name)

    def release(self) -> None:
        """Give the lease up. If that fails, it lapses."""
        _given_up.add(self.token)
        with contextlib.suppress(OSError):
            self.remove(self.file)
            _given_up.discard(self.token)
        if not self.file.scheme:
            with contextlib.suppress(OSError):
                local_files.remove(self._folder)


@contextlib.contextmanager
def hold(folder: Location, target: Location) -> Iterator[Lease]:
    """Take the lease in a folder, renew it in a thread, and give it up at the end."""
    lease, ended = acquire(folder, target), threading.Event()

    def renew() -> None:
        while not ended.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):  # The tasks will meet the same error, and raise it.
                lease.write(lease.file, _Holder.this_process(lease.token).as_json())

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield lease
    finally:
        ended.set()
        renewing.join()
        lease.release()


def acquire(folder: Location, target: Location) -> Lease:
    """Take the lease in a folder, or raise an error if its holder is alive."""
    file, busy = folder / LEASE_FILE, f"another job is writing {target}"
    if (holder := _Holder.read(file)) and _is_alive(holder, file):
        raise TargetExistsError(f"{busy} (process {holder.pid} on {holder.host}); let it end")
    file.remove()
    lease = Lease(file, uuid.uuid4().hex, target)
    try:
        file.write(_Holder.this_process(lease.token).as_json(), exclusive=True)
    except FileExistsError:
        # A request that was repeated after a timeout finds its own first attempt.
        if not ((holder := _Holder.read(file)) and holder.token == lease.token):
            raise TargetExistsError(f"{busy}; let it end") from None
    try:
        if file.scheme:
            lease.check()
        else:
            lease._revoke_others()
    except BaseException:
        lease.release()
        raise
    return lease


def _is_alive(holder: _Holder, file: Location) -> bool:
    if holder.is_on_this_host:
        return holder.job_is_running()
    message = f"Waiting up to {EXPIRY_SECONDS} s to see if the job on {holder.host} is still alive"
    events.emit(events.Notice(message))
    deadline = time.monotonic() + EXPIRY_SECONDS
    while (now := _Holder.read(file)) == holder and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
    return now not in (holder, None)
