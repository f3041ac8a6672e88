"""Raster options that are given as arrays: tasks have no file to identify them by or to read."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from facetflow.io.chunking import default_tile
from facetflow.raster import boxes
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.boxes import Shape
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.tiling.context import Scratch
from facetflow.tiling.executors import Executor

if TYPE_CHECKING:
    import dask.array as da

CHUNK = 512  # The side of the chunks of a copy in scratch storage.


def content_digest(raster: AlignedRaster, executor: Executor) -> str:
    """Return a hash of an array's values, which is the same however the array is chunked."""
    pieces = _in_fixed_pieces(raster)
    ones = (1,) * pieces.ndim
    hashes = pieces.map_blocks(_hash_piece, chunks=ones, meta=np.empty((0,) * pieces.ndim, "S64"))
    computed = hashes.compute(scheduler=_scheduler(raster, executor))
    return hashlib.sha256(computed.tobytes()).hexdigest()


def _hash_piece(values: np.ndarray) -> np.ndarray:
    digest = hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
    return np.full((1,) * values.ndim, digest, "S64")


def needs_copy(raster: AlignedRaster, executor: Executor) -> bool:
    """Return whether tasks cannot simply index the array: it is lazy, or they run elsewhere."""
    on_cluster = isinstance(raster.stored, np.ndarray) and executor.is_remote
    return on_cluster or is_dask_array(raster.stored)


def as_read(raster: AlignedRaster, executor: Executor) -> AlignedRaster:
    """Return the raster with the chunks that tasks will read: those of its copy, if it gets one."""
    return (
        replace(raster, stored_chunks=_copy_chunks(raster))
        if needs_copy(raster, executor)
        else raster
    )


def readable_by_tasks(
    rasters: Mapping[str, AlignedRaster], scratch: Scratch, executor: Executor
) -> dict[str, AlignedRaster]:
    """Return the rasters, after copying to scratch storage those that tasks could not read."""
    return {
        name: _copy_to_scratch(each, scratch, executor) if needs_copy(each, executor) else each
        for name, each in rasters.items()
    }


def _copy_to_scratch(raster: AlignedRaster, scratch: Scratch, executor: Executor) -> AlignedRaster:
    """Store an array where every task can read it, and return the raster that reads from there."""
    import dask.array as da

    name = f"option-{raster.decoder.name}"
    copy = scratch.array(name, raster.stored.shape, raster.dtype, _copy_chunks(raster))
    # A resumed job copies it again, which costs no more than checking the earlier copy would.
    da.store(_in_fixed_pieces(raster), copy, lock=False, scheduler=_scheduler(raster, executor))
    scratch.require(copy, [boxes.whole(copy.shape)])
    return replace(as_read(raster, executor), stored=copy, decoder=raster.decoder.for_decoded())


def _copy_chunks(raster: AlignedRaster) -> Shape:
    in_plane = range(len(raster.shape))[-2:]
    sizes = zip(raster.image_axes, raster.stored.shape, strict=True)
    return tuple(min(size, CHUNK) if axis in in_plane else 1 for axis, size in sizes)


def _in_fixed_pieces(raster: AlignedRaster) -> da.Array:
    return raster.decoded(default_tile(raster.stored.shape, _copy_chunks(raster)))


def _scheduler(raster: AlignedRaster, executor: Executor) -> object:
    """Return where to compute: an array in memory here, and a lazy one on the job's cluster."""
    return executor.dask_scheduler if is_dask_array(raster.stored) else "synchronous"
