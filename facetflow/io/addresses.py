"""The name of a file or a folder, wherever it lies. Printing one shows no credential."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import fsspec
from zarr.abc.store import Store

from facetflow.errors import InputError, redact
from facetflow.io import connections
from facetflow.io.retries import Result, with_retries
from facetflow.io.urls import StorageOptions
from facetflow.io.zarr_stores import StoreFileSystem

REQUESTS_AT_ONCE = 8  # That one task makes of an object store or a web server.


@dataclass(frozen=True)
class Mount:
    """A file system that no plain URL names: that of a store object, or of a chained URL."""

    url: str  # A name for its root.
    files: fsspec.AbstractFileSystem = field(compare=False)
    root: str = ""  # The path of that root in `files`.
    origin: "Address | None" = None  # The archive, or the place that is cached or wrapped.


@dataclass(frozen=True, repr=False)
class Address:
    """An absolute path with slashes or a URL, and fsspec's options for reaching it."""

    url: str
    options: StorageOptions = field(default_factory=dict, hash=False)
    mount: Mount | None = None

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> Self:
        folder = self.url if self.scheme else self.url.rstrip("/")  # "C://" would be a URL.
        return replace(self, url=f"{folder}/{name}") if name else self

    def path_from(self, folder: "Address") -> str:
        """Return the path below a folder as stores spell it, with slashes on any system."""
        return self.url[len(folder.url) :].replace("\\", "/").lstrip("/")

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
    def parent(self) -> Self:
        """The folder around this location. A root is its own parent."""
        if not self.scheme:
            return replace(self, url=self.path.parent.as_posix())
        is_root = self.url == self.mount.url if self.mount else self.url.count("/") == 2
        return self if is_root else replace(self, url=self.url.rpartition("/")[0])

    def beside(self, name: str) -> Self:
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
        return connections.file_system(self.scheme or "file", self.options)

    @property
    def requests_at_once(self) -> int:
        """How many requests a task overlaps here; 0 on a disk and in memory, where none waits."""
        if (scheme := self._origin.scheme) in ("", "memory", "store", "array"):
            return 0
        # The other drivers open a connection for each thread.
        is_pooled = scheme == "s3" or fsspec.get_filesystem_class(scheme).async_impl
        return REQUESTS_AT_ONCE if is_pooled else 1

    @property
    def can_rename(self) -> bool:
        """Whether this is on a server with real files, which can be seen half written."""
        return self.requests_at_once == 1 and not self.mount

    def with_retries(self, action: Callable[[], Result]) -> Result:
        """Repeat an action after transient errors. It must ask for `files` each time."""
        if self.mount or self.is_http or not self.requests_at_once:
            return with_retries(self.url, action)
        used: list[fsspec.AbstractFileSystem] = []

        def attempt() -> Result:
            used.clear()
            used.append(self.files)
            return action()

        return with_retries(self.url, attempt, lambda e: any(connections.renew(f, e) for f in used))

    @property
    def key(self) -> str:
        """The name by which `files` knows this location."""
        if not self.mount:
            return self.url
        return self.mount.root + self.url.removeprefix(self.mount.url).lstrip("/")

    @property
    def folder_path(self) -> str:
        """The path of the folder around this. Not every driver's `makedirs` takes a URL."""
        return self.files._strip_protocol(self.parent.key)

    @property
    def _origin(self) -> "Address":
        """The same place without any archive, cache or wrapper around it."""
        if not (self.mount and self.mount.origin):
            return self
        return self.mount.origin / ("" if self.store_object is None else self.key)

    def is_within(self, other: "Address") -> bool:
        """Return whether this is, or lies inside, another location."""
        if (self._origin, other._origin) != (self, other):
            return self._origin.is_within(other._origin)
        hostless = f"{self.scheme}:///"
        if self.scheme == other.scheme and any(e.url.startswith(hostless) for e in (self, other)):
            # The URL of a store object names no host, so only the paths can be compared.
            path_in = fsspec.get_filesystem_class(self.scheme)._strip_protocol
            return f"{path_in(self.url)}/".startswith(f"{path_in(other.url)}/")
        if self.scheme or other.scheme:
            return f"{self._full_name}/".startswith(f"{other._full_name}/")
        # Compare files rather than names, which links and case-blind disks make unreliable.
        ancestors = (each for each in (self.path, *self.path.parents) if each.exists())
        return other.path.exists() and any(each.samefile(other.path) for each in ancestors)
