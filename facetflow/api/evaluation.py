"""Apply an operation to an array that the user holds: at once for NumPy, and lazily for Dask."""

import contextlib
import functools
import itertools
import operator
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io import array_rasters
from facetflow.io.opened_arrays import parts_of
from facetflow.io.shared_storage import check_shared_storage
from facetflow.io.source_files import OPTION_SOURCES, sources_of
from facetflow.io.store.scratch import StoredScratch
from facetflow.jobs import geometry
from facetflow.jobs.fusion import fuse
from facetflow.jobs.pipelines import Pipeline, Step
from facetflow.operations.binding import check_input
from facetflow.operations.declaration import Operation
from facetflow.operations.raster_options import open_raster_options
from facetflow.raster import boxes
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.arrays import ReadableArray, read_chunk
from facetflow.raster.boxes import Box
from facetflow.raster.images import ImageLike, as_image, as_labelled
from facetflow.raster.matching import ImageToMatch
from facetflow.raster.parts import Parts
from facetflow.tiling.cluster import current_executor
from facetflow.tiling.context import ImageContext
from facetflow.tiling.overlap import map_tiles

CHUNK = 256  # Of the stored copy of a lazy image.
COSTLY = "-costly"  # In the names of the Dask tasks of an operation that is not `is_cheap`.
MOST_OF_DISK = 0.25  # The share of its free space that an input may take, to be computed only once.


def evaluate(operation: Operation, source: ImageLike) -> xr.Dataset:
    """Return the operation's variables, with the input's dimensions and metadata."""
    labelled = as_labelled(source)
    image = as_image(labelled)
    operation = operation.with_order_found(image, ImageContext(image.data))
    image = image.transpose(*operation.dimension_order(image))
    check_input(operation, image)
    is_named = isinstance(source, xr.DataArray | xr.Dataset)
    opened = open_raster_options(operation, ImageToMatch(image, labelled.dims, is_named))
    rasters = {name: each.aligned_with(image) for name, each in opened.items()}
    if operation.whole_planes:
        operation = operation.with_shape_found(image, ImageContext(image.data, rasters=rasters))
    pipeline = Pipeline((Step(operation, None, "image", operation.wanted),))
    pipeline, _, result = geometry.describe(pipeline, image)
    operation = pipeline.steps[0].operation
    files = [str(file) for each in opened.values() for file in each.files]
    context = context_of(operation, image, rasters, parts_of(labelled, image.dims))
    function, pixels = fuse(pipeline, [image], context, [context.rasters]), image.data
    if context.pixels is not pixels:  # The copy spares computing the input once more.
        files += map(str, sources_of(image))
        pixels = _lazy_copy(context.pixels, pixels)
    function = function if operation.is_cheap else replace(function, name=function.name + COSTLY)
    result = result.copy(data=map_tiles(function, pixels)).assign_attrs(function.attrs)
    if files:
        result.encoding[OPTION_SOURCES] = files
    in_order = operation.whole_planes or image.dims == labelled.dims
    return result if in_order else result.transpose(*labelled.dims)


def context_of(
    operation: Operation,
    image: xr.DataArray,
    rasters: Mapping[str, AlignedRaster],
    parts: Parts | None = None,
) -> ImageContext:
    """Return the context of an image outside a job. A lazy one is not brought into memory."""
    pixels = image.data
    if not isinstance(pixels, da.Array):
        return ImageContext(pixels, rasters=rasters, is_source=True)
    store = functools.partial(_context_in_scratch, pixels, rasters, parts)
    if operation.spans_image and not operation.stores_selectively:
        return store([boxes.whole(pixels.shape)])
    if operation.spans_image and _is_worth_storing(pixels):
        with contextlib.suppress(InputError):  # The workers share no storage.
            return store([boxes.whole(pixels.shape)])
    context = ImageContext(pixels, rasters=rasters, store=store, parts=parts, is_source=True)
    return replace(context, planes_per_read=pixels.chunksize[:-2])


def _is_worth_storing(pixels: da.Array) -> bool:
    """Return whether a costly operation computes these pixels, and the disk has room for them."""
    if not any(f"{COSTLY}-" in str(name) for name in pixels.__dask_graph__().layers):
        return False
    folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    return bool(pixels.nbytes <= MOST_OF_DISK * shutil.disk_usage(folder).free)


def _context_in_scratch(
    pixels: da.Array,
    rasters: Mapping[str, AlignedRaster],
    parts: Parts | None,
    needed: Iterable[Box],
) -> ImageContext:
    """Compute boxes of a lazy image into scratch storage, since a solve reads each many times."""
    executor, scratch = current_executor(), StoredScratch.temporary()
    remedy = "point Dask's temporary-directory at storage that all workers share, or use ff.run"
    check_shared_storage(executor, [], scratch.lease, remedy)
    copy = scratch.array("input", pixels.shape, pixels.dtype, (CHUNK, CHUNK))
    # No two tasks may write to one chunk of the copy.
    sides = (boxes.round_up(size, CHUNK) for size in pixels.chunksize[-2:])
    tiles = pixels.rechunk((*pixels.chunksize[:-2], *sides))
    is_needed = np.zeros(tiles.numblocks, bool)
    for box in needed:
        is_needed[boxes.cells_under(box, tiles.chunksize)] = True
    copied = list(
        itertools.compress(boxes.split(boxes.whole(tiles.shape), tiles.chunksize), is_needed.flat)
    )
    write = dask.delayed(functools.partial(operator.setitem, copy))
    dask.compute(*map(write, copied, tiles.to_delayed()[is_needed]))
    scratch.require(copy, copied)
    rasters = array_rasters.readable_by_tasks(rasters, scratch, executor)
    return ImageContext(
        copy, scratch, executor=executor, rasters=rasters, parts=parts, is_source=True
    )


def _lazy_copy(copy: ReadableArray, original: da.Array) -> da.Array:
    """Return a Dask array in the original's chunks that reads the copy."""
    read = functools.partial(read_chunk, copy)
    meta = np.empty((0,) * original.ndim, original.dtype)
    return da.map_blocks(read, chunks=original.chunks, meta=meta, name=f"copy-{uuid.uuid4().hex}")
