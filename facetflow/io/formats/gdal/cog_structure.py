"""The order of a COG's bytes: GDAL's note of the layout, all directories, and then the tiles.

The directories go from fine to coarse, and the tiles from coarse to fine.
"""

import itertools
from collections.abc import Sequence

from facetflow.io.formats.tiff_tags import Field, Photometric, Tag, Tags
from facetflow.io.formats.tiled_tiff import assembly
from facetflow.io.formats.tiled_tiff.directories import BIG, CLASSIC, MASK, REDUCED, Format
from facetflow.io.formats.tiled_tiff.levels import EncodedLevel
from facetflow.raster import boxes

LAYOUT = (
    "LAYOUT=IFDS_BEFORE_DATA\n"
    "BLOCK_ORDER=ROW_MAJOR\n"
    "BLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\n"
    "KNOWN_INCOMPATIBLE_EDITION=NO\n "  # An editor needs the space to write YES.
)
NOTE = f"GDAL_STRUCTURAL_METADATA_SIZE={len(LAYOUT):06} bytes\n{LAYOUT}".encode()
LARGEST_CLASSIC = 2**32 - 1  # In bytes. A larger file is a BigTIFF.
STRIP_TAGS = Tag.STRIP_OFFSETS, Tag.ROWS_PER_STRIP, Tag.STRIP_BYTE_COUNTS
OVERVIEW_TAGS = Tag.PHOTOMETRIC, Tag.COLOUR_MAP, Tag.EXTRA_SAMPLES, Tag.GDAL_NODATA


def content(
    bands: Sequence[EncodedLevel], mask: Sequence[EncodedLevel], template: Tags
) -> assembly.Content:
    """Return the file. It gets the `template`'s tags, but for those that describe its pixels."""
    levels, tags = [], []
    for number, level in enumerate(bands):
        kept = OVERVIEW_TAGS if number else template.keys() - set(STRIP_TAGS)
        levels.append(level)
        tags.append({tag: field for tag, field in template.items() if tag in kept})
        if number:
            tags[-1][Tag.SUBFILE_TYPE] = Field.numbers(REDUCED, "u4")
        if mask:
            kind = Field.numbers(MASK | (REDUCED if number else 0), "u4")
            photometric = Field.numbers(Photometric.MASK)
            levels.append(mask[number])
            tags.append({Tag.SUBFILE_TYPE: kind, Tag.PHOTOMETRIC: photometric})
    big = _content(BIG, levels, tags)
    return big if big.size > LARGEST_CLASSIC else _content(CLASSIC, levels, tags)


def _content(kind: Format, levels: list[EncodedLevel], tags: Sequence[Tags]) -> assembly.Content:
    def directories(placed: Sequence[EncodedLevel]) -> list[Tags]:
        pairs = zip(tags, placed, strict=True)
        return [{**own, **kind.pixel_tags(each.level, each.places)} for own, each in pairs]

    first = boxes.round_up(len(kind.header(0) + NOTE), 2)
    *starts, end = itertools.accumulate(map(kind.size, directories(levels)), initial=first)
    placed = assembly.placed(levels[::-1], end)[::-1]
    chain = map(kind.directory, directories(placed), starts, [*starts[1:], 0])
    header = (kind.header(first) + NOTE).ljust(first, b"\0")
    return assembly.Content(b"".join([header, *chain]), levels[::-1])
