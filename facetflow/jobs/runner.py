"""Run an operation from a source to a target."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import dask.array as da

from facetflow.io import reading, writing
from facetflow.io.source import Pixels
from facetflow.io.zarr_access import TileWriter
from facetflow.io.zarr_writer import Layout
from facetflow.jobs.cluster import Report, connect
from facetflow.jobs.progress import Progress
from facetflow.operations.datasets import describe
from facetflow.operations.declaration import WindowOperation
from facetflow.tiling import boxes
from facetflow.tiling.blocks import Stencil
from facetflow.tiling.boxes import Box
from facetflow.tiling.regions import Tiling
from facetflow.tiling.sampling import Sampler


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    variable: str | None = None
    level: int = 0
    nodata: float | None = None
    tile: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    overwrite: bool = False
    zarr_format: int = 3


def run(
    operation: WindowOperation, source: str | Path, target: str | Path, options: JobOptions
) -> None:
    """Read, compute and write, with a progress bar."""
    found = reading.find_source(source, options.variable, options.level, options.nodata)
    image, pixels = found.lazy(options.tile), found.pixels
    stencil = operation.stencil(image, Sampler(pixels, image.data.chunksize[:-2]))
    tiling = Tiling(image.shape, image.data.chunksize, pixels.chunks, stencil.halo)

    def fine(shape: tuple[int, ...]) -> tuple[int, ...]:
        return boxes.shape_of(boxes.zoomed(boxes.whole(shape), stencil.zoom))

    blank = {
        name: da.empty(fine(image.shape), dtype=dtype, chunks=-1)
        for name, dtype in stencil.dtypes.items()
    }
    result = describe(operation, image, blank)
    store = writing.claim(result, {found.location}, target, overwrite=options.overwrite)
    with connect(options.workers, options.scheduler) as executor:
        store.create(result, Layout(options.zarr_format, fine(tiling.tile)))
        task = _RegionTask(pixels, stencil, tiling, store.arrays(list(blank)))
        with Progress(image.size) as progress:
            for _ in executor.map(task, tiling.regions(executor.workers), progress.advance):
                pass
    store.finish()


@dataclass(frozen=True)
class _RegionTask:
    pixels: Pixels
    stencil: Stencil
    tiling: Tiling
    writers: Mapping[str, TileWriter]

    def __call__(self, region: Box, report: Report) -> None:
        tiles = list(boxes.cells(region, self.tiling.tile))
        for pixels, held, tile in self.tiling.walk(self.pixels, tiles):
            for name, result in self.stencil.apply(pixels, held, tile).items():
                self.writers[name][boxes.zoomed(tile, self.stencil.zoom)] = result
            report(boxes.size_of(tile))
