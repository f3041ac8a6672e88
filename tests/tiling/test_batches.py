"""Reading a stored image in batches gives every tile its halo, and reads little twice."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from facetflow.raster import boxes
from facetflow.tiling.batches import Tiling, read_size, read_windows
from tests.support import same


class Counted:
    """An array that counts how often each of its stored chunks is decoded."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.dtype = values, chunks, values.dtype
        self.decoded = np.zeros(boxes.cell_counts(values.shape, chunks), int)

    def __getitem__(self, box):
        for part in boxes.split(box, self.chunks):
            self.decoded[boxes.cell_index(part, self.chunks)] += 1
        return self.values[box].copy()


def read_all(tiling, workers):
    image = Counted(np.arange(np.prod(tiling.shape)).reshape(tiling.shape), tiling.chunks)
    covered = np.zeros(tiling.shape, int)
    for tiles in tiling.batches(workers):
        cell = read_size(tiling.tile, tiling.chunks)
        windows = read_windows(
            image, [tiling.with_halo(tile) for tile in tiles], cell, tiling.chunks
        )
        for tile, window in zip(tiles, windows, strict=True):
            halo = (0,) * (len(tile) - len(tiling.halo)) + tiling.halo
            wider = tuple(
                slice(max(s.start - n, 0), s.stop + n) for s, n in zip(tile, halo, strict=True)
            )
            assert boxes.corner_of(tile) == tuple(
                np.multiply(boxes.cell_index(tile, tiling.tile), tiling.tile)
            )
            same(window.values, image.values[wider])
            covered[tile] += 1
    assert (covered == 1).all()
    return image.decoded


def sizes(low, high):
    return st.tuples(st.integers(1, 3), st.integers(low, high), st.integers(low, high))


@settings(max_examples=60)
@given(sizes(1, 40), sizes(3, 20), sizes(1, 50), sizes(0, 9), st.integers(1, 5))
def test_every_tile_comes_once_with_its_halo(shape, tile, stored, halo, workers):
    assert read_all(Tiling(shape, tile, stored, halo, boxes.whole(shape)), workers).min() >= 1


@pytest.mark.parametrize(
    ("tile", "stored"), [((16, 16), (16, 16)), ((16, 16), (4, 4)), ((8, 640), (1, 640))]
)
def test_chunks_are_seldom_decoded_twice(tile, stored):
    assert (
        read_all(Tiling((800, 640), tile, stored, (2, 2), boxes.whole((800, 640))), 2).mean() <= 1.5
    )


@pytest.mark.parametrize(("workers", "sizes"), [(1, [25]), (2, [13, 12]), (4, [7, 6, 6, 6])])
def test_few_tiles_are_shared_evenly(workers, sizes):
    tiling = Tiling((80, 80), (16, 16), (16, 16), (2, 2), boxes.whole((80, 80)))
    assert list(map(len, tiling.batches(workers))) == sizes


def test_small_chunks_are_not_read_long_before_their_tile():
    tiling = Tiling((64, 64), (32, 32), (4, 4), (2, 2), boxes.whole((64, 64)))
    image = Counted(np.zeros(tiling.shape), tiling.chunks)
    wanted = list(map(tiling.with_halo, boxes.split(tiling.region, tiling.tile)))
    next(read_windows(image, wanted, tiling.tile, tiling.chunks))
    assert image.decoded.sum() == 9 * 9
