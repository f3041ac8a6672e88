"""Steps and operations from a file, an entry point or `register` are named like any other."""

import sys

import numpy as np
import pytest
import xarray as xr

import facetflow as ff
from tests.support import same, scene, write_zarr

pytestmark = pytest.mark.usefixtures("own_registry")
IMAGE = scene()
PLUGIN = '''
from dataclasses import dataclass
import facetflow as ff
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Real, option

negate = ff.step(lambda plane: -plane, name="negate")

@dataclass(frozen=True, kw_only=True)
class Lift(Operation):
    """Add a height."""
    name, halo = "lift", 0
    variables = {"image": Output("the lifted image", default=True)}
    by: float = option(1.0, Real(), "The height.")

    def block(self, plane, origin, state):
        return {"image": plane + self.by}
'''


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    write_zarr("in.zarr", IMAGE)
    (tmp_path / "own_steps.py").write_text(PLUGIN)
    (tmp_path / "a.toml").write_text('[[step]]\nop = "lift"\nby = 2\n[[step]]\nop = "negate"\n')
    yield
    sys.modules.pop("own_steps", None)


def install(folder, package="own", **entries):
    (info := folder / f"{package}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1\n")
    lines = (f"{name} = {value}" for name, value in entries.items())
    (info / "entry_points.txt").write_text("\n".join(["[facetflow.operations]", *lines]))


@pytest.mark.parametrize("plugin", ["own_steps.py", "own_steps"])
def test_a_pipeline_file_imports_nothing_by_itself(plugin, command, refusal):
    assert "lift" in refusal("run", "a.toml", "in.zarr", "out.zarr")
    command("run", "a.toml", "in.zarr", "out.zarr", "--plugin", plugin)
    same(ff.open("out.zarr"), -(IMAGE + 2))


def test_a_file_need_not_be_on_the_workers(command, scheduler):
    options = "--by", 3, "--plugin", "own_steps.py", "--scheduler", scheduler
    command("lift", "in.zarr", "out.zarr", *options)
    same(ff.open("out.zarr"), IMAGE + 3)


def test_an_edited_file_does_not_repair_the_result_of_the_earlier(tmp_path, command, refusal):
    arguments = "lift", "in.zarr", "out.zarr", "--plugin", "own_steps.py"
    command(*arguments)
    command(*arguments, "--repair")
    (tmp_path / "own_steps.py").write_text(PLUGIN.replace("plane + self", "plane * self"))
    refusal(*arguments, "--repair")


def test_entry_points_are_imported_only_when_named(tmp_path, command, refusal):
    install(tmp_path, lift="own_steps:Lift", negate="own_steps:negate", broken="absent:step")
    install(tmp_path, "usurper", rescale="absent:step")
    command("rescale", "in.zarr", "plain.zarr")
    assert "own_steps" not in sys.modules
    command("run", "a.toml", "in.zarr", "out.zarr")
    same(ff.open("out.zarr"), -(IMAGE + 2))
    same(ff.lift(IMAGE, by=4)["image"], IMAGE + 4)
    assert "plugin broken (absent:step) cannot be loaded" in refusal("broken", "in.zarr", "b.zarr")


def test_two_plugins_of_one_name_are_refused(tmp_path, refusal):
    install(tmp_path, lift="own_steps:Lift")
    install(tmp_path, "other", lift="own_steps:negate")
    assert "two plugins" in refusal("lift", "in.zarr", "out.zarr")


@pytest.mark.parametrize(
    ("text", "message"),
    [(None, "does not exist"), ("x = (", "SyntaxError"), ("x = 1", "no step")],
)
def test_bad_files(text, message, tmp_path, refusal):
    if text:
        (tmp_path / "bad.py").write_text(text)
    assert message in refusal("run", "a.toml", "in.zarr", "out.zarr", "--plugin", "bad.py")


def test_register_gives_a_function_and_an_accessor_and_replaces_nothing():
    ff.register(ff.step(np.negative, name="negate"))
    same(xr.DataArray(IMAGE).ff.negate()["image"], -IMAGE)
    same(ff.run("negate", "in.zarr", "out.zarr")["image"], -IMAGE)
    with pytest.raises(ff.InputError, match="own operations"):
        ff.register(ff.step(np.negative, name="relax"))
