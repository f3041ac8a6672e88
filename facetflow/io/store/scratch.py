"""Temporary storage for whole-image algorithms. `tiling.context.Scratch` describes the methods."""

import atexit
import dataclasses
import json
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from facetflow.io import checksums
from facetflow.io.locations import Location
from facetflow.io.store import lease
from facetflow.io.store.lease import Lease
from facetflow.io.store.scratch_array import ScratchArray
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Box, Shape


def temporary_folder() -> Location:
    """Return a new folder under Dask's `temporary-directory`, kept until Python exits."""
    import dask

    parent = dask.config.get("temporary-directory", None)
    folder = tempfile.mkdtemp(prefix="facetflow-", dir=parent)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Location.of(folder)


@dataclasses.dataclass(frozen=True)
class StoredScratch:
    """Zarr arrays and JSON files in a folder that all workers see.

    Each note ends in a checksum of itself, so that no damaged one is ever used.
    """

    location: Location
    lease: Lease

    @classmethod
    def temporary(cls) -> "StoredScratch":
        folder = temporary_folder()
        return cls(folder, lease.acquire(folder, folder))

    def for_step(self, number: int) -> "StoredScratch":
        """Return the part that belongs to one step of a pipeline."""
        return StoredScratch(self.location / f"step-{number}", self.lease)

    def array(self, name: str, shape: Shape, dtype: DTypeLike, chunk: Shape) -> ScratchArray:
        location, files = self.location / name, dict[str, Buffer]()
        try:
            json.loads((location / "zarr.json").read() or b"")
        except ValueError:
            # Solves rewrite their float64 values again and again, and those hardly compress.
            compressors = [] if np.dtype(dtype) == np.float64 else [BloscCodec(cname="lz4")]
            zarr.create_array(
                MemoryStore(files),
                shape=shape,
                dtype=np.dtype(dtype),
                chunks=boxes.padded(chunk, len(shape), 1),
                compressors=[*compressors, Crc32cCodec()],
                fill_value=0,
            )
            self.lease.write(location / "zarr.json", files["zarr.json"].to_bytes())
        return ScratchArray(ZarrArray.open(location), self.lease)

    def require(self, array: ReadableArray, written: Iterable[Box]) -> None:
        cast(ScratchArray, array).require(written)

    def checksum(self, arrays: Sequence[ReadableArray], box: Box) -> int:
        total = 0
        for array in arrays:
            values = cast(ScratchArray, array).read_written(box)
            total = checksums.crc(np.ascontiguousarray(values), total)
        return total

    def save(self, key: str, value: object) -> None:
        text = json.dumps(value, default=dataclasses.asdict)
        self.lease.write(self._file(key), f"[{text}, {checksums.crc(text.encode())}]".encode())

    def load(self, key: str) -> object:
        try:
            value, *stored = json.loads(self._file(key).read() or b"")
        except (ValueError, TypeError):
            raise KeyError(key) from None
        if stored not in ([], [checksums.crc(json.dumps(value).encode())]):  # Format 1 has none.
            raise KeyError(key)
        return value

    def _file(self, key: str) -> Location:
        return self.location / "notes" / key

    def discard(self, prefix: str) -> None:
        for name in self.location.children():
            if name.startswith(prefix):
                self.lease.remove(self.location / name)

    def discard_if_zeroed(self) -> None:
        """Delete each step's part that has no checksums, if a power cut has zeroed a file of it.

        Only jobs of result format 1 left such parts.
        """
        for step in map(self.location.__truediv__, self.location.children()):
            arrays = [step / name for name in step.children() if name != "notes"]
            unchecked = [a for a in arrays if b"crc32c" not in ((a / "zarr.json").read() or b"")]
            files = (array / name for array in unchecked for name in array.file_names())
            if any(not any(f.head(64)) and not (f.read() or b"").strip(b"\0") for f in files):
                self.lease.remove(step)


class MemoryScratch:
    """NumPy arrays, for an image that is in memory anyway. Nothing is kept for a later run."""

    def array(self, name: str, shape: Shape, dtype: DTypeLike, chunk: Shape) -> np.ndarray:
        return np.zeros(shape, dtype)

    def require(self, array: ReadableArray, written: Iterable[Box]) -> None:
        pass

    def checksum(self, arrays: Sequence[ReadableArray], box: Box) -> int:
        return 0

    def save(self, key: str, value: object) -> None:
        pass

    def load(self, key: str) -> object:
        raise KeyError(key)

    def discard(self, prefix: str) -> None:
        pass
