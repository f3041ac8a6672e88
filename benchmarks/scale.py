"""How `fill` and `decompose` load a cluster's scheduler and client, at three sizes.

    python -m benchmarks.scale [OPERATION]

Each job runs on a `LocalCluster` of two processes. The largest is then carried to 1 TB and 10 TB
on 500 cores by calculation. It takes about a quarter of an hour, and 10 GB in TMPDIR.
"""

import math
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import cloudpickle
import psutil
from distributed import Client, LocalCluster

import facetflow as ff
from benchmarks.harness import Row
from benchmarks.mosaics import scene
from benchmarks.store import CHUNK, create
from facetflow.outofcore import cells
from facetflow.outofcore.passes import SectionPass
from facetflow.raster import boxes
from facetflow.tiling.batches import Tiling
from facetflow.tiling.cluster import Cluster
from facetflow.tiling.executors import report_pixels
from facetflow.tiling.passes import MOST_CELLS, Pass

SIDES = {"fill": (4096, 12_953, 40_960), "decompose": (1536, 4857, 15_360)}
CORES = 500


@dataclass
class Run:
    side: int
    largest_task: int = 0  # In bytes.
    tasks: int = 0
    files: int = 0  # The most in scratch storage.
    client_bytes: int = 0
    scheduler_seconds: float = 0  # Like the next, of processor time.
    worker_seconds: float = 0
    # Of each pass: its cells, the most in a task, and the tasks that it aims for on many cores.
    passes: list[tuple[int, int, int]] = field(default_factory=list)


def write_source(path: Path, side: int) -> None:
    """Write two by two chunks of noisy terraces with voids, under many names."""
    array, period = create(path, (side, side)), min(2 * CHUNK, side)
    array[:period, :period] = scene(2 * CHUNK)[:period, :period]
    for row in range(count := math.ceil(side / CHUNK)):
        (path / "c" / str(row)).mkdir(exist_ok=True)
        for column in range(2 * (row < 2), count):
            os.link(path / f"c/{row % 2}/{column % 2}", path / f"c/{row}/{column}")


def run_as_client(operation: str, source: Path, address: str, found: Run) -> Run:
    """Run a job in this process, which is a new one, and note what it sends and stores."""
    target, run_pass = source.with_name("result.zarr"), Pass.run

    def count_files(progress: ff.Progress) -> None:
        if progress.done == progress.total:
            folders = os.walk(target / ".facetflow")
            count = sum(len(names) for folder, _, names in folders if "scratch-" in folder)
            found.files = max(found.files, count)

    def noted_pass(work: Pass, *arguments: object) -> Iterator[object]:
        chosen, is_section = arguments[1], isinstance(work, SectionPass)
        size = cells.SIDE**2 if is_section else math.prod(chosen.size)
        most = work.most_pixels // size if is_section else MOST_CELLS
        count = sum(len(each.arguments[0]) for each in chosen) if is_section else len(chosen)
        found.passes.append((count, most, work.batch_count(CORES)))
        if is_section and work.writes:  # Its records may be renewed, and its files are deleted.
            found.passes.append((count, most, CORES))
        return run_pass(work, *arguments)

    def noted_task(work: object, **options: object) -> object:
        found.tasks += 1
        found.largest_task = max(found.largest_task, len(cloudpickle.dumps(work)))
        return Client.submit(client, work, **options)

    with Client(address) as client, mock.patch.object(Pass, "run", noted_pass):
        client.submit = noted_task
        ff.run(operation, source, target, client, progress=count_files)
    status = Path("/proc/self/status").read_text()
    found.client_bytes = 1024 * int(status.split("VmHWM:")[1].split()[0])
    shutil.rmtree(target)
    return found


def run(cluster: LocalCluster, operation: str, side: int) -> Run:
    """The scheduler lives in this process. What it spends while it waits is left out."""
    workers = [psutil.Process(each.pid) for each in cluster.workers.values()]

    def clocks() -> tuple[float, float, float]:
        of_workers = sum(sum(each.cpu_times()[:2]) for each in workers)
        return time.perf_counter(), time.process_time(), of_workers

    context, address = multiprocessing.get_context("spawn"), cluster.scheduler_address
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
        write_source(source := Path(folder, "source.zarr"), side)
        waiting = clocks()
        time.sleep(3)
        before = clocks()
        found = pool.submit(run_as_client, operation, source, address, Run(side)).result()
        elapsed, own, found.worker_seconds = (b - a for a, b in zip(before, clocks(), strict=True))
    found.scheduler_seconds = own - elapsed * (before[1] - waiting[1]) / (before[0] - waiting[0])
    return found


def run_empty_tasks(address: str, count: int) -> None:
    """Each is as large as a real one, and reports its progress once."""
    with Client(address) as client:
        list(Cluster(client).map(report_size, [bytes(20_000)] * count))


def report_size(content: bytes) -> None:
    report_pixels(len(content))


def seconds_per_task(cluster: LocalCluster, count: int = 3000) -> float:
    """Return the scheduler's time for a task, from so many that its idling counts little."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        started = time.process_time()
        pool.submit(run_empty_tasks, cluster.scheduler_address, count).result()
        return (time.process_time() - started) / count


def carried(operation: str, run: Run, terabytes: int, per_task: float) -> Iterator[Row]:
    """Scale the work and the files by the area, and count the tasks by the rules for batches."""
    side = math.isqrt(terabytes * 10**12 // 4)
    scale, shape = (side / run.side) ** 2, (side, side)
    tiling = Tiling(shape, (CHUNK, CHUNK), (CHUNK, CHUNK), (32, 32), boxes.whole(shape))
    tasks = sum(1 for _ in tiling.batches(CORES))
    tasks += sum(min(n * scale, max(aim, n * scale / most)) for n, most, aim in run.passes)
    scheduler, computing = tasks * per_task, run.worker_seconds * scale / CORES
    with tempfile.TemporaryDirectory() as folder:
        create(source := Path(folder, "source.zarr"), shape, fill=0)  # So that it counts as dense.
        client = run.client_bytes + ff.plan(operation, source).client_memory
    label, is_first = f"{operation}, {terabytes} TB, calculated", terabytes == 1
    detail = f"{tasks:,.0f} tasks; {run.files * scale:,.0f} files"
    yield Row(f"{label}: hours", (scheduler + computing) / 3600, detail=detail)
    share = scheduler / (scheduler + computing)
    yield Row(f"{label}: the scheduler's share", share, at_most=0.2 if is_first else None)
    yield Row(f"{label}: the client's GB", client / 1e9, at_most=2 if is_first else None)


def measure(operations: list[str]) -> Iterator[Row]:
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield Row("the scheduler's ms for a task", 1e3 * (per_task := seconds_per_task(cluster)))
        for operation in operations:
            for side in SIDES[operation]:
                found = run(cluster, operation, side)
                detail = (
                    f"client {found.client_bytes / 1e6:.0f} MB; {found.tasks} tasks; scheduler "
                    f"{found.scheduler_seconds:.1f} s; workers {found.worker_seconds:.0f} s; "
                    f"{found.files} files"
                )
                label = f"{operation}, {side**2 / 1e6:,.0f} Mpx: kB of the largest task"
                yield Row(label, found.largest_task / 1e3, detail=detail)
            for terabytes in (1, 10):
                yield from carried(operation, found, terabytes, per_task)


if __name__ == "__main__":
    missed = False
    for row in measure(sys.argv[1:] or list(SIDES)):
        print(row, flush=True)
        missed |= not row.met
    sys.exit(missed)
