import numpy as np
import pytest
from numpy.testing import assert_allclose

import facetflow as ff
from tests.references import relax as reference
from tests.support import same, volume, with_spacing


@pytest.mark.parametrize(
    ("model", "window", "z_step", "depth", "dtype"),
    [
        ("flat", 3, 1, 3, "f4"),
        ("sloped", 3, 5, 3, "f4"),
        ("quadratic", 5, 2, 3, "f8"),
        ("quadratic", 5, 0.5, 5, "f4"),
    ],
)
def test_equals_least_squares(model, window, z_step, depth, dtype):
    values = volume((9, 13, 21), dtype, holes=0.002)
    options = {"model": model, "window": window, "outputs": ["image", "error", "change"]}
    result = ff.relax(with_spacing(values, z_step), ndim=3, **options)
    expected, errors, lead = reference.relax(values, model, (depth, window, window))
    tolerance = {"f4": 3e-5, "f8": 1e-11}[dtype]
    decided = lead > tolerance
    assert decided.mean() > 0.97
    assert_allclose(result["image"].values[decided], expected[decided], atol=tolerance, rtol=0)
    assert_allclose(result["error"], errors, atol=tolerance, rtol=0)
    same(result["change"], result["image"] - values)


def test_piecewise_linear_blocks_stay():
    random = np.random.default_rng(1)
    z, y, x = np.indices((12, 15, 20))
    level, dz, dy, dx = random.normal(size=(4, 3, 5, 4))[:, z // 4, y // 3, x // 5]
    blocks = (50 * level + dz * z + dy * y + dx * x).astype("f4")
    assert_allclose(ff.relax(blocks, ndim=3, iterations=3)["image"], blocks, atol=1e-4)


def test_it_removes_more_noise_than_planes_do():
    noise = np.random.default_rng(0).normal(size=(12, 30, 30)).astype("f4")
    assert ff.relax(noise, ndim=3)["image"].std() < 0.7 * ff.relax(noise)["image"].std()


@pytest.mark.parametrize("shape", [(1, 9, 9), (2, 9, 30), (5, 2, 9), (5, 9, 2), (3, 3, 3)])
@pytest.mark.filterwarnings("ignore:relax needs 3 planes")
def test_small_volumes(shape):
    values = volume(shape)
    values[0, 0, 0] = np.inf if min(shape) < 3 else 90
    result = ff.relax(values, ndim=3, outputs=["image", "error"])
    expected, errors, _ = reference.relax(np.where(np.isinf(values), np.nan, values), "sloped", 3)
    assert_allclose(result["image"], expected, atol=3e-5)
    assert_allclose(result["error"], errors, atol=3e-5)
