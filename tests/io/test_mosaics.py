"""A mosaic gives what its tiles give."""

import itertools

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.transform import Affine

import facetflow as ff
from tests.support import UTM, same, scene, write_tiff


def write_tile(path, image, left=0, transform=UTM, edit=None, **profile):
    path.parent.mkdir(exist_ok=True)
    write_tiff(path, image, transform=transform @ Affine.translation(left, 0), **profile)
    with rasterio.open(path, "r+") as file:
        for name, value in (edit or {}).items():
            setattr(file, name, value)
    return path


@pytest.mark.parametrize("names", list(itertools.permutations("abc"))[::2], ids="".join)
def test_no_collar_covers_data_in_any_order(names, tmp_path):
    truth, paths = scene((20, 70), "u1", 0), [tmp_path / f"{name}.tif" for name in names]
    left, middle, right = truth[:, :30].astype("f8"), truth[:, 20:50].copy(), truth[:, 40:].copy()
    left[:, 25:], middle[:, :5], right[:, :10] = np.nan, 7, 0
    write_tile(paths[0], left)
    write_tile(paths[1], middle, 20)  # Only the user knows of its collar.
    write_tile(paths[2], np.stack([right, 255 * (right > 0).astype("u1")]), 40, alpha="yes")
    same(ff.open(tmp_path, nodata=7, chunks=16), truth.astype("f8"))


def test_colour_tiles_with_a_gap_go_back_to_bytes_with_a_mask(command, tmp_path):
    colours = np.full((3, 20, 30), 255, "u1")
    for left in (0, 40):
        write_tile(tmp_path / "tiles" / f"{left}.tif", colours, left, photometric="rgb")
    command("relax", tmp_path / "tiles", tmp_path / "a.tif", "--dtype", "source", "--tile", 10)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert [each.name for each in file.colorinterp] == ["red", "green", "blue"]
        same(file.dataset_mask()[0] > 0, np.arange(70) // 10 != 3)
        same(file.read()[..., :30], colours)


@pytest.mark.parametrize("units", [("ft", ""), ("", "foot")])
def test_a_unit_that_some_tiles_declare_holds_for_all(units, tmp_path):
    for number, unit in enumerate(units):
        write_tile(tmp_path / f"{number}.tif", scene((9, 9)), 9 * number, edit={"units": [unit]})
    with pytest.warns(ff.AdviceWarning, match="only some tiles declare"):
        assert ff.open(tmp_path).units == "".join(units)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"transform": UTM @ Affine.scale(1.5, 1)}, r"pixel size \(3 x 2 and 2 x 2\)"),
        ({"crs": "EPSG:32634"}, r"crs \(EPSG:32634 and EPSG:32633\)"),
        ({"image": scene((2, 9, 9))}, r"bands \(2 and 1\)"),
        ({"left": 2**25}, "exceeds the limit"),
    ],
)
def test_tiles_that_do_not_fit_are_refused_with_the_reason(other, message, tmp_path):
    write_tile(tmp_path / "a.tif", scene((9, 9)))
    write_tile(tmp_path / "b.tif", **{"image": scene((9, 9)), "left": 18} | other)
    with pytest.raises(ff.InputError, match=message):
        ff.open(tmp_path)


def test_tiles_of_different_times_are_refused(tmp_path):
    for left, year in ((0, 2000), (9, 2001)):
        tile = ff.open(write_tile(tmp_path / "a.tif", scene((9, 9)), left)).expand_dims(year=[year])
        ff.save(tile, tmp_path / "tiles" / f"{year}.zarr")
    with pytest.raises(ff.InputError, match="differ in their coordinate year"):
        ff.open(tmp_path / "tiles")


def test_a_pattern_passes_over_sidecars(tmp_path):
    write_tile(tmp_path / "a.tif", image := scene((9, 9)), TFW="YES")
    same(ff.open(tmp_path / "*"), image)


def test_a_vrt_with_gaps_and_no_nodata_value_is_pointed_out(tmp_path):
    rasterio.shutil.copy(write_tile(tmp_path / "a.tif", scene((9, 9))), tmp_path / "a.vrt", "VRT")
    text = (tmp_path / "a.vrt").read_text()
    (tmp_path / "a.vrt").write_text(text.replace('rasterXSize="9"', 'rasterXSize="12"'))
    with pytest.warns(ff.AdviceWarning, match="gaps count as data"):
        ff.open(tmp_path / "a.vrt")


def test_what_is_hidden_or_left_out_is_named(command, tmp_path):
    for name in ("2020.tif", "2021.tif"):
        write_tile(tmp_path / name, scene((9, 9)))
    xr.DataArray(np.ones((3, 3)), name="table").to_netcdf(tmp_path / "notes.nc")
    ff.open(tmp_path / "2020.tif").to_netcdf(tmp_path / "result.nc")
    said = command("info", tmp_path).out
    assert "result.nc is left out of the mosaic: it would hide" in said
    assert "2021.tif covers the same ground" in said
    assert "notes.nc is left out" in said


def test_tiles_far_apart_stay_on_their_side_of_the_antimeridian(tmp_path):
    for west in (-80, 70):
        place = Affine(1, 0, west, 0, -1, 40)
        write_tile(tmp_path / f"{west}.tif", scene((9, 10)), transform=place, crs="EPSG:4326")
    same(ff.open(tmp_path).x[[0, -1]], [-79.5, 79.5])


def test_a_changed_tile_of_zarr_starts_a_job_afresh(tmp_path):
    from facetflow.io.locations import Location
    from facetflow.io.reading import find_source

    def digest(height):
        tile = ff.open(write_tile(tmp_path / "a.tif", np.full((9, height), 1.0)))
        ff.save(tile, tmp_path / "tiles" / "a.zarr", overwrite=True)
        return find_source(Location.of(tmp_path / "tiles")).inventory().digest

    assert digest(9) != digest(10)


def test_a_sparse_tile_that_is_cut_short_is_refused_at_once(tmp_path):
    profile = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    for k in range(3):
        place = rasterio.Affine(1, 0, 32 * k, 0, -1, 1e6)
        shape = 32, 32, 1, "EPSG:32633", place, "float32"
        with rasterio.open(path := tmp_path / f"{k}.tif", "w", "GTiff", *shape, **profile) as file:
            file.write(np.ones((16, 32), "f4"), 1, window=((0, 16), (0, 32)))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ff.InputError, match="cut short"):
        ff.open(tmp_path)
