"""Users' files in, and other people's readers on what comes out."""

import json
import struct
import tarfile

import netCDF4
import ngff_zarr
import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
import xarray as xr
import yaozarrs
import zarr
from numpy.testing import assert_allclose
from PIL import Image
from rasterio.transform import Affine
from rio_cogeo import cog_validate

import facetflow as ff
from facetflow.cli import main
from tests.support import (
    DATA,
    UTM,
    finish,
    needs_data,
    same,
    scene,
    snapshot,
    start_python,
    write_tiff,
    write_zarr,
)

MANIFEST = json.loads((DATA / "MANIFEST.json").read_text()) if DATA.is_dir() else []


@needs_data
@pytest.mark.parametrize("entry", MANIFEST, ids=lambda entry: entry["path"])
@pytest.mark.slow
def test_real_files(entry, command, scheduler, tmp_path):
    path = DATA / entry["path"]
    if "store" in entry:
        with tarfile.open(path) as archive:
            archive.extractall(tmp_path, filter="data")
        path = tmp_path / entry["store"]
    options = {"nodata": 0} if entry.get("undeclared_hole_value") == 0 else {}
    options |= {"values": "codes"} if "palette" in path.name else {}
    image = ff.open(path, **options).compute()
    axes = entry["axes"] or "yxc"[: len(entry["shape"])]
    by_axis = sorted(zip(axes, entry["shape"], strict=True), key=lambda each: each[0] in "yx")
    assert image.shape == tuple(size for _, size in by_axis)
    assert image.isnull().sum() == entry["missing"]
    mean = entry["mean"]
    if "packed" in entry.get("statistics_of", "").split("(")[-1][:6]:
        mean = mean * entry["scale_factor"] + entry["add_offset"]
    assert np.nanmean(image.values, dtype=float) == pytest.approx(
        mean, rel=1e-3 if "JPEG" in entry["notes"] else 1e-6
    )

    flags = [f"--{name}={value}" for name, value in options.items()]
    facts = json.loads(command("info", path, "--json", *flags).out)
    assert facts["pixel_size"] == (
        entry["pixel_size"] and pytest.approx(entry["pixel_size"], rel=1e-5)
    )
    assert bool(facts["crs"]) >= bool(entry["crs"])
    small = image.size > 2_000_000 and ["--region", ":200,:200"]
    for name, place in {"a.zarr": [], "b.zarr": ["--scheduler", scheduler]}.items():
        command("denoise", path, tmp_path / name, "--noise", 1, *flags, *place, *(small or []))
    same(ff.open(tmp_path / "a.zarr"), ff.open(tmp_path / "b.zarr"))
    same(
        ff.open(tmp_path / "a.zarr").isnull(), (image[..., :200, :200] if small else image).isnull()
    )


@needs_data
def test_real_undeclared_holes_and_palettes_are_pointed_out(command, refusal):
    assert "--nodata 0" in command("info", DATA / "depth/tum_kinect_a.png").out
    assert "warning" not in command("info", DATA / "elevation/nrw_lidar_dsm_1m.tif").out
    assert "values option" in refusal("info", DATA / "formats/nlcd_palette.tif")


def test_tiles_in_a_folder_or_a_glob_are_one_mosaic(command, refusal, tmp_path):
    image, folder = scene(), tmp_path / "Mes d\u00e9j\u00e0 <&> tiles"
    folder.mkdir()
    for name, (top, left) in {"b.TIF": (0, 0), "a.TIF": (0, 35), "c.TIF": (51, 35)}.items():
        piece = np.nan_to_num(image[top : top + 51, left : left + 45], nan=-9)
        write_tiff(folder / name, piece, transform=UTM @ Affine.translation(left, top), nodata=-9)
    image[51:, :35] = np.nan
    for source in (f"{folder}/", folder / "*.TIF"):
        same(ff.open(source, chunks=30), image)
        assert ff.open(source).rio.transform() == UTM
    same(ff.open(folder, nodata=float(image[0, 0])), np.where(image == image[0, 0], np.nan, image))
    command("relax", folder / "*.TIF", f"{folder}/R\u00e9sultat 1.ZARR/")
    assert "the source" in refusal("relax", folder / "*.TIF", folder / "c.TIF", "--overwrite")
    write_tiff(folder / "d.tif", image, transform=UTM @ Affine.translation(0.5, 0))
    assert "not on the grid" in refusal("info", folder)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_alpha_is_a_mask(name, tmp_path):
    colours = np.random.default_rng(0).integers(0, 3, (30, 20, 4), "u1") * 100
    if name == "a.png":
        Image.fromarray(colours).save(tmp_path / name)
    else:
        tifffile.imwrite(tmp_path / name, colours, extrasamples=["unassalpha"], byteorder=">")
    expected = np.where(colours[..., 3] > 0, np.moveaxis(colours, -1, 0)[:3].astype("f4"), np.nan)
    same(ff.open(tmp_path / name), expected)


def test_a_tiled_ome_tiff_with_levels_on_processes(scheduler, tmp_path):
    image, path = scene((2, 128, 96), "u2", holes=0), tmp_path / "a.OME.TIF"
    metadata = {
        "axes": "CYX",
        "PhysicalSizeX": 0.5,
        "PhysicalSizeY": 0.25,
        "Channel": {"Name": ["a", "b"]},
    }
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(image, tile=(32, 32), subifds=1, compression="zlib", metadata=metadata)
        file.write(image[:, ::2, ::2], tile=(32, 32), subfiletype=1)
    result = ff.run(["relax"], path, tmp_path / "out.zarr", scheduler=scheduler, tile=40)
    same(result["image"], ff.relax(image)["image"])
    assert list(result.c.values) == ["a", "b"]
    coarse = ff.open(path, level=1)
    same(coarse, image[:, ::2, ::2].astype("f4"))
    assert_allclose([coarse.x[:2], coarse.y[:2]], [[0.25, 1.25], [0.125, 0.625]])


def test_netcdf_with_unsigned_packing_and_a_crs(tmp_path):
    attrs = {
        "_Unsigned": "true",
        "scale_factor": 0.5,
        "_FillValue": np.int8(-1),
        "grid_mapping": "crs",
    }
    variables = {"v": (("lat", "lon"), np.int8([[1, -2], [-1, 0]]), attrs)}
    variables["crs"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    xr.Dataset(variables).to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC", encoding={})
    image = ff.open(tmp_path / "a.nc")
    assert_allclose(image, [[0.5, 127], [np.nan, 0]])
    assert "crs" in image.coords


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_cells_that_netcdf_never_got_are_missing(dtype, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = file.createDimension("y", 2), file.createDimension("x", 2)
        file.createVariable("z", dtype, dims)[0] = 1
    assert_allclose(ff.open(tmp_path / "a.nc"), [[1, 1], [np.nan, np.nan]])


def test_tiles_in_metres_and_in_feet_are_no_mosaic(refusal, tmp_path):
    for units in ("m", "ft"):
        with rasterio.open(write_tiff(tmp_path / f"{units}.tif", scene()), "r+") as file:
            file.units = [units]
    assert "differ in units" in refusal("info", tmp_path)


def test_what_is_ambiguous_names_its_option(tmp_path):
    np.save(tmp_path / "cube.npy", cube := scene((60, 50, 7)))
    with pytest.raises(ff.InputError, match="axes option"):
        ff.open(tmp_path / "cube.npy")
    same(ff.open(tmp_path / "cube.npy", axes="yxc"), np.moveaxis(cube, -1, 0))
    write_tiff(tmp_path / "radar.tif", np.full((4, 4), 3 + 4j, "c8"))
    with pytest.raises(ff.InputError, match="values option"):
        ff.open(tmp_path / "radar.tif")
    same(ff.open(tmp_path / "radar.tif", values="amplitude"), np.full((4, 4), 5, "f4"))


def test_a_missing_dependency_names_its_extra(tmp_path, monkeypatch):
    path = write_tiff(tmp_path / "a.tif", scene())
    monkeypatch.setitem(__import__("sys").modules, "rasterio", None)
    with pytest.raises(ff.InputError, match=r"needs rasterio.*\[geo\]"):
        ff.open(path)


def test_damaged_files_are_refused_quickly_in_little_memory(tmp_path):
    image = scene((300, 300), "u2", holes=0)
    write_tiff(tmp_path / "geo.tif", image, compress="deflate")
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([image] * 5), imagej=True)
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([image] * 5))
    np.save(tmp_path / "a.npy", image)
    xr.DataArray(image, name="a").to_netcdf(tmp_path / "a.nc")
    for name in ("a.png", "a.jpg"):
        Image.fromarray(image.astype("u1")).save(tmp_path / name)
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    tiled = write_tiff(tmp_path / "tiles.tif", image, tiled=True, compress="deflate").read_bytes()
    for tag in (322, 323):  # The width and the length of a tile.
        tiled = tiled.replace(
            struct.pack("<HHII", tag, 3, 1, 256), struct.pack("<HHII", tag, 4, 1, 2**15)
        )
    (tmp_path / "tiles.tif").write_bytes(tiled)
    zarr.create_array(tmp_path / "chunks.zarr", shape=(9, 9), chunks=(10**6, 10**6), dtype="f4")
    zarr.create_array(tmp_path / "shape.zarr", shape=(10**12, 10**12), chunks=(9, 9), dtype="f4")
    (tmp_path / "json.zarr").mkdir()
    (tmp_path / "json.zarr" / "zarr.json").write_text('{"zarr_format": 3, "node_ty')
    code = """
import resource, signal, sys
from facetflow.cli import main
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
signal.alarm(100)
print([name for name in sys.argv[2:] if main(["relax", name, sys.argv[1]]) != 2])
"""
    sources = sorted(tmp_path.iterdir())
    accepted, errors = finish(start_python(code, tmp_path / "out.zarr", *sources))
    assert accepted == "[]\n"
    assert errors.count("\n") == len(sources), errors
    assert sorted(tmp_path.iterdir()) == sources


@pytest.mark.parametrize("transform", [UTM, UTM @ Affine.rotation(30)], ids=["upright", "rotated"])
def test_a_cog_is_valid_and_keeps_crs_transform_and_nodata(transform, command, refusal, tmp_path):
    image, target = scene((2, 700, 1100)), tmp_path / "out.TIF"
    source = write_tiff(tmp_path / "in.tif", image, transform=transform)
    command("relax", source, target, "--outputs", "image,error", "--tile", 400)
    assert cog_validate(target, strict=True, quiet=True) == (True, [], [])
    expected = ff.relax(image, outputs=["image", "error"])
    with rasterio.open(target) as file:
        assert (file.crs, file.overviews(1)) == ("EPSG:32633", [2, 4])
        assert file.transform.almost_equals(transform)
        assert np.isnan(file.nodata)
        same(file.read(), np.concatenate(list(expected.values())))
        assert file.read(1, out_shape=(175, 275)).mean() == pytest.approx(
            np.nanmean(image[0]), rel=0.01
        )
    assert rioxarray.open_rasterio(target).rio.crs == "EPSG:32633"
    same(ff.open(target, "error"), expected["error"])
    assert sorted(each.name for each in tmp_path.iterdir()) == ["in.tif", "out.TIF"]
    before = snapshot(tmp_path)
    assert "finished result" in refusal("relax", source, target)
    assert "not a facetflow result" in refusal("relax", target, source, "--overwrite")
    assert snapshot(tmp_path) == before
    ff.save(ff.terrain(ff.open(source)[0]), target, overwrite=True)
    assert ff.open(target).name == "slope"


def test_a_geotiff_refuses_a_grid_that_is_even_only_at_its_ends_and_middle(tmp_path):
    image = xr.DataArray(scene((3, 5)), {"y": [2.0, 1, 0], "x": [0, 0.4, 2, 3.6, 4]})
    with pytest.raises(ff.InputError, match="evenly spaced"):
        ff.save(image, tmp_path / "a.tif")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_is_valid_and_keeps_scale_offset_and_channels(version, tmp_path):
    coords = {
        "z": [0.0, 3.0],
        "c": ["dapi", "gfp", "rfp"],
        "y": 7 + 0.25 * np.arange(301),
        "x": 0.5 * np.arange(600),
    }
    ramp = xr.DataArray(np.zeros((2, 3, 301, 600), "f4"), coords)
    ramp = (
        ramp + 8 * ramp.x.astype("f4") + xr.DataArray(np.arange(3, dtype="f4"), dims="c")
    ).rename("a")
    for dim in "zyx":
        ramp[dim].attrs["units"] = "um"
    ff.save(ramp, tmp_path / "in.zarr")
    target, steps = tmp_path / "out.ome.zarr", [{"op": "relax", "outputs": ["image", "change"]}]
    result = ff.run(steps, tmp_path / "in.zarr", target, zarr_format=version, tile=128)
    assert list(result) == ["image", "change"]
    for group in (target, target / "change"):
        yaozarrs.validate_zarr_store(str(group))
    full, half, _ = ngff_zarr.from_ngff_zarr(str(target)).images
    same(full.data, ramp.transpose("c", "z", ...))
    assert [half.scale[dim] for dim in "zyx"] == [3, 0.5, 1]
    assert [half.translation[dim] for dim in "yx"] == [7.125, 0.25]
    coarse = ff.open(target, level=1)
    assert (list(coarse.c.values), coarse.x.units) == (coords["c"], "micrometer")
    assert_allclose(coarse[0, 0, 0], 8 * coarse.x, rtol=1e-6)
    assert_allclose(ff.smooth(coarse, outputs="dx")["dx"], 8, rtol=1e-4)


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.tif"])
def test_the_sources_integer_type_is_written_back(name, command, tmp_path):
    image = np.nan_to_num(scene((96, 300)), nan=-32768).astype("i2")
    source = write_tiff(tmp_path / "in.tif", image, nodata=-32768)
    command("relax", source, tmp_path / name, "--dtype", "source", "--tile", 64)
    stored = ff.open(tmp_path / name)
    assert (stored.source_dtype, stored.source_nodata) == ("int16", -32768)
    same(stored, np.rint(ff.relax(ff.open(source))["image"]))


@pytest.mark.parametrize(
    ("value", "message"), [(255.6, "does not fit"), (-0.6, "does not fit"), (np.nan, "missing")]
)
def test_what_does_not_fit_is_refused(value, message, tmp_path):
    image = xr.DataArray([[255.4, value]], attrs={"source_dtype": "uint8"})
    with pytest.raises(ff.InputError, match=message):
        ff.save(image, tmp_path / "out.zarr", dtype="source")


@pytest.mark.parametrize(
    ("nodata", "expected"),
    [
        (None, [0, 0, 7, 7, 255]),
        (0, [1, 1, 7, 7, 255]),
        (255, [0, 0, 7, 7, 254]),
        (7, [0, 0, 6, 8, 255]),
    ],
)
def test_clip_stores_the_nearest_value_that_is_not_missing(nodata, expected, tmp_path):
    attrs = {"source_dtype": "uint8"} | ({} if nodata is None else {"source_nodata": nodata})
    image = xr.DataArray(np.float32([[-9, 0.2, 6.9, 7.1, 1e9]]), attrs=attrs)
    ff.save(image, tmp_path / "out.zarr", dtype="source", clip=True)
    assert ff.open(tmp_path / "out.zarr").values.tolist() == [expected]


def test_clip_finishes_a_job_that_an_overshoot_stopped(command, tmp_path, capsys):
    image = np.zeros((64, 64), "u1")
    image[50:, 50:] = 255
    job = "smooth", write_tiff(tmp_path / "in.tif", image), tmp_path / "a.tif", "--dtype", "source"
    assert main([*map(str, job), "--tile", "16", "--workers", "1"]) == 2
    assert "pass clip" in capsys.readouterr().err
    with pytest.raises(ff.InputError, match="is unfinished"):
        ff.open(job[2])
    assert "Resuming" in command(*job, "--clip").err
    same(ff.open(job[2]), np.rint(ff.smooth(image)["image"]).clip(0, 255))


def test_info_and_preview_of_a_result(command, refusal, tmp_path):
    source, target = (
        write_zarr(tmp_path / "in.zarr", np.nan_to_num(scene(), nan=-9999)),
        tmp_path / "out.zarr",
    )
    assert "--nodata -9999" in command("info", source).out
    command("run", "elevation", source, target, "--nodata", -9999)
    facts = json.loads(command("info", target, "--json").out)
    assert (facts["finished"], [step["op"] for step in facts["recipe"]]) == (
        True,
        ["denoise", "terrain"],
    )
    assert facts["variables"] == ["aspect", "hillshade", "image", "slope"]
    sizes = []
    for places in ([source], [target], [source, target]):
        command("preview", *places, "-o", tmp_path / "a.png")
        sizes.append(np.prod(Image.open(tmp_path / "a.png").size))
    assert sizes[0] < sizes[1] <= sizes[2]
    Image.new("L", (4, 4)).save(tmp_path / "mine.png")
    assert "not a facetflow picture" in refusal("preview", source, "-o", tmp_path / "mine.png")


def test_info_points_out_long_strips(command, tmp_path):
    zarr.create_array(
        tmp_path / "a.zarr", shape=(900, 40_000), chunks=(1, 40_000), dtype="f4", fill_value=np.nan
    )
    assert "long strips" in command("info", tmp_path / "a.zarr").out


def test_a_thumbnail_is_every_nth_pixel_whatever_the_chunks(tmp_path):
    from facetflow.cli.preview import thumbnail
    from facetflow.io.locations import Location
    from facetflow.io.reading import find_source

    image = scene((2300, 2500))
    source = find_source(Location.of(write_zarr(tmp_path / "a.zarr", image, 700)))
    assert_allclose(thumbnail(source, np.s_[3:2300, 1:2500]), image[3::5, 1::5])
