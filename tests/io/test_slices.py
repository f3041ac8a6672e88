"""Folders and globs of numbered slices."""

import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

import facetflow as ff
from facetflow.errors import AdviceWarning
from facetflow.io import reading
from facetflow.io.formats import slice_names
from facetflow.io.locations import Location
from tests.support import same, scene, write_tiff

pytestmark = pytest.mark.filterwarnings("error::facetflow.errors.AdviceWarning")


def write(path, plane, **settings):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".tif":
        tifffile.imwrite(path, plane, **settings)
    elif path.suffix == ".npy":
        np.save(path, plane)
    else:
        Image.fromarray(plane).save(path)


def write_all(folder, pattern, numbers, shape=(8, 9), **settings):
    for number in numbers:
        write(folder / pattern.format(number), np.full(shape, number, "u1"), **settings)


@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        ("s9.tif s10.tif s11.png", {"z": 3}),
        ("scan2_20x_009.tif scan2_20x_010.tif", {"z": 2}),
        ("img.009 img.010", {"z": 2}),
        ("frame9.png frame10.png", {"t": 2}),
        ("z_-1.tif z_0.tif z_1.tif", {"z": 3}),
        ("z0.25.tif z0.5.tif z0.75.tif z1.0.tif", {"z": 4}),
        ("v1.9.tif v1.10.tif", {"z": 2}),
        ("a_z1c1.tif a_z2c1.tif a_z1c2.tif a_z2c2.tif", {"c": 2, "z": 2}),
        ("t1/1.tif t1/2.tif t2/1.tif t2/2.tif", {"t": 2, "z": 2}),
        ("a_s1_t1.tif a_s1_t2.tif a_s7_t1.tif a_s7_t2.tif", {"position": 2, "t": 2}),
        ("ch405.tif ch488.tif ch561.tif", {"c": 3}),
        ("153012_1.tif 153019_2.tif 153021_3.tif", {"z": 3}),
    ],
)
def test_numbers_in_names(names, sizes):
    found = slice_names.numbering(sorted(names.split()), "yx", "here")
    assert [*found.sizes.items()] == [*sizes.items()]
    assert [*found.places.values()] == names.split()


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("a.tif b.tif", "nor numbered alike"),
        ("s1.tif s01.tif s2.tif", "same number"),
        ("dark1.tif dark2.tif p1.tif p2.tif", r"several series \('dark\*.tif', 'p\*.tif'"),
        ("x0_y0.tif x0_y1.tif x1_y0.tif x1_y1.tif", "not georeferenced"),
        ("0_0.tif 0_1.tif 1_0.tif 1_1.tif", "what their numbers count"),
        ("s1.tif s2.tif s99999999999.tif", "only 3 files"),
    ],
)
def test_names_that_make_no_stack(names, message):
    with pytest.raises(ff.InputError, match=message):
        slice_names.numbering(names.split(), "yx", "here")


def test_times_in_names_give_only_an_order():
    with pytest.warns(AdviceWarning, match="taken for times"):
        found = slice_names.numbering(["095959.tif", "100004.tif", "100010.tif"], "yx", "here")
    assert found.sizes == {"z": 3}


@pytest.mark.parametrize(
    ("ending", "shape"),
    [(e, (8, 9)) for e in ("tif", "png", "bmp", "npy")] + [("tif", (8, 9, 3)), ("png", (8, 9, 3))],
)
def test_a_gap_is_a_missing_plane(ending, shape, tmp_path):
    data = np.random.default_rng(0).integers(0, 255, (5, *shape), "u1")
    for k in (0, 1, 3, 4):
        write(tmp_path / f"s{8 + k}.{ending}", data[k])
    (tmp_path / "notes.txt").write_text("a log")
    with pytest.warns(AdviceWarning, match=f"4 of the 5 slices.*after s9.{ending}"):
        stack = ff.open(tmp_path)
    expected = (np.moveaxis(data, -1, 1) if len(shape) > 2 else data).astype("f4")
    expected[2] = np.nan
    same(stack, expected)
    assert (stack.dims[0], stack.source_dtype) == ("z", "uint8")


def test_a_preview_among_slices_is_left_out(tmp_path):
    write_all(tmp_path, "rec{}.png", range(3))
    write(tmp_path / "preview.tif", np.ones((4, 4), "u1"))
    with pytest.warns(AdviceWarning, match="leaves out preview.tif"):
        assert ff.open(tmp_path).shape == (3, 8, 9)


@pytest.mark.parametrize("ending", ["tif", "png"])
@pytest.mark.parametrize(
    ("odd", "message"),
    [(np.ones((8, 8), "u1"), "size"), (np.ones((8, 9), "u2"), "type"), (None, "s2")],
)
def test_an_unlike_or_cut_slice_is_refused(ending, odd, message, tmp_path):
    write_all(tmp_path, "s{}." + ending, range(5))
    path = tmp_path / f"s2.{ending}"
    if odd is None:
        path.write_bytes(path.read_bytes()[:-25])
    else:
        write(path, odd)
    with pytest.raises(ff.InputError, match=message):
        ff.open(tmp_path)


def test_slices_give_their_spacing(tmp_path):
    notes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}
    write_all(tmp_path, "z{}.ome.tif", range(0, 12, 3), metadata=notes)
    with pytest.warns(AdviceWarning, match="steps of 3"):
        stack = ff.open(tmp_path)
    assert (float(stack.z[1]), float(stack.x[1]), stack.z.units) == (6, 0.5, "micrometer")
    write_all(tmp_path, "z{}.ome.tif", [1], metadata=notes | {"PhysicalSizeX": 1.0})
    with pytest.raises(ff.InputError, match="pixel size"):
        ff.open(tmp_path)


def test_each_slice_has_its_own_calibration(tmp_path):
    for k in range(4):
        notes = {"cf": 1, "c0": k, "c1": 1, "c2": 0}
        write(tmp_path / f"{k}.tif", np.ones((8, 9), "u1"), imagej=True, metadata=notes)
    same(ff.open(tmp_path)[:, 0, 0], np.arange(1, 5, dtype="f4"))
    assert np.isnan(ff.open(tmp_path, nodata=2)[1]).all()


def test_numbered_volumes_follow_in_time(tmp_path):
    write_all(tmp_path, "v{}.tif", range(3), (5, 8, 9), imagej=True, metadata={"axes": "ZYX"})
    same(
        stack := ff.open(tmp_path),
        np.ones((3, 5, 8, 9), "f4") * np.arange(3, dtype="f4").reshape(3, 1, 1, 1),
    )
    assert stack.dims == tuple("tzyx")
    assert ff.open(tmp_path, axes="czyx").dims == tuple("czyx")


def test_plain_slices_need_no_gdal(tmp_path, monkeypatch):
    write_all(tmp_path, "s{}.tif", range(3))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    same(ff.open(tmp_path)[:, 0, 0], np.arange(3, dtype="f4"))


def test_a_map_is_no_slice(tmp_path):
    write_all(tmp_path, "s{}.tif", [0, 1, 3])
    write_tiff(tmp_path / "s2.tif", np.ones((8, 9), "u1"))
    with pytest.raises(ff.InputError, match="georeferenc"):
        ff.open(tmp_path)


@pytest.mark.parametrize("ending", ["tif", "png"])
def test_only_a_few_slices_are_opened_in_full(ending, tmp_path, monkeypatch):
    write_all(tmp_path, "s{}." + ending, range(100))
    opened, choose = [], reading._reader_for
    monkeypatch.setattr(reading, "_reader_for", lambda at: opened.append(at) or choose(at))
    assert ff.open(tmp_path).shape == (100, 8, 9)
    assert len(opened) < 10


def test_a_job_on_slices(scheduler, tmp_path):
    data = scene((4, 40, 48), "u2", holes=0)
    for k, plane in enumerate(data):
        write(tmp_path / f"s{k}.{'png' if k % 2 else 'tif'}", plane)
    result = ff.run(
        ["relax"], tmp_path / "s?.*", tmp_path / "out.zarr", scheduler=scheduler, tile=32
    )
    same(result["image"], ff.relax(data)["image"])


def test_a_changed_moved_or_lost_slice_is_noticed(tmp_path):
    write_all(tmp_path, "s{}.tif", [0, 1, 2, 4])
    with pytest.warns(AdviceWarning, match="missing"):
        source = reading.find_source(Location.of(tmp_path))
    digests = [source.inventory().digest]
    (tmp_path / "s2.tif").rename(tmp_path / "s3.tif")
    digests.append(source.inventory().digest)
    with pytest.raises(ff.InputError, match=r"s2.tif is gone"):
        source.pixels[2, :, :]
    with pytest.warns(AdviceWarning, match="missing"):
        source = reading.find_source(Location.of(tmp_path))
    digests.append(source.inventory().digest)
    write(tmp_path / "s1.tif", np.zeros((8, 9), "u1"), description="again")
    assert len({*digests, source.inventory().digest}) == 4
