"""Adapters between Zarr's store objects and fsspec's file systems."""

import re
from collections.abc import AsyncIterator, Callable, Iterable
from typing import TypeVar

from fsspec import AbstractFileSystem
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, ObjectStore

from facetflow.io.checksums import crc
from facetflow.io.urls import StorageOptions
from facetflow.raster.arrays import JsonObject

ZARR_3_KEY = re.compile(r"(.*/)?(zarr\.json|c(/\d+)*)")

Item = TypeVar("Item")


class ReadOnlyStore(Store):
    """A store in which every read goes through `get`."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self) -> None:
        super().__init__(read_only=True)

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def set(self, key: str, value: Buffer) -> None:
        raise PermissionError(f"{self} is read-only")

    async def delete(self, key: str) -> None:
        raise PermissionError(f"{self} is read-only")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


class StoreView(ReadOnlyStore):
    """A view of another store.

    Zarr's own `WrapperStore` hands each way of reading that a later Zarr adds straight to the
    wrapped store, past the `get` of a subclass.
    """

    def __init__(self, store: Store, path: str = "") -> None:
        super().__init__()
        self.store, self.path = store, path
        self._prefix = f"{path}/" if path else ""

    def __str__(self) -> str:
        return f"{self.store}/{self.path}"

    @property
    def supports_consolidated_metadata(self) -> bool:
        return self.store.supports_consolidated_metadata

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if not can_hold(self.store, key := self._prefix + key):
            return None
        return await self.store.get(key, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        return can_hold(self.store, key := self._prefix + key) and await self.store.exists(key)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.store.list_dir((self._prefix + prefix).rstrip("/"))

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in self.store.list_prefix(self._prefix + prefix):
            yield key.removeprefix(self._prefix)


def is_icechunk(store: Store) -> bool:
    return type(store).__module__.startswith("icechunk")


def can_hold(store: Store, key: str) -> bool:
    """Return False for a key of which the store would raise an error, rather than lack it."""
    return bool(ZARR_3_KEY.fullmatch(key) if is_icechunk(store) else key)


def address_of(store: Store) -> tuple[str, StorageOptions] | None:
    """Return the path or URL that a store only wraps, with its options; None for other stores."""
    if isinstance(store, LocalStore):
        return str(store.root), {}
    if isinstance(store, ObjectStore) and type(store.store).__name__ == "LocalStore":
        return str(store.store.prefix or "/"), {}
    if isinstance(store, FsspecStore):
        files = getattr(store.fs, "sync_fs", store.fs)
        options = {k: v for k, v in files.storage_options.items() if k != "asynchronous"}
        return files.unstrip_protocol(store.path), options
    return None


def store_name(store: Store) -> str:
    """Return a name for a store that stays the same between runs, if the store outlives them."""
    if is_icechunk(store):
        session = store.session  # type: ignore[attr-defined]
        changed = " with changes" if session.has_uncommitted_changes else ""
        return f"icechunk {session.branch or 'snapshot'} {session.snapshot_id}{changed}"
    text = str(store)
    return f"memory {id(store)}" if re.search(r"memory://|MemoryStore", text) else text


class StoreFileSystem(AbstractFileSystem):
    """A Zarr store object as a file system, with those methods that a `Location` calls."""

    protocol, cachable = "store", False

    def __init__(self, store: Store) -> None:
        super().__init__()
        self.store = store

    def cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        found = sync(StoreView(self.store).get(path, default_buffer_prototype()))
        if found is None:
            raise FileNotFoundError(path)
        return found.to_bytes()[start:end]

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite") -> None:
        if mode == "create" and sync(self.store.exists(path)):
            raise FileExistsError(path)
        sync(self.store.set(path, default_buffer_prototype().buffer.from_bytes(value)))

    def rm_file(self, path: str) -> None:
        if self._is_file(path):
            sync(self.store.delete(path))

    def remove_folder(self, path: str) -> None:
        sync(self.store.delete_dir(path))

    def _is_file(self, path: str) -> bool:
        return sync(StoreView(self.store).exists(path))

    def ls(self, path: str, detail: bool = False) -> list[str]:
        return _collect(lambda: self.store.list_dir(path))

    def info(self, path: str) -> JsonObject:
        if self._is_file(path):
            return {"type": "file", "size": sync(self.store.getsize(path))}
        if not self.ls(path):
            raise FileNotFoundError(path)
        return {"type": "directory"}

    def keys_below(self, path: str) -> list[str]:
        return sorted(_collect(lambda: self.store.list_prefix(f"{path}/" if path else "")))

    def find(self, path: str, detail: bool = False) -> dict[str, JsonObject]:
        """Return each key below a path, with something that changes when its value does."""
        if isinstance(self.store, ObjectStore):
            listed = (each for page in self.store.store.list(path or None) for each in page)
            return {each["path"]: {"size": each["size"], "etag": each["e_tag"]} for each in listed}
        session = getattr(self.store, "session", None) if is_icechunk(self.store) else None
        if session and not session.has_uncommitted_changes:
            return {key: {"size": 0, "etag": session.snapshot_id} for key in self.keys_below(path)}
        return {key: {"size": 0, "etag": crc(self.cat_file(key))} for key in self.keys_below(path)}


def _collect(listing: Callable[[], AsyncIterator[Item]]) -> list[Item]:
    """Return all of a listing. Some stores can begin one only inside an event loop."""

    async def collect() -> list[Item]:
        return [each async for each in listing()]

    return sync(collect())
