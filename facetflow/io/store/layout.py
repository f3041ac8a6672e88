"""How the images of a result are stored in Zarr: version, chunks, shards and compression."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from facetflow.errors import InputError
from facetflow.io.chunking import default_tile
from facetflow.io.locations import Location
from facetflow.io.output_options import OutputOptions
from facetflow.io.store.lease import Lease
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.boxes import Shape

Sizes: TypeAlias = int | Shape  # One side for the image plane, or sizes for the last dimensions.
MOST_OBJECTS = 2**27  # Of an array. The client holds a checksum for each.
MOST_TINY_OBJECTS, TINY = 2**20, 64 * 64  # More objects of fewer pixels are surely a slip.
MOST_CHUNKS_IN_SHARD = 2**16
BLOSC_NAMES: dict[str | None, Literal["lz4", "zlib", "zstd"]]
BLOSC_NAMES = {None: "lz4", "deflate": "zlib", "zstd": "zstd"}


def compressors(
    zarr_format: int, options: OutputOptions | None = None
) -> list[numcodecs.Blosc | BloscCodec]:
    """By default shuffled LZ4, which on noisy floats is twice as fast as zstd, for 8% more bytes.

    The shuffle of the bytes stands for a predictor.
    """
    options = options or OutputOptions()
    if options.compression == "none":
        return []
    if not (name := BLOSC_NAMES.get(options.compression)):
        raise InputError(f"Zarr has no {options.compression}; use zstd or deflate, or a TIFF")
    is_shuffled = options.predictor is not False
    if zarr_format == 2:
        return [numcodecs.Blosc(cname=name, clevel=5, shuffle=int(is_shuffled))]
    return [BloscCodec(cname=name, clevel=5, shuffle="shuffle" if is_shuffled else "noshuffle")]


def array_files(**settings: Any) -> dict[str, bytes]:  # noqa: ANN401
    """Return the metadata of an array with Zarr's settings."""
    zarr.create_array(MemoryStore(files := dict[str, Buffer]()), **settings)
    return {name: content.to_bytes() for name, content in files.items()}


def create_array(location: Location, lease: Lease, **settings: Any) -> ZarrArray:  # noqa: ANN401
    """Write the metadata of a temporary array, unless it is there."""
    for name, content in array_files(**settings).items():
        if (location / name).read() != content:
            lease.write(location / name, content)
    return ZarrArray.open(location)


def fill_value(image: xr.Variable) -> float | None:
    """Return the stored number that means missing, if the image has one."""
    if image.dtype.kind != "f":
        return image.attrs.get("_FillValue")
    nodata = OutputOptions.of(image).nodata
    return np.nan if nodata is None else nodata


def image_names(dataset: xr.Dataset) -> list[str]:
    """Return the variables that are written tile by tile; xarray writes the small rest."""
    variables = dataset.data_vars.items()
    return [str(name) for name, each in variables if each.ndim >= 2 and each.dtype.kind in "biuf"]


@dataclass(frozen=True)
class Layout:
    zarr_format: int = 3
    chunks: Sizes | None = None  # By default, those of a Dask array, or else `default_tile`.
    shards: Sizes | None = None

    def chunks_and_shards(self, image: xr.Variable) -> tuple[Shape, Shape | None]:
        """Return the sizes along all of an image's axes, or refuse those that do not fit it."""
        if self.zarr_format not in (2, 3):
            raise InputError(f"zarr_format must be 2 or 3, not {self.zarr_format!r}")
        chunks = (
            _along_all_axes("chunks", self.chunks, image)
            or (image.chunks and tuple(max(1, *sizes) for sizes in image.chunks))
            or default_tile(image.shape, (1,) * image.ndim)
        )
        if not (shards := _along_all_axes("shards", self.shards, image)):
            _check_count(image.shape, chunks)
            return chunks, None
        if self.zarr_format == 2:
            raise InputError("Zarr v2 has no shards; leave them out or use zarr_format 3")
        if self.chunks is None:  # A default that does not divide the shard gives way to it.
            chunks = tuple(s if s % c else c for s, c in zip(shards, chunks, strict=True))
        if any(shard % chunk for shard, chunk in zip(shards, chunks, strict=True)):
            raise InputError(f"shards {shards} must be multiples of the chunks {chunks}")
        _check_count(image.shape, shards)
        if math.prod(boxes.cell_counts(shards, chunks)) > MOST_CHUNKS_IN_SHARD:
            raise InputError(f"chunks of {chunks} are too small for {shards}; use larger ones")
        return chunks, shards


def _check_count(shape: Shape, object_shape: Shape) -> None:
    count = math.prod(boxes.cell_counts(shape, object_shape))
    is_tiny = math.prod(object_shape) < min(TINY, math.prod(shape[-2:]))
    if count > (MOST_TINY_OBJECTS if is_tiny else MOST_OBJECTS):
        raise InputError(
            f"pieces of {object_shape} would make {count:,} files of each variable; use larger "
            "tiles or chunks"
        )


def _along_all_axes(name: str, asked: Sizes | None, image: xr.Variable) -> Shape | None:
    if asked is None:
        return None
    sizes = tuple(asked) if isinstance(asked, list | tuple) else (asked, asked)
    if len(sizes) > image.ndim or not all(isinstance(size, int) and size > 0 for size in sizes):
        raise InputError(f"{name} must be up to {image.ndim} positive whole numbers, not {asked!r}")
    return boxes.padded(sizes, image.ndim, 1)
