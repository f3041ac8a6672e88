"""Options that are rasters: every form of one gives the same result, and a mismatch is refused."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from rasterio.transform import Affine

import facetflow as ff
from facetflow.io.pixels import Pixels
from tests.recording import objects_read
from tests.support import UTM, same, scene, snapshot, write_tiff, write_zarr

IMAGE = scene((2, 64, 64))  # Square, so that a transposed raster would fit too.
RASTER = np.linspace(0, 3, 64 * 64, dtype="f4").reshape(64, 64).round()
OPTIONS = pytest.mark.parametrize(
    ("name", "option"), [("smooth", "weights"), ("relax", "where"), ("denoise", "noise")]
)


def applied(name, option, image, raster):
    return getattr(ff, name)(image, **{option: raster})["image"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tiff("image.tif", IMAGE)
    write_tiff("raster.tif", RASTER)
    return tmp_path


def forms():
    """Yield the same raster in each form that a user may have it in."""
    labelled = ff.open("raster.tif")
    labelled.T.to_dataset(name="v").to_zarr("transposed.zarr", consolidated=False)
    xr.Dataset({"a": labelled + 1, "b": labelled}).to_netcdf("two.nc")
    np.save("raster.npy", RASTER)
    yield from ("raster.tif", "transposed.zarr", "two.nc/b", "raster.npy")
    yield from (labelled, labelled.T.compute(), labelled.rename(y="northing", x="easting"))
    yield from (labelled.expand_dims(time=[7]), labelled.expand_dims(band=[1]), labelled.T.variable)
    yield xr.DataArray((RASTER * 2 - 2).astype("i2"), attrs={"scale_factor": 0.5, "add_offset": 1})
    yield from (RASTER[None], np.stack([RASTER] * 2), da.from_array(RASTER, 17))
    yield zarr.create_array("bare.zarr", data=RASTER, chunks=(20, 20))


@OPTIONS
def test_every_form_gives_the_same_result(name, option, folder):
    expected, image = applied(name, option, IMAGE, RASTER), ff.open("image.tif", chunks=40)
    assert not expected.equals(applied(name, option, IMAGE, RASTER.T))
    for number, raster in enumerate(forms()):
        same(applied(name, option, image.compute(), raster), expected)
        same(applied(name, option, image, raster), expected)
        steps = [{"op": name, option: raster}]
        same(ff.run(steps, "image.tif", f"{number}.zarr", tile=40)["image"], expected)


@OPTIONS
def test_commands_pipeline_files_and_plans_take_a_path(name, option, folder, command):
    (folder / "steps.toml").write_text(f'[[step]]\nop = "{name}"\n{option} = "raster.tif"\n')
    command(name, "image.tif", "a.zarr", f"--{option}", "raster.tif")
    command("run", "steps.toml", "image.tif", "b.tif", "--region", "8:50,3:")
    same(ff.open("a.zarr"), applied(name, option, IMAGE, RASTER))
    same(ff.open("b.tif"), ff.open("a.zarr")[:, 8:50, 3:])
    assert json.loads(command("plan", "steps.toml", "image.tif", "--json").out)["seconds"] > 0


@OPTIONS
@pytest.mark.parametrize("form", ["path", "numpy", "dask"])
@pytest.mark.slow
def test_on_a_cluster(name, option, form, folder, scheduler):
    raster = {"path": "raster.tif", "numpy": RASTER, "dask": da.from_array(RASTER, 17)}[form]
    steps = [{"op": name, option: raster}]
    result = ff.run(steps, "image.tif", "out.zarr", scheduler=scheduler, tile=40)
    same(result["image"], applied(name, option, IMAGE, RASTER))


def test_leading_dimensions_are_matched_by_name_in_any_order(tmp_path):
    image = xr.DataArray(scene((2, 2, 30, 30)), dims=("z", "c", "y", "x"), name="image")
    by_channel = xr.DataArray(scene((30, 2, 30)) > 105, dims=("x", "c", "y"))
    expected = ff.relax(image)["image"].where(by_channel, image)
    xr.testing.assert_equal(ff.relax(image, where=by_channel)["image"], expected)
    image.to_zarr(tmp_path / "in.zarr", consolidated=False)
    steps = [{"op": "relax", "where": by_channel}]
    reordered = ff.run(steps, tmp_path / "in.zarr", tmp_path / "out.ome.zarr")["image"]
    assert reordered.dims == ("c", "z", "y", "x")
    same(reordered.transpose(*image.dims), expected)


@pytest.mark.parametrize("dims", [("y", "x", "c"), ("x", "c", "y")])
def test_a_bare_array_has_the_order_of_the_users_image(dims):
    image = xr.DataArray(scene((20, 20, 20)), dims=dims)
    mask = np.random.default_rng(0).random(image.shape) < 0.5
    same(ff.relax(image, where=mask)["image"], np.where(mask, ff.relax(image)["image"], image))


@pytest.mark.parametrize("dims", [("i", "j"), ("x", "y")])
def test_an_image_without_names_takes_a_raster_of_its_shape_whatever_the_names(dims):
    image, mask = scene(), scene(seed=1) > 105
    expected = ff.relax(image, where=mask)["image"]
    same(ff.relax(image, where=xr.DataArray(mask, dims=dims))["image"], expected)


def test_a_zarr_fill_value_means_the_same_by_path_and_as_an_array(tmp_path):
    ones = zarr.ones(IMAGE.shape, store=tmp_path / "ones.zarr", dtype="f4")
    holed = zarr.full(
        IMAGE.shape, 255, store=tmp_path / "holed.zarr", dtype="u1", chunks=(2, 8, 64)
    )
    ones[:, :8] = holed[:, :8] = 2
    for raster in (ones, tmp_path / "ones.zarr"):
        same(
            applied("smooth", "weights", IMAGE, raster),
            applied("smooth", "weights", IMAGE, ones[:]),
        )
    for raster in (holed, tmp_path / "holed.zarr"):
        with pytest.warns(ff.AdviceWarning, match="fill value 255"):
            result = applied("relax", "where", IMAGE, raster)
        same(result, applied("relax", "where", IMAGE, holed[:] == 2))


def test_a_file_may_have_the_names_that_its_format_imposes(folder):
    dates = xr.date_range("2020", periods=2)
    image = xr.DataArray(IMAGE, {"time": dates}, ("time", "y", "x"))
    ff.save(image > 110, "mask.ome.zarr")
    ff.save(image[::-1] > 110, "reversed.ome.zarr")
    tifffile.imwrite("plain.tif", (IMAGE > 110).astype("u1"), photometric="minisblack")
    for path in ("mask.ome.zarr", "plain.tif"):
        same(applied("relax", "where", image, path), applied("relax", "where", IMAGE, IMAGE > 110))
    with pytest.raises(ff.InputError, match="coordinates along"):
        ff.relax(image, where="reversed.ome.zarr")


def test_a_file_follows_the_images_level_and_axes(folder):
    for name in ("image.tif", "raster.tif"):
        with rasterio.open(name, "r+") as file:
            file.build_overviews([2])
    coarse = ff.run([{"op": "relax", "where": "raster.tif"}], "image.tif", "a.zarr", level=1)
    image, mask = (ff.open(name, level=1) for name in ("image.tif", "raster.tif"))
    same(coarse["image"], applied("relax", "where", image, mask))
    np.save("channels.npy", values := np.moveaxis(scene((6, 40, 50)).round() % 5, 0, -1))
    result = ff.run(
        [{"op": "relax", "where": "channels.npy"}], "channels.npy", "b.zarr", axes="yxc"
    )
    planes = np.moveaxis(values, -1, 0)
    same(result["image"], applied("relax", "where", planes, planes))


def mismatches(is_resampled):
    labelled = ff.open("raster.tif")
    shifted, rotated = UTM @ Affine.translation(0.5, 0), UTM @ Affine.rotation(1)
    yield RASTER[1:], "shape"
    yield RASTER[:1], "shape"
    yield np.stack([RASTER] * 3), "shape"
    yield labelled.expand_dims(time=2), "dimension 'time'"
    yield xr.DataArray(RASTER, dims=("a", "b")), "dimension 'a'"
    yield labelled.expand_dims(band=[2, 1]), "along 'band'"
    zone = write_tiff("zone.tif", RASTER, crs="EPSG:32632")
    yield zone, "does not overlap" if is_resampled else "EPSG:32632"
    if not is_resampled:
        yield labelled[:, :60], "shape"
        yield labelled[::-1], "another grid: its y runs from 4999873 to 4999999"
        yield labelled.assign_coords(x=labelled.x + np.eye(64)[30]), "another grid: its x"
        yield write_tiff("shifted.tif", RASTER, transform=shifted), "x runs from 500002 to 500128"
        yield write_tiff("rotated.tif", RASTER, transform=rotated), "another grid"
    yield RASTER.astype(complex), "complex"
    yield "absent.tif", "does not exist"
    xr.Dataset({"a": labelled, "b": labelled}).to_netcdf("two.nc")
    yield "two.nc", "as in .*two.nc/a"


@OPTIONS
def test_a_mismatch_is_refused_before_any_pixel_is_read(name, option, folder, monkeypatch):
    wrong = list(mismatches(is_resampled=option == "where"))
    before = snapshot(folder)
    monkeypatch.setattr(Pixels, "__getitem__", None)
    for raster, message in wrong:
        steps = ["fill", {"op": name, option: raster}]
        refused = pytest.raises(ff.InputError, match=f"cannot use {option}: .*{message}")
        with refused:
            applied(name, option, ff.open("image.tif"), raster)
        with refused:
            ff.plan(steps, "image.tif")
        with refused:
            ff.run(steps, "image.tif", "out.zarr")
    assert snapshot(folder) == before


def test_the_same_grid_may_be_described_differently(folder):
    image = ff.open(write_tiff("heights.tif", IMAGE, crs="EPSG:32633+5773"))
    labelled = ff.open("raster.tif")
    in_km = labelled.assign_coords({d: (labelled[d] / 1e3).assign_attrs(units="km") for d in "yx"})
    rounded = labelled.assign_coords({d: (labelled[d] + 0.01).astype("f4") for d in "yx"})
    for raster in ("raster.tif", in_km, rounded):
        same(applied("relax", "where", image, raster), applied("relax", "where", IMAGE, RASTER))


@pytest.mark.parametrize(("name", "option"), [("smooth", "weights"), ("denoise", "noise")])
@pytest.mark.parametrize("wrong", [-1, np.inf])
def test_negative_and_infinite_values_are_refused(name, option, wrong):
    raster = np.where(np.eye(64), wrong, RASTER)
    for given in (raster, da.from_array(raster, 20)):
        with pytest.raises(ff.InputError, match=f"{option} must be finite and not negative"):
            applied(name, option, IMAGE, given)


@OPTIONS
def test_a_raster_is_never_overwritten(name, option, folder):
    ff.save(ff.open("raster.tif"), "kept.zarr")
    before = snapshot(folder)
    for raster in (
        "kept.zarr",
        ff.open("kept.zarr") * 2,
        xr.open_dataset("kept.zarr", engine="zarr"),
    ):
        with pytest.raises(FileExistsError, match="the source"):
            ff.run([{"op": name, option: raster}], "image.tif", "kept.zarr", overwrite=True)
        with pytest.raises(FileExistsError, match="the source"):
            ff.save(getattr(ff, name)(IMAGE, **{option: raster}), "kept.zarr", overwrite=True)
    assert snapshot(folder) == before


def test_a_lazy_result_reads_only_the_tiles_of_the_raster_that_it_needs(tmp_path):
    mask = write_zarr(tmp_path / "mask.zarr", np.ones((256, 256), "u1"))
    with objects_read(mask) as read:
        result = ff.relax(da.from_array(scene((256, 256)), 32), where=mask)["image"]
        assert read == []
        result[:8, :8].compute()
    assert set(read) == set(mask.glob("height/c/[01]/[01]"))


def test_no_task_carries_a_whole_array():
    result = ff.relax(da.ones((1024, 1024), chunks=128), where=np.ones((1024, 1024), bool))
    graph = result["image"].data.__dask_graph__()
    assert max(len(pickle.dumps(task)) for task in dict(graph).values()) < 2 * 128**2
