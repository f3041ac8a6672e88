import dask.array as da
import numpy as np
import pytest
import rioxarray  # noqa: F401
from numpy.testing import assert_allclose
from rasterio.transform import Affine
from scipy import ndimage

import facetflow as ff
from facetflow.kernels.plate.hermite import element_matrix
from facetflow.operations.catalogue.smooth import Smooth
from tests.references import plate
from tests.support import UTM, same, scene, write_tiff

EVERYTHING = list(Smooth.variables)


def holed(image):
    """Add scattered holes, a lake with an island, a slit and a slanting collar."""
    y, x = np.indices(image.shape)
    lake = np.hypot(y - 45, x - 40)
    scattered = np.random.default_rng(5).random(image.shape) < 0.15
    missing = scattered | ((lake < 22) & (lake > 2)) | (x == 70) | (x + 2 * y < 30)
    return np.where(missing, np.nan, image)


@pytest.mark.parametrize("derivative", range(3))
def test_the_element_matrices_are_the_papers(derivative):
    assert_allclose(element_matrix(derivative), plate.PRINTED[derivative], atol=1e-13)


@pytest.mark.parametrize("stiffness", [(4e-4, 8e-4, 4e-4), (4, 8, 4), (6, 0.5, 0.1)])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_equals_a_whole_finite_element_solve_in_the_interior(stiffness, tolerance):
    image = np.random.default_rng(0).uniform(-1, 1, (80, 82))
    result = ff.smooth(image, stiffness=stiffness, tolerance=tolerance, outputs=EVERYTHING)
    filters = ff.filters(stiffness=stiffness)
    for name, values in plate.solve(image, stiffness).items():
        # The tail, the dropped terms and the correction of moments each cost up to the tolerance.
        limit = 3 * tolerance * abs(filters[name]).sum()
        assert_allclose((result[name] - values)[36:-36, 36:-36], 0, atol=limit, err_msg=name)


def test_equals_the_corrected_green_function_in_one_dimension():
    taps = ff.filters(4, tolerance=1e-8)["image"].sum(0)
    u = abs(np.arange(len(taps)) - len(taps) // 2) / 8
    assert_allclose(taps, np.exp(-u) * (np.cos(u) + np.sin(u)) / 16, atol=1e-6)


@pytest.mark.parametrize("sigma", [0.5, 2.5])
def test_the_public_filters_are_the_ones_applied(sigma):
    image = scene((130, 125), "f8", holes=0)
    result = ff.smooth(image, sigma=sigma, outputs=EVERYTHING)
    for name, taps in ff.filters(sigma).items():
        reach = len(taps) // 2
        expected = np.sum(taps * image[60 - reach : 61 + reach, 62 - reach : 63 + reach])
        assert result[name].item(60, 62) == pytest.approx(expected, abs=1e-10)


def test_the_filter_tends_to_the_identity_and_its_radius_follows_the_tolerance():
    assert_allclose(ff.smooth(scene(), sigma=0)["image"], scene(), atol=1e-5)
    sides = [len(ff.filters(2, tolerance=each)["image"]) for each in (1e-3, 1e-4)]
    assert np.array(sides) // 2 == pytest.approx([15 * 2, 20 * 2], rel=0.1)


@pytest.mark.parametrize("sigma", [0.1, 0.5, 1, 3, 8, 16])
@pytest.mark.parametrize(("dtype", "error"), [("f4", 1e-3), ("f8", 1e-7)])
def test_a_plane_keeps_value_and_slope_at_every_valid_pixel(sigma, dtype, error):
    y, x = np.indices((96, 80))
    image = holed(8000 + 0.75 * x - 0.25 * y).astype(dtype)
    result = ff.smooth(image, sigma=sigma, outputs=EVERYTHING)
    for name, expected in {"image": image, "dx": 0.75, "dy": -0.25, "dxx": 0, "dxy": 0}.items():
        assert_allclose(result[name], 0 * image + expected, atol=error, rtol=0, err_msg=name)


@pytest.mark.parametrize("sigma", [0.1, 1, 4])
def test_a_quadric_is_exact_in_the_interior(sigma):
    y, x = np.indices((190, 190)) + 1000.0
    image = 0.02 * x * x - 0.03 * x * y + 0.005 * y * y
    result = ff.smooth(image, sigma=sigma, outputs=EVERYTHING)
    expected = {"image": image, "dx": 0.04 * x - 0.03 * y, "dxx": 0.04, "dxy": -0.03, "dyy": 0.01}
    for name, values in expected.items():
        assert_allclose((result[name] - values)[85:-85, 85:-85], 0, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("sigma", [0.5, 1, 2])
def test_beside_holes_it_stays_near_the_plate_that_ignores_them(sigma):
    y, x = np.indices((70, 76))
    truth = 10 * np.sin(x / 14) * np.cos(y / 17)
    image = holed(truth + np.random.default_rng(0).normal(size=truth.shape))
    exact = plate.solve(image, np.array([4, 8, 4]) * sigma**4)["image"] + 0 * image
    ours = ff.smooth(image, sigma=sigma)["image"].values
    assert np.nanstd(ours - truth) < 1.25 * np.nanstd(exact - truth)


@pytest.mark.parametrize("sigma", [2, 8])
def test_tiled_equals_whole_where_the_fft_is_used(sigma):
    image = scene((1300, 800)) + 8000
    image[300:700, 200:520] = np.nan
    whole = ff.smooth(image, sigma=sigma, outputs=EVERYTHING)
    tiled = ff.smooth(da.from_array(image, (431, 400)), sigma=sigma, outputs=EVERYTHING).compute()
    for name, values in whole.items():
        limit = 1e-5 * float(values.max() - values.min())
        assert_allclose(tiled[name], values, atol=limit, rtol=0, err_msg=name)


def test_smoothing_then_derivatives_in_odd_chunks():
    def chain(image):
        return ff.smooth(ff.smooth(image), sigma=0.5, outputs=["dx"])["dx"]

    same(chain(da.from_array(scene((101, 97)), (17, 23))), chain(scene((101, 97))))


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_upsampling_reproduces_a_cubic_at_the_right_coordinates(factor, tmp_path):
    def surface(x, y):
        x, y = (x - 500_060) / 20, (y - 4_999_940) / 20
        return x**3 - 2 * x * y * y + y

    coarse = ff.open(write_tiff(tmp_path / "a.tif", np.zeros((60, 64))))
    fine = ff.upsample(coarse + surface(coarse.x, coarse.y), factor=factor, tolerance=1e-8)["image"]
    inside = np.s_[22 * factor : -22 * factor]
    assert_allclose((fine - surface(fine.x, fine.y))[inside, inside], 0, atol=1e-6)
    assert fine.rio.transform().almost_equals(UTM @ Affine.scale(1 / factor))
    assert fine.rio.bounds() == pytest.approx(coarse.rio.bounds(), abs=1e-6)


def test_upsampling_without_smoothing_passes_through_the_pixels():
    assert_allclose(
        ff.upsample(scene(), factor=3, sigma=0)["image"][1::3, 1::3], scene(), atol=1e-4
    )


def test_edges_are_the_zero_crossings_that_scipy_finds():
    image = scene((90, 90), "f8", holes=0)
    laplacian = ndimage.gaussian_laplace(image - image.mean(), 2, truncate=8)
    gradient = ndimage.gaussian_gradient_magnitude(image, 2, truncate=8)
    others = [np.roll(laplacian, k, axis) for k in (-1, 1) for axis in (0, 1)]
    crossed = np.any([(laplacian * o < 0) & (abs(laplacian) < abs(o)) for o in others], axis=0)
    found = ff.edges(image, threshold=1.5)["edges"].values.astype(bool)[10:-10, 10:-10]
    expected = (crossed & (gradient > 1.5))[10:-10, 10:-10]
    assert expected.sum() > 300
    assert (found != expected).sum() < 0.03 * expected.sum()


@pytest.mark.parametrize("noise", [0, 1])
def test_edges_outline_a_disc_and_nothing_else(noise):
    y, x = np.indices((100, 100))
    radius = np.hypot(y - 50, x - 50)
    image = 20.0 * (radius < 30) + np.random.default_rng(0).normal(0, noise, radius.shape)
    found = ff.edges(image)["edges"].values == 1
    assert not ndimage.binary_propagation(radius == 0, mask=~found)[0, 0]
    assert (abs(radius[found] - 30) > 1).mean() < 0.03


def test_a_plane_has_no_edges_even_at_its_holes():
    y, x = np.indices((96, 80))
    found = ff.edges(holed(900 + 0.37 * x + 1.1 * y).astype("f4"), threshold=0)["edges"]
    assert not (found == 1).any()
