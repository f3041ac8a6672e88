"""Places on a disk, an object store or a web server. Printing one never shows a credential."""

import asyncio
import base64
import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from facetflow.errors import InputError, JobError, require

Result = TypeVar("Result")
DRIVERS = {"s3": "s3fs", "http": "aiohttp", "https": "aiohttp"}
RETRY_PAUSES = (0.1, 0.5, 2.0, 5.0, 15.0)  # In seconds.
TRANSIENT_ERRORS = {errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ETIMEDOUT}
NETWORK_LIBRARIES = ("aiohttp", "aiobotocore", "botocore", "fsspec")


def redact(text: str) -> str:
    """Remove passwords and query strings, which hold signatures, from the URLs in a text."""
    text = re.sub(r"(://)[^/\s]*@", r"\1", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL, with fsspec's options for reaching it."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, place: str | os.PathLike[str], options: Mapping[str, Any] | None = None
    ) -> "Location":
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
        require(DRIVERS[parts.scheme], "cloud", f"reaching {redact(text)}")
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

    @property
    def _files(self) -> Any:
        return fsspec.filesystem(self.scheme or "file", **self.options)

    def store(self, read_only: bool = False) -> Store:
        if self.scheme:
            store = _RetryingStore.from_url(self.url, dict(self.options), read_only=read_only)
            store.location = self  # type: ignore[attr-defined]
            return store
        return LocalStore(self.path, read_only=read_only)

    def file(self) -> Any:
        """Open the file for reading."""
        return self._files.open(self.url, "rb", block_size=2**18)

    def head(self, size: int) -> bytes:
        """Return the file's first bytes."""
        return bytes(self._files.cat_file(self.url, 0, size))[:size]

    def web_address(self) -> str:
        """Return a URL at which a plain HTTP client can read this file. It may hold a signature."""
        return str(self._files.sign(self.url, expiration=3600)) if self.scheme == "s3" else self.url

    def with_retries(self, action: Callable[[], Result]) -> Result:
        """Run an action on this place, again after a pause if it fails in a way that may pass."""
        pauses = iter(RETRY_PAUSES)
        while True:
            try:
                return action()
            except Exception as error:
                time.sleep(self.pause_after(error, pauses))

    def pause_after(self, error: Exception, pauses: Iterator[float]) -> float:
        """Return how long to wait before trying again, or raise the error if that is useless."""
        network = type(error).__module__.startswith(NETWORK_LIBRARIES)
        final = isinstance(error, FileNotFoundError | FileExistsError | JobError)
        if final or not (network or isinstance(error, OSError)):
            raise error
        if self._may_pass(error) and (pause := next(pauses, None)) is not None:
            return pause
        if not self.scheme:
            raise error
        raise JobError(redact(f"cannot use {self.url} ({error})")) from None

    def _may_pass(self, error: Exception) -> bool:
        if not self.scheme:
            return getattr(error, "errno", None) in TRANSIENT_ERRORS
        denied = isinstance(error, PermissionError) or "Credentials" in type(error).__name__
        return not denied and getattr(error, "status", None) not in (400, 401, 403)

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
        return int(self.describe().get("size") or 0)

    def describe(self) -> dict[str, Any]:
        """Return what the file system knows of this place, or nothing if it is not there."""

        def ask() -> Any:
            try:
                return self._files.info(self.url)
            except FileNotFoundError as error:
                # Over HTTP, fsspec reports any failure at all as a missing file.
                cause = error.__cause__ if self.scheme.startswith("http") else None
                if cause and getattr(cause, "status", None) != 404:
                    raise cause from None
                return {}

        return dict(self.with_retries(ask))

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
        """Say whether this is, or lies inside, another place."""
        if self.scheme or other.scheme:
            return f"{self}/".startswith(f"{other}/")
        # Compare files rather than names, which links and case-blind disks make unreliable.
        ancestors = (each for each in (self.path, *self.path.parents) if each.exists())
        return other.path.exists() and any(each.samefile(other.path) for each in ancestors)


class _RetryingStore(FsspecStore):
    """Retries each read by itself; among the many of one tile, some would always fail."""

    location: Location

    async def get(self, *arguments: Any, **keywords: Any) -> Any:
        pauses = iter(RETRY_PAUSES)
        while True:
            try:
                return await super().get(*arguments, **keywords)
            except Exception as error:
                await asyncio.sleep(self.location.pause_after(error, pauses))


def _walk(folder: str, prefix: str) -> Iterator[tuple[str, int, str]]:
    with os.scandir(folder) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    for entry in entries:
        if entry.is_dir():
            yield from _walk(entry.path, f"{prefix}{entry.name}/")
        else:
            status = entry.stat()
            yield prefix + entry.name, status.st_size, str(status.st_mtime_ns)
