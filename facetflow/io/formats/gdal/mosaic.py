"""Read a folder or a glob of georeferenced tiles as one mosaic. Later names lie on top."""

import glob
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io.formats.gdal import reader
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster.grid.units import metres_in
from facetflow.raster.packing import working_dtype

if TYPE_CHECKING:
    from affine import Affine
    from rasterio.crs import CRS

SUFFIXES = {".tif", ".tiff", ".hgt", ".asc", ".img", ".jp2", ".dem", ".bil", ".dt1", ".dt2"}
MISALIGNMENT = 0.01  # In pixels; more would need resampling.


def read(location: Location, options: ReadOptions) -> Source:
    if location.scheme:
        raise InputError(f"{location} is a folder, and no Zarr store; name a file or a VRT")
    if location.path.is_dir():
        found = (each for each in location.path.iterdir() if each.suffix.lower() in SUFFIXES)
    else:
        # The folders that exist are names, whatever letters they hold. Only the rest is a pattern.
        root = next(each for each in location.path.parents if each.is_dir())
        pattern = str(location.path.relative_to(root))
        found = (root / each for each in glob.glob(pattern, root_dir=root, recursive=True))  # noqa: PTH207
    paths = sorted(each for each in found if each.is_file() and not each.name.startswith("."))
    if not paths:
        raise SourceNotFoundError(f"{location} is no Zarr store, and holds no raster tiles")
    files = [Location(str(path)) for path in paths]
    text = ElementTree.tostring(_vrt(files, options), "unicode")
    return reader.describe(files[0], options, text, (location, *files))


class _Common(NamedTuple):
    """What all the files of a mosaic must agree on."""

    crs: "CRS | None"
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    bands: tuple[int, ...]
    type: str  # GDAL's name for the working precision.


@dataclass(frozen=True)
class _Tile:
    """The header of one file."""

    file: Location
    size: tuple[int, int]  # Columns, then rows, as GDAL has them.
    transform: "Affine"
    masked: bool
    units: str
    common: _Common

    @classmethod
    def of(cls, file: Location, options: ReadOptions) -> "_Tile":
        with reader.opened(file) as raster:
            if raster.transform.is_identity:
                raise InputError(f"{file} is not georeferenced, so it has no place in a mosaic")
            reader.check_readable(raster, file, options)
            bands, precision = reader.data_bands(raster), working_dtype(raster.dtypes[0]).name
            common = _Common(
                raster.crs, raster.scales, raster.offsets, bands, precision.capitalize()
            )
            masked = any(flag.name != "all_valid" for flag in raster.mask_flag_enums[0])
            size = raster.width, raster.height
            return cls(file, size, raster.transform, masked, raster.units[0] or "", common)

    def corner_in(self, first: "_Tile") -> np.ndarray:
        """Return the column and row at which this tile starts on the grid of another."""
        for key, ours, theirs in zip(_Common._fields, self.common, first.common, strict=True):
            if ours != theirs:
                raise InputError(f"{self.file} and {first.file} differ in {key}; warp them first")
        start, end = (np.array(~first.transform @ self.transform @ c) for c in ((0, 0), self.size))
        corner = start.round().astype(int)
        if abs(np.array([start, end - self.size]) - corner).max() > MISALIGNMENT:
            raise InputError(f"{self.file} is not on the grid of {first.file}; warp them first")
        return corner


def _vrt(files: list[Location], options: ReadOptions) -> ElementTree.Element:
    """Return the GDAL VRT that joins the files, with NaN where none has data."""
    first, *_ = tiles = [_Tile.of(file, options) for file in files]
    corners = np.array([tile.corner_in(first) for tile in tiles])
    units = sorted({tile.units for tile in tiles if tile.units})
    if len({metres_in(each) or each for each in units}) > 1:
        raise InputError(f"the tiles differ in units ({', '.join(units)}); convert them first")
    start = corners.min(axis=0)
    width, height = (corners + [tile.size for tile in tiles]).max(axis=0) - start

    root = ElementTree.Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    transform = first.transform @ first.transform.translation(*start.tolist())
    _add(root, "SRS", first.common.crs.to_wkt() if first.common.crs else "")
    _add(root, "GeoTransform", ",".join(map(repr, transform.to_gdal())))
    for number, band in enumerate(first.common.bands, 1):
        element = _add(root, "VRTRasterBand", dataType=first.common.type, band=number)
        _add(element, "NoDataValue", "nan")
        _add(element, "UnitType", first.units)
        _add(element, "Scale", first.common.scales[band - 1])
        _add(element, "Offset", first.common.offsets[band - 1])
        for tile, corner in zip(tiles, corners - start, strict=True):
            source = _add(element, "ComplexSource")
            _add(source, "SourceFilename", tile.file.url, relativeToVRT=0)
            _add(source, "SourceBand", band)
            for tag, (x, y) in {"SrcRect": (0, 0), "DstRect": corner}.items():
                _add(source, tag, xOff=x, yOff=y, xSize=tile.size[0], ySize=tile.size[1])
            # A source is transparent by its mask or by one value, not both. Where it has a
            # mask, the user's nodata value is still masked later, when values are unpacked.
            if tile.masked or options.nodata is None:
                _add(source, "UseMaskBand", "true")
            else:
                _add(source, "NODATA", options.nodata)
    return root


def _add(
    parent: ElementTree.Element, tag: str, text: object = None, **attributes: object
) -> ElementTree.Element:
    child = ElementTree.SubElement(parent, tag, {k: str(v) for k, v in attributes.items()})
    child.text = None if text is None else str(text)
    return child
