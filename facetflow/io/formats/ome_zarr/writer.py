"""Write a result as OME-Zarr with a pyramid. Further variables get groups of their own."""

import json
import posixpath
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import xarray as xr
import zarr
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from facetflow.errors import InputError
from facetflow.io.attributes import json_attributes
from facetflow.io.datasets import warn_of_lost_place
from facetflow.io.formats.ome_zarr import extra_coordinates, metadata, pyramid
from facetflow.io.formats.ome_zarr.extra_coordinates import ExtraCoordinates
from facetflow.io.store.damage import MapTasks
from facetflow.io.store.layout import Layout, compressor, fill_value, image_names
from facetflow.io.store.leased_array import LeasedArray
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.result import ResultStore
from facetflow.io.store.targets import check_variable_names
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import read_plane
from facetflow.raster.description import RasterDescription
from facetflow.raster.dimensions import Dims
from facetflow.raster.packing import Packing

OME_VERSIONS = {2: "0.4", 3: "0.5"}  # By the version of Zarr.


class OmeZarrStore(ResultStore):
    def dimension_order(self, dims: Dims) -> Dims:
        return tuple(metadata.axis_names(dims))

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        self._images = {name: dataset[name] for name in image_names(dataset)}
        check_variable_names(self._images)
        warn_of_lost_place(next(iter(self._images.values())), "OME-Zarr")
        if numbers := [name for name in list(self._images)[1:] if name.isdigit()]:
            raise InputError(f"in OME-Zarr, {numbers[0]!r} names a level; rename that variable")
        files: dict[str, Buffer] = {}
        for name, image in self._images.items():
            (chunks, shards), version = layout.chunks_and_shards(image.variable), layout.zarr_format
            shapes = pyramid.level_shapes(image.shape)
            attributes = metadata.group_attributes(image, len(shapes), OME_VERSIONS[version])
            if not (path := self._group_path(name)):
                attributes |= json_attributes(dataset.attrs)
                attributes[provenance.VARIABLES] = list(self._images)
            group = zarr.create_group(
                MemoryStore(files),
                path=path,
                attributes=attributes,
                zarr_format=2 if version == 2 else 3,
            )
            attrs = json_attributes({k: v for k, v in image.attrs.items() if k != "grid_mapping"})
            attrs[extra_coordinates.ATTRIBUTE] = asdict(ExtraCoordinates.of(image))
            axes = list(metadata.axis_names(image.dims).values())
            for level, shape in enumerate(shapes):
                group.create_array(
                    str(level),
                    shape=shape,
                    dtype=image.dtype,
                    chunks=chunks,
                    shards=shards,
                    compressors=[compressor(version)],
                    fill_value=fill_value(image.variable) or 0,
                    attributes=attrs,
                    chunk_key_encoding={"name": "v2", "separator": "/"} if version == 2 else None,
                    dimension_names=None if version == 2 else axes,
                )
        return {name: content.to_bytes() for name, content in files.items()}

    def _group_path(self, name: str) -> str:
        """Return where a variable's pyramid lies; the first variable's is at the root."""
        return "" if name == next(iter(self._images)) else name

    def array_path(self, name: str, is_first: bool) -> str:
        return "0" if is_first else f"{name}/0"

    def _publish(self, written: Mapping[str, ArrayChecksums], map_tasks: MapTasks) -> None:
        levels = {}
        for name, image in self._images.items():
            raster = RasterDescription.of(image)
            halve = pyramid.Halving(raster.packing, raster.quantity)
            level = levels[name] = written[name]
            for number in range(1, len(pyramid.level_shapes(image.shape))):
                array = ZarrArray.open(self.location / self._group_path(name) / str(number))
                coarse = LeasedArray(array, self.lease)
                level = pyramid.build_level(level, coarse, halve, map_tasks)
                self._confirm(level)
                levels[f"{name}/{number}"] = level
            self._set_display_windows(name, level.array, Packing(raster.packing.nodata))
        super()._publish(levels, map_tasks)

    def _set_display_windows(self, name: str, coarsest: ZarrArray, packing: Packing) -> None:
        """Set the range that a viewer shows for each channel to that of its middle plane."""
        is_version_3 = "zarr.json" in self._files
        path = posixpath.join(self._group_path(name), "zarr.json" if is_version_3 else ".zattrs")
        document = json.loads(self._files[path])
        attrs = document["attributes"] if is_version_3 else document
        ome = metadata.metadata_in(attrs)
        axes = [axis["name"] for axis in ome["multiscales"][0]["axes"]]
        for number, channel in enumerate(ome.get("omero", {}).get("channels", [])):
            plane = list(boxes.middle_plane(boxes.whole(coarsest.shape)))
            plane[axes.index("c")] = slice(number, number + 1)
            values = packing.unpack(read_plane(coarsest, tuple(plane)))
            if np.isfinite(values).any():
                low, high = float(np.nanmin(values)), float(np.nanmax(values))
                channel["window"] = metadata.display_window(low, high)
        self._files[path] = json.dumps(document, indent=2).encode()
        if self._group_path(name):  # The root's metadata is written with the status.
            self.lease.write(self.location / path, self._files[path])
