"""Write a result as OME-Zarr with a pyramid. Further variables get groups of their own."""

import itertools
import json
import math
import posixpath
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict

import xarray as xr
import zarr
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.attributes import zarr_attributes
from facetflow.io.datasets import warn_of_lost_fields, warn_of_lost_place
from facetflow.io.formats.ome_zarr import channels, extra_coordinates, labels, metadata
from facetflow.io.formats.ome_zarr.extra_coordinates import ExtraCoordinates
from facetflow.io.formats.ome_zarr.labels import LabelImage
from facetflow.io.formats.ome_zarr.levels import LevelPass, cells_by_level, made_from
from facetflow.io.formats.ome_zarr.value_ranges import ChannelRanges, RangeFinder
from facetflow.io.output_options import OutputOptions
from facetflow.io.store.layout import Layout, compressors, fill_value, image_names
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.objects import all_objects
from facetflow.io.store.result import ResultStore
from facetflow.io.store.scratch import RecordFolder
from facetflow.io.store.status import ROOT_FILES
from facetflow.io.store.targets import check_variable_names
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes, provenance, scans
from facetflow.raster.arrays import JsonObject
from facetflow.raster.description import RasterDescription
from facetflow.raster.dimensions import Dims
from facetflow.raster.downsampling.downsampler import Downsampler, level_shapes
from facetflow.raster.grid import exact
from facetflow.raster.packing import Packing
from facetflow.raster.quantity import Quantity
from facetflow.tiling.executors import Executor, PixelCounter

RECORDS = "levels"  # In the work folder.
COMMONEST_CODE = Downsampler(Packing(), Quantity(is_codes=True, may_be_codes=True))


class OmeZarrStore(ResultStore):
    holds_plates = has_own_order = True
    label_images: Sequence[LabelImage] = ()  # These are copied into the result.

    @staticmethod
    def dimension_order(image: xr.DataArray) -> Dims:
        return tuple(metadata.axis_names(image))

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        self._images = {name: dataset[name] for name in image_names(dataset)}
        check_variable_names(self._images)
        first = next(iter(self._images.values()))
        warn_of_lost_place(first, "OME-Zarr")
        warn_of_lost_fields(first, "OME-Zarr")
        if (views := scans.view_dimension(first)) in first.dims[:-2]:
            name = metadata.axis_names(first)[views]
            advice = f"OME-Zarr has no axis of angles, so {views} becomes {name}"
            events.emit(events.Advice(f"{advice}; a plain .zarr target keeps it"))
        if numbers := [name for name in list(self._images)[1:] if name.isdigit()]:
            raise InputError(f"in OME-Zarr, {numbers[0]!r} names a level; rename that variable")
        self._zarr_format, root_attrs = layout.zarr_format, exact.recorded(dataset).attrs
        files: dict[str, Buffer] = {}
        for name, image in self._images.items():
            shown = channels.describe(image, metadata.channel_dimension(image))
            path, ome = self._group_path(name), {"omero": {"channels": shown}}
            attrs = {} if path else {**root_attrs, provenance.VARIABLES: list(self._images)}
            _create_pyramid(files, path, image, layout, ome, attrs)
        return {name: content.to_bytes() for name, content in files.items()}

    def _group_path(self, name: str) -> str:
        """Return where a variable's pyramid lies; the first variable's is at the root."""
        return "" if name == next(iter(self._images)) else name

    def array_path(self, name: str, is_first: bool) -> str:
        return "0" if is_first else f"{name}/0"

    def _publish(self, written: Mapping[str, ArrayChecksums], executor: Executor) -> None:
        arrays = dict(written)
        total = sum(cells.pixels for each in written.values() for cells in cells_by_level(each))
        stage = events.track("building the pyramid", total) if total else nullcontext(events.ignore)
        with stage as advance:
            for name, image in self._images.items():
                raster, dim = RasterDescription.of(image), metadata.channel_dimension(image)
                axis = None if dim is None else image.dims.index(dim)
                ranges = ChannelRanges(RangeFinder(raster.packing.nodata, axis), written[name])
                halve = Downsampler(raster.packing, raster.quantity)
                coarser = self._levels_above(written[name], halve, executor, advance, ranges)
                if not coarser:
                    ranges.read_all(executor)
                arrays |= coarser
                self._set_display_windows(name, ranges)
        if self.label_images:
            arrays |= self._copy_labels(executor)
        super()._publish(arrays, executor)

    def _levels_above(
        self,
        first: ArrayChecksums,
        downsample: Downsampler,
        executor: Executor,
        advance: PixelCounter,
        ranges: ChannelRanges | None = None,
    ) -> dict[str, ArrayChecksums]:
        """Write the levels that follow the first, whose values go to `ranges`; return them all."""
        fine, levels, folder = first, dict[str, ArrayChecksums](), self.folder
        for number, cells in enumerate(cells_by_level(first), 1):
            coarse = ZarrArray.open(first.array.location.parent / str(number))
            records = RecordFolder(folder.work / RECORDS / folder.path_of(coarse), folder.lease)
            level = LevelPass(
                name="building the pyramid",
                records=records if self.request.command else None,
                recipe=repr((downsample, coarse.shape, coarse.object_shape, coarse.chunks)),
                arrays=[coarse],
                lease=folder.lease,
                if_changed=self.resumable,
                fine=fine.array,
                downsample=downsample,
                finder=ranges.finder if ranges else None,
            )
            gather = ranges.add if ranges else events.ignore
            fine = folder.confirm(level.written(executor, made_from(cells, fine), advance, gather))
            levels[coarse.location.url], ranges = fine, None
        return levels

    def _set_display_windows(self, name: str, ranges: ChannelRanges) -> None:
        """Set the range that a viewer shows for each channel to that of its values."""
        is_version_3 = self._zarr_format == 3
        path = posixpath.join(self._group_path(name), "zarr.json" if is_version_3 else ".zattrs")
        document = json.loads(self._files[path])
        shown = channels.listed_in(
            metadata.metadata_in(document["attributes"] if is_version_3 else document)
        )
        for number, (low, high) in ranges.by_channel.items():
            shown[number]["window"] = channels.display_window(low, high)
        self._files[path] = json.dumps(document, indent=2).encode()
        if self._group_path(name):  # The root's metadata is written with the status.
            self.folder.lease.write(self.location / path, self._files[path])

    def _copy_labels(self, executor: Executor) -> dict[str, ArrayChecksums]:
        """Write each label image with as many levels as the image has, and return all levels."""
        for name, content in sorted(self._label_files().items(), key=lambda each: len(each[0])):
            self._files[name] = content
            self.folder.lease.write(self.location / name, content)
        arrays = {}
        shapes = (level_shapes(each.template.shape) for each in self.label_images)
        total = sum(map(math.prod, itertools.chain.from_iterable(shapes)))
        with events.track("copying labels", total) as advance:
            for label in self.label_images:
                array = ZarrArray.open(self.location / labels.GROUP / label.name / "0")
                copy = labels.LabelPass(
                    name="copying labels",
                    arrays=[array],
                    lease=self.folder.lease,
                    if_changed=self.resumable,
                    pixels=label.pixels,
                    corner=boxes.corner_of(label.box),
                )
                first = self.folder.confirm(copy.written(executor, all_objects(array), advance))
                arrays[array.location.url] = first
                arrays |= self._levels_above(first, COMMONEST_CODE, executor, advance)
        return arrays

    def _label_files(self) -> dict[str, bytes]:
        files: dict[str, Buffer] = {}
        version = metadata.VERSIONS[self._zarr_format]
        # A repair keeps the labels that the user has added.
        names = [each.name for each in self.label_images]
        names += [n for n in labels.names_in(self.location / labels.GROUP) if n not in names]
        listing = metadata.as_attributes({labels.GROUP: names}, version)
        create_group(files, labels.GROUP, listing, self._zarr_format)
        for label in self.label_images:
            path, layout = f"{labels.GROUP}/{label.name}", Layout(self._zarr_format, label.chunks)
            ome = {"image-label": label.image_label(version)}
            _create_pyramid(files, path, label.template, layout, ome, {})
        return {name: each.to_bytes() for name, each in files.items() if name not in ROOT_FILES}


def create_group(
    files: dict[str, Buffer], path: str, attributes: JsonObject, zarr_format: int
) -> zarr.Group:
    """Add the metadata of a group to some files."""
    return zarr.create_group(
        MemoryStore(files),
        path=path,
        attributes=zarr_attributes(attributes),
        zarr_format=2 if zarr_format == 2 else 3,
    )


def _create_pyramid(
    files: dict[str, Buffer],
    path: str,
    image: xr.DataArray,
    layout: Layout,
    ome: JsonObject,
    group_attrs: JsonObject,
) -> None:
    """Add the metadata of an image's group and levels. `ome` is all of OME's but the pyramid."""
    (chunks, shards), zarr_format = layout.chunks_and_shards(image.variable), layout.zarr_format
    shapes, version = level_shapes(image.shape), metadata.VERSIONS[zarr_format]
    ome = {"multiscales": metadata.multiscales(image, len(shapes), version), **ome}
    group = create_group(
        files, path, group_attrs | metadata.as_attributes(ome, version), zarr_format
    )
    attrs = {k: v for k, v in image.attrs.items() if k != "grid_mapping"}
    attrs[extra_coordinates.ATTRIBUTE] = asdict(ExtraCoordinates.of(image))
    axes = list(metadata.axis_names(image).values())
    for level, shape in enumerate(shapes):
        group.create_array(
            str(level),
            shape=shape,
            dtype=image.dtype,
            chunks=chunks,
            shards=shards,
            compressors=compressors(zarr_format, OutputOptions.of(image)),
            fill_value=fill_value(image.variable) or 0,
            attributes=zarr_attributes(attrs),
            chunk_key_encoding={"name": "v2", "separator": "/"} if zarr_format == 2 else None,
            dimension_names=None if zarr_format == 2 else axes,
        )
