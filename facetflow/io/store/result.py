"""The life of a result: it is checked, locked, begun, filled tile by tile, and finished.

Each step leaves a store that the same job can take up again, wherever it was killed.
"""

import contextlib
import copy
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError, JobError, TargetExistsError
from facetflow.io import checksums
from facetflow.io.locations import Location
from facetflow.io.store import damage, manifest, targets, uploads
from facetflow.io.store.damage import Damage
from facetflow.io.store.folder import REPLACEMENT, ResultFolder
from facetflow.io.store.journal import Journal
from facetflow.io.store.layout import Layout
from facetflow.io.store.manifest import ArrayChecksums, Manifest
from facetflow.io.store.removal import MANY_FILES
from facetflow.io.store.scratch import StoredScratch, temporary_folder
from facetflow.io.store.status import NO_JOB, ROOT_FILES, ResultStatus, group_attributes
from facetflow.io.store.targets import COMMAND_FILE, WORK_FOLDER
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import Arrays, Attributes
from facetflow.raster.boxes import Index
from facetflow.raster.dimensions import Dims
from facetflow.tiling.executors import Executor, Threads

SCRATCH_PREFIX = "scratch-"  # In the work folder.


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
    outputs: Sequence[str] = ()  # What stands for `{output}` in the target's name, for each file.

    def supersedes(self, status: ResultStatus | None) -> bool:
        """Return whether this is the repair of a result whose tiles cannot be computed again."""
        return bool(status and self.repair and status.job == self.superseded != NO_JOB)


class ResultStore(ABC):
    """A target that has been checked. While it is written, every format is a Zarr group."""

    # If true, only image variables are stored, and `save` puts their plane last.
    holds_only_images: ClassVar[bool] = True
    holds_masks: ClassVar[bool] = False  # Whether integers can be missing without a nodata value.
    holds_float_nodata: ClassVar[bool] = False  # Whether a missing float can be other than NaN.
    has_separate_files: ClassVar[bool] = False  # For its variables.
    holds_plates: ClassVar[bool] = False
    has_own_order: ClassVar[bool] = False  # Whether it overrides `dimension_order`.
    folder: ResultFolder  # Set while the store is locked.
    holds_result: bool  # Whether the target has a finished result, of any job.
    status: ResultStatus | None  # Of what the Zarr group held when it was locked.
    resumable: bool  # Whether that is tiles of this job.
    looks_finished: bool  # Whether the target is marked as this job's finished result.

    def __init__(self, target: Location, request: WriteRequest) -> None:
        self.target, self.request = target, request
        self.location = self.working_location(target)
        self.has_manifest = not targets.holds_only_zarr_keys(self.location)
        self._work = self.location / WORK_FOLDER if self.has_manifest else temporary_folder()
        self.journal = Journal()  # That of its job, once it is locked.
        self._files: dict[str, bytes] = {}  # The `metadata_files`.
        self._manifest_path = ""
        self._is_open = False  # Whether the result has been begun, and not yet finished.
        self.damage: list[Damage] | None = None  # Of a finished result that is being repaired.
        targets.check_writable(self.location, request.sources)
        self._may_reopen = request.repair or bool(request.command and self._has_leftovers(target))
        self._check()

    @staticmethod
    def working_location(target: Location) -> Location:
        """Return where the Zarr group for a target lies while it is unfinished."""
        return target

    @staticmethod
    def dimension_order(image: xr.DataArray) -> Dims:
        """Return the order in which the format stores an image whose plane is last."""
        return image.dims

    @classmethod
    def outputs_of(cls, dataset: xr.Dataset) -> list[str]:
        """Return what stands for `{output}` in the target's name, for each file."""
        return []

    @classmethod
    def files_at(cls, target: Location) -> list[Location]:
        """Return the files or the folder of a finished result."""
        return [target]

    @classmethod
    def attributes(cls, target: Location) -> Attributes:
        """Return the attributes of what is at a target; empty if there is nothing to read."""
        return group_attributes(target)

    @classmethod
    def attributes_of_file(cls, file: Location) -> Attributes:
        """Return those of one of the `files_at` a target."""
        return cls.attributes(file)

    @classmethod
    def lost_files(cls, target: Location) -> list[Damage]:
        """Return those of a result's several files that are gone, or are of another job."""
        return []

    @classmethod
    def find_damage(cls, target: Location, executor: Executor) -> list[Damage] | None:
        """Return the damaged parts of a finished result, or None if it has no checksums."""
        attrs = cls.attributes(target)
        return damage.find_damage(target, attrs, executor) if manifest.ATTRIBUTE in attrs else None

    @classmethod
    def earlier_attributes(cls, target: Location, repair: bool = False) -> Attributes:
        """Return the attributes of the result that a job may go on with; empty if there is none."""
        with contextlib.suppress(OSError):  # The constructor says what is wrong with a target.
            attrs = {} if target.is_http else group_attributes(cls.working_location(target))
            if (status := ResultStatus.from_attributes(attrs, target)) and not status.finished:
                return attrs
            with contextlib.suppress(InputError):
                if not target.is_http and (repair or cls._has_leftovers(target)):
                    return cls.attributes(target)
        return {}

    @classmethod
    def finished_attributes(cls, target: Location) -> Attributes:
        """Return the attributes of a result on which no work is left; or else none."""
        attrs = cls.attributes(target)
        status = ResultStatus.from_attributes(attrs, target)
        return attrs if status and status.finished and not cls._has_leftovers(target) else {}

    @classmethod
    def _has_leftovers(cls, target: Location) -> bool:
        """Beside a finished result, these show that its job was stopped while it cleaned up."""
        if (group := cls.working_location(target)) != target:
            return group.exists()
        return not targets.holds_only_zarr_keys(target) and (target / WORK_FOLDER).exists()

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
        path, damaged = self.array_path(first_variable, True), {d.path for d in self.damage or ()}
        if not self.resumable or damaged & {f"{path}/{name}" for name in damage.ARRAY_METADATA}:
            return None
        try:
            return ZarrArray.open(self.location / path)
        except (ValueError, FileNotFoundError):
            self.resumable = False
            return None

    def _check(self) -> None:
        """Raise an error if the target may not be written, and see what of this job it holds."""
        self.status = status = targets.status_of(self.location)
        self.resumable = self._admit(self.location, status)
        is_ours = self.resumable or self.request.supersedes(status)
        self.holds_result = bool(status and status.finished)
        self.looks_finished = self.holds_result and is_ours

    def _admit(self, place: Location, status: ResultStatus | None) -> bool:
        """Return whether the job goes on with a result. If not, raise unless it may replace it."""
        request = self.request
        if status is None:
            return False
        starts_afresh = request.overwrite and request.command != (_begun_by(self._work) or None)
        is_this_job = status.job == request.job and not starts_afresh
        if is_this_job and (self._may_reopen or not status.finished):
            return bool(request.command)
        if not (request.overwrite or request.supersedes(status)):
            targets.check_replaceable(
                place, status, request.job, request.superseded, request.repair
            )
        return False

    @contextlib.contextmanager
    def locked(self, journal: Journal | None = None) -> Iterator[None]:
        """Keep other jobs away. If nothing gets written, the folders made for it are removed."""
        self.journal = journal = journal or Journal()
        if not journal.is_holding:
            journal.report = replace(journal.report, replaces=self.holds_result)
            journal.report = replace(journal.report, job=self.request.job)
        above = () if self.location.scheme else self.location.path.parents
        made = [self._work, self.location, *(Location(str(f)) for f in above if not f.exists())]
        try:
            with journal.holding(self._work, self.location) as held:
                self.folder = ResultFolder(self.location, self._work, held)
                self._check()  # Another job may have come and gone.
                if journal.displaces_a_queued_job and not self.request.overwrite:
                    raise TargetExistsError(
                        f"another job was submitted for {self.target}; cancel it, or pass overwrite"
                    )
                uploads.abort_unfinished(self.target, self.location)
                _finish_replacement(self)
                yield
        finally:
            # Until the result is finished, the work folder shows whose it is, whatever is damaged.
            for folder in () if self._is_open else made:
                folder.remove_if_empty()

    def is_intact(self, executor: Executor) -> bool:
        """Return whether a result that `looks_finished` needs no more work."""
        self.damage = found = self.find_damage(self.target, executor)
        if found is None and self.request.repair:
            raise InputError(f"{self.target} has no checksums; pass overwrite to compute it anew")
        if found and self.request.superseded != NO_JOB:
            self.damage = None  # None of its tiles is kept.
            advice = "is damaged, and was made by an earlier version, so it starts afresh"
            events.emit(events.Advice(f"{self.target} {advice}"))
        return not (self.request.overwrite if found is None else found)

    def scratch(self) -> StoredScratch:
        """Return the temporary storage, with whatever an earlier run of the same command left."""
        request, begun_by = self.request, _begun_by(self._work) if self.resumable else ""
        digest = job_digest((request.command if request.overwrite else begun_by) or request.job)
        return StoredScratch(self._work / f"{SCRATCH_PREFIX}{digest}", self.folder.lease)

    def begin(self, files: Mapping[str, bytes], manifest_path: str = "") -> Manifest | None:
        """Write these `metadata_files`. Unless this job is resumed, all else is deleted first.

        Return the manifest of a result that is being repaired.
        """
        self._files, self._is_open = dict(files), True
        request, folder, arrays = self.request, self.folder, _array_paths(files)
        if self.has_manifest and (arrays or manifest_path):
            self._manifest_path = manifest_path or f"{min(arrays)}/{manifest.FILE_NAME}"
        place = {manifest.ATTRIBUTE: self._manifest_path}
        if listed := Manifest.read(self.location, place) if self.resumable else None:
            # The stored chunks are of use only with the very metadata that they were written for.
            recorded = {
                n: c for n, c in listed.entries() if n.rpartition("/")[0] in arrays and n in files
            }
            self.resumable = all(checksums.checksum(files[n]) == c for n, c in recorded.items())
        self.journal.has_begun = True
        if self.resumable or self.damage:  # The tiles that are kept give their warnings no more.
            self.journal.add_warnings(self._earlier_warnings())
        if not self.resumable:
            # A repair leaves what the user has added to the folder.
            is_repair = request.repair and self.location == self.target
            ours = {name.partition("/")[0] for name in files} if is_repair else None
            folder.delete(ours, keep=self.scratch().location.name)
            if request.overwrite and request.command:
                folder.lease.write(self._work / COMMAND_FILE, request.command.encode())
        job = request.job if self.resumable else NO_JOB
        folder.write_root(files, ResultStatus(job), self._manifest_path)
        for name in set(ROOT_FILES) - set(files):
            folder.lease.remove(self.location / name)
        # A group comes before its members, and an array's metadata before its chunks.
        for name in sorted(files.keys() - set(ROOT_FILES), key=lambda n: (n.count("/"), n)):
            if not self.resumable or (self.location / name).read() != files[name]:
                folder.lease.write(self.location / name, files[name])
        if not self.resumable:
            folder.write_root(files, ResultStatus(request.job), self._manifest_path)
        return listed if self.resumable else None

    def _earlier_warnings(self) -> Sequence[str]:
        if self.damage:
            return ResultStatus.warnings_in(self.attributes(self.target))
        return self.journal.earlier_warnings

    @property
    def finished_status(self) -> ResultStatus:
        return ResultStatus(self.request.job, True, self.journal.warnings_of_result)

    def recovered_tiles(self, arrays: Mapping[str, ZarrArray]) -> Iterator[tuple[Index, Arrays]]:
        """Yield the intact tiles of a result that is being repaired, if they lie elsewhere."""
        return iter(())

    def finish(self, written: Mapping[str, ArrayChecksums], executor: Executor) -> None:
        """Mark the result as finished, given the checksums of its images, which are on the disk."""
        self._publish({name: self.folder.confirm(each) for name, each in written.items()}, executor)
        if any(np.count_nonzero(each.values) >= MANY_FILES for each in written.values()):
            self.folder = replace(self.folder, executor=executor)
        self.clean_up()
        self._is_open = False

    def _publish(self, written: Mapping[str, ArrayChecksums], executor: Executor) -> None:
        """Write the manifest and then the status, each only once all before it is on the disk."""
        self.folder.write_manifest(self._manifest_path, self._files, written.values())
        self.folder.write_root(self._files, self.finished_status, self._manifest_path)

    def clean_up(self) -> None:
        """Remove what only served to resume the job."""
        self.folder.empty_work()


@contextlib.contextmanager
def keeping_until_replaced(store: ResultStore, executor: Executor) -> Iterator[ResultStore]:
    """Yield the store to write, for data that may come from the result at a locked store.

    That result stays until the new one, in its work folder, is finished. One file is always
    replaced so.
    """
    if store.resumable or not store.status or store.location != store.target:
        yield store
        return
    folder, place = store.folder, store.folder.work / REPLACEMENT
    folder.lease.remove(place)
    new = copy.copy(store)
    new.target, new.location, new._work = place, place, place / WORK_FOLDER
    try:
        with new.locked():
            new.journal = store.journal
            yield new
    except BaseException:
        with contextlib.suppress(OSError):
            folder.lease.remove(place)
            store.journal.has_begun = False
        raise
    try:
        folder.replace_by_new(executor, keeps_others=store.request.repair)
    except OSError as error:
        remedy = "the same call puts the new one in its place"
        raise JobError(f"cannot replace {store.target} ({error}); {remedy}") from error


def _finish_replacement(store: ResultStore) -> None:
    """Once the earlier result is given up, the new one may be the only copy of its data."""
    if store.status and store.status.job == NO_JOB:
        new = store.folder.work / REPLACEMENT
        if (status := ResultStatus.from_attributes(group_attributes(new), new)) and status.finished:
            store.folder.replace_by_new(Threads())
            raise TargetExistsError(
                f"a stopped call had computed a new {store.target}, which is now in its place; "
                "repeat this call only if that is to be replaced too"
            )


def _begun_by(work: Location) -> str:
    """Return the `command` that began a result with `overwrite`, if one did."""
    content = ((work / COMMAND_FILE).read() or b"").decode(errors="replace")
    return content if content.isalnum() else ""


def _array_paths(files: Mapping[str, bytes]) -> list[str]:
    return [name.rpartition("/")[0] for name in files if _is_array_metadata(name, files[name])]


def _is_array_metadata(name: str, content: bytes) -> bool:
    if name.endswith("/zarr.json"):
        return bool(json.loads(content)["node_type"] == "array")
    return name.endswith("/.zarray")
