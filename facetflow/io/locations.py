"""Local paths, URLs and Zarr store objects. Printing one shows no credential."""

import contextlib
import io
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, TypeAlias

import fsspec
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import LocalStore, ObjectStore, StorePath, WrapperStore, ZipStore

from facetflow.errors import DeniedError, InputError, JobError, redact
from facetflow.io import checksums, local_files, remote_files, urls, zarr_stores
from facetflow.io.checksums import Checksum
from facetflow.io.gdal_paths import without_gdal_prefixes
from facetflow.io.remote_files import Listed
from facetflow.io.retries import Result, with_retries
from facetflow.io.urls import StorageOptions
from facetflow.io.zarr_stores import RetryingStore, StoreFileSystem, StoreView

PathOrUrl: TypeAlias = str | os.PathLike[str]
Place: TypeAlias = PathOrUrl | Store | StorePath | zarr.Group  # A source or a target, as given.


@dataclass(frozen=True)
class FileInfo:
    """What a file system knows of a file or folder. Each gives only some of the last three."""

    is_file: bool
    size: int | None
    modified: float | None
    etag: str | None


@dataclass(frozen=True)
class Mount:
    """A file system that no plain URL names: that of a store object, or of a chained URL."""

    url: str  # A name for its root.
    files: fsspec.AbstractFileSystem = field(compare=False)
    root: str = ""  # The path of that root in `files`.
    origin: "Location | None" = None  # The archive, or the place that is cached or wrapped.


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL, with fsspec's options for reaching it."""

    url: str
    options: StorageOptions = field(default_factory=dict, hash=False)
    mount: Mount | None = None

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
        return cls(str(Path(text).expanduser().resolve()))

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}") if name else self

    @property
    def scheme(self) -> str:
        """The URL's scheme, or nothing for a path."""
        return self.url.partition("://")[0] if "://" in self.url else ""

    @property
    def is_http(self) -> bool:
        return self.scheme in ("http", "https")

    @property
    def is_signed_link(self) -> bool:
        """Whether this is a web address with a query, which is valid for a single file."""
        return self.is_http and "?" in self.url

    @property
    def store_object(self) -> Store | None:
        """The user's own store, if this location lies in one."""
        files = self.mount and self.mount.files
        return files.store if isinstance(files, StoreFileSystem) else None

    @property
    def _full_name(self) -> str:
        """The URL without a query. Only on a web server does a question mark begin one."""
        return str(self) if self.is_http else self.url

    @property
    def name(self) -> str:
        return Path(self._full_name).name

    @property
    def parent(self) -> "Location":
        """The folder around this location. A root is its own parent."""
        if not self.scheme:
            return replace(self, url=str(self.path.parent))
        is_root = self.url == self.mount.url if self.mount else self.url.count("/") == 2
        return self if is_root else replace(self, url=self.url.rpartition("/")[0])

    def beside(self, name: str) -> "Location":
        """Return the location of another file in the same folder, with the same signature."""
        path, mark, query = self.url.partition("?") if self.is_http else (self.url, "", "")
        return replace(self, url=path.removesuffix(self.name) + name + mark + query)

    @property
    def path(self) -> Path:
        return Path(self.url)

    def local_path(self) -> str:
        """Return the path, for a library that cannot read from a URL."""
        if self.scheme:
            raise InputError(f"this format cannot be read from {self}; download it first")
        return self.url

    @property
    def files(self) -> fsspec.AbstractFileSystem:
        if self.mount:
            return self.mount.files
        return fsspec.filesystem(self.scheme or "file", **self.options)

    @property
    def key(self) -> str:
        """The name by which `files` knows this location."""
        if not self.mount:
            return self.url
        return self.mount.root + self.url.removeprefix(self.mount.url).lstrip("/")

    def store(self) -> Store:
        """Return the Zarr store at this location, for reading."""
        if (given := self.store_object) is not None:
            return StoreView(given, self.key)
        if self.mount:
            files = AsyncFileSystemWrapper(self.files, asynchronous=True)
            return RetryingStore(files, read_only=True, path=self.key)
        if self.scheme:
            return RetryingStore.from_url(self.url, dict(self.options), read_only=True)
        return LocalStore(self.path, read_only=True)

    def file(self) -> IO[bytes]:
        """Open the file for reading."""
        if self.scheme == "memory":  # It hands all threads one object, with one position.
            return io.BytesIO(self.files.cat_file(self.key))
        return self.files.open(self.key, "rb", block_size=2**18)

    def head(self, size: int) -> bytes:
        """Return the file's first bytes."""
        return self.read_range(0, size)

    def read_range(self, start: int, size: int) -> bytes:
        """Return some bytes of a file; fewer if it ends before them."""
        end = start + size
        content = self.with_retries(lambda: self.files.cat_file(self.key, start=start, end=end))
        return bytes(content[start:end] if len(content) > size else content)  # A server sent all.

    def tail(self, size: int) -> bytes | None:
        """Return the last bytes of a file that has at least so many, or None if there is none."""
        try:
            return bytes(self.with_retries(lambda: self.files.cat_file(self.key, start=-size)))
        except FileNotFoundError:
            return None

    def with_retries(self, action: Callable[[], Result]) -> Result:
        return with_retries(self.url, action)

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

    def write(self, content: bytes, *, exclusive: bool = False) -> None:
        """Write a file; if exclusive, only where there is none. Jobs write through a `Lease`."""
        if not self.scheme:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("xb" if exclusive else "wb") as file:
                file.write(content)
            return
        if not self.files.async_impl:  # Unlike object stores, these may have real folders.
            self.with_retries(lambda: self.files.makedirs(self.parent.key, exist_ok=True))
        mode = "create" if exclusive else "overwrite"
        self.with_retries(lambda: self.files.pipe_file(self.key, content, mode=mode))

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
            is_file, modified = found.get("type") == "file", found.get("mtime")
            version = remote_files.version_of(found) if self.scheme else None
            return FileInfo(is_file, found.get("size"), modified, version or None)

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

    def walk(self) -> Iterator[Listed]:
        """Yield the relative name, size and version of each file below, in a fixed order."""
        if self.scheme:
            yield from remote_files.walk(self.files, self.url, self.key)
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
            remote_files.remove_file(self.files, self.url, self.key)
        elif isinstance(files := self.files, StoreFileSystem):
            files.remove_folder(self.key)
        else:
            remote_files.remove_folder(files, self.url, self.key)

    def remove_if_empty(self) -> None:
        """Remove a folder that holds nothing, on a file system that has folders."""
        with contextlib.suppress(OSError, NotImplementedError):
            if not self.scheme:
                self.path.rmdir()
            elif not self.files.async_impl and not self.children():
                self.files.rmdir(self.key)

    @property
    def _origin(self) -> "Location":
        """The same place without any archive, cache or wrapper around it."""
        if not (self.mount and self.mount.origin):
            return self
        return self.mount.origin / ("" if self.store_object is None else self.key)

    def is_within(self, other: "Location") -> bool:
        """Return whether this is, or lies inside, another location."""
        if (self._origin, other._origin) != (self, other):
            return self._origin.is_within(other._origin)
        if self.scheme == other.scheme and any(_lacks_host(each) for each in (self, other)):
            # The URL of a store object names no host, so only the paths can be compared.
            path_in = fsspec.get_filesystem_class(self.scheme)._strip_protocol
            return f"{path_in(self.url)}/".startswith(f"{path_in(other.url)}/")
        if self.scheme or other.scheme:
            return f"{self._full_name}/".startswith(f"{other._full_name}/")
        # Compare files rather than names, which links and case-blind disks make unreliable.
        ancestors = (each for each in (self.path, *self.path.parents) if each.exists())
        return other.path.exists() and any(each.samefile(other.path) for each in ancestors)


def _lacks_host(location: Location) -> bool:
    return location.url.startswith(f"{location.scheme}:///")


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
