"""Write a result as a cloud-optimised GeoTIFF with overviews.

One TIFF cannot take several writers, so the job fills a Zarr store beside the target, which can be
resumed. This machine then copies that into a tiled BigTIFF by windows, and GDAL converts it.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from facetflow import boxes
from facetflow.conventions import Packing, map_axis
from facetflow.errors import InputError, TargetExistsError, require
from facetflow.ground import crs_of, map_positions
from facetflow.io import gdal_reader, stamp, targets
from facetflow.io.locations import Location
from facetflow.io.results import ResultStore
from facetflow.io.zarr_writer import Layout, image_names

BLOCK, MOST_BANDS = 512, 65_535


class CogStore(ResultStore):
    def __init__(
        self, location: Location, sources: Sequence[Location], job: str, overwrite: bool
    ) -> None:
        self._rasterio = require("rasterio", "geo", f"writing {location}")
        if location.scheme:
            raise InputError(f"a GeoTIFF cannot be written to {location}; use a path, or .zarr")
        targets.check_apart(location, sources)
        if location.describe() and not _is_result(location):
            raise TargetExistsError(
                f"{location} exists and is not a facetflow result; choose another"
            )
        if location.describe() and not overwrite:
            raise TargetExistsError(
                f"{location} holds a finished result; pass overwrite to replace it"
            )
        self._target = location
        super().__init__(
            location.parent / f"{location.name}.unfinished.zarr", sources, job, overwrite
        )

    def describe(self, dataset: xr.Dataset, layout: Layout) -> dict[str, bytes]:
        self._dataset = dataset[image_names(dataset)]
        images = list(self._dataset.values())
        if len({each.shape[-2:] for each in images}) != 1:
            raise InputError("a GeoTIFF holds images of one size; use a .zarr target")
        if sum(math.prod(each.shape[:-2]) for each in images) > MOST_BANDS:
            raise InputError(f"a GeoTIFF holds at most {MOST_BANDS} planes; use a .zarr target")
        self._transform = _transform(images[0])
        return super().describe(dataset, layout)

    def finish(self, each: Any) -> None:
        import rasterio.shutil

        tiled, converted = (self.work.path / name for name in ("tiled.tif", "converted.tif"))
        counting = all(
            image.dtype.kind != "f" and name != "image" for name, image in self._dataset.items()
        )
        options = {
            "compress": "deflate",
            "predictor": "yes",
            "bigtiff": "if_safer",
            "blocksize": BLOCK,
        }
        with self._rasterio.Env(GDAL_CACHEMAX=128 * 2**20):
            self._write_tiled(tiled)
            resampling = "nearest" if counting else "average"
            rasterio.shutil.copy(tiled, converted, driver="COG", resampling=resampling, **options)
        converted.replace(self._target.path)
        self.location.remove()

    def _write_tiled(self, path: Any) -> None:
        images = self._dataset
        like = next(iter(images.values()))
        # Bands share one type and one nodata value; mixed ones become floats.
        kinds = {(each.dtype, each.attrs.get("_FillValue")) for each in images.values()}
        dtype, nodata = (
            kinds.pop() if len(kinds) == 1 else (np.result_type("f4", *(k for k, _ in kinds)), None)
        )
        dtype = np.dtype("u1") if dtype.kind == "b" else dtype
        ends = np.cumsum([0, *(math.prod(each.shape[:-2]) for each in images.values())]).tolist()
        profile = {
            "driver": "GTiff", "height": like.shape[-2], "width": like.shape[-1], "count": ends[-1],
            "dtype": dtype, "nodata": np.nan if dtype.kind == "f" else nodata,
            "crs": (crs := crs_of(like)) and crs.to_wkt(), "transform": self._transform,
            "tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band",
            "compress": "lzw", "bigtiff": "yes", "sparse_ok": True, "photometric": "minisblack",
        }  # fmt: skip
        with self._rasterio.open(path, "w", **profile) as file:
            bands = {str(name): [ends[k] + 1, ends[k + 1]] for k, name in enumerate(images)}
            notes = images.attrs | stamp.Stamp(self._job, finished=True).attributes()
            file.update_tags(**notes, **{gdal_reader.BANDS_TAG: json.dumps(bands)})
            for (name, image), first in zip(images.items(), ends, strict=False):
                array, packing = self.array(str(name)), Packing.declared_in(image.attrs)
                for tile in boxes.cells(boxes.whole(array.shape), array.unit):
                    values = packing.unpack(array[tile]) if dtype.kind == "f" else array[tile]
                    window = self._rasterio.windows.Window.from_slices(*tile[-2:])
                    for plane in np.ndindex(values.shape[:-2]):
                        index = np.add(plane, boxes.corner_of(tile)[:-2]).astype(int)
                        band = (
                            first
                            + 1
                            + int(np.ravel_multi_index(index, array.shape[:-2]) if plane else 0)
                        )
                        file.write(values[plane].astype(dtype), band, window=window)
                for band, plane in enumerate(np.ndindex(image.shape[:-2]), first + 1):
                    file.set_band_description(band, _band_name(image, plane))
                    file.set_band_unit(band, str(image.attrs.get("units", "")))


def _is_result(location: Location) -> bool:
    try:
        with gdal_reader.opened(location) as raster:
            return f"{stamp.ATTRIBUTE}_format" in raster.tags()
    except OSError:
        return False


def _band_name(image: xr.DataArray, plane: tuple[int, ...]) -> str:
    labels = (
        str(each.values)
        for each in image[plane].coords.values()
        if each.name in image.dims or each.name == "band_name"
    )
    return " ".join([str(image.name), *labels])


def _transform(image: xr.DataArray) -> Any:
    """Return the affine map from column and row to the ground, if the image has an even grid."""
    from rasterio.transform import Affine

    rows, columns = (size - 1 for size in image.shape[-2:])
    corners = np.array([[0, 0], [0, columns], [rows, 0], [rows // 2, columns // 2]])
    origin, right, below, middle = np.transpose(map_positions(image, *corners.T)).astype(float)
    if not (set(image.dims[-2:]) & set(image.coords) or crs_of(image)):
        return None
    flipped = map_axis(image.dims[-2], image.coords) == "x"
    across = (right - origin) / columns if columns else np.array([1.0 - flipped, flipped])
    down = (below - origin) / rows if rows else np.array([flipped, flipped - 1.0])
    if abs(origin + corners[3] @ [down, across] - middle).max() > 0.1 * abs(
        [*down, *across][0] or np.hypot(*down)
    ):
        raise InputError("a GeoTIFF needs evenly spaced coordinates; use a .zarr target")
    return Affine(*np.column_stack([across, down, origin - (across + down) / 2]).ravel())
