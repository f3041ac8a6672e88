"""List, write and flush the files of a mounted file system."""

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from facetflow.errors import TargetExistsError
from facetflow.io.checksums import Content

END_BYTES = 4096
UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS}  # From a file system that lacks a call.


def walk(folder: str, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield each file below a folder with its relative name, in the order of the names."""
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in entries:
        if entry.is_dir():
            yield from walk(entry.path, f"{prefix}{entry.name}/")
        else:
            yield prefix + entry.name, entry


def write_text(
    target: Path, write: Callable[[TextIO], int], kind: str, beginning: bytes, overwrite: bool
) -> int:
    """Write a file whole or not at all, and return the count that `write` returns.

    Only a file of the same kind is ever replaced: one that matches the pattern `beginning`.
    """
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(target.parent))
    if target.exists() and not (target.is_file() and _begins_with(target, beginning)):
        raise TargetExistsError(f"{target} exists and is not a file of {kind}; choose another")
    if target.exists() and not overwrite:
        raise TargetExistsError(f"{target} exists; pass overwrite to replace it")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("x", encoding="utf-8") as file:
            count = write(file)
        flush([partial], partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return count


def _begins_with(path: Path, pattern: bytes) -> bool:
    with path.open("rb") as file:
        return re.match(pattern, file.read(2**16)) is not None


def write(path: Path, content: Content, through: Path, *, durable: bool = False) -> None:
    """Write a file whole or not at all, by way of a new file in the folder `through`.

    If `durable`, it is on the disk on return, and no power cut leaves it half written.
    """
    partial = through / f"{uuid.uuid4().hex}.partial"
    try:
        with partial.open("xb") as file:
            file.write(content.data if not isinstance(content, bytes) else content)
        if durable:
            _fsync(partial)
        if not path.parent.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    if durable:
        _fsync(path.parent)


def holds(path: Path, content: Content) -> bool:
    """Return whether a file has the size and both ends of this content.

    That shows a write that was lost, cut short or zeroed. To read more would only test the cache.
    """
    expected = np.frombuffer(content, np.uint8)
    try:
        with path.open("rb", buffering=0) as file:
            head, size = file.read(END_BYTES), file.seek(0, os.SEEK_END)
            file.seek(max(0, size - END_BYTES))
            found = size, head, file.read(END_BYTES)
    except FileNotFoundError:
        return False
    return found == (len(expected), expected[:END_BYTES].tobytes(), expected[-END_BYTES:].tobytes())


def remove(path: Path) -> None:
    """Remove a file, or a folder with all in it, if it is there. Links are not followed."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_through(path: Path, folder: Path) -> None:
    """Remove a file or a folder in one step, by moving it into `folder` first."""
    try:
        path = path.replace(folder / uuid.uuid4().hex)
    except OSError as error:
        if error.errno not in (errno.EXDEV, *UNSUPPORTED):
            raise
    remove(path)


def start_flush(path: Path) -> None:
    """Have the system begin to write a file to the disk, so that `flush` has less to wait for."""
    _advise(path, "POSIX_FADV_DONTNEED")


def start_reading(path: Path) -> None:
    """Have the system begin to read a file into its cache."""
    _advise(path, "POSIX_FADV_WILLNEED")


def _advise(path: Path, advice: str) -> None:
    if hasattr(os, advice):
        with contextlib.suppress(OSError), os.fdopen(os.open(path, os.O_RDONLY), "rb", 0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, getattr(os, advice))


def flush(paths: Iterable[Path], root: Path) -> None:
    """Wait until these files are on the disk, with the folders that lead to them from `root`."""
    folders: set[Path] = set()
    for path in paths:
        _fsync(path)
        folders.update(each for each in path.parents if each.is_relative_to(root))
    for folder in sorted(folders):
        _fsync(folder)


def _fsync(path: Path) -> None:
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder.
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)
