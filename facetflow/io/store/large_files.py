"""Write a file that is too large for memory, whole or not at all, on a disk or an object store."""

import contextlib
import errno
from collections.abc import Iterable, Iterator

from facetflow.io.local_files import flush, start_flush
from facetflow.io.locations import Location
from facetflow.io.store.lease import Lease

FLUSH_BYTES = 2**24  # The disk is set to work after so many, so that the last wait is short.
LEAST_PART, MOST_PARTS = 2**24, 9000  # Of an upload. S3 takes 10,000 parts.


def replacing(
    file: Location, content: Iterable[bytes], size: int, lease: Lease
) -> contextlib.AbstractContextManager[None]:
    """Write the content on entry. It replaces the file on exit, unless there was an error."""
    if not file.scheme:
        return _renaming(file, content, lease)
    return _uploading(file, content, size, lease)


@contextlib.contextmanager
def _renaming(file: Location, content: Iterable[bytes], lease: Lease) -> Iterator[None]:
    new, flushed = lease.private_path("converted.tif"), 0
    with new.open("wb") as output:
        for piece in content:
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
def _uploading(file: Location, content: Iterable[bytes], size: int, lease: Lease) -> Iterator[None]:
    """An object store shows a file only once it is closed. Other servers rename one."""
    files = file.files
    new = file if files.async_impl else lease.file.parent / f"converted-{lease.token}.tif"
    output = files.open(new.key, "wb", block_size=max(LEAST_PART, size // MOST_PARTS))
    try:
        for piece in content:
            output.write(piece)
        yield
        lease.check()
        output.close()
    except BaseException:
        if new == file:
            output.closed = True  # Or else Python would close, and so publish, what there is.
            with contextlib.suppress(OSError):
                output.discard()
        raise
    if new != file:
        files.mv(new.key, file.key)
    if file.size() != size:
        raise OSError(errno.EIO, "the file does not hold what was written")
