"""Imaris (.ims): a pyramid with one padded volume for each time point and channel."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

import h5py
import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats.hdf5.contents import Contents
from facetflow.io.formats.hdf5.datasets import DatasetArray
from facetflow.io.formats.hdf5.labels import attributes
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import boxes
from facetflow.raster.axes import CHANNEL_COLOUR, regular_coordinate
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.dimensions import Coordinates

VOLUME = re.compile(r"DataSet/ResolutionLevel (\d+)/TimePoint (\d+)/Channel (\d+)/Data")


def read(location: Location, options: ReadOptions, file: h5py.File, contents: Contents) -> Source:
    for link in contents.broken:
        if link.startswith("DataSet/"):
            contents.check_link(link)
    matches = filter(None, map(VOLUME.fullmatch, contents.datasets))
    paths = {tuple(map(int, each.groups())): each[0] for each in matches}
    levels, times, channels = (int(each) + 1 for each in np.max(list(paths), axis=0))
    options.check_level(location, levels)
    own = {index[1:]: path for index, path in paths.items() if index[0] == options.level}
    if not own:
        raise InputError(f"level {options.level} of {location} was never written")
    volumes = {index: DatasetArray.of(file[path]) for index, path in own.items()}
    first, image = volumes[min(own)], attributes(file.get("DataSetInfo/Image"))
    stated = attributes(file[own[min(own)].removesuffix("/Data")])
    of_image = image if options.level == 0 else {}
    sizes = [  # The volumes are padded to whole chunks.
        int(str(stated.get(f"ImageSize{axis}", of_image.get(axis, padded))))
        for axis, padded in zip("ZYX", first.shape, strict=True)
    ]
    if any(np.less(each.shape, sizes).any() for each in volumes.values()):
        raise InputError(
            f"{location} holds a volume smaller than the {tuple(sizes)} that it states"
        )
    coords = _positions(image, sizes) | _channels(file, channels) | _times(file, times)
    dtype = np.result_type(*{each.dtype for each in volumes.values()})
    stored = _Volumes(volumes, (times, channels, *sizes), dtype)
    files = [location, *(each for volume in volumes.values() for each in volume.files)]
    chunks = (1, 1, *first.chunks)
    return Source(
        location, stored, chunks, tuple("tczyx"), coords=coords, levels=levels, files=files
    )


def _positions(image: Mapping[str, object], sizes: list[int]) -> Coordinates:
    """The extents are those of the voxels' outer faces, at every level."""
    coords, units = Coordinates(), str(image.get("Unit") or "um")
    for number, (dim, size) in enumerate(zip("xyz", sizes[::-1], strict=True)):
        low, high = (float(str(image.get(f"Ext{end}{number}", 0))) for end in ("Min", "Max"))
        if step := (high - low) / size:
            coords[dim] = regular_coordinate(dim, size, step, units, low + step / 2)
    return coords


def _channels(file: h5py.File, count: int) -> Coordinates:
    described = [attributes(file.get(f"DataSetInfo/Channel {number}")) for number in range(count)]
    names = [str(each.get("Name", "")) for each in described]
    shares = (map(float, str(each.get("Color", "")).split()) for each in described)
    colours = ["".join(f"{round(255 * share):02X}" for share in each) for each in shares]
    texts = {"c": names, CHANNEL_COLOUR: colours}
    return {k: xr.Variable("c", np.array(v, object)) for k, v in texts.items() if any(v)}


def _times(file: h5py.File, count: int) -> Coordinates:
    stamps = attributes(file.get("DataSetInfo/TimeInfo"))
    try:
        times = [datetime.fromisoformat(str(stamps[f"TimePoint{n + 1}"])) for n in range(count)]
    except (KeyError, ValueError):
        return {}
    seconds = [(each - times[0]).total_seconds() for each in times]
    return {"t": xr.Variable("t", seconds, {"units": "second"})} if any(seconds) else {}


@dataclass(frozen=True)
class _Volumes:
    """The volumes as one array, in which those that were never written are masked."""

    volumes: Mapping[Index, DatasetArray]  # By time point and channel.
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        values = np.ma.array(np.zeros(boxes.shape_of(box), self.dtype), mask=True)
        for time, channel in np.ndindex(values.shape[:2]):
            if volume := self.volumes.get((box[0].start + time, box[1].start + channel)):
                values[time, channel] = volume[box[2:]]
        return values
