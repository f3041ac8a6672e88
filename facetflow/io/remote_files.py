"""Read, write, list and delete through fsspec, with every path taken as a name.

fsspec's own `rm` expands `*`, `?` and `[`, and its `find` holds a whole listing in memory.
"""

import contextlib
import hashlib
import itertools
import posixpath
from collections.abc import Collection, Iterator
from typing import NamedTuple

from facetflow.io.addresses import Address
from facetflow.io.retries import http_status
from facetflow.raster.arrays import JsonObject
from facetflow.tiling.read_ahead import map_ahead

S3_PAGE = 1000  # The most keys that one request may list or delete.
# Under these keys the file systems report something that changes when a file is rewritten.
VERSION_KEYS = "ETag", "etag", "md5Hash", "sha", "CRC", "mtime", "LastModified", "modify", "created"
MOST_HASHED_BYTES = 2**22  # Hashing more takes longer than reading the end of the file back.
FILES_PER_PAGE = 8  # A listing is given up once it finds fewer of the wanted files on a page.


class Listed(NamedTuple):
    name: str  # Relative to the folder that was listed.
    size: int
    version: str


def version_of(details: JsonObject) -> str:
    return next((str(details[key]) for key in VERSION_KEYS if details.get(key)), "")


def is_s3(address: Address) -> bool:
    return address.scheme == "s3" and not address.mount


def call_s3(address: Address, method: str, **request: object) -> JsonObject:
    """Make one request of S3's interface to the bucket of an address."""
    bucket = address.url.split("/")[2]
    return address.with_retries(lambda: address.files.call_s3(method, Bucket=bucket, **request))


def s3_key(address: Address) -> str:
    return address.url.removeprefix("s3://").partition("/")[2]


def write(file: Address, content: bytes, mode: str = "overwrite") -> bool:
    """Write a file once. Return whether the store's answer proves that it holds the content."""
    files = file.files
    try:
        answer = files.pipe_file(file.key, content, mode=mode)
    except FileExistsError:
        raise
    except Exception as error:
        if http_status(error) == 412:  # s3fs knows a failed condition only in Amazon's words.
            raise FileExistsError(str(file)) from None
        if files.async_impl:
            raise
        # Unlike object stores, the other drivers may have real folders.
        files.makedirs(file.folder_path, exist_ok=True)
        answer = files.pipe_file(file.key, content, mode=mode)
    etag = answer.get("ETag", "") if is_s3(file) and isinstance(answer, dict) else ""
    is_hashed = bool(etag) and len(content) <= MOST_HASHED_BYTES
    return is_hashed and etag.strip('"') == hashlib.md5(content, usedforsecurity=False).hexdigest()


def walk(folder: Address) -> Iterator[Listed]:
    """Yield the files at or below a path, in the order of their names."""
    if is_s3(folder):
        yield from itertools.chain.from_iterable(_s3_pages(folder))
        return
    prefix = folder.files._strip_protocol(folder.key)
    found = folder.with_retries(lambda: folder.files.find(folder.key, detail=True))
    for name, each in sorted(found.items()):
        yield Listed(name.removeprefix(prefix).lstrip("/"), each["size"], version_of(each))


def details_of(folder: Address, names: Collection[str]) -> dict[str, JsonObject]:
    """Return what one listing says of some files in a folder. It may leave any of them out."""
    if not is_s3(folder):
        listed = folder.with_retries(lambda: folder.files.ls(folder.key, detail=True))
        by_name = ((posixpath.basename(each["name"]), each) for each in listed)
        return {name: each for name, each in by_name if name in names and each["type"] == "file"}
    found, start = dict[str, JsonObject](), f"{s3_key(folder)}/{min(names)[:-1]}".lstrip("/")
    for number, page in enumerate(_s3_pages(folder, Delimiter="/", StartAfter=start), 1):
        wanted = (each for each in page if each.name in names)
        found |= {e.name: {"type": "file", "size": e.size, "ETag": e.version} for e in wanted}
        if len(found) == len(names) or len(found) < number * FILES_PER_PAGE:
            break
    return found


def _s3_pages(folder: Address, **request: object) -> Iterator[list[Listed]]:
    prefix = f"{key}/" if (key := s3_key(folder)) else ""
    request |= {"Prefix": prefix, "MaxKeys": S3_PAGE, **folder.files.req_kw}
    while True:
        page = call_s3(folder, "list_objects_v2", **request)
        yield [
            Listed(each["Key"].removeprefix(prefix), each["Size"], each.get("ETag", ""))
            for each in page.get("Contents", ())
        ]
        if not page.get("IsTruncated"):
            return
        request["ContinuationToken"] = page["NextContinuationToken"]


def remove_file(file: Address) -> None:
    with contextlib.suppress(FileNotFoundError, KeyError):
        file.with_retries(lambda: file.files.rm_file(file.files._strip_protocol(file.key)))


def remove_folder(folder: Address) -> None:
    """Remove all that lies below a path."""
    names = (each.name for each in walk(folder))
    if not is_s3(folder):
        files = [folder / name for name in names]
        list(map_ahead(remove_file, files, folder.requests_at_once))
        # Only some file systems have folders of their own.
        left = folder.with_retries(lambda: folder.files.find(folder.key, withdirs=True))
        for path in sorted(left, reverse=True):
            with contextlib.suppress(OSError):
                folder.files.rmdir(path)
        return
    while page := [{"Key": s3_key(folder / name)} for name in itertools.islice(names, S3_PAGE)]:
        answer = call_s3(folder, "delete_objects", Delete={"Objects": page, "Quiet": True})
        for failure in answer.get("Errors", ()):
            raise PermissionError(f"cannot delete {failure['Key']} ({failure.get('Message')})")
