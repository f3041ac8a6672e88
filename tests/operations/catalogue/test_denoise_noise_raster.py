"""`denoise` with a standard deviation for each pixel."""

import json
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.api.evaluation import context_of
from facetflow.operations import OPERATIONS
from facetflow.operations.binding import bind
from facetflow.operations.raster_options import open_raster_options
from facetflow.raster import phantoms
from facetflow.raster.matching import ImageToMatch
from facetflow.tiling.overlap import map_tiles
from tests.support import same, scene

TRUTH = np.tile(phantoms.workpieces(), (2, 2)).astype("f4")
Y, X = np.indices(TRUTH.shape)
TRUTH += 6 * np.sin(X / 2.1) * np.sin(Y / 3.3)
LEVELS = {
    "two surveys": np.where(X < 100, 1, 12),
    "noisy rows": np.where(Y % 4 == 0, 16, 1),
    "noisy columns": np.where(X % 4 == 0, 16, 1),
    "noisy pixels": np.where(np.random.default_rng(1).random(TRUTH.shape) < 0.02, 40, 2),
}


def noisy(levels):
    return (TRUTH + levels * np.random.default_rng(0).normal(size=TRUTH.shape)).astype("f4")


@pytest.mark.parametrize("effort", ["best", "fast"])
def test_a_constant_raster_is_that_number(effort):
    image, options = scene(), {"effort": effort, "outputs": ["image", "weight", "noise"]}
    by_raster = ff.denoise(image, noise=np.full(image.shape, 1.5), **options)
    for name, values in ff.denoise(image, noise=1.5, **options).items():
        same(by_raster[name], values)


@pytest.mark.parametrize("levels", LEVELS.values(), ids=LEVELS)
@pytest.mark.parametrize("effort", ["best", "fast"])
def test_it_beats_one_overall_level(levels, effort):
    def error(noise):
        return float((ff.denoise(noisy(levels), noise=noise, effort=effort)["image"] - TRUTH).std())

    assert error(levels) < 0.9 * error(np.sqrt(np.mean(levels**2.0)))


@pytest.mark.parametrize("exact", [X < 100, (X + Y) % 5 == 0, X >= 0], ids=["half", "some", "all"])
def test_a_pixel_without_noise_keeps_its_value(exact):
    levels = np.where(exact, 0, 5.0)
    result = ff.denoise(noisy(levels), noise=levels, keep_mean=True)["image"].values
    same(result[exact], TRUTH[exact])
    assert (result != noisy(levels))[~exact].all()


def test_the_noise_output_shows_the_levels_used():
    levels = LEVELS["two surveys"].astype("f4")
    holed = levels.copy()
    holed[50:54, 20:24] = holed[50:54, 200:204] = np.nan
    result = ff.denoise(noisy(levels), noise=holed, strength=2, outputs="noise")
    assert_allclose(result["noise"], 2 * levels, rtol=1e-5)
    assert json.loads(result.attrs["facetflow_noise"])[0]["law"] == "given per pixel"


def test_any_chunking_gives_the_same_bits():
    levels = np.random.default_rng(1).lognormal(1, 0.8, TRUTH.shape)
    image = noisy(levels)
    levels[70:130, 60:140] = image[100:110, :130] = np.nan
    whole = ff.denoise(image, noise=levels, keep_mean=True)["image"]
    same(ff.denoise(da.from_array(image, (97, 121)), noise=levels, keep_mean=True)["image"], whole)


def test_it_stays_within_the_declared_memory():
    image = scene((500, 520))
    operation, labelled = OPERATIONS["denoise"](noise=np.exp(image % 4)), xr.DataArray(image)
    (opened,) = open_raster_options(operation, ImageToMatch(labelled, labelled.dims, True)).values()
    context = context_of(operation, labelled, {"noise": opened.aligned_with(labelled)})
    function = bind(operation, labelled, context)
    map_tiles(function, image)
    tracemalloc.start()
    map_tiles(function, image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 4 * operation.working_values(*image.shape)
