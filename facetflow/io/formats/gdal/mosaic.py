"""Read a folder or a glob of georeferenced tiles as one mosaic. Later names lie on top."""

import glob
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io.formats.gdal import reader
from facetflow.io.locations import Location
from facetflow.io.source import Request, Source
from facetflow.raster.conventions import working_dtype
from facetflow.raster.grid.spacing import metres_in

SUFFIXES = {".tif", ".tiff", ".hgt", ".asc", ".img", ".jp2", ".dem", ".bil", ".dt1", ".dt2"}
MISALIGNMENT = 0.01  # In pixels; more would need resampling.


def read(location: Location, request: Request) -> Source:
    if location.scheme:
        raise InputError(f"{location} is a folder, and no Zarr store; name a file or a VRT")
    if location.path.is_dir():
        found = (each for each in location.path.iterdir() if each.suffix.lower() in SUFFIXES)
    else:
        found = (Path(each) for each in glob.glob(location.url, recursive=True))  # noqa: PTH207
    paths = sorted(each for each in found if each.is_file() and not each.name.startswith("."))
    if not paths:
        raise SourceNotFoundError(f"{location} is no Zarr store, and holds no raster tiles")
    files = [Location(str(path)) for path in paths]
    text = ElementTree.tostring(_vrt(files, request), "unicode")
    return reader.describe(files[0], text, request, (location, *files))


@dataclass(frozen=True)
class _Tile:
    file: Location
    size: tuple[int, int]  # Columns, then rows, as GDAL has them.
    transform: Any
    masked: bool
    units: str
    shared: dict[str, Any]  # What all tiles must agree on.

    @classmethod
    def of(cls, file: Location, request: Request) -> "_Tile":
        with reader.opened(file) as raster:
            if raster.transform.is_identity:
                raise InputError(f"{file} is not georeferenced, so it has no place in a mosaic")
            reader.check_values(raster, file, request)
            shared = {key: getattr(raster, key) for key in ("crs", "scales", "offsets")}
            shared["bands"] = reader.data_bands(raster)
            shared["type"] = working_dtype(raster.dtypes[0]).name.capitalize()
            masked = any(flag.name != "all_valid" for flag in raster.mask_flag_enums[0])
            size = raster.width, raster.height
            return cls(file, size, raster.transform, masked, raster.units[0] or "", shared)

    def corner_in(self, first: "_Tile") -> NDArray[Any]:
        """Return the column and row at which this tile starts on the grid of another."""
        for key, value in self.shared.items():
            if value != first.shared[key]:
                raise InputError(f"{self.file} and {first.file} differ in {key}; warp them first")
        start, end = (np.array(~first.transform @ self.transform @ c) for c in ((0, 0), self.size))
        corner = start.round().astype(int)
        if abs(np.array([start, end - self.size]) - corner).max() > MISALIGNMENT:
            raise InputError(f"{self.file} is not on the grid of {first.file}; warp them first")
        return corner


def _vrt(files: list[Location], request: Request) -> ElementTree.Element:
    first, *_ = tiles = [_Tile.of(file, request) for file in files]
    corners = np.array([tile.corner_in(first) for tile in tiles])
    units = sorted({tile.units for tile in tiles if tile.units})
    if len({metres_in(each) or each for each in units}) > 1:
        raise InputError(f"the tiles differ in units ({', '.join(units)}); convert them first")
    start = corners.min(axis=0)
    width, height = (corners + [tile.size for tile in tiles]).max(axis=0) - start

    root = ElementTree.Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    transform = first.transform @ first.transform.translation(*start.tolist())
    _add(root, "SRS", first.shared["crs"].to_wkt() if first.shared["crs"] else "")
    _add(root, "GeoTransform", ",".join(map(repr, transform.to_gdal())))
    for number, band in enumerate(first.shared["bands"], 1):
        element = _add(root, "VRTRasterBand", dataType=first.shared["type"], band=number)
        _add(element, "NoDataValue", "nan")
        _add(element, "UnitType", first.units)
        _add(element, "Scale", first.shared["scales"][band - 1])
        _add(element, "Offset", first.shared["offsets"][band - 1])
        for tile, corner in zip(tiles, corners - start, strict=True):
            source = _add(element, "ComplexSource")
            _add(source, "SourceFilename", tile.file.url, relativeToVRT=0)
            _add(source, "SourceBand", band)
            for tag, (x, y) in {"SrcRect": (0, 0), "DstRect": corner}.items():
                _add(source, tag, xOff=x, yOff=y, xSize=tile.size[0], ySize=tile.size[1])
            # GDAL lets one kind of hole show the tile beneath. The user's is masked later too.
            if tile.masked or request.nodata is None:
                _add(source, "UseMaskBand", "true")
            else:
                _add(source, "NODATA", request.nodata)
    return root


def _add(parent: Any, tag: str, text: Any = None, **attributes: Any) -> ElementTree.Element:
    child = ElementTree.SubElement(parent, tag, {k: str(v) for k, v in attributes.items()})
    child.text = None if text is None else str(text)
    return child
