"""Refuse a raster that is cut short, of which GDAL would often make up the rest."""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from facetflow.errors import InputError
from facetflow.raster import boxes

if TYPE_CHECKING:
    from rasterio import DatasetReader

# Formats of which a pixel at the far end is dear to read, and that report their damage themselves.
SELF_CHECKING = ("VRT", "GTI", "GPKG", "MBTiles", "WMS", "WMTS", "BAG", "S102")
# To reach the last row of one of these that is cut, GDAL takes twice as long for each lost row.
TEXT_GRIDS = ("AAIGrid", "GRASSASCIIGrid", "ISG", "GSAG")
MOST_BLOCKS = 2**16  # So many are searched for the last one that a sparse TIFF stores.


def check_complete(raster: "DatasetReader", name: object, size: int | None) -> None:
    """Raise an error if the end of a raster is not there. `size` is its file's, if known."""
    error = InputError(f"{name} is cut short; copy it again")
    needed = _declared_size(raster)
    if needed and size:
        if needed > size:
            raise error
    elif raster.driver not in SELF_CHECKING:
        try:
            (_read_in_order if raster.driver in TEXT_GRIDS else _read_corners)(raster)
        except OSError:
            raise error from None


def _declared_size(raster: "DatasetReader") -> int:
    """Return the least size of the file, for formats whose header shows it, and otherwise 0."""
    if raster.driver == "GTiff":
        rows, columns = boxes.cell_counts(raster.shape, raster.block_shapes[0])
        last = range(rows * columns)[::-1][:MOST_BLOCKS]
        return next(filter(None, (_end_of_block(raster, *divmod(k, columns)) for k in last)), 0)
    header = raster.tags(ns="ENVI") if raster.driver == "ENVI" else {}
    if not header or header.get("file_compression", "0") != "0":
        return 0
    values = raster.count * math.prod(raster.shape) * np.dtype(raster.dtypes[0]).itemsize
    return int(header.get("header_offset", 0)) + values  # GDAL takes a short one for sparse.


def _end_of_block(raster: "DatasetReader", row: int, column: int) -> int:
    tags = (f"BLOCK_{each}_{column}_{row}" for each in ("OFFSET", "SIZE"))
    return sum(int(raster.get_tag_item(tag, "TIFF", raster.count) or 0) for tag in tags)


def _read_in_order(raster: "DatasetReader") -> None:
    rows = range(raster.height)
    for row in reversed(rows) if raster.driver == "GSAG" else rows:  # That starts at the bottom.
        raster.read(1, window=((row, row + 1), (0, 1)))


def _read_corners(raster: "DatasetReader") -> None:
    """Formats store rows from the top or from the bottom, or store columns."""
    for row, column in itertools.product(*((0, size - 1) for size in raster.shape)):
        raster.read(raster.count, window=((row, row + 1), (column, column + 1)))
