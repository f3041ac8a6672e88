"""Shorten the start and the end of the command's own process. The library does none of this."""

import atexit
import functools
import gc
import importlib.util
import sys
from collections.abc import Callable
from types import ModuleType

from facetflow.cli.import_hook import Action, around_import, when_imported


def shorten_start_and_end() -> None:
    gc.callbacks.append(_ImportFreezer())
    atexit.register(gc.freeze)  # This runs last, and spares the collections of Python's shutdown.
    when_imported("xarray", _ask_dask_only_if_imported)
    when_imported("importlib.metadata", _list_plugins_once)
    around_import("rasterio.session", _put_off_boto3)


class _ImportFreezer:
    """Keeps the garbage collector from searching, again and again, what imports have made.

    A collection that follows an import sets all objects aside instead. Any other is as usual.
    """

    def __init__(self) -> None:
        self._module_count = 0

    def __call__(self, phase: str, details: object) -> None:
        if phase == "start" and len(sys.modules) != self._module_count:
            self._module_count = len(sys.modules)
            gc.freeze()


def _list_plugins_once(metadata: ModuleType) -> None:
    """fsspec, numcodecs and Zarr would each read the entry points of every installed package."""
    vars(metadata)["entry_points"] = functools.cache(metadata.entry_points)


def _put_off_boto3(execute: Action, module: ModuleType) -> None:
    """Give rasterio a stand-in for boto3, which imports the package once it is used."""
    if "boto3" in sys.modules or not importlib.util.find_spec("boto3"):
        execute(module)
        return

    def forward(name: str) -> object:
        withdraw()
        return getattr(importlib.import_module("boto3"), name)

    def withdraw() -> None:
        if sys.modules.get("boto3") is stand_in:
            del sys.modules["boto3"]

    stand_in = sys.modules["boto3"] = ModuleType("boto3")
    vars(stand_in)["__getattr__"] = forward
    try:
        execute(module)
    finally:
        withdraw()


def _ask_dask_only_if_imported(xarray: ModuleType) -> None:
    """Keep xarray from importing Dask, and SciPy with it, to learn that an array is not Dask's.

    The same goes for pint, which imports Dask and comes with the readers of instruments' files.
    The answers stay the same. A version of xarray that asks in other ways only starts slower.
    """
    for module in map(sys.modules.get, ("xarray.core.variable", "xarray.namedarray.pycompat")):
        if module and (array_type := getattr(module, "array_type", None)):
            vars(module)["array_type"] = functools.partial(_if_imported, array_type)
    utilities = sys.modules.get("xarray.namedarray.utils")
    if utilities and (is_collection := getattr(utilities, "is_dask_collection", None)):
        vars(utilities)["is_dask_collection"] = lambda value: (
            "dask" in sys.modules and is_collection(value)
        )


def _if_imported(array_type: Callable[[str], tuple[type, ...]], name: str) -> tuple[type, ...]:
    return array_type(name) if {"dask": "dask.array"}.get(name, name) in sys.modules else ()
