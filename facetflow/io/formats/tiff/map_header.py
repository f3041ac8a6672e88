"""A quick look at the tags of a GeoTIFF, for folders that hold thousands of them."""

import hashlib
import re
import struct
from typing import NamedTuple

import numpy as np

from facetflow.io.formats.tiff import access
from facetflow.io.formats.tiff_tags import BYTE_ORDERS, FIELD_SIZES, Field, Tag, read_directories
from facetflow.io.locations import Location

SEGMENT_TAGS = {Tag.STRIP_OFFSETS: Tag.STRIP_BYTE_COUNTS, Tag.TILE_OFFSETS: Tag.TILE_BYTE_COUNTS}
STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^<]*</Item>')  # No image keeps these.
MOST_PAGES, LONGEST_TAG = 40, 2**22  # The pages of a map are its overviews and masks.


class MapHeader(NamedTuple):
    likeness: bytes  # The same for files that differ only in their pixels and their place.
    x: float  # Of the first pixel, as its tie point says.
    y: float


def look_at(location: Location, listed_size: int | None = None) -> MapHeader | None:
    """Return None for a file that needs more than a look, or that may be damaged."""
    with access.open_bytes(location, listed_size) as file:
        size, likeness, place = file.seek(0, 2), hashlib.sha256(), None
        file.seek(0)
        start = file.read(4)
        try:
            order = BYTE_ORDERS[start[:2]]
            for number, tags in enumerate(read_directories(file, LONGEST_TAG)):
                # Pages in SubIFDs are not in the chain, so a cut in them would go unseen.
                if number == MOST_PAGES or Tag.SUB_IFDS in tags:
                    return None
                for code in filter(tags.get, SEGMENT_TAGS):
                    pair = tags.pop(code), tags.pop(SEGMENT_TAGS[code])
                    starts, lengths = (
                        np.frombuffer(each.content, f"{order}u{FIELD_SIZES[each.kind]}")
                        for each in pair
                    )
                    if (starts.astype(np.uint64) + lengths).max() > size:
                        return None
                if place is None:
                    place = struct.unpack(f"{order}6d", tags.pop(Tag.TIE_POINTS).content)
                if notes := tags.get(Tag.GDAL_METADATA):
                    tags[Tag.GDAL_METADATA] = Field(notes.kind, STATISTICS.sub(b"", notes.content))
                likeness.update(repr((start, place[:3], place[5], tags)).encode())
        except (struct.error, EOFError, LookupError, ValueError, OverflowError):
            return None
    return None if place is None else MapHeader(likeness.digest(), *place[3:5])
