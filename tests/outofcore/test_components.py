"""Components that are joined across cells are those of labelling the whole image."""

import numpy as np
import pytest

from facetflow.kernels.fill.runs import SIDES, STENCIL, Runs
from facetflow.outofcore.components import Components, contacts_of
from facetflow.raster import boxes
from tests.support import blobs

SHAPE, SIDE = (50, 65), 16


def of_cell(image, cell, connectivity):
    """The values are the sizes in the cell, and the parts have the first pixel of each run."""
    box = boxes.square_cell(cell, SIDE, SHAPE)
    window = boxes.widen(box, 2, boxes.whole(SHAPE))
    runs = Runs.of_missing(image[window], boxes.corner_of(window))
    labels, inside = runs.components(connectivity).labels, runs.meet(box)
    own = runs.select(inside).cut_to(box)
    sizes = np.bincount(labels[inside], own.stops - own.starts, labels.max(initial=-1) + 1)
    contacts = contacts_of(runs, labels, box, SHAPE, connectivity)
    return Components.of([sizes, contacts, np.c_[labels[inside], own.rows, own.starts]], 1, 2)


@pytest.mark.parametrize(("connectivity", "share"), [(SIDES, 0.55), (STENCIL, 0.17)])
@pytest.mark.parametrize("seed", range(12))
def test_in_any_order_of_joining(connectivity, share, seed):
    random = np.random.default_rng(seed)
    missing = random.random(SHAPE) < share if seed % 3 else blobs(SHAPE, 2, share, seed)
    image = np.where(missing, np.nan, 0)
    tables = [of_cell(image, cell, connectivity) for cell in np.ndindex(4, 5)]
    while len(tables) > 1:
        some = [tables.pop(random.integers(len(tables))) for _ in range(min(3, len(tables)))]
        tables.append(Components.together(some).joined([np.add]))
    runs, (found,) = Runs.of_missing(image, (0, 0)), tables
    whole = runs.components(connectivity)
    numbers, rows, columns = found.parts.T
    expected = runs.paint(whole.labels, boxes.whole(SHAPE))[rows, columns]
    assert not found.is_open.any()
    assert len(set(zip(numbers, expected, strict=True))) == len(set(numbers)) == len(whole.sizes)
    assert (found.values[numbers, 0] == whole.sizes[expected]).all()
