import io
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from PIL import Image

import facetflow as ff
from facetflow.jobs import cluster
from facetflow.jobs.progress import ProgressPrinter
from tests.support import DATA, needs_data, same, scene, snapshot, write_zarr


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working directory with a source, a result and things that are neither."""
    monkeypatch.chdir(tmp_path)
    write_zarr("in.zarr", scene())
    write_zarr("foreign.zarr", scene())
    ff.save(ff.relax(scene(seed=1)), "result.zarr")
    zarr.create_array("line.zarr", data=np.arange(9.0))
    (tmp_path / "link.zarr").symlink_to("result.zarr")
    (tmp_path / "notes.tif").write_text("not an image")
    (tmp_path / "empty").mkdir()
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.zarr out.zarr --window 4", "window must be an odd number"),
        ("in.zarr out.zarr --window big", "window must be an odd number"),
        ("in.zarr out.zarr --model cubic", "choose from flat, sloped, quadratic"),
        ("in.zarr out.zarr --outputs image,eror", "did you mean 'error'"),
        ("in.zarr out.zarr --workers 0", "--workers"),
        ("in.zarr out.zarr --nodata none", "nodata must be a number"),
        ("in.zarr out.zarr --win 5", "unrecognized"),
        ("in.zarr", "target"),
        ("absent.zarr out.zarr", "does not exist"),
        ("notes.tif out.zarr", "not a readable"),
        ("empty out.zarr", "no raster tiles"),
        ("line.zarr out.zarr", "at least 2 dimensions"),
        ("in.zarr out.png", "end it in .zarr"),
        ("in.zarr notes.tif/out.zarr", "not a writable folder"),
        ("in.zarr result.zarr", "finished result"),
        ("in.zarr foreign.zarr --overwrite", "not a facetflow result"),
        ("result.zarr result.zarr --overwrite", "the source"),
        ("result.zarr link.zarr --overwrite", "the source"),
        ("result.zarr/image result.zarr --overwrite", "the source"),
        ("in.zarr in.zarr/out.zarr", "the source"),
    ],
)
def test_a_refusal_is_one_line_and_touches_nothing(arguments, message, folder, refusal):
    before = snapshot(folder)
    assert message in refusal("relax", *arguments.split())
    assert snapshot(folder) == before


def test_a_scheduler_that_does_not_answer(folder, refusal, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert "no Dask scheduler" in refusal(
            "relax", "in.zarr", "out.zarr", "--scheduler", address
        )
    assert not (folder / "out.zarr").exists()


def test_overwrite_replaces_a_result_whole(folder, command):
    options = "--overwrite --outputs error --zarr-format 2 --nodata -3.4e38 --model flat"
    said = command("relax", "in.zarr", "result.zarr", *options.split())
    assert "result.zarr" in said.out
    assert "100%" in said.err
    assert list(xr.open_zarr("result.zarr")) == ["error"]
    same(ff.open("result.zarr"), ff.relax(scene(), model="flat", outputs="error")["error"])


def test_relative_paths_reach_workers_in_other_directories(folder, command, scheduler):
    command("relax", "in.zarr", "new/out.zarr", "--scheduler", scheduler)
    same(ff.open("new/out.zarr"), ff.relax(scene())["image"])


@pytest.mark.parametrize(
    "program", [["-m", "facetflow"], [Path(sys.executable).parent / "facetflow"]]
)
def test_help_loads_no_heavy_library(program):
    command = [sys.executable, "-X", "importtime", *program, "relax", "--help"]
    said = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--iterations" in said.stdout
    imported = set(said.stderr.split())
    assert "facetflow.cli.parser" in imported
    assert not {"numpy", "numba", "dask", "xarray", "zarr"} & imported


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_only_on_a_terminal(terminal, monkeypatch):
    clock = iter([0, 40])
    monkeypatch.setattr("facetflow.jobs.progress.monotonic", lambda: next(clock))
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    printer = ProgressPrinter(stream)
    for done in (0, 200_000_000):
        printer(ff.Progress("computing tiles", done, 800_000_000))
    assert " 25%  5.0 Mpx/s  2 min 0 s left" in stream.getvalue()
    assert ("\r[######---" in stream.getvalue()) == terminal


def test_the_demo_cleans_and_can_be_repeated(tmp_path, command):
    for _ in range(2):
        said = command("demo", tmp_path).out
    assert str(tmp_path / "clean.zarr") in said
    assert Image.open(tmp_path / "before-after.png").width > 1000
    noisy, clean = (ff.open(tmp_path / name) for name in ("noisy.zarr", "clean.zarr"))
    assert zarr.open_array(tmp_path / "clean.zarr" / "image").nchunks > 4
    roughness = [np.nanmedian(abs(np.diff(each, 2))) for each in (noisy, clean)]
    assert roughness[1] < roughness[0] / 4


@needs_data
@pytest.mark.parametrize("name", ["nrw_lidar_dsm_1m", "codem_dsm_1m"])
def test_real_lidar_keeps_its_crs_and_its_holes(name, command, tmp_path):
    source = DATA / "elevation" / f"{name}.tif"
    command("relax", source, tmp_path / "out.zarr", "--tile", 256)
    stored = xr.open_zarr(tmp_path / "out.zarr")["image"]
    with rasterio.open(source) as file:
        assert stored.rio.crs == file.crs
        assert stored.rio.transform().almost_equals(file.transform)
        same(stored.isnull(), file.read_masks(1) == 0)
        same(stored, ff.relax(file.read(1, masked=True))["image"])
