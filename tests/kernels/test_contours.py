"""The tracing of contours through brim points."""

import numpy as np
import pytest

from facetflow.kernels.contours import Tracing, brim_points, trace
from tests.support import same


def test_brim_points_top_their_neighbours_of_like_sign():
    bends = np.array([[0, 30, 40, 30, -25, 0, 20, 0, -50, -50, 60.0]]).T
    same(np.flatnonzero(brim_points(bends, 512)), [2, 4, 8, 10])


def traced(values, brims):
    return trace(values, brims, Tracing(32.0, 16, 3)) > 0


@pytest.fixture
def edge():
    """Values and brim points of an edge between rows 4 and 5, 40 pixels long."""
    brims = np.zeros((12, 40), bool)
    brims[4:6] = True
    return np.where(np.arange(12) < 5, 0.0, 100)[:, None].repeat(40, 1), brims


@pytest.mark.parametrize(("gap", "bridged"), [(1, True), (2, True), (3, False)])
def test_prediction_bridges_short_gaps(gap, bridged, edge):
    values, brims = edge
    brims[:, 18 : 18 + gap] = False
    assert traced(values, brims)[4:6].all() == bridged


def test_short_lone_and_uneven_contours_are_dropped(edge):
    values, brims = edge
    assert not traced(values[:, :15], brims[:, :15]).any()
    assert not traced(values, brims & (values == 0)).any()
    assert not traced(values + 10.0 * np.arange(40), brims).any()


def test_back_tracing_finds_both_arms_from_the_middle():
    y, x = np.indices((30, 23))
    above = y - abs(x - 11)  # Each arm is too short by itself.
    brims = (above == 2) | (above == 4)
    same(traced(100.0 * (above > 3), brims), brims)
