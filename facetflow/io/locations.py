"""Local paths, and URLs of object stores and web servers. Printing one shows no credential."""

import asyncio
import base64
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeAlias
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import fsspec
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore

from facetflow.errors import InputError, import_optional, redact
from facetflow.io.retries import Backoff, Result, with_retries

DRIVERS = {"s3": "s3fs", "http": "aiohttp", "https": "aiohttp"}

PathOrUrl: TypeAlias = str | os.PathLike[str]
StorageOptions: TypeAlias = Mapping[str, Any]  # Whatever fsspec takes for the URL's scheme.


@dataclass(frozen=True)
class FileInfo:
    """What a file system knows of a file or folder. Each gives only some of the last three."""

    is_file: bool
    size: int | None
    modified: float | None
    etag: str | None


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL, with fsspec's options for reaching it."""

    url: str
    options: StorageOptions = field(default_factory=dict)

    @classmethod
    def of(cls, place: PathOrUrl, options: StorageOptions | None = None) -> "Location":
        """Resolve what a user typed. Paths become absolute, as workers start in other folders."""
        if not isinstance(place, str | os.PathLike):
            raise InputError(f"expected a path or a URL, not {type(place).__name__}")
        text, settings = os.fspath(place), dict(options or {})
        if not re.match(r"\w\w+://", text):
            return cls(str(Path(text).expanduser().resolve()))
        parts = urlsplit(text)
        if parts.scheme == "file":
            return cls.of(url2pathname(parts.path))
        if parts.scheme not in DRIVERS:
            raise InputError(f"cannot reach {redact(text)}; use a path, s3://, http:// or https://")
        import_optional(DRIVERS[parts.scheme], "cloud", f"reaching {redact(text)}")
        login, _, host = parts.netloc.rpartition("@")
        if login and parts.scheme == "s3":
            raise InputError("put S3 credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        if login:
            basic = base64.b64encode(unquote(login).encode()).decode()
            settings["headers"] = {**settings.get("headers", {}), "Authorization": f"Basic {basic}"}
        url = parts._replace(netloc=host, path=parts.path.rstrip("/")).geturl()
        return cls(url, settings | {"use_listings_cache": False})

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
        return self.scheme.startswith("http")

    @property
    def name(self) -> str:
        return Path(str(self)).name

    @property
    def parent(self) -> "Location":
        return replace(
            self, url=self.url.rpartition("/")[0] if self.scheme else str(self.path.parent)
        )

    @property
    def path(self) -> Path:
        return Path(self.url)

    def local_path(self) -> str:
        """Return the path, for a library that cannot read from a URL."""
        if self.scheme:
            raise InputError(f"this format cannot be read from {self}; download it first")
        return self.url

    @property
    def _files(self) -> fsspec.AbstractFileSystem:
        return fsspec.filesystem(self.scheme or "file", **self.options)

    def store(self, read_only: bool = False) -> Store:
        """Return the Zarr store at this location."""
        if self.scheme:
            return _RetryingStore.from_url(self.url, dict(self.options), read_only=read_only)
        return LocalStore(self.path, read_only=read_only)

    def file(self) -> IO[bytes]:
        """Open the file for reading."""
        return self._files.open(self.url, "rb", block_size=2**18)

    def head(self, size: int) -> bytes:
        """Return the file's first bytes."""
        return bytes(self._files.cat_file(self.url, 0, size))[:size]

    def web_address(self) -> str:
        """Return a URL at which a plain HTTP client can read this file. It may hold a signature."""
        return str(self._files.sign(self.url, expiration=3600)) if self.scheme == "s3" else self.url

    def with_retries(self, action: Callable[[], Result]) -> Result:
        return with_retries(self.url, action)

    def read(self) -> bytes | None:
        """Return a small file's content, or None if there is no such file."""
        try:
            if self.scheme:
                return bytes(self.with_retries(lambda: self._files.cat_file(self.url)))
            return self.with_retries(self.path.read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, content: bytes, *, exclusive: bool = False) -> None:
        """Write a small file, whole or not at all; if exclusive, only where there is none."""
        if self.scheme:
            mode = "create" if exclusive else "overwrite"
            self.with_retries(lambda: self._files.pipe_file(self.url, content, mode=mode))
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if exclusive or not content:
            with self.path.open("xb" if exclusive else "wb") as file:
                file.write(content)
        else:
            partial = self.path.with_suffix(f".{uuid.uuid4().hex}.partial")
            partial.write_bytes(content)
            partial.replace(self.path)

    def size(self) -> int:
        """Return a file's size, or 0 if there is none."""
        return int(info.size or 0) if (info := self.info()) else 0

    def exists(self) -> bool:
        return self.info() is not None

    def info(self) -> FileInfo | None:
        """Return what the file system knows of this location, or None if nothing is there."""

        def ask() -> FileInfo | None:
            try:
                found = self._files.info(self.url)
            except FileNotFoundError as error:
                # Over HTTP, fsspec reports any failure at all as a missing file.
                cause = error.__cause__ if self.is_http else None
                if cause and getattr(cause, "status", None) != 404:
                    raise cause from None
                return None
            is_file = found.get("type") == "file"
            return FileInfo(is_file, found.get("size"), found.get("mtime"), found.get("ETag"))

        return self.with_retries(ask)

    def children(self) -> list[str]:
        """Return the names directly inside a folder."""
        try:
            if self.scheme:
                listed = self.with_retries(lambda: self._files.ls(self.url, detail=False))
                return sorted({Path(each).name for each in listed})
            return sorted(each.name for each in self.path.iterdir())
        except FileNotFoundError:
            return []

    def walk(self) -> Iterator[tuple[str, int, str]]:
        """Yield the relative name, size and version of each file below, in a fixed order."""
        if not self.scheme:
            yield from _walk(self.url, "") if self.path.is_dir() else ()
            return
        prefix = self._files._strip_protocol(self.url)
        for name, found in self.with_retries(
            lambda: self._files.find(self.url, detail=True)
        ).items():
            yield name.removeprefix(prefix).lstrip("/"), found["size"], found.get("ETag", "")

    def remove(self) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        if not self.scheme:
            if self.path.is_dir() and not self.path.is_symlink():
                shutil.rmtree(self.path)
            else:
                self.path.unlink(missing_ok=True)
        elif names := [(self / name).url for name, _, _ in self.walk()]:
            self.with_retries(lambda: self._files.rm(names))

    def is_within(self, other: "Location") -> bool:
        """Return whether this is, or lies inside, another location."""
        if self.scheme or other.scheme:
            return f"{self}/".startswith(f"{other}/")
        # Compare files rather than names, which links and case-blind disks make unreliable.
        ancestors = (each for each in (self.path, *self.path.parents) if each.exists())
        return other.path.exists() and any(each.samefile(other.path) for each in ancestors)


class _RetryingStore(FsspecStore):
    """Retries the read of each chunk.

    A tile reads many chunks, so on a flaky link a retry of the whole tile would keep failing.
    """

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        backoff = Backoff(self.fs.unstrip_protocol(self.path))
        while True:
            try:
                return await super().get(key, prototype, byte_range)
            except Exception as error:
                await asyncio.sleep(backoff.pause_after(error))


def _walk(folder: str, prefix: str) -> Iterator[tuple[str, int, str]]:
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    for entry in entries:
        if entry.is_dir():
            yield from _walk(entry.path, f"{prefix}{entry.name}/")
        else:
            status = entry.stat()
            yield prefix + entry.name, status.st_size, str(status.st_mtime_ns)
