"""Read rasters and Zarr stores in zip and gzip archives, without unpacking them to the disk."""

import contextlib
import fnmatch
import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace

from facetflow import events
from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io import zip_files
from facetflow.io.formats import tile_names
from facetflow.io.formats.gdal import reader
from facetflow.io.formats.gdal.access import GdalFile
from facetflow.io.formats.zarr import reader as zarr
from facetflow.io.formats.zarr import zipped
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source

ZIP, GZIP = zip_files.SIGNATURE, b"\x1f\x8b"  # Their first bytes.
NEEDS_OWN_READER = (b"\x89HDF", b"CDF", b"\x93NUMPY")  # These readers take only plain files.
SLOW_TO_UNPACK = 2**29  # In bytes, unpacked.


def split(location: Location) -> tuple[Location, str] | None:
    """Return the archive and the member that a path such as `tiles.zip/dem.tif` names."""
    if found := re.fullmatch(r"(.+?\.(?:zip|ozx))[/\\](.+)", location.url, re.IGNORECASE):
        archive = replace(location, url=found[1])
        if (info := archive.info()) and info.is_file:
            return archive, found[2].replace("\\", "/")
    return None


def zarr_store_at(location: Location) -> Location | None:
    """Return the Zarr store that a path leads to, if that is or passes through a zip archive."""
    if found := split(location):
        return zipped.store_in(*found)
    is_file = (info := location.info()) and info.is_file
    is_zip = is_file and location.head(len(ZIP)) == ZIP
    return zipped.store_in(location) if is_zip else None


@contextlib.contextmanager
def open_gzip(location: Location) -> Iterator[gzip.GzipFile]:
    """Open a gzip file. To read or seek past the end of a cut one raises an `InputError`."""
    try:
        with location.file() as packed, gzip.open(packed) as file:
            yield file
    except EOFError:
        raise InputError(f"{location} is cut short; copy it again") from None


def unpacked_head(head: bytes) -> bytes:
    """Return the first bytes of what a gzip file holds, and those of another file as they are."""
    with contextlib.suppress(zlib.error):
        return zlib.decompressobj(wbits=31).decompress(head, 2**10)
    return head


def warn_if_slow_to_unpack(name: object, size: int) -> None:
    if size > SLOW_TO_UNPACK:
        events.emit(events.Advice(f"every tile of {name} unpacks it again; unpack it for speed"))


def read_gzip(location: Location, options: ReadOptions) -> Source:
    with open_gzip(location) as file:
        head = file.read(262)
        _check_content(location, head, is_tar=head.endswith(b"ustar"))
        size = file.seek(0, os.SEEK_END)
    return _describe(GdalFile(location, "gzip"), options, size)


def read_zip(location: Location, options: ReadOptions, wanted: str = "") -> Source:
    """Describe the Zarr store or the raster in an archive, or the mosaic of several rasters.

    `wanted` is the path of one of them or of a folder, or a pattern.
    """
    if store := zipped.store_in(location, wanted):
        source = zarr.read(store, options)
        return replace(source, files=(location, *source.files))
    try:
        with location.file() as packed, zipfile.ZipFile(packed) as archive:
            sizes = {e.filename: e.file_size for e in archive.infolist() if not e.is_dir()}
            names = _tile_names(location, list(sizes), wanted)
            for name in names:
                with archive.open(name) as member:
                    _check_content(location / name, member.read(8))
    except zipfile.BadZipFile:
        raise InputError(f"{location} is cut short or damaged; copy it again") from None
    sources = [_describe(GdalFile(location, "zip", n), options, sizes[n]) for n in names]
    if len(sources) == 1:
        return sources[0]
    from facetflow.io.formats import mosaic
    from facetflow.io.formats.mosaic_tiles import Tile

    of_tile = replace(options, resolution=None)
    tiles = [Tile.of(n, each.with_options(of_tile)) for n, each in zip(names, sources, strict=True)]
    return mosaic.join(location, tiles, options.resolution)


def _tile_names(location: Location, members: list[str], wanted: str) -> list[str]:
    if wanted in members:
        return [wanted]
    inside = [name for name in members if name.startswith(f"{wanted.rstrip('/')}/") or not wanted]
    found = tile_names.among(inside or fnmatch.filter(members, wanted), were_asked_for=not inside)
    if not found.certain:
        raise SourceNotFoundError(f"{location / wanted} holds no raster; unpack it to see")
    events.advise(f"{name} in {location} is left out" for name in found.possible)
    return found.certain


def _check_content(location: Location, head: bytes, is_tar: bool = False) -> None:
    if is_tar or head.startswith((*NEEDS_OWN_READER, ZIP, GZIP)):
        raise InputError(f"{location} cannot be read while it is compressed; unpack it first")


def _describe(file: GdalFile, options: ReadOptions, size: int) -> Source:
    warn_if_slow_to_unpack(file, size)
    return replace(reader.describe(file, options, size), files=(file.location,))
