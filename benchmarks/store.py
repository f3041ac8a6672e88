"""Two cores, 12288 x 12288 noisy float32, Zarr to Zarr with default settings."""

import contextlib
import io
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr
from dask_image.ndfilters import median_filter
from zarr.codecs import BloscCodec

import facetflow as ff
from benchmarks.harness import Row, cores, noisy_terrain, race, rates
from facetflow.cli import main

SIDE, CHUNK = 12288, 2048


def create(path: Path, shape: tuple[int, int], chunk: int = CHUNK) -> zarr.Array:
    codec = BloscCodec(cname="lz4", shuffle="shuffle")
    return zarr.create_array(
        path, shape=shape, chunks=(chunk, chunk), dtype="f4", fill_value=np.nan, compressors=codec
    )


def write_mosaic(path: Path, shape: tuple[int, int], chunk: int = CHUNK) -> None:
    array = create(path, shape, chunk)
    for top in range(0, shape[0], CHUNK):
        for left in range(0, shape[1], CHUNK):
            array[top : top + CHUNK, left : left + CHUNK] = noisy_terrain(CHUNK, top, left)


def command(*arguments: object) -> None:
    """Run the facetflow command in this process, silently."""
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        status = main([str(each) for each in arguments])
    if status:
        raise RuntimeError(said.getvalue())


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, cores(2), dask.config.set(num_workers=2):
        source, target = Path(folder, "source.zarr"), Path(folder, "target.zarr")
        write_mosaic(source, (SIDE, SIDE))

        def ours() -> None:
            command("relax", source, target)
            shutil.rmtree(target)

        def with_dask(function: Callable[[da.Array], da.Array]) -> None:
            da.store(function(da.from_zarr(source)), create(target, (SIDE, SIDE)), lock=False)
            shutil.rmtree(target)

        def lazily() -> None:
            ff.save(ff.relax(ff.open(source)), target)
            shutil.rmtree(target)

        def outside_a_mask() -> None:
            command("robust", source, target, "--where", mask)
            shutil.rmtree(target)

        mask = Path(folder, "mask.zarr")
        zarr.create_array(mask, shape=(SIDE, SIDE), chunks=(CHUNK, CHUNK), dtype=bool)[0, 0] = True
        relax, copy, graph, masked = race(
            ours, lambda: with_dask(lambda image: image), lazily, outside_a_mask
        )
        (median,) = race(lambda: with_dask(lambda image: median_filter(image, size=3)), rounds=0)
        corner = ff.open(source)[:CHUNK, :CHUNK].values
        (recipe,) = race(
            lambda: command("run", "elevation", source, target, "--overwrite"), rounds=0
        )
        (kernel,) = race(lambda: ff.denoise(corner), rounds=1)
    pixels = SIDE**2
    yield Row("relax over a Dask copy", copy / relax, 0.7, detail=rates(pixels, relax, copy))
    yield Row(
        "relax over dask-image's median", median / relax, 6, detail=rates(pixels, relax, median)
    )
    yield Row("the same as one graph, by save", copy / graph, detail=rates(pixels, graph, copy))
    label = "robust with a mask of one pixel over that copy"
    yield Row(label, copy / masked, detail=rates(pixels, masked, copy))
    alone = kernel * pixels / corner.size / 2
    label = "the elevation recipe over twice one core's denoise"
    yield Row(label, alone / recipe, detail=rates(pixels, recipe, alone))
