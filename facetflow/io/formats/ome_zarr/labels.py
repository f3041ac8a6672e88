"""Label images: the segmentations that an OME-Zarr image keeps in its group `labels`."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.io.checksums import checksum
from facetflow.io.formats.ome_zarr import metadata
from facetflow.io.formats.ome_zarr.records import RecordedArray, StoredObject
from facetflow.io.locations import Location
from facetflow.io.pixels import Pixels
from facetflow.io.store.damage import MapTasks
from facetflow.raster import boxes
from facetflow.raster.arrays import JsonObject
from facetflow.raster.boxes import Box, Index, Shape

GROUP = "labels"
CHUNK_SIDE, CHUNK_DEPTH = 512, 8


def names_in(group: Location) -> list[str]:
    """Return the paths of the label images that a group `labels` lists, if there is one."""
    listed = metadata.metadata_at(group).get(GROUP) if group.name == GROUP else None
    return list(dict.fromkeys(map(str, listed))) if isinstance(listed, list) else []


def advise_left_out(files_read: Iterable[Location], reason: str) -> None:
    """Name the label images of all sources that have any."""
    for group in files_read:
        if names := names_in(group):
            advise_of(names, reason)


def advise_of(names: Iterable[str], reason: str) -> None:
    events.emit(events.Advice(f"the labels {', '.join(names)} are left out, as {reason}"))


@dataclass(frozen=True)
class LabelImage:
    """The part of a label image that goes into a result."""

    name: str
    template: xr.DataArray  # With the stored type, and with the dimensions in the result's order.
    pixels: Pixels
    box: Box
    described: JsonObject  # Its `image-label`, with the colours and properties of its objects.

    @property
    def chunks(self) -> Shape:
        leading = (min(each, CHUNK_DEPTH) for each in self.pixels.chunks[:-2])
        return tuple(map(min, (*leading, CHUNK_SIDE, CHUNK_SIDE), self.template.shape))

    def image_label(self, version: str) -> JsonObject:
        source = {"image": "../" * (self.name.count("/") + 2)}
        return metadata.versioned(self.described | {"source": source}, version)

    def copy_to(self, target: RecordedArray, map_tasks: MapTasks) -> Iterator[StoredObject]:
        task = functools.partial(_copy, self.pixels, boxes.corner_of(self.box), target)
        groups = target.in_groups(np.ndindex(target.array.object_counts))
        return itertools.chain.from_iterable(map_tasks(task, groups))


def _copy(
    pixels: Pixels, corner: Index, target: RecordedArray, indices: Sequence[Index]
) -> list[StoredObject]:
    """Copy the stored integers, as floats would round the large ones.

    Labels are no part of a job's identity, so they are read even to keep an earlier run's copy.
    """
    copied = []
    for index in indices:
        box = boxes.moved(target.array.object_box(index), corner)
        stored = pixels.stored[tuple(box[axis] for axis in np.argsort(pixels.axes))]
        codes = stored.transpose(pixels.axes).astype(target.array.dtype, order="C")
        made_from = [checksum(codes)]
        copied.append(target.find(index, made_from) or target.write(index, codes, made_from))
    return target.flushed(copied)
