"""Rank the shapes that the tiles of a volume could have, when the halo has over two axes."""

import itertools
import math

from facetflow.io.chunking import TILE_SIDE
from facetflow.raster import boxes
from facetflow.raster.boxes import Halo, Shape, ceil_div, round_up

DEPTHS = (4, 8, 16, 32, 64, 128, 256)
SIDES = (64, 128, 256, 512, 1024, 2048)
MOST_VOXELS = 2**26  # In a tile, and so in one file of the result.
# Each doubling beyond a plane's usual tile must save this share of the work, for its memory.
DOUBLING_COST = 0.04
DECODING_COST = 0.1  # Of a voxel that is read, beside one that is computed.


def ranked_tiles(shape: Shape, chunks: Shape, halo: Halo, workers: int, zoom: int) -> list[Shape]:
    """Return tiles for a region of this shape, from the quickest to the slowest."""
    halo = boxes.padded(halo, len(shape), 0)
    depths = [
        {_whole_chunks(depth, chunk, size) for depth in DEPTHS} if margin else {1}
        for margin, chunk, size in zip(halo[:-2], chunks, shape, strict=False)
    ]
    tiles = {
        (*leading, *map(_whole_chunks, (side, side), chunks[-2:], shape[-2:]))
        for *leading, side in itertools.product(*depths, SIDES)
    }

    def cost(tile: Shape) -> float:
        counts = boxes.cell_counts(shape, tile)
        computed = decoded = 1.0
        for size, count, margin, chunk in zip(shape, counts, halo, chunks, strict=True):
            computed *= 1 + 2 * margin * (count - 1) / size
            decoded *= 1 + min(2 * round_up(margin, chunk), size) * (count - 1) / size
        waiting = workers * ceil_div(math.prod(counts), workers) / math.prod(counts)
        doublings = max(math.log2(math.prod(tile) * zoom**2 / TILE_SIDE**2), 0)
        return (computed + DECODING_COST * decoded) * waiting * (1 + DOUBLING_COST * doublings)

    allowed = (each for each in tiles if math.prod(each) * zoom**2 <= MOST_VOXELS)
    return sorted(allowed, key=lambda each: (cost(each), each))


def _whole_chunks(length: int, chunk: int, size: int) -> int:
    """Round a length to whole stored chunks, unless those are much longer."""
    return min(size, length if chunk > 2 * length else round_up(length, chunk))


def inner_chunks(tile: Shape) -> Shape | None:
    """Return the chunks of a large tile of a volume, from which a viewer can read single planes."""
    if math.prod(tile) <= TILE_SIDE**2:
        return None
    return tuple(next((n for n in (512, 256) if side % n == 0), side) for side in tile[-2:])
