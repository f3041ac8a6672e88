"""Write a result as a cloud-optimised GeoTIFF with overviews.

This machine copies the staged result into a tiled BigTIFF by windows, and GDAL converts it.
GDAL can overlook a full disk, which reading the file back shows.
"""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import import_optional
from facetflow.io.datasets import warn_of_lost_place
from facetflow.io.formats.gdal import cog_checksums
from facetflow.io.formats.gdal.access import GdalFile, gdal_settings, window_of
from facetflow.io.formats.gdal.cog_checksums import BLOCK, MASK_BAND, PixelChecksums
from facetflow.io.formats.gdal.geotiff import GeoTiffLayout
from facetflow.io.formats.gdal.tags import OUR_DOMAIN, move_band_tags_to_default_domain
from facetflow.io.formats.single_file import SingleFileStore
from facetflow.io.locations import Location
from facetflow.io.store.checkpoint import TileCheckpoint
from facetflow.io.store.damage import Damage, MapTasks
from facetflow.io.store.result import WriteRequest
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Box
from facetflow.raster.grid.caveats import crs_caveats

if TYPE_CHECKING:
    from rasterio.io import DatasetReader, DatasetWriter

# GDAL lets these files override what a GeoTIFF itself says.
SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
# GDAL's options for the tiled copy, and for the final file.
TILED = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band"}
TILED |= {"compress": "lzw", "bigtiff": "yes", "sparse_ok": True, "photometric": "minisblack"}
FINAL = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer", "blocksize": BLOCK}
FINAL |= {"copy_src_mdd": "yes"}  # Keeps the tag with the checksums.


class CogStore(SingleFileStore):
    holds_masks = True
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
            return {}

    @classmethod
    def find_damage(cls, target: Location, map_tasks: MapTasks) -> list[Damage] | None:
        return cog_checksums.find_damage(target, map_tasks)

    def _lay_out(self, images: xr.Dataset) -> None:
        self._layout = GeoTiffLayout.of(images)
        warn_of_lost_place(next(iter(images.values())), self.format_name)
        events.advise(crs_caveats(self._layout.grid))

    def recover_tiles(self, checkpoint: TileCheckpoint) -> None:
        """Copy the intact tiles of a GeoTIFF that is being repaired into the Zarr store."""
        if not self._damage:
            return
        damaged = [each.box for each in self._damage if each.box and each.path == self.target.name]
        grid = checkpoint.grid
        with GdalFile(self.target).open() as file:
            for tile in boxes.split(boxes.whole(grid.shape), grid.object_shape):
                if not any(
                    boxes.size_of(boxes.intersect(self._in_file(tile), box)) for box in damaged
                ):
                    results = {
                        name: self._read_back(file, name, tile) for name in checkpoint.arrays
                    }
                    checkpoint.commit(checkpoint.index_of(tile), results)

    def _in_file(self, box: Box) -> Box:
        """Return the rows and columns of the GeoTIFF that hold a box of the Zarr store."""
        return box[:-3:-1] if self._layout.grid.x_comes_first else box[-2:]

    def _read_back(self, file: "DatasetReader", name: str, tile: Box) -> np.ndarray:
        """Return a tile of a variable as the Zarr store holds it."""
        bands = np.ravel(self._layout.bands(name)[tile[:-2]]).tolist()
        values = file.read(bands, window=window_of(self._in_file(tile)), masked=True)
        return self._layout.from_bands(name, values).reshape(boxes.shape_of(tile))

    @staticmethod
    def _is_failure_to_write(error: Exception) -> bool:
        """GDAL's errors have private classes, and one without a message is a `SystemError`."""
        return type(error).__module__.startswith("rasterio") or type(error) is SystemError

    def _move_into_place(self, converted: Location) -> None:
        for ending in SIDECARS:
            self.lease.remove(self.target.parent / f"{self.target.name}{ending}")
        if (sidecar := converted.beside(f"{converted.name}{SIDECARS[0]}")).exists():
            self.lease.flush([sidecar])  # GDAL has put a CRS there that GeoTIFF's keys cannot hold.
            sidecar.path.replace(f"{self.target.path}{SIDECARS[0]}")
        super()._move_into_place(converted)

    def _convert(
        self, arrays: Mapping[str, ZarrArray], file: Location, map_tasks: MapTasks
    ) -> None:
        import rasterio.shutil

        converted, tiled = file.path, file.path.with_name("tiled.tif")
        no_crs = self._rasterio.errors.NotGeoreferencedWarning
        with (
            gdal_settings({"GDAL_CACHEMAX": 128 * 2**20, "GDAL_TIFF_INTERNAL_MASK": True}),
            warnings.catch_warnings(action="ignore", category=no_crs),
        ):
            self._write_tiled(arrays, tiled)
            resampling = "average" if self._layout.can_be_averaged else "nearest"
            rasterio.shutil.copy(tiled, converted, driver="COG", resampling=resampling, **FINAL)
        tiled.unlink()
        move_band_tags_to_default_domain(converted)

    def _write_tiled(self, arrays: Mapping[str, ZarrArray], path: Path) -> None:
        layout, sums = self._layout, PixelChecksums(self._layout.shape)
        with self._rasterio.open(path, "w", "GTiff", **layout.profile(), **TILED) as file:
            layout.write_header(file, self._finished_attributes(layout.dataset.attrs))
            for name, array in arrays.items():
                if self._copy_bands(name, array, file, sums):
                    self._copy_mask(name, array, file, sums)
            file.update_tags(ns=OUR_DOMAIN, **cog_checksums.tags(file, sums))

    def _copy_bands(
        self, name: str, array: ZarrArray, file: "DatasetWriter", sums: PixelChecksums
    ) -> bool:
        """Copy a variable's planes into their bands, and return whether they need a mask."""
        bands, needs_mask = self._layout.bands(name), False
        for box in _pieces(array, boxes.whole(array.shape)):
            values, missing = self._layout.to_bands(name, array[box])
            needs_mask |= missing is not None and bool(missing.any())
            for plane, band in np.ndenumerate(bands[box[:-2]]):
                file.write(values[plane], int(band), window=window_of(self._in_file(box)))
                sums.add(int(band), self._in_file(box), values[plane])
        return needs_mask

    def _copy_mask(
        self, name: str, array: ZarrArray, file: "DatasetWriter", sums: PixelChecksums
    ) -> None:
        """Mask the pixels that any band lacks, as a GeoTIFF has one mask for all."""
        planes = boxes.whole(array.shape[:-2])
        for part in _pieces(array, boxes.whole(array.shape[-2:])):
            mask = np.full(boxes.shape_of(self._in_file(part)), 255, np.uint8)
            for box in _pieces(array, (*planes, *part)):
                missing = np.asarray(self._layout.to_bands(name, array[box])[1])
                mask[missing.reshape(-1, *mask.shape).any(axis=0)] = 0
            file.write_mask(mask, window=window_of(self._in_file(part)))
            sums.add(MASK_BAND, self._in_file(part), mask)


def _pieces(array: ZarrArray, box: Box) -> Iterator[Box]:
    """Cut a box of an array, or of its plane, into pieces that are made of whole blocks."""
    *planes, rows, columns = array.object_shape
    piece = (*planes, boxes.round_up(rows, BLOCK), boxes.round_up(columns, BLOCK))
    return boxes.split(box, piece[-len(box) :])
