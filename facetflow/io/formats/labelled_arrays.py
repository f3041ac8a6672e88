"""Make a source of the lazy, labelled array that another library gives for a file."""

import functools
import os
import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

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
Opener: TypeAlias = Callable[[str], Opened]  # It takes a local path.
_lock = threading.Lock()


def read(location: Location, options: ReadOptions, opener: Opener, reader_name: str) -> Source:
    path = location.local_path()
    try:
        found = _images(opener, path)
        asked, by_number = options.variable, {str(k): name for k, name in enumerate(found)}
        if asked not in found:
            asked = None if asked == "image" else by_number.get(str(asked), asked)
        name = dimensions.choose_variable(list(found), asked, str(location))
        image = _image(found, name)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise InputError(f"{reader_name} cannot open {location}: {error!r}") from error
    by_plane = (*[1] * (image.ndim - 2), *image.shape[-2:])
    return Source(
        location,
        _Reopened(opener, path, name, image.shape, image.dtype),
        tuple(map(max, image.chunks)) if image.chunks else by_plane,
        image.dims,
        images.packing_in_memory(image),
        dict(image.coords.variables),
        json_attributes(images.unpacked_attributes(image)),
        variables=list(found),
    )


def _images(opener: Opener, path: str) -> Images:
    return found if isinstance(found := opener(path), Mapping) else {"image": found}


def _image(found: Images, name: str) -> xr.DataArray:
    if not isinstance(image := each() if callable(each := found[name]) else each, xr.DataArray):
        raise TypeError(f"it gives a {type(image).__name__}, not an xarray.DataArray")
    return image


@functools.lru_cache(maxsize=8)
def _opened(opener: Opener, path: str, name: str, version: Hashable) -> xr.Variable:
    return with_plain_graph(_image(_images(opener, path), name).variable)


@dataclass(frozen=True)
class _Reopened:
    """It pickles as a path. Each process opens the file once, and again if that has changed."""

    opener: Opener
    path: str
    name: str
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        status = Path(self.path).stat()
        version = os.getpid(), status.st_ino, status.st_size, status.st_ctime_ns
        with _lock:
            whole = _opened(self.opener, self.path, self.name, version)
        return computed_here(whole[box].data)
