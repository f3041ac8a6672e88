"""One core, float32 volumes through the public functions; and a job on 8 GB under --memory 2GB."""

import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import diplib
import numpy as np
import zarr
from numpy.typing import NDArray
from scipy import ndimage
from skimage.restoration import denoise_nl_means

import facetflow as ff
from benchmarks.harness import Row, against, cores, rates
from benchmarks.jobs import metered
from facetflow.kernels.denoise.parameters import EFFORTS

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
    diplib.SetNumberOfThreads(1)
    ours = {
        f"relax, {model} 3x3x3,": partial(ff.relax, volume, ndim=3, model=model)
        for model in ("sloped", "quadratic")
    }
    peers = {
        "SciPy's median": partial(ndimage.median_filter, volume, 3),
        "DIPlib's median": partial(diplib.MedianFilter, volume, diplib.Kernel(3, "rectangular")),
    }
    yield from against(ours, peers, volume.size, 10, rounds=2)

    ours = {f"denoise, {e},": partial(ff.denoise, volume, ndim=3, effort=e) for e in EFFORTS}
    # Its default patches and search are far larger, and slower.
    nl_means = partial(denoise_nl_means, volume, patch_size=3, patch_distance=3, h=NOISE)
    yield from against(ours, {"scikit-image's NL-means": nl_means}, volume.size, 1, rounds=1)

    peers = {
        "SciPy's Gaussian": partial(ndimage.gaussian_filter, volume, 1),
        "DIPlib's Gaussian": partial(diplib.Gauss, volume, [1.0]),
    }
    yield from against({"smooth": partial(ff.smooth, volume, ndim=3)}, peers, volume.size)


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
