import json

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from rasterio.transform import Affine

import facetflow as ff
from facetflow.io.zarr_array import ZarrArray
from facetflow.jobs.pipelines import Pipeline, recipes
from tests.recording import objects_read, objects_written
from tests.support import UTM, same, scene, snapshot, write_tiff, write_zarr

TEXT = '# Caf\u00e9\n[[step]]\nop = "relax"\nwindow = 5\n\n[[step]]\nop = "terrain"\n'


def test_fused_steps_equal_the_functions_one_after_another(tmp_path):
    source = write_tiff(tmp_path / "in.tif", scene((2, 101, 97)))
    steps = [
        {"op": "relax", "outputs": ["change"]},
        {"op": "denoise"},
        {"op": "terrain", "outputs": ["hillshade"]},
        {"op": "edges", "input": "slope", "sigma": 1},
    ]
    result = ff.run(steps, source, tmp_path / "out.zarr", tile=23)
    relaxed = ff.relax(ff.open(source).compute(), outputs=["image", "change"])
    cleaned = ff.denoise(relaxed)
    terrain = ff.terrain(cleaned, outputs=["slope", "hillshade"])
    edges = xr.decode_cf(ff.edges(terrain["slope"], sigma=1))
    expected = xr.merge([relaxed["change"], cleaned, terrain["hillshade"], edges], compat="equals")
    xr.testing.assert_equal(result, expected)
    assert [step["op"] for step in json.loads(result.facetflow_steps)] == [s["op"] for s in steps]


def test_steps_after_upsampling_work_on_the_finer_grid(tmp_path):
    source = write_tiff(tmp_path / "in.tif", scene())
    steps = ["relax", {"op": "upsample", "factor": 3}, "denoise", "terrain"]
    result = ff.run(steps, source, tmp_path / "out.zarr", tile=30, region="10:70,5:")
    expected = ff.terrain(ff.denoise(ff.upsample(ff.relax(ff.open(source).compute()), factor=3)))
    xr.testing.assert_equal(result["slope"], expected["slope"][30:210, 15:])


def test_a_fused_pipeline_reads_once_and_writes_once(tmp_path):
    source, target = write_zarr(tmp_path / "in.zarr", scene()), tmp_path / "out.zarr"
    steps = ["relax", "robust", "smooth"]
    with objects_read(source) as read, objects_written(target) as written:
        ff.run(steps, source, target, tile=32, workers=1)
    assert sorted(read) == sorted(source.glob("height/c/*/*"))
    assert sorted(written) == sorted(target.glob("image/c/*/*"))


@pytest.mark.parametrize(
    "region", ["7:43", "7:43,:", "y=7:43", np.s_[7:43, :], {"y": slice(7, 43)}]
)
def test_a_region_is_that_crop_of_the_whole_result(region, tmp_path):
    transform = UTM @ Affine.rotation(20)
    source = write_tiff(tmp_path / "in.tif", scene((2, 96, 80)), transform=transform)
    result = ff.run(["denoise"], source, tmp_path / "out.zarr", region=region, tile=16)
    same(result["image"], ff.denoise(scene((2, 96, 80)))["image"][:, 7:43])
    assert result.rio.transform().almost_equals(transform @ Affine.translation(0, 7))


@pytest.mark.parametrize("name", recipes())
def test_recipes_run_by_name(name, command, tmp_path):
    source = write_tiff(tmp_path / "in.tif", scene())
    if name == "movie":
        np.save(source := tmp_path / "in.npy", scene((5, 40, 48)))
    if name == "surveys":
        source = tmp_path / "*.tif"
    command("run", name, source, tmp_path / "out.zarr")
    assert Pipeline.of(name).description
    assert all(each.notnull().mean() > 0.9 for each in xr.open_zarr(tmp_path / "out.zarr").values())


def test_a_recipe_can_declare_holes(tmp_path):
    source = write_zarr(tmp_path / "in.zarr", np.nan_to_num(scene()))
    same(ff.run("depth", source, tmp_path / "out.zarr")["image"], ff.denoise(scene())["image"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(encoding, line_end, tmp_path):
    (tmp_path / "p.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert Pipeline.of(tmp_path / "p.toml") == Pipeline.of(
        [{"op": "relax", "window": 5}, "terrain"]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("terrain", "terain"), "p.toml: step 2: unknown operation 'terain' (did you"),
        (TEXT.replace("window", "widow"), "did you mean 'window'"),
        (TEXT.replace("[[step]]", "[[steps]]"), "did you mean 'step'"),
        (TEXT.replace("= 5", '= "5"'), "window must be"),
        (TEXT + 'input = "eror"', "did you mean 'error'"),
        (TEXT + '[[step]]\nop = "upsample"', "changes the grid; leave out slope"),
        (TEXT + "[source]\nno_data = 0", "did you mean 'nodata'"),
        ("[[step]]\nop = \"__import__('os')\"", "unknown operation"),
        ("[[step]]\nwindow = 3", "name its operation"),
        ('[step]\nop = "relax"', "[[step]]"),
        ("[[step]]\nop = relax", "line 2"),
        ("format = 2\n" + TEXT, "upgrade"),
        ("", "a list of steps"),
    ],
)
def test_a_wrong_file_is_refused_with_the_nearest_name(text, message, refusal, tmp_path):
    (tmp_path / "p.toml").write_text(text, "utf-8")
    assert message in refusal("run", tmp_path / "p.toml", "in.zarr", tmp_path / "out.zarr")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("elevaton", "did you mean 'elevation'"),
        ("elevation --memory 200MB --workers 2", "fewer workers or more memory"),
        ("elevation --memory lots", "a size such as"),
        ("elevation --region 500:600", "empty along y"),
        ("elevation --region top", "a region is"),
        ("elevation --region z=1", "unknown dimension"),
        ("elevation --chunk 16 --zarr-format 2", "no shards"),
        ("elevation --scheduler nowhere.json", "neither a scheduler file"),
    ],
)
def test_a_job_that_cannot_run_touches_nothing(arguments, message, refusal, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", scene())
    before, (recipe, *options) = snapshot(tmp_path), arguments.split()
    assert message in refusal("run", recipe, source, tmp_path / "new" / "out.zarr", *options)
    assert snapshot(tmp_path) == before


@pytest.fixture
def terabyte(tmp_path):
    path = tmp_path / "vast.zarr"
    array = zarr.create_array(
        path, shape=(500_000,) * 2, chunks=(512, 512), dtype="f4", fill_value=np.nan
    )
    array[:96, :80] = array[300_000:300_096, -80:] = scene()
    return path


def test_a_plan_of_a_terabyte(terabyte, command):
    plan = json.loads(
        command("plan", "elevation", terabyte, "--json", "--memory", "1GB", "--workers", 2).out
    )
    assert plan["output_bytes"] == 4 * 10**12
    assert plan["tiles"] == np.prod(np.ceil(500_000 / np.array(plan["tile"])))
    assert 2 <= plan["occupied_tiles"] <= 5  # The second area may lie across tiles.
    assert plan["halo"] == sum(step.operation.halo for step in Pipeline.of("elevation").steps)
    assert plan["memory_per_worker"] < plan["peak_memory"] <= 10**9
    assert plan["seconds"] > 0
    roomy = ff.plan("elevation", terabyte, memory="8GB", workers=2)
    assert np.prod(roomy.tile) > np.prod(plan["tile"])
    assert "2048 x 2048" in str(roomy)


@pytest.mark.parametrize("region", [None, ":100,:100"])
def test_only_the_populated_chunks_of_a_terabyte_are_read(region, terabyte, tmp_path, monkeypatch):
    windows, read = [], ZarrArray.__getitem__
    monkeypatch.setattr(ZarrArray, "__getitem__", lambda *a: windows.append(a[1]) or read(*a))
    result = ff.run(["relax"], terabyte, tmp_path / "out.zarr", region=region)["image"]
    assert len(windows) <= 10
    same(result[:96, :80], ff.relax(scene())["image"])
    if region is None:
        same(result[300_000:300_096, -80:], ff.relax(scene())["image"])


@pytest.mark.parametrize("chunks", [(1, 8192), (4096, 4096), (100, 100)])
def test_the_plans_memory_does_not_grow_with_the_image(chunks, tmp_path):
    def peak(side):
        path = tmp_path / f"{side}.zarr"
        zarr.create_array(path, shape=(side, side), chunks=chunks, dtype="f4", fill_value=np.nan)
        return ff.plan(["relax"], path, workers=2).peak_memory

    assert peak(400_000) == peak(100_000)


def test_a_step_may_write_nothing_and_outputs_may_be_renamed(tmp_path):
    (path := tmp_path / "a.toml").write_text("""
        [[step]]
        op = "relax"
        outputs = []
        [[step]]
        op = "terrain"
        outputs = ["slope"]
        rename = { slope = "facets" }
        [[step]]
        op = "terrain"
        method = "horn"
        outputs = ["slope"]
        [[step]]
        op = "rescale"
        input = "facets"
        scale = 2
        rename = { image = "twice" }
    """)
    result = ff.run(path, write_zarr(tmp_path / "in.zarr", scene()), tmp_path / "out.zarr")
    relaxed = ff.relax(scene())
    assert set(result) == {"facets", "slope", "twice"}
    same(result["facets"], ff.terrain(relaxed)["slope"])
    same(result["slope"], ff.terrain(relaxed, method="horn")["slope"])
    same(result["twice"], 2 * result["facets"])


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"outputs": []}, "writes nothing"),
        ({"rename": {"imag": "a"}}, "output to rename"),
        ({"rename": {"image": 5}}, "a name"),
        ({"rename": {"image": "x"}}, "as a coordinate is"),
        ({"rename": {"image": "../a"}}, "name"),
        ({"outputs": ["image", "change"], "rename": {"image": "change"}}, "the same name"),
    ],
)
def test_bad_outputs_are_refused_before_any_work(step, message, tmp_path):
    source = write_zarr(tmp_path / "in.zarr", scene())
    with pytest.raises(ff.InputError, match=message):
        ff.run([{"op": "relax", **step}], source, tmp_path / "out.zarr")
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("slip", [{"tile": 2}, {"tile": 2048, "chunk": 2}])
def test_a_slip_in_the_tiles_leaves_the_earlier_result(slip, tmp_path):
    job = "relax", tmp_path / "in.zarr", tmp_path / "out.zarr"
    array = zarr.create_array(job[1], shape=(10**5,) * 2, chunks=(512,) * 2, dtype="f4")
    array[:4, :4] = 1
    ff.run(*job, region="0:16,0:16")
    before = snapshot(job[2])
    with pytest.raises(ff.InputError, match="use larger"):
        ff.run(*job, overwrite=True, **slip)
    assert snapshot(job[2]) == before
