"""Join encoded tiles into the bytes of one file, behind a header.

The tiles of each level come in order. So the bytes depend neither on the workers nor on how the
result was cut up. Tiles of size 0 are left out, or share one that lies ahead of all the others.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from facetflow.io.checksums import crc
from facetflow.io.formats.tiled_tiff.levels import EncodedLevel, check_tile
from facetflow.io.locations import Location
from facetflow.io.store.large_files import Piece

LONGEST_READ = 2**22  # In bytes, unless one tile is longer.


def placed(levels: Sequence[EncodedLevel], start: int) -> list[EncodedLevel]:
    """Return the levels with the places that their tiles have in a file, from `start` on."""
    moved, shared, start = [], start, start + sum(len(each.shared_tile) for each in levels)
    for level in levels:
        places, sizes = level.places.copy(), level.places["size"].astype(np.uint64)
        places["file"], places["offset"] = 0, start + sizes.cumsum().reshape(sizes.shape) - sizes
        tile = level.shared_tile
        places[["offset", "size", "crc"]][sizes == 0] = shared if tile else 0, len(tile), crc(tile)
        moved.append(replace(level, files={}, places=places))
        shared, start = shared + len(tile), start + int(sizes.sum())
    return moved


@dataclass(frozen=True)
class Content:
    """The bytes of a file: a header, and then what lies in the files of tiles."""

    header: bytes
    levels: Sequence[EncodedLevel]  # In the file's order.

    @property
    def size(self) -> int:
        sizes = (len(each.shared_tile) + int(each.places["size"].sum()) for each in self.levels)
        return len(self.header) + sum(sizes)

    @property
    def pixels(self) -> int:
        return sum(math.prod(each.shape) for each in self.levels if each.places["size"].any())

    def pieces(self) -> Iterator[Piece]:
        head = b"".join([self.header, *(each.shared_tile for each in self.levels)])
        for start in range(0, len(head), LONGEST_READ):
            part = head[start : start + LONGEST_READ]
            yield Piece(partial(bytes, part), len(part))
        for level in (each for each in self.levels if each.places["size"].any()):
            for places, pixels in _runs(level):
                number, size = int(places["file"][0]), int(places["size"].sum())
                if number in level.repeated:
                    read = partial(operator.mul, level.repeated[number], len(places))
                else:
                    read = partial(_read, level.files[number], places)
                yield Piece(read, size, pixels)


def _runs(level: EncodedLevel) -> Iterator[tuple[np.ndarray, int]]:
    """Yield tiles that follow each other in a file, with their share of the level's pixels."""
    places, pixels = level.places[level.places["size"] > 0], math.prod(level.shape)
    ends = places["offset"] + places["size"]
    goes_on = (places["file"][1:] == places["file"][:-1]) & (places["offset"][1:] == ends[:-1])
    goes_on &= ends[1:] // LONGEST_READ == ends[:-1] // LONGEST_READ
    for start, stop in itertools.pairwise([0, *(np.flatnonzero(~goes_on) + 1), len(places)]):
        share = pixels * int(stop) // len(places) - pixels * int(start) // len(places)
        yield places[start:stop], share


def _read(file: Location, places: np.ndarray) -> bytes:
    start = int(places["offset"][0])
    content = file.read_range(start, int(places["size"].sum()))
    for place in places:
        check_tile(
            memoryview(content)[int(place["offset"]) - start :][: place["size"]], place, file
        )
    return content
