"""Have the workers encode a pyramid, level by level. Each task leaves one file of tiles."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from facetflow import events
from facetflow.io.checksums import crc
from facetflow.io.chunking import default_tile
from facetflow.io.formats.tiled_tiff.levels import PLACE, EncodedLevel, Level
from facetflow.io.locations import Location
from facetflow.io.store.damage import MapTasks
from facetflow.io.store.lease import Lease
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Box, Shape

PIECE_SIDE = 1024  # A task encodes about the square of this, or one chunk if that is more.
Halve: TypeAlias = Callable[[np.ndarray], np.ndarray]  # Makes one pixel of each 2 x 2.


@dataclass(frozen=True)
class Image:
    """What is to be written as a run of pages."""

    name: str
    pixels: ReadableArray  # With the axes of a `Level`.
    chunks: Shape  # The pieces in which those are decoded.
    shapes: Sequence[Shape]  # Of its levels. Each has half the sides of the last, rounded up.
    halve: Halve
    nodata: int | None = None


@dataclass(frozen=True)
class Pyramid:
    name: str
    levels: list[EncodedLevel]
    nodata: int | None = None
    has_nodata_pixels: bool = False


class _Piece(NamedTuple):
    number: int
    box: Box
    source: ReadableArray
    file: Location


class _EncodedPiece(NamedTuple):
    tiles: Box
    places: np.ndarray
    has_nodata_pixels: bool


def encode(images: Sequence[Image], lease: Lease, map_tasks: MapTasks) -> list[Pyramid]:
    """Encode every level into the lease's own folder."""
    total = sum(math.prod(shape) for image in images for shape in image.shapes)
    with events.track("encoding tiles", total) as advance:
        return [
            _encode_pyramid(image, f"tiles-{number}", lease, map_tasks, advance)
            for number, image in enumerate(images)
        ]


def _encode_pyramid(
    image: Image, name: str, lease: Lease, map_tasks: MapTasks, advance: Callable[[int], None]
) -> Pyramid:
    levels: list[EncodedLevel] = []
    has_nodata_pixels = False
    for shape in image.shapes:
        level, files = Level(shape, image.pixels.dtype), dict[int, Location]()
        folder = Location(str(lease.private_path(f"{name}-{len(levels)}")))
        places = np.zeros(level.tile_counts, PLACE)
        pieces = _pieces(image, level, levels[-1] if levels else None, folder)
        task = functools.partial(_encode_piece, level, image.nodata, lease)
        for done in map_tasks(task, pieces):
            places[done.tiles], number = done.places, int(done.places["file"].flat[0])
            files[number] = folder / str(number)
            has_nodata_pixels |= done.has_nodata_pixels
            advance(done.places.size * math.prod(shape) // places.size)
        levels.append(EncodedLevel(level, files, places, boxes.whole(places.shape)))
    return Pyramid(image.name, levels, image.nodata, has_nodata_pixels)


def _pieces(
    image: Image, level: Level, finer: EncodedLevel | None, folder: Location
) -> Iterator[_Piece]:
    shape = _piece_shape(level, level.tile if finer else image.chunks)
    for number, box in enumerate(boxes.split(boxes.whole(level.shape), shape)):
        source: ReadableArray = image.pixels
        if finer:
            source = _Halved(finer.part(_under(box, finer)), image.halve, level.shape, level.dtype)
        yield _Piece(number, box, source, folder / str(number))


def _piece_shape(level: Level, chunks: Shape) -> Shape:
    """Return whole tiles that cover a chunk, or a part of it if they would be far more."""
    counts = list(boxes.cell_counts(tuple(map(min, chunks, level.shape)), level.tile))
    most = max(2 * math.prod(chunks), 4 * PIECE_SIDE**2) // math.prod(level.tile)
    while math.prod(counts) > max(most, 1):
        longest = counts.index(max(counts))
        counts[longest] = boxes.ceil_div(counts[longest], 2)
    whole_tiles = np.multiply(level.tile_counts, level.tile).tolist()
    return default_tile(whole_tiles, np.multiply(counts, level.tile).tolist(), PIECE_SIDE)


def _encode_piece(level: Level, nodata: int | None, lease: Lease, piece: _Piece) -> _EncodedPiece:
    values, tiles = piece.source[piece.box], boxes.cells_under(piece.box, level.tile)
    content, places = bytearray(), []
    for tile in boxes.split(piece.box, level.tile):
        encoded = level.encode(values[boxes.relative_to(tile, piece.box)])
        places.append((piece.number, len(content), len(encoded), crc(encoded)))
        content += encoded
    lease.write(piece.file, np.frombuffer(content, np.uint8))
    has_nodata = nodata is not None and bool((values == nodata).any())
    return _EncodedPiece(tiles, np.array(places, PLACE).reshape(boxes.shape_of(tiles)), has_nodata)


def _under(box: Box, finer: EncodedLevel) -> Box:
    return boxes.intersect(boxes.zoomed(box, 2), boxes.whole(finer.shape))


@dataclass(frozen=True)
class _Halved:
    """The level after `finer`. It is computed tile by tile, to bound the memory."""

    finer: EncodedLevel
    halve: Halve
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        values = np.empty(boxes.shape_of(box), self.dtype)
        for tile in boxes.split(_under(box, self.finer), self.finer.level.tile):
            values[boxes.relative_to(boxes.coarsened(tile, 2), box)] = self.halve(self.finer[tile])
        return values
