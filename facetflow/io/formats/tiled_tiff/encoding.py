"""Have the workers encode a pyramid. Each piece leaves one file of tiles, which a later run keeps.

A task reads a piece of a level, and encodes it and as many coarser levels as it has whole tiles
of. It leaves the next level's small part unencoded, and those parts are the next pass's image.
Only pieces that may hold data are read, and only tiles that do are encoded.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from facetflow import events
from facetflow.io.checksums import checksum, crc
from facetflow.io.formats.tiled_tiff.coding import Coding
from facetflow.io.formats.tiled_tiff.levels import PLACE, EncodedLevel, Level, RawLevel
from facetflow.io.locations import Location
from facetflow.io.store.lease import Lease
from facetflow.io.store.scratch import RecordFolder
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray, is_all_missing, nonzero_indices
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.downsampling.downsampler import Downsampler
from facetflow.tiling.executors import Executor, PixelCounter
from facetflow.tiling.passes import Cells, Checksums, Pass, Work

PIECE_SIDE = 1024  # A task encodes about the square of this, or one chunk if that is more.
# What is known of each encoded tile.
RECORD = np.dtype([*PLACE.descr, ("pixel_crc", "<u4"), ("has_nodata", "?")])
TileRecords: TypeAlias = Sequence[Sequence[int]]
IsEmpty: TypeAlias = Callable[[np.ndarray], bool]


class StagedPixels(ReadableArray, Protocol):
    def occupied(self, is_empty: IsEmpty) -> Iterable[Box]:
        """Return boxes outside which every pixel passes this test."""


@dataclass(frozen=True)
class Image:
    """What is to be written as a run of pages. It is sent to the workers."""

    name: str
    pixels: StagedPixels  # With the axes of a `Level`.
    chunks: Shape  # The pieces in which those are decoded.
    shapes: Sequence[Shape]  # Of its levels. Each has half the sides of the last, rounded up.
    nodata: float | None  # The number among the `pixels` that means missing, unless NaN does.
    downsample: Downsampler
    coding: Coding = field(default=Coding(), kw_only=True)

    def missing(self, is_halved: bool) -> float | np.ndarray:
        """Return what a missing pixel holds, or what halving makes of that in each plane."""
        return np.nan if self.nodata is None else self.nodata

    def is_empty(self, values: np.ndarray) -> bool:
        """Return whether all of some pixels are missing."""
        if self.nodata is None:
            return is_all_missing(values)
        return bool(values.flat[0] == self.nodata and (values == self.nodata).all())

    def halved(self, values: np.ndarray, box: Box, finer: Shape) -> np.ndarray:
        """Return a box of a level, from the values `under` it in the level of the shape `finer`."""
        return self.downsample(values, box, finer)

    def level(self, shape: Shape) -> Level:
        return Level(shape, self.pixels.dtype, coding=self.coding)

    def in_file(self, values: np.ndarray) -> np.ndarray:
        """Return some values as the file is to hold them."""
        return values

    def pixel_crc(self, tile: Box, values: np.ndarray) -> int:
        """Return a checksum of what the file holds in a tile of the first level, if wanted."""
        return 0


@dataclass(frozen=True)
class Pyramid:
    name: str
    levels: list[EncodedLevel]

    @property
    def has_nodata_pixels(self) -> bool:
        return bool(self.levels[0].places["has_nodata"].any())


def encode(
    images: Sequence[Image], folder: Location, lease: Lease, executor: Executor
) -> list[Pyramid]:
    """Encode every level into a folder. What that already holds must be of the same pixels."""
    total = sum(math.prod(shape) for image in images for shape in image.shapes)
    with events.track("encoding tiles", total) as advance:
        return [_encode_pyramid(each, folder, lease, executor, advance) for each in images]


def _encode_pyramid(
    image: Image, folder: Location, lease: Lease, executor: Executor, advance: PixelCounter
) -> Pyramid:
    levels: list[EncodedLevel] = []
    handed_on: EncodedLevel | None = None
    while len(levels) < len(image.shapes):
        chunks = handed_on.level.tile if handed_on else image.chunks
        step = _EncodingPass.of(image, len(levels), chunks, folder, lease)
        places = [np.zeros(each.tile_counts, RECORD) for each in step.levels]
        places[0]["has_nodata"] = image.nodata is not None  # As in the pieces that are skipped.
        files: dict[int, Location] = {}
        skipped = sum(math.prod(e.shape) for e in step.levels if not isinstance(e, RawLevel))
        for cell, found, _ in step.run(executor, step.pieces(handed_on), events.ignore):
            files[step.number(cell)] = step.file(cell)
            records = np.array(list(map(tuple, found)), RECORD)
            box = boxes.cell_at(cell, step.piece, step.levels[0].shape)
            for level, own, part in zip(step.levels, places, step.parts(box), strict=True):
                tiles = own[boxes.cells_under(part, level.tile)]
                tiles.flat[:], records = records[: tiles.size], records[tiles.size :]
                advance(pixels := 0 if isinstance(level, RawLevel) else boxes.size_of(part))
                skipped -= pixels
        advance(skipped)
        for level, own in zip(step.levels, places, strict=True):
            missing = image.missing(is_halved=isinstance(level, RawLevel))
            handed_on = EncodedLevel(level, files, own, boxes.whole(own.shape), missing)
            levels += [] if isinstance(level, RawLevel) else [handed_on]
    return Pyramid(image.name, levels)


@dataclass(frozen=True, kw_only=True)
class _EncodingPass(Pass[TileRecords]):
    """Encodes some consecutive levels. A piece's argument is its pixels, if not the image's own."""

    image: Image
    first: int
    levels: list[Level]  # Unless they end the pyramid, the last is a `RawLevel`.
    piece: Shape
    folder: Location
    lease: Lease

    @classmethod
    def of(
        cls, image: Image, first: int, chunks: Shape, folder: Location, lease: Lease
    ) -> "_EncodingPass":
        levels = list(map(image.level, image.shapes[first:]))
        piece = _piece_shape(levels[0], chunks)
        sides = zip(piece[-2:], levels[0].tile[-2:], levels[0].shape[-2:], strict=True)
        count = min(
            ((side // tile).bit_length() for side, tile, size in sides if side < size),
            default=len(levels),
        )
        if count < len(levels):
            block = boxes.shape_of(boxes.coarsened(boxes.whole(piece), 2**count))
            levels[count:] = [RawLevel(levels[count].shape, image.pixels.dtype, block)]
        name = f"{first}-{crc(repr((image.name, first, piece, levels[0].tile)).encode()):08x}"
        return cls(
            name="encoding tiles",
            records=RecordFolder(folder / f"{name}-done", lease),
            image=image,
            first=first,
            levels=levels,
            piece=piece,
            folder=folder / name,
            lease=lease,
        )

    def number(self, cell: Index) -> int:
        return int(np.ravel_multi_index(cell, boxes.cell_counts(self.levels[0].shape, self.piece)))

    def file(self, cell: Index) -> Location:
        return self.folder / str(self.number(cell))

    def parts(self, box: Box) -> list[Box]:
        """Return what a piece is in each level."""
        return [boxes.coarsened(box, 2**number) for number in range(len(self.levels))]

    def _needed(self, box: Box) -> list[Box]:
        """Return those parts, with any margin that the coarser ones are made from."""
        needed = self.parts(box)
        for number in reversed(range(len(needed) - 1)):
            under = self.image.downsample.under(needed[number + 1], self.levels[number].shape)
            needed[number] = boxes.bounding_box([needed[number], under])
        return needed

    def pieces(self, source: EncodedLevel | None) -> Cells:
        """Return the pieces that are made from any data."""

        def complete(work: Work) -> Work:
            return work._replace(arguments=(source and source.part(self._needed(work.box)[0]),))

        shape, occupied = self.levels[0].shape, self.image.pixels.occupied(self.image.is_empty)
        if source:
            occupied = map(source.level.tile_box, nonzero_indices(source.places["size"]))
        chosen = np.zeros(boxes.cell_counts(shape, self.piece), bool)
        # Every piece has the same margin, which lies above it and to its left.
        last = boxes.cell_at([count - 1 for count in chosen.shape], self.piece, shape)
        margin = boxes.corner_of(boxes.relative_to(last, self._needed(last)[0]))
        for box in occupied:
            reach = boxes.bounding_box([box, boxes.moved(box, margin)])
            chosen[boxes.cells_under(reach, self.piece)] = True
        return Cells(shape, self.piece, chosen, complete)

    def stored(self, work: Work) -> Checksums:
        return (self.file(work.cell).checksum(),)

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[TileRecords, Checksums]]:
        return map(self._write, batch)

    def _write(self, work: Work) -> tuple[TileRecords, Checksums]:
        image, number = self.image, self.number(work.cell)
        tiles, records, offset = list[bytes](), [], 0
        for level, tile, values in self._tiles(work):
            is_first = self.first == 0 and level is self.levels[0]
            has_nodata = is_first and image.nodata is not None and (values == image.nodata).any()
            is_empty = image.is_empty(values)
            values = values if isinstance(level, RawLevel) else image.in_file(values)
            tiles.append(encoded := b"" if is_empty else level.encode(values))
            pixel_crc = image.pixel_crc(tile, values) if is_first else 0
            records.append((number, offset, len(encoded), crc(encoded), pixel_crc, int(has_nodata)))
            offset += len(encoded)
        self.lease.write(self.file(work.cell), content := b"".join(tiles))
        return records, (checksum(content),)

    def _tiles(self, work: Work) -> Iterator[tuple[Level, Box, np.ndarray]]:
        image, parts, needed = self.image, self.parts(work.box), self._needed(work.box)
        values = (work.arguments[0] or image.pixels)[needed[0]]
        for number, level in enumerate(self.levels):
            if number:
                finer = self.levels[number - 1].shape
                under = image.downsample.under(needed[number], finer)
                values = values[boxes.relative_to(under, needed[number - 1])]
                values = image.halved(values, needed[number], finer)
            for tile in boxes.split(parts[number], level.tile):
                yield level, tile, values[boxes.relative_to(tile, needed[number])]


def _piece_shape(level: Level, chunks: Shape) -> Shape:
    """Return whole tiles that cover a chunk, or a part of it if they would be far more.

    Down and across, their numbers are powers of two.
    """
    least = max(PIECE_SIDE**2 // math.prod(level.tile), 1)
    most = max(2 * math.prod(chunks) // math.prod(level.tile), 4 * least)
    counts = list(boxes.cell_counts(tuple(map(min, chunks, level.shape)), level.tile))
    counts[-2:] = (1 << (count - 1).bit_length() for count in counts[-2:])
    while math.prod(counts) > most:
        longest = counts.index(max(counts))
        counts[longest] = boxes.ceil_div(counts[longest], 2)
    while math.prod(counts) < least:  # The plane grows first, and about square.
        short = [k for k, count in enumerate(counts) if count < level.tile_counts[k]]
        if not short:
            break
        in_plane = [axis for axis in short if axis >= len(counts) - 2]
        counts[min(in_plane, key=counts.__getitem__) if in_plane else short[-1]] *= 2
    return tuple(count * side for count, side in zip(counts, level.tile, strict=True))
