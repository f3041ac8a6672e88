"""Runs of missing pixels, and their components."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from facetflow.kernels.fill.runs import SIDES, STENCIL, Runs
from tests.support import same


@pytest.mark.parametrize(("connectivity", "growth"), [(SIDES, 1), (STENCIL, 2)])
@given(seed=st.integers(0, 999), share=st.sampled_from([0, 0.05, 0.2, 0.55, 1]))
def test_components_are_those_of_the_grown_pixels(connectivity, growth, seed, share):
    random = np.random.default_rng(seed)
    missing = random.random(random.integers(1, 40, 2)) < share
    plane = np.where(missing, random.choice([np.nan, np.inf, -np.inf], missing.shape), 1)
    runs = Runs.of_missing(plane, corner=(7, 100))
    found = runs.components(connectivity)
    labels = runs.paint(found.labels + 1, np.s_[7 : 7 + len(plane), 100 : 100 + plane.shape[1]])

    grown = ndimage.binary_dilation(np.pad(missing, 1), np.ones((growth, growth)))
    expected = ndimage.label(grown)[0][1:-1, 1:-1] * missing
    same(labels, expected.astype("i8"))
    same(found.sizes, np.bincount(expected.ravel())[1:])
    bounds = zip(
        found.tops - 7, found.bottoms - 7, found.lefts - 100, found.rights - 100, strict=True
    )
    assert [np.s_[a:b, c:d] for a, b, c, d in bounds] == ndimage.find_objects(expected)
