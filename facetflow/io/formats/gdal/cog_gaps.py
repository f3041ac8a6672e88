"""The empty tiles of a COG. Some readers need them, so they are stored unless that costs much.

No task encodes them. They differ only in shape, so the client makes one of each and repeats it.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from facetflow.io.formats.gdal.cog_checksums import repeated_block_crc
from facetflow.io.formats.gdal.cog_pixels import CogImage, bands_in
from facetflow.io.formats.tiled_tiff.levels import EncodedLevel
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, nonzero_indices

ALWAYS_STORED = 4_000_000  # Bytes of empty tiles, however little data there is.


def completed(pyramids: Sequence[tuple[CogImage, list[EncodedLevel]]]) -> list[list[EncodedLevel]]:
    """Return the levels of a file's images, with all of their empty tiles or with none."""
    pairs = [(image, level) for image, levels in pyramids for level in levels]
    allowed = max(sum(int(level.places["size"].sum()) for _, level in pairs), ALWAYS_STORED)
    sizes = (
        len(level.level.encode(values)) * int(where.sum())
        for image, level in pairs
        for where, values in _gaps(image, level)
    )
    if any(total > allowed for total in itertools.accumulate(sizes)):
        return [levels for _, levels in pyramids]
    return [[_filled(image, level) for level in levels] for image, levels in pyramids]


def _gaps(image: CogImage, level: EncodedLevel) -> Iterator[tuple[BoolArray, np.ndarray]]:
    """Yield which tiles are empty and of one shape, with what the file holds in each."""
    tile = level.level.tile
    inner = tuple(max(size // side, 1) * side for size, side in zip(level.shape, tile, strict=True))
    for part in boxes.split(boxes.whole(level.shape), inner):  # Two edges and a corner follow it.
        where, tiles = np.zeros(level.places.shape, bool), boxes.cells_under(part, tile)
        where[tiles] = level.places["size"][tiles] == 0
        if where.any():
            shape = tuple(map(min, boxes.shape_of(part), tile))
            yield where, image.in_file(np.full(shape, level.missing, image.pixels.dtype))


def _filled(image: CogImage, level: EncodedLevel) -> EncodedLevel:
    places, repeated = level.places.copy(), {}
    for number, (where, values) in enumerate(_gaps(image, level), max(level.files, default=0) + 1):
        repeated[number] = tile = level.level.encode(values)
        places["file"][where], places["size"][where] = number, len(tile)
        places["offset"][where] = len(tile) * np.arange(where.sum())
        if level.shape == image.shapes[0]:
            block_crc = repeated_block_crc(values[0, 0])
            for index in nonzero_indices(where):
                box = level.level.tile_box(index)
                crcs = (block_crc(image.first_band + k, box[-2:]) for k in bands_in(box))
                places["pixel_crc"][index] = sum(crcs) % 2**32
    return replace(level, places=places, repeated=repeated)
