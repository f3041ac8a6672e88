"""`decompose`, and its contours as lines."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.outofcore import cells
from facetflow.raster import phantoms
from tests.references import energy as reference
from tests.support import UTM, assert_close, hills, write_tiff, write_zarr

PARTS = ["primary", "smooth", "texture", "stressed", "brims", "contours"]


@pytest.mark.parametrize("rule", ["bars", "springs"])
def test_the_stressed_image_equals_direct_solves_whole_and_in_cells(rule, monkeypatch):
    image = phantoms.disc_among_rings(128)[:, 20:110] + hills((128, 90)) / 5
    image[50:60, 10:14] = np.nan
    expected = reference.stress(image, rule=rule, rounds=5)
    for chunks in (9, 2):
        monkeypatch.setattr(cells, "SIDE", 16 * chunks)
        result = ff.decompose(image, contrast=255, rule=rule, rounds=5, outputs="stressed")
        assert_close(result["stressed"], expected, 255)


@pytest.mark.parametrize("fidelity", [0, 0.01])
def test_the_primary_image_equals_a_direct_solve_with_cells_that_hold_no_brim(
    fidelity, small_cells
):
    image = hills((200, 200)) / 10 + 150 * (np.hypot(*np.indices((200, 200)) - 50) < 30)
    image[150:170, 20:60] = np.nan
    result = ff.decompose(image, fidelity=fidelity, outputs=PARTS)
    brims, data_weight = result["brims"].values == 1, fidelity * np.isfinite(image)
    assert brims.sum() > 300
    assert not brims[128:].any()
    weights, right_side = (
        {(0, 0): data_weight, (0, 1): 1, (1, 0): 1},
        data_weight * np.nan_to_num(image),
    )
    start = np.nan_to_num(result["stressed"].values)
    expected = reference.minimise(weights, np.ones_like(brims), ~brims, start, right_side)
    assert_close(result["primary"], expected + 0 * image, 170)
    assert_allclose(result["primary"] + result["smooth"] + result["texture"], image, atol=1e-12)


def test_without_brims_the_primary_image_is_the_mean(small_cells):
    with pytest.warns(ff.AdviceWarning, match="No edge is strong.*none that stands out"):
        result = ff.decompose(hills(), outputs=["primary", "brims"])
    assert not result["brims"].any()
    assert_allclose(result["primary"], hills().mean())


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e7, 1e10)])
def test_any_scale_of_values(factor, offset):
    image = phantoms.disc_among_rings(128) + hills((128, 128)) / 9
    moved = ff.decompose(image * factor + offset)["primary"]
    assert_close((moved - offset) / factor, ff.decompose(image)["primary"], 255)


@pytest.mark.parametrize("count", ["one", "many"])
def test_a_disc_among_rings_has_two_contours_on_its_two_brims(count, request, tmp_path):
    if count == "many":
        request.getfixturevalue("small_cells")
    source = write_tiff(tmp_path / "in.tif", phantoms.disc_among_rings())
    result = ff.decompose(ff.open(source).compute(), contrast=255, outputs=PARTS)
    assert ff.contours(result, tmp_path / "lines.geojson") == 2
    collection = json.loads((tmp_path / "lines.geojson").read_text())
    assert collection["crs"]["properties"]["name"].endswith("32633")
    lines = [np.array(each["geometry"]["coordinates"]) for each in collection["features"]]
    upper, lower = sorted(
        (np.hypot(*(line - UTM @ (128, 128)).T) / 2 for line in lines), key=np.mean
    )
    assert_allclose(upper, 39, atol=1.1)  # The edge falls between radii 39.5 and 41.
    assert_allclose(lower, 41.5, atol=1.1)
    assert all((line[0] == line[-1]).all() for line in lines)
    assert sum(len(line) - 1 for line in lines) == result["brims"].sum()
    in_texture = np.hypot(*np.indices((256, 256)) - 127.5) > 45
    assert ff.edges(ff.open(source), sigma=1, threshold=5)["edges"].values[in_texture].sum() > 1000


def test_the_contours_command(command, refusal, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", phantoms.disc_among_rings())
    command("decompose", source, tmp_path / "out.zarr", "--contrast", 255, "--outputs", "contours")
    arguments = "contours", tmp_path / "out.zarr", tmp_path / "a.geojson"
    assert "2 lines" in command(*arguments).out
    assert "exists" in refusal(*arguments)
    assert ff.contours(*arguments[1:], overwrite=True) == 2
