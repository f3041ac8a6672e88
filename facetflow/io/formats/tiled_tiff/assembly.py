"""Join encoded tiles into one file: the header, the index, the directories, and then the tiles.

Coarse levels come first, and the tiles of each in order. So the bytes of a file depend neither on
the workers nor on how the result was cut up.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from facetflow import events
from facetflow.io.checksums import crc
from facetflow.io.formats.tiled_tiff import directories, index
from facetflow.io.formats.tiled_tiff.directories import Tags
from facetflow.io.formats.tiled_tiff.encoding import Pyramid
from facetflow.io.formats.tiled_tiff.levels import EncodedLevel, read_tile
from facetflow.io.locations import Location


def assemble(pyramids: Sequence[Pyramid], tags: Tags, file: Location) -> None:
    """Write the file, with `tags` on its first page. The files of tiles are used up."""
    first_directory = index.START + len(index.as_bytes(pyramids))
    directory_bytes = sum(map(len, directories.directories(pyramids, tags, first_directory)))
    total = sum(math.prod(level.shape) for each in pyramids for level in each.levels)
    with file.path.open("wb") as output, events.track("joining tiles", total) as advance:
        output.seek(first_directory + directory_bytes)
        placed = [
            replace(
                each, levels=[_copy(level, output, advance) for level in each.levels[::-1]][::-1]
            )
            for each in pyramids
        ]
        output.seek(index.START)
        output.write(listed := index.as_bytes(placed))
        header, summed = directories.header(first_directory), 0
        for directory in directories.directories(placed, tags, first_directory):
            output.write(directory)
            summed = crc(directory, summed)
        seal = index.Seal(len(listed), directory_bytes, crc(listed), crc(header, summed))
        output.seek(0)
        output.write(header + seal.as_bytes())


def _copy(level: EncodedLevel, output: BinaryIO, advance: Callable[[int], None]) -> EncodedLevel:
    """Append a level's tiles, and return it with the places that they now have."""
    waiting = Counter(level.places["file"].flat)
    places, sizes = level.places.copy(), level.places["size"].astype(np.uint64)
    places["file"], places["offset"] = (
        0,
        output.tell() + sizes.cumsum().reshape(sizes.shape) - sizes,
    )
    for place in level.places.flat:
        number = place["file"]
        output.write(read_tile(level.files[number], place))
        waiting[number] -= 1
        if not waiting[number]:
            level.files[number].remove()
        advance(math.prod(level.shape) // places.size)
    return replace(level, files={}, places=places)
