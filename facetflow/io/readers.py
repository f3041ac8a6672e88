"""The readers of files, in the order in which they are asked: facetflow's own, and plugins."""

import functools
import pkgutil
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple, TypeAlias

from facetflow import events
from facetflow.io.formats import archives, labelled_arrays, mrc, tiff, unread, vendors
from facetflow.io.formats.ome_tiff import reader as ome_tiff
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source

Reader: TypeAlias = Callable[[Location, ReadOptions], Source]
Recogniser: TypeAlias = Callable[[Location, bytes], bool]  # It gets a file's first bytes.
PLUGIN_GROUP = "facetflow.readers"
HEAD_BYTES = 2**14
SURVEY_GROUPS = (b"BAG_root", b"BathymetryCoverage")  # Of BAG and S-102, which are HDF5 files.


class Format(NamedTuple):
    recognises: Recogniser
    read: Reader | str  # Or its name in `io.formats`, to import it only for a file of its own.


def _starts(*signatures: bytes) -> Recogniser:
    return lambda _, head: head.startswith(signatures)


_is_hdf5 = _starts(b"\x89HDF")


def _is_survey(location: Location, head: bytes) -> bool:
    return any(each in head for each in SURVEY_GROUPS) and _is_hdf5(location, head)


def _is_minc(location: Location, head: bytes) -> bool:
    """As plain NetCDF or HDF5, its slices would lose their scales."""
    if head.startswith(b"CDF"):
        return b"MINC standard variable" in head or location.name.endswith(".mnc")
    return (b"minc-2.0" in head or location.name.endswith(".mnc")) and _is_hdf5(location, head)


def _is_old_nd2(location: Location, head: bytes) -> bool:
    """It starts as JPEG 2000, of which GDAL would read only one frame."""
    return head[4:8] == b"jP  " and location.name.lower().endswith(".nd2")


def _is_tiff(location: Location, head: bytes) -> bool:
    is_tiff = head[:2] in (b"II", b"MM")
    return tiff.is_companion(head) or (is_tiff and tiff.needs_this_reader(location))


BEFORE_PLUGINS = (
    Format(_starts(b"\x93NUMPY"), "npy:read"),
    Format(mrc.is_mrc, mrc.read),
    Format(lambda _, head: ome_tiff.is_result(head), ome_tiff.read),
)
# Many formats are built on these, so a plugin may know a file better.
AFTER_PLUGINS = (
    Format(_is_old_nd2, vendors.ND2.read),
    *(Format(each.recognises, each.read) for each in vendors.VENDORS),
    Format(_starts(archives.ZIP), archives.read_zip),
    Format(_starts(archives.GZIP), archives.read_gzip),
    Format(_is_minc, unread.refuse_minc),
    Format(_is_survey, "gdal.reader:read"),
    Format(_is_hdf5, "hdf5.reader:read"),
    Format(_starts(b"CDF"), "netcdf:read"),
    Format(_is_tiff, tiff.read),
    Format(lambda *_: True, "gdal.reader:read"),
)


def read(location: Location, options: ReadOptions) -> Source:
    """Describe a file with the first reader that recognises it."""
    head = location.head(HEAD_BYTES)
    with unread.naming_the_format(location, head):
        formats: list[Format | Plugin] = [*BEFORE_PLUGINS, *plugins(), *AFTER_PLUGINS]
        reader = next(each.read for each in formats if each.recognises(location, head))
        if isinstance(reader, str):
            return pkgutil.resolve_name(f"facetflow.io.formats.{reader}")(location, options)
        return reader(location, options)


class Plugin(NamedTuple):
    """An entry point that names a module or object with the functions `recognises` and `open`."""

    name: str
    value: str

    def recognises(self, location: Location, head: bytes) -> bool:
        try:
            return bool(pkgutil.resolve_name(self.value).recognises(str(location), head))
        except (Exception, SystemExit) as error:  # It may fail in any way.
            events.advise([f"the reader {self.name} ({self.value}) is left out: {error!r}"])
            return False

    def read(self, location: Location, options: ReadOptions) -> Source:
        return labelled_arrays.read(location, options, self, f"the reader {self.name}")

    def __call__(self, path: str) -> labelled_arrays.Opened:
        return pkgutil.resolve_name(self.value).open(path)


@functools.cache
def plugins() -> list[Plugin]:
    """Return the installed plugins by name, without importing any."""
    return sorted(Plugin(e.name, e.value) for e in metadata.entry_points(group=PLUGIN_GROUP))
