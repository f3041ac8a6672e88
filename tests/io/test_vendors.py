"""Files that other libraries read, the formats that are only named, and arrays from elsewhere."""

import dataclasses
import functools
import gzip
import pickle
import re
import struct
import sys
import types
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr

import facetflow as ff
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.io.source import ReadOptions
from tests.support import write_tiff


def counts(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(1, 250, shape).astype(dtype)


def write_nifti(path, values, sizes=(0.8, 0.9, 2.5, 3.0), kind="Nifti1Image"):
    image = getattr(pytest.importorskip("nibabel"), kind)(values.T, np.eye(4))
    image.header.set_zooms(sizes[: values.ndim])
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(path)
    return path


def write_czi(path, tiles):
    """Each tile is its values and the writer's options."""
    pytest.importorskip("bioio_czi")
    from pylibCZIrw import czi

    with czi.create_czi(str(path)) as file:
        for values, options in tiles:
            file.write(np.ascontiguousarray(values), **options)
        file.write_metadata(
            channel_names={0: "DAPI", 1: "GFP"}, scale_x=2e-7, scale_y=3e-7, scale_z=1e-6
        )
    return path


def write_lif(path, images):
    """Each image is (z, c, y, x) in 8 bits; or (y, x, 3), which is stored with blue first."""
    pytest.importorskip("bioio_lif")

    def text(words):
        return struct.pack("<BI", 0x2A, len(words)) + words.encode("utf-16-le")

    elements, blocks = "", b""
    for number, (name, values) in enumerate(images.items()):
        is_rgb = values.ndim == 3
        values = np.ascontiguousarray(values[..., ::-1] if is_rgb else values)
        c, axes = (2, {1: 1, 2: 0}) if is_rgb else (1, {1: 3, 2: 2, 3: 0})
        tints = ["Blue", "Green", "Red"][: values.shape[c]]
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{3 - k if is_rgb else 0}" Min="0" '
            f'Max="255" Resolution="8" LUTName="{tint}" IsLUTInverted="0" BitInc="0" '
            f'BytesInc="{k * values.strides[c]}" NameOfMeasuredQuantity="" Unit=""/>'
            for k, tint in enumerate(tints)
        )
        dims = "".join(
            f'<DimensionDescription DimID="{k}" NumberOfElements="{values.shape[axis]}" Origin="0" '
            f'Length="{(values.shape[axis] - 1) * k * 1e-7}" Unit="m" BitInc="0" '
            f'BytesInc="{values.strides[axis]}"/>'
            for k, axis in axes.items()
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dims}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{values.size}" MemoryBlockID="MemBlock_{number}"/></Element>'
        )
        head = struct.pack("<BQ", 0x2A, values.size) + text(f"MemBlock_{number}")
        blocks += struct.pack("<II", 0x70, len(head)) + head + values.tobytes()
    head = text(
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    path.write_bytes(struct.pack("<II", 0x70, len(head)) + head + blocks)
    return path


def steps(image):
    return {d: round(float(image[d][1] - image[d][0]), 6) for d in "tzyx" if d in image.coords}


@pytest.mark.parametrize("kind", ["Nifti1Image", "Nifti2Image"])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_has_its_axes_and_sizes(name, kind, tmp_path):
    image = ff.open(write_nifti(tmp_path / name, values := counts(2, 3, 20, 30), kind=kind))
    assert image.dims == ("t", "z", "y", "x")
    assert steps(image) == {"t": 3.0, "z": 2.5, "y": 0.9, "x": 0.8}
    assert (image.x.units, image.t.units) == ("mm", "s")
    np.testing.assert_array_equal(image[1, 1:, 5:9, 7:], values[1, 1:, 5:9, 7:])


def test_nifti_is_scaled_and_may_hold_colours(tmp_path):
    path = write_nifti(tmp_path / "a.nii", values := counts(3, 20, 30, dtype="i2"))
    with path.open("r+b") as file:
        file.seek(112)
        file.write(struct.pack("<ff", 0.5, -10))
    np.testing.assert_array_equal(ff.open(path), values / 2 - 10)
    colours = counts(2, 20, 30, 3, dtype="u1")
    packed = colours.view([(each, "u1") for each in "RGB"])[..., 0]
    image = ff.open(write_nifti(tmp_path / "b.nii", packed))
    np.testing.assert_array_equal(image.sel(c="blue"), colours[..., 2])


def test_a_cut_file_is_refused_and_a_changed_one_is_read_anew(tmp_path):
    path = write_nifti(tmp_path / "a.nii.gz", values := counts(3, 20, 30))
    np.testing.assert_array_equal(ff.open(path), values)
    np.testing.assert_array_equal(ff.open(write_nifti(path, values + 1)), values + 1)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(ff.InputError, match="NIfTI reader cannot open"):
        ff.open(path)


def czi_of_scenes(path):
    values = counts(2, 2, 3, 20, 30)
    tiles = [
        (values[s, c, z], {"plane": {"C": c, "Z": z}, "scene": s, "location": (100 * s, 0)})
        for s, c, z in np.ndindex(2, 2, 3)
    ]
    return write_czi(path, tiles), values


def test_czi_is_read_by_scenes_and_planes(tmp_path):
    path, values = czi_of_scenes(tmp_path / "a.czi")
    with pytest.raises(ff.InputError, match="several images"):
        ff.open(path)
    image, source = ff.open(path, "1"), find_source(Location.of(path), ReadOptions("1"))
    assert image.dims == ("c", "z", "y", "x")
    assert list(image.c.values) == ["DAPI", "GFP"]
    assert steps(image) == {"z": 1.0, "y": 0.3, "x": 0.2}
    assert source.chunks == (1, 1, 20, 30)
    assert len(pickle.dumps(source.stored)) < 1000
    np.testing.assert_array_equal(image, values[1])
    np.testing.assert_array_equal(ff.open(path, source.variables[0]), values[0])


@pytest.mark.parametrize("count", [1, 2])
def test_czi_has_red_first_and_its_tiles_in_place(count, tmp_path):
    rgb = counts(20, 30 * count, 3, dtype="u1")
    tiles = [(rgb[:, x : x + 30, ::-1], {"location": (x, 0)}) for x in range(0, 30 * count, 30)]
    image = ff.open(write_czi(tmp_path / "a.czi", tiles))
    assert list(image.c.values) == ["red", "green", "blue"]
    np.testing.assert_array_equal(image.transpose("y", "x", "c"), rgb)


def test_lif_is_read_by_series(tmp_path):
    images = {"stack": counts(4, 2, 20, 30, dtype="u1"), "slide": counts(20, 30, 3, dtype="u1")}
    image = ff.open(path := write_lif(tmp_path / "a.lif", images), "stack")
    assert steps(image) == {"z": 0.3, "y": 0.2, "x": 0.1}
    assert list(image.c.values) == ["Blue", "Green"]
    assert find_source(Location.of(path), ReadOptions("stack")).chunks == (1, 1, 20, 30)
    np.testing.assert_array_equal(image.transpose("z", "c", "y", "x"), images["stack"])
    with pytest.raises(ff.InputError, match="LIF reader cannot open"):  # bioio-lif has no colours.
        ff.open(path, "slide")


def test_nd2_loses_its_lone_axes_and_keeps_its_labels(tmp_path, monkeypatch):
    values = counts(1, 3, 1, 20, 30)
    reader = types.SimpleNamespace(
        scenes=("well", "well"),
        set_scene=lambda number: None,
        xarray_dask_data=xr.DataArray(values, {"C": ["GFP"]}, tuple("ZTCYX")).chunk(T=1),
        physical_pixel_sizes=types.SimpleNamespace(_asdict=lambda: {"Z": 1, "Y": 0.5, "X": None}),
        time_interval=types.SimpleNamespace(total_seconds=lambda: 2.0),
    )
    monkeypatch.setitem(sys.modules, "bioio_nd2", types.SimpleNamespace(Reader=lambda _: reader))
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    image = ff.open(tmp_path / "a.nd2", "well-1")
    assert (image.dims, image.channel, steps(image)) == (("t", "y", "x"), "GFP", {"t": 2, "y": 0.5})
    np.testing.assert_array_equal(image, values.squeeze())


@pytest.mark.parametrize("target", ["a.ome.zarr", "a.ome.tif"])
def test_a_job_reads_a_vendors_file(target, tmp_path):
    path = write_nifti(tmp_path / "a.nii.gz", counts(3, 40, 50))
    ff.run("smooth", path, tmp_path / target)
    result = ff.open(tmp_path / target)
    assert steps(result) == {"z": 2.5, "y": 0.9, "x": 0.8}
    np.testing.assert_array_equal(result, ff.smooth(ff.open(path)).image)


@pytest.mark.parametrize(
    ("name", "head", "module", "words"),
    [
        ("a", b"\xda\xce\xbe\x0a", "bioio_nd2", r"ND2.*\[vendors\]"),
        ("old.nd2", b"\0\0\0\x0cjP  \r\n\x87\n", "bioio_nd2", r"ND2.*\[vendors\]"),
        ("a", b"ZISRAWFILE", "bioio_czi", r"CZI.*\[czi\]"),
        ("a", b"p\0\0\0\x09\0\0\0*\x02\0\0\0<\0", "bioio_lif", r"LIF.*\[vendors\]"),
        ("a.gz", gzip.compress(bytes(344) + b"n+1\0"), "nibabel", r"NIfTI.*\[vendors\]"),
    ],
    ids=["nd2", "old nd2", "czi", "lif", "nifti"],
)
def test_a_missing_reader_and_a_url_are_refused(name, head, module, words, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(head)
    with pytest.raises(ff.InputError, match=words):
        ff.open(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, types.ModuleType(module))
    Location.of(url := f"memory://{tmp_path.name}/{name}").write(head)
    with pytest.raises(ff.InputError, match="download it first"):
        ff.open(url)


@pytest.mark.parametrize(
    ("file", "content", "opened", "words"),
    [
        ("a/1", bytes(128) + b"DICM", "a/1", "DICOM.*dcm2niix"),
        ("a/1", bytes(128) + b"DICM", "a", "DICOM.*dcm2niix"),
        ("a/1", b"II*\0\xff\xff\0\0".ljust(128, b"\0") + b"DICM", "a/1", "DICOM"),
        ("a/1", b"NRRD0004\n", "a/1", "NRRD"),
        ("a/1", b"CDF\x01 MINC standard variable", "a/1", "MINC.*mnc2nii"),
        ("a/attributes.json", b'{"dimensions": [4, 4]}', "a", "N5.*OME-Zarr"),
    ],
    ids=["dicom", "folder of dicom", "dicom as tiff", "nrrd", "minc", "n5"],
)
def test_a_format_without_a_reader_is_named(file, content, opened, words, tmp_path):
    Location.of(tmp_path / file).write(content)
    with pytest.raises(ff.InputError, match=words):
        ff.open(tmp_path / opened)


def test_minc_is_not_taken_for_plain_hdf5(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["minc-2.0/image/0/image"] = counts(3, 8, 8)
    with pytest.raises(ff.InputError, match="is MINC"):
        ff.open(tmp_path / "a")


def test_dicom_that_is_also_a_sound_tiff_opens(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.dcm", values := counts(8, 8), description="-" * 200)
    content = bytearray(path.read_bytes())
    end = 10 + 12 * content[8] + 4
    content[4:8], directory = struct.pack("<I", len(content)), content[8:end]
    content[128:132] = b"DICM"
    path.write_bytes(content + directory)
    np.testing.assert_array_equal(ff.open(path), values)


@dataclasses.dataclass
class Objective:
    magnification: int


class Notes:
    def __init__(self):
        self.camera, self.owner = "sCMOS", self


@pytest.mark.parametrize("target", ["a.ome.zarr", "a.ome.tif", "a.zarr"])
@pytest.mark.parametrize("is_job", [False, True])
@pytest.mark.parametrize(
    ("dims", "shape"), [("TCZYXS", (1, 1, 1, 20, 30, 3)), ("VTCZYX", (1, 1, 2, 3, 20, 30))]
)
def test_arrays_of_other_readers_are_stored_as_they_come(dims, shape, is_job, target, tmp_path):
    attrs = {"xml": ElementTree.fromstring("<A>b</A>"), "more": {"lens": Objective(40)}}
    coords = {"C": ["a", "b"][: shape[dims.index("C")]], "X": 0.5 * np.arange(30)}
    image = xr.DataArray(counts(*shape), coords, tuple(dims), attrs=attrs | {"notes": Notes()})
    if is_job:
        ff.run("smooth", image, tmp_path / target)
    else:
        ff.save(ff.smooth(image), tmp_path / target)
    saved, expected = ff.open(tmp_path / target), ff.smooth(image).image.transpose(..., "Y", "X")
    np.testing.assert_array_equal(saved.squeeze(), expected.squeeze())
    assert saved.attrs["xml"] == "<A>b</A>"
    assert saved.attrs["more"] == {"lens": "Objective(magnification=40)"}
    if target == "a.ome.zarr" and "S" in dims:
        assert saved.sizes["c"] == 3


def test_what_is_no_image_is_refused_by_name(tmp_path):
    write_tiff(tmp_path / "a.tif", counts(8, 8))
    with rasterio.open(tmp_path / "a.tif") as raster, h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = counts(8, 8)
        for given, words in [
            (raster, "DatasetReader of rasterio is not an image; pass what its read("),
            (file, "File of h5py is not an image; pass one of its arrays"),
            (zarr.group(), "Group of zarr is not an image; pass one of its arrays"),
            (xr.DataTree(), "DataTree of xarray"),
            (type("BioImage", (), {"xarray_dask_data": 0})(), "pass its xarray_dask_data"),
            (None, "NoneType is not an image"),
        ]:
            with pytest.raises(ff.InputError, match=re.escape(words)):
                ff.smooth(given)
        assert ff.smooth(file["a"]).image.shape == (8, 8)


def test_the_advice_on_a_dataset_of_bands_can_be_followed():
    dataset = xr.Dataset({name: (("y", "x"), counts(8, 8)) for name in ("red", "nir")})
    with pytest.raises(ff.InputError, match=re.escape("dataset.to_dataarray('band')")):
        ff.smooth(dataset)
    assert ff.smooth(dataset.to_dataarray("band")).image.shape == (2, 8, 8)


def test_a_job_is_resumed_only_for_its_own_scene(tmp_path):
    path, _ = czi_of_scenes(tmp_path / "a.czi")

    def stop(progress):
        if progress.done:
            raise KeyboardInterrupt

    job = functools.partial(ff.run, "smooth", path, tmp_path / "a.zarr", tile=16, workers=1)
    with pytest.raises(KeyboardInterrupt):
        job(variable="1", progress=stop)
    with pytest.raises(FileExistsError):
        job(variable="0")
    np.testing.assert_array_equal(job(variable="1").image, ff.smooth(ff.open(path, "1")).image)


def test_a_batch_takes_the_vendors_files_of_a_folder(tmp_path):
    (folder := tmp_path / "scans").mkdir()
    for name in "a.nii", "b.nii.gz":
        write_nifti(folder / name, counts(3, 8, 9))
    ff.run("smooth", folder, tmp_path / "clean/{name}.ome.tif", progress=False)
    for name in "ab":
        assert ff.open(tmp_path / f"clean/{name}.ome.tif").shape == (3, 8, 9)
