"""The life of a result: it is checked, locked, begun, filled tile by tile, and finished.

Each step leaves a store that the same job can take up again, wherever it was killed.
"""

import contextlib
import hashlib
import itertools
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import xarray as xr

from facetflow import events
from facetflow.errors import InputError, JobError
from facetflow.io import checksums
from facetflow.io.locations import Location
from facetflow.io.store import damage, lease, manifest, targets
from facetflow.io.store.checkpoint import TileCheckpoint
from facetflow.io.store.damage import Damage, MapTasks
from facetflow.io.store.layout import Layout
from facetflow.io.store.lease import LEASE_FILE, Lease
from facetflow.io.store.manifest import ArrayChecksums, Manifest
from facetflow.io.store.scratch import StoredScratch, temporary_folder
from facetflow.io.store.status import NO_JOB, ROOT_FILES, ResultStatus, group_attributes
from facetflow.io.store.targets import COMMAND_FILE, WORK_FOLDER
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import Attributes
from facetflow.raster.dimensions import Dims

SCRATCH_PREFIX = "scratch-"


def job_digest(*described: object) -> str:
    """Return a job's identity, from all that its result depends on. All versions must agree."""
    text = json.dumps(described, default=str, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@dataclass(frozen=True)
class WriteRequest:
    """Who wants to write a target, and what may be replaced there."""

    job: str  # An unfinished result with this digest is resumed.
    sources: Sequence[Location]  # These are never replaced.
    overwrite: bool = False  # Whether any earlier result may be replaced.
    # A result with this digest is replaced if it is unfinished, or if a repair finds it damaged.
    superseded: str = NO_JOB
    # A digest of the job and its layout, by which a command with `overwrite` knows its own work.
    # It is empty for a writer that cannot resume.
    command: str = ""
    repair: bool = False  # Whether a finished result of this job is checked and mended.


class ResultStore(ABC):
    """A target that has been checked. While it is written, every format is a Zarr group."""

    # If true, only image variables are stored, and `save` puts their plane last.
    holds_only_images: ClassVar[bool] = True
    holds_masks: ClassVar[bool] = False  # Whether integers can be missing without a nodata value.
    lease: Lease  # Set while the store is locked.
    resumable: bool  # Whether the Zarr group holds tiles of this job.
    looks_finished: bool  # Whether the target is marked as this job's finished result.

    def __init__(self, target: Location, request: WriteRequest) -> None:
        self.target, self.request = target, request
        self.location = self.working_location(target)
        self._holds_only_zarr = targets.holds_only_zarr_keys(self.location)
        self.work = temporary_folder() if self._holds_only_zarr else self.location / WORK_FOLDER
        self._files: dict[str, bytes] = {}  # The `metadata_files`.
        self._manifest_path = ""
        self._is_open = False  # Whether the result has been begun, and not yet finished.
        self._damage: list[Damage] | None = None  # Of a finished result that is being repaired.
        targets.check_writable(self.location, request.sources)
        # A work folder in a finished result shows that its job was stopped while it cleaned up.
        self._may_reopen = request.repair or bool(request.command and self._has_leftovers())
        self._check()

    @staticmethod
    def working_location(target: Location) -> Location:
        """Return where the Zarr group for a target lies while it is unfinished."""
        return target

    @classmethod
    def attributes(cls, target: Location) -> Attributes:
        """Return the attributes of what is at a target; empty if there is nothing to read."""
        return group_attributes(target)

    @classmethod
    def find_damage(cls, target: Location, map_tasks: MapTasks) -> list[Damage] | None:
        """Return the damaged parts of a finished result, or None if it has no checksums."""
        attrs = cls.attributes(target)
        return damage.find_damage(target, attrs, map_tasks) if manifest.ATTRIBUTE in attrs else None

    @classmethod
    def unfinished_attributes(cls, target: Location) -> Attributes:
        """Return the attributes of an unfinished result at a target; empty if there is none."""
        with contextlib.suppress(OSError):  # The constructor says what is wrong with a target.
            attrs = {} if target.is_http else group_attributes(cls.working_location(target))
            if (status := ResultStatus.from_attributes(attrs, target)) and not status.finished:
                return attrs
        return {}

    @classmethod
    def earlier_attributes(cls, target: Location, repair: bool) -> Attributes:
        """Return the attributes of the result that a job may go on with; empty if there is none."""
        with contextlib.suppress(OSError, InputError):
            if repair and (attrs := cls.attributes(target)):
                return attrs
        return cls.unfinished_attributes(target)

    @classmethod
    def has_scratch(cls, target: Location, digest: str) -> bool:
        """Return whether a job with this digest has left temporary storage at a target."""
        with contextlib.suppress(OSError):
            work = cls.working_location(target) / WORK_FOLDER
            return not target.is_http and f"{SCRATCH_PREFIX}{digest}" in work.children()
        return False

    def dimension_order(self, image: xr.DataArray) -> Dims:
        """Return the order in which the format stores an image whose plane is last."""
        return image.dims

    @abstractmethod
    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        """Return every file but the images' pixels, or refuse what the format cannot hold."""

    def array_path(self, name: str, is_first: bool) -> str:
        """Return where, in the Zarr group, a variable's tiles are written."""
        return name

    def arrays(self, names: Sequence[str]) -> dict[str, ZarrArray]:
        """Return the arrays of the result's images. `names` begins with its first variable."""
        paths = {name: self.array_path(name, name == names[0]) for name in names}
        return {name: ZarrArray.open(self.location / path) for name, path in paths.items()}

    def begun_array(self, first_variable: str) -> ZarrArray | None:
        """Return the first array of a resumable result, unless its metadata is damaged."""
        path, damaged = self.array_path(first_variable, True), {d.path for d in self._damage or ()}
        if not self.resumable or damaged & {f"{path}/{name}" for name in damage.ARRAY_METADATA}:
            return None
        try:
            return ZarrArray.open(self.location / path)
        except (ValueError, FileNotFoundError):
            self.resumable = False
            return None

    def _has_leftovers(self) -> bool:
        return not self._holds_only_zarr and self.work.exists()

    def _begun_by(self) -> str:
        """Return the `command` that began the result with `overwrite`, if one did."""
        content = ((self.work / COMMAND_FILE).read() or b"").decode(errors="replace")
        return content if content.isalnum() else ""

    @property
    def _starts_afresh(self) -> bool:
        request = self.request
        return request.overwrite and not (request.command and request.command == self._begun_by())

    def _check(self) -> None:
        """Raise an error if the target may not be written, and see what of this job it holds."""
        status = targets.status_of(self.location)
        self.resumable = self._admit(self.location, status)
        self.looks_finished = bool(status and status.finished) and (
            self.resumable or self._supersedes(status)
        )

    def _supersedes(self, status: ResultStatus | None) -> bool:
        """Return whether this is the repair of a result whose tiles cannot be computed again."""
        request = self.request
        return bool(status and request.repair and status.job == request.superseded != NO_JOB)

    def _admit(self, place: Location, status: ResultStatus | None) -> bool:
        """Return whether the job goes on with a result. If not, raise unless it may replace it."""
        request = self.request
        if status is None:
            return False
        is_this_job = status.job == request.job and not self._starts_afresh
        if is_this_job and (self._may_reopen or not status.finished):
            return bool(request.command)
        if not (request.overwrite or self._supersedes(status)):
            targets.check_replaceable(place, status, request.superseded, request.repair)
        return False

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs away. If nothing gets written, the folders made for it are removed."""
        local = () if self.location.scheme else (self.location.path, *self.location.path.parents)
        made = [each for each in local if each == self.location.path or not each.exists()]
        try:
            with lease.hold(self.work, self.location) as self.lease:
                self._check()  # Another job may have come and gone.
                yield
        finally:
            # Until the result is finished, the work folder shows whose it is, whatever is damaged.
            for folder in () if self._is_open else (self.work, *(Location(str(f)) for f in made)):
                folder.remove_if_empty()

    def is_intact(self, map_tasks: MapTasks) -> bool:
        """Return whether a result that `looks_finished` needs no more work."""
        self._damage = found = self.find_damage(self.target, map_tasks)
        if found is None and self.request.repair:
            raise InputError(f"{self.target} has no checksums; pass overwrite to compute it anew")
        if found and self.request.superseded != NO_JOB:
            self._damage = None  # None of its tiles is kept.
            advice = "is damaged, and was made by an earlier version, so it starts afresh"
            events.emit(events.Advice(f"{self.target} {advice}"))
        return not (self.request.overwrite if found is None else found)

    def scratch(self) -> StoredScratch:
        """Return the temporary storage, with whatever an earlier run of the same command left."""
        request, begun_by = self.request, self._begun_by() if self.resumable else ""
        digest = (request.command if request.overwrite else begun_by) or request.job
        if request.overwrite and not request.command:  # Nothing earlier may be used.
            digest = self.lease.token
        return StoredScratch(self.work / f"{SCRATCH_PREFIX}{digest}", self.lease)

    def begin(self, files: Mapping[str, bytes]) -> None:
        """Write these `metadata_files`. Unless this job is resumed, all else is deleted first."""
        self._files, self._is_open, job = dict(files), True, self.request.job
        arrays = _array_paths(files)
        self._manifest_path = "" if self._holds_only_zarr else self._manifest_path_among(files)
        if self.resumable and (listed := self._earlier_manifest()):
            # The stored chunks are of use only with the very metadata that they were written for.
            recorded = {
                n: c for n, c in listed.entries() if n.rpartition("/")[0] in arrays and n in files
            }
            self.resumable = all(checksums.checksum(files[n]) == c for n, c in recorded.items())
        if not self.resumable:
            self._delete_result(keep=self.scratch().location.name)
            if self.request.overwrite and self.request.command:
                self.lease.write(self.work / COMMAND_FILE, self.request.command.encode())
        self._write_root(ResultStatus(job if self.resumable else NO_JOB))
        for name in set(ROOT_FILES) - set(files):
            self.lease.remove(self.location / name)
        # A group comes before its members, and an array's metadata before its chunks.
        for name in sorted(files.keys() - set(ROOT_FILES), key=lambda n: (n.count("/"), n)):
            if not self.resumable or (self.location / name).read() != files[name]:
                self.lease.write(self.location / name, files[name])
        if not self.resumable:
            self._write_root(ResultStatus(job))

    def _manifest_path_among(self, files: Mapping[str, bytes]) -> str:
        arrays = _array_paths(files)
        return f"{min(arrays)}/{manifest.FILE_NAME}" if arrays else ""

    def checkpoint(self, names: Sequence[str]) -> TileCheckpoint:
        return TileCheckpoint(self.work / "done", self.arrays(names), self.lease, self.request.job)

    def recover_tiles(self, checkpoint: TileCheckpoint) -> None:  # noqa: B027
        """Commit the intact tiles of a result that is being repaired, if they lie elsewhere."""

    def _earlier_manifest(self) -> Manifest | None:
        return Manifest.read(self.location, {manifest.ATTRIBUTE: self._manifest_path})

    def earlier_checksums(self, checkpoint: TileCheckpoint) -> dict[str, ArrayChecksums] | None:
        """Return those of the result that is being repaired, if one is."""
        if not (listed := self._earlier_manifest()):
            return None
        return {n: listed.of_array(a, self._path_of(a)) for n, a in checkpoint.arrays.items()}

    def finish(self, written: Mapping[str, ArrayChecksums], map_tasks: MapTasks) -> None:
        """Mark the result as finished, given the checksums of its images, which are on the disk."""
        for each in written.values():
            self._confirm(each)
        self._publish(written, map_tasks)
        self.clean_up()
        self._is_open = False

    def _confirm(self, written: ArrayChecksums) -> None:
        """Make sure that an array holds the objects that the tasks wrote, and no others."""
        missing, extra = written.compare_with_listing()
        if missing:
            raise JobError(
                f"{written.array.object_location(missing[0])} was written, and is not there; if "
                "all workers share that storage, the same command finishes the job"
            )
        for index in extra:
            self.lease.remove(written.array.object_location(index))

    def _publish(self, written: Mapping[str, ArrayChecksums], map_tasks: MapTasks) -> None:
        """Write the manifest and then the status, each only once all before it is on the disk."""
        if self.resumable and not self.location.scheme:  # Zarr's own writes leave these behind.
            for partial in list(self.location.path.rglob("*.*.partial")):
                if partial.is_file() and not partial.is_relative_to(self.work.path):
                    self.lease.remove(Location(str(partial)))
        small = {name: self._files[name] for name in sorted(self._files) if name not in ROOT_FILES}
        self.lease.flush(self.location / name for name in small)
        if self._manifest_path:
            entries = itertools.chain(
                ((n, manifest.checksum_of_root(n, self._files[n])) for n in self._root_files),
                ((name, checksums.checksum(content)) for name, content in small.items()),
                (
                    (f"{self._path_of(each.array)}/{each.array.key(index)}", checksum)
                    for each in written.values()
                    for index, checksum in each.stored()
                ),
            )
            content = Manifest.of(entries).content
            self.lease.write(self.location / self._manifest_path, content, durable=True)
        self._write_root(ResultStatus(self.request.job, finished=True))

    def clean_up(self) -> None:
        """Remove what only served to resume the job."""
        self._empty_work_folder()

    def abandon(self) -> None:
        """Give up all that was computed, so that the next job starts afresh."""
        self._disown()
        self._empty_work_folder()

    def _delete_result(self, keep: str = "") -> None:
        """Delete all but the lease, `keep` in the work folder, and root files that name no job."""
        self._disown()
        ours = {name.partition("/")[0] for name in self._files}
        for name in self.location.children():
            # A repair leaves what the user has added to the folder.
            is_kept = self.request.repair and name not in ours and self.location == self.target
            if not is_kept and name not in (WORK_FOLDER, *ROOT_FILES):
                self.lease.remove(self.location / name)
        self._empty_work_folder(keep)

    def _disown(self) -> None:
        for name in ROOT_FILES:
            if content := (self.location / name).read():
                try:
                    disowned = ResultStatus(NO_JOB).added_to(name, content)
                except ValueError:
                    continue
                self.lease.write(self.location / name, disowned, durable=True)

    def _empty_work_folder(self, keep: str = "") -> None:
        for name in sorted(self.work.children(), key=lambda name: name == COMMAND_FILE):
            if not name.startswith(LEASE_FILE) and name != keep:
                self.lease.remove(self.work / name)

    @property
    def _root_files(self) -> list[str]:
        return [name for name in ROOT_FILES if name in self._files]

    def _write_root(self, status: ResultStatus) -> None:
        extra = {manifest.ATTRIBUTE: self._manifest_path or None}
        for name in self._root_files:
            content = status.added_to(name, self._files[name], extra)
            self.lease.write(self.location / name, content, durable=True)

    def _path_of(self, array: ZarrArray) -> str:
        return array.location.url.removeprefix(f"{self.location.url}/")


def _array_paths(files: Mapping[str, bytes]) -> list[str]:
    return [name.rpartition("/")[0] for name in files if _is_array_metadata(name, files[name])]


def _is_array_metadata(name: str, content: bytes) -> bool:
    if name.endswith("/zarr.json"):
        return bool(json.loads(content)["node_type"] == "array")
    return name.endswith("/.zarray")
