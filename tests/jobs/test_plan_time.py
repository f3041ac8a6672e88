"""A plan counts what it costs to store the result, and leaves nothing behind."""

import json
import tempfile
import time

import fsspec
import numpy as np
import pytest

import facetflow as ff
from facetflow.errors import InputError
from facetflow.io import local_files
from facetflow.io.formats.tiled_tiff.levels import Level
from facetflow.jobs import planning, trial_write
from facetflow.operations.catalogue.relax import Relax
from facetflow.raster.downsampling.downsampler import Downsampler
from tests.ome_zarr import counts, write_plate
from tests.support import snapshot, write_zarr

OPTIONS = {"tile": 512, "workers": 2}
TILES, WITH_PYRAMID = 4, 1 + 1 / 4 + 1 / 16


@pytest.fixture
def source(tmp_path):
    return write_zarr(
        tmp_path / "in.zarr", 100 + np.random.default_rng(0).random((1024,) * 2, "f4")
    )


@pytest.fixture
def takes_a_minute(monkeypatch):
    """Stop the clock, but for calls of the functions that are given to this one."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def slow_down(owner, name):
        function = getattr(owner, name)

        def slow(*arguments):
            now[0] += 60
            return function(*arguments)

        monkeypatch.setattr(owner, name, slow)

    return slow_down


def minutes(source, target=None):
    seconds = ff.plan("relax", source, target=target and source.parent / target, **OPTIONS).seconds
    return pytest.approx((seconds - planning.START_SECONDS) / 60)


def test_flushes_are_counted_for_every_object_and_for_the_copy_of_a_tiff(source, takes_a_minute):
    takes_a_minute(local_files, "flush")
    assert minutes(source) == minutes(source, "a.zarr").expected == TILES / 2
    assert minutes(source, "a.ome.zarr") == WITH_PYRAMID * TILES / 2
    copy = WITH_PYRAMID * TILES / trial_write.COPIED_TILES
    assert minutes(source, "a.tif") == TILES / 2 + copy / 2 + copy


def test_a_step_ahead_of_a_solve_is_counted_twice(source, takes_a_minute):
    takes_a_minute(Relax, "block")
    ahead, behind = (
        ff.plan(steps, source, **OPTIONS).seconds - planning.START_SECONDS
        for steps in (["relax", "fill"], ["fill", "relax"])
    )
    assert behind > 60
    assert ahead == pytest.approx(behind + 60 * TILES / 2)  # The search has no wide halos.


@pytest.mark.parametrize(
    ("slow", "targets"),
    [
        ((Downsampler, "__call__"), {"a.ome.zarr", "a.tif", "a.ome.tif"}),
        ((Level, "encode"), {"a.tif", "a.ome.tif"}),
    ],
)
def test_each_format_adds_its_own_work(slow, targets, source, takes_a_minute):
    takes_a_minute(*slow)
    for target in ("a.zarr", "a.ome.zarr", "a.tif", "a.ome.tif"):
        assert minutes(source, target) == (target in targets) * WITH_PYRAMID * TILES / 2


@pytest.mark.parametrize("target", ["a.zarr", "new/a.ome.zarr", "a.ome.tif"])
@pytest.mark.parametrize("more", [[], ["--dtype", "uint8", "--chunk", 128]])
@pytest.mark.slow
def test_the_stored_size_is_that_of_the_format_and_nothing_stays(target, more, source, command):
    before, target = snapshot(source.parent), source.parent / target
    job = "relax", source, target, "--tile", 512, *more
    planned = json.loads(command("plan", *job, "--json").out)["stored_bytes"]
    assert snapshot(source.parent) == before
    command("run", *job)
    files = [each for each in (target, *target.rglob("*")) if each.is_file()]
    assert planned == pytest.approx(sum(each.stat().st_size for each in files), rel=0.2)


def test_storage_that_cannot_be_tried_has_an_assumed_speed(source, takes_a_minute, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    files = set(fsspec.filesystem("memory").store)
    remote = ff.plan("relax", source, target="memory://a.zarr", **OPTIONS)
    monkeypatch.setattr(tempfile, "mkdtemp", refuse)
    assert ff.plan("relax", source, **OPTIONS).seconds == remote.seconds
    writing = TILES * 0.05 + remote.stored_bytes / 100e6
    assert remote.seconds == pytest.approx(planning.START_SECONDS + writing / 2)
    assert set(fsspec.filesystem("memory").store) == files


def test_a_target_is_refused_by_its_name_as_in_a_run(source, tmp_path):
    with pytest.raises(InputError, match="cannot tell the format"):
        ff.plan("relax", source, target=tmp_path / "a.png")
    plate = write_plate(tmp_path / "plate.zarr", {f"A/1/{k}": counts((20, 20)) for k in "01"})
    with pytest.raises(InputError, match="plate"):
        ff.plan("relax", plate, target=tmp_path / "a.tif")
