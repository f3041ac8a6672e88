"""Read, write and list local paths, URLs and Zarr store objects alike."""

import contextlib
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeAlias, cast

import fsspec
import zarr
from fsspec.spec import AbstractBufferedFile
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import LocalStore, ObjectStore, StorePath, WrapperStore, ZipStore

from facetflow.errors import DeniedError, InputError, JobError, redact
from facetflow.io import checksums, local_files, remote_files, urls, zarr_stores
from facetflow.io.addresses import Address, Mount
from facetflow.io.checksums import Checksum
from facetflow.io.gdal_paths import without_gdal_prefixes
from facetflow.io.location_store import LocationStore
from facetflow.io.remote_files import Listed
from facetflow.io.urls import StorageOptions
from facetflow.io.zarr_stores import StoreFileSystem, StoreView
from facetflow.raster.arrays import JsonObject

PathOrUrl: TypeAlias = str | os.PathLike[str]
Place: TypeAlias = PathOrUrl | Store | StorePath | zarr.Group  # A source or a target, as given.


@dataclass(frozen=True)
class FileInfo:
    """What a file system knows of a file or folder. Each gives only some of the last three."""

    is_file: bool
    size: int | None
    modified: float | None = None
    etag: str | None = None

    @classmethod
    def of(cls, details: JsonObject, is_remote: bool = True) -> "FileInfo":
        """Translate what fsspec says."""
        version = remote_files.version_of(details) if is_remote else None
        is_file = details.get("type") == "file"
        return cls(is_file, details.get("size"), details.get("mtime"), version or None)


@dataclass(frozen=True, repr=False)
class Location(Address):
    """An address, with the means to read, write and list what is there."""

    @classmethod
    def of(cls, place: "Place | Location", options: StorageOptions | None = None) -> "Location":
        """Resolve what a user gave. Paths become absolute, as workers start in other folders."""
        if isinstance(place, Location):
            return place
        if isinstance(place, zarr.Group | StorePath):
            return _of_store(place.store) / place.path
        if isinstance(place, Store):
            return _of_store(place)
        if not isinstance(place, str | os.PathLike):
            raise InputError(f"expected a path, a URL or a Zarr store, not {type(place).__name__}")
        text = without_gdal_prefixes(os.fspath(place))
        if urls.is_chained(text):
            return _of_chained_url(text, options or {})
        if urls.is_url(text):
            path = urls.local_path(text)
            return cls(*urls.parse(text, options or {})) if path is None else cls.of(path)
        return cls(Path(text).expanduser().resolve().as_posix())

    def store(self) -> Store:
        """Return the Zarr store at this location, for reading."""
        if (given := self.store_object) is not None:
            return StoreView(given, self.key)
        return LocationStore(self) if self.scheme else LocalStore(self.path, read_only=True)

    def file(self, size: int | None = None) -> IO[bytes]:
        """Open the file for reading. Its `size`, if a listing gave it, spares S3 a request."""
        if self.scheme == "memory":  # It hands all threads one object, with one position.
            return io.BytesIO(self.files.cat_file(self.key))
        if size or self.can_rename:  # The files of SFTP's driver do not behave as Python's do.
            return AbstractBufferedFile(self.files, self.key, block_size=2**18, size=size)
        return self.files.open(self.key, "rb", block_size=2**18)

    def head(self, size: int) -> bytes:
        """Return the file's first bytes."""
        return self.read_range(0, size)

    def read_range(self, start: int, size: int) -> bytes:
        """Return some bytes of a file; fewer if it ends before them."""
        end = start + size
        content = self.with_retries(lambda: self.files.cat_file(self.key, start=start, end=end))
        return bytes(content[start:end] if len(content) > size else content)  # A server sent all.

    def tail(self, size: int) -> bytes:
        """Return the last bytes of a file. Azure, for one, cannot be asked for just those."""
        if self.is_http or self.scheme in ("s3", "gs", "gcs"):
            with contextlib.suppress(Exception):  # The other way names any error, or gets over it.
                return bytes(self.files.cat_file(self.key, start=-size))[-size:]
        if not (info := self.info()):
            raise FileNotFoundError(str(self))
        if info.size is None:
            return (self.read() or b"")[-size:]
        return self.read_range(max(info.size - size, 0), min(size, info.size))

    def read(self) -> bytes | None:
        """Return a file's content, or None if there is no such file."""

        def read_remote() -> bytes | None:
            try:
                return bytes(self.files.cat_file(self.key))
            except (KeyError, NotADirectoryError):  # How some file systems report an absent file.
                return None

        try:
            return self.with_retries(read_remote if self.scheme else self.path.read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def checksum(self) -> Checksum:
        if self.scheme:
            return checksums.checksum(self.read())
        return self.with_retries(lambda: checksums.checksum_of_file(self.path))

    def write(self, content: bytes, *, exclusive: bool = False) -> bool:
        """Write a file; if exclusive, only where there is none. Jobs write through a `Lease`.

        Return whether the store's answer proves that it holds the content.
        """
        if not self.scheme:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("xb" if exclusive else "wb") as file:
                file.write(content)
            return False
        mode = "create" if exclusive else "overwrite"
        return self.with_retries(lambda: remote_files.write(self, content, mode))

    def rename(self, new: "Location") -> None:
        """Give a file on a server another name, and replace any file that has it."""
        self.with_retries(lambda: self.files.makedirs(new.folder_path, exist_ok=True))
        self.with_retries(lambda: self.files.mv(self.key, new.key))

    def size(self) -> int:
        """Return a file's size, or 0 if there is none."""
        return int(info.size or 0) if (info := self.info()) else 0

    def exists(self) -> bool:
        return self.info() is not None

    def is_there(self) -> bool:
        """Like `exists`, for a file that need not exist. A server's refusal counts as no."""
        with contextlib.suppress(JobError if self.is_signed_link else DeniedError):
            return self.exists()
        return False

    def info(self) -> FileInfo | None:
        """Return what the file system knows of this location, or None if nothing is there."""

        def ask() -> FileInfo | None:
            try:
                found = self.files.info(self.key)
            except (FileNotFoundError, NotADirectoryError) as error:
                # Over HTTP, fsspec reports any failure at all as a missing file.
                cause = error.__cause__ if self.is_http else None
                if cause and getattr(cause, "status", None) != 404:
                    raise cause from None
                return None
            return FileInfo.of(found, bool(self.scheme))

        return self.with_retries(ask)

    def children(self) -> list[str]:
        """Return the names directly inside a folder."""
        try:
            if self.scheme:
                listed = self.with_retries(lambda: self.files.ls(self.key, detail=False))
                return sorted({Path(each).name for each in listed})
            return sorted(each.name for each in self.path.iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return []

    def entries(self) -> dict[str, FileInfo]:
        """Return what is inside a folder on a server, by name."""
        try:
            listed = self.with_retries(lambda: self.files.ls(self.key, detail=True))
        except (FileNotFoundError, NotADirectoryError):
            return {}
        own = self.files._strip_protocol(self.key).strip("/")  # S3 may list a marker of the folder.
        inside = (each for each in listed if each["name"].strip("/") != own)
        return {
            Path(each["name"]).name: FileInfo(each["type"] != "directory", each.get("size"))
            for each in inside
        }

    def walk(self) -> Iterator[Listed]:
        """Yield the relative name, size and version of each file below, in a fixed order."""
        if self.scheme:
            yield from remote_files.walk(self)
            return
        for name, entry in local_files.walk(self.url):
            try:
                status = entry.stat()
            except FileNotFoundError:  # A link to nothing, or a file that was just deleted.
                yield Listed(name, 0, "gone")
            else:
                yield Listed(name, status.st_size, str(status.st_mtime_ns))

    def file_names(self) -> Iterator[str]:
        """Yield only the names of `walk`, which can cost much less."""
        if not self.scheme:
            return (name for name, _ in local_files.walk(self.url))
        if isinstance(files := self.files, StoreFileSystem):
            return (key.removeprefix(self.key).lstrip("/") for key in files.keys_below(self.key))
        return (each.name for each in self.walk())

    def remove(self) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        if not self.scheme:
            local_files.remove(self.path)
        elif not (info := self.info()):
            return
        elif info.is_file:
            remote_files.remove_file(self)
        elif isinstance(files := self.files, StoreFileSystem):
            files.remove_folder(self.key)
        else:
            remote_files.remove_folder(self)

    def remove_if_empty(self) -> None:
        """Remove a folder that holds nothing, on a file system that has folders."""
        with contextlib.suppress(OSError, NotImplementedError):
            if not self.scheme:
                self.path.rmdir()
            elif not self.files.async_impl and not self.children():
                self.files.rmdir(self.key)


def _of_chained_url(text: str, options: StorageOptions) -> Location:
    try:
        files, path = fsspec.url_to_fs(text, **options)
    except (OSError, ValueError, ImportError) as error:
        raise InputError(redact(f"cannot reach {text} ({error})")) from None
    outer, _, inner = text.partition("::")
    root = f"{outer.partition('://')[0]}://[{redact(inner)}]"
    mount = Mount(root, files, "/" if path.startswith("/") else "", Location.of(inner))
    return Location(root, mount=mount) / path.strip("/")


def _of_store(store: Store) -> Location:
    """Resolve a store object. One that only wraps a path or a URL gives way to that."""
    if isinstance(store, LocationStore):
        return cast(Location, store.location)
    if isinstance(store, StoreView):
        return _of_store(store.store) / store.path
    if address := zarr_stores.address_of(store):
        return Location.of(*address)
    sync(store._ensure_open())
    root = f"store://[{zarr_stores.store_name(store)}]"
    return Location(root, mount=Mount(root, StoreFileSystem(store), origin=_origin_of(store)))


def _origin_of(store: Store) -> Location | None:
    if isinstance(store, WrapperStore):
        return _of_store(store._store)
    if isinstance(store, ZipStore):
        return Location.of(store.path)
    if isinstance(store, ObjectStore) and type(inner := store.store).__name__ == "S3Store":
        bucket = getattr(inner, "config", {}).get("bucket")
        return Location(f"s3://{bucket}") / str(inner.prefix or "")
    return None
