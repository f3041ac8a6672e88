"""Write a dataset as a Zarr store that a plain `xarray.open_zarr` reads."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from facetflow.errors import InputError
from facetflow.io.source import default_tile

# On noisy floats shuffled lz4 is twice as fast as zstd, for 8% more bytes.
BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5}


@dataclass(frozen=True)
class Layout:
    """How to store the images: sizes are for their last dimensions, or one side for the plane."""

    zarr_format: int = 3
    chunks: int | tuple[int, ...] | None = None
    shards: int | tuple[int, ...] | None = None

    def encoding(self, image: xr.Variable) -> dict[str, Any]:
        """Return xarray's encoding for an image, or refuse sizes that do not fit it."""
        if self.zarr_format not in (2, 3):
            raise InputError(f"zarr_format must be 2 or 3, not {self.zarr_format!r}")
        tile = tuple(map(max, image.chunks)) if image.chunks else None
        chunks = _sizes("chunks", self.chunks, image) or tile
        chunks = chunks or default_tile(image.shape, (1,) * image.ndim)
        fill = np.nan if image.dtype.kind == "f" else image.attrs.get("_FillValue")
        encoding = {"chunks": chunks, "_FillValue": fill}
        if shards := _sizes("shards", self.shards, image):
            if self.zarr_format == 2:
                raise InputError("Zarr v2 has no shards; leave them out or use zarr_format 3")
            if self.chunks is None:
                encoding["chunks"] = chunks = tuple(map(_inner_chunk, shards, chunks))
            if any(shard % chunk for shard, chunk in zip(shards, chunks, strict=True)):
                raise InputError(f"shards {shards} must be multiples of the chunks {chunks}")
            encoding["shards"] = shards
        if self.zarr_format == 2:
            return encoding | {"compressors": [numcodecs.Blosc(**BLOSC, shuffle=1)]}
        compressors = [BloscCodec(**BLOSC, shuffle="shuffle")]
        return encoding | {"compressors": compressors, "fill_value": 0 if fill is None else fill}


def _sizes(name: str, asked: Any, image: xr.Variable) -> tuple[int, ...] | None:
    if asked is None:
        return None
    sizes = tuple(asked) if isinstance(asked, list | tuple) else (asked, asked)
    if len(sizes) > image.ndim or not all(isinstance(size, int) and size > 0 for size in sizes):
        raise InputError(f"{name} must be up to {image.ndim} positive whole numbers, not {asked!r}")
    return (1,) * (image.ndim - len(sizes)) + sizes


def _inner_chunk(shard: int, tile: int) -> int:
    return shard if shard % tile else tile


def image_names(dataset: xr.Dataset) -> list[str]:
    """Return the variables that are written tile by tile; xarray writes the small rest."""
    variables = dataset.data_vars.items()
    return [str(name) for name, each in variables if each.ndim >= 2 and each.dtype.kind in "biuf"]


def plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes as JSON can hold them."""
    return {str(k): v.tolist() if hasattr(v, "tolist") else v for k, v in attrs.items()}


def metadata_files(dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
    """Return every file of a store but the images' pixels, or refuse what cannot be stored."""
    files: dict[str, Any] = {}
    settings: dict[str, Any] = {"compute": False, "safe_chunks": False, "consolidated": True}
    settings["zarr_format"] = layout.zarr_format
    skeleton, store = _skeleton(dataset, layout), zarr.storage.MemoryStore(files)
    with warnings.catch_warnings():
        # Zarr warns that v3 does not specify consolidated metadata; xarray warns if it is absent.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        try:
            skeleton.to_zarr(store, **settings)
        except (TypeError, ValueError) as error:
            raise InputError(f"the dataset cannot be stored in Zarr: {error}") from error
    return {name: content.to_bytes() for name, content in files.items()}


def _skeleton(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Return the dataset with a one-task stand-in for each image, and no inherited storage."""
    names = image_names(dataset)
    variables: dict[Any, xr.Variable] = {}
    for name, variable in dataset.variables.items():
        attrs = dict(variable.attrs)
        if "grid_mapping" in variable.encoding:
            attrs["grid_mapping"] = variable.encoding["grid_mapping"]
        if name in names:
            attrs.pop("_FillValue", None)
            stand_in = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
            variables[name] = xr.Variable(variable.dims, stand_in, attrs, layout.encoding(variable))
        else:
            calendar = {k: v for k, v in variable.encoding.items() if k in ("units", "calendar")}
            values = (
                variable.values.astype(object) if variable.dtype.kind == "U" else variable.values
            )
            variables[name] = xr.Variable(variable.dims, values, attrs, calendar)
    coords = {name: variables.pop(name) for name in dataset.coords}
    return xr.Dataset(variables, coords, dataset.attrs)
