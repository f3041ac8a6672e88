"""The `.ff` accessor, which offers every operation on xarray's arrays and datasets."""

from __future__ import annotations

import functools
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING

from facetflow.api.functions import FUNCTIONS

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
    """Add the accessor now if xarray is loaded, and otherwise as soon as it is."""
    if "xarray" in sys.modules:
        _attach(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _XarrayImportHook())


def _attach(xarray: ModuleType) -> None:
    xarray.register_dataarray_accessor("ff")(Accessor)
    xarray.register_dataset_accessor("ff")(Accessor)


class _XarrayImportHook:
    """Attaches the accessor once xarray loads. Importing xarray here would slow down `--help`."""

    searching = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != "xarray" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_then_attach(module: ModuleType) -> None:
                execute(module)
                _attach(module)

            spec.loader.exec_module = execute_then_attach  # type: ignore[method-assign]
        return spec
