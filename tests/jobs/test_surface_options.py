"""A surface on another grid in jobs: the same bits everywhere, its identity and its memory."""

import tracemalloc

import numpy as np
import pytest

import facetflow as ff
from facetflow.jobs.identity import inputs_digest
from facetflow.jobs.job import resolve
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.spec import JobSpec
from facetflow.operations import OPERATIONS
from facetflow.raster.resampling import resampled_raster
from facetflow.tiling.executors import Threads
from tests.support import same, write_tiff
from tests.surfaces import Echo, grid, plane, resampled, sampled, waves, with_holes

IMAGE = sampled(plane)
ROTATED = grid(0.9, 25, (-70, 0))
GUIDE = with_holes(sampled(waves, (260, 260), ROTATED))


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.setitem(OPERATIONS, "echo", Echo)
    monkeypatch.chdir(tmp_path)
    write_tiff("image.tif", IMAGE.values)
    write_tiff("guide.tif", GUIDE.values, transform=ROTATED)


def echo(guide):
    return [{"op": "echo", "guide": guide}]


@pytest.mark.parametrize("on_cluster", [False, True])
def test_every_form_gives_the_same_bits(on_cluster, request, tmp_path):
    options = {"scheduler": request.getfixturevalue("scheduler")} if on_cluster else {}
    for number, guide in enumerate([tmp_path / "guide.tif", GUIDE, GUIDE.chunk(130)]):
        places = tmp_path / "image.tif", tmp_path / f"{number}.zarr"
        same(ff.run(echo(guide), *places, tile=32, **options)["image"], resampled(IMAGE, GUIDE))


def test_a_command_with_a_region(command):
    command("echo", "image.tif", "a.zarr", "--guide", "guide.tif", "--region", "8:40,3:")
    same(ff.open("a.zarr"), resampled(IMAGE, GUIDE)[8:40, 3:])


def test_a_later_step_on_a_finer_grid():
    result = ff.run([{"op": "upsample"}, *echo("guide.tif")], "image.tif", "a.zarr", tile=32)
    same(result["image"], resampled(ff.upsample(IMAGE)["image"], GUIDE))


def test_a_copy_in_scratch_is_converted_once():
    depths = (-GUIDE).assign_attrs(positive="down").chunk()
    same(ff.run(echo(depths), "image.tif", "a.zarr")["image"], resampled(IMAGE, GUIDE))


def test_the_identity_has_an_arrays_values_and_grid():
    def digest(guide):
        spec = JobSpec.of(Pipeline.of(echo(guide)), "image.tif", None, JobOptions())
        return inputs_digest(resolve(spec, spec.open(), Threads(1)))

    guide = sampled(waves, (30, 30), grid(3))
    others = [guide + 1, guide.assign_coords(x=guide.x + 0.4), guide.assign_attrs(positive="down")]
    assert len({digest(each) for each in (guide, *others)}) == 4
    assert digest(guide.chunk(7)) == digest(guide)


def test_the_plan_covers_a_much_finer_surface(monkeypatch):
    monkeypatch.setattr(resampled_raster, "WINDOW", 2**18)
    values = np.ones((2000, 2400), "f4")
    write_tiff("fine.tif", values, transform=grid(0.05, corner=(0, 0)), tiled=True)
    plan = ff.plan(echo("fine.tif"), "image.tif", workers=1)
    tracemalloc.start()
    try:
        result = ff.run(echo("fine.tif"), "image.tif", "a.zarr", workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= min(plan.memory_per_worker, values.nbytes / 2)
    same(result["image"], np.ones(IMAGE.shape))
