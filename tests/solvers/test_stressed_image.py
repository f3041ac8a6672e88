import numpy as np
import pytest

from facetflow.raster import phantoms
from facetflow.solvers.stressed_image import StressModel, stressed_image
from tests.references import energy as reference


@pytest.mark.parametrize(
    ("shape", "stiffness", "tolerance", "dtype", "rule"),
    [
        ((101, 67), 100, 1e-4, "f4", "bars"),
        ((3, 128), 200, 1e-4, "f4", "springs"),
        ((90, 3), 0.01, 1e-4, "f4", "bars"),
        ((40, 33), 1e4, 1e-4, "f8", "bars"),
        ((41, 64), 100, 1e-9, "f8", "bars"),
    ],
)
def test_it_equals_direct_solves(shape, stiffness, tolerance, dtype, rule):
    image = phantoms.disc_among_rings(128)[: shape[0], -shape[1] :].astype(dtype)
    image += np.random.default_rng(0).normal(0, 5, shape).astype(dtype)
    image[1:3, 2] = np.nan
    found = stressed_image(image, StressModel(stiffness, 30, 3, rule == "springs", tolerance))
    expected = reference.stress(image, stiffness, rounds=3, rule=rule)
    np.testing.assert_allclose(found, expected, rtol=0, atol=255 * tolerance)


def test_it_stops_at_the_rounding_of_huge_values():
    image = np.kron(np.eye(2), np.full((20, 20), 1e6))
    found = stressed_image(image, StressModel(1e4, 30, 2, False, 1e-9))
    np.testing.assert_allclose(found, reference.stress(image, 1e4, rounds=2), rtol=0, atol=1e-3)
