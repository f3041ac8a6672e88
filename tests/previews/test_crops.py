"""A preview's crops are typical, equal the job's result, and cost the same for any source."""

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from rasterio.transform import Affine

import facetflow as ff
from facetflow.io.pixels import Pixels
from facetflow.jobs.regions import region_box
from facetflow.previews import choosing, plane_context
from facetflow.raster import boxes
from tests.ome_zarr import counts, write_plate
from tests.support import UTM, hills, same, scene, snapshot, volume, write_tiff, write_zarr

FAST = {"op": "denoise", "effort": "fast"}


def box_of(crop, source):
    return region_box(crop.region, dict(zip(crop.before.dims, source.shape, strict=True)))


def assert_equals_job(pipeline, source, tmp_path, zoom=1, **options):
    tried = ff.preview(pipeline, source, **{"size": 40} | options)
    result = ff.run(pipeline, source, tmp_path / "job.zarr", progress=False)
    assert not tried.notes
    for crop in tried.crops:
        box = box_of(crop, image := ff.open(source))
        same(crop.before, image[box])
        for name in (name for name in crop.result if name in result):
            expected = result[name][boxes.zoomed(box, zoom)]
            actual = crop.result[name]
            same(
                actual.where(actual != actual.attrs.get("_FillValue")).astype(expected.dtype),
                expected,
            )
            for dim in set(expected.dims) & set(expected.coords):
                assert actual[dim].values.tolist() == expected[dim].values.tolist()
    assert set(result.data_vars) - {"spatial_ref"} <= set(crop.result)
    return tried, result


@pytest.fixture
def reads(monkeypatch):
    """The number of pixels in each read of a source."""
    sizes, read = [], Pixels.__getitem__

    def counting(self, key):
        sizes.append((values := read(self, key)).size)
        return values

    monkeypatch.setattr(Pixels, "__getitem__", counting)
    return sizes


@pytest.mark.parametrize(
    ("pipeline", "zoom"),
    [
        ("elevation", 1),
        (["relax", FAST | {"strength": 1.5}, "edges"], 1),
        ([FAST, {"op": "upsample", "factor": 3}], 3),
        ([{"op": "upsample", "factor": 2}, FAST], 2),
    ],
)
def test_crops_equal_the_job(pipeline, zoom, tmp_path):
    source = write_tiff(tmp_path / "a.tif", scene((200, 260)))
    tried, result = assert_equals_job(pipeline, source, tmp_path, zoom)
    assert len(tried.crops) == 3
    assert tried.crops[0].result.attrs["facetflow_noise"] == result.attrs["facetflow_noise"]
    assert (tried.crops[0].removed is None) == (zoom > 1)
    tried.save(tmp_path / "a.png")


def test_a_stack_gives_crops_of_each_channel_with_its_own_noise(tmp_path):
    noise = np.random.default_rng(0).normal(size=(4, 3, 70, 80)) * np.c_[[2, 8, 30]][..., None]
    metadata = {"axes": "ZCYX", "Channel": {"Name": ["dapi", "gfp", "cy5"]}}
    tifffile.imwrite(
        source := tmp_path / "a.ome.tif", (500 + noise).astype("u2"), metadata=metadata
    )
    tried, _ = assert_equals_job([FAST, "edges"], source, tmp_path)
    assert [crop.channel for crop in tried.crops] == ["dapi", "gfp", "cy5"]
    assert len({report["plane"][0] for report in tried.noise}) == 3
    np.testing.assert_allclose([each["levels"][1] for each in tried.noise], [2, 8, 30], rtol=0.15)
    assert not tried.relief


def test_a_volume_has_the_noise_of_its_slabs(tmp_path):
    values = volume((48, 40, 44)) * np.linspace(1, 4, 48, dtype="f4")[:, None, None]
    ff.save(xr.DataArray(values, dims=("z", "y", "x")), source := tmp_path / "a.zarr")
    tried, _ = assert_equals_job([FAST, FAST | {"ndim": 3}], source, tmp_path, crops=5)
    assert [len(crop.noise) for crop in tried.crops] == [2] * 5


def test_a_folder_of_tiles_and_a_mask(tmp_path):
    (folder := tmp_path / "tiles").mkdir()
    for n in (0, 2):
        place = UTM * Affine.translation(100 * n, 100 * n)
        write_tiff(folder / f"{n}.tif", scene((100, 100), seed=n), transform=place)
    mask = np.zeros((300, 300), "u1")
    mask[200:, 220:] = 1
    step = FAST | {"where": str(write_tiff(tmp_path / "mask.tif", mask))}
    tried, _ = assert_equals_job([step], folder, tmp_path)
    assert all(mask[box_of(crop, mask)].all() for crop in tried.crops)


def test_reconstruct_takes_whole_sinograms_and_finds_the_jobs_axis(tmp_path):
    disc = 2 * np.sqrt(np.maximum(64 - (np.arange(32) - 15.0) ** 2, 0))
    scan = np.tile(disc[:, None], (9, 1, 24)) + np.random.default_rng(0).normal(0, 0.1, (9, 32, 24))
    source = write_zarr(tmp_path / "scan.zarr", scan)
    steps = [FAST, {"op": "reconstruct", "center": "auto", "sweeps": 3, "perturbation": "none"}]
    tried = ff.preview(steps, source, crops=2, size=8)
    result = ff.run(steps, source, tmp_path / "job.zarr", progress=False)
    assert len(tried.crops) == 2
    for crop in tried.crops:
        same(crop.result["image"], result["image"][box_of(crop, scan)[0]])
        assert crop.result.attrs["center"] == result.attrs["center"]
    tried.save(tmp_path / "a.png")


def test_a_plate_gives_crops_of_several_fields(tmp_path):
    fields = {path: counts((2, 40, 48), n) for n, path in enumerate(["A/1/0", "A/2/0", "B/1/0"])}
    source = write_plate(tmp_path / "plate.zarr", fields)
    tried = ff.preview("relax", source)
    assert [crop.field for crop in tried.crops] == list(fields)
    for crop in tried.crops:
        image = ff.open(source, crop.field)
        same(crop.result["image"], ff.relax(image)["image"][box_of(crop, image)])
        assert f"--variable {crop.field} --region" in str(tried)
    assert {crop.field for crop in ff.preview("relax", source, variable="A/2/0").crops} == {None}


@pytest.mark.parametrize("guided", [False, True])
def test_a_fill_is_tried_where_the_voids_are(guided, tmp_path):
    heights = hills((700, 800)).astype("f4")
    step = {"op": "fill", "outputs": ["filled"]}
    step |= {"guide": str(write_tiff(tmp_path / "guide.tif", heights + 3))} if guided else {}
    heights[:, :30] = heights[500:520, 630:650] = heights[100:104, 200:204] = np.nan
    source = write_tiff(tmp_path / "a.tif", heights)
    tried = ff.preview([step], source, size=64)
    assert [crop.kind for crop in tried.crops[:2]] == ["with voids"] * 2
    assert [crop.effect for crop in tried.crops] == [
        "filled 400 of 400 pixels",
        "filled 16 of 16 pixels",
        "unchanged",
    ]
    assert "margin of 272 pixels" in str(tried)
    whole = ff.fill(ff.open(source), guide=step.get("guide"))["image"].compute()
    for crop in tried.crops:
        same(crop.result["image"], whole[box_of(crop, heights)])


@pytest.mark.parametrize(
    ("options", "filled"), [({}, 100), ({"max_size": 50}, 9), ({"voids": "all"}, 400)]
)
def test_the_void_shown_is_one_that_the_options_fill(options, filled, tmp_path):
    heights = hills((192, 192))
    heights[:20, 20:40] = heights[90:100, 90:100] = heights[160:163, 160:163] = np.nan
    source = write_zarr(tmp_path / "a.zarr", heights, 192)
    (crop,) = ff.preview([{"op": "fill", **options}], source, crops=1, size=64).crops
    assert crop.filled.sum() == filled
    assert "no void to fill" in str(ff.preview("fill", source, region="30:80,30:80"))


@pytest.mark.parametrize("op", ["decompose", "smooth"])
def test_a_solve_works_on_a_margin_and_says_so(op, tmp_path):
    heights = scene((60, 700), holes=0)
    source, weights = (write_tiff(tmp_path / f"{n}.tif", heights / n) for n in (1, 100))
    options = {"weights": str(weights)} if op == "smooth" else {"outputs": ["texture"]}
    tried = ff.preview([{"op": op, **options}], source, size=32, crops=1)
    ((crop,), (note,)) = tried.crops, tried.notes
    assert note.startswith(f"{op} works on the whole image")
    ((name, whole),) = getattr(ff, op)(ff.open(source).compute(), **options).items()
    np.testing.assert_allclose(crop.result[name], whole[box_of(crop, heights)], atol=0.1)


def test_crops_run_from_smooth_to_rough_and_avoid_padding(tmp_path):
    values = (np.random.default_rng(0).normal(size=(320, 480)) * np.arange(480)).astype("f4")
    values[:100], values[250:] = 7, np.nan
    source = write_zarr(tmp_path / "a.zarr", values, 160)
    before = snapshot(tmp_path)
    tried, again = (ff.preview("relax", source, size=32, workers=n) for n in (1, 3))
    assert str(tried) == str(again)
    assert [crop.kind for crop in tried.crops] == ["smooth", "medium", "rough"]
    low, middle, high = (float(crop.before.std()) for crop in tried.crops)
    assert 0 < 1.5 * low < middle < high / 1.2
    assert all(crop.before.notnull().all() for crop in tried.crops)
    for crop in ff.preview("relax", source, size=32, region="110:200,300:").crops:
        rows, columns = box_of(crop, values)
        assert (rows.start >= 110, rows.stop <= 200, columns.start >= 300) == (True,) * 3
    assert snapshot(tmp_path) == before


def test_a_crop_that_is_half_padding_does_not_pass_for_smooth(tmp_path):
    values = scene((96, 128), holes=0)
    values[:48] = 0
    tried = ff.preview("relax", write_zarr(tmp_path / "a.zarr", values, 128), size=32)
    assert [bool(crop.before.all()) for crop in tried.crops] == [True] * 3


def empty_zarr(path, shape, chunks, fill_value=np.nan):
    return zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4", fill_value=fill_value)


@pytest.mark.parametrize("fill_value", [np.nan, 0])
def test_a_vast_sparse_source_costs_no_more_than_a_small_one(fill_value, reads, tmp_path):
    totals = []
    for side in (5_000, 500_000):
        array = empty_zarr(tmp_path / f"{side}.zarr", (side, side), (512, 512), fill_value)
        for start in (1024, side // 1024 * 512):
            array[start : start + 512, start : start + 512] = hills((512, 512))
        reads.clear()
        tried = ff.preview(["fill", FAST], tmp_path / f"{side}.zarr", size=64)
        assert [bool(crop.before.std() > 1) for crop in tried.crops] == [True] * 3
        assert tried.noise[0]["levels"][1] == pytest.approx(1, rel=0.2)
        totals.append(sum(reads))
    assert totals[1] < 1.5 * totals[0]
    assert totals[1] < 100e6


def test_reading_does_not_grow_with_the_planes(reads, tmp_path):
    totals = []
    for planes in (30, 300):  # Both have more than the planes that `denoise` probes.
        source = write_zarr(tmp_path / f"{planes}.zarr", scene((planes, 32, 32)), 32)
        reads.clear()
        ff.preview([FAST, "edges"], source)
        totals.append(sum(reads))
    assert totals[0] == totals[1]


@pytest.mark.parametrize("chunks", [(1, 32, 32), (8, 32, 32)])
def test_the_planes_that_hold_data_are_found(chunks, tmp_path):
    array = empty_zarr(tmp_path / "a.zarr", (400, 32, 32), chunks)
    array[136:144] = scene((8, 32, 32))
    tried = ff.preview("relax", tmp_path / "a.zarr")
    assert tried.crops
    assert all(crop.before.notnull().any() for crop in tried.crops)


def test_the_search_of_a_dense_and_empty_source_is_bounded(reads, monkeypatch, tmp_path):
    monkeypatch.setattr(choosing, "MOST_READS", 16)
    monkeypatch.setattr(plane_context, "MOST_CELLS", 2)
    values = np.full((1100, 1100), np.nan, "f4")
    with pytest.raises(ff.InputError, match="found no valid pixel; if there are some, give a"):
        ff.preview([FAST], write_tiff(tmp_path / "a.tif", values), size=32)
    assert sum(reads) <= 16 * 32 * 32 + 1
    values[:64, :64] = scene((64, 64))
    tried = ff.preview([FAST], write_tiff(tmp_path / "b.tif", values), region="0:64,0:64")
    assert "denoise found little data to sample" in tried.notes[0]


@pytest.mark.parametrize("relief", [False, True])
@pytest.mark.parametrize(
    "values",
    [
        np.ones((1, 1)),
        np.arange(5.0)[None],
        np.eye(3),
        np.zeros((40, 40)),
        np.where(np.eye(20), np.inf, hills((20, 20))),
        1e30 * hills((20, 20)),
        1e-30 * hills((20, 20)),
    ],
)
def test_tiny_and_odd_sources_are_drawn(values, relief, tmp_path):
    tried = ff.preview([FAST], write_zarr(tmp_path / "a.zarr", values), relief=relief)
    assert [crop.before.shape for crop in tried.crops] == [values.shape]
    assert "<img" in tried._repr_html_()


def test_an_image_of_another_variable_is_not_compared(tmp_path):
    steps = ["terrain", {"op": "smooth", "input": "slope"}]
    (crop,) = ff.preview(steps, write_tiff(tmp_path / "a.tif", scene()), crops=1).crops
    assert crop.after is crop.removed is None
    assert set(crop.result) == {"slope", "image"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crops": 0}, "crops must be"),
        ({"size": 4096}, "size must be"),
        ({"size": 2000}, "size can be at most 1024"),
        ({"relief": "yes"}, "relief must be"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_bad_options_are_refused_before_the_source_is_opened(options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.preview([{"op": "upsample", "factor": 2}], "absent.tif", **options)
