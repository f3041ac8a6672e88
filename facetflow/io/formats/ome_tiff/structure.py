"""The order of an OME-TIFF's bytes: the header, the index, the directories, and then the tiles.

Each page has a directory, with its reduced levels as SubIFDs. Coarse levels' tiles come first.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from facetflow.io.checksums import crc
from facetflow.io.formats.ome_tiff import index
from facetflow.io.formats.tiff_tags import IFD8, Field, Photometric, Tag, Tags
from facetflow.io.formats.tiled_tiff import assembly
from facetflow.io.formats.tiled_tiff.directories import BIG, REDUCED
from facetflow.io.formats.tiled_tiff.encoding import Pyramid
from facetflow.io.formats.tiled_tiff.levels import EncodedLevel


def content(
    pyramids: Sequence[Pyramid], nodata: Sequence[float | None], tags: Tags
) -> assembly.Content:
    """Return the file, given each image's nodata value, and further `tags` for the first page."""
    start = index.START + len(index.as_bytes(pyramids))
    length = sum(map(len, _directories(pyramids, nodata, tags, start)))  # Wherever the tiles lie.
    levels = [level for each in pyramids for level in reversed(each.levels)]
    moved = iter(assembly.placed(levels, start + length))
    placed = [Pyramid(each.name, [next(moved) for _ in each.levels][::-1]) for each in pyramids]
    header, listed = BIG.header(start), index.as_bytes(placed)
    directories = b"".join(_directories(placed, nodata, tags, start))
    seal = index.Seal(len(listed), length, crc(listed), crc(header, crc(directories)))
    return assembly.Content(header + seal.as_bytes() + listed + directories, levels)


def _directories(
    pyramids: Sequence[Pyramid], nodata: Sequence[float | None], tags: Tags, start: int
) -> Iterator[bytes]:
    images = zip(pyramids, nodata, strict=True)
    pages = [(p, mark, page) for p, mark in images for page in range(p.levels[0].level.pages)]
    for number, (pyramid, mark, page) in enumerate(pages):
        full, *reduced = (_page_tags(each, page, mark) for each in pyramid.levels)
        full |= {} if number else tags
        if reduced:
            full[Tag.SUB_IFDS] = Field(IFD8, bytes(BIG.word * len(reduced)))
        for each in reduced:
            each[Tag.SUBFILE_TYPE] = Field.numbers(REDUCED, "u4")
        *starts, end = np.cumsum([start, *map(BIG.size, [full, *reduced])]).tolist()
        if reduced:
            full[Tag.SUB_IFDS] = Field.numbers(starts[1:], "u8")._replace(kind=IFD8)
        yield BIG.directory(full, start, following=end if number + 1 < len(pages) else 0)
        for each, position in zip(reduced, starts[1:], strict=True):
            yield BIG.directory(each, position, following=0)
        start = end


def _page_tags(encoded: EncodedLevel, page: int, nodata: float | None) -> dict[int, Field]:
    level = encoded.level
    tags = BIG.pixel_tags(level, encoded.places.reshape(level.pages, -1)[page])
    photometric = Photometric.RGB if level.shape[-3] == 3 else Photometric.MIN_IS_BLACK
    tags[Tag.PHOTOMETRIC] = Field.numbers(photometric)
    return tags | ({} if nodata is None else {Tag.GDAL_NODATA: Field.text(str(nodata))})
