"""Write a result as a cloud-optimised GeoTIFF with overviews.

One TIFF cannot take several writers, so the job fills a Zarr store beside the target, which can be
resumed. This machine then copies that into a tiled BigTIFF by windows, and GDAL converts it.
"""

import json
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow.errors import InputError, import_optional
from facetflow.io.formats.gdal import reader
from facetflow.io.formats.zarr.writer import ZarrStore
from facetflow.io.locations import Location
from facetflow.io.store import targets
from facetflow.io.store.layout import Layout, image_names
from facetflow.io.store.result import MapBoxes, WriteRequest
from facetflow.io.store.status import FORMAT_ATTRIBUTE, ResultStatus
from facetflow.raster import boxes, provenance
from facetflow.raster.dimensions import RGB, x_comes_first
from facetflow.raster.grid.coordinates import border_positions, is_evenly_spaced
from facetflow.raster.grid.crs import crs_of
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.packing import Packing

if TYPE_CHECKING:
    from affine import Affine
    from rasterio.io import DatasetWriter

BLOCK, MOST_BANDS = 512, 65_535
# GDAL's options for the tiled copy, and for the final file.
TILED = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band"}
TILED |= {"compress": "lzw", "bigtiff": "yes", "sparse_ok": True, "photometric": "minisblack"}
FINAL = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer", "blocksize": BLOCK}


class CogStore(ZarrStore):
    holds_only_images = True

    def __init__(self, target: Location, request: WriteRequest) -> None:
        self._rasterio = import_optional("rasterio", "geo", f"writing {target}")
        if target.scheme:
            raise InputError(f"a GeoTIFF cannot be written to {target}; use a path, or .zarr")
        targets.check_apart_from_sources(target, request.sources)
        if target.exists() and not _is_result(target):
            raise targets.not_a_result(target)
        if target.exists() and not request.overwrite:
            raise targets.already_finished(target)
        super().__init__(target, request)

    @staticmethod
    def working_location(target: Location) -> Location:
        return targets.staging_location(target)

    def metadata_files(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        self._dataset = dataset[image_names(dataset)]
        images = list(self._dataset.values())
        if len({each.shape[-2:] for each in images}) != 1:
            raise InputError("a GeoTIFF holds images of one size; use a .zarr target")
        if sum(math.prod(each.shape[:-2]) for each in images) > MOST_BANDS:
            raise InputError(f"a GeoTIFF holds at most {MOST_BANDS} planes; use a .zarr target")
        self._transform = _transform(images[0])
        return super().metadata_files(dataset, layout)

    def finish(self, map_boxes: MapBoxes) -> None:
        import rasterio.shutil

        tiled, converted = (self.work.path / name for name in ("tiled.tif", "converted.tif"))
        categorical = all(
            image.dtype.kind != "f" and name != "image" for name, image in self._dataset.items()
        )
        no_crs = self._rasterio.errors.NotGeoreferencedWarning
        with (
            self._rasterio.Env(GDAL_CACHEMAX=128 * 2**20),
            warnings.catch_warnings(action="ignore", category=no_crs),
        ):
            self._write_tiled(tiled)
            resampling = "nearest" if categorical else "average"
            rasterio.shutil.copy(tiled, converted, driver="COG", resampling=resampling, **FINAL)
        converted.replace(self.target.path)
        self.location.remove()

    def _write_tiled(self, path: Path) -> None:
        bands, count = {}, 0  # Each variable's first and last band.
        for name, image in self._dataset.items():
            planes = math.prod(image.shape[:-2])
            bands[str(name)], count = (count + 1, count + planes), count + planes
        like, (dtype, nodata) = next(iter(self._dataset.values())), _band_type(self._dataset)
        crs, (height, width) = crs_of(like), like.shape[-2:]
        grid = width, height, count, crs and crs.to_wkt(), self._transform
        with self._rasterio.open(path, "w", "GTiff", *grid, dtype, nodata, **TILED) as file:
            tags = self._dataset.attrs | ResultStatus(self.request.job, finished=True).attributes()
            file.update_tags(**tags, **{provenance.VARIABLES: json.dumps(bands)})
            for name, (first, _) in bands.items():
                self._copy(name, file, first, dtype)
            if _is_rgb(like):
                colours = self._rasterio.enums.ColorInterp
                file.colorinterp = [colours.red, colours.green, colours.blue, *file.colorinterp[3:]]

    def _copy(self, name: str, file: "DatasetWriter", first: int, dtype: np.dtype) -> None:
        """Copy a variable's planes into the bands from `first` on."""
        image, array = self._dataset[name], self.array(name)
        bands = first + np.arange(math.prod(image.shape[:-2])).reshape(image.shape[:-2])
        packing = Packing.from_attributes(image.attrs)
        for tile in boxes.split(boxes.whole(array.shape), array.object_shape):
            values = packing.unpack(array[tile]) if dtype.kind == "f" else array[tile]
            window = self._rasterio.windows.Window.from_slices(*tile[-2:])
            for plane, band in np.ndenumerate(bands[tile[:-2]]):
                file.write(values[plane].astype(dtype), int(band), window=window)
        for plane, band in np.ndenumerate(bands):
            file.set_band_description(int(band), _band_name(image, plane))
            file.set_band_unit(int(band), str(image.attrs.get("units", "")))


def _band_type(images: xr.Dataset) -> tuple[np.dtype, float | None]:
    """Return the type and nodata value that all bands share; mixed types become floats."""
    kinds = {(each.dtype, each.attrs.get("_FillValue")) for each in images.values()}
    if len(kinds) > 1:
        return np.result_type("f4", *(dtype for dtype, _ in kinds)), np.nan
    dtype, nodata = kinds.pop()
    return np.dtype("u1") if dtype.kind == "b" else dtype, np.nan if dtype.kind == "f" else nodata


def _is_result(location: Location) -> bool:
    try:
        with reader.opened(location) as raster:
            return FORMAT_ATTRIBUTE in raster.tags()
    except OSError:
        return False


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
