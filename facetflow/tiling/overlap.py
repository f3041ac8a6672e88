"""Apply a block function to a NumPy array at once, or to a Dask array lazily."""

import itertools
import operator
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import dask.array as da
import numpy as np
from dask.array.overlap import overlap
from dask.base import tokenize

from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, Window
from facetflow.raster.boxes import Box, Halo, Index, Shape
from facetflow.tiling import wraparound
from facetflow.tiling.blocks import BlockFunction, Period

ChunkSizes = tuple[tuple[int, ...], ...]  # Along each axis, the length of every chunk.
Result = TypeVar("Result")


def map_tiles(
    function: BlockFunction, image: np.ndarray | da.Array
) -> dict[str, da.Array] | Arrays:
    """Return the function's outputs on a whole image; they are lazy if the image is."""
    if isinstance(image, da.Array):
        return _map_lazily(function, image)
    return function.on(image, boxes.whole(image.shape))


def _map_lazily(function: BlockFunction, image: da.Array) -> dict[str, da.Array]:
    """Return outputs with the input's chunks. All outputs of a tile come from one task.

    This is `map_overlap` in its two halves, since that takes only one output and rechunks silently.
    """
    halo = boxes.padded(function.halo, image.ndim, 0)
    if function.regridding.plane_shape:
        tiles = image.rechunk(boxes.padded((function.stack, -1, -1)[-image.ndim :], image.ndim, 1))
    else:
        tiles = image.rechunk(tuple(map(merge_thin_chunks, image.chunks, halo)))
    inputs = [tiles, *(each.raster.lazy(tiles.chunks) for each in function.side_inputs.values())]
    with_halos = [_with_halos(each, halo, function.period) for each in inputs]
    task = _TileTask(
        replace(function, side_inputs={}),  # Or every task would carry the whole rasters.
        raster_names=tuple(function.side_inputs),
        borders=_borders(tiles),
    )
    name = f"{function.name}-{tokenize(task, [each.name for each in with_halos])}"
    meta = np.empty((0,) * image.ndim, object)  # A chunk is a dict of all the outputs.
    chunks = _result_chunks(function, tiles.chunks)
    results = da.map_blocks(task, *with_halos, chunks=chunks, meta=meta, name=name)
    if not function.regridding.plane_shape:
        chunks = _result_chunks(function, image.chunks)
    return {
        output: results.map_blocks(operator.getitem, output, meta=meta.astype(dtype)).rechunk(
            chunks
        )
        for output, dtype in function.dtypes.items()
    }


def summarise_boxes(
    image: da.Array, cell: Shape, halo: int, summarise: Callable[[Window, Box], Result]
) -> list[tuple[Box, Result]]:
    """Compute an image once, and return a result for each box of a regular grid.

    `summarise` gets a window that covers the box with its halo.
    """
    tiles = image.rechunk(tuple(map(boxes.round_up, image.chunksize, cell)))
    halos = boxes.padded((halo, halo), image.ndim, 0)
    tiles = tiles.rechunk(tuple(map(merge_thin_chunks, tiles.chunks, halos)))
    borders, whole = _borders(tiles), boxes.whole(image.shape)

    def summarise_tile(pixels: np.ndarray, block_id: Index = ()) -> np.ndarray:
        tile, results = _tile_at(borders, block_id), np.empty((1,) * pixels.ndim, object)
        window = Window(boxes.widen(tile, halo, whole), pixels)
        results.fill([(box, summarise(window, box)) for box in boxes.split(tile, cell)])
        return results

    with_halos = _with_halos(tiles, halos, None)
    meta, name = np.empty((0,) * image.ndim, object), f"summarise-{uuid.uuid4().hex}"
    results = with_halos.map_blocks(summarise_tile, chunks=(1,) * image.ndim, meta=meta, name=name)
    return list(itertools.chain.from_iterable(results.compute().flat))


def _borders(tiles: da.Array) -> ChunkSizes:
    """Return, along each axis, where the chunks start and the last ends."""
    return tuple((0, *itertools.accumulate(sizes)) for sizes in tiles.chunks)


def _tile_at(borders: ChunkSizes, index: Index) -> Box:
    return tuple(slice(at[k], at[k + 1]) for k, at in zip(index, borders, strict=True))


def _with_halos(tiles: da.Array, halo: Halo, period: Period | None) -> da.Array:
    if period:
        around = _with_halos(wraparound.padded(tiles, period, halo[period.axis]), halo, None)
        return around.blocks[(*[slice(None)] * (tiles.ndim + period.axis), slice(1, -1))]
    depths = {axis: size if tiles.numblocks[axis] > 1 else 0 for axis, size in enumerate(halo)}
    return overlap(tiles, depths, boundary="none", allow_rechunk=False)


def _result_chunks(function: BlockFunction, chunks: ChunkSizes) -> ChunkSizes:
    zoom, plane_shape = function.regridding.zoom, function.regridding.plane_shape
    if plane_shape:
        return (*chunks[:-2], *((size,) for size in plane_shape))
    return (*chunks[:-2], *(tuple(size * zoom for size in axis) for axis in chunks[-2:]))


def merge_thin_chunks(sizes: Sequence[int], halo: int) -> tuple[int, ...]:
    """Join neighbouring chunks along an axis until each is as long as the halo, or one is left."""
    merged: list[int] = []
    pending = 0
    for size in sizes:
        pending += size
        if pending >= max(halo, 1):
            merged.append(pending)
            pending = 0
    return (*merged[:-1], merged[-1] + pending) if merged else (pending,)


@dataclass(frozen=True)
class _TileTask:
    """What Dask calls with a chunk of the image, and of each side input, with their halos."""

    function: BlockFunction
    raster_names: tuple[str, ...]
    borders: ChunkSizes

    def __call__(self, pixels: np.ndarray, *rasters: np.ndarray, block_id: Index = ()) -> Arrays:
        tile = _tile_at(self.borders, block_id)
        bounds = list(boxes.whole([at[-1] for at in self.borders]))
        if period := self.function.period:
            bounds[period.axis] = slice(-period.length, bounds[period.axis].stop + period.length)
        box = boxes.widen(tile, self.function.halo, tuple(bounds))
        windows = {n: Window(box, each) for n, each in zip(self.raster_names, rasters, strict=True)}
        return self.function.apply(Window(box, pixels), tile, windows)
