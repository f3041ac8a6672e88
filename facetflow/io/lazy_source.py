"""A user's own array, as stackstac, odc-stac or bioio give one, as the source of a job."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.chunking import default_tile
from facetflow.io.formats.ome_axes import spare_axes
from facetflow.io.inventory import Inventory
from facetflow.io.locations import Location
from facetflow.io.opened_arrays import parts_of
from facetflow.io.pickled_once import PickledOnce
from facetflow.io.source import ReadOptions, Source
from facetflow.io.source_files import sources_of
from facetflow.raster import dimensions, images
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dask_arrays import computed_here, is_dask_array
from facetflow.raster.grid.conventions import with_grid_mapping

if TYPE_CHECKING:
    import dask.array as da

LOCATION = Location("array://source")


def is_array(source: object) -> bool:
    return isinstance(source, xr.DataArray | xr.Dataset | np.ndarray) or is_dask_array(source)


def source_of(array: images.ImageLike, options: ReadOptions, for_ome: bool = False) -> Source:
    """Describe an array. No listing shows whether its values change, so a job checks its reads."""
    from dask.base import is_dask_collection
    from distributed import futures_of

    options.check_level(LOCATION, 1)
    if isinstance(array, xr.Dataset):
        name = dimensions.choose_variable(
            dimensions.images_in(array), options.variable, "the dataset"
        )
        array = with_grid_mapping(array[name], array.variables, array.attrs)
    is_named, image = isinstance(array, xr.DataArray), images.as_labelled(array)
    files = sources_of(image)
    if for_ome and not options.axes:
        image = image.squeeze(spare_axes(image))
    if not is_dask_collection(image):
        chunks = default_tile(image.shape, (1,) * image.ndim)
        image = image.chunk(dict(zip(image.dims, chunks, strict=True)))
    if futures_of(image.data):
        raise InputError("a job cannot read an array that is persisted on a cluster; use ff.save")
    packing = images.packing_in_memory(image)
    source = Source(
        LOCATION,
        _ComputedByBoxes(PickledOnce(image.data), image.shape, image.dtype),
        image.data.chunksize,
        image.dims,
        replace(packing, nodata=(*options.nodata_values, *packing.nodata)),
        dict(image.coords.variables),
        images.unpacked_attributes(image),
        "image" if image.name in (None, image.data.name) else str(image.name),
        encoding=images.packing_of_source(image, packing),
        list_chunks=lambda: Inventory("", 0, shows_changes=False),
        files=files,
        is_composite=True,
        stored_parts=parts_of(image, image.dims),
    )
    return replace(source.with_options(options), dims_are_guessed=not (is_named or options.axes))


@dataclass(frozen=True)
class _ComputedByBoxes:
    """Each task computes the chunks that it needs, in its own thread."""

    array: PickledOnce[da.Array]
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return computed_here(self.array.value[box])
