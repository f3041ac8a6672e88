"""Match a pattern such as `2024-*/**/*_dem.tif`, by the same rules on a disk and on a server."""

import fnmatch
import glob
import posixpath
from collections.abc import Iterator

from facetflow.io.locations import Location
from facetflow.tiling.read_ahead import map_ahead


def matches(root: Location, pattern: str) -> Iterator[tuple[str, bool]]:
    """Yield the path from a folder of each match, and whether it is a file."""
    if not root.scheme:
        for name in glob.glob(pattern, root_dir=root.path, recursive=True):  # noqa: PTH207
            yield name.replace("\\", "/") if root.path.drive else name, (root.path / name).is_file()
        return
    found = {"": False}
    for part in pattern.split("/"):
        folders = [path for path, is_file in found.items() if not is_file]
        found = _inside(root, folders, "*" if part == "**" else part)
        if part == "**":
            deeper = found
            while deeper := _inside(root, [p for p, is_file in deeper.items() if not is_file], "*"):
                found |= deeper
            found |= dict.fromkeys(folders, False)
    yield from found.items()


def _inside(root: Location, folders: list[str], part: str) -> dict[str, bool]:
    """Return what matches one part of a pattern in some folders. Only a dot matches a first dot."""
    listings = map_ahead(Location.entries, (root / f for f in folders), root.requests_at_once)
    return {
        posixpath.join(folder, name): info.is_file
        for folder, entries in zip(folders, listings, strict=True)
        for name, info in entries.items()
        if fnmatch.fnmatchcase(name, part) and (part.startswith(".") or not name.startswith("."))
    }
