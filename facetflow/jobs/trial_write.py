"""Store a sample of each variable as a job would, to measure what its target costs."""

import contextlib
import functools
import math
import tempfile
import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass

import dask
import numpy as np
import xarray as xr

from facetflow.errors import JobError
from facetflow.io.chunking import default_tile
from facetflow.io.formats.gdal.cog import CogStore
from facetflow.io.formats.gdal.cog_pixels import CogLevel
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.formats.single_file import SingleFileStore
from facetflow.io.formats.tiled_tiff.coding import Coding
from facetflow.io.formats.tiled_tiff.levels import Level
from facetflow.io.locations import Location
from facetflow.io.output_options import OutputOptions
from facetflow.io.store.journal import Journal
from facetflow.io.store.layout import Layout, compressors, create_array, fill_value
from facetflow.io.store.lease import Lease
from facetflow.io.store.objects import write_object
from facetflow.io.store.result import ResultStore
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.description import RasterDescription
from facetflow.raster.downsampling.downsampler import Downsampler, level_shapes
from facetflow.tiling.executors import Result

# For each task, of storage that is not tried: a server, or a folder that takes no file.
ASSUMED_BYTES_PER_SECOND, ASSUMED_SECONDS_PER_OBJECT = 100e6, 0.05
COPIED_TILES = 8  # Of a TIFF, to measure a copy with.


@dataclass(frozen=True)
class WriteCost:
    task_seconds: float = 0.0  # The workers share these.
    client_seconds: float = 0.0  # These pass after the last task.
    stored_bytes: float = 0.0

    def __add__(self, other: "WriteCost") -> "WriteCost":
        return WriteCost(*np.add(astuple(self), astuple(other)).tolist())


@dataclass(frozen=True)
class WriteTrial:
    """How a job stores its result."""

    result: xr.Dataset  # Only its metadata is used.
    layout: Layout
    kind: type[ResultStore]
    target: Location | None
    tiles: int  # Those that are computed.
    share: float  # Of the result's pixels, that they hold.

    def cost(self, samples: Mapping[str, np.ndarray]) -> WriteCost:
        """Scale up from some values of each variable. Nothing that is written stays."""
        if not (self.target and self.target.scheme):
            with contextlib.suppress(OSError, JobError), _folder_near(self.target) as folder:
                return self._cost_in(Location.of(folder), samples)
        memory = Location.of(f"memory://facetflow-{uuid.uuid4().hex}")
        try:
            return self._cost_in(memory, samples)
        finally:
            memory.remove()

    def _cost_in(self, folder: Location, samples: Mapping[str, np.ndarray]) -> WriteCost:
        total = WriteCost()
        with Journal().holding(folder / "work", folder) as held:
            for number, (name, values) in enumerate(samples.items()):
                image = self.result[name]
                is_staged = issubclass(self.kind, SingleFileStore)
                options = None if is_staged else OutputOptions.of(image)
                array = _one_object(
                    folder / str(number), image.variable, self.layout, options, held
                )
                total += self._cost_of(image, values, array, held)
        return total

    def _cost_of(
        self, image: xr.DataArray, values: np.ndarray, array: ZarrArray, held: Lease
    ) -> WriteCost:
        index, whole = (0,) * image.ndim, boxes.whole(array.shape)
        block, file = np.resize(values, array.shape), array.object_location(index)
        chunks, shards = self.layout.chunks_and_shards(image.variable)
        blocks = self.tiles * math.prod(shards or chunks) / block.size  # Zarr fills up the edges.

        def write() -> None:
            held.flush([file] if write_object(array, held, index, block) else [])
            held.write(array.location / "record", b"")

        writing, pixels = _timed(write)[0], self.share * image.size
        if file.scheme:
            writing += ASSUMED_SECONDS_PER_OBJECT + file.size() / ASSUMED_BYTES_PER_SECOND
        tiles = WriteCost(blocks * writing, 0, pixels * file.size() / block.size)
        if not issubclass(self.kind, OmeZarrStore | SingleFileStore):
            return tiles
        coarser = sum(map(math.prod, level_shapes(image.shape)[1:])) / image.size
        raster = RasterDescription.of(image)
        halve, half = Downsampler(raster.packing, raster.quantity), boxes.coarsened(whole, 2)
        halving = _timed(lambda: halve(array[whole], half, array.shape))[0]
        seconds = tiles.task_seconds + (1 + coarser) * pixels * halving / block.size
        if issubclass(self.kind, OmeZarrStore):
            seconds += coarser * tiles.task_seconds
            return WriteCost(seconds, 0, (1 + coarser) * tiles.stored_bytes)
        of_format = CogLevel if issubclass(self.kind, CogStore) else Level
        coding = functools.partial(of_format, coding=Coding.of(OutputOptions.of(image)))
        tiff = _cost_of_tiff(values, (1 + coarser) * pixels, array.location / "tiles", held, coding)
        return WriteCost(seconds) + tiff


def _cost_of_tiff(
    values: np.ndarray, pixels: float, file: Location, held: Lease, coding: Callable[..., Level]
) -> WriteCost:
    """Tasks encode, write and check the tiles, and the client copies them into one file."""
    plane = values.reshape(1, 1, -1, values.shape[-1])
    level = coding(plane.shape, plane.dtype)
    tile = plane[boxes.whole(np.minimum(level.tile, plane.shape).tolist())]
    encoding, encoded = _timed(lambda: level.encode(tile))
    content = encoded * COPIED_TILES

    def copy() -> None:
        held.write(file, content)
        held.flush([file])
        file.checksum()

    copying = _timed(copy)[0] / COPIED_TILES
    if file.scheme:
        copying += len(encoded) / ASSUMED_BYTES_PER_SECOND
    count = pixels / tile.size
    return WriteCost(count * (encoding + copying), count * copying, count * len(encoded))


def _one_object(
    location: Location,
    image: xr.Variable,
    layout: Layout,
    options: OutputOptions | None,
    held: Lease,
) -> ZarrArray:
    """Create an array of one object like the image's, but no larger than a usual tile."""
    chunks, shards = layout.chunks_and_shards(image)
    shape = default_tile(shards or chunks, chunks if shards else (1,) * image.ndim)
    return create_array(
        location,
        held,
        shape=shape,
        dtype=image.dtype,
        chunks=chunks if shards else shape,
        shards=shape if shards else None,
        compressors=compressors(layout.zarr_format, options),
        fill_value=fill_value(image) or 0,
        zarr_format=layout.zarr_format,
    )


def _folder_near(target: Location | None) -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder on the target's disk, or else where Dask keeps such."""
    parents = (each for each in target.path.parents if each.is_dir()) if target else iter(())
    parent = next(parents, dask.config.get("temporary-directory", None))
    return tempfile.TemporaryDirectory(prefix=".facetflow-plan-", dir=parent)


def _timed(action: Callable[[], Result]) -> tuple[float, Result]:
    """Return the seconds of the faster of two runs, and the result."""
    taken = []
    for _ in range(2):
        started, result = time.perf_counter(), action()
        taken.append(time.perf_counter() - started)
    return min(taken), result
