"""Read GeoTIFF through rasterio, window by window."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.conventions import Packing
from facetflow.errors import InputError, require
from facetflow.io.georeference import GRID_MAPPING, map_coordinates
from facetflow.io.locations import Location, redact
from facetflow.io.source import Source

REMOTE_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "CPL_VSIL_CURL_USE_HEAD": "NO",  # A signature holds for one method.
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/",
    "GDAL_HTTP_MAX_RETRY": "6",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
}


def read(location: Location, variable: str | None, level: int) -> Source:
    """Describe a raster without decoding any of it."""
    if variable is not None:
        raise InputError(f"{location} holds one image, so it takes no variable")
    rasterio = require("rasterio", "geo", f"reading {location}")
    try:
        with _open(location, 0) as raster:
            levels = len(raster.overviews(1))
        if level > levels:
            raise InputError(f"{location} has no level {level}; its last is {levels}")
        with _open(location, level) as raster:
            return _describe(raster, location, level)
    except rasterio.errors.RasterioError as error:
        raise InputError(redact(f"{location} is not a readable raster: {error}")) from None


@contextlib.contextmanager
def _open(location: Location, level: int) -> Iterator[Any]:
    import rasterio

    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    options: dict[str, Any] = {"overview_level": level - 1} if level else {}
    name, settings = location.url, {}
    if location.scheme:
        headers = (f"{key}: {value}" for key, value in location.options.get("headers", {}).items())
        name, settings = f"/vsicurl/{location.web_address()}", dict(REMOTE_SETTINGS)
        settings |= {"GDAL_HTTP_HEADERS": "\r\n".join([*headers, ""])}
        for logger in ("rasterio._env", "rasterio._err", "rasterio.env"):
            logging.getLogger(logger).addFilter(_without_secrets)
    with rasterio.Env(**settings), rasterio.open(name, **options) as raster:
        yield raster


def _without_secrets(record: logging.LogRecord) -> bool:
    """GDAL's warnings quote signed URLs, and rasterio's debugging quotes the settings."""
    record.msg, record.args = redact(record.getMessage()), None
    return "Authorization" not in record.msg


def _describe(raster: Any, location: Location, level: int) -> Source:
    from rasterio.enums import ColorInterp, Interleaving, MaskFlags

    flags = raster.mask_flag_enums[0]
    bands = tuple(
        band
        for band, colour in zip(raster.indexes, raster.colorinterp, strict=True)
        if colour != ColorInterp.alpha or MaskFlags.alpha not in flags
    )
    leading = (len(bands),) if len(bands) > 1 else ()
    dtype = np.dtype(raster.dtypes[0].replace("complex_int16", "complex64"))
    masked = MaskFlags.per_dataset in flags
    stored = _Windows(location, level, bands, masked, (*leading, *raster.shape), dtype)
    together = leading if raster.interleaving == Interleaving.pixel else (1,) * len(leading)

    transform = None if raster.transform.is_identity else raster.transform.to_gdal()
    coords = map_coordinates(raster.crs and raster.crs.to_wkt(), transform, raster.shape)
    attrs = {"grid_mapping": GRID_MAPPING} if coords else {}
    names = [raster.descriptions[band - 1] for band in bands]
    if leading:
        coords["band"] = xr.Variable("band", list(bands))
        if any(names):
            coords["band_name"] = xr.Variable("band", np.array([n or "" for n in names], object))
    elif names[0]:
        attrs["long_name"] = names[0]
    if raster.units[0]:
        attrs["units"] = raster.units[0]

    if len({(raster.scales[band - 1], raster.offsets[band - 1]) for band in bands}) > 1:
        raise InputError(f"the bands of {location} differ in scale or offset; split them first")
    packing = {"nodata": raster.nodata, "scale_factor": raster.scales, "add_offset": raster.offsets}
    return Source(
        location,
        stored,
        chunks=(*together, *raster.block_shapes[0]),
        dims=("band", "y", "x")[-len(stored.shape) :],
        packing=Packing.declared_in(packing),
        coords=coords,
        attrs=attrs,
    )


@dataclass(frozen=True)
class _Windows:
    """Opens the file for each read: GDAL's handles neither pickle nor suit threads."""

    location: Location
    level: int
    bands: tuple[int, ...]
    masked: bool
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, window: tuple[slice, ...]) -> NDArray[Any]:
        *band, rows, columns = window
        bands = list(self.bands[band[0]]) if band else self.bands[0]
        box = (rows.start, rows.stop), (columns.start, columns.stop)
        try:
            with _open(self.location, self.level) as raster:
                return raster.read(bands, window=box, masked=self.masked)
        except OSError as error:
            where = f"rows {rows.start}:{rows.stop}, columns {columns.start}:{columns.stop}"
            cause = redact(str(error.__cause__ or error))
            raise InputError(f"{self.location} cannot be read in {where} ({cause})") from None
