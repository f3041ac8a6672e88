"""What a job says of itself in its target, for `status` to read.

While it runs, its report is in its lease. `REPORT_FILE` has that of a job which was submitted, or
which ended without a result.
"""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Literal, TypeAlias

from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.io.store import lease
from facetflow.io.store.lease import Lease
from facetflow.io.store.targets import WORK_FOLDER, holds_only_zarr_keys, staging_location
from facetflow.raster.arrays import JsonObject

REPORT_FILE = "status"  # In the work folder.
State: TypeAlias = Literal["running", "finished", "failed", "stopped"]


@dataclass(frozen=True)
class Report:
    state: State = "running"
    stage: str = ""
    done: int = 0  # Pixels of the stage.
    total: int = 0
    rate: float | None = None  # In pixels a second.
    message: str = ""  # The reason for a failure, a stop or a delay.
    warnings: Sequence[str] = ()
    replaces: bool = False  # Whether the target held a finished result when the job began.
    submission: str = ""  # A submitted job goes on only while the report file has its token.
    job: str = ""  # The digest of its settings and inputs.
    is_queued: bool = False  # Whether it was submitted, and no worker has begun it.
    losses: Sequence[str] = ()  # How far it was each time that it lost the worker that drove it.
    written: float = field(default_factory=time.time)

    @classmethod
    def of(cls, stored: JsonObject) -> "Report":
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})

    @classmethod
    def read(cls, work: Location) -> "Report | None":
        """Return the report in a work folder, unless there is none or it is damaged."""
        try:
            return cls.of(dict(json.loads((work / REPORT_FILE).read() or b"")))
        except (ValueError, TypeError):
            return None

    @classmethod
    def last_in(cls, work: Location) -> "Report | None":
        """Return the report in the lease, even if that has lapsed; or else that in the file."""
        stored = lease.report_in(work)
        return cls.of(stored) if stored else cls.read(work)

    def as_dict(self) -> JsonObject:
        return asdict(replace(self, written=time.time()))

    def write(self, held: Lease) -> None:
        content = json.dumps(self.as_dict()).encode()
        held.write(held.file.parent / REPORT_FILE, content, durable=True)


def is_running(group: Location) -> bool:
    """Return whether a job holds this Zarr group, or was submitted and waits for a worker."""
    if group.is_http or holds_only_zarr_keys(group):
        return False
    is_held, in_lease = lease.look_at(work := group / WORK_FOLDER, may_wait=False)
    return is_held or bool(in_lease is None and (report := Report.read(work)) and report.is_queued)


def unfinished(target: Location) -> InputError:
    """Return the error for a result that cannot be used yet."""
    if is_running(target) or is_running(staging_location(target)):
        return InputError(f"{target} is unfinished; a job is writing it, which 'status' follows")
    return InputError(f"{target} is unfinished; run the command that made it again")
