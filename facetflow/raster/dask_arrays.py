"""Tell a Dask array without importing Dask, which takes longer than a small job."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, TypeGuard

if TYPE_CHECKING:
    import dask.array as da


def is_dask_array(value: object) -> TypeGuard[da.Array]:
    """Return whether the value is a Dask array. There is none until Dask has been imported."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))
