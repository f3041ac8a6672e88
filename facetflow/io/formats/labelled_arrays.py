"""Make a source of the lazy, labelled array that another library gives for a file."""

import functools
import os
import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.attributes import json_attributes
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import dimensions, images
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dask_arrays import computed_here, with_plain_graph

Images: TypeAlias = Mapping[str, xr.DataArray | Callable[[], xr.DataArray]]
Opened: TypeAlias = xr.DataArray | Images
_lock = threading.Lock()


class Opener(Hashable, Protocol):
    @property
    def name(self) -> str: ...

    def open(self, path: str) -> Opened: ...


def read(location: Location, options: ReadOptions, opener: Opener) -> Source:
    if location.scheme:
        raise InputError(f"the {opener.name} reader cannot read {location}; download it first")
    try:
        image, names = _open(opener, location.url, options.variable)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own.
        failure = f"the {opener.name} reader cannot open {location} ({error!r})"
        raise InputError(f"{failure}; if the file is sound, export it as OME-TIFF") from error
    by_plane = (*[1] * (image.ndim - 2), *image.shape[-2:])
    return Source(
        location,
        _Reopened(opener, location.url, options.variable, image.shape, image.dtype),
        tuple(map(max, image.chunks)) if image.chunks else by_plane,
        image.dims,
        images.packing_in_memory(image),
        dict(image.coords.variables),
        json_attributes(images.unpacked_attributes(image)),
        variables=names,
    )


def _open(opener: Opener, path: str, asked: str | None) -> tuple[xr.DataArray, list[str]]:
    """Return the image of a name or a number, and the names of all."""
    found = opened if isinstance(opened := opener.open(path), Mapping) else {"image": opened}
    if asked not in found:
        by_number = {str(number): name for number, name in enumerate(found)}
        asked = None if asked == "image" else by_number.get(str(asked), asked)
    names = list(found)
    chosen = found[dimensions.choose_variable(names, asked, f"{path} ({opener.name})")]
    if not isinstance(image := chosen() if callable(chosen) else chosen, xr.DataArray):
        raise TypeError(f"it gives a {type(image).__name__}, not an xarray.DataArray")
    return image, names


@functools.lru_cache(maxsize=8)
def _kept_open(opener: Opener, path: str, variable: str | None, version: Hashable) -> xr.Variable:
    return with_plain_graph(_open(opener, path, variable)[0].variable)


@dataclass(frozen=True)
class _Reopened:
    """It pickles as a path. Each process opens the file once, and again if that has changed."""

    opener: Opener
    path: str
    variable: str | None
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        status = Path(self.path).stat()
        version = os.getpid(), status.st_ino, status.st_size, status.st_ctime_ns
        with _lock:
            whole = _kept_open(self.opener, self.path, self.variable, version)
        return computed_here(whole[box].data)
