"""Read GeoTIFF, and whatever else GDAL reads, through rasterio and window by window."""

import contextlib
import functools
import json
import logging
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING

import numpy as np
import xarray as xr

from facetflow.errors import InputError, import_optional, redact
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source, check_chunks
from facetflow.raster import dimensions, provenance
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import RGB, Coordinates
from facetflow.raster.grid.coordinates import map_coordinates
from facetflow.raster.grid.crs import GRID_MAPPING
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.packing import Packing

if TYPE_CHECKING:
    from rasterio import DatasetReader

# Tiles are read once, so a large cache would only take memory that no plan counts.
SETTINGS = {"GDAL_CACHEMAX": 64 * 2**20, "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE"}
SETTINGS |= {"GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO"}  # That way of reading overlooks a cut file.
REMOTE_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "CPL_VSIL_CURL_USE_HEAD": "NO",  # A URL that is signed for GET is refused for HEAD.
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/",
    "GDAL_HTTP_CONNECTTIMEOUT": "30",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",  # By default, GDAL waits for a silent server for ever.
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_MAX_RETRY": "6",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
}


def read(location: Location, options: ReadOptions) -> Source:
    return describe(location, options)


@contextlib.contextmanager
def opened(location: Location, level: int = 0, vrt: str | None = None) -> Iterator["DatasetReader"]:
    """Open one level of a raster, or of the VRT whose XML is given."""
    rasterio = import_optional("rasterio", "geo", f"reading {location}")
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    overview = {"overview_level": level - 1} if level else {}
    name, settings = vrt or location.url, dict(SETTINGS)
    opener = None
    if address := location.web_address():
        headers = (f"{key}: {value}" for key, value in location.options.get("headers", {}).items())
        name = f"/vsicurl/{address}"
        settings |= REMOTE_SETTINGS | {"GDAL_HTTP_HEADERS": "\r\n".join([*headers, ""])}
        for logger in ("rasterio._env", "rasterio._err", "rasterio.env"):
            logging.getLogger(logger).addFilter(_without_secrets)
    elif location.scheme:
        name, opener = f"folder/{location.name}", functools.partial(_open_beside, location)
    with gdal_settings(settings), rasterio.open(name, opener=opener, **overview) as raster:
        yield raster


def gdal_settings(settings: Mapping[str, object]) -> contextlib.AbstractContextManager[object]:
    """Return a context in which GDAL has these settings.

    If the environment holds AWS keys, rasterio would start a boto3 session each time, which takes
    longer than reading a tile. GDAL finds those keys itself.
    """
    import rasterio.session

    return rasterio.Env(session=rasterio.session.DummySession(), **settings)


def window_of(box: Box) -> tuple[tuple[int, int], ...]:
    """Return a box's rows and columns as rasterio takes them."""
    return tuple((each.start, each.stop) for each in box[-2:])


def _open_beside(location: Location, name: str, mode: str = "rb") -> IO[bytes]:
    """Open a raster, or a sidecar that GDAL asks for, on any of fsspec's file systems."""
    url = location.url.removesuffix(location.name) + name.rpartition("/")[2]
    return replace(location, url=url).file()


def _without_secrets(record: logging.LogRecord) -> bool:
    """GDAL's warnings quote signed URLs, and rasterio's debugging quotes the settings."""
    record.msg, record.args = redact(record.getMessage()), None
    return "Authorization" not in record.msg


def data_bands(raster: "DatasetReader") -> tuple[int, ...]:
    """Return the bands that hold values. Alpha is a mask, not a band."""
    pairs = zip(raster.indexes, raster.colorinterp, strict=True)
    return tuple(band for band, colour in pairs if colour.name != "alpha") or raster.indexes


def check_readable(raster: "DatasetReader", location: Location, options: ReadOptions) -> None:
    """Refuse a file that is cut short, or whose numbers are not measurements."""
    if not raster.count:
        raise InputError(f"{location} holds no image of its own; convert one part with GDAL")
    dimensions.check_shape(raster.shape)
    check_chunks(location, raster.block_shapes[0], raster.shape)
    if raster.colorinterp[0].name == "palette" and options.values != "codes":
        colours = np.array(list(raster.colormap(1).values()))[:, :3]
        # A palette whose channels never decrease is a colour ramp over measurements.
        if (np.diff(colours, axis=0) < 0).any():
            raise InputError(
                f"{location} has a palette, so its values are probably class codes, which "
                "smoothing would ruin; set the values option to codes to use them anyway"
            )
    if location.scheme:
        return
    if raster.driver == "GTiff":  # The last block must end inside the file.
        row, column = (np.array(raster.shape) - 1) // raster.block_shapes[0]
        tags = (f"BLOCK_{each}_{column}_{row}" for each in ("OFFSET", "SIZE"))
        end = sum(int(raster.get_tag_item(tag, "TIFF", raster.count) or 0) for tag in tags)
        if end > location.size():
            raise InputError(f"{location} is cut short; copy it again")
    elif raster.driver != "VRT":
        raster.read(1, window=((raster.height - 1, raster.height), (0, 1)))


def describe(
    location: Location,
    options: ReadOptions,
    vrt: str | None = None,
    files: tuple[Location, ...] = (),
) -> Source:
    """Describe a raster, or a VRT that is given as XML and made of these files."""
    with opened(location, 0, vrt) as raster:
        check_readable(raster, location, options)
        levels, tags = 1 + len(raster.overviews(1)), raster.tags()
        if not files and not location.scheme:
            files = tuple(Location.of(name) for name in raster.files if not name.startswith("/vsi"))
            if absent := [file for file in files if not file.exists()]:
                raise InputError(f"{location} needs {absent[0]}, which does not exist")
    options.check_level(location, levels)
    with opened(location, options.level, vrt) as raster:
        bands, name = data_bands(raster), "image"
        # A result lists each variable's first and last band.
        if variables := json.loads(tags.get(provenance.VARIABLES, "{}")):
            name = dimensions.choose_variable(list(variables), options.variable, str(location))
            bands = tuple(range(variables[name][0], variables[name][1] + 1))
        else:
            options.check_no_variable(location)
        stored = _GdalArray.of(raster, location, vrt, options.level, bands)
        by_band = raster.interleaving is not None and raster.interleaving.name == "band"
        chunks = (1 if by_band else len(bands), *raster.block_shapes[0])[-len(stored.shape) :]
        packing = _packing(raster, location, bands)
        coords, attrs = _labels(raster, bands, name if variables else "")
    ours = {key: value for key, value in tags.items() if key.startswith("facetflow_")}
    history = provenance.STEPS, provenance.REVISIONS
    attrs |= {key: value for key, value in ours.items() if key in history}
    dims = ("band", "y", "x")[-len(chunks) :]
    source = Source(location, stored, chunks, dims, packing, coords, attrs, name)
    return replace(source, levels=levels, variables=list(variables), files=files, result_attrs=ours)


def _packing(raster: "DatasetReader", location: Location, bands: tuple[int, ...]) -> Packing:
    (scale, offset), *others = {(raster.scales[b - 1], raster.offsets[b - 1]) for b in bands}
    if others:
        raise InputError(f"the bands of {location} differ in scale or offset; split them first")
    declared = {"nodata": raster.nodata, "scale_factor": scale, "add_offset": offset}
    return Packing.from_attributes(declared)


def _labels(
    raster: "DatasetReader", bands: tuple[int, ...], variable: str
) -> tuple[Coordinates, dict[str, str]]:
    """Return coordinates and attributes. In a result, a band's name starts with its variable's."""
    transform = None if raster.transform.is_identity else GeoTransform(*raster.transform.to_gdal())
    coords = map_coordinates(raster.crs and raster.crs.to_wkt(), transform, raster.shape)
    attrs = {"grid_mapping": GRID_MAPPING} if coords else {}
    names = [raster.descriptions[band - 1] for band in bands]
    if len(bands) > 1:
        names = [(name or "").removeprefix(variable).strip() for name in names]
        if not any(names) and (colours := [raster.colorinterp[b - 1].name for b in bands]) == RGB:
            names = colours
        coords["band"] = xr.Variable("band", np.arange(1, len(bands) + 1))
        if any(names):
            coords["band_name"] = xr.Variable("band", np.array(names, object))
    elif names[0]:
        attrs["long_name"] = names[0]
    if raster.units[bands[0] - 1]:
        attrs["units"] = raster.units[bands[0] - 1]
    return coords, attrs


@dataclass(frozen=True)
class _GdalArray:
    """Some bands of a raster. Each read opens the file: handles neither pickle nor suit threads."""

    location: Location
    vrt: str | None
    level: int
    bands: tuple[int, ...]
    alpha: int | None  # The alpha band.
    masked: bool  # Whether GDAL's mask says more than a single nodata value would.
    shape: Shape
    dtype: np.dtype

    @classmethod
    def of(
        cls,
        raster: "DatasetReader",
        location: Location,
        vrt: str | None,
        level: int,
        bands: tuple[int, ...],
    ) -> "_GdalArray":
        dtype = np.result_type(*(raster.dtypes[b - 1].replace("_int16", "64") for b in bands))
        alpha = next(iter(set(raster.indexes) - set(data_bands(raster))), None)
        flags = {flag.name for band in bands for flag in raster.mask_flag_enums[band - 1]}
        masked = "per_dataset" in flags or not flags or len(set(map(str, raster.nodatavals))) > 1
        shape = (len(bands), *raster.shape) if len(bands) > 1 else raster.shape
        return cls(location, vrt, level, bands, alpha, masked, shape, dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        bands = list(self.bands[box[0]]) if len(box) > 2 else self.bands[0]
        window = window_of(box)
        with opened(self.location, self.level, self.vrt) as raster:
            values = raster.read(bands, window=window, masked=self.masked)
            if self.alpha is None:
                return values
            # GDAL itself takes alpha for a mask only in some layouts and types.
            clear = raster.read(self.alpha, window=window) == 0
            return np.ma.masked_array(values, np.broadcast_to(clear, values.shape))
