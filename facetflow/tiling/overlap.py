"""Apply a stencil to an array in memory or to a Dask array, with the result of one whole call."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import overlap
from dask.base import tokenize
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.tiling.blocks import Arrays, BlockFunction


def map_tiles(stencil: BlockFunction, image: Any) -> dict[str, Any]:
    """Apply a stencil to every plane of a NumPy array at once, or of a Dask array lazily.

    Lazy results have the input's chunks, and all outputs of a tile come from one call. This is
    `map_overlap` in its two halves, since that takes only one output and rechunks silently.
    """
    if not isinstance(image, da.Array):
        return stencil.apply(image, boxes.whole(image.shape), boxes.whole(image.shape))
    *leading, rows, columns = image.chunks
    plane = merge_thin(rows, stencil.halo), merge_thin(columns, stencil.halo)
    if stencil.plane:
        leading = [(1,) * size for size in image.shape[:-2]]
        plane = (sum(rows),), (sum(columns),)
    tiles = image.rechunk((*leading, *plane))
    depths = [0] * len(leading) + [stencil.halo if len(each) > 1 else 0 for each in plane]
    padded = overlap(tiles, dict(enumerate(depths)), boundary="none", allow_rechunk=False)
    task = _TileTask(stencil, tuple((0, *itertools.accumulate(each)) for each in tiles.chunks))
    name = f"{stencil.name}-{tokenize(task, padded.name)}"
    nothing = np.empty((0,) * image.ndim, object)

    def finer(chunks: Any) -> Any:
        if stencil.plane:
            return (*leading, *((size,) for size in stencil.plane))
        return (*leading, *(tuple(size * stencil.zoom for size in axis) for axis in chunks[-2:]))

    results = da.map_blocks(task, padded, chunks=finer(tiles.chunks), meta=nothing, name=name)
    picked = {
        output: results.map_blocks(operator.getitem, output, meta=nothing.astype(dtype))
        for output, dtype in stencil.dtypes.items()
    }
    return {output: array.rechunk(finer(image.chunks)) for output, array in picked.items()}


def merge_thin(sizes: Sequence[int], halo: int) -> tuple[int, ...]:
    """Join neighbouring chunks until each can supply a whole halo, or only one is left."""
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
    stencil: BlockFunction
    cuts: tuple[tuple[int, ...], ...]  # Along each axis, where tiles start and the last ends.

    def __call__(self, pixels: NDArray[Any], block_id: tuple[int, ...] = ()) -> Arrays:
        pairs = zip(block_id, self.cuts, strict=True)
        tile = tuple(slice(cuts[index], cuts[index + 1]) for index, cuts in pairs)
        held = boxes.widen(tile, self.stencil.halo, [cuts[-1] for cuts in self.cuts])
        return self.stencil.apply(pixels, held, tile)
