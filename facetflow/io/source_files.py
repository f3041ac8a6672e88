"""Find the files that a dataset was made from, so that saving it cannot overwrite them."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
import zarr
from zarr.storage import FsspecStore

from facetflow.errors import InputError
from facetflow.io.locations import Location
from facetflow.io.pixels import Pixels

OPTION_SOURCES = "facetflow_option_sources"  # In a result's encoding: files that its graph hides.


def sources_of(data: xr.Dataset | xr.DataArray) -> list[Location]:
    """Return the paths that the data was opened from, or that its Dask graph still reads."""
    variables = data.variables.values() if isinstance(data, xr.Dataset) else ()
    encodings = [data.encoding, *(each.encoding for each in variables)]
    paths: set[str | Location] = {each["source"] for each in encodings if "source" in each}
    paths.update(data.encoding.get(OPTION_SOURCES, ()))
    for name, layer in getattr(data.__dask_graph__(), "layers", {}).items():
        if name.startswith("original-"):  # Where `from_array` keeps the object that it reads.
            for wrapped in layer.values():
                paths.update(_paths_behind(wrapped))
    return [_as_location(each) for each in sorted(paths, key=str)]


def _as_location(path: str | Location) -> Location:
    if isinstance(path, Location):
        return path
    return Location(path) if "://" in path else Location.of(path)


def _paths_behind(wrapped: object) -> Iterator[str | Location]:
    """Unwrap the adapters of Dask and xarray, down to facetflow's own reader or a Zarr array."""
    if isinstance(wrapped, zarr.Array):
        if root := getattr(wrapped.store, "root", None):
            yield str(Path(root, wrapped.path))
        elif isinstance(wrapped.store, FsspecStore) and "s3" in wrapped.store.fs.protocol:
            yield f"s3://{wrapped.store.path}"
        else:
            with contextlib.suppress(InputError):
                yield Location.of(wrapped.store_path)
    elif isinstance(wrapped, Pixels):
        yield from (each if each.scheme else str(each) for each in wrapped.files)
    else:
        candidates = (getattr(wrapped, name, None) for name in ("value", "array", "_array"))
        if (inner := next((each for each in candidates if each is not None), None)) is not None:
            yield from _paths_behind(inner)
