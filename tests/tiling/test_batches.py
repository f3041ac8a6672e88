"""Walking a stored image gives every tile its halo, and reads little twice."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from facetflow.raster import boxes
from facetflow.tiling.batches import Tiling
from tests.support import same


class Counted:
    """An array that counts how often each of its stored chunks is decoded."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.dtype = values, chunks, values.dtype
        self.decoded = np.zeros(-(-np.array(values.shape) // chunks), int)

    def __getitem__(self, box):
        for part in boxes.cells(box, self.chunks):
            self.decoded[boxes.index_of(part, self.chunks)] += 1
        return self.values[box].copy()


def walk_all(tiling, workers):
    image = Counted(np.arange(np.prod(tiling.shape)).reshape(tiling.shape), tiling.stored)
    covered = np.zeros(tiling.shape, int)
    for region in tiling.regions(workers):
        tiles = list(tiling.tiles(region))
        for pixels, held, tile in tiling.walk(image, tiles):
            assert held == boxes.widen(tile, tiling.halo, tiling.shape)
            assert boxes.corner_of(tile) == tuple(
                np.multiply(boxes.index_of(tile, tiling.tile), tiling.tile)
            )
            same(pixels, image.values[held])
            covered[tile] += 1
    assert (covered == 1).all()
    return image.decoded


def sizes(low, high):
    return st.tuples(st.integers(1, 3), st.integers(low, high), st.integers(low, high))


@settings(max_examples=60)
@given(sizes(1, 40), sizes(3, 20), sizes(1, 50), st.integers(0, 9), st.integers(1, 5))
def test_every_tile_comes_once_with_its_halo(shape, tile, stored, halo, workers):
    assert walk_all(Tiling(shape, tile, stored, halo, boxes.whole(shape)), workers).min() >= 1


@pytest.mark.parametrize(
    ("tile", "stored"), [((16, 16), (16, 16)), ((16, 16), (4, 4)), ((8, 640), (1, 640))]
)
def test_chunks_are_seldom_decoded_twice(tile, stored):
    assert walk_all(Tiling((800, 640), tile, stored, 2, boxes.whole((800, 640))), 2).mean() <= 1.5
