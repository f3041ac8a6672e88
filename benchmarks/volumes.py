"""One core, float32 volumes through the public functions; and a job on 8 GB under --memory 2GB."""

import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from numpy.typing import NDArray
from scipy import ndimage
from skimage.restoration import denoise_nl_means

import facetflow as ff
from benchmarks.harness import Row, cores, race, rates
from benchmarks.jobs import metered

NOISE = 10.0


def cells(shape: tuple[int, int, int]) -> NDArray[np.float32]:
    """Return made-up blobs under white noise."""
    random = np.random.default_rng(0)
    field = ndimage.gaussian_filter(random.standard_normal(shape, np.float32), (3, 8, 8))
    return 100 * (field / field.std()).clip(0, 1) + NOISE * random.standard_normal(
        shape, np.float32
    )


def kernels() -> Iterator[Row]:
    volume = cells((64, 256, 256))
    ours = partial(ff.relax, volume, ndim=3)
    median, *times = race(
        partial(ndimage.median_filter, volume, 3), ours, partial(ours, model="quadratic")
    )
    for model, seconds in zip(("sloped", "quadratic"), times, strict=True):
        label = f"relax, {model} 3x3x3, over SciPy's median"
        yield Row(label, median / seconds, at_least=10, detail=rates(volume.size, seconds, median))

    ours = partial(ff.denoise, volume, ndim=3)
    # Its default patches and search are far larger, and slower.
    nl_means = partial(denoise_nl_means, volume, patch_size=3, patch_distance=3, h=NOISE)
    peer, *times = race(nl_means, ours, partial(ours, effort="fast"), rounds=2)
    for effort, seconds in zip(("best", "fast"), times, strict=True):
        label = f"denoise, {effort}, over scikit-image's NL-means"
        yield Row(label, peer / seconds, at_least=1, detail=rates(volume.size, seconds, peer))

    peer, seconds = race(
        partial(ndimage.gaussian_filter, volume, 1), partial(ff.smooth, volume, ndim=3)
    )
    yield Row(
        "smooth over SciPy's Gaussian", peer / seconds, detail=rates(volume.size, seconds, peer)
    )


def job(folder: Path) -> Iterator[Row]:
    """Relax a volume of four times the memory, whose layers of chunks are copies of the first."""
    source, shape, depth = folder / "volume.zarr", (512, 2048, 2048), 16
    array = zarr.create_array(source, shape=shape, chunks=(depth, 256, 256), dtype="f4")
    array[:depth] = np.tile(cells((depth, 512, 512)), (1, 4, 4))
    for layer in range(1, shape[0] // depth):
        shutil.copytree(source / "c" / "0", source / "c" / str(layer))
    plan = ff.plan([{"op": "relax", "ndim": 3}], source, memory="2GB", workers=2)
    ran = metered("relax", source, folder / "result.zarr", "--ndim", 3)
    detail = (
        f"{ran['peak'] / 1e6:.0f} MB, {rates(array.size, ran['seconds'])}, tiles of {plan.tile}"
    )
    yield Row(
        "8 GB: peak memory over the plan's",
        ran["peak"] / plan.peak_memory,
        at_most=1,
        detail=detail,
    )


def measure() -> Iterator[Row]:
    with cores(1):
        yield from kernels()
    with tempfile.TemporaryDirectory() as folder:
        yield from job(Path(folder))
