"""Recognise an array that is still what `open` returned, and so has its source's parts."""

from dataclasses import replace

import xarray as xr

from facetflow.io.parts import PixelParts
from facetflow.io.pixels import Pixels
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.raster.dimensions import Dims
from facetflow.raster.packing import Packing, has_limits


def parts_of(array: xr.DataArray, order: Dims) -> PixelParts | None:
    """Return the parts of an opened mosaic, with its dimensions in this order."""
    # Attributes that were added since may change what its numbers mean.
    is_packed = Packing.from_attributes(array.attrs) != Packing()
    if not is_dask_array(array.data) or is_packed or has_limits({**array.encoding, **array.attrs}):
        return None
    # Any slice or sum has another name. `from_array` keeps what it reads in a layer of its own.
    layers = getattr(array.data.__dask_graph__(), "layers", {})
    for held in layers.get(f"original-{array.data.name}", {}).values():
        if isinstance(pixels := getattr(held, "value", held), Pixels):
            axes = array.get_axis_num(order)
            chunks = tuple(pixels.chunks[k] for k in axes)
            moved = replace(pixels, axes=tuple(pixels.axes[k] for k in axes), chunks=chunks)
            return PixelParts.of(moved)
    return None
