"""`rescale` changes values and their unit together."""

import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from tests.support import same, scene

IMAGE = scene()


def labelled(**attrs):
    return xr.DataArray(IMAGE, dims=("y", "x"), attrs=attrs)


def test_a_scale_and_an_offset_are_rounded_once():
    result = ff.rescale(labelled(units="K"), scale=1.8, offset=-459.67, units="degF")["image"]
    same(result, (IMAGE.astype(float) * 1.8 - 459.67).astype("f4"))
    assert result.units == "degF"


@pytest.mark.parametrize(
    ("own", "new", "factor"),
    [("ft", "m", 0.3048), ("m", "mm", 1000), ("radian", "degree", 180 / np.pi), (None, "m", 1)],
)
def test_a_unit_alone_converts(own, new, factor):
    result = ff.rescale(labelled(**{"units": own} if own else {}), units=new)["image"]
    np.testing.assert_allclose(result, IMAGE * factor, rtol=1e-6)
    assert result.units == new


def test_units_of_different_kinds_need_a_scale():
    with pytest.raises(ff.InputError, match="give the scale"):
        ff.rescale(labelled(units="K"), units="m")


@pytest.mark.parametrize(
    ("attrs", "options"),
    [({"units": "ft"}, {"units": "m"}), ({"units": "m", "positive": "down"}, {"scale": -1})],
)
def test_the_ground_stays_the_same_for_a_later_step(attrs, options, tmp_path):
    axes = {d: (d, np.arange(n) * 2.0, {"units": "m"}) for d, n in labelled().sizes.items()}
    image, terrain = labelled(**attrs).assign_coords(axes), {"outputs": ["slope", "mean_curvature"]}
    steps = [{"op": "rescale", **options}, {"op": "terrain", **terrain}]
    result = ff.run(steps, image, tmp_path / "out.zarr")
    for name, expected in ff.terrain(image, **terrain).items():
        np.testing.assert_allclose(result[name], expected, atol=1e-2)
