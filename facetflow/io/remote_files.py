"""List and delete through fsspec, with every path taken as a name.

fsspec's own `rm` expands `*`, `?` and `[`, and its `find` holds a whole listing in memory.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from fsspec import AbstractFileSystem

from facetflow.io.retries import with_retries
from facetflow.raster.arrays import JsonObject

S3_PAGE = 1000  # The most keys that one request may list or delete.
# Under these keys the file systems report something that changes when a file is rewritten.
VERSION_KEYS = "ETag", "etag", "md5Hash", "sha", "CRC", "mtime", "LastModified", "modify", "created"


class Listed(NamedTuple):
    name: str  # Relative to the folder that was listed.
    size: int
    version: str


def version_of(details: JsonObject) -> str:
    return next((str(details[key]) for key in VERSION_KEYS if details.get(key)), "")


def walk(files: AbstractFileSystem, url: str, path: str) -> Iterator[Listed]:
    """Yield the files at or below a path, in the order of their names."""
    if "s3" in files.protocol:
        yield from _walk_s3(files, url, path)
        return
    prefix = files._strip_protocol(path)
    for name, found in sorted(with_retries(url, lambda: files.find(path, detail=True)).items()):
        yield Listed(name.removeprefix(prefix).lstrip("/"), found["size"], version_of(found))


def _walk_s3(files: AbstractFileSystem, url: str, path: str) -> Iterator[Listed]:
    bucket, _, key = files._strip_protocol(path).partition("/")
    prefix = f"{key}/" if key else ""
    request = {"Bucket": bucket, "Prefix": prefix, "MaxKeys": S3_PAGE, **files.req_kw}
    while True:
        page = with_retries(url, functools.partial(files.call_s3, "list_objects_v2", **request))
        for each in page.get("Contents", ()):
            yield Listed(each["Key"].removeprefix(prefix), each["Size"], each.get("ETag", ""))
        if not page.get("IsTruncated"):
            return
        request["ContinuationToken"] = page["NextContinuationToken"]


def remove_file(files: AbstractFileSystem, url: str, path: str) -> None:
    with contextlib.suppress(FileNotFoundError, KeyError):
        with_retries(url, lambda: files.rm_file(path))


def remove_folder(files: AbstractFileSystem, url: str, path: str) -> None:
    """Remove all that lies below a path."""
    names = (each.name for each in walk(files, url, path))
    if "s3" not in files.protocol:
        for name in list(names):
            remove_file(files, url, f"{path}/{name}")
        # Only some file systems have folders of their own.
        for folder in sorted(files.find(path, withdirs=True), reverse=True):
            with contextlib.suppress(OSError):
                files.rmdir(folder)
        return
    bucket, _, key = files._strip_protocol(path).partition("/")
    while page := [{"Key": f"{key}/{name}"} for name in itertools.islice(names, S3_PAGE)]:
        request = {"Bucket": bucket, "Delete": {"Objects": page, "Quiet": True}}
        answer = with_retries(url, functools.partial(files.call_s3, "delete_objects", **request))
        for failure in answer.get("Errors", ()):
            raise PermissionError(f"cannot delete {failure['Key']} ({failure.get('Message')})")
