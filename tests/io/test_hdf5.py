import pickle

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import facetflow as ff
from facetflow.io.formats.hdf5 import reader
from tests.support import same

STACK = np.arange(1, 1 + 6 * 8 * 10, dtype="u2").reshape(6, 8, 10)


def write(path, datasets, attrs=None):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
        for name, each in (attrs or {}).items():
            file[name].attrs.update(each)
    return path


def test_a_nested_dataset_is_found_and_several_are_listed(tmp_path):
    one = write(tmp_path / "one.h5", {"a/b/raw": STACK, "a/note": "text", "a/times": [1, 2]})
    same(ff.open(one), STACK.astype("f4"))
    two = write(tmp_path / "two.h5", {"a/raw": STACK, "b/raw": 2 * STACK})
    with pytest.raises(ff.InputError, match="a/raw, b/raw"):
        ff.open(two)
    with pytest.raises(ff.InputError, match="did you mean 'a/raw'"):
        ff.open(two, "a/row")
    same(pickle.loads(pickle.dumps(ff.open(two, "/b/raw"))), 2 * STACK.astype("f4"))


def test_an_unlabelled_dataset_keeps_netcdfs_names_and_its_saturated_pixels(tmp_path):
    image = ff.open(write(tmp_path / "a.h5", {"raw": np.full((4, 5), 65535, "u2")}))
    assert image.dims == ("phony_dim_0", "phony_dim_1")
    assert (image == 65535).all()


@pytest.mark.parametrize(
    "attrs",
    [
        {},
        {"axes": np.bytes_("zyx")},
        {"DIMENSION_LABELS": ["z", "y", "x"]},
        {"axistags": '{"axes": [{"key": "z"}, {"key": "y"}, {"key": "x"}]}'},
    ],
)
def test_the_voxel_size_goes_with_any_way_to_name_axes(attrs, tmp_path):
    attrs = {"t0/raw": {"element_size_um": [2.0, 0.5, 0.25], **attrs}}
    image = ff.open(write(tmp_path / "a.h5", {"t0/raw": STACK}, attrs))
    assert image.dims == ("z", "y", "x")
    assert [float(image[dim][1]) for dim in image.dims] == [2, 0.5, 0.25]
    assert image["z"].units == "micrometer"


def test_nexus_names_axes_on_the_group(tmp_path):
    datasets = {"entry/plot/counts": STACK, "entry/plot/energy": np.arange(6.0) + 7}
    attrs = {"entry/plot": {"signal": "counts", "axes": ["energy", ".", "."]}}
    image = ff.open(
        write(tmp_path / "a.nxs", datasets, attrs | {"entry/plot/energy": {"units": "keV"}})
    )
    assert (image.dims, image["energy"].units, image["energy"][0]) == (
        ("energy", "y", "x"),
        "keV",
        7,
    )


@pytest.mark.parametrize(
    "storage", [{"chunks": (1, 4, 10)}, {"compression": "gzip", "chunks": (2, 8, 4)}]
)
def test_what_was_never_written_is_missing(storage, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("g/begun", STACK.shape, "u2", **storage)[:4] = STACK[:4]
        file.create_dataset("g/empty", STACK.shape, "u2")
    expected = np.where(np.arange(6)[:, None, None] < 4, STACK, np.nan).astype("f4")
    same(ff.open(tmp_path / "a.h5", "g/begun", chunks=(3, 3, 3)), expected)
    assert ff.open(tmp_path / "a.h5", "g/empty").isnull().all()


def test_an_external_link_is_followed_or_refused(tmp_path):
    part = write(tmp_path / "part.h5", {"frames": STACK})
    master = write(tmp_path / "master.h5", {"entry/data": h5py.ExternalLink("part.h5", "frames")})
    same(ff.open(master), STACK.astype("f4"))
    part.unlink()
    for variable in (None, "entry/data"):
        with pytest.raises(ff.InputError, match=r"frames of part\.h5, which is absent"):
            ff.open(master, variable)


@pytest.fixture
def virtual(tmp_path):
    """Two files hold alternate frames, and no file holds the last column."""
    layout = h5py.VirtualLayout((6, 8, 11), "u2")
    for first in (0, 1):
        write(tmp_path / f"{first}.h5", {"frames": STACK[first::2]})
        layout[first::2, :, :10] = h5py.VirtualSource(f"{first}.h5", "frames", (3, 8, 10))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("entry/data", layout)
    return tmp_path / "all.h5"


def test_a_virtual_dataset_is_missing_where_it_has_no_source(virtual):
    image = ff.open(virtual, chunks=(3, 5, 4))
    same(image[..., :10], STACK.astype("f4"))
    assert image[..., 10].isnull().all()
    virtual.with_name("1.h5").unlink()
    with pytest.raises(ff.InputError, match=r"1\.h5 is gone"):
        image.compute()
    with pytest.raises(ff.InputError, match=r"1\.h5, which is absent"):
        ff.open(virtual)


@pytest.mark.parametrize(
    ("name", "frames", "written"), [("other", 3, 3), ("frames", 2, 2), ("frames", 3, 2)]
)
def test_an_incomplete_virtual_source_is_refused(name, frames, written, virtual):
    with h5py.File(virtual.with_name("1.h5"), "w") as file:
        file.create_dataset(name, (frames, 8, 10), "u2", chunks=(1, 8, 10))[:written] = 1
    with pytest.raises(ff.InputError, match=r"needs frames of 1\.h5"):
        ff.open(virtual)


def test_a_short_raw_file_and_an_unknown_codec_are_refused(tmp_path):
    STACK.tofile(raw := tmp_path / "frames.raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("raw", STACK.shape, "u2", external=[(raw, 0, h5py.h5f.UNLIMITED)])
        file.create_dataset("odd", STACK.shape, "u2", compression=511, allow_unknown_filter=True)
    same(ff.open(tmp_path / "a.h5", "raw"), STACK.astype("f4"))
    STACK[:3].tofile(raw)
    for variable, message in (("raw", "cut short"), ("odd", "hdf5plugin")):
        with pytest.raises(ff.InputError, match=message):
            ff.open(tmp_path / "a.h5", variable)


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_data_exchange_gives_projections_with_angles_fields_and_pixel_size(axes, tmp_path):
    def stored(stack):
        return stack if axes.startswith("theta") else stack.swapaxes(0, 1)

    datasets = {
        "exchange/data": stored(STACK),
        "exchange/data_white": stored(STACK[:2]),
        "exchange/data_dark": STACK[0],
        "exchange/theta": np.arange(6) * 30,
        "measurement/instrument/detection_system/objective/resolution": [0.65],
    }
    scan = ff.open(write(tmp_path / "a.h5", datasets, {"exchange/data": {"axes": axes}}))
    assert scan.dims == ("theta", "y", "x")
    same(scan, STACK.astype("f4"))
    assert_allclose(scan["flat_field"][2:5, ::3], STACK[:2].mean(axis=0)[2:5, ::3])
    assert_allclose(scan["dark_field"], STACK[0])
    assert (scan["theta"][5], scan["x"][1], scan["y"].units) == (150, 0.65, "micrometer")


def test_angles_of_a_scan_that_stopped_early_are_not_guessed(tmp_path):
    path = write(tmp_path / "a.h5", {"exchange/data": STACK, "exchange/theta": np.arange(180)})
    with pytest.warns(ff.AdviceWarning, match="6 projections and 180 angles"):
        scan = ff.open(path)
    with pytest.raises(ff.InputError, match="give angles"):
        ff.reconstruct(scan)


def test_nxtomo_sorts_frames_by_their_keys(tmp_path):
    detector = "entry0/instrument/detector"
    datasets = {
        f"{detector}/data": STACK,
        f"{detector}/image_key": [2, 1, 0, 3, 0, 1],
        f"{detector}/x_pixel_size": 0.01,
        "entry0/sample/rotation_angle": [0, 0, 0.5, 1, 1.5, 0],
        "entry0/data/data": h5py.SoftLink(f"/{detector}/data"),
        "entry0/data/image_key": h5py.SoftLink(f"/{detector}/image_key"),
    }
    attrs = {
        "entry0/sample/rotation_angle": {"units": b"rad"},
        f"{detector}/x_pixel_size": {"units": "mm"},
    }
    for variable in (None, "entry0/data/data"):
        scan = ff.open(write(tmp_path / "a.nx", datasets, attrs), variable)
        same(scan, STACK[[2, 4]].astype("f4"))
        assert_allclose(scan["flat_field"], STACK[[1, 5]].mean(axis=0))
        assert_allclose(scan["dark_field"], STACK[0])
        assert (scan["theta"].values.tolist(), scan["theta"].units) == ([0.5, 1.5], "rad")
        assert (scan["x"][1], scan["x"].units) == (0.01, "mm")
    second = {"entry1/detector/data": STACK, "entry1/detector/image_key": [0] * 6}
    with pytest.raises(ff.InputError, match=f"{detector}/data, entry1/detector/data"):
        ff.open(write(tmp_path / "b.nx", datasets | second))


def test_imaris_is_cropped_labelled_and_missing_where_a_volume_is_absent(tmp_path):
    def characters(**values):
        return {k: np.frombuffer(str(v).encode(), "S1") for k, v in values.items()}

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for level, volume in enumerate([STACK, STACK[:, ::2, ::2]]):
            for time, channel in [(0, 0), (0, 1), (1, 0)]:
                group = file.create_group(
                    f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}"
                )
                group["Data"] = np.pad(volume + channel, (0, 3))
                depth, rows, columns = volume.shape
                group.attrs.update(
                    characters(ImageSizeX=columns, ImageSizeY=rows, ImageSizeZ=depth)
                )
        file["Thumbnail/Data"] = np.zeros((4, 16), "u1")
        for name, attrs in {
            "Image": characters(
                ExtMin0=10, ExtMax0=15, ExtMin1=0, ExtMax1=4, ExtMin2=0, ExtMax2=12, Unit="um"
            ),
            "Channel 0": characters(Name="DAPI", Color="0.000 0.000 1.000"),
            "Channel 1": characters(Name="\u03b1-tubulin", Color="1 0.5 0"),
            "TimeInfo": characters(
                TimePoint1="2020-01-01 10:00:00.000", TimePoint2="2020-01-01 10:01:30.500"
            ),
        }.items():
            file.create_group(f"DataSetInfo/{name}").attrs.update(attrs)
    image, coarse = (ff.open(tmp_path / "a.ims", level=level) for level in (0, 1))
    assert dict(image.sizes) == {"t": 2, "c": 2, "z": 6, "y": 8, "x": 10}
    same(image[0, 1], STACK.astype("f4") + 1)
    assert image[1, 1].isnull().all()
    assert image["c"].values.tolist() == ["DAPI", "\u03b1-tubulin"]
    assert image["channel_color"].values.tolist() == ["0000FF", "FF8000"]
    assert (image["t"][1], image["z"][1], image["x"][1], coarse["x"][1]) == (90.5, 3, 10.75, 11.5)


def test_without_h5py_netcdf_is_read_and_plain_hdf5_is_pointed_out(monkeypatch, tmp_path):
    xr.Dataset({"a": (("z", "y", "x"), STACK)}).to_netcdf(tmp_path / "a.nc")
    monkeypatch.setattr(reader, "find_spec", lambda name: name != "h5py")
    same(ff.open(tmp_path / "a.nc"), STACK.astype("f4"))
    with pytest.warns(ff.AdviceWarning, match=r"\[micro\]"):
        ff.open(write(tmp_path / "a.h5", {"raw": STACK}))


@pytest.mark.parametrize("dtype", ["<f2", ">f2", "longdouble"])
@pytest.mark.parametrize("marks", [{}, {"_NCProperties": np.bytes_("version=2")}])
def test_floats_that_netcdf_lacks_open_with_their_scales(dtype, marks, tmp_path):
    datasets = {"raw": STACK.astype(dtype), "x": np.arange(10, dtype=dtype) / 2}
    path = write(tmp_path / "a.h5", datasets | {"gain": np.ones((), dtype)}, {"/": marks})
    with h5py.File(path, "r+") as file:
        file["x"].make_scale("x")
        file["raw"].dims[2].attach_scale(file["x"])
    image = pickle.loads(pickle.dumps(ff.open(path)))
    assert (image.values == STACK).all()
    assert image.x.values[3] == 1.5
    ff.run("smooth", path, tmp_path / "out.zarr", workers=1, progress=False)


def test_float16_beside_an_image_does_no_harm_without_h5py(tmp_path, monkeypatch):
    path = write(tmp_path / "a.h5", {"raw": STACK, "gain": np.float16(2)})
    monkeypatch.setattr(reader, "find_spec", lambda name: name != "h5py")
    with pytest.warns(ff.AdviceWarning, match="without h5py"):
        same(ff.open(path), STACK.astype("f4"))


def test_groups_may_be_linked_in_a_circle(tmp_path):
    links = {"a/on": h5py.SoftLink("/b"), "b/back": h5py.SoftLink("/a")}
    same(ff.open(write(tmp_path / "a.h5", {"raw": STACK, **links})), STACK.astype("f4"))


@pytest.mark.parametrize("size", [512, 2**14, 2**17])
def test_a_user_block_may_come_first(size, tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=size) as file:
        file["raw"] = STACK
    same(ff.open(tmp_path / "a.mat"), STACK.astype("f4"))


@pytest.mark.parametrize("source", ["frames", "nested"])
def test_a_virtual_dataset_needs_only_the_frames_that_it_maps(source, tmp_path):
    shape = (9, 8, 10)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", shape, "u2", chunks=(2, 8, 10))[:6] = STACK
        nested = h5py.VirtualLayout(shape, "u2")
        nested[:6] = h5py.VirtualSource(file["frames"])[:6]
        file.create_virtual_dataset("nested", nested)
        for name, frames in (("written", slice(1, 6, 2)), ("beyond", slice(2, 7, 2))):
            layout = h5py.VirtualLayout((3, 8, 10), "u2")
            layout[:] = h5py.VirtualSource(file[source])[frames]
            file.create_virtual_dataset(name, layout)
    same(ff.open(tmp_path / "a.h5", "written"), STACK[1::2].astype("f4"))
    with pytest.raises(ff.InputError, match="not written to its end"):
        ff.open(tmp_path / "a.h5", "beyond")


@pytest.mark.parametrize(("setup", "value"), [({}, 65535), ({"dataType": "int16"}, -1)])
def test_bigdataviewer_keeps_unsigned_counts_as_int16(setup, value, tmp_path):
    cells = "t00003/s01/0/cells"
    datasets = {cells: np.full((2, 8, 10), -1, "i2"), "s01/resolutions": np.ones((1, 3))}
    assert (ff.open(write(tmp_path / "a.h5", datasets, {"s01": setup}), cells) == value).all()
