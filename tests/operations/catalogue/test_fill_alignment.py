"""A guide that is shifted is warned of, or moved back."""

import re

import numpy as np
import pytest

import facetflow as ff
from facetflow.operations.catalogue import fill
from facetflow.raster.resampling.shifting import reach_of
from facetflow.solvers.shift import MOST_SHIFT
from tests.solvers.test_shift import relief
from tests.support import same, write_tiff

TRUTH = relief(side=384)
VOIDS = {"small": np.s_[100:130, 110:150], "wide": np.s_[200:230, 40:340]}
IMAGE = TRUTH.copy()
for void in VOIDS.values():
    IMAGE[void] = np.nan


def error(filled, void):
    return np.sqrt(np.mean((np.asarray(filled) - TRUTH)[void] ** 2))


@pytest.fixture
def files(tmp_path):
    """The guide lies 3 m to the east and 2 m to the north."""
    guide = relief(-1, 1.5, side=384) + 7
    return write_tiff(tmp_path / "a.tif", IMAGE), write_tiff(tmp_path / "b.tif", guide)


def test_a_shift_is_named_and_align_removes_it(files):
    image = ff.open(files[0]).compute()
    with pytest.warns(ff.AdviceWarning, match="shifted .* metre .*set align") as said:
        plain = ff.fill(image, guide=files[1])["image"]
    numbers = [float(each) for each in re.findall(r"[-+]?\d[\d.]*", str(said[0].message))]
    np.testing.assert_allclose(numbers, [3.6, 3, 2], atol=0.03)
    aligned = ff.fill(image, guide=files[1], align=True)["image"]
    for void in VOIDS.values():
        assert error(aligned, void) < error(plain, void) / 20


def test_tiles_do_not_change_an_aligned_fill(files, command, tmp_path):
    whole = ff.fill(ff.open(files[0]).compute(), guide=files[1], align=True)["image"]
    command("fill", files[0], tmp_path / "a.zarr", "--guide", files[1], "--align", "--tile", 112)
    lazy = ff.fill(ff.open(files[0], chunks=112), guide=ff.open(files[1]), align=True)["image"]
    for each in (ff.open(tmp_path / "a.zarr"), lazy):
        same(each[VOIDS["small"]], whole[VOIDS["small"]])
        np.testing.assert_allclose(each, whole, atol=1e-6)


def test_each_plane_has_its_own_shift():
    guides = np.stack([relief(4.2, 0, side=384), TRUTH, relief(0, -2.5, side=384)])
    for plane in ff.fill(np.stack([IMAGE] * 3), guide=guides, align=True)["image"]:
        assert max(error(plane, void) for void in VOIDS.values()) < 0.1


def test_a_guide_in_its_place_is_left_alone():
    guide = TRUTH + np.random.default_rng(3).normal(0, 0.5, TRUTH.shape)
    same(ff.fill(IMAGE, guide=guide, align=True)["image"], ff.fill(IMAGE, guide=guide)["image"])


def test_align_says_when_it_can_do_nothing():
    with pytest.warns(ff.AdviceWarning, match="could not measure"):
        ff.fill(IMAGE, guide=np.zeros(IMAGE.shape), align=True)
    with pytest.raises(ff.InputError, match="align moves the guide"):
        ff.fill(IMAGE, align=True)


def test_the_halo_covers_the_largest_shift():
    assert reach_of(MOST_SHIFT) <= fill.ALIGNING_MARGIN
