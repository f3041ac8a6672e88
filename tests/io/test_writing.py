"""What describes an image survives writing, and anything is stored or refused before any work."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
import xarray as xr
from numpy.testing import assert_allclose
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer
from rio_cogeo import cog_validate

import facetflow as ff
from tests.support import UTM, same, scene, write_tiff

TARGETS = pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr", "a.tif"])


@TARGETS
def test_a_packed_source_is_packed_again(name, command, tmp_path):
    stored = np.nan_to_num(scene((30, 300)) * 10, nan=-1).astype("i2")
    with rasterio.open(source := write_tiff(tmp_path / "in.tif", stored, nodata=-1), "r+") as file:
        file.scales, file.offsets = [0.1], [500]
    command("relax", source, tmp_path / name, "--dtype", "source")
    facts = json.loads(command("info", tmp_path / name, "--json").out)
    assert (facts["type"], facts["nodata"]) == ("int16", [-1])
    assert_allclose(ff.open(tmp_path / name), ff.relax(ff.open(source))["image"], atol=0.051)
    if name == "a.ome.zarr":
        assert float(ff.open(tmp_path / name, level=1).mean()) == pytest.approx(
            float(ff.open(source).mean()), 1e-3
        )


@pytest.mark.parametrize("masked", [False, True])
def test_integers_that_rioxarray_has_read_go_back_to_their_type(masked, tmp_path):
    stored = np.nan_to_num(scene(), nan=-1).astype("i2")
    image = rioxarray.open_rasterio(
        write_tiff(tmp_path / "in.tif", stored, nodata=-1), masked=masked
    )
    ff.save(ff.relax(image, where=np.zeros(stored.shape)), tmp_path / "a.tif", dtype="source")
    with rasterio.open(tmp_path / "a.tif") as file:
        same(file.read(1), stored)


def test_bands_keep_their_names_colours_scales_units_and_tags(command, tmp_path):
    colours = [ColorInterp.blue, ColorInterp.green, ColorInterp.red, ColorInterp.undefined]
    names, units = ("B2", "B3", "B4", "image of heat"), ("sr", "sr", "sr", "K")
    source = write_tiff(tmp_path / "in.tif", np.full((4, 20, 600), 100, "i2"))
    with rasterio.open(source, "r+") as file:
        file.colorinterp, file.descriptions, file.units = colours, names, units
        file.scales = 1, 2, 3, 4
        file.update_tags(TIFFTAG_COPYRIGHT="<us> & them")
        for band in file.indexes:
            file.update_tags(band, nm=band, sensor='"MSI"', STATISTICS_MEAN=100)
    command("relax", source, tmp_path / "a.zarr")
    command("relax", tmp_path / "a.zarr", tmp_path / "a.tif")
    assert cog_validate(tmp_path / "a.tif", strict=True, quiet=True)[0]
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (list(file.colorinterp), file.descriptions, file.units) == (colours, names, units)
        assert file.tags(2) == {"nm": "2", "sensor": '"MSI"'}
        assert file.tags()["TIFFTAG_COPYRIGHT"] == "<us> & them"
        same(file.read()[:, 0, 0], np.float32([100, 200, 300, 400]))


@pytest.mark.parametrize("kind", ["rpcs", "gcps"])
def test_a_sensor_model_follows_a_crop_a_finer_grid_and_a_stride(kind, tmp_path):
    one, terms = [1.0] + [0.0] * 19, np.eye(20).tolist()
    scales = {"height_scale": 500, "lat_scale": 0.01, "long_scale": 0.01}
    lines = {"line_off": 30, "line_scale": -30, "line_num_coeff": terms[2], "line_den_coeff": one}
    samples = {"samp_off": 40, "samp_scale": 40, "samp_num_coeff": terms[1], "samp_den_coeff": one}
    corners = [(0, 0, 7, 45), (0, 80, 7.1, 45.02), (60, 0, 7.01, 44.9)]
    model, transformer = {
        "rpcs": (
            RPC(height_off=0, lat_off=45, long_off=7, **scales, **lines, **samples),
            RPCTransformer,
        ),
        "gcps": ([GroundControlPoint(*each) for each in corners], GCPTransformer),
    }[kind]
    crs = "EPSG:4326" if kind == "gcps" else None
    source = write_tiff(tmp_path / "in.tif", scene((60, 80)), crs, None, **{kind: model})
    ff.run("upsample", source, tmp_path / "a.zarr", region="10:40,20:70")
    ff.save(ff.open(tmp_path / "a.zarr")[4::3, 6::3], tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.transform.is_identity
        kept = file.rpcs if kind == "rpcs" else file.gcps[0]
    with transformer(model) as before, transformer(kept) as after:
        expected = before.xy(10 + (4 + 15 + 0.5) / 2, 20 + (6 + 21 + 0.5) / 2, offset="ul")
        assert_allclose(after.xy(5, 7), expected, atol=2e-6, rtol=0)
    with pytest.warns(ff.AdviceWarning, match=f"only {kind[:3].upper()}s place"):
        ff.terrain(ff.open(source))


def test_a_mask_is_verified_and_repaired(command, tmp_path):
    bands = np.full((4, 600, 600), 255, "u1")
    bands[3, :, :9] = 0
    source = write_tiff(tmp_path / "in.tif", bands, photometric="rgb", alpha="yes")
    target = tmp_path / "a.tif"
    job = "relax", source, target, "--dtype", "source", "--tile", 256
    command(*job)
    with tifffile.TiffFile(target) as tiff:
        offset = next(page for page in tiff.pages if page.is_mask).dataoffsets[-1]
    with target.open("r+b") as file:
        file.seek(offset + 2)
        file.write(bytes(8))
    assert not ff.verify(target)
    command(*job, "--repair")
    assert ff.verify(target)
    same(ff.open(target), ff.open(source))


@TARGETS
def test_every_number_type_is_stored_or_refused(name, tmp_path):
    for number, dtype in enumerate(["?", "i1", ">i2", "u8", "i8", "f2", ">f8", "c8", "g", "M8[s]"]):
        image, target = (
            xr.DataArray(np.eye(3).astype(int).astype(dtype)),
            tmp_path / f"{number}{name}",
        )
        if dtype == "g" or (dtype in ("c8", "M8[s]") and name != "a.zarr"):
            with pytest.raises(ff.InputError, match="image holds"):
                ff.save(image, target)
            assert not list(tmp_path.glob(f"{number}*"))
            continue
        ff.save(image, target)
        stored = xr.open_zarr(target)["image"] if name == "a.zarr" else ff.open(target)
        assert (stored.values == image.values).all()


@TARGETS
def test_attributes_of_any_common_kind_are_stored(name, tmp_path):
    day = datetime.date(2021, 3, 4)
    attrs = {"grid": UTM, "day": np.datetime64(day), "path": Path("a"), "bands": {b"b"}, 7: 1j}
    attrs |= {"nested": {"start": day, "system": rasterio.CRS.from_epsg(4326)}}
    image = xr.DataArray(scene((4, 4)), {"ids": ((), np.array({1, 2}))}, attrs=attrs)
    ff.save(image, tmp_path / name)
    stored = ff.open(tmp_path / name).attrs
    assert (stored["day"], stored["path"], stored["7"]) == ("2021-03-04", "a", "1j")
    if name != "a.tif":
        with pytest.raises(ff.InputError, match="attribute 'odd' cannot be stored"):
            ff.save(image.assign_attrs(odd=object()), tmp_path / f"odd{name}")


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif"])
def test_overviews_average_neither_angles_nor_codes(name, tmp_path):
    board = np.indices((8, 600)).sum(axis=0) % 2
    variables = {
        "aspect": (("y", "x"), np.float32([358, 4])[board], {"units": "degree"}),
        "cover": (("y", "x"), np.float32([2, 16])[board], {"flag_values": [2, 16]}),
        "edges": (("y", "x"), np.uint8([0, 1])[board]),
    }
    allowed = {"aspect": {1, 4, 358}, "cover": {2, 16}, "edges": {0, 1}}
    for variable, values in variables.items():
        ff.save(xr.Dataset({variable: values}), tmp_path / name, overwrite=True)
        coarse = ff.open(tmp_path / name, level=1).values
        assert set(np.unique(coarse.round(2))) <= allowed[variable]


def test_a_palette_is_written_back(tmp_path):
    palette = {0: (0, 0, 255, 255), 1: (255, 0, 0, 255), 2: (0, 255, 0, 255)}
    with rasterio.open(write_tiff(tmp_path / "in.tif", np.eye(9, dtype="u1")), "r+") as file:
        file.write_colormap(1, palette)
    ff.save(ff.open(tmp_path / "in.tif", values="codes"), tmp_path / "a.tif", dtype="source")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert palette.items() <= file.colormap(1).items()


def test_an_image_stored_x_first_is_written_and_repaired_north_up(command, tmp_path):
    image = ff.open(write_tiff(tmp_path / "in.tif", scene((40, 600))))
    ff.save(image.T, source := tmp_path / "in.zarr")
    command(*(job := ("relax", source, target := tmp_path / "a.tif", "--tile", 64)))
    with rasterio.open(target) as file:
        assert file.transform.almost_equals(UTM)
        offset = int(file.get_tag_item("BLOCK_OFFSET_1_0", "TIFF", 1))
    with target.open("r+b") as file:
        file.seek(offset + 9)
        file.write(bytes(99))
    assert "Resuming" in command(*job, "--repair").err
    same(ff.open(target), ff.relax(image.T)["image"].T)
    command("preview", source, target, "-o", tmp_path / "a.png")


def test_a_unit_without_a_crs_survives_a_geotiff(tmp_path):
    coords = {dim: (dim, 200.0 * np.arange(9), {"units": "pm"}) for dim in "yx"}
    scan = xr.DataArray(np.tile(0.2 * np.arange(9), (9, 1)), coords, attrs={"units": "nm"})
    ff.save(scan, tmp_path / "a.tif")
    assert_allclose(ff.terrain(ff.open(tmp_path / "a.tif"))["slope"], 45)


def test_coordinates_as_large_as_the_image_are_read_and_written_by_parts(tmp_path, monkeypatch):
    from facetflow.io.zarr_array import ZarrArray

    latitude, longitude = np.indices((96, 80)) / 3600
    coords = {"lat": (("y", "x"), latitude), "lon": (("y", "x"), longitude)}
    ff.save(xr.DataArray(scene(), coords, ("y", "x")), source := tmp_path / "in.zarr")
    sizes, read = [], ZarrArray.__getitem__
    monkeypatch.setattr(ZarrArray, "__getitem__", lambda *a: sizes.append(a[1]) or read(*a))
    result = ff.run("terrain", source, tmp_path / "a.zarr", region="10:20,30:50", tile=8)
    assert max(box[0].stop for box in sizes) < 60
    same(result["lat"], latitude[10:20, 30:50])
    same(result["slope"], ff.terrain(ff.open(source, chunks=30))["slope"][10:20, 30:50])
    assert ff.verify(tmp_path / "a.zarr")
