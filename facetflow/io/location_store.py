"""The Zarr store at a URL. It reads as every other reader does, with the same retries."""

import asyncio
import functools
import os
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, Self

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype

from facetflow.errors import DeniedError
from facetflow.io.retries import Result
from facetflow.io.zarr_stores import ReadOnlyStore

METADATA_KEYS = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
TASKS_SERVED = 8  # A process makes as many requests at once as so many tasks would.


class Readable(Protocol):
    """What the store needs of a `Location`."""

    @property
    def requests_at_once(self) -> int: ...
    def __truediv__(self, name: str) -> Self: ...
    def read(self) -> bytes | None: ...
    def read_range(self, start: int, size: int) -> bytes: ...
    def tail(self, size: int) -> bytes: ...
    def size(self) -> int: ...
    def children(self) -> list[str]: ...
    def file_names(self) -> Iterator[str]: ...


class LocationStore(ReadOnlyStore):
    def __init__(self, location: Readable) -> None:
        super().__init__()
        self.location = location

    def __str__(self) -> str:
        return str(self.location)

    async def _ask(self, request: Callable[[], Result]) -> Result:
        threads = _threads(TASKS_SERVED * max(self.location.requests_at_once, 1), os.getpid())
        return await asyncio.get_running_loop().run_in_executor(threads, request)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            content = await self._ask(functools.partial(_read, self.location / key, byte_range))
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        except DeniedError:
            # Zarr asks for the metadata of both its versions. A chunk that is denied may exist, so
            # it is never taken for absent.
            if key.endswith(METADATA_KEYS):
                return None
            raise
        return None if content is None else prototype.buffer.from_bytes(content)

    async def exists(self, key: str) -> bool:
        return bool(await self._ask((self.location / key).size))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._ask((self.location / prefix.strip("/")).children):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = prefix.strip("/")
        for name in await self._ask(lambda: sorted((self.location / folder).file_names())):
            yield f"{folder}/{name}".lstrip("/")


def _read(file: Readable, span: ByteRequest | None) -> bytes | None:
    match span:
        case RangeByteRequest(start, end):
            return file.read_range(start, end - start)
        case SuffixByteRequest(size):
            return file.tail(size)
        case OffsetByteRequest(start):
            return (content := file.read()) and content[start:]
    return file.read()


@functools.cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    """They last, and so keep their connections. A forked process needs its own."""
    return ThreadPoolExecutor(count, "facetflow-request")
