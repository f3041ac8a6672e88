"""Apply an operation to an array that the user holds: at once for NumPy, and lazily for Dask."""

from collections.abc import Mapping

import dask
import dask.array as da
import xarray as xr

from facetflow.io.source_files import OPTION_SOURCES
from facetflow.io.store.scratch import MemoryScratch, StoredScratch
from facetflow.operations.binding import bind
from facetflow.operations.declaration import Operation
from facetflow.operations.metadata import as_dataset
from facetflow.operations.raster_options import open_raster_options
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.images import ImageLike, as_image, as_labelled
from facetflow.raster.matching import ImageToMatch
from facetflow.tiling.context import ImageContext
from facetflow.tiling.executors import Threads
from facetflow.tiling.overlap import map_tiles


def evaluate(operation: Operation, source: ImageLike) -> xr.Dataset:
    """Return the operation's variables, with the input's dimensions and metadata."""
    labelled = as_labelled(source)
    image = as_image(labelled)
    is_named = isinstance(source, xr.DataArray | xr.Dataset)
    opened = open_raster_options(operation, ImageToMatch(image, labelled.dims, is_named))
    rasters = {name: each.aligned_with(image) for name, each in opened.items()}
    function = bind(operation, image, context_of(operation, image, rasters))
    result = as_dataset(operation, image, map_tiles(function, image.data))
    result.attrs.update(function.attrs)
    if files := [str(file) for each in opened.values() for file in each.files]:
        result.encoding[OPTION_SOURCES] = files
    in_order = operation.whole_planes or image.dims == labelled.dims
    return result if in_order else result.transpose(*labelled.dims)


def context_of(
    operation: Operation, image: xr.DataArray, rasters: Mapping[str, AlignedRaster]
) -> ImageContext:
    """Return the context of an image outside a job. A lazy one is not brought into memory."""
    pixels = image.data
    if not isinstance(pixels, da.Array):
        return ImageContext(pixels, MemoryScratch(), (1,) * (image.ndim - 2), rasters=rasters)
    if not operation.scratch_bytes(image):
        return ImageContext(pixels, MemoryScratch(), pixels.chunksize[:-2], rasters=rasters)
    threads = Threads(dask.config.get("num_workers", None))
    scratch = StoredScratch.temporary()
    return ImageContext(pixels, scratch, pixels.chunksize[:-2], threads, rasters=rasters)
