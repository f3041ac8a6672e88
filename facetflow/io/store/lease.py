"""Keep a second job off a target that one is writing.

File locks work neither on object stores nor on every cluster's file system, so the holder keeps a
small file fresh instead. A lease lapses when its holder's process is gone, which is seen at once
on the same host, and after `LAPSE_SECONDS` from any other.
"""

import contextlib
import json
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import psutil

from facetflow.errors import JobError, TargetExistsError
from facetflow.io.locations import Location

RENEW_SECONDS, LAPSE_SECONDS = 10, 60


@dataclass(frozen=True)
class Lease:
    """Proof of being a target's current job. Tasks carry it, and check it before they write."""

    file: Location
    token: str

    def confirm(self) -> None:
        """Stop a task that outlived its job, or that does not see the same target."""
        if _holder(self.file).get("token") != self.token:
            raise JobError(f"this job no longer holds {self.file.parent.parent}, or cannot see it")


@contextlib.contextmanager
def hold(file: Location) -> Iterator[Lease]:
    """Take the lease, keep it fresh, and give it up at the end."""
    lease, me = Lease(file, uuid.uuid4().hex), psutil.Process()
    mine = {"token": lease.token, "host": socket.gethostname(), "pid": me.pid}

    def write(exclusive: bool) -> None:
        now = {"born": me.create_time(), "renewed": time.time()}
        file.write(json.dumps(mine | now).encode(), exclusive=exclusive)

    def renew() -> None:
        while not ended.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):  # The tasks will meet the same trouble, and say so.
                lease.confirm()
                write(exclusive=False)

    busy = f"another job is writing {file.parent.parent}"
    if file.read() == b"":  # Either being written this instant, or left by a job killed in that.
        time.sleep(0.5)
    if (holder := _holder(file)) and _alive(holder):
        raise TargetExistsError(
            f"{busy} (process {holder['pid']} on {holder['host']}); let it end, or if it was "
            f"killed, wait {LAPSE_SECONDS} s"
        )
    if holder or file.read() is not None:
        file.remove()
    try:
        write(exclusive=True)
    except FileExistsError:
        raise TargetExistsError(f"{busy}; let it end") from None
    ended, renewing = threading.Event(), threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield lease
    finally:
        ended.set()
        renewing.join()
        with contextlib.suppress(OSError):
            lease.confirm()
            file.remove()


def _holder(file: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read() or "{}"))
    except ValueError:
        return {}


def _alive(holder: dict[str, Any]) -> bool:
    if holder["host"] != socket.gethostname():
        return bool(time.time() - holder["renewed"] < LAPSE_SECONDS)
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["born"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
