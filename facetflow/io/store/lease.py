"""A lock on a target, in the form of a lease: a small file that its holder keeps renewing.

File locks work neither on object stores nor on every cluster's file system. A lease expires when
its holder's process is gone, which is seen at once on the same host, and after `EXPIRY_SECONDS`
from any other.
"""

import contextlib
import json
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields

import psutil

from facetflow.errors import JobError, TargetExistsError
from facetflow.io.locations import Location

RENEW_SECONDS, EXPIRY_SECONDS = 10, 60


@dataclass(frozen=True)
class _Holder:
    """The content of a lease file. Other versions read these field names."""

    token: str = ""
    host: str = ""
    pid: int = 0
    born: float = 0.0  # When the process started, which tells it from a later one with its number.
    renewed: float = 0.0

    @classmethod
    def read(cls, file: Location) -> "_Holder | None":
        try:
            stored = dict(json.loads(file.read() or "{}"))
        except ValueError:
            return None
        known = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        return cls(**known) if known else None

    def is_alive(self) -> bool:
        if self.host != socket.gethostname():
            return time.time() - self.renewed < EXPIRY_SECONDS
        try:
            process = psutil.Process(self.pid)
            same = abs(process.create_time() - self.born) < 2
            return same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False


@dataclass(frozen=True)
class Lease:
    """Proof of being a target's current job. Tasks carry it, and check it before they write."""

    file: Location
    token: str

    def check(self) -> None:
        """Raise an error in a task that has outlived its job, or does not see the same target."""
        holder = _Holder.read(self.file)
        if holder is None or holder.token != self.token:
            raise JobError(f"this job no longer holds {self.file.parent.parent}, or cannot see it")

    def write(self, exclusive: bool) -> None:
        me = psutil.Process()
        holder = _Holder(self.token, socket.gethostname(), me.pid, me.create_time(), time.time())
        self.file.write(json.dumps(asdict(holder)).encode(), exclusive=exclusive)


@contextlib.contextmanager
def hold(file: Location) -> Iterator[Lease]:
    """Take the lease, renew it in a thread, and give it up at the end."""
    lease, ended = _acquire(file), threading.Event()

    def renew() -> None:
        while not ended.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):  # The tasks will meet the same error, and raise it.
                lease.check()
                lease.write(exclusive=False)

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield lease
    finally:
        ended.set()
        renewing.join()
        with contextlib.suppress(OSError):
            lease.check()
            file.remove()


def _acquire(file: Location) -> Lease:
    busy = f"another job is writing {file.parent.parent}"
    if file.read() == b"":  # It is being written this instant, or its writer was killed doing so.
        time.sleep(0.5)
    if (holder := _Holder.read(file)) and holder.is_alive():
        raise TargetExistsError(
            f"{busy} (process {holder.pid} on {holder.host}); let it end, or if it was killed, "
            f"wait {EXPIRY_SECONDS} s"
        )
    if holder or file.read() is not None:
        file.remove()
    lease = Lease(file, uuid.uuid4().hex)
    try:
        lease.write(exclusive=True)
    except FileExistsError:
        raise TargetExistsError(f"{busy}; let it end") from None
    return lease
