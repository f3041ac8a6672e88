"""Read and write windows of a Zarr array from tasks.

Zarr hands every step to one event loop and on to a thread pool. With as many tasks as cores, those
hand-overs leave cores idle a quarter of the time, and they decode chunks side by side, which takes
memory that no plan counts. So for local stores, Zarr's coroutines run in the calling thread.
"""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.sync import sync
from zarr.storage import StorePath, WrapperStore

from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.raster import boxes
from facetflow.raster.boxes import Box

Index = tuple[int, ...]


@dataclass(frozen=True)
class ZarrArray:
    """A Zarr array that is used by slices, and that pickles as its place and its metadata.

    A write must cover whole stored objects, and then needs no lock.
    """

    location: Location
    metadata: Any

    @classmethod
    def open(cls, location: Location) -> "ZarrArray":
        return cls(
            location, location.with_retries(lambda: zarr.open_array(location.store(True))).metadata
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.metadata.dtype.to_native_dtype())

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self.metadata.chunks)

    @property
    def unit(self) -> tuple[int, ...]:
        """The shape of a stored object: a shard if there are any, or else a chunk."""
        return tuple(self.metadata.shards or self.metadata.chunks)

    def key(self, index: Index) -> str:
        return str(self.metadata.encode_chunk_key(index))

    def __getitem__(self, window: Box) -> NDArray[Any]:
        try:
            return self._run(lambda array: array.getitem(window))
        except (OSError, MemoryError) as error:
            if "gzip" not in type(error).__module__:
                raise
            failure: Exception = error
        except Exception as error:  # Each codec has errors of its own.
            failure = error
        parts = list(boxes.cells(window, self.unit))
        for part in parts if len(parts) > 1 else ():
            self[part]
        key = self.key(boxes.index_of(window, self.unit))
        raise InputError(f"chunk {self.location / key} is damaged ({failure}); restore it")

    def __setitem__(self, window: Box, block: NDArray[Any]) -> None:
        # Zarr takes three passes to see if a chunk is empty; one number often shows it is not.
        occupied = (
            self.unit == self.chunks and block.dtype.kind == "f" and np.isfinite(block.flat[0])
        )
        self._run(lambda array: array.setitem(window, block), write_empty_chunks=bool(occupied))

    def _run(self, work: Callable[[Any], Coroutine[Any, Any, Any]], **config: Any) -> Any:
        store = self.location.store()
        last = (getattr(self.metadata, "codecs", None) or [self.metadata.compressor])[-1]
        if "Blosc" in type(last).__name__:
            store = _BloscGuard(store)
        array = zarr.AsyncArray(self.metadata, StorePath(store), config or None)  # type: ignore[arg-type]
        run = sync if self.location.scheme else run_here
        return self.location.with_retries(lambda: run(work(array)))


class _BloscGuard(WrapperStore[Any]):
    """Blosc trusts the length in its header, and would read past the end of a cut chunk."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None:
            return None
        if len(value) < max(16, int.from_bytes(value[12:16].to_bytes(), "little")):
            raise ValueError("it is cut short")
        return value


def run_here(work: Coroutine[Any, Any, Any]) -> Any:
    """Run one of Zarr's coroutines in this thread, unless that has an event loop already."""
    if _inside_a_loop():
        return sync(work)
    loop = asyncio.new_event_loop()
    loop.set_default_executor(_Inline())
    try:
        return loop.run_until_complete(work)
    finally:
        if pending := asyncio.all_tasks(loop):  # After a failure, the other chunks' steps.
            loop.run_until_complete(asyncio.gather(*pending, return_exceptions=True))
        loop.close()


def _inside_a_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class _Inline(ThreadPoolExecutor):
    """Runs each call at once, in the thread that submits it."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*arguments, **keywords))
        except Exception as error:
            future.set_exception(error)
        return future
