"""Write a result as a cloud-optimised GeoTIFF with overviews.

GDAL writes only the tags, into a file of one pixel, from which they are copied.
"""

import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import import_optional
from facetflow.io.datasets import warn_of_lost_place
from facetflow.io.formats.gdal import cog_checksums, cog_gaps, cog_structure
from facetflow.io.formats.gdal.access import GdalFile, gdal_settings, window_of
from facetflow.io.formats.gdal.cog_checksums import PixelChecksums
from facetflow.io.formats.gdal.cog_pixels import CogImage
from facetflow.io.formats.gdal.geotiff import GeoTiffLayout
from facetflow.io.formats.gdal.tags import OUR_DOMAIN
from facetflow.io.formats.single_file import EncodeImages, FileContents, SingleFileStore
from facetflow.io.formats.tiff_tags import Tags, read_directories
from facetflow.io.locations import Location
from facetflow.io.store.damage import Damage
from facetflow.io.store.objects import all_objects
from facetflow.io.store.result import WriteRequest
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, Attributes
from facetflow.raster.boxes import Box, Index
from facetflow.raster.grid import exact
from facetflow.raster.grid.caveats import crs_caveats
from facetflow.raster.grid.grid import Grid
from facetflow.tiling.executors import Executor

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# GDAL lets these files override what a GeoTIFF itself says. It puts a CRS that GeoTIFF's keys
# cannot hold into the first.
SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
TEMPLATE = {"width": 1, "height": 1, "endianness": "little", "bigtiff": "no"}


class CogStore(SingleFileStore):
    holds_masks = holds_float_nodata = True
    format_name = "a GeoTIFF"

    def __init__(self, target: Location, request: WriteRequest) -> None:
        self._rasterio = import_optional("rasterio", "geo", f"writing {target}")
        super().__init__(target, request)

    @classmethod
    def attributes(cls, target: Location) -> Attributes:
        try:
            with GdalFile(target).open() as raster:
                return dict(raster.tags())
        except OSError:
            if (info := target.info()) and info.is_file:
                target.head(1)  # Storage that fails is an error, and no file of another kind.
            return {}

    @classmethod
    def find_damage(cls, target: Location, executor: Executor) -> list[Damage] | None:
        return cog_checksums.find_damage(target, executor)

    def _lay_out(self, images: xr.Dataset) -> None:
        transform = Grid.of(next(iter(images.values()))).affine
        self._layout = GeoTiffLayout.of(exact.recorded(images, transform))
        warn_of_lost_place(next(iter(images.values())), self.format_name)
        events.advise([*crs_caveats(self._layout.grid), *self._layout.caveats()])

    def recovered_tiles(self, arrays: Mapping[str, ZarrArray]) -> Iterator[tuple[Index, Arrays]]:
        if not self.damage:
            return
        damaged = [each.box for each in self.damage if each.box and each.path == self.target.name]
        with GdalFile(self.target).open() as file:
            for cell, tile, *_ in all_objects(next(iter(arrays.values()))):
                box = self._in_file(tile)
                is_damaged = any(boxes.size_of(boxes.intersect(box, each)) for each in damaged)
                if not is_damaged and any(cog_checksums.stored_blocks(file, box)):
                    yield cell, {name: self._read_back(file, name, tile) for name in arrays}

    def _in_file(self, box: Box) -> Box:
        """Return the rows and columns of the GeoTIFF that hold a box of the Zarr store."""
        return box[:-3:-1] if self._layout.grid.x_comes_first else box[-2:]

    def _read_back(self, file: "DatasetReader", name: str, tile: Box) -> np.ndarray:
        """Return a tile of a variable as the Zarr store holds it."""
        bands = np.ravel(self._layout.bands(name)[tile[:-2]]).tolist()
        values = file.read(bands, window=window_of(self._in_file(tile)), masked=True)
        return self._layout.from_bands(name, values).reshape(boxes.shape_of(tile))

    def _convert(self, arrays: Mapping[str, ZarrArray], encode: EncodeImages) -> FileContents:
        image, sums = CogImage.of(self._layout, arrays), PixelChecksums(self._layout.shape)
        (data,) = encode([image])
        needs_mask = image.may_need_mask and data.has_nodata_pixels
        mask = encode([image.mask()])[0].levels if needs_mask else []
        bands, mask = cog_gaps.completed([(image, data.levels), (image.mask(), mask)])
        is_stored = bands[0].places["size"] > 0
        sums.add(bands[0].places["pixel_crc"] * is_stored)
        if mask:
            sums.add(mask[0].places["pixel_crc"] * is_stored.any(axis=0))
        tags, auxiliary = self._tags(sums)
        sidecars = dict.fromkeys(SIDECARS) | {SIDECARS[0]: auxiliary}
        return FileContents(cog_structure.content(bands, mask, tags), sidecars)

    def _tags(self, sums: PixelChecksums) -> tuple[Tags, bytes | None]:
        """Return the tags that GDAL gives the file, and what it puts beside it, if anything."""
        layout = self._layout
        with tempfile.TemporaryDirectory() as folder, gdal_settings({}):
            path = Path(folder, "template.tif")
            with self._rasterio.open(path, "w", "GTiff", **layout.profile(), **TEMPLATE) as file:
                layout.write_header(file, self._finished_attributes(layout.dataset.attrs))
                file.update_tags(ns=OUR_DOMAIN, **cog_checksums.tags(file, sums))
            self._rasterio.open(path).close()  # GDAL can overlook a full disk as it writes.
            with path.open("rb") as template:
                return next(read_directories(template)), Location(f"{path}{SIDECARS[0]}").read()
