import numpy as np
import pytest
from numpy.testing import assert_allclose

import facetflow as ff
from tests.support import blobs, scene, volume, with_spacing

IN_PLANE = ["image", "dx", "dy", "dxx", "dxy", "dyy"]
ALL = [*IN_PLANE, "dz", "dzz", "dxz", "dyz"]


def positions(image):
    return np.meshgrid(*(image[dim].values for dim in "zyx"), indexing="ij")


@pytest.mark.parametrize(("sigma", "z_step", "depth"), [(1, 0.5, 60), (1, 1.5, 32), (2, 1, 60)])
def test_a_wave_is_damped_as_by_a_thin_plate_in_space(sigma, z_step, depth):
    side = 12 + 44 * sigma
    image = with_spacing(np.zeros((depth, side, side), "f4"), z_step, 0.5, 0.5)
    k = dict(zip("zyx", np.array([0.45, -0.7, 0.9]) / sigma, strict=True))
    phase = sum(k[dim] * at for dim, at in zip("zyx", positions(image), strict=True))
    wave = np.exp(1j * phase) / (1 + 4 * (0.5 * sigma) ** 4 * sum(v * v for v in k.values()) ** 2)
    middle = np.zeros(image.shape, bool)
    middle[depth // 2 - 2 : depth // 2 + 2, side // 2 - 3 : side // 2 + 3, side // 2] = True
    image = image.copy(data=np.cos(phase).astype("f4"))
    result = ff.smooth(image, ndim=3, sigma=sigma, outputs=ALL, where=middle)
    for name in ALL:
        factor = np.prod([1j * k[dim] for dim in name[1:]]) if name != "image" else 1
        error = result[name].values[middle] - (factor * wave).real[middle]
        assert abs(error).max() < 0.04 * abs(factor * wave).max(), name


def test_equal_planes_get_the_result_of_one():
    plane = scene((56, 58), holes=0)
    result = ff.smooth(np.repeat([plane], 5, 0), ndim=3, outputs=[*IN_PLANE, "dz"])
    flat, inner = ff.smooth(plane, outputs=IN_PLANE), np.s_[22:-22, 22:-22]
    for name in IN_PLANE:
        assert_allclose(result[name][2][inner], flat[name][inner], atol=2e-4)
    assert_allclose(result["dz"][2][inner], 0, atol=1e-4)


@pytest.mark.parametrize("order", ["zyx", "zxy", "yxz"])
def test_quadrics_are_exact_in_physical_units(order):
    image = with_spacing(np.zeros((26, 50, 50), "f4"), 1500, -0.5, 0.25, ("nm", "um", "um"))
    z, y, x = positions(image)
    z = z / 1000 - 20
    quadric = 0.1 * z * z + 0.3 * z * x - 0.2 * z * y + 0.4 * x * x - 0.1 * x * y + 0.05 * y * y
    expected = {"image": quadric, "dz": 0.2 * z + 0.3 * x - 0.2 * y, "dzz": 0.2, "dxz": 0.3}
    expected |= {"dyz": -0.2, "dx": 0.3 * z + 0.8 * x - 0.1 * y, "dxx": 0.8, "dxy": -0.1}
    image = image.copy(data=quadric.astype("f4")).transpose(*order)
    result = ff.smooth(image, ndim=3, outputs=list(expected))
    assert result["dz"].dims == tuple(order)
    assert [result[name].units for name in ("dz", "dxz")] == ["K/(um)", "K/(um)/(um)"]
    for name, values in expected.items():
        error = (result[name].transpose(*"zyx") - values)[11:15, 23:27, 23:27]
        assert abs(error).max() < 2e-4, name


@pytest.mark.parametrize("holes", ["none", "scattered", "blobs", "ball", "planes"])
def test_a_ramp_keeps_its_slopes_up_to_borders_and_holes(holes):
    z, y, x = np.indices((14, 22, 26))
    missing = {
        "none": z < 0,
        "scattered": np.random.default_rng(0).random(z.shape) < 0.2,
        "blobs": blobs(z.shape, 2, 0.4),
        "ball": (z - 7) ** 2 + (y - 11) ** 2 + (x - 13) ** 2 > 36,
        "planes": np.isin(z, [3, 7, 8, 9]),
    }[holes]
    ramp = np.where(missing, np.nan, 1000 + 3 * z - 2 * y + 0.5 * x).astype("f4")
    result = ff.smooth(with_spacing(ramp, 2), ndim=3, outputs=["image", "dz", "dy", "dx"])
    for name, expected in {"image": ramp, "dz": 1.5, "dy": -2, "dx": 0.5}.items():
        assert_allclose(result[name], np.where(missing, np.nan, expected), atol=1e-3, rtol=0)


def test_planes_far_apart_are_smoothed_by_themselves():
    values, inner = volume((6, 50, 50)), np.s_[:, 22:-22, 22:-22]
    far = ff.smooth(values, ndim=3, anisotropy=300)["image"]
    assert_allclose(far[inner], ff.smooth(values)["image"][inner], atol=2e-3)


@pytest.mark.parametrize(
    ("change", "anisotropy", "slope", "units"),
    [
        (lambda image: image.drop_vars("z"), None, 6, "K/(plane)"),
        (lambda image: image.drop_vars("z"), 4, 3, "K/(um)"),
        (lambda image: image.drop_vars(["x", "y"]), None, 2, "K/(um)"),
        (lambda image: image.drop_vars(["x", "y", "z"]), 2, 3, "K/(pixel)"),
        (lambda image: image.isel(z=slice(None, None, -1)), None, 2, "K/(um)"),
    ],
)
@pytest.mark.filterwarnings("ignore:the coordinates do not give the shape")
def test_the_unit_of_dz_says_what_is_known(change, anisotropy, slope, units):
    ramp = with_spacing(6 * np.indices((6, 8, 8), "f4")[0], 3, 0.5, 0.5)
    result = ff.smooth(change(ramp), ndim=3, anisotropy=anisotropy, outputs="dz")["dz"]
    assert_allclose(result, slope, atol=1e-3)
    assert result.units == units


def test_uneven_planes_have_their_own_steps():
    z = np.cumsum(np.linspace(2, 3, 30))
    ramp = with_spacing(np.broadcast_to(5 * z[:, None, None], (30, 8, 8)).astype("f4"))
    ramp = ramp.assign_coords(z=("z", z, {"units": "um"}))
    assert_allclose(ff.smooth(ramp, ndim=3, outputs="dz")["dz"][3:-3], 5, rtol=2e-3)
    bent = ramp + 0.05 * ramp.z**2
    assert_allclose(ff.smooth(bent, ndim=3, outputs="dzz")["dzz"][4:-4], 0.1, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": "dz"}, "dz needs ndim=3"),
        ({"anisotropy": 2}, "anisotropy needs ndim=3"),
        ({"ndim": 3, "weights": np.ones((20, 24))}, "only plane by plane"),
        ({"ndim": 3, "anisotropy": 0.01}, "100 planes"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.smooth(volume(), **options)
