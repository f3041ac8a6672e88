"""Open a TIFF file wherever it lies, and find its pages."""

import contextlib
import contextvars
import functools
import io
import logging
import re
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, cast

from facetflow.errors import InputError, import_optional
from facetflow.io.formats.tiff_tags import Form, read_exactly, walk
from facetflow.io.locations import Location

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

STOPPED_EARLY = "MMStack is missing"  # Some versions log it as an error; those planes are missing.
_errors: contextvars.ContextVar[list[str]] = contextvars.ContextVar("tifffile_errors")


def open_bytes(location: Location, size: int | None = None) -> IO[bytes]:
    return location.file(size) if location.scheme else location.path.open("rb")


@contextlib.contextmanager
def open_tiff(location: Location) -> Iterator["TiffFile"]:
    """Open a file to describe it. What tifffile logs is kept for `check_undamaged`."""
    tifffile = import_optional("tifffile", "micro", f"reading {location}")
    with (
        _collecting_errors(),
        location.file() if location.scheme else contextlib.nullcontext(location.url) as file,
        tifffile.TiffFile(file) as tiff,
    ):
        if tiff.is_shaped and _has_stale_shape(tiff.pages.first):
            tiff.is_shaped = False
        yield tiff


def _has_stale_shape(page: "TiffPage") -> bool:
    """Return whether tifffile's description is of other pages. Editors copy it as they crop."""
    found = re.search(r'shape(?:": *\[|=\()([\d, ]*)', page.description)
    described = [int(each) for each in re.findall(r"\d+", found[1] if found else "") if each != "1"]
    own = [each for each in page.shape if each != 1]
    return bool(described and own) and described[-len(own) :] != own


@contextlib.contextmanager
def open_for_pixels(file: IO[bytes], name: str, first_ifd: int = 0) -> Iterator["TiffFile"]:
    """Open a file without a walk through its pages, and as if it began with `first_ifd`."""
    import tifffile

    file.seek(0)
    stream = _BeginningAt(file, first_ifd) if first_ifd else file
    with (
        _collecting_errors(),
        tifffile.TiffFile(stream, name=name, is_lsm=False, is_scanimage=False) as tiff,  # type: ignore[arg-type]
    ):
        yield tiff


def check_undamaged(location: Location) -> None:
    """tifffile only logs that a file is cut or garbled, and goes on with what is left."""
    if errors := _errors.get():
        raise InputError(f"{location} is damaged or cut short ({errors[0]})")


@contextlib.contextmanager
def _collecting_errors() -> Iterator[None]:
    logger, collect = logging.getLogger("tifffile"), functools.partial(_collect_error)
    logger.addFilter(collect)  # Each thread adds one of its own, and takes it away.
    token = _errors.set([])
    try:
        yield
    finally:
        logger.removeFilter(collect)
        _errors.reset(token)


def _collect_error(record: logging.LogRecord) -> bool:
    errors = _errors.get(None)
    is_damage = record.levelno >= logging.ERROR and STOPPED_EARLY not in record.getMessage()
    if errors is not None and is_damage:
        errors.append(record.getMessage())
    return errors is None  # The record is then of the user's own call.


def page_at(tiff: "TiffFile", ifd: int) -> "TiffPage":
    """Return the page whose image file directory (IFD) lies at this offset; 0 is the first."""
    import tifffile

    if ifd in (0, tiff.pages.first.offset):
        return tiff.pages.first
    if tiff.is_ndpi:  # tifffile has loaded its few pages, and mended their tags.
        return next(page.aspage() for page in tiff.pages if page.offset == ifd)
    tiff.filehandle.seek(ifd)
    return tifffile.TiffPage(tiff, index=1)


def ifd_offsets(tiff: "TiffFile", location: Location) -> list[int]:
    """Follow the chain of pages without parsing them, and refuse it if it is broken."""
    found = []
    try:
        for offset, _ in walk(cast(IO[bytes], tiff.filehandle)):
            found.append(offset)
    except EOFError:
        raise cut_short(location, f" after page {len(found)}") from None
    except ValueError:
        raise InputError(f"{location} is damaged after page {len(found)}") from None
    return found


def cut_short(location: Location, where: str = "") -> InputError:
    return InputError(f"{location} is cut short{where}; copy it again, if there is a whole one")


class _BeginningAt(io.RawIOBase):
    """A file whose header points to another page.

    tifffile parses the first page on opening, and OME's XML there grows with the number of pages.
    """

    def __init__(self, file: IO[bytes], ifd: int) -> None:
        pointer = Form.of(file).pointer.pack(ifd)
        self._file, self._header = file, read_exactly(file, 0, len(pointer)) + pointer
        file.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: bytearray) -> int:  # type: ignore[override]
        target = memoryview(buffer).cast("B")
        header = self._header[self._file.tell() :][: len(target)]
        content = self._file.read(len(target))
        target[: len(content)] = content
        target[: len(header)] = header
        return len(content)
