"""Where a whole-image solve keeps its arrays, and the notes that let it resume."""

import atexit
import json
import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import zarr
from numpy.typing import DTypeLike

from facetflow.io.locations import Location
from facetflow.io.zarr_array import ZarrArray


def _nothing() -> None:
    pass


@dataclass(frozen=True)
class StoredScratch:
    """Zarr arrays in a folder that all workers see. What was never written reads as zero."""

    location: Location
    confirm: Callable[[], None] = _nothing  # Raises once the job may no longer write.

    @classmethod
    def temporary(cls) -> "StoredScratch":
        """Return a folder under Dask's `temporary-directory`, kept until Python exits."""
        folder = tempfile.mkdtemp(
            prefix="facetflow-", dir=dask.config.get("temporary-directory", None)
        )
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return cls(Location.of(folder))

    def part(self, name: str) -> "StoredScratch":
        return StoredScratch(self.location / name, self.confirm)

    def array(self, name: str, shape: Sequence[int], dtype: DTypeLike, chunk: Sequence[int]) -> Any:
        """Open an array, or create it; `chunk` is for the last axes."""
        place, chunks = self.location / name, (*[1] * (len(shape) - len(chunk)), *chunk)
        if (place / "zarr.json").read() is None:
            # Solves rewrite their values again and again, and those hardly compress.
            codecs: Any = None if np.dtype(dtype) == float else zarr.codecs.BloscCodec(cname="lz4")
            layout: Any = {"shape": shape, "dtype": dtype, "chunks": chunks, "compressors": codecs}
            place.with_retries(lambda: zarr.create_array(place.store(), **layout, fill_value=0))
        return ZarrArray.open(place)

    def recall(self, key: str) -> Any:
        """Return what was noted, in a list, or an empty list."""
        return json.loads((self.location / "notes" / key).read() or "[]")

    def note(self, key: str, value: Any) -> None:
        (self.location / "notes" / key).write(json.dumps([value]).encode())

    def discard(self, prefix: str) -> None:
        for name in self.location.children():
            if name.startswith(prefix):
                (self.location / name).remove()


@dataclass(frozen=True)
class MemoryScratch:
    """The same for an image that is in memory anyway."""

    confirm: Callable[[], None] = _nothing

    def array(self, name: str, shape: Sequence[int], dtype: DTypeLike, chunk: Sequence[int]) -> Any:
        return np.zeros(shape, dtype)

    def recall(self, key: str) -> Any:
        return []

    def note(self, key: str, value: Any) -> None:
        pass

    def discard(self, prefix: str) -> None:
        pass
