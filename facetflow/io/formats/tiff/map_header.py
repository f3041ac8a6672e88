"""A quick look at the tags of a GeoTIFF, for folders that hold thousands of them."""

import hashlib
import re
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from facetflow.io.formats.tiff import access
from facetflow.io.locations import Location

# The offsets and the byte counts, of strips and of tiles.
SEGMENT_TAGS = {273: 279, 324: 325}
TIE_POINTS, GDAL_METADATA = 33922, 42112
STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^<]*</Item>')  # No image keeps these.
TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8), 1)) | {16: 8, 17: 8}
MOST_PAGES, LONGEST_TAG = 40, 2**22  # The pages of a map are its overviews and masks.


class MapHeader(NamedTuple):
    likeness: bytes  # The same for files that differ only in their pixels and their place.
    x: float  # Of the first pixel, as its tie point says.
    y: float


class _Tag(NamedTuple):
    kind: int
    content: bytes


def look_at(location: Location) -> MapHeader | None:
    """Return None for a file that needs more than a look, or that may be damaged."""
    with access.open_bytes(location) as file:
        size, likeness, place = file.seek(0, 2), hashlib.sha256(), None
        file.seek(0)
        start = file.read(4)
        order = "<" if start.startswith(b"II") else ">"
        try:
            for tags in _pages(file, start):
                for code in SEGMENT_TAGS.keys() & tags.keys():
                    pair = tags.pop(code), tags.pop(SEGMENT_TAGS[code])
                    starts, lengths = (
                        np.frombuffer(each.content, f"{order}u{TYPE_SIZES[each.kind]}")
                        for each in pair
                    )
                    if (starts.astype(np.uint64) + lengths).max() > size:
                        return None
                if place is None:
                    place = struct.unpack(f"{order}6d", tags.pop(TIE_POINTS).content)
                if notes := tags.get(GDAL_METADATA):
                    tags[GDAL_METADATA] = notes._replace(content=STATISTICS.sub(b"", notes.content))
                likeness.update(repr((start, place[:3], place[5], tags)).encode())
        except (struct.error, LookupError, ValueError, OverflowError):
            return None
    return None if place is None else MapHeader(likeness.digest(), *place[3:5])


def _pages(file: IO[bytes], start: bytes) -> Iterator[dict[int, _Tag]]:
    """Yield the tags of each page of a file that starts with these four bytes."""
    order = {b"II": "<", b"MM": ">"}[start[:2]]
    count_form, word = {42: ("H", "I"), 43: ("Q", "Q")}[struct.unpack(f"{order}H", start[2:])[0]]
    pointer, counter = struct.Struct(order + word), struct.Struct(order + count_form)
    entry = struct.Struct(f"{order}HH{word}{pointer.size}s")

    def read(offset: int, size: int) -> bytes:
        file.seek(offset)
        if size > LONGEST_TAG or len(content := file.read(size)) < size:
            raise ValueError
        return content

    (offset,) = pointer.unpack(read(pointer.size, pointer.size))
    for _ in range(MOST_PAGES):
        (count,) = counter.unpack(read(offset, counter.size))
        table, tags = read(offset + counter.size, count * entry.size + pointer.size), {}
        for code, kind, length, value in entry.iter_unpack(table[: -pointer.size]):
            size = TYPE_SIZES[kind] * length
            content = value[:size] if size <= len(value) else read(pointer.unpack(value)[0], size)
            tags[code] = _Tag(kind, content)
        yield tags
        if not (offset := pointer.unpack(table[-pointer.size :])[0]):
            return
    raise ValueError
