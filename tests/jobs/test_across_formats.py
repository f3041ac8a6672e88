"""Stacks on their way from one format to another."""

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import facetflow as ff
from facetflow.cli import info, preview
from facetflow.io.formats.ome_zarr import metadata
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions
from tests import ome_zarr
from tests.jobs.test_resume import with_earlier_digest

pytestmark = pytest.mark.filterwarnings("ignore:.*(slices that its numbers span|for a cube)")
VOLUME = [{"op": "relax", "ndim": 3}]
TINTS = {
    "omero": {"channels": [{"label": n, "color": c} for n, c in [("a", "0000FF"), ("b", "00FF00")]]}
}


def values(*leading):
    return ome_zarr.counts((*leading, 12, 16)).astype("f4")


def axes(**types):
    return [{"name": name, "type": kind} for name, kind in types.items()] + ome_zarr.SPACE[1:]


def test_axes_keep_their_kinds_whatever_their_names(tmp_path):
    odd = axes(frame="time", ch="channel", axial="space")
    source = ome_zarr.write_image(tmp_path / "a.zarr", values(3, 2, 4), odd, ome=TINTS)
    ome_zarr.write_group(source / "labels", {"labels": ["cells"]})
    codes = ome_zarr.counts((3, 4, 12, 16))
    ome_zarr.write_image(source / "labels/cells", codes, axes(frame=None, axial=None))
    result = ff.run(VOLUME, source, tmp_path / "b.ome.zarr")["image"]
    assert result.dims == tuple("tczyx")
    assert result.c.values.tolist() == ["a", "b"]
    assert result.channel_color.values.tolist() == ["0000FF", "00FF00"]
    np.testing.assert_array_equal(result, ff.relax(ff.open(source), ndim=3)["image"])
    labels = ff.open(tmp_path / "b.ome.zarr/labels/cells")
    assert labels.dims == tuple("tzyx")
    np.testing.assert_array_equal(labels, codes)


@pytest.mark.parametrize(
    ("coords", "letters"),
    [
        ({"ch": ["a", "b"]}, "c"),
        ({"lag": ("lag", [0, 5], {"units": "ms"})}, "t"),
        ({"dim_0": None, "dim_1": None, "dim_2": None}, "tcz"),
        ({"position": None, "plane": None}, "cz"),
    ],
)
def test_unknown_axes_are_named_by_their_labels_and_not_reversed(tmp_path, coords, letters):
    given = {name: each for name, each in coords.items() if each}
    image = xr.DataArray(values(*range(2, 2 + len(coords))), given, (*coords, "y", "x"))
    ff.save(image, tmp_path / "a.ome.zarr")
    saved = ff.open(tmp_path / "a.ome.zarr")
    assert saved.dims == (*letters, "y", "x")
    np.testing.assert_array_equal(saved, image)


def test_the_third_axis_is_z_in_ome_tiff(tmp_path):
    ff.save(
        xr.DataArray(values(2, 5), dims=("position", "plane", "y", "x")), tmp_path / "a.ome.tif"
    )
    assert 'SizeZ="5"' in tifffile.tiffcomment(tmp_path / "a.ome.tif")


def test_wavelengths_survive_ome_zarr(tmp_path):
    coords = {"band": ("band", [488, 561], {"units": "nm"})}
    ff.save(xr.DataArray(values(2), coords, ("band", "y", "x")), tmp_path / "a.ome.zarr")
    channels = ff.open(tmp_path / "a.ome.zarr").c
    assert (channels.values.tolist(), channels.units) == ([488, 561], "nm")


def test_tiles_stored_in_another_order_are_not_kept(tmp_path, monkeypatch):
    np.save(source := tmp_path / "a.npy", values(2, 2))
    job = "relax", source, tmp_path / "b.ome.zarr"

    def stop(progress):
        if progress.stage == "computing tiles" and progress.done > progress.total / 2:
            raise KeyboardInterrupt

    def by_names(image):
        return metadata.order_by_names(image.dims)

    with monkeypatch.context() as patch:
        with_earlier_digest(patch, conventions=[])
        patch.setattr(OmeZarrStore, "dimension_order", staticmethod(by_names))
        with pytest.raises(KeyboardInterrupt):
            ff.run(*job, tile=(1, 1, 12, 16), workers=1, progress=stop)
    with pytest.warns(UserWarning, match="starts afresh"):
        result = ff.run(*job)["image"]
    np.testing.assert_array_equal(result, ff.relax(ff.open(source))["image"])


@pytest.mark.parametrize("ending", ["zarr", "ome.zarr", "ome.tif", "tif"])
def test_preview_finds_the_plane_of_a_reordered_volume(tmp_path, monkeypatch, ending):
    source, target = tmp_path / "a.tif", tmp_path / f"b.{ending}"
    ramp = np.arange(30, dtype="f4").reshape(2, 5, 3, 1, 1) + np.zeros((12, 16), "f4")
    tifffile.imwrite(source, ramp, imagej=True, metadata={"axes": "TZCYX"})
    ff.run(VOLUME, source, target)
    shown = {}
    monkeypatch.setattr(
        preview, "_panel", lambda name, plane, *_: shown.update({name: plane}) or {}
    )
    monkeypatch.setattr(preview.picture, "draw", lambda *_, **__: None)
    places = Location.of(source), Location.of(target)
    preview.preview(*places, ReadOptions(), "t=1,z=3,c=0", tmp_path / "a.png")
    np.testing.assert_allclose([shown["before"], shown["after"]], 24, atol=1e-3)


@pytest.fixture
def slices_with_a_gap(tmp_path):
    (folder := tmp_path / "slices").mkdir()
    for number in (0, 1, 2, 4, 5):
        tifffile.imwrite(folder / f"s{number}.tif", ome_zarr.counts((12, 16)))
    return folder


@pytest.mark.parametrize("ending", ["zarr", "ome.tif", "tif"])
def test_an_absent_slice_needs_a_number_before_any_work(tmp_path, slices_with_a_gap, ending):
    job = "relax", slices_with_a_gap, tmp_path / f"a.{ending}"
    with pytest.raises(ff.InputError, match="name one as target_nodata"):
        ff.run(*job, dtype="source", tile=(1, 12, 16))
    assert not list(tmp_path.glob("a.*/image"))
    assert ff.run(*job, dtype="source", region="z=0:3")["image"].notnull().all()
    marked = ff.run(*job, dtype="source", target_nodata=65535, overwrite=True)["image"]
    assert marked.isnull().all(("y", "x")).values.nonzero()[0].tolist() == [3]


def test_a_geotiff_of_slices_opens_again(tmp_path, slices_with_a_gap):
    ff.run("relax", slices_with_a_gap, tmp_path / "a.tif")
    assert np.isnan(ff.open(tmp_path / "a.tif").values[:, 0, 0]).nonzero()[0].tolist() == [3]
    assert not tifffile.TiffFile(tmp_path / "a.tif").is_shaped


@pytest.mark.parametrize("shape", [(6, 16), (7, 9), (3, 7, 9)])
def test_a_shape_left_from_before_a_crop_is_ignored(tmp_path, shape):
    data, stale = ome_zarr.counts(shape), '{"shape": [12, 16]}'
    tifffile.imwrite(
        tmp_path / "a.tif", data, description=stale, metadata=None, photometric="minisblack"
    )
    np.testing.assert_array_equal(ff.open(tmp_path / "a.tif"), data)


def test_one_channel_keeps_its_name_and_info_gives_the_steps(tmp_path):
    notes = {"axes": "TZYX", "PhysicalSizeZ": 2, "TimeIncrement": 5, "Channel": {"Name": ["gfp"]}}
    tifffile.imwrite(source := tmp_path / "a.ome.tif", values(2, 5), metadata=notes)
    ff.save(ff.open(source), tmp_path / "b.ome.zarr")
    assert (
        zarr.open_group(tmp_path / "b.ome.zarr").attrs["ome"]["omero"]["channels"][0]["label"]
        == "gfp"
    )
    described = str(info.describe(Location.of(source), ReadOptions()))
    assert "5 s (t), 2 micrometer (z)" in described


def test_a_saved_label_image_is_not_averaged(tmp_path):
    image = ome_zarr.write_image(tmp_path / "a.zarr", values())
    ome_zarr.add_labels(image, cells=ome_zarr.counts((12, 16)))
    ff.save(ff.open(image / "labels/cells"), tmp_path / "b.ome.zarr", dtype="source")
    assert zarr.open_group(tmp_path / "b.ome.zarr").attrs["ome"]["multiscales"][0]["type"] == "mode"


@pytest.mark.parametrize("ending", ["ome.zarr", "ome.tif"])
def test_a_scan_warns_of_what_it_loses(tmp_path, ending):
    scan = xr.DataArray(values(5), {"flat_field": (("y", "x"), values())}, ("theta", "y", "x"))
    with pytest.warns(UserWarning, match="no place|no axis") as said:
        ff.save(scan, tmp_path / f"a.{ending}")
    text = " ".join(str(each.message) for each in said)
    assert "flat_field" in text
    assert ("theta becomes z" in text) == (ending == "ome.zarr")


@pytest.mark.parametrize("name", ["z", "channel"])
def test_renaming_an_axis_keeps_the_pixel_size(tmp_path, name):
    notes = {"axes": "TYX", "PhysicalSizeX": 0.5, "TimeIncrement": 5, "Channel": {"Name": ["gfp"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", values(5), metadata=notes)
    image = ff.open(tmp_path / "a.ome.tif", axes=f"{name},y,x")
    assert image.x[1] == 0.5
    assert name not in image.coords
