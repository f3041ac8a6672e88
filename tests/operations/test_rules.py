"""The rules that every operation obeys."""

import doctest
import inspect
import json
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from facetflow.api.evaluation import context_of
from facetflow.operations import OPERATIONS
from facetflow.operations.binding import bind
from facetflow.operations.options import options_of
from facetflow.tiling.overlap import map_tiles
from tests.cases import cases
from tests.support import finish, same, scene, start_python

every_operation = pytest.mark.parametrize(("name", "settings"), cases(defaults_only=True))


@every_operation
def test_missing_pixels_stay_missing_and_do_not_spread(name, settings):
    image = scene(holes=0 if OPERATIONS[name].fills else 0.1)  # It leaves what reaches a border.
    image[30:50, :45], image[0, 5], image[70, -1] = np.nan, np.inf, -np.inf
    result = xr.decode_cf(getattr(ff, name)(image, **settings))
    zoom = OPERATIONS[name](**settings).zoom
    missing = ~np.isfinite(image).repeat(zoom, 0).repeat(zoom, 1)
    for values in result.values():
        assert values.isnull().values[missing].all()
    for values in xr.decode_cf(getattr(ff, name)(image)).values():
        same(values.isnull(), missing)


@every_operation
def test_planes_are_independent(name, settings):
    stack = scene((2, 3, 30, 28)) * np.arange(1, 4, dtype="f4")[:, None, None]
    result = getattr(ff, name)(stack, **settings)
    for index in np.ndindex(2, 3):
        for output, values in getattr(ff, name)(stack[index], **settings).items():
            same(result[output][index], values)


@every_operation
def test_named_spatial_dimensions_may_be_anywhere(name, settings):
    image = xr.DataArray(scene((3, 30, 28)), dims=("band", "y", "x"))
    result = getattr(ff, name)(image.transpose("y", "band", "x"), **settings)
    assert all(each.dims == ("y", "band", "x") for each in result.values())
    xr.testing.assert_identical(result.transpose(*image.dims), getattr(ff, name)(image, **settings))


@every_operation
def test_metadata_survives(name, settings):
    coords = {"y": -2.0 * np.arange(20), "x": 2.0 * np.arange(24), "channel": ["dapi", "gfp"]}
    attrs = {"units": "m", "grid_mapping": "crs", "_FillValue": -9999, "valid_max": 5}
    image = xr.DataArray(
        scene((2, 20, 24)), coords | {"crs": 0}, ("channel", "y", "x"), attrs=attrs
    )
    image.x.attrs["units"] = image.y.attrs["units"] = "m"
    result = getattr(ff, name)(image, **settings)
    zoom = OPERATIONS[name](**settings).zoom
    same_ground = xr.Dataset(coords=result.coords).coarsen(y=zoom, x=zoom).mean()
    xr.testing.assert_identical(same_ground, image.coords.to_dataset())
    for values in result.values():
        assert values.attrs["grid_mapping"] == "crs"
        assert "valid_max" not in values.attrs
        assert values.attrs.get("_FillValue") != -9999
        assert values.attrs["units"]
    assert result.attrs["facetflow_version"] == ff.__version__
    (step,) = json.loads(result.attrs["facetflow_steps"])
    assert step.pop("op") == name
    xr.testing.assert_identical(getattr(ff, name)(image, **step), result)


@every_operation
def test_the_input_is_untouched_and_may_be_read_only(name, settings):
    image = scene()
    image.flags.writeable = False
    expected = getattr(ff, name)(image, **settings)
    writable = np.asfortranarray(image)
    xr.testing.assert_identical(getattr(ff, name)(writable, **settings), expected)
    same(writable, image)


@every_operation
def test_a_graph_runs_no_block_until_computed_and_then_one_per_tile(name, settings, monkeypatch):
    origins, block = [], OPERATIONS[name].block

    def counted(self, plane, origin, state):
        origins.append(origin)
        return block(self, plane, origin, state)

    monkeypatch.setattr(OPERATIONS[name], "block", counted)
    side = max(64, OPERATIONS[name](**settings).halo + 1)  # So that each block starts elsewhere.
    image = da.from_array(scene((3, 2 * side, 2 * side)), (2, side, side))
    result = getattr(ff, name)(image, **settings)
    assert origins == []
    result.compute()
    assert len(origins) == len(set(origins)) == 3 * 2 * 2


@pytest.mark.parametrize(("name", "settings"), cases())
@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.slow
def test_a_block_stays_within_its_declared_memory(name, settings, everything):
    operation = OPERATIONS[name](**settings | ({} if everything else {"outputs": None}))
    image = xr.DataArray(scene((500, 520)))
    function = bind(operation, image, context_of(operation, image, {}))
    map_tiles(function, image.data)
    tracemalloc.start()
    map_tiles(function, image.data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 4 * operation.working_values(*image.shape)


@pytest.mark.parametrize("name", OPERATIONS)
def test_function_accessor_and_help_follow_from_the_declaration(name, namespace):
    function = getattr(ff, name)
    assert name in ff.__all__
    assert pickle.loads(pickle.dumps(function)) is function
    parameters = inspect.signature(function).parameters
    for option in options_of(OPERATIONS[name]):
        by_name = parameters[option.name].kind is inspect.Parameter.KEYWORD_ONLY
        assert by_name != (option.name in OPERATIONS[name].positional)
        assert option.help in function.__doc__
    examples = doctest.DocTestParser().get_doctest(function.__doc__, namespace, name, None, 0)
    assert examples.examples
    assert doctest.DocTestRunner().run(examples).failed == 0


@every_operation
def test_the_accessor(name, settings):
    image = xr.DataArray(scene())
    expected = getattr(ff, name)(image, **settings)
    xr.testing.assert_identical(getattr(image.ff, name)(**settings), expected)
    xr.testing.assert_identical(getattr(image.to_dataset(name="z").ff, name)(**settings), expected)


@pytest.mark.parametrize("imports", ["facetflow, xarray", "xarray, facetflow"])
def test_the_accessor_is_there_in_either_order_of_imports(imports):
    finish(start_python(f"import {imports}; assert callable(xarray.DataArray([[1]]).ff.relax)"))


@pytest.mark.parametrize(
    ("stored", "working"),
    [*((each, "f4") for each in ("?", "u1", "i2", ">u2", "f2", ">f4")), ("u4", "f8"), ("i8", "f8")],
)
def test_precision(stored, working):
    image = scene((6, 5), holes=0).astype(stored)
    expected = ff.relax(image.astype(working))["image"]
    same(ff.relax(image)["image"], expected)
    same(ff.relax(da.from_array(image, 3))["image"], expected)
    np.testing.assert_allclose(ff.relax(image.astype("f8"))["image"], expected, rtol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_masks_and_declared_nodata_are_missing(lazy):
    image = scene()
    wrap = (lambda array: da.from_array(array, 32)) if lazy else (lambda array: array)
    marked = np.nan_to_num(image, nan=-9999)
    expected = ff.relax(image)["image"]
    same(ff.relax(wrap(np.ma.masked_equal(marked, -9999)))["image"], expected)
    same(ff.relax(xr.DataArray(wrap(marked), attrs={"_FillValue": -9999}))["image"], expected)


@pytest.mark.parametrize(
    ("image", "settings", "message"),
    [
        (scene(), {"window": 4}, "window must be an odd number from 3 to 31, not 4"),
        (scene(), {"window": 3.0}, "window must be"),
        (scene(), {"iterations": 0}, "iterations must be"),
        (scene(), {"iterations": True}, "iterations must be"),
        (scene(), {"iterations": 2000, "window": 5}, "the limit is 4096"),
        (scene(), {"model": "slope"}, "did you mean 'sloped'"),
        (scene(), {"windows": 5}, "did you mean 'window'"),
        (scene(), {"outputs": ["eror"]}, "did you mean 'error'"),
        (scene(), {"outputs": []}, "outputs is empty"),
        (np.arange(5), {}, "at least 2 dimensions"),
        (np.zeros((0, 5)), {}, "empty"),
        (np.zeros((4, 4), complex), {}, "complex"),
        (np.full((4, 4), "a"), {}, "must hold numbers"),
        ("dem.tif", {}, "not a path"),
    ],
)
def test_refusals(image, settings, message):
    with pytest.raises(ff.InputError, match=message):
        ff.relax(image, **settings)
