"""Write a result as a cloud-optimised GeoTIFF with overviews.

One TIFF cannot take several writers, so the job fills a Zarr store beside the target, which can be
resumed. This machine then copies that into a tiled BigTIFF by windows, and GDAL converts it.
GDAL can overlook a full disk, so the file is read back before it takes the target's name.
"""

import itertools
import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow.errors import InputError, JobError, import_optional
from facetflow.io import local_files
from facetflow.io.formats.gdal import cog_checksums, reader
from facetflow.io.formats.gdal.cog_checksums import BLOCK, PixelChecksums
from facetflow.io.formats.gdal.tags import as_tags, as_text
from facetflow.io.formats.zarr.writer import ZarrStore
from facetflow.io.locations import Location
from facetflow.io.store import manifest, targets
from facetflow.io.store.checkpoint import TileCheckpoint
from facetflow.io.store.damage import Damage, MapTasks
from facetflow.io.store.layout import Layout, image_names
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.store.result import WriteRequest
from facetflow.io.store.status import JOB_ATTRIBUTE, ROOT_FILES, ResultStatus
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import Attributes
from facetflow.raster.boxes import Box
from facetflow.raster.dimensions import RGB, x_comes_first
from facetflow.raster.grid.coordinates import border_positions, is_evenly_spaced
from facetflow.raster.grid.crs import crs_of
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.packing import Packing

if TYPE_CHECKING:
    from affine import Affine
    from rasterio.io import DatasetReader, DatasetWriter

MOST_BANDS = 65_535
# GDAL lets these files override what a GeoTIFF itself says.
SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
# GDAL's options for the tiled copy, and for the final file.
TILED = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band"}
TILED |= {"compress": "lzw", "bigtiff": "yes", "sparse_ok": True, "photometric": "minisblack"}
FINAL = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer", "blocksize": BLOCK}
FINAL |= {"copy_src_mdd": "yes"}  # Keeps the tag with the checksums.


class CogStore(ZarrStore):
    holds_only_images = True

    def __init__(self, target: Location, request: WriteRequest) -> None:
        self._rasterio = import_optional("rasterio", "geo", f"writing {target}")
        if target.scheme:
            raise InputError(f"a GeoTIFF cannot be written to {target}; use a path, or .zarr")
        targets.check_apart_from_sources(target, request.sources)
        super().__init__(target, request)

    @staticmethod
    def working_location(target: Location) -> Location:
        return targets.staging_location(target)

    @classmethod
    def attributes(cls, target: Location) -> Attributes:
        try:
            with reader.opened(target) as raster:
                return dict(raster.tags())
        except OSError:
            return {}

    @classmethod
    def find_damage(cls, target: Location, map_tasks: MapTasks) -> list[Damage] | None:
        return cog_checksums.find_damage(target, map_tasks)

    def _has_leftovers(self) -> bool:
        return self.location.exists()

    def _check(self) -> None:
        super()._check()
        if not self.target.exists():
            return
        if not (status := ResultStatus.from_attributes(self.attributes(self.target), self.target)):
            raise targets.not_a_result(self.target)
        self.looks_finished = self._admit(self.target, status)

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        self._dataset = dataset[image_names(dataset)]
        images = list(self._dataset.values())
        if len({each.shape[-2:] for each in images}) != 1:
            raise InputError("a GeoTIFF holds images of one size; use a .zarr target")
        if sum(math.prod(each.shape[:-2]) for each in images) > MOST_BANDS:
            raise InputError(f"a GeoTIFF holds at most {MOST_BANDS} planes; use a .zarr target")
        self._transform = _transform(images[0])
        return super().metadata_files(dataset, layout)

    def recover_tiles(self, checkpoint: TileCheckpoint) -> None:
        """Copy the intact tiles of a GeoTIFF that is being repaired into the Zarr store."""
        if not self._damage:
            return
        damaged = [each.box for each in self._damage if each.box and each.path == self.target.name]
        grid = checkpoint.grid
        with reader.opened(self.target) as file:
            for tile in boxes.split(boxes.whole(grid.shape), grid.object_shape):
                if not any(boxes.size_of(boxes.intersect(tile[-2:], box)) for box in damaged):
                    results = {
                        name: self._read_back(file, name, tile) for name in checkpoint.arrays
                    }
                    checkpoint.commit(checkpoint.index_of(tile), results)

    def _read_back(self, file: "DatasetReader", name: str, tile: Box) -> np.ndarray:
        """Return a tile of a variable as the Zarr store holds it."""
        image, window = self._dataset[name], reader.window_of(tile)
        values = file.read(np.ravel(self._bands(name)[tile[:-2]]).tolist(), window=window)
        if values.dtype.kind == "f" and image.dtype.kind != "f":
            packing = Packing.from_attributes(image.attrs)
            values = np.round((values - packing.offset) / packing.scale)
            values = np.nan_to_num(values, nan=image.attrs.get("_FillValue", 0))
        return values.astype(image.dtype).reshape(boxes.shape_of(tile))

    def _publish(self, written: Mapping[str, ArrayChecksums], map_tasks: MapTasks) -> None:
        converted = Location(str(self.lease.private_path("converted.tif")))
        try:
            self._convert({name: each.array for name, each in written.items()}, converted.path)
            is_whole = cog_checksums.find_damage(converted, map_tasks) == []
            problem = "" if is_whole else "it does not hold what was written"
        except Exception as error:
            # GDAL's errors have private classes, and one without a message is a `SystemError`.
            if not (type(error).__module__.startswith("rasterio") or type(error) is SystemError):
                raise
            problem = str(error.__cause__ or error) or type(error).__name__
        self.lease.check()
        if problem:
            raise JobError(
                f"cannot write {self.target} ({problem}); if the disk is full, make room, and the "
                "same command finishes the job"
            )
        self.lease.flush([converted])
        for ending in SIDECARS:
            self.lease.remove(self.target.parent / f"{self.target.name}{ending}")
        converted.path.replace(self.target.path)
        local_files.flush([self.target.path], self.target.path.parent)
        if (job := self.attributes(self.target).get(JOB_ATTRIBUTE)) != self.request.job:
            if job is None:  # The next run would take an unreadable file for someone else's.
                self.lease.remove(self.target)
            raise JobError(f"{self.target} was written, and is not there; run the job again")

    def clean_up(self) -> None:
        self._delete_result()
        for name in ROOT_FILES:
            self.lease.remove(self.location / name)

    def _convert(self, arrays: Mapping[str, ZarrArray], converted: Path) -> None:
        import rasterio.shutil

        tiled = converted.with_name("tiled.tif")
        categorical = all(
            image.dtype.kind != "f" and name != "image" for name, image in self._dataset.items()
        )
        no_crs = self._rasterio.errors.NotGeoreferencedWarning
        with (
            reader.gdal_settings({"GDAL_CACHEMAX": 128 * 2**20}),
            warnings.catch_warnings(action="ignore", category=no_crs),
        ):
            self._write_tiled(arrays, tiled)
            resampling = "nearest" if categorical else "average"
            rasterio.shutil.copy(tiled, converted, driver="COG", resampling=resampling, **FINAL)
        tiled.unlink()

    def _bands(self, name: str) -> np.ndarray:
        """Return the band of each of a variable's planes."""
        before = itertools.takewhile(lambda other: other != name, self._dataset)
        first = 1 + sum(math.prod(self._dataset[other].shape[:-2]) for other in before)
        planes = self._dataset[name].shape[:-2]
        return np.arange(first, first + math.prod(planes)).reshape(planes)

    def _write_tiled(self, arrays: Mapping[str, ZarrArray], path: Path) -> None:
        ranges = {name: self._bands(name).ravel()[[0, -1]].tolist() for name in arrays}
        count = max(last for _, last in ranges.values())
        like, (dtype, nodata) = next(iter(self._dataset.values())), _band_type(self._dataset)
        crs, (height, width) = crs_of(like), like.shape[-2:]
        grid = width, height, count, crs and crs.to_wkt(), self._transform
        status = ResultStatus(self.request.job, finished=True)
        sums = PixelChecksums((height, width))
        with self._rasterio.open(path, "w", "GTiff", *grid, dtype, nodata, **TILED) as file:
            given = {k: v for k, v in self._dataset.attrs.items() if k != manifest.ATTRIBUTE}
            file.update_tags(**as_tags(given))
            file.update_tags(**status.attributes(), **{provenance.VARIABLES: json.dumps(ranges)})
            for name, array in arrays.items():
                self._copy(name, array, file, sums)
            file.update_tags(ns=cog_checksums.DOMAIN, **cog_checksums.tags(file, sums))
            if _is_rgb(like):
                colours = self._rasterio.enums.ColorInterp
                file.colorinterp = [colours.red, colours.green, colours.blue, *file.colorinterp[3:]]

    def _copy(
        self, name: str, array: ZarrArray, file: "DatasetWriter", sums: PixelChecksums
    ) -> None:
        """Copy a variable's planes into their bands, in pieces that are made of whole blocks."""
        image, bands, dtype = self._dataset[name], self._bands(name), np.dtype(file.dtypes[0])
        packing, (*planes, rows, columns) = Packing.from_attributes(image.attrs), array.object_shape
        piece = (*planes, boxes.round_up(rows, BLOCK), boxes.round_up(columns, BLOCK))
        for box in boxes.split(boxes.whole(array.shape), piece):
            values = packing.unpack(array[box]) if dtype.kind == "f" else array[box]
            window = reader.window_of(box)
            for plane, band in np.ndenumerate(bands[box[:-2]]):
                file.write(stored := values[plane].astype(dtype), int(band), window=window)
                sums.add(int(band), box[-2:], stored)
        for plane, band in np.ndenumerate(bands):
            file.set_band_description(int(band), as_text(_band_name(image, plane)))
            file.set_band_unit(int(band), as_text(image.attrs.get("units", "")))


def _band_type(images: xr.Dataset) -> tuple[np.dtype, float | None]:
    """Return the type and nodata value that all bands share; mixed types become floats."""
    kinds = {(each.dtype, each.attrs.get("_FillValue")) for each in images.values()}
    if len(kinds) > 1:
        return np.result_type("f4", *(dtype for dtype, _ in kinds)), np.nan
    dtype, nodata = kinds.pop()
    return np.dtype("u1") if dtype.kind == "b" else dtype, np.nan if dtype.kind == "f" else nodata


def _band_name(image: xr.DataArray, plane: tuple[int, ...]) -> str:
    return " ".join([str(image.name), *_labels(image, plane)])


def _labels(image: xr.DataArray, plane: tuple[int, ...]) -> list[str]:
    """Return a plane's coordinates along the leading dimensions, as text."""
    coords = image[plane].coords
    if "band_name" in coords and image.ndim == 3:
        return [str(coords["band_name"].values)]
    return [str(coords[dim].values) for dim in image.dims[:-2] if dim in coords]


def _is_rgb(image: xr.DataArray) -> bool:
    return image.shape[:-2] == (3,) and [n for k in range(3) for n in _labels(image, (k,))] == RGB


def _transform(image: xr.DataArray) -> "Affine | None":
    """Return the affine map from column and row to the ground, if the image has an even grid."""
    from rasterio.transform import Affine

    if not (set(image.dims[-2:]) & set(image.coords) or crs_of(image)):
        return None
    flipped = x_comes_first(image)
    first_column, first_row = border_positions(image)
    _, along_x, along_y = (GeoTransform.of(image) or GeoTransform(y_per_row=-1)).matrix.T
    across = _even_step(first_row, default=along_y if flipped else along_x)
    down = _even_step(first_column, default=along_x if flipped else along_y)
    return Affine(*np.column_stack([across, down, first_row[0] - (across + down) / 2]).ravel())


def _even_step(centres: np.ndarray, default: np.ndarray) -> np.ndarray:
    """Return the map step between the pixels of a line; `default` is for a single pixel."""
    if not is_evenly_spaced(centres):
        raise InputError("a GeoTIFF needs evenly spaced coordinates; use a .zarr target")
    return (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else default
