"""Surveys of several pixel sizes open as one mosaic."""

import json
import zipfile

import numpy as np
import pytest
from rasterio.transform import Affine

import facetflow as ff
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.io.source import ReadOptions
from facetflow.jobs import identity
from facetflow.jobs.job import resolve
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.spec import JobSpec
from facetflow.raster import boxes
from facetflow.raster.resampling import rescaled
from facetflow.tiling.executors import CallingThread
from tests.support import same, scene, write_tiff

X, Y = 500_000, 5_000_000


def ramp(x, y):
    return 0.5 * (x - X) - 0.25 * (y - Y)


def survey(path, size, left, top, shape, values=None, is_south_up=False):
    """Write a file whose corner lies so many metres right of X and below Y."""
    place = Affine(size, 0, X + left, 0, -size, Y - top)
    if is_south_up:
        place = place @ Affine(1, 0, 0, 0, -1, shape[0])
    rows, columns = np.indices(shape) + 0.5
    path.parent.mkdir(exist_ok=True)
    write_tiff(path, ramp(*place @ (columns, rows)) if values is None else values, transform=place)


@pytest.fixture
def surveys(tmp_path):
    """Four coarse tiles that abut, and a fine one with a hole on top of them."""
    for k in range(4):
        corner = 60 * (k % 2) - 0.5, 45 * (k // 2) - 1.25
        survey(tmp_path / "in" / f"z{k}.tif", 3, *corner, (15, 20), is_south_up=k == 1)
    fine = scene((30, 40), "f8", holes=0)
    fine[10:14, 10:14] = np.nan
    survey(tmp_path / "in" / "a.tif", 1, 40, 30, fine.shape, fine)
    return tmp_path / "in", fine


def test_the_finer_survey_is_copied_and_lies_on_top(surveys):
    folder, fine = surveys
    image = ff.open(folder, resolution="finest")
    assert image.shape == (90, 120)
    assert (image.x[0], image.y[0]) == (X - 0.5, Y + 0.5)
    expected, place = ramp(image.x.values, image.y.values[:, None]), np.s_[31:61, 41:81]
    np.copyto(expected[place], fine, where=np.isfinite(fine))
    np.testing.assert_allclose(image, expected, atol=1e-7)
    same(image.values[place][np.isfinite(fine)], fine[np.isfinite(fine)])
    parts = find_source(Location.of(folder), ReadOptions(resolution="finest")).parts
    assert list(parts.coarseness) == [3, 3, 3, 3, 1]
    assert parts.names[-1].endswith("a.tif")
    same(parts.labels(place) == 4, np.isfinite(fine))


@pytest.mark.parametrize("resolution", ["finest", "coarsest", 0.7, 2, 4, 7.5, 10])
def test_a_plane_stays_one_without_gaps(resolution, tmp_path):
    for k in range(6):
        survey(tmp_path / f"fine{k}.tif", 1, 31 * (k % 3), 25 * (k // 3), (25, 31))
    survey(tmp_path / "coarse.tif", 5, 93, 0, (10, 7))
    image = ff.open(tmp_path, resolution=resolution)
    size = {"finest": 1, "coarsest": 5}.get(resolution, resolution)
    np.testing.assert_allclose(np.diff(image.x), size)
    np.testing.assert_allclose(image.shape, (50 / size, 128 / size), atol=1)
    np.testing.assert_allclose(image, ramp(image.x.values, image.y.values[:, None]), atol=1e-7)


@pytest.mark.parametrize("resolution", [0.6, 1.5, 3, 4])
def test_no_value_depends_on_the_box_and_holes_do_not_spread(resolution, tmp_path, monkeypatch):
    values = scene((2, 48, 60), holes=0.3)
    survey(tmp_path / "a.tif", 1, 0, 0, (48, 60), values)
    pixels = find_source(Location.of(tmp_path), ReadOptions(resolution=resolution)).pixels
    whole = pixels[boxes.whole(pixels.shape)]
    for box in boxes.split(boxes.whole(pixels.shape), (1, 13, 11)):
        same(pixels[box], whole[box])
    monkeypatch.setattr(rescaled, "WINDOW", 1500)
    same(pixels[boxes.whole(pixels.shape)], whole)
    rows, columns = (((np.arange(n) + 0.5) * resolution).astype(int) for n in whole.shape[1:])
    is_under = np.isfinite(values[:, rows[:, None], columns])
    assert np.isfinite(whole[is_under]).all()
    if resolution < 1:
        same(np.isfinite(whole), is_under)


def test_finer_pixels_are_averaged_and_codes_are_not(tmp_path):
    values = scene((30, 30), "f8", holes=0).round()
    survey(tmp_path / "a.tif", 1, 0, 0, values.shape, values)
    means = values.reshape(10, 3, 10, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(ff.open(tmp_path, resolution=3), means)
    same(ff.open(tmp_path, resolution=3, values="codes"), values[1::3, 1::3])


def test_among_equals_the_later_name_lies_on_top(tmp_path):
    survey(tmp_path / "a.tif", 2, 0, 0, (5, 8), np.ones((5, 8)))
    survey(tmp_path / "b.tif", 2, 8.5, 0, (5, 8), np.full((5, 8), 2.0))
    with pytest.raises(ff.InputError, match=r"not on the grid.*resolution option"):
        ff.open(tmp_path)
    same(ff.open(tmp_path, resolution="finest")[0], np.repeat([1.0, 2.0], [4, 8]))


def test_every_way_in_takes_the_option(surveys, command, refusal, tmp_path):
    folder = surveys[0]
    image = ff.open(folder, resolution=2)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, file.name)
    same(ff.open(tmp_path / "a.zip", resolution=2), image)
    assert "resolution option" in refusal("relax", folder, tmp_path / "a.zarr")
    command("relax", folder, tmp_path / "a.zarr", "--resolution", 2, "--tile", 16)
    (tmp_path / "a.toml").write_text('[source]\nresolution = 2\n[[step]]\nop = "relax"\n')
    ff.run(tmp_path / "a.toml", folder, tmp_path / "b.zarr", progress=False)
    for name in ("a.zarr", "b.zarr"):
        same(ff.open(tmp_path / name), ff.relax(image)["image"])
    assert json.loads(command("info", folder, "--resolution", "coarsest", "--json").out)[
        "pixel_size"
    ] == [3, 3]
    assert ff.preview("relax", folder, resolution="finest").crops
    assert ff.plan("relax", folder, resolution="finest")


def test_it_is_part_of_a_jobs_identity(tmp_path):
    survey(tmp_path / "a.tif", 1, 0, 0, (9, 9))

    def digest(resolution):
        spec = JobSpec.of(Pipeline.of("relax"), tmp_path, None, JobOptions(resolution=resolution))
        return identity.inputs_digest(resolve(spec, spec.open(), CallingThread()))

    assert digest(2) == digest(2.0)
    assert len({digest(each) for each in (None, "finest", 2)}) == 3


@pytest.mark.parametrize("resolution", ["fine", 0, -1, np.nan, np.inf, True, [1, 2], ""])
def test_a_bad_value_is_refused(resolution, tmp_path):
    with pytest.raises(ff.InputError, match="resolution must be finest, coarsest or a size"):
        ff.open(tmp_path, resolution=resolution)


def test_what_cannot_be_resampled_is_refused(surveys, tmp_path):
    folder = surveys[0]
    for source in (folder / "a.tif", np.ones((9, 9))):
        with pytest.raises(ff.InputError, match="resolution is for a folder"):
            ff.plan("relax", source, resolution=2)
    with pytest.raises(ff.InputError, match="no tile holds a pixel"):
        ff.open(folder, resolution=1000)
    with pytest.raises(ff.InputError, match="exceeds the limit"):
        ff.open(folder, resolution=1e-7)
    turned = Affine(2, 0, X, 0, -2, Y) @ Affine.rotation(10)
    write_tiff(folder / "b.tif", scene((9, 9)), transform=turned)
    with pytest.raises(ff.InputError, match=r"b\.tif is not on the grid .* warp them first$"):
        ff.open(folder, resolution="finest")
