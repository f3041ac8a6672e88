"""Have xarray encode a dataset's metadata and its small variables, and leave out its images.

`to_zarr(compute=False)` does that too, but only for Dask arrays.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from xarray.backends import ZarrStore
from xarray.backends.common import ArrayWriter
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from facetflow.raster.placeholder import Placeholder


def encoded_files(dataset: xr.Dataset, zarr_format: int) -> dict[str, bytes]:
    """Return the files of a consolidated store, which has no chunks for a `Placeholder`."""
    for name in dataset.variables:
        if not isinstance(name, str):
            raise TypeError(f"the name {name!r} is not a string")
    files: dict[str, Buffer] = {}
    store = _Store.open_group(
        MemoryStore(files), mode="w-", consolidate_on_close=True, zarr_format=zarr_format
    )
    dataset.dump_to_store(store, writer=_Writer())
    store.close()
    return {name: content.to_bytes() for name, content in files.items()}


class _Store(ZarrStore):
    __slots__ = ()

    def encode_variable(self, variable: xr.Variable, name: Hashable = None) -> xr.Variable:
        """Learn from a single pixel how a placeholder's type and attributes are stored."""
        if not isinstance(variable.data, Placeholder):
            return super().encode_variable(variable, name)
        zero = np.zeros((1,) * variable.ndim, variable.dtype)
        pixel = xr.Variable(variable.dims, zero, variable.attrs, variable.encoding)
        pixel = super().encode_variable(pixel, name)
        empty = Placeholder(variable.shape, pixel.dtype)
        return xr.Variable(pixel.dims, empty, pixel.attrs, pixel.encoding)


class _Writer(ArrayWriter):
    __slots__ = ()

    def add(self, source: object, target: object, region: object = None) -> None:
        if not isinstance(source, Placeholder):
            super().add(source, target, region)
