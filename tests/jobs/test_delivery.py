"""Types, nodata values, compressions, separate files, bounds and cutlines."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from pyproj import Transformer
from rasterio.features import geometry_mask
from rasterio.transform import Affine
from rio_cogeo.cogeo import cog_validate

import facetflow as ff
from facetflow.io.formats.single_file import SingleFileStore
from facetflow.io.pixels import Pixels
from facetflow.outofcore import ground
from tests.support import hills, same, snapshot, write_tiff

FINE = Affine(0.3, 0, 356000.1, 0, -0.3, 5700000.7)
METRES = Affine(1, 0, 500_000, 0, -1, 5_000_000)
ENDINGS = [".tif", ".zarr", ".ome.zarr", ".ome.tif"]
KEEP = [{"op": "rescale"}]
PRODUCTS = {
    "step": ["relax", {"op": "terrain", "outputs": ["slope", "hillshade"]}],
    "output": {"image": {"file": "dtm", "nodata": -9999}, "hillshade": {"dtype": "uint8"}},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def heights(shape=(600, 540)):
    y, x = np.indices(shape)
    values = (300 + 20 * np.sin(y / 40) * np.cos(x / 50)).astype("f4")
    values[:20, :30] = values[512:, 512:] = np.nan
    return values


def run(pipeline, source, target, **options):
    return ff.run(pipeline, source, target, progress=False, **options)


def triangle(corners=((20, 30), (560, 40), (30, 500)), transform=METRES):
    """Write a polygon in longitude and latitude, and return it in the image's CRS."""
    ring = [transform * (column + 0.3, row + 0.4) for row, column in (*corners, corners[0])]
    dense = np.concatenate([np.linspace(a, b, 20) for a, b in itertools.pairwise(ring)])
    degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform(*dense.T)
    polygon = {"type": "Polygon", "coordinates": [np.transpose(degrees).tolist()]}
    Path("area.geojson").write_text(json.dumps({"type": "Feature", "geometry": polygon}))
    return {"type": "Polygon", "coordinates": [ring]}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("region", [None, "37:251,101:333"])
@pytest.mark.parametrize(
    ("crs", "transform"),
    [("EPSG:25832", FINE), ("EPSG:4326", Affine(1 / 3600, 0, -0.03, 0, -1 / 3600, 47.1))],
)
def test_a_result_lies_on_its_sources_very_grid(ending, region, crs, transform):
    write_tiff("dem.tif", hills((300, 400)), crs, transform)
    run(KEEP, "dem.tif", f"out{ending}", region=region)
    result, source = ff.open(f"out{ending}"), ff.open("dem.tif")
    assert (result - source).shape == ((214, 232) if region else (300, 400))
    if ending == ".tif":
        with rasterio.open("out.tif") as file:
            assert file.transform == transform * Affine.translation(
                *((101, 37) if region else (0, 0))
            )


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_any_even_coordinates_come_back(ending, dtype):
    axes = {"y": np.linspace(7.7, -3.1, 90, dtype=dtype), "x": np.linspace(0.1, 9, 70, dtype=dtype)}
    image = xr.DataArray(
        hills((90, 70)), {k: (k, v, {"units": "um"}) for k, v in axes.items()}, ("y", "x")
    )
    ff.save(image, f"out{ending}")
    assert (ff.open(f"out{ending}") - image).shape == image.shape


def test_coordinates_of_a_file_that_was_moved_are_not_restored():
    write_tiff("dem.tif", hills((300, 400)), transform=FINE)
    run(KEEP, "dem.tif", "out.tif", region="37:251,101:333")
    with rasterio.open("out.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.transform = METRES
    assert ff.open("out.tif").x[0] == 500_000.5


NUMBERS = {
    "floats": ({}, "float32", np.nan, 0),
    "floats with nodata": ({"target_nodata": -9999}, "float32", -9999, 0),
    "doubles": ({"dtype": "float64", "target_nodata": -1e38}, "float64", -1e38, 0),
    "centimetres": (
        {"dtype": "int16", "target_scale": 0.01, "target_offset": 300},
        "int16",
        -32768,
        0.005,
    ),
    "a range": ({"dtype": "uint8", "target_range": (280, 320)}, "uint8", 0, 20 / 254),
    "whole": ({"dtype": "uint16", "target_nodata": 0}, "uint16", 0, 0.5),
}
CODINGS = [("none", None), *itertools.product(("lzw", "deflate", "zstd"), (True, False))]


@pytest.mark.parametrize("numbers", NUMBERS)
@pytest.mark.parametrize(("compression", "predictor"), CODINGS)
def test_gdal_and_rio_cogeo_accept_every_combination(numbers, compression, predictor):
    (options, dtype, nodata, error), values = NUMBERS[numbers], heights()
    write_tiff("dem.tif", values)
    run(KEEP, "dem.tif", "out.tif", compression=compression, predictor=predictor, **options)
    assert cog_validate("out.tif", strict=True, quiet=True) == (True, [], [])
    with rasterio.open("out.tif") as file:
        structure = file.tags(ns="IMAGE_STRUCTURE")
        assert structure.get("COMPRESSION", "NONE") == compression.upper()
        assert structure.get("PREDICTOR", "1") == ("1" if not predictor else "32"["int" in dtype])
        assert file.dtypes == (dtype,)
        stored = file.read(1, masked=True)
        np.testing.assert_array_equal([file.nodata, stored.data[0, 0]], nodata)
        read = stored.astype(float).filled(np.nan) * file.scales[0] + file.offsets[0]
        coarse = file.read(1, masked=True, out_shape=(300, 270))
    np.testing.assert_allclose(read, values, atol=error * 1.01)
    assert coarse.mask[0, 0]
    assert coarse.min() >= stored.min()
    np.testing.assert_allclose(ff.open("out.tif"), read, rtol=1e-6)
    assert ff.verify("out.tif")


@pytest.mark.parametrize("ending", ENDINGS[1:])
@pytest.mark.parametrize("compression", ["none", "deflate", "zstd"])
@pytest.mark.parametrize("numbers", ["floats", "centimetres"])
def test_the_other_formats(ending, compression, numbers):
    (options, _, _, error), values, target = NUMBERS[numbers], heights(), f"out{ending}"
    predictor = None if compression == "none" else compression == "zstd"
    ff.save(xr.DataArray(values), target, compression=compression, predictor=predictor, **options)
    np.testing.assert_allclose(ff.open(target), values, atol=error * 1.01)
    assert ff.verify(target)
    if ending == ".ome.tif":
        with tifffile.TiffFile(target) as file:
            assert compression.upper() in file.pages[0].compression.name
    else:
        codecs = zarr.open_array(f"{target}/{'0' if 'ome' in ending else 'image'}").compressors
        expected = {"none": [], "deflate": ["zlib"], "zstd": ["zstd"]}[compression]
        assert [each.to_dict()["configuration"]["cname"] for each in codecs] == expected


@pytest.mark.parametrize("version", [2, 3])
def test_a_float_nodata_value_in_zarr(version):
    write_tiff("dem.tif", np.nan_to_num(values := heights(), nan=-9999), nodata=-9999)
    same(
        run(KEEP, "dem.tif", "out.zarr", dtype="source", zarr_format=version, tile=512)["image"],
        values,
    )
    same(zarr.open_array("out.zarr/image")[:], np.nan_to_num(values, nan=-9999))


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("out.tif", {"target_nodata": -9999, "compression": "lzw"}),
        ("out.ome.tif", {"compression": "lzw", "predictor": True}),
    ],
)
def test_a_repair_keeps_the_coding(folder, target, options):
    np.save("dem.npy", heights((1100, 600)))
    run(KEEP, "dem.npy", target, tile=512, **options)
    damaged = bytearray(intact := (folder / target).read_bytes())
    damaged[-30_000:-29_990] = bytes(10)
    (folder / target).write_bytes(damaged)
    assert not ff.verify(target)
    run(KEEP, "dem.npy", target, tile=512, repair=True, **options)
    assert (folder / target).read_bytes() == intact


def test_the_flags(command):
    np.save("in.npy", heights())
    flags = "--target-nodata", "-9999", "--compression", "lzw", "--no-predictor"
    command("relax", "in.npy", "out.tif", *flags)
    with tifffile.TiffFile("out.tif") as file:
        page = file.pages[0]
        assert (page.compression.name, page.predictor, page.nodata) == ("LZW", 1, -9999)
    command("verify", "out.tif")


def test_a_hillshade_in_bytes_is_gdaldems():
    write_tiff("dem.tif", heights())
    steps = [{"op": "terrain", "outputs": ["hillshade"], "rename": {"hillshade": "shade"}}]
    floats = run(steps, "dem.tif", "floats.tif")["shade"].values
    run(steps, "dem.tif", "bytes.tif", dtype="uint8")
    with rasterio.open("bytes.tif") as file:
        assert file.nodata == 0
        same(file.read(1), np.nan_to_num(np.rint(1 + 254 * floats.astype(float))).astype("u1"))


@pytest.mark.parametrize("by_job", [True, False])
def test_rounding_that_ruins_an_image_is_warned_of(by_job, recwarn):
    def write(values, target, **options):
        np.save("in.npy", values)
        if by_job:
            return run(KEEP, "in.npy", target, tile=128, **options)
        return ff.save(ff.open("in.npy", chunks=128), target, **options)

    write(np.where(np.arange(540) < 300, 0.3, heights()), "flat sea.zarr", dtype="int16")
    write(np.tri(200), "mask.zarr", dtype="uint8")
    write(heights() / 1e4, "scaled.zarr", dtype="uint16", target_range=(0, 0.04))
    assert not [each for each in recwarn if each.category is ff.AdviceWarning]
    with pytest.warns(ff.AdviceWarning, match="runs only from 0.028 to 0.032.*give a range"):
        write(heights() / 1e4, "small.zarr", dtype="uint16")
    with pytest.warns(ff.AdviceWarning, match="keep float64"):
        write(1e10 + heights().astype(float), "offset.zarr", dtype="float32")


@pytest.mark.parametrize("by_job", [True, False])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"dtype": "int16", "target_scale": 0.001},
            "100% .* -32.767 to 32.767 at a scale of 0.001",
        ),
        ({"dtype": "int8"}, "from 0 to 320, so clip has flattened 100% of it to fit int8"),
        ({"dtype": "uint8", "target_range": (0, 1)}, "flattened 100% .* holds 0 to 1"),
        ({"dtype": "uint8", "target_range": (0, 1e5)}, "ruined it; give a narrower range"),
    ],
)
def test_clipping_that_ruins_an_image_is_warned_of(by_job, options, message, recwarn):
    def write(target, **options):
        if by_job:
            return run(KEEP, "in.npy", target, tile=128, clip=True, **options)
        return ff.save(ff.open("in.npy", chunks=128), target, clip=True, **options)

    values = heights()
    values[99, 99] = 0  # One pixel that fits does not hide the loss of the others.
    np.save("in.npy", values)
    write("peaks.zarr", dtype="uint8", target_range=(280, 315))
    assert not [each for each in recwarn if each.category is ff.AdviceWarning]
    with pytest.warns(ff.AdviceWarning, match=message):
        write("flat.zarr", **options)


def test_a_value_that_does_not_fit_is_named_with_its_variable_and_scale():
    write_tiff("dem.tif", np.full((40, 40), 200, "f4"))
    message = "image: the value 200 does not fit int16 .* a scale of 0.001 and an offset of 5;"
    with pytest.raises(ff.InputError, match=message):
        run(
            PRODUCTS["step"], "dem.tif", "o.zarr", dtype="int16", target_scale=1e-3, target_offset=5
        )


def write_scaled(path, scales, transform=METRES):
    write_tiff(path, np.full((len(scales), 40, 40), 1234, "i2"), transform=transform, nodata=-1)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = scales, [190] * len(scales)


@pytest.mark.parametrize(
    ("option", "expected"),
    [({"target_offset": 200}, (0.01, 200, 234)), ({"target_scale": 0.02}, (0.02, 190, 617))],
)
@pytest.mark.filterwarnings("error::facetflow.AdviceWarning")
def test_the_sources_type_keeps_what_no_option_replaces(option, expected):
    write_scaled("dem.tif", [0.01])
    run(KEEP, "dem.tif", "out.tif", dtype="source", **option)
    with rasterio.open("out.tif") as file:
        assert (*file.scales, *file.offsets, file.read(1)[0, 0]) == expected


@pytest.mark.parametrize("source", ["bands.tif", "tile?.tif", "z?.tif"])
def test_integers_with_several_scales_have_no_type_to_keep(source):
    write_scaled("bands.tif", [0.01, 0.1])
    write_scaled("tile1.tif", [0.01])
    write_scaled("tile2.tif", [0.1], METRES * Affine.translation(40, 0))
    for name, scale in ("z1.tif", 0.01), ("z2.tif", 0.1):
        attrs = {"scale_factor": scale}
        ff.save(xr.DataArray(np.full((40, 40), 1234, "i2"), attrs=attrs), name)
    with pytest.raises(ff.InputError, match="bands or files differ"):
        run(KEEP, source, "out.tif", dtype="source")
    with pytest.raises(ff.InputError, match="bands or files differ"):
        ff.save(ff.relax(ff.open(source)), "out.tif", dtype="source")
    ff.save(ff.open(source), "out.zarr")
    same(ff.open("out.zarr"), ff.open(source))


def test_numpys_types_and_arrays_are_options():
    np.save("in.npy", heights())
    options = {"dtype": np.int16, "target_range": np.array([280, 320])}
    ff.save(ff.open("in.npy"), "saved.tif", **options)
    run(KEEP, "in.npy", "run.tif", **options | {"dtype": np.dtype("i2")})
    for name in "saved.tif", "run.tif":
        with rasterio.open(name) as file:
            assert (*file.dtypes, *file.scales) == ("int16", pytest.approx(40 / 65534))


def test_placeholders_that_stay_in_a_name_are_warned_of():
    np.save("in.npy", np.eye(8))
    with pytest.warns(ff.AdviceWarning, match="{name} stays in the name"):
        ff.save(ff.open("in.npy"), "{name}.tif")
    with pytest.warns(ff.AdviceWarning, match="{folder} stays in the name"):
        run(KEEP, "in.npy", "{folder}/out.tif")
    same(ff.open("{name}.tif"), ff.open("{folder}/out.tif"))


def test_a_finished_result_is_told_from_that_of_a_changed_source():
    np.save("in.npy", np.eye(8))
    run(KEEP, "in.npy", "out.tif")
    with pytest.raises(ff.InputError, match="made with the same settings"):
        run(KEEP, "in.npy", "out.tif")
    np.save("in.npy", np.eye(9))
    with pytest.raises(ff.InputError, match=r"finished result.* a source .* has changed"):
        run(KEEP, "in.npy", "out.tif")


@pytest.mark.parametrize("ending", [".tif", ".ome.tif"])
def test_save_writes_a_file_for_each_variable(ending):
    write_tiff("dem.tif", heights((60, 50)))
    products = ff.terrain(ff.open("dem.tif"), outputs=["slope", "hillshade"])
    ff.save(products, f"both/{{output}}{ending}")
    ff.save(products["slope"], f"one/{{output}}{ending}")
    for folder, name in ("both", "slope"), ("both", "hillshade"), ("one", "slope"):
        same(ff.open(f"{folder}/{name}{ending}"), products[name])
        assert ff.verify(f"{folder}/{{output}}{ending}")


@pytest.mark.parametrize("lost", ["dtm.tif", "slope.tif"])
def test_a_lost_file_is_named_and_repaired(lost, refusal):
    write_tiff("dem.tif", heights((60, 50)))
    run(PRODUCTS, "dem.tif", target := "p/{output}.tif")
    assert "stands for several files; name one" in refusal("info", target)
    intact = snapshot("p")
    Path("p", lost).unlink()
    found, remedy = ff.status(target), f"lacks {lost}; repeat its job with --repair"
    assert (found.state, found.message) == ("failed", f"it {remedy}")
    assert list(map(str, ff.verify(target).damaged)) == [f"{lost}: missing"]
    with pytest.raises(ff.InputError, match=remedy):
        run(PRODUCTS, "dem.tif", target)
    run(PRODUCTS, "dem.tif", target, repair=True)
    assert snapshot("p") == intact


def test_a_value_never_becomes_nodata():
    np.save("in.npy", np.arange(-8, 8, dtype="f4").reshape(4, 4))
    with pytest.raises(ff.InputError, match="the value 0 does not fit float32 with nodata 0"):
        run(KEEP, "in.npy", "out.tif", target_nodata=0)
    result = run(KEEP, "in.npy", "out.tif", target_nodata=0, clip=True)["image"]
    np.testing.assert_allclose(result, np.load("in.npy"), atol=1e-30)


def test_a_unit_that_contradicts_the_vertical_crs():
    write_tiff("feet.tif", heights(), "EPSG:26910+6360")
    with pytest.warns(ff.AdviceWarning, match="image is in m, and its CRS has heights in US"):
        run([{"op": "rescale", "scale": 0.3048, "units": "m"}], "feet.tif", "metres.zarr")


@pytest.mark.parametrize(
    ("pipeline", "target", "options", "message"),
    [
        (KEEP, "o.tif", {"dtype": "uint8", "target_nodata": -1}, "uint8 cannot hold"),
        (KEEP, "o.tif", {"target_scale": 0.1}, "is for integers"),
        (KEEP, "o.tif", {"dtype": "int16", "target_range": (2, 1)}, "a lower and a higher"),
        (KEEP, "o.tif", {"dtype": "int8", "target_range": (0, 1), "target_nodata": 5}, "first or"),
        (KEEP, "o.tif", {"compression": "none", "predictor": True}, "needs a compression"),
        (KEEP, "o.tif", {"compression": "lz"}, "did you mean 'lzw'"),
        (KEEP, "o.zarr", {"compression": "lzw"}, "Zarr has no lzw"),
        (KEEP, "o.ome.tif", {"target_nodata": 0}, "can only be NaN"),
        (KEEP, "{output}.zarr", {}, "is for TIFFs"),
        (KEEP, "{output}/o.tif", {}, "not of a folder"),
        (KEEP, "o.tif", {"bounds": "1,2,3"}, "four numbers"),
        (KEEP, "o.tif", {"bounds": (0, 0, 9, 9)}, "outside the image, which spans about 500000"),
        (KEEP, "o.tif", {"cutline": "absent.geojson"}, "cannot use cutline"),
        (PRODUCTS, "o.tif", {}, "put {output} in the target's name"),
        (PRODUCTS | {"output": {"slop": {}}}, "o.tif", {}, "did you mean 'slope'"),
        (PRODUCTS | {"output": {"slope": {"file": "../up"}}}, "{output}.tif", {}, "no folder"),
        (PRODUCTS | {"output": {"slope": {"file": "dem"}}}, "{output}.tif", {}, "the source"),
        (PRODUCTS | {"output": {"slope": {"compression": "lzw"}}}, "o.tif", {}, "one compression"),
    ],
)
def test_refusals(folder, pipeline, target, options, message):
    write_tiff("dem.tif", heights((40, 40)), transform=METRES)
    with pytest.raises(ff.InputError, match=message):
        run(pipeline, "dem.tif", target, **options)
    assert [each.name for each in folder.iterdir()] == ["dem.tif"]


def test_bounds_take_every_pixel_that_reaches_into_them():
    write_tiff("dem.tif", values := heights(), transform=FINE)
    (west, north), (east, south) = FINE * (100, 50), FINE * (200.2, 90)
    result = run(KEEP, "dem.tif", "out.tif", bounds=(west, south, east, north))
    same(result["image"], values[50:90, 100:201])
    beyond = run(KEEP, "dem.tif", "corner.tif", bounds=f"0,{south},{east},6e6")
    same(beyond["image"], values[:90, :201])


def test_three_products_clipped_to_a_polygon_from_one_read(folder, monkeypatch):
    write_tiff("dem.tif", heights(), transform=METRES)
    whole = run({"step": PRODUCTS["step"]}, "dem.tif", "whole.zarr").compute()
    outside = geometry_mask([triangle()], (600, 540), METRES)
    reads, read = np.zeros((600, 540), int), Pixels.__getitem__

    def counted(self, box):
        reads[box] += self.location.name == "dem.tif"
        return read(self, box)

    monkeypatch.setattr(Pixels, "__getitem__", counted)
    options = {"cutline": "area.geojson", "tile": 128, "workers": 1}
    result = run(PRODUCTS, "dem.tif", "out/{output}.tif", **options)
    assert reads.max() == 1
    assert not reads[500:, 400:].any()

    found = {}
    for path in (folder / "out").iterdir():
        assert cog_validate(path, strict=True, quiet=True)[0]
        with rasterio.open(path) as file:
            found[path.name] = file.dtypes, str(file.nodata)
            same(
                file.read_masks(1) == 0, (outside | whole["image"].isnull().values)[20:561, 30:501]
            )
    floats = ("float32",)
    expected = {"dtm.tif": (floats, "-9999.0"), "slope.tif": (floats, "nan")}
    assert found == expected | {"hillshade.tif": (("uint8",), "0.0")}
    same(result["slope"], np.where(outside, np.nan, whole["slope"])[20:561, 30:501])
    assert ff.verify("out/{output}.tif")
    assert ff.status("out/{output}.tif").state == "finished"
    with pytest.raises(ff.InputError, match="holds a finished result"):
        run(PRODUCTS, "dem.tif", "out/{output}.tif", **options)


@pytest.mark.parametrize("ending", [".tif", ".ome.tif"])
def test_a_job_that_stops_between_its_files_resumes(folder, monkeypatch, ending):
    write_tiff("dem.tif", heights())
    pipeline, write, seen = {"step": PRODUCTS["step"]}, SingleFileStore._write_file, []
    run(pipeline, "dem.tif", f"a/{{output}}{ending}")

    def only_the_first(self, *arguments):
        if "slope" in self.target.name:
            raise KeyboardInterrupt
        write(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(SingleFileStore, "_write_file", only_the_first)
        with pytest.raises(KeyboardInterrupt):
            run(pipeline, "dem.tif", target := f"b/{{output}}{ending}")
    assert ff.status(target).state == "stopped"
    ff.run(pipeline, "dem.tif", target, progress=seen.append)
    assert [each.total for each in seen if each.stage == "computing tiles"] == [0]
    a, b = ({path.name: data for path, data in snapshot(each).items()} for each in "ab")
    assert a == b


def test_no_file_of_the_users_is_replaced_by_a_product(folder):
    write_tiff("dem.tif", heights((40, 40)))
    write_tiff("slope.tif", heights((9, 9)))
    with pytest.raises(ff.InputError, match=r"slope\.tif exists and is not a facetflow result"):
        run(PRODUCTS, "dem.tif", "{output}.tif", overwrite=True)
    assert len(list(folder.iterdir())) == 2


def test_a_cutline_follows_the_finer_pixels():
    write_tiff("dem.tif", np.ones((60, 50), "f4"), transform=METRES)
    polygon = triangle(((4, 6), (51, 8), (10, 41)))
    result = run([{"op": "upsample", "factor": 2}], "dem.tif", "out.zarr", cutline="area.geojson")
    outside = geometry_mask([polygon], (120, 100), METRES * Affine.scale(0.5))
    same(result["image"].isnull(), outside[8:104, 12:84])


def test_ground_is_found_only_near_a_cutline(monkeypatch):
    surface = np.nan_to_num(heights((1400, 1400)), nan=300) * 0.1
    surface[100:130, 80:120] += 9
    write_tiff("dsm.tif", surface, transform=METRES)
    whole, fitted, fit = ff.ground(ff.open("dsm.tif").compute())["image"], [], ground._fit
    monkeypatch.setattr(ground, "_fit", lambda *each: fitted.append(each) or fit(*each))
    triangle(((20, 30), (250, 40), (30, 250)))
    result = run(["ground", "terrain"], "dsm.tif", "out.zarr", cutline="area.geojson")["image"]
    assert len(fitted) == 2
    assert abs(result - whole).max() == 0


def test_a_mask_on_another_grid():
    write_tiff("dem.tif", values := heights((120, 90)), transform=METRES)
    coarse = np.random.default_rng(0).random((20, 40)) < 0.5
    write_tiff("mask.tif", coarse.view("u1"), transform=METRES * Affine.scale(4))
    inside = np.pad(coarse.repeat(4, 0).repeat(4, 1)[:, :90], [(0, 40), (0, 0)])
    expected = ff.relax(values, where=inside)["image"]
    same(run([{"op": "relax", "where": "mask.tif"}], "dem.tif", "out.zarr")["image"], expected)
    same(ff.relax(ff.open("dem.tif"), where=ff.open("mask.tif"))["image"], expected)


@pytest.mark.parametrize("ending", ENDINGS)
def test_what_a_job_found_is_shown_and_opened(ending, command):
    np.save("noisy.npy", np.random.default_rng(0).normal(0, 2, (128, 128)).astype("f4"))
    run("denoise", "noisy.npy", f"clean{ending}")
    (noise,) = json.loads((image := ff.open(f"clean{ending}")).attrs["facetflow_noise"])
    assert noise["levels"][1] == pytest.approx(2, rel=0.1)
    assert "facetflow_noise" not in ff.relax(image)["image"].attrs
    assert f"noise: level {noise['levels'][1]:g}" in command("info", f"clean{ending}").out
