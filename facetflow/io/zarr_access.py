"""Read and write windows of a Zarr array from tasks.

Zarr hands every step to one event loop and on to a thread pool. With as many tasks as cores, those
hand-overs leave cores idle a quarter of the time, and they decode chunks side by side, which takes
memory that no plan counts. So for local stores, Zarr's coroutines run in the calling thread.
"""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.sync import sync
from zarr.storage import LocalStore


class TileReader:
    """A Zarr array that is read by slices."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, window: tuple[slice, ...]) -> NDArray[Any]:
        return _run(self.array, self.array.async_array.getitem(window))


class TileWriter:
    """Stores blocks that are made of whole stored objects, and therefore needs no lock."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        self.unit = array.shards or array.chunks
        self._array = array
        self._unchecked = array.with_config({"write_empty_chunks": True})

    def __setitem__(self, window: tuple[slice, ...], block: NDArray[Any]) -> None:
        # Zarr takes three passes to see if a chunk is empty; one number often shows it is not.
        single = self._array.shards is None and block.dtype.kind == "f"
        array = self._unchecked if single and np.isfinite(block.flat[0]) else self._array
        _run(array, array.async_array.setitem(window, block))


def _run(array: zarr.Array[Any], work: Coroutine[Any, Any, Any]) -> Any:
    if not isinstance(array.store, LocalStore) or _inside_a_loop():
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
