"""Temporary storage for whole-image algorithms. `tiling.context.Scratch` describes the methods."""

import atexit
import dataclasses
import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from facetflow.io import checksums
from facetflow.io.locations import Location
from facetflow.io.store import lease
from facetflow.io.store.lease import Lease
from facetflow.io.store.removal import remove_folder
from facetflow.io.store.scratch_array import ScratchArray
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Box, Shape
from facetflow.tiling.executors import Executor


def temporary_folder() -> Location:
    """Return a new folder under Dask's `temporary-directory`, kept until Python exits."""
    import dask

    parent = dask.config.get("temporary-directory", None)
    folder = tempfile.mkdtemp(prefix="facetflow-", dir=parent)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Location.of(folder)


@dataclasses.dataclass(frozen=True)
class RecordFolder:
    """`Records` as JSON files. Each ends in a checksum of itself, so no damaged one is used."""

    location: Location
    lease: Lease

    def save(self, key: str, value: object) -> None:
        text = json.dumps(value, default=dataclasses.asdict)
        content = f"[{text}, {checksums.crc(text.encode())}]".encode()
        self.lease.write(self.location / key, content, read_back=False)

    def load(self, key: str) -> object:
        try:
            value, checksum = json.loads((self.location / key).read() or b"")
        except (ValueError, TypeError):
            raise KeyError(key) from None
        if checksum != checksums.crc(json.dumps(value).encode()):
            raise KeyError(key)
        return value

    def names(self) -> Iterator[str]:
        return self.location.file_names()


@dataclasses.dataclass(frozen=True)
class StoredScratch:
    """Arrays and records in a folder that all workers see."""

    location: Location
    lease: Lease

    @classmethod
    def temporary(cls) -> "StoredScratch":
        folder = temporary_folder()
        return cls(folder, lease.acquire(folder, folder))

    def for_step(self, number: int) -> "StoredScratch":
        return StoredScratch(self.location / f"step-{number}", self.lease)

    def array(
        self, name: str, shape: Shape, dtype: DTypeLike, chunk: Shape, fill: float = 0
    ) -> ScratchArray:
        chunks = boxes.padded(chunk, len(shape), 1)
        return ScratchArray(self.location / name, self.lease, shape, np.dtype(dtype), chunks, fill)

    def require(self, array: ReadableArray, written: Iterable[Box]) -> None:
        cast(ScratchArray, array).require(written)

    def checksum(self, arrays: Sequence[ReadableArray], box: Box) -> int:
        total = 0
        for array in arrays:
            values = cast(ScratchArray, array).read_written(box)
            total = checksums.crc(np.ascontiguousarray(values), total)
        return total

    def records(self, name: str) -> RecordFolder:
        return RecordFolder(self.location / "notes" / name.replace(" ", "-"), self.lease)

    def save(self, key: str, value: object) -> None:
        self.records("").save(key, value)

    def load(self, key: str) -> object:
        return self.records("").load(key)

    def discard(self, prefix: str, executor: Executor | None = None) -> None:
        for name in self.location.children():
            if name.startswith(prefix):
                remove_folder(self.location / name, self.lease, executor)
