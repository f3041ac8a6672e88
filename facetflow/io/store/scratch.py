"""Temporary storage for whole-image algorithms. `tiling.context.Scratch` describes the methods."""

import atexit
import dataclasses
import json
import shutil
import tempfile

import dask
import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec

from facetflow.io.locations import Location
from facetflow.io.store.lease import Lease
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.boxes import Shape


@dataclasses.dataclass(frozen=True)
class StoredScratch:
    """Zarr arrays and JSON files in a folder that all workers see."""

    location: Location
    lease: Lease | None = None

    @classmethod
    def temporary(cls) -> "StoredScratch":
        """Return a folder under Dask's `temporary-directory`, kept until Python exits."""
        parent = dask.config.get("temporary-directory", None)
        folder = tempfile.mkdtemp(prefix="facetflow-", dir=parent)
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return cls(Location.of(folder))

    def for_step(self, number: int) -> "StoredScratch":
        """Return the part that belongs to one step of a pipeline."""
        return StoredScratch(self.location / f"step-{number}", self.lease)

    def array(self, name: str, shape: Shape, dtype: DTypeLike, chunk: Shape) -> ZarrArray:
        location = self.location / name

        def create() -> None:
            # Solves rewrite their float64 values again and again, and those hardly compress.
            zarr.create_array(
                location.store(),
                shape=shape,
                dtype=np.dtype(dtype),
                chunks=boxes.padded(chunk, len(shape), 1),
                compressors=None if np.dtype(dtype) == np.float64 else BloscCodec(cname="lz4"),
                fill_value=0,
            )

        if (location / "zarr.json").read() is None:
            location.with_retries(create)
        return ZarrArray.open(location)

    def save(self, key: str, value: object) -> None:
        self._file(key).write(json.dumps([value], default=dataclasses.asdict).encode())

    def load(self, key: str) -> object:
        if not (content := self._file(key).read()):
            raise KeyError(key)
        return json.loads(content)[0]

    def _file(self, key: str) -> Location:
        return self.location / "notes" / key

    def discard(self, prefix: str) -> None:
        for name in self.location.children():
            if name.startswith(prefix):
                (self.location / name).remove()

    def check_ownership(self) -> None:
        if self.lease:
            self.lease.check()


class MemoryScratch:
    """NumPy arrays, for an image that is in memory anyway. Nothing is kept for a later run."""

    def array(self, name: str, shape: Shape, dtype: DTypeLike, chunk: Shape) -> np.ndarray:
        return np.zeros(shape, dtype)

    def save(self, key: str, value: object) -> None:
        pass

    def load(self, key: str) -> object:
        raise KeyError(key)

    def discard(self, prefix: str) -> None:
        pass

    def check_ownership(self) -> None:
        pass
