"""Checksums of a GeoTIFF's pixels, which are kept in its own tags.

The image is divided into squares. A square's checksum is the sum of the CRCs of its blocks in every
band, so it can be computed in any order. A block that the file leaves out adds nothing, and nor
does the mask where every band is left out. Overviews have none, and are checked by decoding them.
"""

import functools
import json
import math
import operator
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from facetflow.io.checksums import crc
from facetflow.io.formats.gdal.access import GdalFile, window_of
from facetflow.io.formats.gdal.tags import OUR_DOMAIN
from facetflow.io.locations import Location
from facetflow.io.store.damage import Damage
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Shape
from facetflow.tiling.executors import Executor

if TYPE_CHECKING:
    from rasterio.io import DatasetReader, DatasetWriter

BLOCK = 512
MOST_SQUARES = 4096
MASK_BAND = 0  # The number under which a mask is summed.


class PixelChecksums:
    def __init__(self, shape: Shape) -> None:
        self.shape, side = shape, BLOCK
        while math.prod(boxes.cell_counts(shape, (side, side))) > MOST_SQUARES:
            side *= 2
        self.square = side, side
        self.sums = np.zeros(boxes.cell_counts(shape, self.square), ">u4")

    def add(self, crcs: np.ndarray) -> None:
        """Add a `block_crc`, or a sum of them, for each block of any number of planes."""
        sums = crcs.reshape(-1, *crcs.shape[-2:]).sum(0, np.uint32)
        for axis, count in enumerate(sums.shape):
            sums = np.add.reduceat(sums, range(0, count, self.square[0] // BLOCK), axis, np.uint32)
        self.sums += sums


def tags(raster: "DatasetWriter", pixels: PixelChecksums) -> dict[str, str]:
    return {"checksums": pixels.sums.tobytes().hex(), "header": json.dumps(_header(raster))}


def _header(raster: "DatasetReader | DatasetWriter") -> list[float]:
    """Return the geotransform, whether there is a CRS, and any nodata value."""
    nodata = [] if raster.nodata is None else [raster.nodata]
    return [*raster.transform.to_gdal(), float(bool(raster.crs)), *nodata]


def _header_matches(raster: "DatasetReader") -> bool:
    try:
        recorded, found = json.loads(raster.tags(ns=OUR_DOMAIN)["header"]), _header(raster)
        # GDAL may move the origin by half a pixel and back.
        close = np.allclose(recorded, found, rtol=1e-12, atol=1e-12, equal_nan=True)
    except (KeyError, ValueError, TypeError):
        return False
    return close and len(recorded) == len(found)


def block_crc(band: int, block: Box, values: np.ndarray) -> int:
    return crc(_canonical(values), _place_crc(band, block))


def repeated_block_crc(values: np.ndarray) -> Callable[[int, Box], int]:
    """Return `block_crc` for these values in any band and block, without a pass over them each."""
    base = crc(plain := _canonical(values))
    # A CRC is affine in the one that it continues: each bit of that flips a fixed set of bits.
    flips = [crc(plain, 1 << bit) ^ base for bit in range(32)]

    def at(band: int, block: Box) -> int:
        place = _place_crc(band, block)
        return functools.reduce(operator.xor, (flips[k] for k in range(32) if place >> k & 1), base)

    return at


def _place_crc(band: int, block: Box) -> int:
    return crc(f"{band} {block[0].start} {block[1].start}".encode())


def _canonical(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":  # GDAL keeps neither kind of NaN nor sign of 0 in an empty block.
        with np.errstate(invalid="ignore"):
            values = values + 0
        if np.isnan(values.max()):
            values[np.isnan(values)] = np.nan
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<"))


def find_damage(file: Location, executor: Executor) -> list[Damage] | None:
    """Return the squares that do not decode or do not match, or None if there are no checksums."""
    with GdalFile(file).open() as raster:
        if (tag := raster.tags(ns=OUR_DOMAIN).get("checksums")) is None:
            return None
        layout, factors = PixelChecksums(raster.shape), raster.overviews(1)
        header = (
            [] if _header_matches(raster) else [Damage(f"the header of {file.name}", "changed")]
        )

    def squares() -> Iterator[tuple[int, Box, str]]:
        for number, box in enumerate(boxes.split(boxes.whole(layout.shape), layout.square)):
            yield 0, box, tag[8 * number : 8 * number + 8]
        for level, factor in enumerate(factors, 1):
            shape = boxes.cell_counts(layout.shape, (factor, factor))
            yield from ((level, box, "") for box in boxes.split(boxes.whole(shape), layout.square))

    found = executor.map(functools.partial(_check_square, file), squares())
    return header + sorted(
        filter(None, found), key=lambda each: (each.path, boxes.corner_of(each.box or ()))
    )


def _check_square(file: Location, item: tuple[int, Box, str]) -> Damage | None:
    level, box, expected = item
    name = f"overview {level} of {file.name}" if level else file.name
    try:
        with GdalFile(file).open(level) as raster:
            total = _sum_of_crcs(raster, boxes.intersect(box, boxes.whole(raster.shape)))
    except OSError:
        if not file.exists():
            raise
        return Damage(name, "unreadable", box)
    return Damage(name, "changed", box) if not level and f"{total:08x}" != expected else None


def stored_blocks(raster: "DatasetReader", box: Box) -> Iterator[tuple[Box, list[int]]]:
    """Yield the parts of a box that lie in stored blocks, each with the bands that store it."""
    for block in boxes.split(box, (BLOCK, BLOCK)) if boxes.size_of(box) else ():
        row, column = boxes.cell_index(block, raster.block_shapes[0])
        size = functools.partial(raster.get_tag_item, f"BLOCK_SIZE_{column}_{row}", "TIFF")
        if bands := list(filter(size, raster.indexes)):
            yield block, bands


def _sum_of_crcs(raster: "DatasetReader", box: Box) -> int:
    total = 0
    for block, bands in stored_blocks(raster, box):
        planes = zip(bands, raster.read(bands, window=window_of(block)), strict=True)
        total += sum(block_crc(band, block, values) for band, values in planes)
        if "per_dataset" in [flag.name for flag in raster.mask_flag_enums[0]]:
            total += block_crc(MASK_BAND, block, raster.read_masks(1, window=window_of(block)))
    return total % 2**32
