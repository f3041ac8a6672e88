"""MRC files, as mrcfile writes them and with the headers of other programs."""

import gzip
import struct

import mrcfile
import numpy as np
import pytest

import facetflow as ff
from facetflow.errors import AdviceWarning
from facetflow.io import raw_array
from facetflow.io.locations import Location
from facetflow.io.raw_array import RawArray
from tests import servers
from tests.support import same, scene

pytestmark = pytest.mark.filterwarnings("error::facetflow.errors.AdviceWarning")
VOLUME = scene((6, 20, 25), holes=0)
IMOD = 1146047817


def write(path, data=VOLUME, voxel=(1.35, 2.7, 5.4), extended=None, **fields):
    with mrcfile.new(path, data) as file:
        file.voxel_size = voxel
        if extended is not None:
            file.set_extended_header(extended)
        for name, value in fields.items():
            file.header[name] = value
    return path


def patch(path, offset, layout, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(f"<{layout}", content, offset, *values)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["i1", "i2", "u2", "f2", "f4"])
def test_each_mode_equals_mrcfile(kind, order, tmp_path):
    data = (VOLUME - (0 if kind == "u2" else 110)).astype(order + kind)
    path = write(tmp_path / "no_ending", data, extended=np.ones(77, "u1"), origin=(10, -20, 30))
    image = ff.open(path, chunks=(2, 7, 9))
    same(image, mrcfile.read(path).astype("f4"))
    assert image.dims == ("z", "y", "x")
    for dim, start, step in [("x", 10, 1.35), ("y", -20, 2.7), ("z", 30, 5.4)]:
        np.testing.assert_allclose(image[dim], start + step * np.arange(image.sizes[dim]), 1e-12)
        assert image[dim].units == "angstrom"


def test_complex_numbers(tmp_path):
    data = (VOLUME.round() + 1j * VOLUME.round()[::-1]).astype("c8")
    same(ff.open(write(tmp_path / "a.mrc", data), values="imaginary"), data.imag)
    shorts = write(tmp_path / "b.mrc", data.view("f4").astype("i2"))
    same(ff.open(patch(shorts, 0, "4i", 25, 20, 6, 3), values="imaginary", chunks=7), data.imag)


def test_colours(tmp_path):
    data = np.random.default_rng(0).integers(256, size=(1, 20, 25, 3), dtype="u1")
    path = write(tmp_path / "a.mrc", data.reshape(1, 20, 75).view("i1"))
    image = ff.open(patch(path, 0, "4i", 25, 20, 1, 16))
    same(image.sel(c="green"), data[0, ..., 1].astype("f4"))


def test_four_bits(tmp_path):
    data = np.random.default_rng(0).integers(16, size=(2, 5, 26), dtype="u1")
    packed = (data[..., ::2] + 16 * data[..., 1::2]).view("i1")
    odd = patch(write(tmp_path / "a.mrc", packed), 0, "4i", 25, 5, 2, 101)
    same(ff.open(odd, chunks=3), data[..., :25].astype("f4"))
    same(ff.open(patch(write(tmp_path / "b.mrc", packed), 152, "2i", IMOD, 16)), data.astype("f4"))


@pytest.mark.parametrize(
    ("fields", "imod_flags", "expected"),
    [
        ({}, None, -56),
        ({}, 0, 200),
        ({"nversion": 0, "dmin": 0, "dmax": 200}, 1, -56),
        ({"nversion": 0, "dmin": 0, "dmax": 200}, None, 200),
        ({"nversion": 0, "dmin": -56, "dmax": 0}, None, -56),
    ],
)
def test_the_sign_of_bytes(fields, imod_flags, expected, tmp_path):
    path = write(tmp_path / "a.mrc", np.diag([-56] * 3).astype("i1"), **fields)
    if imod_flags is not None:
        patch(path, 152, "2i", IMOD, imod_flags)
    assert ff.open(path).values[0, 0] == expected


def test_a_map_with_its_axes_in_another_order(tmp_path):
    fields = {"mapc": 3, "mapr": 1, "maps": 2, "nxstart": -5, "nystart": 7, "nzstart": 1}
    cell = {"mx": 100, "my": 50, "mz": 25, "cella": (100, 100, 100)}
    image = ff.open(write(tmp_path / "a.map", **fields, **cell))
    same(image, VOLUME.transpose(2, 0, 1))
    assert [image[dim].values[:2].tolist() for dim in "zyx"] == [[-20, -16], [2, 4], [7, 8]]
    assert ff.open(tmp_path / "a.map", axes="tyx").shape == VOLUME.shape


@pytest.mark.parametrize(("flags", "expected"), [(1, -10), (5, 10)])
def test_the_sign_of_imods_origin(flags, expected, tmp_path):
    path = patch(write(tmp_path / "a.rec", origin=(10, 0, 0)), 152, "2i", IMOD, flags)
    assert ff.open(path).x[0] == expected


@pytest.mark.parametrize(
    ("name", "fields", "dims"),
    [
        ("a.mrc", {"ispg": 0, "mz": 1}, ("section",)),
        ("a.mrcs", {}, ("section",)),
        ("a.ST", {"ispg": 0}, ("section",)),
        ("a.mrc", {"ispg": 0, "exttyp": b"FEI1", "extended": np.zeros(9, "u1")}, ("section",)),
        ("a.mrc", {"ispg": 0}, ("z",)),
        ("a.rec", {"ispg": 0, "mz": 1}, ("z",)),
        ("a.mrc", {"ispg": 401, "mz": 3}, ("volume", "z")),
    ],
)
def test_only_a_volume_has_a_depth(name, fields, dims, tmp_path):
    image = ff.open(write(tmp_path / name, **fields))
    assert (image.dims[:-2], "z" in image.coords) == (dims, "z" in dims)
    same(image.values.reshape(VOLUME.shape), VOLUME)


def test_an_old_header_without_a_mark_or_a_cell(tmp_path):
    path = write(tmp_path / "a.mrc", VOLUME[0], voxel=0, mapc=0, mapr=0, maps=0)
    image = ff.open(patch(path, 208, "8s", b""))
    same(image, VOLUME[0])
    assert not image.coords


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"nz": 7}, "cut short, after 6 of its 7 sections"),
        ({"nsymbt": 2**30}, "cut short, after 0 of"),
        ({"nx": 2**20, "ny": 2**20}, "cut short"),
        ({"nz": 0}, "is empty"),
        ({"mode": 9}, "unknown MRC mode 9"),
        ({"ispg": 401, "mz": 4}, "not whole volumes"),
    ],
)
def test_a_bad_file_is_refused(fields, said, refusal, tmp_path):
    assert said in refusal("info", write(tmp_path / "a.mrc", **fields))


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"nz": 4}, "long enough for 6 sections"),
        ({"cellb": (90, 90, 120)}, "meet at 90, 90, 120 degrees"),
        ({"data": np.ones((4, 4), "i1"), "nversion": 0}, "whether its bytes have a sign"),
    ],
)
def test_a_doubt_is_named(fields, said, tmp_path):
    with pytest.warns(AdviceWarning, match=said):
        ff.open(write(tmp_path / "a.mrc", **fields))


def test_a_gzipped_map(tmp_path):
    packed = gzip.compress(write(tmp_path / "a.map").read_bytes())
    (path := tmp_path / "a.map.gz").write_bytes(packed)
    assert ff.open(path, chunks=9).identical(ff.open(tmp_path / "a.map"))
    path.write_bytes(packed[:-100])
    with pytest.raises(ff.InputError, match="cut short"):
        ff.open(path)


def test_a_job_from_a_web_server(tmp_path):
    write(tmp_path / "a.mrc")
    with servers.serve(servers.website, tmp_path, 1000) as host:
        url = f"http://{host}/a.mrc?signature={servers.PASSWORD}"
        result = ff.run("relax", url, tmp_path / "a.zarr", tile=16)
    same(result["image"], ff.relax(VOLUME)["image"])


def test_a_remote_box_fetches_little_besides_its_bytes(monkeypatch):
    data = np.arange(8 * 50 * 60, dtype=">u2").reshape(8, 50, 60)
    sizes, read = [], Location.read_range
    (file := Location.of("memory://raw/numbers")).write(b"head" + data.tobytes())
    monkeypatch.setattr(raw_array, "SMALL_READ", 64)
    monkeypatch.setattr(raw_array, "LARGE_READ", 2000)
    monkeypatch.setattr(Location, "read_range", lambda *a: sizes.append(a[2]) or read(*a))
    for box in np.s_[2:7, 10:30, 5:9], np.s_[0:8, 0:50, 0:60], np.s_[7:8, 49:50, 0:60]:
        sizes.clear()
        same(RawArray(file, 4, data.shape, data.dtype)[box], data[box].astype("u2"))
        assert max(sizes) <= 2000
        assert sum(sizes) <= 4 * data[box].nbytes
    file.remove()
