"""The examples in the docs run."""

import doctest
import inspect
import json
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from rasterio.transform import Affine
from scipy import ndimage

import facetflow as ff
from facetflow.jobs.pipelines import Pipeline, recipes
from facetflow.operations import OPERATIONS
from tests import tutorials
from tests.support import UTM, same, scene, write_tiff

ROOT = Path(__file__).parents[1]


def blocks(page):
    return tutorials.blocks(ROOT / page)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/elevation.md",
        "docs/preview.md",
        "docs/rasters.md",
        "docs/stripes.md",
        "docs/seams.md",
        "docs/ground.md",
        "docs/segments.md",
        "docs/delivery.md",
    ],
)
def test_examples_run(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tiff("dem.tif", scene())
    write_tiff("srtm.tif", scene((40, 40), holes=0), transform=UTM * Affine.scale(3))
    write_tiff("land.tif", np.tri(96, 80, dtype="u1"))
    write_tiff("sigma.tif", np.ones((96, 80), "f4"))
    Path("surveys").mkdir()
    write_tiff("surveys/lidar_2024.tif", scene())
    write_tiff("surveys/srtm.tif", scene((40, 40), holes=0), transform=UTM * Affine.scale(3))
    write_tiff("stitched.tif", scene())
    ring = [UTM * corner for corner in ((5, 5), (70, 9), (60, 80), (5, 5))]
    crs = {"type": "name", "properties": {"name": ff.open("dem.tif").spatial_ref.crs_wkt}}
    for name in ("cliffs.geojson", "lakes.geojson", "site.geojson"):
        Path(name).write_text(json.dumps({"type": "Polygon", "coordinates": [ring], "crs": crs}))
    namespace = {}
    for language, text in blocks(page):
        if language == "toml":
            Path(text.split()[1]).write_text(text)
        if language == "python":
            exec(text, namespace)
        for line in re.findall("^facetflow (.*)", text, re.M):
            command(*shlex.split(line))
    made = set(tmp_path.glob("*.zarr")) | set(tmp_path.glob("terrain.tif"))
    assert made
    assert all(
        ff.open(path, "slope" if "terrain" in path.name else None).notnull().any() for path in made
    )


def test_a_users_step_and_operation_run_as_written(command, own_registry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    rows, columns = np.indices((900, 80))  # More than one cell.
    write_tiff("dem.tif", dem := scene(rows.shape))
    step, _, operation, commands, use, _, _ = (text for _, text in blocks("docs/extending.md"))
    assert step.count("\n") <= 10
    assert operation.count("\n") < 100
    exec(step, {})
    filled = ff.fill(ff.open("dem.tif").compute())["image"]
    same(ff.open("slope.zarr", "image"), ndimage.median_filter(filled, 5))

    Path("detrend.py").write_text(operation)
    for line in commands.splitlines():
        command(*shlex.split(line)[1:])
    exec(use, names := {})
    del sys.modules["detrend"]
    design, valid = np.stack([rows * 0 + 1, rows, columns], axis=-1), np.isfinite(dem)
    trend = design @ np.linalg.lstsq(design[valid], dem[valid], rcond=None)[0]
    np.testing.assert_allclose(names["trend"], np.where(valid, trend, np.nan), atol=1e-4)
    np.testing.assert_allclose(ff.open("level.tif"), dem - trend + np.nanmean(dem), atol=1e-3)
    assert ff.verify("level.zarr")


def test_the_pipeline_page_is_right(tmp_path):
    (tmp_path / "a.toml").write_text(dict(blocks("docs/commands.md"))["toml"])
    assert len(Pipeline.of(tmp_path / "a.toml").steps) == 3
    assert all(f"| `{name}` |" in (ROOT / "docs/commands.md").read_text() for name in recipes())


def test_the_path_of_a_tile_names_what_exists():
    _, (_, path), _ = blocks("docs/architecture.md")
    names = re.findall(r"\b(?:io|jobs|tiling|operations)(?:\.\w+)+", path)
    assert len(names) > 10
    for name in names:
        pkgutil.resolve_name(f"facetflow.{name}")


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(set(ff.__all__) - {"__version__"})


@pytest.mark.parametrize("name", sorted(set(ff.__all__) - {"__version__", *OPERATIONS}))
def test_help_names_every_argument_and_its_example_runs(name, namespace, tmp_path, monkeypatch):
    documented = getattr(ff, name)
    if isinstance(documented, type) and issubclass(documented, Exception):
        assert documented.__doc__
        return
    text = inspect.getdoc(documented)
    headings = re.findall(r"^(\*{0,2}\w+(?:, \w+)*)(?: : .*)?\n    \S", text, re.M)
    described = {word for heading in headings for word in re.findall(r"\w+", heading)}
    assert set(inspect.signature(documented).parameters) <= described
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(text, namespace, name, None, 0)
    assert examples.examples
    assert doctest.DocTestRunner().run(examples).failed == 0


@pytest.mark.slow
def test_a_new_operation_gets_its_command_step_and_tests(tmp_path):
    example = dict(blocks("docs/architecture.md"))["python"]
    assert example.count("\n") < 40
    for name in ("facetflow", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "facetflow/operations/catalogue/roughness.py").write_text(example)
    tests = [
        "tests/operations/test_seams.py",
        "tests/operations/test_rules.py",
        "-v",
        "-k",
        "roughness and not cluster",
    ]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *tests], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout
    assert "test_the_command_equals_the_function[threads-roughness0] PASSED" in run.stdout
