"""How jobs, functions, previews and plans read a CT scan, and group its slices."""

import collections
import time
import tracemalloc

import dask
import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import facetflow as ff
from facetflow.io.pixels import Pixels
from facetflow.jobs import scans
from facetflow.jobs.job import resolve
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.spec import JobSpec
from facetflow.kernels.simd.lanes import lanes_for
from facetflow.operations.catalogue import reconstruct
from facetflow.operations.catalogue.reconstruct import Reconstruct
from facetflow.raster import boxes
from facetflow.tiling.executors import Threads
from tests.support import same

LANES, ROWS, SIDE, VIEWS = lanes_for(np.dtype("f4")), 40, 32, 180
ANGLES = np.arange(VIEWS) * 180 / VIEWS
FBP, QUICK = {"op": "reconstruct", "method": "fbp"}, {"op": "reconstruct", "sweeps": 2}
AXES = {"axes": "theta,y,x", "progress": False}


def projections(rows=ROWS, side=SIDE, angles=ANGLES):
    offsets = (np.arange(side) - side // 2) / side - 0.1 * np.cos(np.radians(angles))[:, None]
    chords = 2 * np.sqrt(np.maximum(0.09 - offsets**2, 0))
    return (chords[:, None] * np.linspace(1, 2, rows)[:, None]).astype("f4")


SCAN = projections()
LABELLED = xr.DataArray(SCAN, {"theta": ANGLES}, ("theta", "y", "x"))


def store(folder, kind="hdf5", height=ROWS, scan=SCAN):
    chunks = (1, height, scan.shape[-1])
    if kind == "zarr":
        zarr.create_array(folder / "scan.zarr", data=scan, chunks=chunks)
        return folder / "scan.zarr"
    if kind == "pages":
        tifffile.imwrite(folder / "scan.tif", scan, compression="zlib", rowsperstrip=height)
        return folder / "scan.tif"
    if kind == "folder":
        (folder / "scan").mkdir()
        for k, view in enumerate(scan):
            tifffile.imwrite(folder / f"scan/{k:03}.tif", view, compression="zlib")
        return folder / "scan"
    with h5py.File(folder / "scan.h5", "w") as file:
        name = "frames" if kind == "virtual" else "exchange/data"
        packed = {"contiguous": {}, "plain": {"chunks": chunks}}
        file.create_dataset(
            name, data=scan, **packed.get(kind, {"chunks": chunks, "compression": 1})
        )
        if kind == "virtual":
            layout = h5py.VirtualLayout(scan.shape, scan.dtype)
            layout[:] = h5py.VirtualSource(".", name, scan.shape)
            file.create_virtual_dataset("exchange/data", layout)
        file["exchange/theta"] = np.arange(len(scan)) * 180 / len(scan)
    return folder / "scan.h5"


@pytest.fixture(scope="module")
def slices():
    return ff.reconstruct(LABELLED, method="fbp")["image"].values


@pytest.fixture
def depths(monkeypatch):
    """The number of slices in each call of `block`."""
    seen, block = [], Reconstruct.block

    def counted(self, plane, origin, state):
        seen.append(len(plane) if plane.ndim > 2 else 1)
        return block(self, plane, origin, state)

    monkeypatch.setattr(Reconstruct, "block", counted)
    return seen


@pytest.fixture
def decodes(monkeypatch):
    """How often each chunk of the scan lies under a box that is read."""
    counts, read = collections.Counter(), Pixels.__getitem__

    def counted(self, box):
        if self.shape == (ROWS, SIDE, VIEWS):
            counts.update(boxes.indices(boxes.cells_under(box, self.chunks)))
        return read(self, box)

    monkeypatch.setattr(Pixels, "__getitem__", counted)
    return counts


def mean(counts):
    return counts.total() / len(counts)


@pytest.mark.parametrize("later", [[], ["terrain"], ["smooth"]])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_job_computes_stacks_and_stores_slices(later, zarr_format, depths, tmp_path):
    source, options = store(tmp_path), {"zarr_format": zarr_format, "progress": False}
    result = ff.run([QUICK, *later], source, tmp_path / "a.zarr", workers=2, **options)["image"]
    assert (max(depths), sum(depths), len(depths)) == (LANES, ROWS, -(-ROWS // LANES))
    assert result.encoding["chunks"] == (1, SIDE, SIDE)
    depths.clear()
    one = ff.run([QUICK, *later], source, tmp_path / "b.zarr", region="y=7", **options)["image"]
    assert depths == [1]
    same(one[0], result[7])


def test_stacks_are_shallower_for_more_workers(slices, depths, tmp_path):
    options = {"workers": 4, "region": "y=3:23", "progress": False}
    same(ff.run([FBP], store(tmp_path), tmp_path / "a.zarr", **options)["image"], slices[3:23])
    assert depths == [5] * 4


def test_a_later_step_across_slices_gets_the_same_ones(slices, tmp_path):
    steps = [FBP, {"op": "relax", "ndim": 3}]
    result = ff.run(steps, store(tmp_path), tmp_path / "a.zarr", workers=2, progress=False)
    same(result["image"], ff.relax(slices, ndim=3)["image"].values)


def test_a_later_step_that_samples_computes_each_slice_once_more_at_most(depths, tmp_path):
    source = store(tmp_path, height=2, scan=projections(2, 1100, ANGLES[::6]))
    ff.run([FBP, "edges"], source, tmp_path / "a.zarr", workers=1, progress=False)
    assert sum(depths) <= 4


def test_functions_compute_stacks(slices, depths):
    for scan in (LABELLED, LABELLED.chunk(theta=10)):
        depths.clear()
        with dask.config.set(num_workers=2):
            same(ff.reconstruct(scan, method="fbp")["image"].compute(), slices)
        assert (max(depths), sum(depths)) == (LANES, ROWS)


def test_a_preview_computes_only_its_slices_from_one_reading(depths, decodes, tmp_path):
    shown = ff.preview([FBP], store(tmp_path))
    assert depths == [1] * len(shown.crops)
    assert mean(decodes) < 1.3


@pytest.mark.parametrize("kind", ["hdf5", "virtual", "zarr", "pages", "folder"])
def test_a_projection_is_decoded_about_once(kind, slices, decodes, tmp_path):
    source = store(tmp_path, kind)
    same(ff.run([FBP], source, tmp_path / "a.zarr", workers=4, **AXES)["image"], slices)
    assert len(decodes) == VIEWS
    assert mean(decodes) < 1.3
    assert ff.plan([FBP], source, workers=4, **AXES).scratch_bytes == SCAN.nbytes
    assert (
        ff.plan([FBP], source, workers=4, region="y=5:25", **AXES).scratch_bytes == SCAN.nbytes / 2
    )


@pytest.mark.parametrize(
    ("kind", "height", "workers"),
    [("contiguous", ROWS, 4), ("plain", ROWS, 4), ("hdf5", 2, 4), ("hdf5", ROWS, 1)],
)
def test_no_scan_is_regrouped_in_vain(kind, height, workers, slices, decodes, tmp_path):
    source = store(tmp_path, kind, height)
    same(ff.run([FBP], source, tmp_path / "a.zarr", workers=workers, **AXES)["image"], slices)
    assert mean(decodes) < 1.3
    assert ff.plan([FBP], source, workers=workers).scratch_bytes == 0


@pytest.mark.parametrize("damages", [False, True])
def test_a_resumed_job_keeps_what_it_has_regrouped(damages, slices, decodes, tmp_path):
    def stop(progress):
        if progress.stage == "computing tiles" and progress.done:
            raise KeyboardInterrupt

    source, target = store(tmp_path), tmp_path / "a.zarr"
    with pytest.raises(KeyboardInterrupt):
        ff.run([FBP], source, target, workers=4, progress=stop)
    if damages:
        next(each for each in target.glob("**/planes/**/*") if each.is_file()).write_bytes(b"x")
    decodes.clear()
    same(ff.run([FBP], source, target, workers=3, progress=False)["image"], slices)
    assert decodes.total() < VIEWS / 2
    assert not list(target.glob("**/planes"))


@pytest.mark.parametrize(
    ("step", "workers", "stack"), [(QUICK, 1, LANES), (QUICK, 4, 1), (FBP, 2, LANES)]
)
def test_a_large_scan_fits_a_laptop(step, workers, stack, tmp_path):
    with h5py.File(tmp_path / "big.h5", "w") as file:  # Nothing of it is written.
        file.create_dataset(
            "exchange/data", (1500, 2048, 2048), "u2", chunks=(1, 2048, 2048), compression=1
        )
        file["exchange/theta"] = np.arange(1500) * 0.12
    spec = JobSpec.of(Pipeline.of([step]), tmp_path / "big.h5", None, JobOptions(memory="6.4GiB"))
    job = resolve(spec, spec.open(), Threads(workers))
    tiling = job.tiles()[0]
    assert (tiling.stack, tiling.slab) == (stack, stack)
    assert scans.scratch_bytes(job, tiling) == 4 * 1500 * 2048**2


@pytest.mark.parametrize("step", [QUICK, FBP])
def test_a_task_stays_within_its_planned_memory(step, tmp_path):
    source = store(tmp_path, height=32, scan=projections(32, 256, ANGLES[::2]))
    planned = ff.plan([step], source, workers=1).memory_per_worker
    ff.run([step], source, tmp_path / "a.zarr", region="y=0:3", workers=1, progress=False)
    tracemalloc.start()
    ff.run([step], source, tmp_path / "b.zarr", workers=1, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert planned / 3 < peak <= planned


def test_a_plan_computes_no_slice_and_gives_both_times(depths, decodes, tmp_path):
    cost = ff.plan("reconstruct", source := store(tmp_path))
    assert not depths
    assert decodes.total() < VIEWS / 2
    assert cost.faster['method="fbp"'] < cost.seconds
    assert 'method="fbp"' in str(cost)
    assert "5 sweeps" in str(cost)
    assert not ff.plan([FBP], source).faster
    few = ff.plan("reconstruct", store(tmp_path, scan=SCAN[::6]))
    assert not few.faster
    assert "100 sweeps" in few.assumption


def test_a_plan_costs_less_than_a_slice(tmp_path):
    source = store(tmp_path, height=1, scan=projections(1, 300))
    steps, spent = [{**QUICK, "sweeps": 10, "epsilon": 0}], []
    ff.plan(steps, source)  # This loads the kernels.
    for work in (ff.plan, lambda *given: ff.run(*given, tmp_path / "a.zarr", progress=False)):
        started = time.process_time()
        work(steps, source)
        spent.append(time.process_time() - started)
    assert spent[0] < spent[1]


def test_a_job_on_a_large_full_scan_advises_once(monkeypatch, tmp_path):
    monkeypatch.setattr(reconstruct, "LARGE_SCAN", SCAN.size)
    with pytest.warns(ff.errors.AdviceWarning) as caught:
        ff.run([QUICK], store(tmp_path), tmp_path / "a.zarr", progress=False)
    assert sum('method="fbp"' in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("chunks", [(1, 1, 21, SIDE), (2, 7, 21, 10), (1, 50, 13, 5)])
@pytest.mark.parametrize("options", [{}, {"tile": (3, 1, 1)}, {"region": "y=2:19"}])
def test_a_series_of_scans_in_any_chunks(chunks, options, slices, tmp_path):
    series = np.stack([SCAN[:, :21], 2 * SCAN[:, :21]])
    zarr.create_array(tmp_path / "in.zarr", data=series, chunks=chunks)
    options = {"axes": "t,theta,y,x", "workers": 5, "progress": False, **options}
    result = ff.run([FBP], tmp_path / "in.zarr", tmp_path / "a.zarr", **options)["image"]
    expected = slices[2:19] if "region" in options else slices[:21]
    same(result, np.stack([expected, 2 * expected]))
