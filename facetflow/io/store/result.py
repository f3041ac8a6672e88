"""The life of a result store: claimed, created, filled tile by tile, and finished.

Each step leaves a store that the same job can take up again, wherever it was killed.
"""

import contextlib
import hashlib
import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from facetflow.io.formats.zarr.writer import Layout, metadata_files
from facetflow.io.locations import Location
from facetflow.io.store import lease, targets
from facetflow.io.store.lease import Lease
from facetflow.io.store.status import NO_JOB, ResultStatus
from facetflow.io.store.targets import ROOT_FILES, WORK
from facetflow.io.zarr_array import Index, ZarrArray
from facetflow.raster import boxes
from facetflow.raster.boxes import Box


def digest(*described: Any) -> str:
    """Return the name of a job, from all that its result depends on."""
    text = json.dumps(described, default=str, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class ResultStore:
    """A target that has been checked; nothing is written until it is claimed.

    An unfinished result of `job` is resumed, and one of the job `superseded` is replaced.
    """

    def __init__(
        self,
        location: Location,
        sources: Sequence[Location],
        job: str,
        overwrite: bool,
        superseded: str = NO_JOB,
    ) -> None:
        self.location, self.work = location, location / WORK
        self._sources, self._job, self._overwrite = sources, job, overwrite
        self._superseded = superseded
        self.resumable = self._check()

    @staticmethod
    def working_location(target: Location) -> Location:
        """Return where the result for a target lies while it is unfinished."""
        return target

    def _check(self) -> bool:
        found = targets.check_target(
            self.location, self._sources, (self._job, self._superseded), overwrite=self._overwrite
        )
        return found == ResultStatus(self._job) and not self._overwrite

    @contextlib.contextmanager
    def claimed(self) -> Iterator[Lease]:
        """Keep other jobs away. If nothing gets written, no trace is left."""
        local = () if self.location.scheme else (self.location.path, *self.location.path.parents)
        made = [each for each in local if not each.exists()]
        try:
            with lease.hold(self.work / "lease") as held:
                self.resumable = self._check()  # Another job may have come and gone.
                yield held
        finally:
            for folder in (self.work.path, *made) if local else ():
                with contextlib.suppress(OSError):
                    folder.rmdir()

    def arrange(self, dims: Sequence[Hashable]) -> tuple[Hashable, ...]:
        """Return the order in which the format wants the dimensions of an image."""
        return tuple(dims)

    def describe(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        """Return every file but the images' pixels, or refuse what the format cannot hold."""
        return metadata_files(dataset, layout)

    def begun_unit(self, names: Sequence[str]) -> tuple[int, ...]:
        """Return the shape of the stored objects of a result that can be resumed."""
        return self.array(names[0]).unit

    def create(self, files: Mapping[str, bytes]) -> None:
        """Write a store's metadata and coordinates, in place of any result that is there."""
        self._restamp(ResultStatus(NO_JOB))
        self._empty_work(keep=self.scratch().name)
        for name in self.location.children():
            if name not in (WORK, *ROOT_FILES):
                (self.location / name).remove()
        for name in ROOT_FILES:
            if name in files:
                (self.location / name).write(_stamped(name, files[name], ResultStatus(NO_JOB)))
        for name in set(ROOT_FILES) - set(files):
            (self.location / name).remove()
        for name in files.keys() - set(ROOT_FILES):
            (self.location / name).write(files[name])
        self._restamp(ResultStatus(self._job))

    def scratch(self) -> Location:
        """Return the folder for a solve's data, which holds what an earlier run of the job left."""
        return self.work / f"scratch-{self._job}"

    def array(self, name: str) -> ZarrArray:
        return ZarrArray.open(self.location / name)

    def finish(self, each: Any) -> None:
        """Mark the result as whole, and remove what only served to resume it.

        `each` maps a task over items, for formats that have more to compute.
        """
        if not self.location.scheme:
            for partial in self.location.path.rglob("*.partial"):
                partial.unlink(missing_ok=True)
        self._restamp(ResultStatus(self._job, finished=True))
        self._empty_work()

    def _empty_work(self, keep: str = "") -> None:
        for name in self.work.children():
            if not name.startswith("lease") and name != keep:
                (self.work / name).remove()

    def _restamp(self, stamp: ResultStatus) -> None:
        for name in ROOT_FILES:
            if content := (self.location / name).read():
                (self.location / name).write(_stamped(name, content, stamp))


def _stamped(name: str, content: bytes, stamp: ResultStatus) -> bytes:
    """Return a root metadata file with the stamp among its attributes."""
    document = attrs = json.loads(content)
    path = {"zarr.json": ["attributes"], ".zmetadata": ["metadata", ".zattrs"], ".zattrs": []}
    if name not in path:
        return content
    for key in path[name]:
        attrs = attrs.setdefault(key, {})
    attrs.update(stamp.attributes())
    return json.dumps(document, indent=2).encode()


@dataclass(frozen=True)
class TileCheckpoint:
    """Writes the outputs of a tile, and then a record that it is done.

    An absent chunk proves nothing, as Zarr leaves out empty ones. A record is an empty file named
    for the tile and for the sizes of its stored objects, so one listing finds all that is done, and
    an object that a crash cut short no longer matches.
    """

    records: Location
    arrays: Mapping[str, ZarrArray]
    lease: Lease

    @property
    def unit(self) -> tuple[int, ...]:
        return next(iter(self.arrays.values())).unit

    def commit(self, tile: Box, results: Mapping[str, NDArray[Any]]) -> None:
        """Store a tile's results; none at all stand for a tile that is all missing."""
        self.lease.confirm()
        index = boxes.index_of(tile, self.unit)
        stored = {name: array.location / array.key(index) for name, array in self.arrays.items()}
        for name, result in results.items():
            if self.arrays[name].chunks != self.unit:  # Zarr reads a shard before rewriting it.
                stored[name].remove()
            self.arrays[name][tile] = result
        sizes = {name: place.size() if results else 0 for name, place in stored.items()}
        (self.records / _record(index, sizes)).write(b"")

    def done(self) -> set[Index]:
        """Return the tiles whose records match what is stored."""
        sizes = {
            name: {key: size for key, size, _ in array.location.walk()}
            for name, array in self.arrays.items()
        }
        records = {name for name, _, _ in self.records.walk() if not name.endswith(".partial")}
        recorded = {tuple(map(int, name.partition("_")[0].split("/"))) for name in records}

        def as_stored(index: Index) -> str:
            found = {
                name: sizes[name].get(each.key(index), 0) for name, each in self.arrays.items()
            }
            return _record(index, found)

        return {index for index in recorded if as_stored(index) in records}


def _record(index: Index, sizes: Mapping[str, int]) -> str:
    return "_".join(["/".join(map(str, index)), *(str(sizes[name]) for name in sorted(sizes))])
