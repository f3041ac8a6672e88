"""What a listing of a source's files shows: whether it has changed, and which chunks exist."""

import contextlib
import hashlib
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.errors import DeniedError
from facetflow.io import remote_files
from facetflow.io.locations import FileInfo, Location
from facetflow.io.object_set import ObjectSet
from facetflow.io.zarr_array import OBJECT_KEY, ZarrArray
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.packing import Packing
from facetflow.tiling.read_ahead import map_ahead

MAX_OBJECTS = 50_000_000  # An array that is divided into more than this counts as full.
LEAST_LISTED = 16  # Fewer files of one folder are asked for one by one.
METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")


@dataclass(frozen=True)
class Inventory:
    digest: str  # Of the files' sizes and times. It is part of a job's identity.
    file_count: int
    shows_changes: bool = True  # False if a file can be rewritten without changing the digest.
    occupancy: Occupancy = Occupancy()
    listed: ObjectSet | None = None  # The objects that exist, in the file's own axis order.
    further_digest: str = ""  # Like `digest`, of a source's `further_files`.

    def transposed(self, axes: Sequence[int]) -> "Inventory":
        return replace(self, occupancy=self.occupancy.transposed(axes))


class ListDigest:
    """The SHA-256 of the `repr` of a list that is never held in memory."""

    def __init__(self) -> None:
        self._hash, self.count = hashlib.sha256(b"["), 0

    def append(self, item_repr: str) -> None:
        self._hash.update(f"{', ' if self.count else ''}{item_repr}".encode())
        self.count += 1

    def hexdigest(self) -> str:
        closed = self._hash.copy()
        closed.update(b"]")
        return closed.hexdigest()


def _inventory_of(described: Sequence[object]) -> Inventory:
    digest = hashlib.sha256(repr(described).encode()).hexdigest()
    return Inventory(digest, len(described))


def inventory_of_files(files: Sequence[Location]) -> Inventory:
    listed, at_once = _listed(files), files[-1].requests_at_once if files else 0
    asked = map_ahead(Location.info, (f for f in files if f.url not in listed), 2 * at_once)
    known = (listed.get(file.url) or next(asked) for file in files)
    found = [each for each in known if each and each.is_file]
    inventory = _inventory_of([[each.size, each.modified, each.etag] for each in found])
    return replace(inventory, shows_changes=all(each.modified or each.etag for each in found))


def _listed(files: Sequence[Location]) -> dict[str, FileInfo]:
    """Return by their URLs the files that listings of a server's folders show."""
    folders, found = defaultdict[Location, set[str]](set), dict[str, FileInfo]()
    for file in files:
        if file.requests_at_once and not (file.is_http or file.mount):
            folders[file.parent].add(file.name)
    for folder, names in folders.items():
        if len(names) >= LEAST_LISTED:
            with contextlib.suppress(DeniedError, FileNotFoundError):  # Reading may be allowed.
                details = remote_files.details_of(folder, names).items()
                found |= {(folder / name).url: FileInfo.of(each) for name, each in details}
    return found


def inventory_of_set(files: Sequence[Location], occupancy: Occupancy) -> Inventory:
    """List the files of one image."""
    return replace(inventory_of_files(files), occupancy=occupancy)


def inventory_of_parts(parts: Sequence[Inventory], *layout: object) -> Inventory:
    """Join the inventories of an image's parts. Any `layout` says where each lies."""
    return replace(
        _inventory_of([*layout, *(each.digest for each in parts)]),
        file_count=sum(each.file_count for each in parts),
        shows_changes=all(each.shows_changes for each in parts),
    )


def inventory_of_zarr(array: ZarrArray, packing: Packing) -> Inventory:
    """List a Zarr array. An absent chunk holds the fill value, which may mean missing."""
    if array.location.is_http:  # A web server gives no listing.
        return replace(_inventory_of((array.shape, array.object_shape)), shows_changes=False)
    counts, digest = array.object_counts, ListDigest()
    exists = np.zeros(counts, bool) if math.prod(counts) <= MAX_OBJECTS else None
    has_versions = True
    for file in array.location.walk():
        has_versions &= bool(file.version)
        if OBJECT_KEY.fullmatch(file.name) or file.name in METADATA_FILES:
            digest.append(repr(tuple(file)))
        if exists is not None and (index := array.index_of(file.name)) is not None:
            exists[index] = True
    found = Inventory(digest.hexdigest(), digest.count, has_versions)
    if exists is None:
        return found
    fill = array.metadata.fill_value
    is_missing = fill is not None and np.isnan(packing.unpack(np.array([fill], array.dtype)))[0]
    occupancy = Occupancy(None if exists.all() else exists, array.object_shape, bool(is_missing))
    return replace(found, occupancy=occupancy, listed=ObjectSet.of(exists))
