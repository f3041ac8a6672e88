"""Memory stays bounded whatever the image's size and layout."""

import tracemalloc
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr
from distributed import Client

import facetflow as ff
from facetflow.io.pixels import Pixels
from facetflow.raster import boxes
from tests.conftest import dask_processes
from tests.support import same, scene, write_tiff


def allocated_by_job(source, target, **options):
    """Return the most bytes that a job's arrays hold at once."""
    ff.relax(scene())  # Loads the kernel.
    tracemalloc.start()
    try:
        ff.run(["relax"], source, target, workers=1, progress=False, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_wider_image_takes_no_more(tmp_path):
    peaks = []
    for repeats in (1, 8):
        source = tmp_path / f"{repeats}.zarr"
        zarr.create_array(source, data=np.tile(scene((1024, 4096)), repeats), chunks=(512, 512))
        # Now and then Python enlarges a table of its own in mid-run, but not twice in a row.
        job, options = (source, tmp_path / "out.zarr"), {"tile": 512, "overwrite": True}
        peaks.append(min(allocated_by_job(*job, **options) for _ in range(2)))
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("name", ["strips.tif", "rows.zarr"])
@pytest.mark.slow
def test_single_rows_are_read_about_once_and_never_all_held(name, tmp_path, monkeypatch):
    image, source = np.tile(scene((128, 8192)), (32, 1)), tmp_path / name
    if name.endswith(".tif"):
        write_tiff(source, image, blockysize=1, compress="packbits")
    else:
        zarr.create_array(source, data=image, chunks=(1, 8192), compressors=None)
    rows, read = [], Pixels.__getitem__
    monkeypatch.setattr(
        Pixels, "__getitem__", lambda *a: rows.append(boxes.shape_of(a[1])[0]) or read(*a)
    )
    assert allocated_by_job(source, tmp_path / "out.zarr") < image.nbytes
    assert len(image) <= sum(rows) < 1.1 * len(image)
    same(ff.open(tmp_path / "out.zarr"), ff.relax(image)["image"])


@pytest.mark.skipif(not psutil.LINUX, reason="reads the peak from /proc")
@pytest.mark.slow
def test_a_wide_filter_and_a_solve_fit_a_worker_of_one_gigabyte(tmp_path):
    image, source = scene((1800, 1800), holes=0), tmp_path / "in.zarr"
    image[500:1300, 500:1300] = np.nan
    zarr.create_array(source, data=image, chunks=(300, 300))
    steps = ["fill", {"op": "smooth", "sigma": 8}]
    with (
        dask_processes(tmp_path, workers=1, memory="1GB") as (address, (_, worker)),
        Client(address, set_as_default=False) as client,
    ):
        plan = ff.plan(steps, source, client)
        result = ff.run(steps, source, tmp_path / "out.zarr", client)
        status = (Path("/proc") / str(worker.pid) / "status").read_text()
    assert int(status.partition("VmHWM:")[2].split()[0]) * 1024 <= plan.peak_memory <= 1e9
    assert "Pausing" not in (tmp_path / "cluster.log").read_text()
    assert result["image"].notnull().all()
