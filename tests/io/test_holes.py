"""What a file marks as missing is missing, and what a file lacks is never made up."""

import gzip
import os

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from rasterio.transform import from_origin

import facetflow as ff
from facetflow.raster.packing import Packing
from tests.conventions import zipped
from tests.support import same, scene, write_tiff

LOWEST = float(np.finfo("f4").min)


@pytest.mark.parametrize(
    ("dtype", "pixel", "tag", "is_missing"),
    [
        ("f4", LOWEST, -3.40282e38, True),
        ("f4", LOWEST, -1.7976931348623157e308, True),
        ("f8", LOWEST, -3.4e38, True),
        ("f4", 1.70141e38, 1.701410009e38, True),
        ("f8", float(np.float32(-9999.9)), -9999.9, True),
        ("f8", -9999.9, float(np.float32(-9999.9)), True),
        ("f4", -LOWEST, LOWEST, False),
        ("f4", -9998.99, -9999, False),
    ],
)
def test_a_nodata_value_may_be_rounded(dtype, pixel, tag, is_missing):
    same(np.isnan(Packing((tag,)).unpack(np.array([pixel, 1], dtype))), [is_missing, False])


@pytest.mark.parametrize(
    ("dtype", "attrs", "expected"),
    [
        ("u1", {"valid_range": [1, 100]}, [np.nan, 1, 100, np.nan]),
        ("f4", {"valid_min": 1.0}, [np.nan, 1, 100, 120]),
        ("i2", {"valid_range": [1, 100], "scale_factor": 0.5}, [np.nan, 0.5, 50, np.nan]),
        ("i2", {"valid_range": [0.5, 50.0], "scale_factor": 0.5}, [np.nan, 0.5, 50, np.nan]),
        ("u1", {"valid_range": [1.0, 100.0], "scale_factor": 1e-3}, [np.nan, 1e-3, 0.1, np.nan]),
        ("i2", {"flag_values": [1], "units": "m", "_FillValue": -1}, [0, np.nan, 100, 120]),
        ("u1", {"flag_values": [120], "scale_factor": 0.5}, [0, 0.5, 50, np.nan]),
    ],
)
def test_the_valid_range_and_flags_among_measurements(dtype, attrs, expected, tmp_path):
    stored = xr.DataArray(np.array([[0, 1, 100, 120, 100]], dtype), dims=("y", "x"), attrs=attrs)
    stored.to_dataset(name="z").to_netcdf(path := tmp_path / "a.nc")
    with xr.open_dataarray(path) as decoded:
        for image in (ff.open(path), decoded, *[stored][: dtype != "f4"]):
            untouched = ff.relax(image, where=np.zeros((1, 5)))["image"]
            assert_allclose(untouched, [[*expected, expected[2]]], rtol=1e-6)
            assert not {"valid_range", "valid_min", "flag_values"} & set(untouched.attrs)
        job = ff.run([{"op": "relax", "where": np.zeros((1, 5))}], decoded, tmp_path / "a.zarr")
        assert_allclose(job["image"], untouched, rtol=1e-6)
        ff.save(decoded, tmp_path / "a.tif")
    same(ff.open(tmp_path / "a.tif").isnull(), untouched.isnull())


def test_a_valid_range_that_arithmetic_has_outdated_is_named_and_not_applied():
    kelvin = xr.DataArray(np.full((4, 4), 280.0), attrs={"valid_range": [150.0, 350.0]})
    kelvin.encoding["dtype"] = "f8"
    for image in (kelvin, kelvin.chunk()):
        with pytest.warns(ff.AdviceWarning, match="valid_range"):
            same(ff.relax(image.copy(data=image.data - 273))["image"], np.full((4, 4), 7.0))


@pytest.mark.parametrize(("dtype", "missing"), [("i2", 2), ("u2", 2), ("i8", 2), ("u1", 0)])
def test_integers_that_netcdf_never_got_are_missing_unless_they_are_bytes(dtype, missing, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = file.createDimension("y", 2), file.createDimension("x", 2)
        file.createVariable("z", dtype, dims)[0] = 1
    assert ff.open(tmp_path / "a.nc").isnull().sum() == missing


@pytest.mark.parametrize("nodata", [0, -9999])
def test_holes_among_complex_numbers(nodata, tmp_path):
    echoes = np.array([[nodata, nodata * (1 + 1j), 5, 5j]], "c8")
    path = write_tiff(tmp_path / "a.tif", echoes, nodata=nodata)
    for part, values in {"amplitude": [5, 5], "phase": [0, np.pi / 2], "real": [5, 0]}.items():
        assert_allclose(ff.open(path, values=part), [[np.nan, np.nan, *values]])


def test_a_v2_fill_value_of_zero_marks_holes_in_a_result_and_is_named_elsewhere(tmp_path):
    image = xr.DataArray(np.eye(3, dtype="u2"), dims=("y", "x"), name="z", attrs={"_FillValue": 0})
    ff.save(image, tmp_path / "ours.zarr", zarr_format=2)
    assert ff.open(tmp_path / "ours.zarr" / "z").isnull().sum() == 6
    image.to_zarr(tmp_path / "theirs.zarr", zarr_format=2)
    with pytest.warns(ff.AdviceWarning, match="fill value 0"):
        assert ff.open(tmp_path / "theirs.zarr").notnull().all()


RAW = {"ENVI": "a.img", "EHdr": "a.bil", "ERS": "a.ers", "RST": "a.rst", "SAGA": "a.sdat"}
RAW |= {"GSBG": "a.grd", "GS7BG": "a.grd", "BT": "a.bt", "GTX": "a.gtx", "HFA": "a.img"}
RAW |= {"AAIGrid": "a.asc", "ISCE": "a.slc", "RRASTER": "a.grd", "PDS4": "a.xml", "XYZ": "a.xyz"}
RAW |= {"ISIS3": "a.cub", "KRO": "a.kro", "VICAR": "a.vic", "GTiff": "a.tif"}
RAW |= {"GSAG": "a.grd"}


@pytest.mark.parametrize(("driver", "name"), RAW.items())
def test_a_raw_file_that_is_cut_short_is_refused(driver, name, tmp_path):
    with rasterio.Env() as gdal:
        if driver not in gdal.drivers():
            pytest.skip(f"this GDAL has no driver {driver}")
    bands = 2 if driver in ("ENVI", "EHdr", "ERS", "ISIS3", "PDS4") else 1
    image, grid = scene((bands, 128, 128), holes=0), from_origin(10, 50, 0.01, 0.01)
    source = write_tiff(tmp_path / "whole.tiff", image, "EPSG:4326", grid)
    rasterio.shutil.copy(source, path := tmp_path / name, driver=driver)
    assert_allclose(ff.open(path), image.squeeze(), rtol=1e-6)
    largest = max(set(tmp_path.iterdir()) - {source}, key=os.path.getsize)
    os.truncate(largest, largest.stat().st_size * 4 // 5)
    with pytest.raises(ff.InputError, match=r"cut short|not a readable image"):
        ff.open(path)


@pytest.mark.parametrize("version", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_classic_netcdf_may_not_lack_one_value(version, records, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=f"NETCDF3_{version}") as file:
        file.title = "odd length"
        dims = [
            file.createDimension(*e) for e in (("t", None if records else 3), ("y", 3), ("x", 5))
        ]
        for name in ["other", "image"][records < 2 :]:
            file.createVariable(name, "i2", dims)[:3] = np.ones((3, 3, 5))
    assert ff.open(path).sum() == 45
    os.truncate(path, path.stat().st_size - 3)
    with pytest.raises(ff.InputError, match="cut short"):
        ff.open(path)


def test_what_is_cut_short_is_refused_in_an_archive_and_behind_a_vrt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rasterio.shutil.copy(write_tiff("a.tif", scene()), "a.img", driver="ENVI")
    rasterio.shutil.copy("a.img", "a.vrt", driver="VRT")
    packed = gzip.compress((tmp_path / "a.tif").read_bytes())
    (tmp_path / "a.tif.gz").write_bytes(packed[:-100])
    os.truncate("a.img", 20_000)
    for open_it in (lambda: "a.vrt", lambda: "a.tif.gz", lambda: zipped("a.zip", "a.img", "a.hdr")):
        with pytest.raises(ff.InputError, match="cut short"):
            ff.open(open_it())


def test_an_axis_beyond_the_limit_is_refused_before_its_coordinate_is_read(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("z", shape=(4, 2**40), chunks=(4, 9), dtype="f4", dimension_names=["y", "x"])
    group.create_array("x", shape=(2**40,), chunks=(9,), dtype="f8", dimension_names=["x"])
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = file.createDimension("y", 4), file.createDimension("x", 2**36)
        file.createVariable("z", "f4", dims, chunksizes=(4, 9))
        file.createVariable("x", "f8", dims[1:], chunksizes=(9,))
    for name in ("a.zarr", "a.nc"):
        with pytest.raises(ff.InputError, match="exceeds the limit"):
            ff.open(tmp_path / name)


@pytest.mark.parametrize("change", [lambda x: xr.concat([x, x], "time"), lambda x: x + 1000])
@pytest.mark.filterwarnings("ignore:valid_range")
def test_a_valid_range_counts_alike_for_lazy_and_loaded_arrays(change):
    values = scene()
    values[5, 5] = 9999
    image = xr.DataArray(values, dims=("y", "x")).chunk(40)
    lazy = change(image).assign_attrs(valid_range=[0, 500])
    lazy.encoding["dtype"] = values.dtype
    same(result := ff.rescale(lazy)["image"], ff.rescale(lazy.compute())["image"])
    assert (result.max() < 500) == ("time" in result.dims)


@pytest.mark.parametrize("options", [{}, {"COMPRESS": "GZIP"}])
@pytest.mark.parametrize("nodata", [0, None])
def test_zero_is_missing_in_zarr_3_only_if_gdal_says_so(nodata, options, tmp_path):
    values = np.arange(64, dtype="u2").reshape(8, 8) % 16
    write_tiff(tmp_path / "a.tif", values, nodata=nodata)
    rasterio.shutil.copy(
        tmp_path / "a.tif", tmp_path / "a.zarr", "Zarr", FORMAT="ZARR_V3", **options
    )
    assert ff.open(tmp_path / "a.zarr").isnull().sum() == (4 if nodata == 0 else 0)
    attributes = {"_CRS": {"wkt": rasterio.CRS.from_epsg(32633).to_wkt()}}
    zarr.create_array(tmp_path / "copy.zarr", data=values, attributes=attributes)
    assert not ff.open(tmp_path / "copy.zarr").isnull().any()
