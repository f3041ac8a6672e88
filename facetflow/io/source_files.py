"""Find the files that a dataset was made from, so that saving it cannot overwrite them."""

from collections.abc import Iterator
from pathlib import Path

import xarray as xr
import zarr
from zarr.storage import FsspecStore

from facetflow.io.locations import Location
from facetflow.io.pixels import Pixels

OPTION_SOURCES = "facetflow_option_sources"  # In a result's encoding: its raster options' files.


def sources_of(data: xr.Dataset | xr.DataArray) -> list[Location]:
    """Return the paths that the data was opened from, or that its Dask graph still reads."""
    variables = data.variables.values() if isinstance(data, xr.Dataset) else ()
    encodings = [data.encoding, *(each.encoding for each in variables)]
    paths = {each["source"] for each in encodings if "source" in each}
    paths.update(data.encoding.get(OPTION_SOURCES, ()))
    for name, layer in getattr(data.__dask_graph__(), "layers", {}).items():
        if name.startswith("original-"):  # Where `from_array` keeps the object that it reads.
            for wrapped in layer.values():
                paths.update(_paths_behind(wrapped))
    return [Location(path) if "://" in path else Location.of(path) for path in sorted(paths)]


def _paths_behind(wrapped: object) -> Iterator[str]:
    """Unwrap the adapters of Dask and xarray, down to facetflow's own reader or a Zarr array."""
    if isinstance(wrapped, zarr.Array):
        if root := getattr(wrapped.store, "root", None):
            yield str(Path(root, wrapped.path))
        elif isinstance(wrapped.store, FsspecStore) and "s3" in wrapped.store.fs.protocol:
            yield f"s3://{wrapped.store.path}"
    elif isinstance(wrapped, Pixels):
        yield from map(str, wrapped.files)
    else:
        candidates = (getattr(wrapped, name, None) for name in ("value", "array", "_array"))
        if (inner := next((each for each in candidates if each is not None), None)) is not None:
            yield from _paths_behind(inner)
