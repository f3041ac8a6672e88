"""Apply a block function plane by plane and tile by tile, with the result of one whole call."""

import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.array.overlap import overlap
from dask.base import tokenize
from numpy.typing import NDArray

Arrays: TypeAlias = dict[str, NDArray[Any]]
Dtypes: TypeAlias = Mapping[str, np.dtype[Any]]


@dataclass(frozen=True)
class Place:
    """Where a block lies in the image: its plane's leading indices, and its first pixel."""

    plane: tuple[int, ...]
    row: int
    column: int


# A block function treats its array as a whole image, and returns arrays of the same shape.
Block: TypeAlias = Callable[[NDArray[Any], Place], Arrays]


def map_tiles(block: Block, image: Any, halo: int, dtypes: Dtypes, label: str) -> dict[str, Any]:
    """Apply `block` to every plane of a NumPy array at once, or of a Dask array lazily.

    `halo` is the distance beyond which a pixel cannot affect another. Lazy results have the
    input's chunks, and all outputs of a tile come from one call.
    """
    if not isinstance(image, da.Array):
        return _map_planes(block, image, (0,) * image.ndim, dtypes)
    *leading, rows, columns = image.chunks
    tiles = image.rechunk((*leading, merge_thin(rows, halo), merge_thin(columns, halo)))
    depths = [0] * len(leading) + [halo if len(each) > 1 else 0 for each in tiles.chunks[-2:]]
    padded = overlap(tiles, dict(enumerate(depths)), boundary="none", allow_rechunk=False)
    task = _TileTask(block, tuple(map(edges, tiles.chunks)), tuple(depths), dict(dtypes))
    name = f"{label}-{tokenize(task, padded.name)}"
    nothing = np.empty((0,) * image.ndim, object)
    results = da.map_blocks(task, padded, chunks=tiles.chunks, meta=nothing, name=name)
    return {
        output: results.map_blocks(operator.getitem, output, meta=nothing.astype(dtype)).rechunk(
            image.chunks
        )
        for output, dtype in dtypes.items()
    }


def edges(sizes: Sequence[int]) -> tuple[int, ...]:
    """Return where chunks of these sizes start, and where the last one ends."""
    return (0, *itertools.accumulate(sizes))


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


def _map_planes(block: Block, image: NDArray[Any], origin: Sequence[int], dtypes: Dtypes) -> Arrays:
    *first_plane, row, column = origin
    leading = image.shape[:-2]

    def compute(index: tuple[int, ...]) -> Arrays:
        plane = tuple(map(operator.add, first_plane, index))
        return block(image[index], Place(plane, row, column))

    if all(size == 1 for size in leading):
        only = compute((0,) * len(leading))
        return {name: only[name].reshape(image.shape) for name in dtypes}
    outputs = {name: np.empty(image.shape, dtype) for name, dtype in dtypes.items()}
    for index in np.ndindex(leading):
        results = compute(index)
        for name, output in outputs.items():
            output[index] = results[name]
    return outputs


@dataclass(frozen=True)
class _TileTask:
    """Run the block function on one tile with its halo, and trim what the cut disturbed."""

    block: Block
    edges: tuple[tuple[int, ...], ...]
    depths: tuple[int, ...]
    dtypes: Dtypes

    def __call__(self, padded: NDArray[Any], block_id: tuple[int, ...] = ()) -> Arrays:
        origin, core = [], []
        for index, cuts, depth in zip(block_id, self.edges, self.depths, strict=True):
            start, stop = cuts[index : index + 2]
            before = depth if index else 0
            origin.append(start - before)
            core.append(slice(before, before + stop - start))
        results = _map_planes(self.block, padded, origin, self.dtypes)
        return {name: result[tuple(core)] for name, result in results.items()}
