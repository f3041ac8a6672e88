"""Open the options that are rasters, and match them to the image before any work is done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from facetflow.errors import AmbiguousError, InputError
from facetflow.io.chunking import default_tile
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.io.source import ReadOptions, Source
from facetflow.io.source_files import sources_of
from facetflow.operations.declaration import Operation
from facetflow.raster import boxes, images
from facetflow.raster.aligned_raster import AlignedRaster, Decoder
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Shape
from facetflow.raster.matching import ImageToMatch, Matching, match_by_name, match_by_position
from facetflow.raster.packing import Packing


@dataclass(frozen=True)
class OpenRaster:
    """The value of a raster option, opened and found to match the image."""

    stored: ReadableArray
    chunks: Shape
    decoder: Decoder
    matching: Matching
    files: Sequence[Location] = ()  # That it is read from, which no target may replace.
    source: Source | None = None  # Set if it was given as a path.

    def aligned_with(self, image: xr.DataArray) -> AlignedRaster:
        """Return it in the axis order of the image, which may have changed since the match."""
        axes = tuple(None if dim is None else image.dims.index(dim) for dim in self.matching)
        return AlignedRaster(self.stored, self.chunks, self.decoder, axes, image.shape)


def open_raster_options(
    operation: Operation,
    target: ImageToMatch,
    locate: Callable[[str], Location] = Location.of,
) -> dict[str, OpenRaster]:
    """Return an operation's rasters by name, or raise an error that names the option.

    `locate` turns a path into a location.
    """
    opened = {}
    for name, (kind, value) in operation.raster_options().items():
        decoder = Decoder(name, kind.content)
        try:
            if isinstance(value, str):
                opened[name] = _open_file(locate(value), decoder, target)
            else:
                opened[name] = _open_array(value, decoder, target)
            decoder.dtype(opened[name].stored.dtype)
        except InputError as error:
            raise type(error)(f"cannot use {name}: {error}") from None
        _check_values_in_memory(opened[name])
    return opened


def _open_file(location: Location, decoder: Decoder, target: ImageToMatch) -> OpenRaster:
    source = _find_variable(location, values="codes" if decoder.content == "mask" else None)
    pixels, labelled = source.pixels, source.lazy(-1)
    if source.dims_are_guessed:
        matching = match_by_position(pixels.shape, target)
    else:
        # A GeoTIFF's axes are always band, y and x, whatever they stand for.
        if "band" in labelled.coords and labelled["band"].dtype.kind in "iu":
            labelled = labelled.drop_vars("band")
        matching = match_by_name(labelled, target, unnamed={"band", "y", "x"})
    return OpenRaster(pixels, pixels.chunks, decoder, matching, source.files, source)


def _find_variable(location: Location, values: str | None) -> Source:
    """Open the image at a path. `FILE/NAME` stands for one variable of a file, as in Zarr."""
    variable = None
    if not location.scheme and location.parent.path.is_file():
        location, variable = location.parent, location.name
    try:
        return find_source(location, ReadOptions(variable, values=values))
    except AmbiguousError as error:
        raise InputError(
            f"{location} holds several images ({', '.join(error.choices)}); name one, as in "
            f"{location / error.choices[0]}"
        ) from None


def _open_array(value: object, decoder: Decoder, target: ImageToMatch) -> OpenRaster:
    if isinstance(value, xr.Dataset):
        value = images.only_image(value)
    if isinstance(value, xr.DataArray):
        images.check_array(value)
        labelled, files = images.with_plane_last(value), sources_of(value)
        stored, matching = labelled.data, match_by_name(labelled, target)
        decoder = Decoder(decoder.name, decoder.content, Packing.from_attributes(value.attrs))
    else:
        stored = _as_array(value)
        images.check_array(stored)
        matching = match_by_position(stored.shape, target)
        files = sources_of(xr.DataArray(stored)) if isinstance(stored, da.Array) else []
    return OpenRaster(
        stored, getattr(stored, "chunksize", (1,) * stored.ndim), decoder, matching, files
    )


def _as_array(value: object) -> np.ndarray | da.Array:
    """Return a NumPy or Dask array. A chunked array of Zarr or h5py stays lazy."""
    if isinstance(value, da.Array):
        return value
    if chunks := getattr(value, "chunks", None):
        return da.from_array(value, default_tile(np.shape(value), chunks))  # type: ignore[call-overload]
    return images.as_numpy(value)


def _check_values_in_memory(raster: OpenRaster) -> None:
    """Refuse bad values now if they are at hand. Others are refused when they are read."""
    if raster.decoder.content == "non-negative" and isinstance(raster.stored, np.ndarray):
        shape = raster.stored.shape
        for box in boxes.split(boxes.whole(shape), default_tile(shape, raster.chunks)):
            raster.decoder(raster.stored[box])
