"""`terrain`: percent, several suns, roughness and position; and what is not for heights."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from tests.support import blobs, hills, same, write_tiff

Y, X = np.indices((60, 70))
GROUND = hills(X.shape)


@pytest.mark.parametrize("method", ["plate", "facet", "horn"])
def test_percent_is_the_tangent_of_the_slope(method):
    result = ff.terrain(GROUND, method=method, outputs=["slope", "slope_percent"])
    assert_allclose(result["slope_percent"], 100 * np.tan(np.radians(result["slope"])), rtol=1e-4)


def test_the_suns_are_weighted_by_the_aspect():
    result = ff.terrain(GROUND, method="horn", outputs=["aspect", "multidirectional_hillshade"])
    expected = sum(
        np.cos(np.radians(result["aspect"] - sun)) ** 2
        / 2
        * ff.terrain(GROUND, method="horn", azimuth=sun, outputs="hillshade")["hillshade"]
        for sun in (225, 270, 315, 360)
    )
    assert_allclose(result["multidirectional_hillshade"], expected, atol=1e-5)
    level = ff.terrain(0.0 * X, altitude=30, outputs="multidirectional_hillshade")
    assert_allclose(level["multidirectional_hillshade"], 0.5)


@pytest.mark.parametrize("scale", [1, 4])
def test_roughness_is_the_residual_of_a_plane(scale):
    image = np.where(blobs(X.shape, 1, 0.4), np.nan, GROUND + 3000)[:24, :26]
    expected = np.full(image.shape, np.nan)
    for row, column in np.argwhere(np.isfinite(image)):
        near = np.maximum(abs(Y - row), abs(X - column))[:24, :26] <= scale
        pixels = np.argwhere(near & np.isfinite(image))
        terms, heights = np.c_[np.ones(len(pixels)), pixels], image[*pixels.T]
        residuals = heights - terms @ np.linalg.lstsq(terms, heights, rcond=None)[0]
        expected[row, column] = np.sqrt(np.mean(residuals**2))
    assert_allclose(
        ff.terrain(image, scale=scale, outputs="roughness")["roughness"], expected, atol=3e-4
    )


def test_position_is_the_height_above_the_plate_and_follows_the_scale():
    name, knoll = (
        "topographic_position",
        0.4 * X + 9 * np.exp(-((Y - 30) ** 2 + (X - 35) ** 2) / 50),
    )
    fine, broad = (ff.terrain(knoll, scale=s, method="horn", outputs=name)[name] for s in (2, 12))
    assert_allclose(broad, knoll - ff.smooth(knoll, sigma=6)["image"], atol=1e-9)
    assert 0 < 5 * fine[30, 35] < broad[30, 35]
    depths = xr.DataArray(-knoll, attrs={"positive": "down"})
    assert_allclose(ff.terrain(depths, scale=12, outputs=name)[name], broad, atol=1e-9)


def test_a_scale_wider_than_the_methods_halo_leaves_no_seams():
    options = {"method": "horn", "scale": 9, "outputs": ["slope", "roughness"]}
    lazy = ff.terrain(xr.DataArray(GROUND).chunk(20), **options)
    same(lazy["roughness"].values, ff.terrain(GROUND, **options)["roughness"].values)


def test_colours_are_warned_of():
    picture = xr.DataArray([GROUND] * 3, {"band": ["red", "green", "blue"]}, ("band", "y", "x"))
    with pytest.warns(ff.AdviceWarning, match="colour image"):
        ff.terrain(picture)


def test_contours_of_heights_name_the_tool_for_them(refusal, tmp_path):
    source, target = write_tiff(tmp_path / "in.tif", GROUND), tmp_path / "lines.geojson"
    assert "gdal_contour" in refusal("contours", source, target)
    for heights in (GROUND, ff.open(source), ff.relax(GROUND)):
        with pytest.raises(ff.InputError, match=r"traces the edges.*gdal_contour"):
            ff.contours(heights, target)
    assert not target.exists()
