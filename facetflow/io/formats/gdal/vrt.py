"""Look behind a VRT: its sources must be there and whole, and they may know its unit."""

import contextlib
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from facetflow import events
from facetflow.errors import InputError, redact
from facetflow.io.formats.gdal.access import GdalFile, near
from facetflow.io.formats.gdal.completeness import check_complete
from facetflow.io.locations import Location
from facetflow.raster.arrays import Attributes
from facetflow.raster.units import metres_in

if TYPE_CHECKING:
    from rasterio import DatasetReader

# Of more sources, a sample is opened. A fault in another is reported when it is read.
MOST_LOCAL, MOST_REMOTE = 256, 8
CHANGES_VALUES = ("ScaleRatio", "ScaleOffset", "Exponent", "LUT", "PixelFunctionType", "Scale")
# A part of a file, as in NETCDF:"sea.nc":z, GTIFF_DIR:2:a.tif or vrt://a.tif?bands=1.
SUBDATASET = re.compile(
    r'\w\w+:(?:\d+:|.*?"(?P<quoted>[^"]+)".*|//)?(?P<plain>(?:\w:)?[^:?]*)(?:[:?].*)?'
)


def local_path(name: str) -> Path | None:
    """Return the local file behind a name that GDAL lists, if there is one."""
    if not Path(name).exists() and (part := SUBDATASET.fullmatch(name)):
        is_url = "://" in name and not name.startswith("vrt://")
        name = "/vsi" if is_url else part["quoted"] or part["plain"]
    return None if name.startswith("/vsi") else Path(name)


def further_parts(raster: "DatasetReader", file: GdalFile) -> list[Location | None]:
    """Return a VRT's sources on servers, and those of any VRT in it; None for one out of reach."""
    if raster.driver != "VRT" or file.archive:
        return []
    own, parts = raster.files[0], list[Location | None]()
    for name in _all_sources(raster):
        if path := local_path(name):
            parts.append(Location.of(path))
        elif file.location.scheme and _server_of(name) == _server_of(own):
            parts.append(near(file.location, posixpath.relpath(name, posixpath.dirname(own))))
        else:
            parts.append(None)
    return parts


def _all_sources(raster: "DatasetReader", outer: tuple[str, ...] = ()) -> Iterator[str]:
    import rasterio

    for name in raster.files[1:]:
        if outer or not local_path(name):  # The others are among the source's `files`.
            yield name
        if name.lower().endswith(".vrt") and name not in outer:
            with contextlib.suppress(OSError), rasterio.open(name) as inner:  # It is named later.
                yield from _all_sources(inner, (*outer, name))


def _server_of(name: str) -> list[str]:
    """Return the start of a name, as far as it says which server or bucket holds the file."""
    return name.split("/")[: 5 if "://" in name else 3]


def inherited_attributes(raster: "DatasetReader", name: object) -> Attributes:
    """Check a VRT's sources, and return their unit and sign, which gdalbuildvrt leaves out."""
    document = ElementTree.fromstring(raster.tags(ns="xml:VRT")["xml:VRT"])
    if raw := document.findall("VRTRasterBand[@subClass='VRTRawRasterBand']"):
        _check_raw_band(raster, raw[-1], name)
        return {}
    sources = list(_sampled_sources(raster, name))
    has_holes = _leaves_gaps(raster, document) or any(each.get("has_holes") for each in sources)
    masks = ([flag.name for flag in flags] for flags in raster.mask_flag_enums)
    if has_holes and all(each == ["all_valid"] for each in masks):
        advice = f"{name} has no nodata value, so its sources' holes and gaps count as data"
        events.emit(events.Advice(f"{advice}; give it one, or set the nodata option"))
    if any(document.find(f".//{tag}") is not None for tag in CHANGES_VALUES):
        return {}
    if any(each.get("scaled") for each in sources):
        events.emit(events.Advice(f"{name} leaves out the scale and offset of its sources"))
        return {}
    units = sorted({each["units"] for each in sources if each.get("units")})
    if len({metres_in(each) or each for each in units}) > 1:
        raise InputError(
            f"the sources of {name} differ in units ({', '.join(units)}); convert them"
        )
    inherited = ((key, each.get(key)) for each in sources for key in ("units", "positive"))
    return {key: value for key, value in inherited if value}


def _sampled_sources(raster: "DatasetReader", name: object) -> Iterator[Attributes]:
    import rasterio

    names = [each for each in raster.files if each != raster.name and not each.endswith(".xml")]
    most = MOST_LOCAL if all(map(local_path, names)) else MOST_REMOTE
    for number in np.unique(np.linspace(0, len(names) - 1, min(len(names), most)).astype(int)):
        shown, path = redact(names[number]), local_path(names[number])
        try:
            source = rasterio.open(names[number])
        except OSError:
            raise InputError(f"{name} needs {shown}, which is absent or unreadable") from None
        with source:
            check_complete(source, shown, path.stat().st_size if path else None)
            if source.driver == "VRT":
                yield inherited_attributes(source, shown)
            is_scaled = (source.scales[0], source.offsets[0]) != (1, 0)
            tags = source.tags() | source.tags(1)
            has_holes = source.nodata is not None and not np.isnan(source.nodata)
            units = source.units[0] or tags.get("units")
            yield tags | {"units": units, "scaled": is_scaled, "has_holes": has_holes}


def _leaves_gaps(raster: "DatasetReader", document: ElementTree.Element) -> bool:
    parts = [each.attrib for each in document.findall("VRTRasterBand[1]/*/DstRect")]
    covered = sum(float(each["xSize"]) * float(each["ySize"]) for each in parts)
    return 0 < covered < raster.width * raster.height - 1


def _check_raw_band(raster: "DatasetReader", band: ElementTree.Element, name: object) -> None:
    start, across, down = (
        int(band.findtext(f"{each}Offset") or 0) for each in ("Image", "Pixel", "Line")
    )
    last = start + max(0, (raster.width - 1) * across) + max(0, (raster.height - 1) * down)
    path = local_path(raster.files[-1])
    if path and last + np.dtype(raster.dtypes[-1]).itemsize > path.stat().st_size:
        raise InputError(f"{name} needs {path}, which is cut short; copy it again")
