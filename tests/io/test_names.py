"""Paths are names and never patterns, users' text stays text, and only our files are replaced."""

import json

import numpy as np
import pytest
import rasterio
import xarray as xr

import facetflow as ff
from tests.support import finish, same, scene, snapshot, start_python, write_tiff

IMAGE = xr.DataArray(scene((20, 24)), dims=("y", "x"))
ENDINGS = [".zarr", ".ome.zarr", ".tif"]


@pytest.mark.parametrize("pattern", ["*.tif", "../site[1]/*.tif", "**/a.tif"])
def test_a_folder_that_exists_is_no_part_of_a_pattern(pattern, tmp_path, monkeypatch):
    for name, value in (("site[1]", 1), ("site1", 2)):
        (tmp_path / name).mkdir()
        write_tiff(tmp_path / name / "a.tif", np.full((8, 8), value, "f4"))
    monkeypatch.chdir(tmp_path / "site[1]")
    assert (ff.open(pattern) == 1).all()


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", ["a/b", "..", "", ".facetflow", "zarr.json", "a\nb", "x" * 300])
def test_a_name_that_is_no_folders_is_refused(name, ending, tmp_path):
    with pytest.raises(ff.InputError, match="rename"):
        ff.save(xr.Dataset({"image": IMAGE, name: IMAGE}), tmp_path / f"a{ending}")
    assert not snapshot(tmp_path)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(
    "name", ["x.1.partial", "a  b[1]&*", "lease", "h\u00f6he", "checksums.txt"]
)
def test_any_other_name_is_stored(name, ending, tmp_path):
    for _ in range(2):
        dataset = xr.Dataset({"image": IMAGE, name: IMAGE + 1})
        ff.save(dataset, target := tmp_path / f"a{ending}", overwrite=True)
    same(ff.open(target, name), IMAGE + 1)
    assert ff.verify(target)


def test_attributes_become_tags_that_gdal_does_not_obey(tmp_path):
    attrs = {
        "ns": "a",
        "bidx": 7,
        "NODATA_VALUES": "1",
        "TIFFTAG_ARTIST": "me",
        "a=b": "<&>\0c",
        "5": "\x1b[0m",
    }
    attrs |= {"FACETFLOW_FINISHED": 0, "facetflow_job": "theirs"}
    ff.save(IMAGE.to_dataset(name="image").assign_attrs(attrs), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        tags = file.tags()
    expected = {
        "attribute_ns": "a",
        "attribute_bidx": "7",
        "attribute_NODATA_VALUES": "1",
        "TIFFTAG_ARTIST": "me",
    }
    assert (expected | {"a%3Db": r"<&>\x00c", "5": r"\x1b[0m"}).items() <= tags.items()
    assert ff.verify(tmp_path / "a.tif")


def test_names_from_a_file_stay_text_in_any_terminal(tmp_path, refusal):
    names = np.array(["\u03b1\x1b[31m", "b\nfinished   yes\u202e"], object)
    image = xr.DataArray(np.ones((2, 8, 8)), {"c": names}, ("c", "y", "x"))
    xr.Dataset({"a\x1b[2J": image, "b": image}).to_zarr(tmp_path / "a.zarr", consolidated=False)
    code = "import facetflow.cli as c; raise SystemExit(c.main())"
    said, _ = finish(start_python(code, "info", tmp_path / "a.zarr", PYTHONIOENCODING="ascii"))
    assert r"channels   \u03b1\x1b[31m, b\nfinished   yes\u202e" in said
    assert "\x1b" not in said + refusal("relax", tmp_path / "a.zarr", tmp_path / "b.zarr")


def test_a_replaced_geotiff_loses_its_stale_sidecars(tmp_path):
    ff.save(IMAGE, target := tmp_path / "a.tif")
    with rasterio.open(target) as file:
        file.stats()
    for name in ("a.tif.ovr", "a.tif.msk", "a.tif.txt", "a.qml"):
        (tmp_path / name).write_text("old")
    assert (tmp_path / "a.tif.aux.xml").exists()
    ff.save(IMAGE + 1, target, overwrite=True)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.qml", "a.tif", "a.tif.txt"]


@pytest.mark.parametrize("content", [{"mine": 1}, {"type": "FeatureCollection", "features": []}])
def test_contours_replace_only_contours(content, tmp_path):
    links = xr.DataArray(np.zeros((8, 8), "u1"))
    (theirs := tmp_path / "a.json").write_text(json.dumps(content))
    (tmp_path / "b.json.partial").write_text("theirs")
    with pytest.raises(FileExistsError, match="not a file of contours"):
        ff.contours(links, theirs, overwrite=True)
    for value in (0, 17, 17):
        links[3, 2:5] = value
        ff.contours(links, tmp_path / "b.json", overwrite=True)
    assert json.loads(theirs.read_text()) == content
    assert (tmp_path / "b.json.partial").read_text() == "theirs"


def test_a_folder_with_only_a_file_browsers_files_counts_as_empty(tmp_path):
    (target := tmp_path / "a.zarr").mkdir()
    (target / ".DS_Store").write_text("stray")
    ff.save(IMAGE, target)
    same(ff.open(target), IMAGE)


def test_a_folder_with_a_partial_download_is_not_empty(tmp_path):
    (target := tmp_path / "a.zarr").mkdir()
    (target / "survey.partial").write_text("theirs")
    with pytest.raises(FileExistsError, match="not a facetflow result"):
        ff.save(IMAGE, target, overwrite=True)
