"""Write a result as OME-Zarr with a pyramid. Further variables get groups of their own."""

import itertools
from dataclasses import asdict

import numpy as np
import xarray as xr
import zarr
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from facetflow.io.formats.ome_zarr import extra_coordinates, metadata, pyramid
from facetflow.io.formats.ome_zarr.extra_coordinates import ExtraCoordinates, json_attributes
from facetflow.io.store.layout import Layout, compressor, fill_value, image_names
from facetflow.io.store.result import MapBoxes, ResultStore
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import Attributes, read_plane
from facetflow.raster.boxes import Shape
from facetflow.raster.dimensions import Dims
from facetflow.raster.packing import Packing

OME_VERSIONS = {2: "0.4", 3: "0.5"}  # By the version of Zarr.


class OmeZarrStore(ResultStore):
    def dimension_order(self, dims: Dims) -> Dims:
        return tuple(metadata.axis_names(dims))

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        self._images = {name: dataset[name] for name in image_names(dataset)}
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

    def array(self, name: str, level: int = 0) -> ZarrArray:
        return ZarrArray.open(self.location / self._group_path(name) / str(level))

    def stored_tile_shape(self, first_variable: str) -> Shape:
        return ZarrArray.open(self.location / "0").object_shape

    def finish(self, map_boxes: MapBoxes) -> None:
        for name, image in self._images.items():
            packing = Packing.from_attributes({"_FillValue": image.attrs.get("_FillValue")})
            levels = [self.array(name, k) for k in range(len(pyramid.level_shapes(image.shape)))]
            for fine, coarse in itertools.pairwise(levels):
                pyramid.build_level(fine, coarse, packing, map_boxes)
            self._set_display_windows(name, levels[-1], packing)
        super().finish(map_boxes)

    def _set_display_windows(self, name: str, coarsest: ZarrArray, packing: Packing) -> None:
        """Set the range that a viewer shows for each channel to that of its middle plane."""
        group = zarr.open_group((self.location / self._group_path(name)).store(), mode="r+")
        attrs: Attributes = dict(group.attrs)
        ome = metadata.metadata_in(attrs)
        axes = [axis["name"] for axis in ome["multiscales"][0]["axes"]]
        for number, channel in enumerate(ome.get("omero", {}).get("channels", [])):
            plane = list(boxes.middle_plane(boxes.whole(coarsest.shape)))
            plane[axes.index("c")] = slice(number, number + 1)
            values = packing.unpack(read_plane(coarsest, tuple(plane)))
            if np.isfinite(values).any():
                low, high = float(np.nanmin(values)), float(np.nanmax(values))
                channel["window"] = metadata.display_window(low, high)
        group.attrs.update(attrs)
