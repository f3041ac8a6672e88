"""The life of a result: it is checked, locked, created, filled tile by tile, and finished.

Each step leaves a store that the same job can take up again, wherever it was killed.
"""

import contextlib
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import xarray as xr

from facetflow.io.locations import Location
from facetflow.io.store import lease, targets
from facetflow.io.store.checkpoint import TileCheckpoint
from facetflow.io.store.layout import Layout
from facetflow.io.store.lease import Lease
from facetflow.io.store.status import NO_JOB, ROOT_FILES, ResultStatus, group_attributes
from facetflow.io.store.targets import WORK_FOLDER
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import Dims

# Runs a task on each box, like the built-in `map`, but perhaps in parallel.
MapBoxes: TypeAlias = Callable[[Callable[[Box], None], Iterable[Box]], Iterable[None]]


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
    superseded: str = NO_JOB  # An unfinished result with this digest is always replaced.


class ResultStore(ABC):
    """A target that has been checked. While it is written, every format is a Zarr group."""

    # If true, only image variables are stored, and `save` puts their plane last.
    holds_only_images: ClassVar[bool] = True

    def __init__(self, target: Location, request: WriteRequest) -> None:
        self.target, self.request = target, request
        self.location = self.working_location(target)
        self.work = self.location / WORK_FOLDER
        self.resumable = self._check()

    @staticmethod
    def working_location(target: Location) -> Location:
        """Return where the Zarr group for a target lies while it is unfinished."""
        return target

    @classmethod
    def unfinished_attributes(cls, target: Location) -> Attributes:
        """Return the attributes of an unfinished result at a target; empty if there is none."""
        with contextlib.suppress(OSError):  # The constructor says what is wrong with a target.
            attrs = {} if target.is_http else group_attributes(cls.working_location(target))
            if (status := ResultStatus.from_attributes(attrs, target)) and not status.finished:
                return attrs
        return {}

    def dimension_order(self, dims: Dims) -> Dims:
        """Return the order in which the format stores the dimensions of an image."""
        return dims

    @abstractmethod
    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        """Return every file but the images' pixels, or refuse what the format cannot hold."""

    def array(self, name: str) -> ZarrArray:
        """Return the array into which a variable's tiles are written."""
        return ZarrArray.open(self.location / name)

    def stored_tile_shape(self, first_variable: str) -> Shape:
        """Return the shape of the tiles in which a resumable result was begun."""
        return self.array(first_variable).object_shape

    @property
    def scratch_location(self) -> Location:
        """The folder for temporary data, which holds whatever an earlier run of the job left."""
        return self.work / f"scratch-{self.request.job}"

    def checkpoint(self, names: Sequence[str], held: Lease) -> TileCheckpoint:
        return TileCheckpoint(self.work / "done", {name: self.array(name) for name in names}, held)

    def _check(self) -> bool:
        """Raise if the target may not be written; return whether it holds this job, unfinished."""
        job, overwrite = self.request.job, self.request.overwrite
        jobs = job, self.request.superseded
        found = targets.check_target(self.location, self.request.sources, jobs, overwrite=overwrite)
        return found == ResultStatus(job) and not overwrite

    @contextlib.contextmanager
    def locked(self) -> Iterator[Lease]:
        """Keep other jobs away. If nothing gets written, the folders made for it are removed."""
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

    def create(self, files: Mapping[str, bytes]) -> None:
        """Delete any result that is there, and write these `metadata_files` in its place."""
        self._set_status(ResultStatus(NO_JOB))
        self._empty_work_folder(keep=self.scratch_location.name)
        for name in self.location.children():
            if name not in (WORK_FOLDER, *ROOT_FILES):
                (self.location / name).remove()
        for name in ROOT_FILES:
            if name in files:
                (self.location / name).write(ResultStatus(NO_JOB).added_to(name, files[name]))
        for name in set(ROOT_FILES) - set(files):
            (self.location / name).remove()
        for name in files.keys() - set(ROOT_FILES):
            (self.location / name).write(files[name])
        self._set_status(ResultStatus(self.request.job))

    def finish(self, map_boxes: MapBoxes) -> None:
        """Mark the result as finished, and remove what only served to resume it.

        `map_boxes` is for formats that have more to compute first, such as a pyramid.
        """
        if not self.location.scheme:
            for partial in self.location.path.rglob("*.partial"):
                partial.unlink(missing_ok=True)
        self._set_status(ResultStatus(self.request.job, finished=True))
        self._empty_work_folder()

    def _empty_work_folder(self, keep: str = "") -> None:
        for name in self.work.children():
            if not name.startswith("lease") and name != keep:
                (self.work / name).remove()

    def _set_status(self, status: ResultStatus) -> None:
        for name in ROOT_FILES:
            if content := (self.location / name).read():
                (self.location / name).write(status.added_to(name, content))
