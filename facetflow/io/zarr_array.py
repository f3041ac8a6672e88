"""Read and encode boxes of a Zarr array from tasks.

On a mounted disk, common chunks are decoded by `zarr_chunks`, and for the others Zarr's coroutines
run in the calling thread.
"""

import contextlib
import functools
import json
import math
import operator
import os
import re
import socket
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass

import numpy as np
import zarr
from numcodecs import blosc
from numcodecs.errors import UnknownCodecError
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.core.metadata import ArrayMetadata, ArrayV2Metadata, ArrayV3Metadata
from zarr.core.sync import sync
from zarr.storage import MemoryStore, StorePath

from facetflow.errors import DamagedChunkError, InputError, JobError
from facetflow.io import local_files
from facetflow.io.coroutines import Result, run_in_this_thread
from facetflow.io.locations import Location
from facetflow.io.object_set import ObjectSet
from facetflow.io.zarr_chunks import ChunkCodec, is_cut_blosc
from facetflow.io.zarr_stores import StoreView
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Index, Shape

LEAST_READ_AHEAD = 2**20  # In bytes. For a smaller chunk, the hint costs more than it saves.
NUMBER = re.compile(r"\d+")
OBJECT_KEY = re.compile(r"(c[./])?\d+([./]\d+)*")


@dataclass(frozen=True)
class ZarrArray:
    """A Zarr array that is indexed by boxes, and that pickles as its location and its metadata.

    Zarr reads an absent chunk as the fill value, whether it was never written or its disk is gone.
    This class raises an error if the array itself is gone, or a chunk that was `listed`.
    """

    location: Location
    metadata: ArrayMetadata
    listed: ObjectSet | set[Index] | None = None  # The objects that are known to have existed.
    tries_nested_keys: bool = False  # Whether a chunk that is not at `0.1` may be at `0/1`.

    @classmethod
    def open(cls, location: Location) -> "ZarrArray":
        if not location.scheme and (content := (location / "zarr.json").read()):
            return cls(location, _metadata_in(content))
        array = location.with_retries(lambda: zarr.open_array(location.store(), mode="r"))
        return cls(location, array.metadata)

    @property
    def shape(self) -> Shape:
        return tuple(self.metadata.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.metadata.dtype.to_native_dtype())

    @property
    def chunks(self) -> Shape:
        return tuple(self.metadata.chunks)

    @functools.cached_property
    def object_shape(self) -> Shape:
        """The shape of a stored object: a shard if there are any, or else a chunk."""
        return tuple(self.metadata.shards or self.metadata.chunks)

    @functools.cached_property
    def object_counts(self) -> Shape:
        """The number of objects along each axis."""
        return boxes.cell_counts(self.shape, [max(size, 1) for size in self.object_shape])

    def key(self, index: Index) -> str:
        """Return the relative path of the stored object with this index."""
        return str(self.metadata.encode_chunk_key(index))

    def index_of(self, key: str) -> Index | None:
        """Return the index of the object with this relative path, or None for any other file."""
        if not OBJECT_KEY.fullmatch(key):
            return None
        index, counts = tuple(map(int, NUMBER.findall(key))), self.object_counts
        inside = len(index) == len(counts) and all(map(operator.lt, index, counts))
        return index if inside else None

    def object_location(self, index: Index) -> Location:
        return self.location / self.key(index)

    def object_box(self, index: Index) -> Box:
        return boxes.cell_at(index, self.object_shape, self.shape)

    def occupied(self, is_empty: Callable[[np.ndarray], bool]) -> Iterable[Box]:
        """Return the boxes of the `listed` objects, or the whole one unless the fill is empty."""
        fill = np.array([self.metadata.fill_value or 0], self.dtype)
        if self.listed is not None and is_empty(fill):
            return map(self.object_box, self.listed)
        return [boxes.whole(self.shape)]

    @functools.cached_property
    def _codec(self) -> ChunkCodec | None:
        return ChunkCodec.of(self.metadata)

    def __getitem__(self, box: Box) -> np.ndarray:
        if self._codec and not (self.location.scheme or self.tries_nested_keys):
            # Whatever goes wrong is tried again through Zarr, and named there.
            with contextlib.suppress(Exception):
                return self._read_files(box, self._codec)
        return self._read_through_zarr(box)

    def expect(self, box: Box) -> None:
        """Have a disk begin to read the large chunks under a box."""
        is_large = math.prod(self.chunks) * self.dtype.itemsize >= LEAST_READ_AHEAD
        if is_large and self.object_shape == self.chunks and not self.location.scheme:
            for index in boxes.indices(boxes.cells_under(box, self.chunks)):
                local_files.start_reading(self.location.path / self.key(index))

    def _read_files(self, box: Box, codec: ChunkCodec) -> np.ndarray:
        values, shape = np.empty(boxes.shape_of(box), self.dtype), self.object_shape
        for part in boxes.split(box, shape):
            out, index = values[boxes.relative_to(part, box)], boxes.cell_index(part, shape)
            key = self.key(index)
            path = f"{self.location.url}/{key}"
            try:
                with open(path, "rb", buffering=0) as file:  # noqa: PTH123 - A `Path` is slow.
                    codec.decode_into(out, file, part)
            except FileNotFoundError:
                described = f"{self.location.url}/{self.metadata_name}"
                if self.was_stored(key) or not os.path.lexists(described):
                    raise
                out[...] = codec.fill
        return values

    def was_stored(self, key: str) -> bool:
        """Return whether an object that is not found was `listed`, or is a link to nothing."""
        if self.listed is not None and self.index_of(key) in self.listed:
            return True
        return not self.location.scheme and os.path.islink(f"{self.location.url}/{key}")  # noqa: PTH114

    @property
    def metadata_name(self) -> str:
        return ".zarray" if isinstance(self.metadata, ArrayV2Metadata) else "zarr.json"

    def _read_through_zarr(self, box: Box) -> np.ndarray:
        try:
            return np.asarray(self._run(lambda array: array.getitem(box), self._reading_store()))
        except (OSError, MemoryError) as error:
            if "gzip" not in type(error).__module__:
                raise
            failure: Exception = error
        except Exception as error:  # Each codec has errors of its own.
            failure = error
        in_blosc = set(re.findall(r"'cname': '(\w+)'", str(self.metadata.to_dict())))
        absent = [failure.codec_id] if isinstance(failure, UnknownCodecError) else []
        if names := ", ".join(absent or in_blosc - set(blosc.list_compressors())):
            problem = f"{self.location} needs the codec {names}, which numcodecs lacks here"
            raise InputError(f"{problem}; install that, or store the array with another")
        # Read the objects one by one, to name the one that is damaged.
        parts = list(boxes.split(box, self.object_shape))
        for part in parts if len(parts) > 1 else ():
            self[part]
        damaged = self.object_location(boxes.cell_index(box, self.object_shape))
        raise DamagedChunkError(f"chunk {damaged} is damaged ({failure}); restore it")

    def encode(self, box: Box, block: np.ndarray) -> dict[str, np.ndarray | None]:
        """Return the new bytes of each object under a block, or None for one that is now empty."""
        parts = boxes.split(box, self.object_shape)
        are_whole = all(p == self.object_box(boxes.cell_index(p, self.object_shape)) for p in parts)
        # Zarr takes three passes to see if a chunk is empty; one number often shows it is not.
        is_sharded = self.object_shape != self.chunks
        occupied = not is_sharded and block.dtype.kind == "f" and np.isfinite(block.flat[0])
        if self._codec and occupied and are_whole and block.shape == self.chunks:
            return {self.key(boxes.cell_index(box, self.chunks)): self._codec.encode(block)}
        # What is replaced whole is not read, as it may be damaged.
        store = _CapturingStore(MemoryStore() if are_whole else self._reading_store())
        self._run(
            lambda array: array.setitem(box, block),
            store,
            write_empty_chunks=bool(occupied),
        )
        return store.captured

    def _reading_store(self) -> Store:
        metadata = self.metadata
        last = metadata.compressor if isinstance(metadata, ArrayV2Metadata) else metadata.codecs[-1]
        return _GuardedStore(self.location.store(), self, "Blosc" in type(last).__name__)

    def _run(
        self,
        work: Callable[[zarr.AsyncArray], Coroutine[None, None, Result]],
        store: Store,
        **config: bool,
    ) -> Result:
        array = zarr.AsyncArray(self.metadata, StorePath(store), config or None)  # type: ignore[arg-type]
        if self.location.scheme and self.location.store_object is None:
            return sync(work(array))  # That store retries each request.
        run = sync if self.location.scheme else run_in_this_thread
        return self.location.with_retries(lambda: run(work(array)))


@functools.lru_cache(16)
def _metadata_in(content: bytes) -> ArrayV3Metadata:
    """Zarr itself would hand this to another thread, and wait."""
    return ArrayV3Metadata.from_dict(json.loads(content))


class _GuardedStore(StoreView):
    """The store for one read of an array. It refuses what Zarr would misread without a word."""

    def __init__(self, store: Store, array: ZarrArray, is_blosc: bool) -> None:
        super().__init__(store)
        self._array, self._is_blosc, self._array_was_found = array, is_blosc, False

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            value = await super().get(key, prototype, byte_range)
            if value is None and self._array.tries_nested_keys:
                value = await super().get(key.replace(".", "/"), prototype, byte_range)
        except FileNotFoundError:  # The folder of a local store.
            raise self._gone() from None
        if value is None:
            await self._check_never_written(key, prototype)
        elif self._is_blosc and is_cut_blosc(value.as_numpy_array()):
            raise ValueError("it is cut short")
        return value

    async def _check_never_written(self, key: str, prototype: BufferPrototype) -> None:
        array = self._array
        if array.was_stored(key):
            raise self._gone()
        if array.listed is None and not self._array_was_found:
            self._array_was_found = True
            if await self.store.get(array.metadata_name, prototype) is None:
                raise self._gone()

    def _gone(self) -> JobError:
        return JobError(
            f"{self._array.location} is gone, or cannot be seen from {socket.gethostname()}; use "
            "storage that stays in place and that all workers share"
        )


class _CapturingStore(StoreView):
    """Keeps what Zarr would write, instead of writing it."""

    supports_writes = supports_deletes = True

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.captured: dict[str, np.ndarray | None] = {}

    @property
    def read_only(self) -> bool:
        return False

    async def set(self, key: str, value: Buffer) -> None:
        self.captured[key] = np.ascontiguousarray(value.as_numpy_array())

    async def delete(self, key: str) -> None:
        self.captured[key] = None
