"""Whole-image solves that span several subdomains are right, however and wherever they run."""

import dask.array as da
import numpy as np
import pytest

import facetflow as ff
from facetflow.outofcore import cells
from tests.references import energy as reference
from tests.support import assert_close, blobs, hills, same, write_zarr

STRIP = 40, 2 * cells.SIDE + 200  # Three subdomains of the real size.


def run_on_cluster(step, image, folder, scheduler):
    source = write_zarr(folder / "in.zarr", image, 500)
    result = ff.run([step], source, folder / "out.zarr", tile=300, scheduler=scheduler).compute()
    assert result.solver_passes > 1  # One pass would mean that no subdomains were coupled.
    return result


def test_a_void_along_three_subdomains(only_subdomains, scheduler, tmp_path):
    image = hills(STRIP)
    image[3:-3, 5:-5] = np.nan
    expected = reference.minimise(reference.plate(), np.ones(STRIP, bool), np.isnan(image), image)
    assert_close(run_on_cluster({"op": "fill"}, image, tmp_path, scheduler)["image"], expected, 20)


def test_a_primary_image_that_hangs_between_two_far_edges(scheduler, tmp_path):
    image = np.zeros(STRIP) + np.interp(np.arange(STRIP[1]), [20, 21, 1700, 1701], [0, 100, 200, 0])
    step = {"op": "decompose", "contrast": 255, "outputs": ["primary", "stressed", "brims"]}
    result = run_on_cluster(step, image, tmp_path, scheduler)
    brims, membrane = result["brims"].values == 1, reference.plate(tension=1)
    assert not brims[:, 30:1690].any()
    expected = reference.minimise(membrane, np.ones_like(brims), ~brims, result["stressed"].values)
    assert_close(result["primary"], expected, 200)


def test_a_weighted_plate_that_hangs_between_two_far_ends(scheduler, tmp_path):
    y, x = np.indices(STRIP)
    plane, weights = 0.1 * x + y, 1.0 * (abs(x - STRIP[1] / 2) > 800)
    image = np.where(weights, plane, 0)
    result = run_on_cluster({"op": "smooth", "weights": weights}, image, tmp_path, scheduler)
    assert_close(result["image"], plane, np.ptp(plane))


def test_a_void_over_four_subdomains_has_no_seams(only_subdomains):
    y, x = np.indices((940, 940)) / 100
    cubic = x**3 - 2 * x * x * y + y * y  # A thin plate passes through any cubic.
    result = ff.fill(np.pad(np.full((920, 920), np.nan), 10) + cubic)
    assert result.solver_passes > 1
    assert_close(result["image"], cubic, 0.2 * np.ptp(cubic))  # Twice the tolerance.


@pytest.mark.parametrize("method", ["plate", "steered"])
@pytest.mark.parametrize(("is_guided", "seed"), [(False, 1), (True, 2)])
@pytest.mark.slow
def test_any_tiling_of_small_and_wide_groups(method, is_guided, seed, small_cells, tmp_path):
    random, image = np.random.default_rng(seed), hills((100, 130)).astype("f4")
    guide = np.where(blobs(image.shape, 3, 0.2, seed + 1), np.nan, 0.9 * image)
    image[blobs(image.shape, 1.5, 0.08, seed)] = image[25:75, 20:110] = np.nan
    options = {"method": method, "tolerance": 1e-3} | ({"guide": guide} if is_guided else {})
    expected = ff.fill(image, **options)
    assert expected.solver_passes > 1
    lazy = da.from_array(image, tuple(random.integers(9, 70, 2)))
    same(ff.fill(lazy, **options)["image"], expected["image"])
    source, tile = write_zarr(tmp_path / "in.zarr", image), int(random.integers(20, 70))
    result = ff.run([{"op": "fill", **options}], source, tmp_path / "out.zarr", tile=tile)
    same(result["image"], expected["image"])
