import itertools
import tracemalloc

import numpy as np
import pytest

from facetflow.raster import boxes
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling import sampling, scattered_order


def plain_order(shape):
    down, across = scattered_order.R2_STEPS
    return sorted(np.ndindex(shape), key=lambda at: (at[0] * down + at[1] * across) % 1)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 1), (37, 53)])
@pytest.mark.parametrize("most_sorted", [7, 200, 10**6])
def test_the_order_does_not_depend_on_how_much_is_sorted_at_once(shape, most_sorted, monkeypatch):
    monkeypatch.setattr(scattered_order, "MOST_SORTED", most_sorted)
    assert list(scattered_order.of_grid(shape)) == plain_order(shape)


def test_a_vast_grid_takes_little_memory():
    tracemalloc.start()
    first = list(itertools.islice(scattered_order.of_grid((30_000, 30_000)), 100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(set(first)) == 100
    assert peak < 40e6


@pytest.mark.parametrize("object_shape", [(1, 100, 700), (2, 1500, 512), (1, 333, 333)])
@pytest.mark.parametrize("most_sorted", [3, 10**6])
def test_only_stored_cells_are_visited(object_shape, most_sorted, monkeypatch):
    monkeypatch.setattr(scattered_order, "MOST_SORTED", most_sorted)
    shape, planes = (2, 5000, 7001), (slice(1, 2),)
    exists = np.random.default_rng(0).random(boxes.cell_counts(shape, object_shape)) < 0.1
    pixels = exists
    for axis, size in enumerate(object_shape):
        pixels = pixels.repeat(size, axis)
    order = plain_order(boxes.cell_counts(shape[1:], (512, 512)))
    cells = [(*planes, *boxes.square_cell(index, 512, shape[1:])) for index in order]
    found = sampling._scattered_cells(planes, shape, Occupancy(exists, object_shape))
    assert list(found) == [cell for cell in cells if pixels[cell].any()]
