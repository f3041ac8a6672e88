"""The loops and the tables of `deseam`, against plain references."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage

from facetflow.kernels import seams
from facetflow.raster import boxes
from facetflow.raster.arrays import Window
from facetflow.solvers.seams import measuring

RANDOM = np.random.default_rng(0)
KNOWN, CORNER = np.array([2, 5, 11]), np.array([100.0, 200.0])
LABELS = RANDOM.choice([-1, 7, *KNOWN], (6, 5)).astype("i4").repeat(5, 0).repeat(8, 1)
Y, X = np.indices(LABELS.shape) + CORNER[:, None, None]


def test_planes_and_the_vignette():
    table, vignette = RANDOM.normal([0, 0, 0, 110, 220, 110, 220], 3, (3, 7)), RANDOM.random((9, 9))
    out, scale = np.empty(LABELS.shape, "f4"), np.array([1 / 12, 1 / 30])
    seams.part_errors()(table, LABELS, KNOWN, CORNER, vignette, scale, out)
    expected = np.zeros(LABELS.shape)
    for label, (offset, down, across, y, x, row, column) in zip(KNOWN, table, strict=True):
        places = 4 + 4 * np.clip([(Y - row) * scale[0], (X - column) * scale[1]], -1, 1)
        shared = ndimage.map_coordinates(vignette, places, order=1)
        expected += (label == LABELS) * (offset + down * (Y - y) + across * (X - x) + shared)
    assert_allclose(out, expected, atol=1e-4)


def test_bumps():
    bumps = np.c_[
        RANDOM.uniform([90, 190, 3, -1], [140, 250, 15, 1], (40, 4)), RANDOM.choice(KNOWN, 40)
    ]
    out = np.zeros(LABELS.shape, "f4")
    seams.add_bumps()(bumps, LABELS, CORNER, out)
    expected = sum(
        (label == LABELS) * height * (1 - np.hypot(Y - y, X - x).clip(max=r) ** 2 / r**2) ** 4
        for y, x, r, height, label in bumps
    )
    assert_allclose(out, expected, atol=1e-5)


def test_the_parts_of_cells_add_up():
    whole = Window(np.s_[100:130, 200:240], LABELS)
    found = [
        measuring.parts_in(Window(box, whole[box])) for box in boxes.split(whole.box, (16, 16))
    ]
    parts = measuring.merged(np.concatenate(found))
    assert parts["label"].tolist() == [2, 5, 7, 11]
    for part in parts:
        y, x = (each[part["label"] == LABELS] for each in (Y, X))
        assert part.tolist()[1:] == (
            len(y),
            y.min(),
            y.max() + 1,
            x.min(),
            x.max() + 1,
            y.sum(),
            x.sum(),
        )
