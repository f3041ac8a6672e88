"""Write a file that is too large for memory, whole or not at all, on a disk or on a server."""

import contextlib
import errno
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple, Protocol

from fsspec.spec import AbstractBufferedFile

from facetflow import events
from facetflow.io.local_files import flush, start_flush
from facetflow.io.locations import Location
from facetflow.io.store import uploads
from facetflow.io.store.lease import Lease
from facetflow.io.store.uploads import Upload
from facetflow.raster.boxes import ceil_div
from facetflow.tiling.executors import Executor, report_pixels, stop_if_asked
from facetflow.tiling.read_ahead import map_ahead

FLUSH_BYTES = 2**24  # The disk is set to work after so many, so that the last wait is short.
LEAST_PART, MOST_PARTS = 2**24, 9000  # Of an upload. S3 takes 10,000 parts.
READ_AHEAD = 4  # In pieces.
JOINING = "joining tiles"


class Piece(NamedTuple):
    """Some bytes of the file, which any worker can read."""

    read: Callable[[], bytes]
    size: int
    pixels: int = 0  # For the progress.


class Content(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def pixels(self) -> int: ...

    def pieces(self) -> Iterator[Piece]: ...


class _Part(NamedTuple):
    """A part of an upload: a span of the bytes of some pieces."""

    number: int  # From 1.
    pieces: list[Piece]
    start: int
    size: int


@contextlib.contextmanager
def replacing(file: Location, content: Content, lease: Lease, executor: Executor) -> Iterator[None]:
    """Write the content on entry. It replaces the file on exit, unless there was an error."""
    if not file.scheme:
        writing = _renaming(file, content, lease)
    elif upload := uploads.begin(file):
        writing = _uploading(upload, content, lease, executor)
    else:
        writing = _streaming(file, content, lease)
    with writing:
        yield
    if file.size() != content.size:
        raise OSError(errno.EIO, "the file does not hold what was written")


def _in_order(content: Content) -> Iterator[bytes]:
    with events.track(JOINING, content.pixels) as advance:
        read = map_ahead(lambda piece: (piece.read(), piece.pixels), content.pieces(), READ_AHEAD)
        for each, pixels in read:
            yield each
            advance(pixels)
            stop_if_asked()


@contextlib.contextmanager
def _renaming(file: Location, content: Content, lease: Lease) -> Iterator[None]:
    new, flushed = lease.private_path("converted.tif"), 0
    with new.open("wb") as output:
        for piece in _in_order(content):
            output.write(piece)
            if output.tell() > flushed + FLUSH_BYTES:
                output.flush()
                flushed = output.tell()
                start_flush(new)
    lease.flush([Location(str(new))])
    yield
    lease.check()
    new.replace(file.path)
    flush([file.path], file.path.parent)


@contextlib.contextmanager
def _uploading(
    upload: Upload, content: Content, lease: Lease, executor: Executor
) -> Iterator[None]:
    """Have the workers send the parts. All but the last have one size, as R2 demands."""
    parts = _parts(content.pieces(), max(LEAST_PART, ceil_div(content.size, MOST_PARTS)))
    try:
        with events.track(JOINING, content.pixels) as advance:
            sent = sorted(executor.map(functools.partial(_send, upload), parts, advance))
        yield
        lease.check()
        upload.complete([receipt for _, receipt in sent])
    except BaseException:
        with contextlib.suppress(OSError):
            upload.abort()
        raise


def _parts(pieces: Iterable[Piece], size: int) -> Iterator[_Part]:
    number, held, start, length = 1, list[Piece](), 0, 0  # That is of what is held, from `start`.
    for piece in pieces:
        held.append(piece)
        length += piece.size
        while length >= size:
            yield _Part(number, held, start, size)
            number, length = number + 1, length - size
            held, start = ([piece._replace(pixels=0)], piece.size - length) if length else ([], 0)
    if length:
        yield _Part(number, held, start, length)


def _send(upload: Upload, part: _Part) -> tuple[int, str]:
    content = bytearray()
    for each in map_ahead(lambda piece: piece.read(), part.pieces, READ_AHEAD):
        content += each
    del content[part.start + part.size :], content[: part.start]
    receipt = upload.send(part.number, content)
    report_pixels(sum(piece.pixels for piece in part.pieces))
    return part.number, receipt


@contextlib.contextmanager
def _streaming(file: Location, content: Content, lease: Lease) -> Iterator[None]:
    """An object store shows a file only once it is closed. Other servers rename one."""
    new = file if file.files.async_impl else lease.file.parent / f"converted-{lease.token}.tif"
    block = max(LEAST_PART, content.size // MOST_PARTS)

    def write() -> IO[bytes]:
        output = file.files.open(new.key, "wb", block_size=block)
        with _discarding(output):
            for piece in _in_order(content):
                output.write(piece)
        return output

    with _discarding(output := file.with_retries(write)):
        yield
        lease.check()
        output.close()
    if new != file:
        new.rename(file)


@contextlib.contextmanager
def _discarding(output: IO[bytes]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        if isinstance(output, AbstractBufferedFile):
            output.closed = True  # Or else Python would close, and so publish, what there is.
            with contextlib.suppress(Exception):
                output.discard()
        raise
