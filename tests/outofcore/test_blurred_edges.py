"""`decompose` on blurred edges, and the lines and measures that `contours` makes of them."""

import json
import re
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage, special

import facetflow as ff
from facetflow.api import contours
from facetflow.kernels import edge_profiles
from facetflow.raster import phantoms
from tests.support import same, write_zarr

OUTPUTS = ["brims", "contours", "contrast"]
RADII = np.hypot(*np.indices((150, 160)) - 70.0)


def disc(blur=2.5, height=400, noise=20):
    sharp = height * (RADII < 35.0)
    return ndimage.gaussian_filter(1.0 * sharp, blur) + np.random.default_rng(0).normal(
        500, noise, RADII.shape
    )


@pytest.fixture
def lines(tmp_path):
    def features(result):
        ff.contours(result, path := tmp_path / "lines.geojson", overwrite=True)
        return [each["properties"] for each in json.loads(path.read_text())["features"]]

    return features


def found(result):
    return json.loads(result.attrs["facetflow_edge_scales"])


def test_the_profile_of_a_blurred_step_gives_its_place_width_and_height():
    y, x = np.indices((80, 80))
    points = edge_profiles.steepest_points(7 * special.ndtr((0.6 * y + 0.8 * x - 55.3) / 3), 2.0)
    inside = points[(abs(points[:, edge_profiles.PLACE] - 40) < 15).all(1)]
    assert len(inside) > 20
    assert_allclose(inside[:, edge_profiles.PLACE] @ (0.6, 0.8), 55.3, atol=0.02)
    assert_allclose(inside[:, [edge_profiles.FOOT, edge_profiles.TOP]], 3, rtol=0.04)
    assert_allclose(inside[:, edge_profiles.HEIGHT], 7, rtol=0.03)


@pytest.mark.parametrize(
    ("blur", "height", "noise"), [(1, 400, 130), (2.5, -3, 0.2), (5, 400, 40), (3, 400, 0)]
)
def test_a_blurred_disc_has_two_brims_and_one_closed_contour(blur, height, noise, lines):
    result = ff.decompose(disc(blur, height, noise), scale="auto", outputs=OUTPUTS)
    (line,), (settings,) = lines(result), found(result)
    assert line["closed"]
    assert_allclose(line["length"], 1.05 * 2 * np.pi * 35, rtol=0.04)
    assert_allclose([line["contrast"], settings["contrast"]], abs(height), rtol=0.1)
    assert_allclose(RADII[result["contours"] > 0], 35, atol=2)
    brims = result["brims"].values == 1
    assert ndimage.label(~brims)[1] == 3
    assert_allclose(abs(RADII[brims] - 35).mean(), np.hypot(blur, settings["scale"]), rtol=0.2)


def test_the_primary_image_keeps_a_blurred_edge():
    primary = ff.decompose(disc(), scale="auto")["primary"].values
    assert abs(primary - disc(noise=0)).max() < 0.15 * 400


def test_a_dim_object_is_outlined_and_the_grain_of_a_bright_one_is_not(lines):
    grain = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 400, RADII.shape), 1.5)
    image = np.hstack([disc(noise=5) + grain * (RADII < 33), disc(height=70, noise=5)])
    outlines = lines(ff.decompose(image, scale="auto", outputs=OUTPUTS))
    assert [each["closed"] for each in outlines] == [True, True]


def test_the_default_says_that_it_found_a_scale_and_those_numbers_repeat_it():
    with pytest.warns(ff.AdviceWarning, match="paper's settings find no edge"):
        default = ff.decompose(disc(), outputs=[*OUTPUTS, "primary"])
    given = {name: found(default)[0][name] for name in ("scale", "contrast")}
    xr.testing.assert_equal(ff.decompose(disc(), outputs=list(default), **given), default)


def test_each_plane_keeps_the_papers_settings_if_they_find_an_edge():
    sharp = phantoms.disc_among_rings(160)[:150]
    with pytest.warns(ff.AdviceWarning, match=r"in the plane \[1\]"):
        result = ff.decompose(np.stack([sharp, disc()]), outputs=OUTPUTS)
    same(result["brims"][0], ff.decompose(sharp, scale=0, outputs=OUTPUTS)["brims"])
    same(result["brims"][1], ff.decompose(disc(), scale="auto", outputs=OUTPUTS)["brims"])


@pytest.mark.parametrize(
    "given", [{"scale": 0}, {"contrast": 1200}, {"rounds": 5}, {"scale": 2, "contrast": 1e5}]
)
def test_given_settings_are_kept_and_the_advice_works(given, lines):
    with pytest.warns(ff.AdviceWarning, match="No edge is strong") as caught:
        assert not ff.decompose(disc(), outputs=OUTPUTS, **given)["brims"].any()
    advised = {k: float(v) for k, v in re.findall(r"(\w+) to ([\d.]+)", str(caught[0].message))}
    assert len(lines(ff.decompose(disc(), outputs=OUTPUTS, **given | advised))) == 1


@pytest.mark.parametrize("law", ["normal", "poisson"])
@pytest.mark.parametrize("scale", [None, "auto"])
def test_noise_has_no_edges(law, scale):
    noise = getattr(np.random.default_rng(0), law)(0.2, size=(256, 256)).astype("f4")
    with pytest.warns(ff.AdviceWarning, match="none that stands out"):
        assert not ff.decompose(noise, scale=scale, outputs=OUTPUTS)["brims"].any()


def test_an_outline_stays_closed_across_cells_tiles_and_holes(
    small_cells, lines, monkeypatch, command, tmp_path
):
    image = disc().astype("f4")
    image[65:75, 30:40] = image[100:, 70] = np.nan
    source, target = write_zarr(tmp_path / "in.zarr", image), tmp_path / "out.zarr"
    said = command("run", "components", source, target, "--tile", 48)
    assert "edges at a scale of" in said.out + said.err
    whole = ff.decompose(image, scale="auto", outputs=OUTPUTS)
    same(ff.open(target, "contrast"), whole["contrast"])
    (line,) = lines(whole)
    assert line["closed"]
    monkeypatch.setattr(contours, "PIECE", 35)
    assert lines(target) == [pytest.approx(line, rel=1e-3)]


def test_a_preview_shows_the_scale_of_the_whole_plane(tmp_path):
    image = np.hstack([disc(), disc(blur=1, height=900), disc(), disc(blur=5)])
    (settings,) = found(ff.decompose(image, scale="auto", outputs=OUTPUTS))
    tried = ff.preview("components", write_zarr(tmp_path / "in.zarr", image), size=32, crops=1)
    assert f"scale of {settings['scale']:g} and a contrast of {settings['contrast']:g}" in str(
        tried
    )


def test_the_papers_contours_have_a_contrast_if_it_is_asked_for(lines):
    step = np.tile(np.repeat([0.0, 90.0], 16), (32, 1))
    with warnings.catch_warnings(action="error"):
        result = ff.decompose(step, outputs=OUTPUTS)
    expected = {"closed": False, "length": 31, "contrast": pytest.approx(90, abs=1)}
    assert lines(result) == [expected] * 2
    assert lines(result["contours"]) == [expected | {"contrast": None}] * 2


@pytest.mark.parametrize(("gap", "count"), [(5, 2), (6, 4)])
def test_only_ends_that_face_each_other_nearby_are_joined(gap, count, lines):
    links = np.zeros((9, 40), "u1")
    links[3:5] = 17
    links[:, 15 : 15 + gap] = 0
    assert len(lines(xr.DataArray(links))) == count


def test_lengths_on_a_grid_of_degrees_are_in_metres(lines):
    links = np.zeros((3, 11), "u1")
    links[1] = 17
    coords = {
        "lat": ("lat", [60.001, 60, 59.999], {"units": "degrees_north"}),
        "lon": ("lon", np.arange(11) / 1000, {"units": "degrees_east"}),
    }
    (line,) = lines(xr.DataArray(links, coords, ("lat", "lon")))
    assert_allclose(line["length"], 558, atol=1)
