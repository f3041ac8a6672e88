"""The readers of files, in the order in which they are asked: facetflow's own, and plugins."""

import functools
import pkgutil
import re
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

from facetflow import events
from facetflow.errors import AmbiguousError
from facetflow.io.formats import archives, labelled_arrays, mrc, tiff, unread
from facetflow.io.formats.hdf5.reader import is_hdf5
from facetflow.io.formats.ome_tiff import reader as ome_tiff
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source

PLUGIN_GROUP = "facetflow.readers"
SURVEY = re.compile(b"BAG_root|BathymetryCoverage")  # Groups of BAG and S-102, which are HDF5.


class Format(NamedTuple):
    recognises: Callable[[Location, bytes], bool]  # It gets a file's first bytes.
    reader: str  # A name in `io.formats`, which is imported only for a file of its own.

    def read(self, location: Location, options: ReadOptions) -> Source:
        return pkgutil.resolve_name(f"facetflow.io.formats.{self.reader}")(location, options)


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
        return labelled_arrays.read(location, options, self)

    def open(self, path: str) -> labelled_arrays.Opened:
        return pkgutil.resolve_name(self.value).open(path)


def _starts(pattern: bytes) -> Callable[[Location, bytes], bool]:
    return lambda _, head: bool(re.match(pattern, head, re.DOTALL))


def _is_minc(location: Location, head: bytes) -> bool:
    is_marked = re.search(rb"minc-2\.0|MINC standard", head) or location.name.endswith(".mnc")
    return bool(is_marked) and (head.startswith(b"CDF") or is_hdf5(location, head))


_is_nifti = _starts(rb".{344}n\+1\0|.{4}n\+2\0\r\n")
BEFORE_PLUGINS = (
    Format(_starts(b"\x93NUMPY"), "npy:read"),
    Format(mrc.is_mrc, "mrc:read"),
    Format(lambda _, head: ome_tiff.is_result(head), "ome_tiff.reader:read"),
)
AFTER_PLUGINS = (  # Many formats are built on these, so a plugin may know a file better.
    Format(_starts(b"\xda\xce\xbe\n"), "vendors:ND2.read"),
    Format(lambda at, head: head[4:6] == b"jP" and at.name.endswith(".nd2"), "vendors:ND2.read"),
    Format(_starts(b"ZISRAWFILE"), "vendors:CZI.read"),
    Format(_starts(rb"p\0\0\0.{4}\*.{4}<\0"), "vendors:LIF.read"),
    Format(lambda at, head: _is_nifti(at, archives.unpacked_head(head)), "vendors:NIFTI.read"),
    Format(_starts(archives.ZIP), "archives:read_zip"),
    Format(_starts(archives.GZIP), "archives:read_gzip"),
    Format(_is_minc, "unread:refuse_minc"),  # As NetCDF or HDF5, it would lose its scales.
    Format(lambda at, head: bool(SURVEY.search(head)) and is_hdf5(at, head), "gdal.reader:read"),
    Format(is_hdf5, "hdf5.reader:read"),
    Format(_starts(b"CDF"), "netcdf:read"),
    Format(lambda _, head: tiff.is_companion(head), "tiff:read"),
    Format(lambda at, head: head[:2] in (b"II", b"MM") and tiff.needs_this_reader(at), "tiff:read"),
    Format(lambda *_: True, "gdal.reader:read"),
)


@functools.cache
def formats() -> list[Format | Plugin]:
    plugins = sorted(Plugin(e.name, e.value) for e in metadata.entry_points(group=PLUGIN_GROUP))
    return [*BEFORE_PLUGINS, *plugins, *AFTER_PLUGINS]


def read(location: Location, options: ReadOptions) -> Source:
    """Describe a file with the first reader that recognises it."""
    head = location.head(2**14)
    try:
        return next(e for e in formats() if e.recognises(location, head)).read(location, options)
    except Exception as error:
        if not isinstance(error, AmbiguousError):  # Only now, as DICOM may also be a sound TIFF.
            unread.check_file(location, head)
        raise
