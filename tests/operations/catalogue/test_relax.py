import numpy as np
import pytest
from numpy.testing import assert_allclose

import facetflow as ff
from tests.references import relax as reference
from tests.support import same, scene

MODELS = ["flat", "sloped", "quadratic"]


@pytest.mark.parametrize(
    ("model", "window", "dtype"),
    [(model, window, "f4") for model in MODELS for window in (3, 5)]
    + [("flat", 7, "f8"), ("sloped", 3, "f8"), ("sloped", 11, "f4"), ("quadratic", 9, "f8")],
)
def test_equals_least_squares(model, window, dtype):
    image = scene((33, 45), dtype, holes=0.004)
    result = ff.relax(image, model=model, window=window, outputs=["image", "error", "change"])
    values, errors, lead = reference.relax(image, model, window)
    tolerance = {"f4": 2e-5, "f8": 1e-11}[dtype]
    decided = lead > tolerance
    assert decided.mean() > 0.99
    assert_allclose(result["image"].values[decided], values[decided], atol=tolerance, rtol=0)
    assert_allclose(result["error"], errors, atol=tolerance, rtol=0)
    same(result["change"], result["image"] - image)


def test_reproduces_the_papers_masks():
    # A 3x3 image is one block, so its response to each impulse is one tap of all nine masks.
    impulses = np.eye(9).reshape(9, 3, 3)
    masks = 18 * ff.relax(impulses)["image"].values.reshape(9, 9).T
    printed = [
        [8, 5, 2, 5, 2, -1, 2, -1, -4],
        [5, 5, 5, 2, 2, 2, -1, -1, -1],
        [2, 5, 8, -1, 2, 5, -4, -1, 2],
        [5, 2, -1, 5, 2, -1, 5, 2, -1],
        [2, 2, 2, 2, 2, 2, 2, 2, 2],
        [-1, 2, 5, -1, 2, 5, -1, 2, 5],
        [2, -1, -4, 5, 2, -1, 8, 5, 2],
        [-1, -1, -1, 2, 2, 2, 5, 5, 5],
        [-4, -1, 2, -1, 2, 5, 2, 5, 8],
    ]
    assert_allclose(masks, printed, atol=1e-12)


@pytest.mark.parametrize("window", [3, 5])
@pytest.mark.parametrize("model", MODELS)
def test_an_image_of_facets_is_a_fixed_point(model, window):
    random = np.random.default_rng(1)
    terms = reference.TERMS[model]
    design = reference.basis(window)[:, :terms]  # Each facet is as small as the model allows.
    facets = (random.normal(0, 20, (6, 7, terms)) @ design.T).reshape(6, 7, window, window)
    image = facets.swapaxes(1, 2).reshape(6 * window, -1).astype("f4")
    relaxed = ff.relax(image, model=model, window=window, iterations=3)["image"]
    assert_allclose(relaxed, image, atol=1e-6 * np.ptp(image), rtol=0)


def test_a_slight_crease_on_steep_ground_stays():
    x = np.tile(np.arange(40.0), (9, 1))
    image = (64 * x + np.maximum(x - 20, 0) / 64).astype("f4")
    same(ff.relax(image)["image"], image)


def test_a_quadric_far_from_the_origin_is_reproduced_by_the_largest_window():
    y, x = np.indices((70, 80)) + 1e5
    image = 3e-3 * x * x - 2e-3 * x * y + 1e-3 * y * y + x
    assert_allclose(ff.relax(image, model="quadratic", window=31)["image"], image, rtol=1e-14)


@pytest.mark.parametrize(("dtype", "offset"), [("f4", 8000), ("i4", 10**8)])
def test_an_offset_costs_no_detail(dtype, offset):
    detail = np.round(scene(dtype="f8", holes=0) * 16) / (16 if dtype == "f4" else 1)
    low = ff.relax(detail.astype(dtype))["image"]
    high = ff.relax((detail + offset).astype(dtype))["image"]
    assert_allclose(high - offset, low, atol=np.spacing(high.values.max()), rtol=0)


def test_a_flat_pass_stays_within_the_range():
    image = np.random.default_rng(2).choice(np.float32([0.1, 0.7]), (60, 60), p=[0.15, 0.85])
    relaxed = ff.relax(image, model="flat")["image"]
    assert image.min() <= relaxed.min()
    assert relaxed.max() <= image.max()


def test_iterations_repeat_the_pass():
    image = scene()
    expected = ff.relax(ff.relax(ff.relax(image)), outputs=["image", "error"])
    result = ff.relax(image, iterations=3, outputs=["image", "error", "change"])
    same(result["image"], expected["image"])
    same(result["error"], expected["error"])
    same(result["change"], expected["image"] - image)


@pytest.mark.parametrize("shape", [(1, 1), (2, 50), (50, 2)])
def test_pixels_without_a_block_keep_their_value(shape):
    image = scene(shape)
    result = ff.relax(image, outputs=["image", "error"])
    same(result["image"], image)
    assert result["error"].isnull().all()
