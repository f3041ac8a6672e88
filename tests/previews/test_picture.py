"""What the picture of a preview shows."""

import numpy as np
import pytest

import facetflow as ff
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.report import report
from facetflow.previews import panels
from facetflow.previews.noise_plot import level_curve
from tests.support import hills, scene, write_tiff, write_zarr


def shown(tried):
    return {each.title: each for each in panels.panels_of(tried.crops[0], tried.relief)}


@pytest.mark.parametrize(
    ("pipeline", "titles"),
    [
        ("elevation", "before after removed slope aspect hillshade"),
        ("microscopy", "before after removed"),
        ([{"op": "smooth", "outputs": ["dx"]}], "before after removed dx"),
        ("terrain", "before slope"),
        ("upsample", "before after"),
        (["terrain", {"op": "upsample", "input": "slope"}], "before image"),
    ],
)
def test_the_panels_of_a_pipeline(pipeline, titles, tmp_path):
    found = shown(ff.preview(pipeline, write_tiff(tmp_path / "a.tif", scene())))
    assert list(found) == titles.split()
    assert len({each.colours.shape for each in found.values()}) == 1


def test_before_and_after_share_a_scale_and_zero_is_mid_grey(tmp_path):
    values, mask = hills((256, 256)), np.tri(256, dtype=bool)
    tried = ff.preview([{"op": "smooth", "where": mask}], write_zarr(tmp_path / "a.zarr", values))
    before, after, removed = (each.colours[..., 0] for each in shown(tried).values())
    assert before.shape == values.shape
    assert (before == after)[~mask].all()
    assert (removed[~mask] == 127).all()
    amounts = tried.crops[0].removed.values
    assert removed[amounts < -0.1].max() < 127 < removed[amounts > 0.1].min()


def test_relief_shows_the_noise_that_grey_hides(tmp_path):
    y, x = np.indices((256, 256))
    noise = np.random.default_rng(0).normal(0, 0.1, y.shape)
    source = write_tiff(tmp_path / "a.tif", 100 * np.sin(x / 90) * np.cos(y / 70) + noise)

    def contrast(relief):
        found = shown(ff.preview("smooth", source, relief=relief))
        return (found["before"].colours.astype(float) - found["after"].colours).std()

    assert contrast(None) == contrast(True) > 4 * contrast(False)
    assert ff.preview("smooth", write_tiff(source, scene(), crs=None)).relief
    assert not ff.preview("smooth", write_tiff(source, scene(dtype="u1", holes=0))).relief


@pytest.mark.parametrize(
    "terms",
    [
        {"linear": 3.0},
        {"linear": 3.0, "square_root": True},
        {"linear": 1.0, "quadratic": 4.0, "square_root": True},
    ],
)
def test_the_plotted_curve_is_the_models(terms):
    curve = Curve(2.0, span=100.0, highest=1.0, **terms)
    values, levels = level_curve(report((), NoiseModel(curve, (0, 30, 100))))
    np.testing.assert_allclose(levels, curve.at(values), rtol=0.02)


def test_only_our_own_picture_is_replaced(tmp_path):
    tried = ff.preview("relax", write_zarr(tmp_path / "a.zarr", scene()))
    for _ in range(2):
        tried.save(tmp_path / "new" / "a.png")
    (mine := tmp_path / "mine.png").write_text("mine")
    for path, message in [(mine, "not a facetflow"), (mine / "a.png", "is a file"), ("a", ".png")]:
        with pytest.raises(ff.InputError, match=message):
            tried.save(path)
    assert mine.read_text() == "mine"
