"""Describe one level of an OME-Zarr image, given by its number or by its own path."""

import contextlib
import posixpath
from dataclasses import replace

import numpy as np
import zarr

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats.ome_zarr import channels, extra_coordinates, labels, metadata
from facetflow.io.formats.ome_zarr.placement import Placement
from facetflow.io.formats.zarr.arrays import (
    GdalRepairStore,
    read_array,
    result_attributes,
)
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import dimensions
from facetflow.raster.arrays import JsonObject
from facetflow.raster.axes import CHANNEL_COLOUR
from facetflow.raster.grid.crs import GRID_MAPPING
from facetflow.raster.quantity import FILTER_CODES

LEVEL_DEPTH = 3  # How many folders below its image a level is looked for, as in `scale0/image`.


def read_level(
    location: Location, group: zarr.Group, level: int, pyramid_number: int = 0
) -> Source:
    ome = metadata.metadata_in(group.attrs)
    pyramid = ome["multiscales"][pyramid_number]
    ReadOptions(level=level).check_level(location, len(pyramid["datasets"]))
    path = pyramid["datasets"][level]["path"]
    if not isinstance(array := group.get(path), zarr.Array):
        raise InputError(f"{location} lacks its level {level}, the array {path}; copy it again")
    dimensions.check_shape(array.shape)
    try:
        placement = Placement.of(pyramid, level, array.ndim, lambda at: np.asarray(group[at]))
    except InputError as error:
        raise InputError(f"cannot place {location}: {error}") from None
    events.advise(f"{location} {each}" for each in metadata.caveats(ome, placement, array.shape))
    # OME's fill value is a background, not a hole.
    source = read_array(location, path, array, fill_may_be_missing=False)
    source = _with_coordinates(replace(source, levels=len(pyramid["datasets"])), ome, placement)
    if "image-label" in ome:  # Its codes may be filtered, but no pyramid averages them.
        source = replace(source, encoding={**source.encoding, FILTER_CODES: 1})
    if labels.names_in(location / labels.GROUP):
        source = replace(source, files=(location, location / labels.GROUP))
    return source.corrected("coordinate systems") if "coordinateSystems" in pyramid else source


def _with_coordinates(source: Source, ome: JsonObject, placement: Placement) -> Source:
    attrs = dict(source.attrs)
    stored = attrs.pop(extra_coordinates.ATTRIBUTE, None)
    extras = extra_coordinates.ExtraCoordinates.from_json(stored) if stored else None
    with_coordinates = [*extras.axes, *extras.negated] if extras else ()
    dims, coords = metadata.read_coordinates(ome, placement, source.stored.shape, with_coordinates)
    if extras:
        dims, coords = extras.restore(dims, coords)
        attrs |= {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in coords else {}
    elif not {"channel", CHANNEL_COLOUR, "c"} & {*dims, *coords}:
        coords |= channels.read_coordinates(ome, None)
    return replace(source, dims=dims, coords=coords, attrs=attrs)


def read_if_level(array: Location, depth: int = LEVEL_DEPTH) -> Source | None:
    """Describe an array as a level of the OME image around it, if it is one."""
    image, path = array, ""
    for _ in range(depth):
        if image.parent == image:
            break
        image, path = image.parent, f"{image.name}/{path}".rstrip("/")
        for pyramid_number, pyramid in enumerate(_pyramids_at(image)):
            paths = [posixpath.normpath(each["path"]) for each in pyramid["datasets"]]
            if path in paths:
                group = zarr.open_group(GdalRepairStore(image.store()), mode="r")
                result_attributes(image, group)
                source = read_level(image, group, paths.index(path), pyramid_number)
                return replace(source, name="image", levels=1).corrected("level by its path")
    return None


def _pyramids_at(location: Location) -> list[JsonObject]:
    with contextlib.suppress(OSError):  # What lies around a source need not be readable.
        if isinstance(listed := metadata.metadata_at(location).get("multiscales"), list):
            return [each for each in listed if isinstance(each, dict) and "datasets" in each]
    return []
