"""Tell and compute Dask arrays. Dask is imported late, as that takes longer than a small job."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr
    from numpy.typing import ArrayLike


def is_dask_array(value: object) -> TypeGuard[da.Array]:
    """Return whether the value is a Dask array. There is none until Dask has been imported."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def computed_here(values: ArrayLike) -> np.ndarray:
    """Return the values, computed in this thread if they are lazy."""
    import dask

    # The method `compute` of nd2's arrays closes their file, while other threads may read it.
    return np.asanyarray(dask.compute(values, scheduler="synchronous")[0])


def with_plain_graph(variable: xr.Variable) -> xr.Variable:
    """Merge the layers of a graph, which may be one a plane, and are all visited by each slice."""
    import dask

    return variable.copy(data=dask.optimize(variable.data)[0]) if variable.chunks else variable
