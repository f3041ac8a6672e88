"""Targets with {name}."""

import csv
import json
import os
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from rasterio.transform import Affine

import facetflow as ff
from facetflow.cli import main
from facetflow.jobs import batch_files, batches
from tests.support import same, scene, snapshot, write_tiff

TARGET = "out/{name}.ome.tif"


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    made = {f"cell {k}": scene((40 + k, 48), seed=k) for k in range(5)}
    for name, image in made.items():
        np.save(f"in/{name}.npy", image)
    return made


def run(source="in", target=TARGET, pipeline="relax", **options):
    return ff.run(pipeline, source, target, progress=False, **options)


def states(batch):
    return [each.state for each in batch.files]


def table(path="out/batch.ome.tif.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_all_written(images):
    for name, image in images.items():
        same(ff.open(f"out/{name}.ome.tif"), ff.relax(image)["image"])


@pytest.mark.parametrize("source", ["in", "in/*.npy"])
@pytest.mark.parametrize("small", [10**6, 42 * 48])
def test_each_file_gets_its_result(images, source, small, monkeypatch):
    monkeypatch.setattr(batches, "SMALL_FILE", small)
    assert states(run(source, workers=2)) == ["finished"] * 5
    assert_all_written(images)
    assert [(row["source"], row["target"]) for row in table()] == [
        (f"{name}.npy", f"{name}.ome.tif") for name in images
    ]
    assert ff.status(TARGET).state == "finished"


def test_a_second_run_opens_only_what_is_new(images, monkeypatch):
    run()
    before, opened, resolve = snapshot(Path("out")), [], batch_files.resolve
    monkeypatch.setattr(batch_files, "resolve", lambda *a: opened.append(a) or resolve(*a))
    assert states(run()) == ["skipped"] * 5
    assert not opened
    np.save("in/new.npy", scene())
    Path("out/cell 1.ome.tif").unlink()
    assert states(run()) == ["skipped", "finished", "skipped", "skipped", "skipped", "finished"]
    assert len(opened) == 2
    after = snapshot(Path("out"))
    assert all(after[name] == content for name, content in before.items() if "cell" in str(name))


def test_results_are_skipped_without_the_batchs_records():
    run()
    Path("out/.facetflow-batch.ome.tif/state.json").write_text("[damaged")
    assert states(run()) == ["skipped"] * 5


def test_a_result_of_other_settings_or_of_a_changed_source_is_not_taken_for_finished():
    run()
    np.save("in/cell 2.npy", scene(seed=9))
    with (
        pytest.raises(ff.JobError, match=r"1 of 5 files failed \(cell 2.npy\).*delete their"),
        pytest.warns(match="pass overwrite"),
    ):
        run()
    with pytest.raises(ff.JobError, match="5 of 5"), pytest.warns(match="pass overwrite"):
        run(pipeline="smooth")
    assert states(run(pipeline="smooth", overwrite=True)) == ["finished"] * 5
    assert states(run(pipeline="smooth", overwrite=True)) == ["finished"] * 5


def test_a_changed_mask_is_noticed():
    for name in "ab":
        np.save(f"in/{name}.npy", scene())
    np.save("mask.npy", np.tri(96, 80))
    run("in/?.npy", pipeline=(steps := [{"op": "relax", "where": "mask.npy"}]))
    np.save("mask.npy", 1 - np.tri(96, 80))
    os.utime("mask.npy", (0, 0))
    with pytest.raises(ff.JobError, match="2 of 2"), pytest.warns(match="pass overwrite"):
        run("in/?.npy", pipeline=steps)


def test_it_goes_on_past_bad_files_and_names_each(images, capsys):
    Path("in/broken.npy").write_bytes(Path("in/cell 0.npy").read_bytes()[:200])
    Path("in/empty.npy").touch()
    assert main(["run", "relax", "in", TARGET]) == 1
    said = capsys.readouterr().err
    assert "broken.npy failed" in said
    assert "2 of 7 files failed (broken.npy, empty.npy)" in said
    assert_all_written(images)
    assert [row["source"] for row in table() if row["message"]] == ["broken.npy", "empty.npy"]
    assert ff.status(TARGET).state == "failed"
    for name in "broken", "empty":
        Path(f"in/{name}.npy").unlink()
    assert main(["run", "relax", "in", TARGET]) == 0
    assert ff.status(TARGET).state == "finished"


def test_the_table_has_what_was_found():
    for name, level in ("calm", 1), ("wild", 4):
        np.save(
            f"in/{name}.npy", np.random.default_rng(0).normal(0, level, (128, 128)).astype("f4")
        )
    run("in/????.npy", pipeline="denoise")
    assert [float(row["noise"]) for row in table()] == pytest.approx([1, 4], rel=0.1)
    assert all("white" in row["found"] for row in table())


@pytest.mark.parametrize("other", ["cell 0.tif", "CELL 0.npy", "deeper/cell 0.npy"])
def test_two_sources_never_share_a_target(other):
    Path("in/deeper").mkdir()
    Path("in", other).write_bytes(Path("in/cell 0.npy").read_bytes())
    with pytest.raises(ff.InputError, match="would share a target"):
        run("in/**/*.*")
    assert not Path("out").exists()


def test_folders_can_be_kept():
    Path("in/deeper").mkdir()
    np.save("in/deeper/cell 0.npy", scene())
    batch = run("in/**/*0.npy", "out/{folder}/{name}.zarr")
    assert [each.target for each in batch.files] == ["cell 0.zarr", "deeper/cell 0.zarr"]


def test_names_stay_text():
    names = ["=1+1", '@a,"b"', "[ab]*", "{name}", "{output}", "$(x) {0} %s", "é\nè", "v1.2"]
    for name in names:
        np.save(f"in/{name}.npy", scene((8, 8)))
    run()
    assert all(ff.verify(f"out/{name}.ome.tif") for name in names)
    assert {"'=1+1.npy", '\'@a,"b".npy', "é\nè.npy"} <= {row["source"] for row in table()}


@pytest.mark.parametrize("target", ["maps/{name}_clean.tif", "maps/{name}_{output}.tif"])
def test_results_beside_their_sources_are_no_sources(target):
    Path("maps").mkdir()
    for name in "ab":
        write_tiff(f"maps/{name}.tif", scene())
    assert states(run("maps", target, ["relax", "terrain"])) == ["finished"] * 2
    assert states(run("maps/*", target, ["relax", "terrain"])) == ["skipped"] * 2


def test_two_sources_never_share_the_file_of_an_output():
    for name in "a", "a_multidirectional":
        np.save(f"in/{name}.npy", scene())
    steps = [{"op": "terrain", "outputs": ["hillshade", "multidirectional_hillshade"]}]
    with pytest.raises(ff.InputError, match=r"share a target, .*a_multidirectional_hillshade\.tif"):
        run("in/a*", "out/{name}_{output}.tif", steps, overwrite=True)
    assert not Path("out").exists()


@pytest.mark.parametrize("target", ["maps/{name}_image.tif", "maps/{name}_{output}.tif"])
@pytest.mark.parametrize("maker", ["a single job", "another source", "another operation"])
def test_no_other_result_among_the_sources_is_replaced(target, maker):
    for folder in "maps", "others":
        Path(folder).mkdir()
        write_tiff(f"{folder}/a.tif", scene())
    if maker == "a single job":
        run("others/a.tif", "maps/a_image.tif")
    else:
        run(*(("others", target) if maker == "another source" else ("maps", target, "smooth")))
    before = snapshot("maps")
    with pytest.raises(ff.InputError, match=r"would replace the source a_image\.tif"):
        run("maps", target, overwrite=True)
    assert snapshot("maps") == before


@pytest.mark.parametrize("ending", [".tif", ".zarr", ".ome.tif", ".ome.zarr"])
def test_a_batch_knows_its_results_after_a_move_and_a_change(ending):
    run("in/*", f"in/{{name}}_c{ending}")
    Path("in").rename("moved")
    np.save("moved/cell 0.npy", changed := scene(seed=9))
    assert states(run("moved/c*", f"moved/{{name}}_c{ending}", overwrite=True)) == ["finished"] * 5
    same(result := ff.open(f"moved/cell 0_c{ending}"), ff.relax(changed)["image"])
    assert "facetflow_origin" not in result.attrs


@pytest.mark.parametrize("option", ["bounds", "cutline"])
def test_files_outside_the_area_are_no_failures(option):
    for k, name in enumerate("ab"):
        write_tiff(f"{name}.tif", scene(), transform=Affine(1, 0, 5e5 + 1000 * k, 0, -1, 5e6))
    west, south, east, north = bounds = 500_010, 4_999_970, 500_030, 4_999_990
    ring = [[west, south], [east, south], [east, north], [west, north]]
    crs = {"properties": {"name": "EPSG:32633"}}
    Path("area.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring], "crs": crs}))
    area = {option: bounds if option == "bounds" else "area.json"}
    assert ff.plan("relax", "?.tif", target=TARGET, **area).files == 1
    assert states(run("?.tif", **area)) == ["finished", "outside"]
    assert [(row["target"], row["state"]) for row in table()][1] == ("", "outside")
    assert ff.status(TARGET).state == "finished"
    assert states(run("?.tif", **area)) == ["skipped", "outside"]
    with pytest.raises(ff.JobError, match="every file lies outside the area"):
        run("b*.tif", **area)


def test_nothing_of_the_users_is_replaced():
    Path("out").mkdir()
    Path("out/batch.ome.tif.csv").write_text("my own table")
    with pytest.raises(ff.InputError, match="is not a facetflow result"):
        run(overwrite=True)
    write_tiff("in/map.tif", scene())
    with pytest.raises(ff.JobError), pytest.warns(match="lies inside the source"):
        run("in/*.tif", "in/{name}.tif", overwrite=True)


def test_an_interrupted_batch_with_overwrite_goes_on(monkeypatch):
    run()
    resolve = batch_files.resolve

    def until_the_fourth(spec, *arguments):
        if "3" in spec.location.name:
            time.sleep(0.2)
            raise KeyboardInterrupt
        return resolve(spec, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(batch_files, "resolve", until_the_fourth)
        with pytest.raises(KeyboardInterrupt):
            run(pipeline="smooth", overwrite=True, workers=1)
    assert ff.status(TARGET).state == "stopped"
    assert states(run(pipeline="smooth", overwrite=True)) == ["skipped"] * 3 + ["finished"] * 2


def test_a_plan_adds_the_files_up(command):
    found = json.loads(command("plan", "relax", "in", TARGET, "--json").out)
    assert (found["files"], found["output_bytes"]) == (5, 4 * 48 * sum(range(40, 45)))
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_submitted_batch(images):
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(**settings, dashboard_address=None, set_as_default=False) as client:
        ff.submit("relax", "in", TARGET, client)
        deadline = time.monotonic() + 120
        while ff.status(TARGET).state == "running" and time.monotonic() < deadline:
            time.sleep(0.2)
    assert ff.status(TARGET).state == "finished"
    assert_all_written(images)
