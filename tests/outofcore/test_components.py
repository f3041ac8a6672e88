"""Labels that span cells are those of labelling the whole image."""

import numpy as np
import pytest
from scipy import ndimage

from facetflow.outofcore.cells import cell_box
from facetflow.outofcore.components import JoinedComponents, encode_edges
from tests.support import blobs

SHAPE = (150, 200)


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.usefixtures("small_cells")
def test_the_numbers_are_those_of_the_whole_image(by_class):
    mask, is_left = blobs(SHAPE, 4, 0.5), np.arange(SHAPE[1]) < 128
    whole = ndimage.label(mask)[0]
    if by_class:
        whole = np.where(
            is_left, ndimage.label(mask & is_left)[0], -ndimage.label(mask & ~is_left)[0]
        )
    edges, expected, sides = {}, [], []
    for cell in np.ndindex(3, 4):
        own = ndimage.label(mask[box := cell_box(cell, SHAPE)])[0]
        edges[cell], numbers = encode_edges([own[0], own[-1], own[:, 0], own[:, -1]])
        expected += [whole[box][own == each + 1][0] for each in numbers]
        sides += [cell[1] < 2] * len(numbers)
    side = np.array(sides)
    joins = (lambda first, second: side[first] == side[second]) if by_class else None
    found = JoinedComponents(edges, SHAPE, joins).numbers
    assert len(set(found)) < len(found)
    assert len(set(zip(found, expected, strict=True))) == len(set(found)) == len(set(expected))
