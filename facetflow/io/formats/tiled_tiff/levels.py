"""One resolution of an image in a tiled TIFF: how it is cut into tiles, and how they are coded."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from facetflow.io.checksums import crc
from facetflow.io.formats.tiled_tiff.coding import Coding
from facetflow.io.locations import Location
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Box, Index, Shape

TILE_SIDE, TILE_STEP = 512, 16  # TIFF wants multiples of the second.
# Where an encoded tile lies: in which of some numbered files, and at which bytes. An empty tile,
# in which every pixel is missing, is not encoded, and has the size 0.
PLACE = np.dtype([("file", "<u4"), ("offset", "<u8"), ("size", "<u4"), ("crc", "<u4")])
NO_PREDICTOR, DIFFERENCES, FLOAT_PREDICTOR = 1, 2, 3  # TIFF's codes.


class DamagedTileError(OSError):
    """An encoded tile does not match its checksum."""


@dataclass(frozen=True)
class Level:
    """Its axes are any number that count the pages, and then the samples, rows and columns."""

    shape: Shape
    dtype: np.dtype
    coding: Coding = field(default=Coding(), kw_only=True)
    predicts_floats: ClassVar[bool] = False  # By default. Bio-Formats cannot undo that.
    frame_bytes: ClassVar[int] = 0  # Before and after each tile, unknown to the directories.
    # Whether a file leaves out the tiles of size 0. If not, they all point to the bytes of one.
    is_sparse: ClassVar[bool] = False

    @property
    def tile(self) -> Shape:
        sides = (min(TILE_SIDE, boxes.round_up(size, TILE_STEP)) for size in self.shape[-2:])
        return boxes.padded((self.shape[-3], *sides), len(self.shape), 1)

    @property
    def tile_counts(self) -> Shape:
        return boxes.cell_counts(self.shape, self.tile)

    @property
    def pages(self) -> int:
        return math.prod(self.shape[:-3])

    @property
    def predictor(self) -> int:
        kind, wanted = self.dtype.kind, self.coding.predictor
        if kind == "b" or not (kind != "f" or self.predicts_floats if wanted is None else wanted):
            return NO_PREDICTOR
        return FLOAT_PREDICTOR if kind == "f" else DIFFERENCES

    def tile_box(self, index: Index) -> Box:
        return boxes.cell_at(index, self.tile, self.shape)

    def encode(self, values: np.ndarray) -> bytes:
        """Compress the pixels of one tile. A tile at an edge is filled up with zeros."""
        samples, rows, columns = values.shape[-3:]
        tile = np.zeros((*self.tile[-2:], samples), self.dtype.newbyteorder("<"))
        for sample, plane in enumerate(values.reshape(samples, rows, columns)):
            tile[:rows, :columns, sample] = plane
        if self.dtype.kind == "b":
            tile = np.packbits(tile, axis=1)
        if self.predictor == FLOAT_PREDICTOR:
            tile = _by_significance(tile)
        return self.coding.compress(tile if self.predictor == NO_PREDICTOR else _differences(tile))

    def decode(self, content: bytes) -> np.ndarray:
        """Return a whole tile of numbers, with what it was filled up with."""
        samples, rows, columns = self.tile[-3:]
        plain = self.coding.decompress(content)
        if self.predictor == FLOAT_PREDICTOR:
            planes = np.frombuffer(plain, np.uint8).reshape(rows, -1, samples).cumsum(1, np.uint8)
            planes = planes.reshape(rows, -1, columns, samples)[:, ::-1]
            plain = np.moveaxis(planes, 1, -1).tobytes()
        tile = np.frombuffer(plain, self.dtype.newbyteorder("<")).reshape(rows, columns, samples)
        if self.predictor == DIFFERENCES:
            tile = tile.cumsum(axis=1, dtype=self.dtype)
        return np.moveaxis(tile, -1, 0).reshape(self.tile)


def _by_significance(tile: np.ndarray) -> np.ndarray:
    """Sort the bytes of each row: the highest of every number, then the next, and so on."""
    rows, columns, samples = tile.shape
    planes = np.empty((rows, tile.itemsize, columns, samples), np.uint8)
    bits = tile.view(f"<u{tile.itemsize}")
    for place in range(tile.itemsize):
        np.right_shift(bits, 8 * place, out=planes[:, -1 - place], casting="unsafe")
    return planes.reshape(rows, -1, samples)


def _differences(tile: np.ndarray) -> np.ndarray:
    differences = np.empty_like(tile)
    differences[:, 0] = tile[:, 0]
    np.subtract(tile[:, 1:], tile[:, :-1], out=differences[:, 1:])
    return differences


@dataclass(frozen=True)
class RawLevel(Level):
    """A level that tasks hand on to others, uncompressed, in blocks of any shape."""

    block: Shape

    @property
    def tile(self) -> Shape:
        return self.block

    def encode(self, values: np.ndarray) -> bytes:
        tile = np.zeros(self.block, self.dtype)
        tile[boxes.whole(values.shape)] = values
        return tile.tobytes()

    def decode(self, content: bytes) -> np.ndarray:
        return np.frombuffer(content, self.dtype).reshape(self.block)


def read_tile(file: Location, place: np.void) -> bytes:
    """Return an encoded tile, or raise an error if it does not match its checksum."""
    content = file.read_range(int(place["offset"]), int(place["size"]))
    check_tile(content, place, file)
    return content


def check_tile(content: bytes | memoryview, place: np.void, file: Location) -> None:
    if len(content) != place["size"] or crc(np.frombuffer(content, np.uint8)) != place["crc"]:
        raise DamagedTileError(f"{file} does not hold what was written")


@dataclass(frozen=True)
class EncodedLevel:
    """Some or all of a level's tiles, as an array that is indexed by boxes of the whole level."""

    level: Level
    files: Mapping[int, Location]
    places: np.ndarray  # A `PLACE` for each of the `tiles`.
    tiles: Box
    missing: float | np.ndarray = np.nan  # What an empty tile holds, in all planes or in each.
    # In place of further `files`, for joining: tiles of which such a file would hold only copies.
    repeated: Mapping[int, bytes] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return self.level.shape

    @property
    def dtype(self) -> np.dtype:
        return self.level.dtype

    @functools.cached_property
    def shared_tile(self) -> bytes:
        """The bytes that the empty tiles share in a file, if any."""
        if self.level.is_sparse or self.places["size"].all():
            return b""
        return self.level.encode(np.full(self.level.tile, self.missing, self.dtype))

    @functools.cached_property
    def is_shared(self) -> BoolArray:
        """For each tile of a finished file, whether it has the same bytes as another."""
        is_first: BoolArray = self.places["offset"] == self.places["offset"].min()
        return is_first & (is_first.sum() > 1)

    def part(self, box: Box) -> "EncodedLevel":
        """Return just enough to read a box, which is little to send to a worker."""
        tiles = boxes.cells_under(box, self.level.tile)
        places = self.places[boxes.relative_to(tiles, self.tiles)].copy()
        numbers = np.unique(places["file"][places["size"] > 0]).tolist()
        return replace(self, files={k: self.files[k] for k in numbers}, places=places, tiles=tiles)

    def __getitem__(self, box: Box) -> np.ndarray:
        level, values = self.level, np.empty(boxes.shape_of(box), self.dtype)
        missing = np.broadcast_to(self.missing, self.shape)
        for part in boxes.split(box, level.tile):
            index = boxes.cell_index(part, level.tile)
            place = self.places[boxes.corner_of(boxes.relative_to(boxes.at(index), self.tiles))]
            if not place["size"]:
                values[boxes.relative_to(part, box)] = missing[part]
                continue
            tile = level.decode(read_tile(self.files[int(place["file"])], place))
            values[boxes.relative_to(part, box)] = tile[boxes.within_cell(part, level.tile)]
        return values
