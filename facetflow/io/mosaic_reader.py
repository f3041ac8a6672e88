"""Read a folder or a glob of georeferenced tiles as one mosaic. Later names lie on top."""

import glob
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io import gdal_reader
from facetflow.io.locations import Location
from facetflow.io.source import Request, Source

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
    return gdal_reader.describe(files[0], text, request, (location, *files))


def _vrt(files: list[Location], request: Request) -> ElementTree.Element:
    tiles = [_layout(file, request) for file in files]
    first = tiles[0]
    for tile in tiles:
        for key in ("crs", "bands", "type", "scales", "offsets"):
            if tile[key] != first[key]:
                raise InputError(
                    f"{tile['file']} and {first['file']} differ in {key}; warp them first"
                )
        corners = np.array(
            [~first["transform"] @ (tile["transform"] @ c) for c in ((0, 0), tile["size"])]
        )
        tile["corner"] = corners[0].round().astype(int)
        if abs(corners - [tile["corner"], tile["corner"] + tile["size"]]).max() > MISALIGNMENT:
            raise InputError(
                f"{tile['file']} is not on the grid of {first['file']}; warp them first"
            )
    start = np.min([tile["corner"] for tile in tiles], axis=0)
    width, height = np.max([tile["corner"] + tile["size"] for tile in tiles], axis=0) - start

    def add(parent: Any, tag: str, text: Any = None, **attributes: Any) -> Any:
        child = ElementTree.SubElement(parent, tag, {k: str(v) for k, v in attributes.items()})
        child.text = None if text is None else str(text)
        return child

    root = ElementTree.Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    transform = first["transform"] @ type(first["transform"]).translation(*start.tolist())
    add(root, "SRS", first["crs"].to_wkt() if first["crs"] else "")
    add(root, "GeoTransform", ",".join(map(repr, transform.to_gdal())))
    for number, band in enumerate(first["bands"], 1):
        element = add(root, "VRTRasterBand", dataType=first["type"], band=number)
        settings = {"NoDataValue": "nan", "UnitType": first["units"] or ""}
        settings |= {"Scale": first["scales"][band - 1], "Offset": first["offsets"][band - 1]}
        for tag, value in settings.items():
            add(element, tag, value)
        for tile in tiles:
            source = add(element, "ComplexSource")
            add(source, "SourceFilename", tile["file"].url, relativeToVRT=0)
            add(source, "SourceBand", band)
            for tag, (x, y) in {"SrcRect": (0, 0), "DstRect": tile["corner"] - start}.items():
                add(source, tag, xOff=x, yOff=y, xSize=tile["size"][0], ySize=tile["size"][1])
            add(
                source,
                *(
                    ("UseMaskBand", "true")
                    if request.nodata is None
                    else ("NODATA", request.nodata)
                ),
            )
    return root


def _layout(file: Location, request: Request) -> dict[str, Any]:
    with gdal_reader.opened(file) as raster:
        if raster.transform.is_identity:
            raise InputError(f"{file} is not georeferenced, so it has no place in a mosaic")
        gdal_reader.check_values(raster, file, request)
        wide = np.dtype(raster.dtypes[0]).itemsize >= (8 if "float" in raster.dtypes[0] else 4)
        described = {key: getattr(raster, key) for key in ("crs", "transform", "scales", "offsets")}
        return described | {
            "file": file,
            "bands": gdal_reader.data_bands(raster),
            "size": (raster.width, raster.height),
            "type": "Float64" if wide else "Float32",
            "units": raster.units[0],
        }
