"""Label images: the segmentations that an OME-Zarr image keeps in its group `labels`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.io.formats.ome_zarr import metadata
from facetflow.io.locations import Location
from facetflow.io.pixels import Pixels
from facetflow.io.store.objects import ObjectPass
from facetflow.raster import boxes
from facetflow.raster.arrays import JsonObject
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.tiling.passes import Checksums, Work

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


@dataclass(frozen=True, kw_only=True)
class LabelPass(ObjectPass[None]):
    """Copies the stored integers, as floats would round the large ones.

    Labels are no part of a job's identity, so the pass has no records, and always reads them.
    """

    pixels: Pixels
    corner: Index

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[None, Checksums]]:
        for work in batch:
            box, axes = boxes.moved(work.box, self.corner), self.pixels.axes
            stored = self.pixels.stored[tuple(box[axis] for axis in np.argsort(axes))]
            codes = stored.transpose(axes).astype(self.arrays[0].dtype, order="C")
            yield None, self.write(work.cell, [codes])
