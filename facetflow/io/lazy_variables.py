"""xarray variables whose values are read when they are asked for, without Dask."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from facetflow.io.pixels import split_index
from facetflow.raster import boxes
from facetflow.raster.arrays import Attributes, ReadableArray


def lazy_variable(
    dims: Sequence[Hashable], array: ReadableArray, attrs: Attributes | None = None
) -> xr.Variable:
    return xr.Variable(dims, indexing.LazilyIndexedArray(_ByBoxes(array)), attrs)


class _ByBoxes(BackendArray):
    def __init__(self, array: ReadableArray) -> None:
        self.stored, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        parts = list(map(split_index, key, self.shape))
        box, remainder = tuple(span for span, _ in parts), tuple(rest for _, rest in parts)
        values = self.stored[box] if boxes.size_of(box) else np.empty(boxes.shape_of(box))
        return np.asarray(values[remainder], self.dtype)
