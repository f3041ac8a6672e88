"""`verify` names what is damaged, and a repair computes only that again."""

import os
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

import facetflow as ff
from facetflow.cli import main
from tests.recording import RecordingExecutor
from tests.support import same, scene, snapshot, write_tiff, write_zarr

IMAGE = scene((300, 280))
IMAGE[:64, :64] = np.nan
STEPS = [{"op": "relax", "outputs": ["image", "error"]}]


@pytest.fixture
def source(tmp_path):
    return write_zarr(tmp_path / "in.zarr", IMAGE)


def flip_a_bit(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("name", "options", "key"),
    [
        ("a.zarr", {}, "image/c/{}/{}"),
        ("a.zarr", {"chunk": 32}, "error/c/{}/{}"),
        ("a.zarr", {"zarr_format": 2}, "image/{}.{}"),
        ("a.ome.zarr", {}, "error/0/c/{}/{}"),
        ("a.ome.zarr", {"zarr_format": 2}, "0/{}/{}"),
    ],
)
def test_damage_is_named_and_only_those_tiles_are_repaired(name, options, key, source):
    ff.run(STEPS, source, target := source.with_name(name), tile=64, **options)
    before = snapshot(target)
    assert ff.verify(target)
    shutil.copy(target / key.format(1, 1), target / key.format(0, 0))
    flip_a_bit(target / key.format(1, 2), 100)
    (target / key.format(4, 4)).unlink()
    found = ff.verify(target)
    assert not found
    assert [(each.path, each.problem, each.box) for each in found.damaged] == [
        (key.format(0, 0), "added", np.s_[0:64, 0:64]),
        (key.format(1, 2), "changed", np.s_[64:128, 128:192]),
        (key.format(4, 4), "missing", np.s_[256:300, 256:280]),
    ]
    executor = RecordingExecutor()
    ff.run(STEPS, source, target, executor, repair=True, **options)
    assert executor.tiles == [(1, 2), (4, 4)]
    assert snapshot(target) == before


@pytest.mark.parametrize(
    "path", ["x/c/0", "error/zarr.json", "image/zarr.json", "error/checksums.txt"]
)
def test_damaged_metadata_and_coordinates_are_found_and_repaired(path, tmp_path):
    source = write_tiff(tmp_path / "in.tif", IMAGE)
    ff.run(STEPS, source, target := tmp_path / "a.zarr", tile=128)
    before = snapshot(target)
    os.truncate(target / path, 9)
    assert [each.path for each in ff.verify(target).damaged] == [path]
    ff.run(STEPS, source, target, tile=128, repair=True)
    assert snapshot(target) == before


def test_a_damaged_pyramid_needs_no_tile_computed(source):
    ff.run(STEPS, source, target := source.with_name("a.ome.zarr"), tile=64)
    before = snapshot(target)
    flip_a_bit(target / "1/c/1/1", 50)
    executor = RecordingExecutor()
    assert [each.path for each in ff.verify(target).damaged] == ["1/c/1/1"]
    ff.run(STEPS, source, target, executor, repair=True)
    assert (snapshot(target), executor.tiles) == (before, [])


@pytest.mark.parametrize("options", [{}, {"dtype": "int16"}])
def test_a_geotiff_is_verified_and_repaired(options, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", scene((2, 600, 530)), 256)
    ff.run(STEPS, source, target := tmp_path / "a.tif", tile=256, **options)
    before = target.read_bytes()
    assert ff.verify(target)
    with rasterio.open(target) as file:
        assert "checksums" not in str(file.tags())
        offset = int(file.get_tag_item("BLOCK_OFFSET_1_0", "TIFF", 1))
    for position in range(1000, 1050):  # A single bit might change only the padding of the tile.
        flip_a_bit(target, offset + position)
    assert [each.box for each in ff.verify(target).damaged] == [np.s_[0:512, 512:530]]
    executor = RecordingExecutor()
    ff.run(STEPS, source, target, executor, tile=256, repair=True, **options)
    assert {tile[1:] for tile in executor.tiles} == {(0, 2), (1, 2)}
    assert target.read_bytes() == before


def test_pixels_that_gdal_changed_in_place_are_found(tmp_path):
    ff.save(xr.DataArray(IMAGE), target := tmp_path / "a.tif")
    with rasterio.open(target, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.write(np.zeros((1, 1), "f4"), 1, window=((99, 100), (99, 100)))
    assert [each.problem for each in ff.verify(target).damaged] == ["changed"]


def test_the_command(source, command, refusal, capsys, scheduler):
    target = source.with_name("a.zarr")
    assert "does not exist" in refusal("verify", target)
    assert "not a facetflow result" in refusal("verify", source)
    command("relax", source, target, "--tile", 64)
    (target / "image" / "c" / ".DS_Store").write_text("stray")
    assert "is intact" in command("verify", target, "--scheduler", scheduler).out
    flip_a_bit(target / "image/c/1/2", 100)
    assert main(["verify", str(target)]) == 1
    said = capsys.readouterr()
    assert said.out == "image/c/1/2: changed, at [64:128, 128:192]\n"
    assert "--repair" in said.err
    assert "other settings" in refusal("relax", source, target, "--window", 5, "--repair")
    assert "only one" in refusal("relax", source, target, "--overwrite", "--repair")
    assert "Resuming: 23 tiles" in command("relax", source, target, "--repair").err
    same(ff.open(target), ff.relax(IMAGE)["image"])


def test_an_unfinished_result_is_not_verified(source, refusal):
    for name in ("a.zarr", "a.tif"):
        with pytest.raises(ff.InputError, match="fit"):
            ff.run("relax", source, source.with_name(name), dtype="int8")
        assert "unfinished" in refusal("verify", source.with_name(name))


def test_a_list_of_checksums_cannot_point_outside_its_result(source):
    ff.run("relax", source, target := source.with_name("a.zarr"))
    shutil.copy(target / "image" / "checksums.txt", source.with_name("outside.txt"))
    root = target / "zarr.json"
    root.write_text(root.read_text().replace("image/checksums.txt", "../outside.txt"))
    assert [each.problem for each in ff.verify(target).damaged] == ["unreadable"]


@pytest.mark.parametrize("options", [{"tile": 100}, {}])
def test_metadata_that_is_wrong_but_readable_is_not_adopted(options, source):
    ff.run("relax", source, target := source.with_name("a.zarr"), tile=100)
    (target / "notes.txt").write_text("mine")
    for path in (target / "image" / "zarr.json", target / "zarr.json"):
        path.write_text(path.read_text().replace(" 100,", " 120,"))
    assert [each.path for each in ff.verify(target).damaged] == ["image/zarr.json", "zarr.json"]
    same(ff.run("relax", source, target, repair=True, **options)["image"], ff.relax(IMAGE)["image"])
    assert ff.verify(target)
    assert (target / "notes.txt").exists()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr"])
@pytest.mark.parametrize("version", [2, 3])
def test_attributes_may_be_added_to_a_result(name, version, tmp_path):
    source = write_tiff(tmp_path / "in.tif", IMAGE)
    ff.run("relax", source, tmp_path / name, zarr_format=version)
    zarr.open_group(tmp_path / name).attrs["owner"] = "me"
    assert ff.verify(tmp_path / name)


def test_a_geotiff_that_has_moved_on_the_map_is_found_and_repaired(tmp_path):
    source = write_tiff(tmp_path / "in.tif", IMAGE)
    ff.run("relax", source, target := tmp_path / "a.tif")
    before = target.read_bytes()
    target.write_bytes(before.replace(np.float64(500_000).tobytes(), bytes(8), 1))
    assert [each.path for each in ff.verify(target).damaged] == ["the header of a.tif"]
    executor = RecordingExecutor()
    ff.run("relax", source, target, executor, repair=True)
    assert (target.read_bytes(), executor.tiles) == (before, [])
