"""The checksums of an OME-TIFF, in bytes after its header that no directory points to.

They are a `Seal`, the shapes of the levels as JSON, and a `PLACE` for each tile. So the tiles can
be checked and recovered whatever has become of the directories.
"""

import functools
import itertools
import json
import math
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from facetflow.io.checksums import crc
from facetflow.io.formats.tiled_tiff.coding import Coding
from facetflow.io.formats.tiled_tiff.directories import BIG
from facetflow.io.formats.tiled_tiff.encoding import Pyramid
from facetflow.io.formats.tiled_tiff.levels import (
    PLACE,
    DamagedTileError,
    EncodedLevel,
    Level,
    read_tile,
)
from facetflow.io.locations import Location
from facetflow.io.raw_array import LARGE_READ
from facetflow.io.store.damage import Damage
from facetflow.raster import boxes
from facetflow.tiling.executors import Executor

HEADER_BYTES = len(BIG.header(0))
MARK = b"facetflow tiles1"
SEAL = struct.Struct("<16sQQII")
START = HEADER_BYTES + SEAL.size  # Of the index. The directories follow it.
TILES_PER_TASK = 64


class Seal(NamedTuple):
    index_bytes: int
    directory_bytes: int
    index_crc: int
    directory_crc: int  # Of the directories, and then the header.

    def as_bytes(self) -> bytes:
        return SEAL.pack(MARK, *self)


def is_sealed(head: bytes) -> bool:
    """Return whether a file with these first bytes has an index."""
    return len(head) >= START and head[HEADER_BYTES:].startswith(MARK)


def _described(pyramid: Pyramid) -> list[object]:
    first = pyramid.levels[0].level
    coding = () if first.coding == Coding() else first.coding
    return [pyramid.name, first.dtype.name, [each.shape for each in pyramid.levels], *coding]


def as_bytes(pyramids: Sequence[Pyramid]) -> bytes:
    shapes = list(map(_described, pyramids))
    levels = (level.places[list(PLACE.names or ())] for each in pyramids for level in each.levels)
    places = (each.astype(PLACE).tobytes() for each in levels)
    content = b"".join([json.dumps(shapes).encode(), b"\n", *places])
    return content.ljust(boxes.round_up(len(content), BIG.word), b"\0")


def _seal_of(file: Location) -> Seal | None:
    head = file.head(START)
    return Seal(*SEAL.unpack_from(head, HEADER_BYTES)[1:]) if is_sealed(head) else None


def read(file: Location) -> list[Pyramid]:
    """Return the images of a file; none if its index is absent or damaged."""
    if not (seal := _seal_of(file)):
        return []
    content = b"".join(_pieces(file, START, seal.index_bytes))
    if not content or crc(content) != seal.index_crc:
        return []
    offset, pyramids = content.index(b"\n") + 1, []
    for name, dtype, shapes, *coding in json.loads(content[:offset]):
        levels = []
        for level in (
            Level(tuple(shape), np.dtype(dtype), coding=Coding(*coding)) for shape in shapes
        ):
            counts = level.tile_counts
            places = np.frombuffer(content, PLACE, math.prod(counts), offset).reshape(counts)
            levels.append(EncodedLevel(level, {0: file}, places, boxes.whole(counts)))
            offset += places.nbytes
        pyramids.append(Pyramid(name, levels))
    return pyramids


def _pieces(file: Location, start: int, size: int) -> Iterator[bytes]:
    """Yield a range of bytes, as far as the file goes."""
    end = min(start + size, file.size())
    for offset in range(start, end, LARGE_READ):
        yield file.read_range(offset, min(LARGE_READ, end - offset))


def find_damage(file: Location, executor: Executor) -> list[Damage] | None:
    """Return the parts that do not match their checksums, or None if the file has none."""
    if not (seal := _seal_of(file)):
        return None
    if not (pyramids := read(file)):
        return [Damage(f"the checksums of {file.name}", "unreadable")]
    total, directories = 0, _pieces(file, START + seal.index_bytes, seal.directory_bytes)
    for piece in itertools.chain(directories, _pieces(file, 0, HEADER_BYTES)):
        total = crc(piece, total)
    found = [] if total == seal.directory_crc else [Damage(f"the header of {file.name}", "changed")]
    groups = executor.map(
        functools.partial(_damaged_tiles, file, file.size()), _groups(file, pyramids)
    )
    tiles = itertools.chain.from_iterable(groups)
    return found + sorted(tiles, key=lambda each: (each.path, boxes.corner_of(each.box or ())))


class _Group(NamedTuple):
    name: str
    level: Level
    first: int  # The number of its first tile in the level.
    places: np.ndarray


def _groups(file: Location, pyramids: Sequence[Pyramid]) -> Iterator[_Group]:
    for pyramid in pyramids:
        for number, each in enumerate(pyramid.levels):
            name = f"{f'level {number} of ' if number else ''}{pyramid.name} in {file.name}"
            for first in range(0, each.places.size, TILES_PER_TASK):
                places = each.places.ravel()[first : first + TILES_PER_TASK]
                yield _Group(name, each.level, first, places)


def _damaged_tiles(file: Location, file_size: int, group: _Group) -> list[Damage]:
    distinct = {place.tobytes(): place for place in group.places}  # Empty tiles share theirs.
    found, problems = [], {key: _problem(file, file_size, each) for key, each in distinct.items()}
    for number, place in enumerate(group.places, group.first):
        if not (problem := problems[place.tobytes()]):
            continue
        index = tuple(map(int, np.unravel_index(number, group.level.tile_counts)))
        box = group.level.tile_box(index)
        found.append(Damage(group.name, problem, (*box[:-3], *box[-2:])))
    return found


def _problem(file: Location, file_size: int, place: np.void) -> str:
    if int(place["offset"]) + int(place["size"]) > file_size:
        return "missing"
    try:
        read_tile(file, place)
    except DamagedTileError:
        return "changed"
    return ""
