"""One core: FBP and sweeps at 1024 pixels with 720 views, and slabs at 2048 with 1,500."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numba
import numpy as np
from algotom.rec import reconstruction as algotom
from numpy.typing import NDArray
from skimage.transform import iradon, iradon_sart

import facetflow as ff
from benchmarks.harness import Row, against, cores, race

DISCS = (1, 0.4, 0, 0), (-0.5, 0.1, 0.1, 0.15), (-1, 0.03, -0.2, 0)  # Density, radius, x and y.
SLAB, HEIGHT = 16, 2048


def discs(side: int, views: int) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Return the exact sinogram of an object of density 1 with two holes, and its angles."""
    angles, places = np.arange(views) * 180 / views, np.arange(side)[:, None] - side // 2
    cosines, sines, sinogram = np.cos(np.radians(angles)), np.sin(np.radians(angles)), 0
    for density, radius, x, y in DISCS:
        offsets = places / side - x * cosines - y * sines
        sinogram += 2 * side * density * np.sqrt(np.maximum(radius**2 - offsets**2, 0))
    return sinogram.astype("f4"), angles


def one_slice() -> Iterator[Row]:
    sinogram, angles = discs(1024, 720)
    ours = {"fbp": partial(ff.reconstruct, sinogram, angles, method="fbp")}
    theirs = partial(iradon, sinogram, angles)
    yield from against(ours, {"iradon": theirs}, 1024**2, 10, rounds=1)
    gap = float(abs(ours["fbp"]()["image"] - theirs()).max())
    yield Row("fbp: the largest difference from iradon", gap, at_most=0.02)
    scan, options = (sinogram.T.copy(), 512), {"angles": np.radians(angles), "apply_log": False}
    peers = {
        "Algotom's DFI": partial(algotom.dfi_reconstruction, *scan, **options, ncore=1),
        "Algotom's FBP": partial(algotom.fbp_reconstruction, *scan, **options, gpu=False, ncore=1),
    }
    yield from against(ours, peers, 1024**2, 1, rounds=3)


def sweeps() -> Iterator[Row]:
    sinogram, angles = discs(1024, 720)
    solve = partial(ff.reconstruct, angles=angles, sweeps=2, epsilon=0)
    stack = np.stack([sinogram] * SLAB)
    together, alone, peer = race(
        partial(solve, stack),
        partial(solve, sinogram),
        partial(iradon_sart, sinogram, angles),
        rounds=0,
    )
    detail = f"{together / SLAB / 2:.2f} s against {alone / 2:.2f} s for each slice"
    yield Row(
        "a sweep of 16 slices together, over one by one", SLAB * alone / together, 4, detail=detail
    )
    yield Row("the same over one of iradon_sart", 2 * SLAB * peer / together, 5)


def whole_scans() -> Iterator[Row]:
    """Time jobs from the counts of a slab to OME-Zarr, and scale that to the whole height."""
    sinogram, angles = discs(2048, 1500)
    mean = np.broadcast_to(1e4 * np.exp(-sinogram.T[:, None] / 1500), (1500, SLAB, 2048))
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(source := Path(folder, "scan.h5"), "w") as file:
            file["exchange/data"] = np.random.default_rng(0).poisson(mean).astype("u2")
            file["exchange/data_white"] = np.full((1, SLAB, 2048), 10_000, "u2")
            file["exchange/theta"] = angles
        jobs = {
            "the recipe": "tomography",
            "fbp": [{"op": "reconstruct", "method": "fbp"}],
            "the iterative method": "reconstruct",
        }
        for number, (name, pipeline) in enumerate(jobs.items()):
            started = time.perf_counter()
            ff.run(pipeline, source, Path(folder, f"{number}.ome.zarr"), workers=1, progress=False)
            seconds = (time.perf_counter() - started) / SLAB
            label = f"core-hours for 2048 x 2048 x 1,500: {name}"
            yield Row(label, seconds * HEIGHT / 3600, detail=f"{seconds:.2f} s for each slice")


def measure() -> Iterator[Row]:
    numba.set_num_threads(1)
    warnings.simplefilter("ignore", ff.AdviceWarning)
    for count in 1, SLAB:  # This compiles.
        ff.reconstruct(np.stack([discs(64, 90)[0]] * count), sweeps=2, epsilon=0)
    with cores(1):
        yield from one_slice()
        yield from sweeps()
        yield from whole_scans()
