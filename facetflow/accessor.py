"""The `.ff` accessor, which offers every operation on xarray's arrays and datasets."""

import functools
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from facetflow.operations import FUNCTIONS


class Accessor:
    """`image.ff.relax(window=5)` is `facetflow.relax(image, window=5)`."""

    def __init__(self, image: Any) -> None:
        self._image = image

    def __getattr__(self, name: str) -> Callable[..., Any]:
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
        sys.meta_path.insert(0, _AfterXarray())


def _attach(xarray: ModuleType) -> None:
    xarray.register_dataarray_accessor("ff")(Accessor)
    xarray.register_dataset_accessor("ff")(Accessor)


class _AfterXarray:
    """An import hook, because importing xarray here would triple the start-up of `--help`."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "xarray" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_then_attach(module: ModuleType) -> None:
                execute(module)
                _attach(module)

            spec.loader.exec_module = execute_then_attach
        return spec
