"""Read and write boxes of a Zarr array from tasks.

Zarr hands every step to one event loop and on to a thread pool. With as many tasks as cores, those
hand-overs leave cores idle a quarter of the time, and they decode chunks side by side, which takes
memory that no plan counts. So for local stores, Zarr's coroutines run in the calling thread.
"""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.core.metadata import ArrayMetadata, ArrayV2Metadata
from zarr.core.sync import sync
from zarr.storage import StorePath, WrapperStore

from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Index, Shape

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class ZarrArray:
    """A Zarr array that is indexed by boxes, and that pickles as its location and its metadata.

    Writes take no lock, so two that run at once must not share a chunk or shard.
    """

    location: Location
    metadata: ArrayMetadata

    @classmethod
    def open(cls, location: Location) -> "ZarrArray":
        return cls(
            location, location.with_retries(lambda: zarr.open_array(location.store(True))).metadata
        )

    @property
    def shape(self) -> Shape:
        return tuple(self.metadata.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.metadata.dtype.to_native_dtype())

    @property
    def chunks(self) -> Shape:
        return tuple(self.metadata.chunks)

    @property
    def object_shape(self) -> Shape:
        """The shape of a stored object: a shard if there are any, or else a chunk."""
        return tuple(self.metadata.shards or self.metadata.chunks)

    @property
    def is_sharded(self) -> bool:
        return self.object_shape != self.chunks

    def key(self, index: Index) -> str:
        """Return the relative path of the stored object with this index."""
        return str(self.metadata.encode_chunk_key(index))

    def object_location(self, index: Index) -> Location:
        return self.location / self.key(index)

    def __getitem__(self, box: Box) -> np.ndarray:
        try:
            return np.asarray(self._run(lambda array: array.getitem(box)))
        except (OSError, MemoryError) as error:
            if "gzip" not in type(error).__module__:
                raise
            failure: Exception = error
        except Exception as error:  # Each codec has errors of its own.
            failure = error
        # Read the objects one by one, to name the one that is damaged.
        parts = list(boxes.split(box, self.object_shape))
        for part in parts if len(parts) > 1 else ():
            self[part]
        damaged = self.object_location(boxes.cell_index(box, self.object_shape))
        raise InputError(f"chunk {damaged} is damaged ({failure}); restore it")

    def __setitem__(self, box: Box, block: np.ndarray) -> None:
        # Zarr takes three passes to see if a chunk is empty; one number often shows it is not.
        occupied = not self.is_sharded and block.dtype.kind == "f" and np.isfinite(block.flat[0])
        self._run(lambda array: array.setitem(box, block), write_empty_chunks=bool(occupied))

    def _run(
        self, work: Callable[[zarr.AsyncArray], Coroutine[None, None, Result]], **config: bool
    ) -> Result:
        store = self.location.store()
        metadata = self.metadata
        last = metadata.compressor if isinstance(metadata, ArrayV2Metadata) else metadata.codecs[-1]
        if "Blosc" in type(last).__name__:
            store = _BloscGuard(store)
        array = zarr.AsyncArray(self.metadata, StorePath(store), config or None)  # type: ignore[arg-type]
        run = sync if self.location.scheme else run_in_this_thread
        return self.location.with_retries(lambda: run(work(array)))


class _BloscGuard(WrapperStore[Store]):
    """Blosc trusts the length in its header, and would read past the end of a cut chunk."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await super().get(key, prototype, byte_range)
        if value is None:
            return None
        if len(value) < max(16, int.from_bytes(value[12:16].to_bytes(), "little")):
            raise ValueError("it is cut short")
        return value


def run_in_this_thread(work: Coroutine[None, None, Result]) -> Result:
    """Run one of Zarr's coroutines in this thread, unless that has an event loop already."""
    if _has_event_loop():
        return sync(work)
    loop = asyncio.new_event_loop()
    loop.set_default_executor(_InlineExecutor())
    try:
        return loop.run_until_complete(work)
    finally:
        if pending := asyncio.all_tasks(loop):  # After a failure, the other chunks' steps.
            loop.run_until_complete(asyncio.gather(*pending, return_exceptions=True))
        loop.close()


def _has_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class _InlineExecutor(ThreadPoolExecutor):
    """Runs each call at once, in the thread that submits it."""

    def submit(
        self,
        function: Callable[Arguments, Result],
        /,
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(function(*arguments, **keywords))
        except Exception as error:
            future.set_exception(error)
        return future
