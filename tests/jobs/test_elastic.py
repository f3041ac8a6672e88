"""Clusters that start empty, grow, shrink and lose workers."""

import os
import sys
import time
from pathlib import Path

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import facetflow as ff
from facetflow.tiling.cluster import Cluster
from facetflow.tiling.executors import Threads, report_pixels
from tests.recording import objects_written
from tests.support import assert_close, hills, same, scene, write_zarr

cloudpickle.register_pickle_by_value(sys.modules[__name__])
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
LOOPBACK |= {"worker_dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "silence_logs": 50}


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing_and_shrinks_again(tmp_path):
    source, sizes = write_zarr(tmp_path / "in.zarr", image := scene((512, 512))), set()
    with (
        LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="50ms", target_duration="100ms", wait_count=1)
        assert ff.plan("relax", source, client).tiles
        result = ff.run(
            "relax",
            source,
            tmp_path / "out.zarr",
            client,
            tile=32,
            progress=lambda _: sizes.add(len(cluster.scheduler.workers)),
        )
        assert ff.verify(tmp_path / "out.zarr", client)
    same(result["image"], ff.relax(image)["image"])
    assert max(sizes) > 1


@pytest.fixture(scope="module")
def restarting():
    """A cluster whose worker comes back when it dies, and which gives a task up at once."""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Cluster(client)


def die_the_first_time(folder):
    if not (marker := Path(folder, "died")).exists():
        marker.touch()
        os._exit(1)
    return "answer"


def test_a_worker_that_dies_while_it_is_asked(restarting, tmp_path):
    assert list(restarting.ask_workers(lambda: die_the_first_time(tmp_path)).values()) == ["answer"]


def test_a_task_goes_on_while_it_makes_progress(restarting, tmp_path):
    def task(steps):
        for step in range(steps):
            (folder := tmp_path / str(step)).mkdir(exist_ok=True)
            report_pixels(1)
            time.sleep(0.2 * (not (folder / "died").exists()))  # The report is sent meanwhile.
            die_the_first_time(folder)
        return "done"

    assert list(restarting.map(task, [3])) == ["done"]


def test_a_task_that_only_kills_workers_ends_the_job(restarting):
    with pytest.raises(ff.JobError, match="nothing got done"):
        list(restarting.map(os._exit, [1]))


def test_a_task_that_is_given_up_frees_its_thread(restarting, tmp_path):
    def endless(_):
        try:
            while True:
                report_pixels(1)
                time.sleep(0.05)
        finally:
            (tmp_path / "ended").touch()

    with pytest.raises(ZeroDivisionError):
        list(restarting.map(endless, [1], lambda _: 1 / 0))
    assert restarting.client.submit((tmp_path / "ended").exists).result(timeout=60)


@pytest.mark.slow
def test_a_worker_that_joins_late_gets_its_share(tmp_path):
    source, target = write_zarr(tmp_path / "in.zarr", scene((512, 512))), tmp_path / "out.zarr"

    def add_a_worker(progress):
        if progress.done and len(cluster.workers) == 1:
            cluster.scale(2)
            cluster.wait_for_workers(2)

    with LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster:
        ff.run("robust", source, target, cluster, tile=16, progress=add_a_worker)
        assert cluster.workers[1].state.executed_count >= 2


def test_a_task_that_is_repeated_computes_only_what_is_left(tmp_path):
    class BrokenAtFirst(Threads):
        def map(self, task, batches, *others):
            for tiles in (batches := list(batches)):
                task(tiles[:3])
            return super().map(task, batches, *others)

    source, target = (
        write_zarr(tmp_path / "in.zarr", image := scene((128, 128))),
        tmp_path / "a.zarr",
    )
    with objects_written(target) as written:
        result = ff.run("relax", source, target, BrokenAtFirst(2), tile=32)
    same(result["image"], ff.relax(image)["image"])
    assert sorted(written) == sorted(target.glob("image/c/*/*"))


@pytest.mark.parametrize("operation", ["fill", "decompose", "smooth"])
@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_solve_computes_its_lazy_input_once_or_twice(operation, on_cluster, scheduler, tmp_path):
    image = hills()
    image[50:70, 60:90] = np.nan

    def lazy(name, values):
        def logged(block):
            with (tmp_path / name).open("a") as log:
                log.write("x")
            return block

        return da.from_array(values, 100).map_blocks(logged, meta=values[:0, :0])

    function, weights = getattr(ff, operation), np.full(image.shape, 0.5)
    eager = {"weights": weights} if operation == "smooth" else {}
    with Client(scheduler) if on_cluster else dask.config.set(num_workers=2):
        options = {name: lazy(name, values) for name, values in eager.items()}
        result = function(lazy("image", image), **options).compute()
    for name, expected in function(image, **eager).items():
        assert_close(result[name], expected, 200)
    times = 2 if operation == "fill" else 1  # It stores no copy, and looks for voids first.
    assert {(tmp_path / name).read_text() for name in ("image", *options)} == {"xxxx" * times}


def test_a_function_refuses_scratch_that_the_workers_do_not_see(scheduler, no_small_groups):
    # Each process has a working directory of its own there.
    with Client(scheduler), pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "resolve", lambda path: Path("/proc/self/cwd") / path.relative_to("/"))
        patch.chdir("/")
        with pytest.raises(ff.InputError, match="temporary-directory"):
            ff.fill(da.from_array(scene(), 100))


@pytest.mark.slow
def test_a_solve_inside_a_task_does_not_wait_for_its_own_thread(restarting):
    def task(image):
        return ff.fill(da.from_array(image, 50))["image"].values

    image = scene((40, 300))
    image[20, 5:-5] = np.nan  # It is too long to be solved in a tile.
    filled = restarting.client.submit(task, image).result(timeout=100)
    assert_close(filled, ff.fill(image)["image"], 10)
