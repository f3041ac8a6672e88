"""The list of a finished result's files with their checksums, and how to check it.

It is a text file with a line `CHECKSUM  PATH` for each file. The last line
holds the checksum of all the lines before it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.io import checksums
from facetflow.io.checksums import ABSENT, Checksum
from facetflow.io.locations import Location
from facetflow.io.store.status import without_attributes
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.arrays import Attributes, nonzero_indices
from facetflow.raster.boxes import Index

ATTRIBUTE = "facetflow_checksums"  # Of the root group: the path of the list.
# It lies in an array's folder. In a group's, Zarr would warn of it whenever it lists the members.
FILE_NAME = "checksums.txt"


class ArrayChecksums:
    """The checksum of each object of an array, in 8 bytes for each. All are `ABSENT` at first."""

    def __init__(self, array: ZarrArray) -> None:
        self.array, self.values = array, np.zeros(array.object_counts, np.int64)

    def stored(self) -> Iterator[tuple[Index, Checksum]]:
        return ((index, int(self.values[index])) for index in nonzero_indices(self.values))

    def compare_with_listing(self) -> tuple[list[Index], list[Index]]:
        """Return the objects that should exist and do not, and those that exist and should not."""
        unseen, extra = np.zeros(self.values.shape, bool), []
        unseen.flat[np.flatnonzero(self.values)] = True
        for key in self.array.location.file_names():
            if (index := self.array.index_of(key)) is not None and key == self.array.key(index):
                if self.values[index] == ABSENT:
                    extra.append(index)
                unseen[index] = False
        return list(nonzero_indices(unseen)), extra


@dataclass(frozen=True)
class Manifest:
    content: bytes

    @classmethod
    def of(cls, entries: Iterable[tuple[str, Checksum]]) -> "Manifest":
        lines = bytearray()
        for path, checksum in entries:
            lines += f"{checksums.as_text(checksum)}  {path}\n".encode()
        return cls(bytes(lines) + _last_line(bytes(lines)))

    @classmethod
    def read(cls, result: Location, attrs: Attributes) -> "Manifest | None":
        """Return the manifest that a result's attributes name, or None if it is lost or damaged."""
        path = str(attrs.get(ATTRIBUTE, ""))
        content = (path and _stays_inside(path) and (result / path).read()) or b""
        length = len(_last_line(b""))
        if content[-length:] != _last_line(content[:-length]):
            return None
        found = cls(content)
        return found if all(_stays_inside(path) for path, _ in found.entries()) else None

    def entries(self) -> Iterator[tuple[str, Checksum]]:
        start = 0
        while (end := self.content.find(b"\n", start)) + 1 < len(self.content):
            text, _, path = self.content[start:end].decode(errors="replace").partition("  ")
            yield path, checksums.from_text(text)
            start = end + 1

    def of_array(self, array: ZarrArray, path: str) -> ArrayChecksums:
        """Return the entries of the array at a path in the result."""
        found, prefix = ArrayChecksums(array), f"{path}/"
        for name, checksum in self.entries():
            if name.startswith(prefix) and (index := array.index_of(name.removeprefix(prefix))):
                found.values[index] = checksum
        return found


def checksum_of_root(name: str, content: bytes | None) -> Checksum:
    """Return the checksum of one of the `ROOT_FILES`, without the status and other attributes."""
    try:
        return checksums.checksum(None if content is None else without_attributes(name, content))
    except (ValueError, AttributeError):
        return checksums.checksum(content)


def _last_line(lines: bytes) -> bytes:
    return f"{checksums.crc(lines):08x}  .\n".encode()


def _stays_inside(path: str) -> bool:
    return not {"", ".."} & set(path.replace("\\", "/").split("/"))
