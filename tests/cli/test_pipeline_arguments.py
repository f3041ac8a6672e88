"""How `preview` tells a pipeline from an image, and an operation's flags after its name."""

import json
from pathlib import Path

import pytest

import facetflow as ff
from tests.support import same, scene, write_tiff, write_zarr


@pytest.fixture(autouse=True)
def _sources(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tiff("dem.tif", scene())
    Path("mine.toml").write_text('[[step]]\nop = "relax"\nwindow = 5\n')


@pytest.mark.parametrize(
    ("arguments", "step"),
    [
        ("mine.toml dem.tif", "relax(window=5)"),
        ("surface dem.tif --crops 2 --size 32 --workers 1 --no-relief", "terrain(method=horn)"),
        ("denoise dem.tif --strength 1.5 --keep-mean", "denoise(strength=1.5, keep_mean=True)"),
        ("smooth --sigma 2 dem.tif", "smooth(sigma=2.0)"),
        ("--sigma=2 --pipeline smooth dem.tif --region 0:40,0:40", "smooth(sigma=2.0)"),
    ],
)
def test_a_preview_of_a_pipeline_leaves_only_its_picture(arguments, step, command):
    said = command("preview", *arguments.split()).out
    assert step in said
    assert said.endswith("Wrote preview.png\n")
    assert {path.name for path in Path().iterdir()} == {"dem.tif", "mine.toml", "preview.png"}


def test_a_path_with_the_name_of_a_pipeline_is_an_image(command, refusal):
    for name in ("smooth", "odd.toml"):
        write_zarr(name, scene())
        assert command("preview", name).out == "Wrote preview.png\n"
    assert "--pipeline" in refusal("preview", "smooth", "dem.tif", "--sigma", 2)
    assert "steps" in command("preview", "--pipeline", "smooth", "smooth").out


def test_run_and_plan_take_an_operations_flags(command):
    flags = "--window", 5, "--outputs", "image"
    command("run", "relax", "dem.tif", "a.zarr", *flags)
    same(ff.open("a.zarr"), ff.relax(ff.open("dem.tif"), window=5)["image"])
    plain = json.loads(command("plan", "relax", "dem.tif", "--json").out)
    wider = json.loads(command("plan", "relax", "dem.tif", *flags, "b.tif", "--json").out)
    assert wider["halo"] > plain["halo"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("preview elevation dem.tif --strength 2", "in the pipeline file, a copy of"),
        ("plan mine.toml dem.tif --window 3", "in the pipeline file, mine.toml"),
        ("run elevation dem.tif a.zarr --no-keep-mean", "--no-keep-mean goes only with"),
        ("plan elevatoin dem.tif --strength 2", "did you mean 'elevation'"),
        ("plan fill dem.tif --strength 2", "fill has no option --strength"),
        ("plan fill dem.tif --ndim 3", "works plane by plane"),
        ("preview denoise dem.tif --strength -1", "facetflow: strength must be"),
        ("preview denoise dem.tif --strenght 2", "unrecognized arguments"),
        ("preview denoise", "name the source"),
        ("preview denoise dem.tif more", "unrecognized arguments: more"),
        ("preview absent.toml dem.tif", "the pipeline file absent.toml does not exist"),
        ("preview dem.tif --crops 2", "--crops needs a pipeline"),
        ("preview --pipeline relax dem.tif a.zarr", "give only the source"),
        ("preview relax absent.tif -o a.jpg", "end the name of the picture"),
        ("preview denoize dem.tif", "did you mean 'denoise'"),
    ],
)
def test_refusals(arguments, message, refusal):
    assert message in refusal(*arguments.split())
