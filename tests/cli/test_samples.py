"""`facetflow sample`. The tutorials' tests check what is in the samples."""

import sys

import pytest

import facetflow as ff


@pytest.mark.parametrize(
    ("kind", "name", "size", "shape"),
    [("tiles", "a [b]", 800, (800, 800)), ("stack", "new/a.ome.tif", 17, (2, 24, 17, 17))],
)
def test_a_sample_has_its_size_and_replaces_nothing(
    kind, name, size, shape, command, refusal, tmp_path
):
    command("sample", kind, tmp_path / name, "--size", size)
    assert "exists" in refusal("sample", kind, tmp_path / name)
    assert ff.open(tmp_path / name).shape == shape


def test_a_refused_sample_leaves_nothing(refusal, tmp_path, monkeypatch):
    assert ".ome.tif" in refusal("sample", "stack", tmp_path / "a.zarr")
    assert "to 1024" in refusal("sample", "stack", tmp_path / "a.ome.tif", "--size", 5000)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "[geo]" in refusal("sample", "tiles", tmp_path / "tiles")
    assert not list(tmp_path.iterdir())
