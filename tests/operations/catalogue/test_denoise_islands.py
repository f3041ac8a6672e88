"""`denoise` on small islands of data in a void."""

import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from facetflow.api.evaluation import evaluate
from facetflow.operations.catalogue.denoise import Denoise
from tests.support import same

Y, X = np.indices((200, 220))
RADIUS = np.hypot(Y - 100, X - 110)
NOISE = np.random.default_rng(0).normal(0, 0.1, X.shape)
SLOPE, DOME = 100 + 0.1 * X + 0.05 * Y, 500 - RADIUS**2 / 100


def with_island(truth, side, error):
    island = np.s_[97 : 97 + side, 104 : 104 + side]
    image = np.where(RADIUS < 45, np.nan, truth + NOISE).astype("f4")
    image[island] = (truth + NOISE)[island] + error
    return image, island


@pytest.mark.parametrize(("side", "error"), [(1, 25), (2, -25), (5, 25)])
def test_a_blunder_does_not_become_a_hill(side, error):
    image, island = with_island(SLOPE, side, error)
    result = ff.denoise(image, outputs=["image", "weight"])
    same(np.isnan(result["image"]), np.isnan(image))
    assert (result["weight"][island] == 0).all()
    assert abs(ff.fill(result["image"])["image"] - SLOPE).max() < 3
    same(ff.denoise(xr.DataArray(image).chunk(106))["image"].values, result["image"].values)


@pytest.mark.parametrize("truth", [SLOPE, DOME], ids=["slope", "summit"])
def test_a_true_island_stays(truth):
    image, island = with_island(truth, 2, 0)
    assert abs(ff.denoise(image)["image"] - truth)[island].max() < 0.3


def test_it_is_kept_without_spikes_by_max_change_and_in_revision_3():
    image, island = with_island(SLOPE, 1, 25)
    for operation in (Denoise(spikes=False), Denoise(max_change=1), Denoise().at_revision(3)):
        assert abs(evaluate(operation, image)["image"] - image)[island].max() <= 1
