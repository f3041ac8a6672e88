"""Open the options that are rasters, and match them to the image before any work is done."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from facetflow import events
from facetflow.errors import AmbiguousError, InputError, UnnamedAxesError
from facetflow.io.chunking import default_tile
from facetflow.io.formats import geojson_raster
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.io.source import ReadOptions, Source
from facetflow.io.source_files import sources_of
from facetflow.operations.declaration import Operation
from facetflow.operations.options import Frames
from facetflow.raster import boxes, images, scans
from facetflow.raster.aligned_raster import AlignedRaster, Content, Decoder
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Shape
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.raster.grid.grid import Grid
from facetflow.raster.matching import ImageToMatch, Matching, match_by_name, match_by_position
from facetflow.raster.resampling.resampled_raster import ResampledRaster
from facetflow.raster.resampling.resampler import Resampler
from facetflow.raster.surfaces import Match, match_surface, obstacle_to_resampling, value_factor

if TYPE_CHECKING:
    import dask.array as da

MASKS = ("mask", "lines")
FINE_ENOUGH = 0.95  # The fewest pixels of a pyramid's level that one of the image's may span.


@dataclass(frozen=True)
class OpenRaster:
    """The value of a raster option, opened and found to match the image."""

    stored: ReadableArray
    chunks: Shape
    decoder: Decoder
    matching: Matching
    files: Sequence[Location] = ()  # That it is read from, which no target may replace.
    source: Source | None = None  # Set if it is a file.
    fill_is_a_value: bool = False  # True if an undeclared Zarr fill value of 1 is read as data.
    resampler: Resampler | None = None  # Set for a surface on another grid.

    def aligned_with(self, image: xr.DataArray) -> AlignedRaster:
        """Return it in the axis order of the image, which may have changed since the match.

        For an image in memory, a lazy surface is computed now, and so only once.
        """
        axes = tuple(None if dim is None else image.dims.index(dim) for dim in self.matching)
        fields = self.stored, self.chunks, self.decoder, axes, image.shape
        raster = (
            ResampledRaster(*fields, self.resampler) if self.resampler else AlignedRaster(*fields)
        )
        is_lazy_surface = self.decoder.content == "surface" and is_dask_array(self.stored)
        if is_lazy_surface and isinstance(image.data, np.ndarray):
            return raster.cropped(boxes.whole(image.shape))
        return raster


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
            if isinstance(value, zarr.Array) and isinstance(value.store, LocalStore):
                value = str(value.store.root / value.path)  # So that its metadata is honoured.
            if isinstance(kind, Frames):
                frames = locate(value) if isinstance(value, str) else value
                opened[name] = _open_frames(frames, decoder, target)
            elif isinstance(value, str):
                opened[name] = _open_file(locate(value), decoder, target)
            else:
                opened[name] = _open_array(value, decoder, target)
            decoder.dtype(opened[name].stored.dtype)
        except InputError as error:
            raise type(error)(f"cannot use {name}: {error}") from None
        _check_values_in_memory(opened[name])
    return opened


def _open_file(location: Location, decoder: Decoder, target: ImageToMatch) -> OpenRaster:
    if location.name.lower().endswith(geojson_raster.ENDINGS):
        return _open_geojson(location, decoder, target)
    source = _find_source(location, target, decoder.content)
    fill_is_a_value = source.assumed_nodata == 1  # As `zarr.ones` makes it.
    if fill_is_a_value:
        nodata = tuple(each for each in source.packing.nodata if each != 1)
        source = replace(source, packing=replace(source.packing, nodata=nodata))
    elif (fill := source.assumed_nodata or 0) > 0:
        advice = f"{decoder.name}: the fill value {fill:g} of {location} counts as missing"
        events.emit(events.Advice(advice))
    pixels = source.pixels
    opened = _matched(pixels, pixels.chunks, decoder, *_labels_of(source), target)
    return replace(opened, files=source.files, source=source, fill_is_a_value=fill_is_a_value)


def _open_geojson(location: Location, decoder: Decoder, target: ImageToMatch) -> OpenRaster:
    if decoder.content not in MASKS:
        raise InputError(f"GeoJSON gives only a mask or lines, so {location} cannot give values")
    grid, dims = Grid.of(target.image), target.image.dims[-2:]
    raster = geojson_raster.GeoJsonRaster.open(location, grid, decoder.content == "lines")
    if not raster.shapes.meets(boxes.whole(raster.shape)):
        events.emit(events.Advice(f"{decoder.name}: nothing in {location} lies on the image"))
    source = raster.as_source()
    return OpenRaster(raster, source.chunks, decoder.for_decoded(), dims, source.files, source)


def _labels_of(source: Source) -> tuple[xr.DataArray, Match]:
    """Return a file's labels, and the way to match them."""
    labelled = source.without_pixels()
    if source.dims_are_guessed:
        return labelled, _match_by_shape
    if "band" in labelled.coords and labelled["band"].dtype.kind in "iu":
        labelled = labelled.drop_vars("band")  # They only count the file's bands.
    return labelled, functools.partial(match_by_name, from_file=True)


def _match_by_shape(raster: xr.DataArray, target: ImageToMatch) -> Matching:
    return match_by_position(raster.shape, target)


def _matched(
    stored: ReadableArray,
    chunks: Shape,
    decoder: Decoder,
    labelled: xr.DataArray,
    match: Match,
    target: ImageToMatch,
) -> OpenRaster:
    is_placed_mask = decoder.content == "mask" and not obstacle_to_resampling(
        labelled, target.image
    )
    if decoder.content == "surface":
        decoder = replace(decoder, factor=value_factor(labelled, target.image))
    elif not is_placed_mask:
        return OpenRaster(stored, chunks, decoder, match(labelled, target))
    matching, resampler = match_surface(labelled, target, match)
    resampler = resampler.nearest() if resampler and is_placed_mask else resampler
    is_array = isinstance(stored, np.ndarray) or is_dask_array(stored)  # It is hashed and copied.
    if resampler and is_array:
        resampler, needed = resampler.trimmed()
        spans = dict(zip(target.image.dims[-2:], needed, strict=True))
        stored = stored[tuple(spans.get(dim, slice(None)) for dim in matching)]
    return OpenRaster(stored, chunks, decoder, matching, resampler=resampler)


def _find_source(location: Location, target: ImageToMatch, content: Content) -> Source:
    """Open the image at a path; of a pyramid, the level that suits the image.

    `FILE/NAME` stands for one variable of a file, as it does in a Zarr group.
    """
    options = ReadOptions(values="codes" if content in MASKS else None)
    if not location.scheme and (file := next(filter(Path.is_file, location.path.parents), None)):
        variable = location.path.relative_to(file).as_posix()
        location, options = Location.of(file), replace(options, variable=variable)
    try:
        source = find_source(location, options)
    except AmbiguousError as error:
        raise InputError(
            f"{location} holds several images ({', '.join(error.choices)}); name one, as in "
            f"{location / error.choices[0]}"
        ) from None
    except UnnamedAxesError:  # Then they are taken to be those of the image.
        options = replace(options, axes=",".join(map(str, target.users_order)))
        source = find_source(location, options)
    coarser = (find_source(location, replace(options, level=k)) for k in range(1, source.levels))
    if content == "surface" and not obstacle_to_resampling(source.template, target.image):
        fine = itertools.takewhile(lambda level: _is_fine_enough(level, target), coarser)
        return [source, *fine][-1]
    plane = sorted(target.image.shape[-2:])
    levels = itertools.chain([source], coarser)
    return next((each for each in levels if sorted(each.pixels.shape[-2:]) == plane), source)


def _is_fine_enough(level: Source, target: ImageToMatch) -> bool:
    labelled, match = _labels_of(level)
    try:
        _, resampler = match_surface(labelled, target, match)
    except InputError:  # Such as a level with fewer planes.
        return False
    return not resampler or min(resampler.scales) >= FINE_ENOUGH


def _open_array(value: object, decoder: Decoder, target: ImageToMatch) -> OpenRaster:
    files = []
    match: Match
    if isinstance(value, xr.Dataset):
        files, value = sources_of(value), images.only_image(value)
    if isinstance(value, xr.DataArray | xr.Variable):
        labelled = value if isinstance(value, xr.DataArray) else xr.DataArray(value)
        images.check_array(labelled)
        files, labelled = files + sources_of(labelled), images.standardised(labelled)
        stored, match = labelled.data, match_by_name
        decoder = replace(decoder, packing=images.packing_in_memory(labelled))
    else:
        stored = _as_array(value)
        images.check_array(stored)
        labelled, match = xr.DataArray(np.broadcast_to(0.0, stored.shape)), _match_by_shape
        files = sources_of(xr.DataArray(stored)) if is_dask_array(stored) else []
    chunks = getattr(stored, "chunksize", (1,) * stored.ndim)
    return replace(_matched(stored, chunks, decoder, labelled, match, target), files=files)


def _open_frames(value: object, decoder: Decoder, target: ImageToMatch) -> OpenRaster:
    """Open one frame of a detector, or the mean of several. That of an array is computed now."""
    if isinstance(value, Location):
        source = _find_source(value, target, decoder.content)
        names = () if source.dims_are_guessed else source.template.dims
        matching, axis = scans.match_frames(source.pixels.shape, names, target)
        chunks = tuple(size for each, size in enumerate(source.pixels.chunks) if each != axis)
        mean = scans.MeanFrame(source.pixels, axis)
        return OpenRaster(mean, chunks, decoder, matching, source.files, source)
    value = images.only_image(value) if isinstance(value, xr.Dataset) else value
    is_named = isinstance(value, xr.DataArray | xr.Variable)
    labelled = xr.DataArray(value if is_named else _as_array(value))
    matching, axis = scans.match_frames(labelled.shape, labelled.dims if is_named else (), target)
    mean = scans.MeanFrame(labelled.data, axis, images.packing_in_memory(labelled))
    values = mean[boxes.whole(mean.shape)]
    return OpenRaster(values, values.shape, decoder, matching, sources_of(labelled))


def _as_array(value: object) -> np.ndarray | da.Array:
    """Return a NumPy or Dask array. A chunked array of Zarr or h5py stays lazy."""
    if is_dask_array(value):
        return value
    if chunks := getattr(value, "chunks", None):
        import dask.array as da

        return da.from_array(value, default_tile(np.shape(value), chunks))  # type: ignore[call-overload]
    return images.as_numpy(value)


def _check_values_in_memory(raster: OpenRaster) -> None:
    """Refuse bad values now if they are at hand. Others are refused when they are read."""
    if raster.decoder.content == "non-negative" and isinstance(raster.stored, np.ndarray):
        shape = raster.stored.shape
        for box in boxes.split(boxes.whole(shape), default_tile(shape, raster.chunks)):
            raster.decoder(raster.stored[box])
