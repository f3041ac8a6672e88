"""OME-TIFF as a target, judged by tifffile, by libtiff and by OME's schema."""

import itertools
import json
import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import ome_types
import pytest
import rasterio
import tifffile
import xarray as xr
from skimage.measure import block_reduce

import facetflow as ff
from facetflow.errors import AdviceWarning, TargetExistsError
from facetflow.io.formats.tiled_tiff import assembly, encoding, levels
from facetflow.raster.axes import CHANNEL_COLOUR, regular_coordinate
from tests import servers
from tests.support import same, scene, write_tiff, write_zarr

pytestmark = pytest.mark.filterwarnings("error::facetflow.errors.AdviceWarning")
RGB = ["red", "green", "blue"]


@pytest.fixture
def target(tmp_path):
    return tmp_path / "a.ome.tif"


def validated(path):
    with tifffile.TiffFile(path) as file:
        assert file.is_bigtiff
        assert all(page.is_tiled for page in file.pages)
        ome_types.validate_xml(file.ome_metadata)
        return ome_types.from_xml(file.ome_metadata)


def assert_reads_back(path, image, **options):
    found = ff.open(path, **options)
    xr.testing.assert_allclose(found, image.astype(found.dtype), rtol=1e-12, atol=0)


def cells(shape=(2, 2, 3, 40, 50)):
    steps = {"t": (1.5, "min"), "z": (2, "um"), "y": (250, "nm"), "x": (0.3, "micrometer")}
    image = xr.DataArray(scene(shape), dims=tuple("tczyx"), name="image", attrs={"units": "count"})
    coords = {dim: regular_coordinate(dim, image.sizes[dim], *each) for dim, each in steps.items()}
    tints = {"c": ["dapi", "gfp"], CHANNEL_COLOUR: ("c", ["0000FF", "FF8000"])}
    return image.assign_coords(coords | tints)


def test_calibration_and_channels(target):
    ff.save(image := cells(), target)
    pixels = validated(target).images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (0.3, "\u00b5m")
    assert (pixels.physical_size_y, pixels.physical_size_y_unit.value) == (250, "nm")
    assert (pixels.physical_size_z, pixels.time_increment) == (2, 1.5)
    assert pixels.time_increment_unit.value == "min"
    channels = [(each.name, each.color.as_rgb_tuple()) for each in pixels.channels]
    assert channels == [("dapi", (0, 0, 255)), ("gfp", (255, 128, 0))]
    same(tifffile.imread(target), image)
    assert_reads_back(target, image)
    assert ff.open(target).units == "count"


@pytest.mark.parametrize("pick", [{"z": [1], "t": [1], "c": [1]}, {"z": 1, "t": 1, "c": 1}])
def test_a_single_plane_keeps_its_step_place_and_channel(pick, target):
    ff.save(image := cells().isel(x=slice(10, None), **pick), target)
    pixels = validated(target).images[0].pixels
    assert (pixels.physical_size_z, pixels.channels[0].name) == (2, "gfp")
    assert [(p.position_x, p.position_z, p.delta_t) for p in pixels.planes] == [(3, 2, 1.5)]
    assert_reads_back(target, image)


@pytest.mark.parametrize(
    ("dims", "axes"),
    [
        (("z", "time", "channel", "y", "x"), "ZTCYX"),
        (("band", "section", "x", "y"), "CZYX"),
        (("y", "x", "c"), "CYX"),
        (("dim_0", "dim_1", "dim_2"), "ZYX"),
    ],
)
def test_axes_in_any_order(dims, axes, target):
    image = xr.DataArray(scene((2, 3, 4, 20, 5)[-len(dims) :]), dims=dims)
    ff.save(image.chunk(3), target)
    validated(target)
    image = image.transpose(..., *(dim for dim in dims if dim in "yx"))
    with tifffile.TiffFile(target) as file:
        assert file.series[0].axes == axes
        same(file.asarray(), image.transpose(..., "y", "x") if "y" in dims else image)
    assert_reads_back(target, image)


def test_uneven_dates_become_the_times_of_planes(target):
    dates = np.array(["2020-01-01T00:00", "2020-01-01T00:01", "2020-01-01T00:05"], "M8[ns]")
    ff.save(image := xr.DataArray(scene((3, 9, 9)), {"time": dates}, ("time", "y", "x")), target)
    pixels = validated(target).images[0].pixels
    assert (pixels.time_increment, [p.delta_t for p in pixels.planes]) == (None, [0, 60, 300])
    assert_reads_back(target, image)


def test_the_pyramid_holds_the_means_of_valid_pixels(target, monkeypatch):
    monkeypatch.setattr(encoding, "PIECE_SIDE", 512)
    values, x = scene((2, 1101, 603)), regular_coordinate("x", 603, 0.5, "um")
    ff.save(xr.DataArray(values, {"x": x}, ("z", "y", "x")), target, chunks=(1, 300, 700))
    with tifffile.TiffFile(target) as file:
        assert len(file.pages) == 2
        found = [level.asarray() for level in file.series[0].levels]
    assert [each.shape[1] for each in found] == [1101, 551, 276, 138]
    same(found[0], values)
    for fine, coarse in itertools.pairwise(found):
        sums, counts = (block_reduce(v, (1, 2, 2)) for v in (np.nan_to_num(fine), fine == fine))
        np.testing.assert_allclose(coarse, sums / np.where(counts, counts, np.nan), atol=1e-4)
    same(level := ff.open(target, level=2), found[2])
    assert level.x.values[:2].tolist() == [0.75, 2.75]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_each_variable_is_an_image_of_its_own_type(target):
    random, data = np.random.default_rng(0), xr.Dataset(attrs={"who": "me"})
    for name in ("int8", "uint8", "int16", "uint16", "int32", "uint32"):
        limits = np.iinfo(name)
        data[name] = ("y", "x"), random.integers(limits.min, limits.max, (20, 270), name)
    data["mask"] = data["int8"] > 0
    data["half"], data["double"] = (("v", "u"), scene(dtype="f2")), (("v", "u"), scene(dtype="f8"))
    ff.save(data, target)
    assert [each.name for each in validated(target).images] == list(data)
    for number, (name, image) in enumerate(data.items()):
        stored = tifffile.imread(target, series=number)
        same(stored, image.astype({"mask": "u1", "half": "f4"}.get(name, image.dtype)))
        with rasterio.open(f"GTIFF_DIR:{number + 1}:{target}") as file:
            same(file.read(1), stored)
        assert_reads_back(target, image, variable=name)
    assert np.isin(tifffile.imread(target, series=3, level=1), data["uint16"]).all()  # Codes.


@pytest.mark.parametrize("leading", [{}, {"z": 2}, {"c": 2}])
def test_a_picture_has_its_colours_as_samples(leading, target):
    dim = "s" if "c" in leading else "c"
    values = np.random.default_rng(0).integers(
        256, size=(*leading.values(), 3, 30, 520), dtype="u1"
    )
    ff.save(
        (image := xr.DataArray(values, {dim: RGB}, (*leading, dim, "y", "x"))).chunk({dim: 1}),
        target,
    )
    pixels = validated(target).images[0].pixels
    assert [each.samples_per_pixel for each in pixels.channels] == [3] * leading.get("c", 1)
    with tifffile.TiffFile(target) as file:
        assert file.pages.first.photometric == tifffile.PHOTOMETRIC.RGB
        same(file.asarray(), np.moveaxis(values, -3, -1))
        assert file.series[0].levels[1].shape[-3:] == (15, 260, 3)
    assert_reads_back(target, image)


def test_three_stains_are_no_picture(target):
    coords = {"c": ["actin", "gfp", "dapi"], CHANNEL_COLOUR: ("c", ["FF0000", "00FF00", "0000FF"])}
    ff.save(xr.DataArray(scene((3, 9, 9)), coords, ("c", "y", "x")), target)
    assert [each.name for each in validated(target).images[0].pixels.channels] == coords["c"]


def test_missing_integers_are_named_and_stay_out_of_the_pyramid(target):
    values = np.where(np.isnan(scene((20, 300), holes=0.1)), np.nan, 7)
    with pytest.warns(AdviceWarning, match="viewers show those of image as 65535"):
        ff.save(xr.DataArray(values, dims=("y", "x")), target, dtype="uint16")
    same(ff.open(target), values.astype("f4"))
    assert set(tifffile.imread(target, level=1).flat) <= {7, 65535}
    ff.save(xr.DataArray(np.nan_to_num(values)), target, dtype="uint16", overwrite=True)


def test_scaled_integers_keep_their_values(target):
    numbers = xr.DataArray(np.eye(4, dtype="i2"), dims=("y", "x"), attrs={"scale_factor": 0.5})
    with pytest.warns(AdviceWarning, match="no scale or offset"):
        ff.save(numbers, target)
    same(ff.open(target), np.eye(4, dtype="f4") / 2)


def test_text_stays_text(target):
    text = '<a b="c">&amp; &#1; ]]> \u7d30\u80de \0\x1b\ufffe\r\n</OME>'
    name = 'a<"&\u00e9'
    image = xr.DataArray(scene((1, 9, 9)), {"c": [text]}, ("c", "y", "x"), name, {text: text})
    ff.save(image.to_dataset().assign_attrs({text: text + "\ud800"}), target)
    described = validated(target).images[0]
    assert described.name == name
    assert described.pixels.channels[0].name.startswith(text[:26])
    assert_reads_back(target, image)
    assert ff.open(target).attrs[text] == text


def test_labels_of_other_kinds_become_text(target):
    coords = {"c": np.array([b"a", b"\xff"]), "well": "B2"}
    image = xr.DataArray(scene((2, 1, 2, 9, 9)), coords, ("c", "a", "b", "y", "x"))
    ff.save(image.stack(n=("a", "b")), target)
    assert [each.name for each in validated(target).images[0].pixels.channels] == ["a", "\ufffd"]
    found = ff.open(target)
    assert (found.well.item(), found.b.values.tolist(), found.n.size) == ("B2", [0, 1], 2)


def test_a_map_is_told_that_it_loses_its_place(command, target, tmp_path):
    assert "no CRS" in command("relax", write_tiff(tmp_path / "in.tif", scene()), target).err
    pixels = validated(target).images[0].pixels
    assert (pixels.physical_size_y, pixels.physical_size_y_unit.value) == (2, "m")


@pytest.mark.parametrize(
    ("image", "said"),
    [
        (xr.DataArray(np.ones((4, 4), "i8")), "no int64"),
        (xr.DataArray(np.ones((2,) * 6)), "no axis left"),
        (xr.DataArray(np.ones((0, 4))), "is empty"),
        (xr.DataArray(np.ones((2, 3)), {"x": [0, 1, 5]}, ("y", "x")), "evenly spaced"),
    ],
)
def test_what_it_cannot_hold_is_refused_at_once(image, said, target):
    with pytest.raises(ff.InputError, match=said):
        ff.save(image, target)
    assert not any(target.parent.iterdir())


def test_a_job_records_its_steps_and_the_next_continues_them(target, tmp_path, monkeypatch):
    for module in ("rasterio", "pyproj"):
        monkeypatch.setitem(sys.modules, module, None)
    ff.save(image := cells(), target)
    steps = [{"op": "smooth", "outputs": ["image", "dx"]}]
    result = ff.run(steps, target, second := tmp_path / "b.OME.TIFF", tile=32)
    xr.testing.assert_allclose(result, ff.smooth(image, outputs=["image", "dx"]), atol=1e-3)
    third = ff.run("relax", second, tmp_path / "c.ome.tif")
    assert [each["op"] for each in json.loads(third.facetflow_steps)] == ["smooth", "relax"]
    assert ff.verify(second.rename(tmp_path / "renamed.tif"))


def test_nothing_is_replaced_by_accident(target, tmp_path):
    tifffile.imwrite(foreign := tmp_path / "theirs.ome.tif", scene())
    with pytest.raises(TargetExistsError, match="not a facetflow result"):
        ff.save(cells(), foreign, overwrite=True)
    ff.run("relax", foreign, target)
    with pytest.raises(TargetExistsError, match="pass overwrite"):
        ff.run("relax", foreign, target)
    with pytest.raises(TargetExistsError, match="the source"):
        ff.save(ff.open(target), target, overwrite=True)
    with pytest.raises(ff.InputError, match="use a path"):
        ff.save(cells(), "http://127.0.0.1:1/a.ome.tif")


def test_a_full_disk_leaves_no_file_and_the_job_resumes(command, target, tmp_path):
    job = "relax", write_zarr(tmp_path / "in.zarr", scene()), target

    def fill_the_disk(*arguments):
        raise OSError("No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "_read", fill_the_disk)
        with pytest.raises(OSError, match="make room"):
            ff.run(*job)
    assert not target.exists()
    with pytest.raises(ff.InputError, match="unfinished"):
        ff.open(target)
    assert "Resuming" in command(*job).err
    same(ff.open(target), ff.relax(scene())["image"])


def test_damage_is_found_and_repaired(command, target, tmp_path):
    job = "relax", write_zarr(tmp_path / "in.zarr", scene((2, 520, 530)), 256), target
    ff.run(*job, tile=(1, 256, 256))
    before = target.read_bytes()
    with tifffile.TiffFile(target) as file:
        offset = file.pages[1].dataoffsets[1] + 100
    target.write_bytes(before[:offset] + b"????" + before[offset + 4 :])
    assert [each.box for each in ff.verify(target).damaged] == [np.s_[1:2, 0:512, 512:530]]
    assert "Resuming: 16 tiles" in command(*job, "--tile", "1,256,256", "--repair").err
    assert target.read_bytes() == before
    for content, problems in [
        (before[:-10], ["missing"]),
        (before[:200] + b"?" + before[201:], ["unreadable"]),
        (before.replace(b'SizeT="1"', b'SizeT="2"'), ["changed"]),
    ]:
        target.write_bytes(content)
        assert [each.problem for each in ff.verify(target).damaged] == problems
        ff.run(*job, repair=True)
        assert target.read_bytes() == before


def test_a_calibration_that_was_edited_is_believed(target):
    ff.save(cells(), target)
    tifffile.tiffcomment(target, tifffile.tiffcomment(target).replace('X="0.3"', 'X="4"').encode())
    assert ff.open(target).x[1] == 4
    assert not ff.verify(target)


def test_a_cluster_writes_the_same_bytes_and_a_server_serves_them(scheduler, target, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", scene((2, 40, 600)), 300)
    ff.run("relax", source, target, scheduler=scheduler, tile=100)
    ff.run("relax", source, other := tmp_path / "b.ome.tif", workers=1)
    assert target.read_bytes() == other.read_bytes()
    with servers.serve(servers.website, tmp_path, 1000) as host:
        url = f"http://{host}/a.ome.tif?signature={servers.PASSWORD}"
        assert ff.verify(url)
        assert ff.open(url).identical(ff.open(target))


def test_memory_does_not_grow_with_the_image(target, monkeypatch):
    monkeypatch.setattr(levels, "TILE_SIDE", 128)
    monkeypatch.setattr(encoding, "PIECE_SIDE", 256)
    image = xr.DataArray(da.random.default_rng(0).random((1536, 2048), chunks=256))
    ff.save(image[:9, :9], target)  # Imports what it needs.
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            ff.save(image, target, overwrite=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < image.nbytes / 4
