"""Choose the size of tiles and Dask chunks, so that they are made of whole stored chunks."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from facetflow.errors import InputError
from facetflow.raster.aligned_raster import Chunks
from facetflow.raster.boxes import Shape
from facetflow.raster.dimensions import Dims

# Smaller tiles spend more on scheduling and halos; larger ones only cost memory.
TILE_SIDE = 2048

# One side for the image plane, sizes for the last dimensions, or sizes by dimension name.
ChunkRequest: TypeAlias = int | Sequence[int] | Mapping[Hashable, int] | Mapping[str, int]


def default_tile(shape: Sequence[int], stored: Sequence[int], side: int = TILE_SIDE) -> Shape:
    """Return a tile of about `side ** 2` values that is made of whole stored chunks.

    It is about square in the plane, and takes in further planes only once it covers a whole one.
    """
    tile = [min(chunk, size) for chunk, size in zip(stored, shape, strict=True)]

    def grow(axis: int, length: float) -> None:
        tile[axis] = min(shape[axis], tile[axis] * max(1, int(length / tile[axis])))

    def longest_that_fits(axis: int) -> float:
        return side**2 / math.prod(tile) * tile[axis]

    grow(-1, min(side / math.sqrt(math.prod(tile[:-2])), longest_that_fits(-1)))
    for axis in (-2, -1, *reversed(range(len(shape) - 2))):
        grow(axis, longest_that_fits(axis))
    return tuple(tile)


def dask_chunks(asked: ChunkRequest | None, dims: Dims, shape: Shape, stored: Shape) -> Chunks:
    """Return the chunks that the user asked for, with `default_tile` along the other axes."""
    from dask.array.core import normalize_chunks

    default = default_tile(shape, stored)
    if asked is None:
        return default
    if isinstance(asked, Mapping):
        by_name: dict[Hashable, int] = dict(asked.items())
        if not set(by_name) <= set(dims):
            raise InputError(f"chunks names a dimension that is not among {tuple(dims)}")
        sizes = [by_name.get(dim, size) for dim, size in zip(dims, default, strict=True)]
    else:
        sizes = list(asked) if isinstance(asked, list | tuple) else [asked, asked]  # type: ignore[list-item]
    sizes = [*default[: max(len(dims) - len(sizes), 0)], *sizes]
    try:
        if any(isinstance(size, int) and size < 1 and size != -1 for size in sizes):
            raise ValueError
        return normalize_chunks(tuple(sizes), shape, dtype=np.float32)
    except (ValueError, TypeError) as error:
        raise InputError(f"chunks={asked!r} does not fit an image of shape {shape}") from error
