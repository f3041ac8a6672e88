"""The `.ff` accessor, which offers every operation on xarray's arrays and datasets."""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING

from facetflow.api.functions import FUNCTIONS
from facetflow.api.import_hook import when_imported

if TYPE_CHECKING:
    import xarray as xr


class Accessor:
    """`image.ff.relax(window=5)` is `facetflow.relax(image, window=5)`."""

    def __init__(self, image: xr.DataArray | xr.Dataset) -> None:
        self._image = image

    def __getattr__(self, name: str) -> Callable[..., xr.Dataset]:
        if name not in FUNCTIONS:
            raise AttributeError(f"facetflow has no operation {name!r}")
        method = functools.partial(FUNCTIONS[name], self._image)
        method.__doc__ = FUNCTIONS[name].__doc__
        return method

    def __dir__(self) -> list[str]:
        return list(FUNCTIONS)


def register() -> None:
    """Add the accessor once xarray is loaded. Importing it here would slow down `--help`."""
    when_imported("xarray", _attach)


def _attach(xarray: ModuleType) -> None:
    xarray.register_dataarray_accessor("ff")(Accessor)
    xarray.register_dataset_accessor("ff")(Accessor)
