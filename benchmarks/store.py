"""Two cores, 10240 x 10240 float32, Zarr to Zarr in this process, with default settings."""

import contextlib
import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import tensorstore
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

import facetflow as ff
from benchmarks.harness import Row, against, cores, noisy_terrain, race, rates
from facetflow.cli import main
from facetflow.raster.boxes import Shape, padded

SIDE, CHUNK, NOISE = 10240, 2048, 0.1
GROUND = "FACETFLOW_BENCH_GROUND"  # In the environment: the path of an elevation model.


def create(path: Path, shape: Shape, chunk: int = CHUNK, fill: float = np.nan) -> zarr.Array:
    codec = BloscCodec(cname="lz4", shuffle="shuffle")
    chunks = padded((chunk, chunk), len(shape), 1)
    return zarr.create_array(
        path, shape=shape, chunks=chunks, dtype="f4", fill_value=fill, compressors=codec
    )


def ground(side: int = SIDE) -> NDArray[np.float32]:
    """Return real ground, mirrored up to this size and with noise; or else made-up hills."""
    if GROUND not in os.environ:
        print(f"  (made-up ground; set {GROUND} to the path of an elevation model)")
        return noisy_terrain(side)
    real = ff.fill(ff.open(os.environ[GROUND]))["image"].values[:side, :side].astype("f4")
    mirrored = np.pad(real, [(0, side - size) for size in real.shape], "symmetric")
    return mirrored + NOISE * np.random.default_rng(0).standard_normal(mirrored.shape, np.float32)


def command(*arguments: object) -> None:
    """Run the facetflow command in this process, silently."""
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        status = main([str(each) for each in arguments])
    if status:
        raise RuntimeError(said.getvalue())


def tensorstore_copy(source: Path, target: Path, sync: bool) -> None:
    """Copy into chunks like ours. With `sync`, which is its default, it waits for the disk too."""
    context = tensorstore.Context({"data_copy_concurrency": {"limit": 2}, "file_io_sync": sync})
    create(target, (SIDE, SIDE))
    read, written = (
        tensorstore.open({"driver": "zarr3", "kvstore": each.as_uri()}, context=context).result()
        for each in (source, target)
    )
    written.write(read).result()


def dask_copy(source: Path, target: Path) -> None:
    da.store(da.from_zarr(source, chunks=CHUNK), create(target, (SIDE, SIDE)), lock=False)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, cores(2), dask.config.set(num_workers=2):
        image, target = ground(), Path(folder, "target.zarr")

        def tidy() -> None:
            shutil.rmtree(target)
            os.sync()

        def lazily(source: Path) -> None:
            ff.save(ff.relax(ff.open(source)), target)

        for chunk in (256, CHUNK):
            create(source := Path(folder, f"{chunk}.zarr"), image.shape, chunk)[:] = image
            os.sync()
            copy = {"TensorStore's copy": partial(tensorstore_copy, source, target, True)}
            unflushed = {
                "TensorStore's unflushed copy": partial(tensorstore_copy, source, target, False),
                "Dask's unflushed copy": partial(dask_copy, source, target),
            }
            ours = {f"relax from chunks of {chunk}": partial(command, "relax", source, target)}
            yield from against(ours, copy, image.size, 0.6, tidy=tidy)
            yield from against(ours, unflushed, image.size, 0.55, rounds=2, tidy=tidy)

        mask = Path(folder, "mask.zarr")
        zarr.create_array(mask, shape=image.shape, chunks=(CHUNK, CHUNK), dtype=bool)[0, 0] = True
        ours = {
            "relax as one graph, by save,": partial(lazily, source),
            "robust on one pixel": partial(command, "robust", source, target, "--where", mask),
        }
        yield from against(ours, copy, image.size, rounds=2, tidy=tidy)
        elevation = partial(command, "run", "elevation", source, target, "--overwrite")
        elevation("--region", "0:64,0:64")  # Compiles, if need be.
        (recipe,) = race(elevation, rounds=0)
        (kernel,) = race(partial(ff.denoise, image[:CHUNK, :CHUNK]), rounds=1)
    alone = kernel * image.size / CHUNK**2 / 2
    label = "the elevation recipe over twice one core's denoise"
    yield Row(label, alone / recipe, 0.85, detail=rates(image.size, recipe, alone))
