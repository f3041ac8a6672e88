"""The Zarr group of a result while it is locked: its status, its manifest and its work folder."""

import functools
import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from facetflow.errors import JobError
from facetflow.io import checksums
from facetflow.io.locations import Location
from facetflow.io.store import manifest
from facetflow.io.store.lease import LEASE_FILE, Lease
from facetflow.io.store.manifest import ArrayChecksums, Manifest
from facetflow.io.store.removal import remove_folder
from facetflow.io.store.report import REPORT_FILE
from facetflow.io.store.status import NO_JOB, ROOT_FILES, ResultStatus
from facetflow.io.store.targets import COMMAND_FILE, WORK_FOLDER
from facetflow.io.zarr_array import ZarrArray
from facetflow.tiling.executors import Executor

REPLACEMENT = "replacement"  # In the work folder: a new result, while the earlier one is kept.
CLEARED = ".cleared"  # In that: nothing of the earlier result is left to delete but its namesakes.


@dataclass(frozen=True)
class ResultFolder:
    location: Location
    work: Location  # For all that serves only to resume the job.
    lease: Lease
    executor: Executor | None = None  # Set if the work folder is large enough for it to delete.

    def path_of(self, array: ZarrArray) -> str:
        return array.location.path_from(self.location)

    def write_root(self, files: Mapping[str, bytes], status: ResultStatus, listing: str) -> None:
        """Write the group's own metadata, with a status and the path of its manifest."""
        for name in filter(files.__contains__, ROOT_FILES):
            content = status.added_to(name, files[name], {manifest.ATTRIBUTE: listing or None})
            self.lease.write(self.location / name, content, durable=True)

    def confirm(self, written: ArrayChecksums) -> ArrayChecksums:
        """Make sure that an array holds the objects that the tasks wrote, and no others."""
        missing, extra = written.compare_with_listing()
        if missing:
            raise JobError(
                f"{written.array.object_location(missing[0])} was written, and is not there; if "
                "all workers share that storage, the same command finishes the job"
            )
        for index in extra:
            self.lease.remove(written.array.object_location(index))
        return written

    def write_manifest(
        self, path: str, files: Mapping[str, bytes], written: Iterable[ArrayChecksums]
    ) -> None:
        """Write the list of all files, once they are on the disk. An empty path skips the list."""
        small = {name: files[name] for name in sorted(files) if name not in ROOT_FILES}
        self.lease.flush(self.location / name for name in small)
        entries = itertools.chain(
            ((n, manifest.checksum_of_root(n, files[n])) for n in ROOT_FILES if n in files),
            ((name, checksums.checksum(content)) for name, content in small.items()),
            (
                (f"{self.path_of(each.array)}/{each.array.key(index)}", checksum)
                for each in written
                for index, checksum in each.stored()
            ),
        )
        if path:
            self.lease.write(self.location / path, Manifest.of(entries).content, durable=True)

    def disown(self) -> None:
        """Mark the group as no job's, so that nothing in it is ever kept."""
        for name in ROOT_FILES:
            if content := (self.location / name).read():
                try:
                    disowned = ResultStatus(NO_JOB).added_to(name, content)
                except ValueError:
                    continue
                self.lease.write(self.location / name, disowned, durable=True)

    def delete(self, only: Collection[str] | None = None, keep: str = "") -> None:
        """Delete the group's members, or only these, and all of the work folder but `keep`."""
        self.disown()
        for name in self.location.children():
            if name not in (WORK_FOLDER, *ROOT_FILES) and (only is None or name in only):
                self.lease.remove(self.location / name)
        self.empty_work(keep)

    def empty_work(self, keep: str = "", prefix: str = "") -> None:
        """Delete what starts so in the work folder, but for the lease, the report and `keep`."""
        for name in sorted(self.work.children(), key=lambda name: name == COMMAND_FILE):
            is_kept = name.startswith(LEASE_FILE) or name in (keep, REPORT_FILE)
            if name.startswith(prefix) and not is_kept:
                remove_folder(self.work / name, self.lease, self.executor)

    def replace_by_new(self, executor: Executor, keeps_others: bool = False) -> None:
        """Put the finished result at `REPLACEMENT` in this one's place. It can be repeated.

        With `keeps_others`, members that the new one lacks stay.
        """
        new = self.work / REPLACEMENT
        if not (keeps_others or (new / CLEARED).exists()):
            self.delete(keep=REPLACEMENT)
        self.lease.write(new / CLEARED, b"", durable=True)
        self.disown()
        for name in set(new.children()) - {CLEARED, *ROOT_FILES}:
            self.lease.remove(self.location / name)
            if not self.location.scheme:
                self.lease.move(new / name, self.location / name)
        files = (name for name in new.file_names() if name not in (CLEARED, *ROOT_FILES))
        list(executor.map(functools.partial(self._copy, new), files))
        for name in ROOT_FILES:  # These hold the status, so they come last.
            self._copy(new, name)
        for name in ROOT_FILES:  # An object store deletes a folder file by file.
            self.lease.remove(new / name)
        self.empty_work()

    def _copy(self, folder: Location, name: str) -> None:
        if (content := (folder / name).read()) is not None:
            self.lease.write(self.location / name, content, durable=True)
        elif name in ROOT_FILES:
            self.lease.remove(self.location / name)
        else:
            raise JobError(f"{folder / name} was written, and is not there")
