"""Find the Zarr store in a zip archive, such as a `.zarr.zip` or `.ozx` file."""

import posixpath
import zipfile

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats.zarr.hierarchy import METADATA_FILES
from facetflow.io.locations import Location
from facetflow.io.zip_files import ZipFiles, ZipIndex

LARGE_MEMBER = 2**26  # In bytes. Such a file is likely a shard, which is read in many pieces.


def store_in(archive: Location, wanted: str = "") -> Location | None:
    """Return the only store in an archive, or else the group or array at the path `wanted`.

    That path may begin at the top of the archive, or at the root of its only store.
    """
    files, wanted = ZipFiles.of(archive), wanted.strip("/")
    index = files.index
    roots = _stores_below(index, wanted)
    if wanted and not roots and len(tops := _stores_below(index, "")) == 1:
        roots = _stores_below(index, posixpath.join(tops[0], wanted))
    if not roots:
        return None
    if len(roots) > 1:
        raise InputError(
            f"{archive} holds several Zarr stores ({', '.join(roots)}); name one, as in "
            f"{archive / roots[0]}"
        )
    files.check_readable()
    packed = (each for each in index.members.values() if each.compress_type != zipfile.ZIP_STORED)
    if any(each.file_size > LARGE_MEMBER for each in packed):
        advice = f"every tile unpacks large files of {archive} again"
        events.emit(events.Advice(f"{advice}; for speed, unpack it or zip it without compression"))
    return files.root / roots[0]


def _stores_below(index: ZipIndex, folder: str) -> list[str]:
    """Return the outermost folders that are a group or an array."""
    if any(posixpath.join(folder, name) in index.members for name in METADATA_FILES):
        return [folder]
    inside = sorted(each for each in index.folders.get(folder, ()) if each in index.folders)
    return [root for each in inside for root in _stores_below(index, each)]
