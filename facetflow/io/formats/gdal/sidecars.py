"""Read a raster's sidecars where GDAL has not.

It takes one that it fails to read for absent. It finds none beside a gzip file or a signed link,
reads no world file or .prj through fsspec, and takes no .prj for a TIFF.
"""

import contextlib
import posixpath
import re
import zipfile
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.errors import InputError, JobError
from facetflow.io.formats.gdal.access import GdalFile
from facetflow.io.locations import Location
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.tiling.read_ahead import map_ahead

if TYPE_CHECKING:
    from rasterio import DatasetReader
    from rasterio.crs import CRS

LONGEST = 2**16  # In bytes.
# The endings of all that GDAL takes a TIFF's values or place from: after its name, and its stem.
OF_TIFF_NAME = ".aux.xml", ".aux", ".ovr", ".msk"
OF_TIFF_STEM = ".aux", ".xml", ".rpb", ".rpc", "_rpc.txt", ".tfw", ".tifw", ".tiffw", ".wld", ".tab"


def may_exist(file: GdalFile) -> bool:
    """Ask a web server for a TIFF's sidecars at once. GDAL would make some fifty requests in turn.

    The RPCs of Pléiades and ALOS, whose images begin with "IMG", have names that only GDAL knows.
    """
    location, (stem, ending) = file.location, posixpath.splitext(file.location.name)
    is_plain = ending.lower() in (".tif", ".tiff") and not stem.upper().startswith("IMG")
    if not (location.is_http and is_plain) or location.is_signed_link or file.archive:
        return True
    pairs = [(location.name, e) for e in OF_TIFF_NAME] + [(stem, e) for e in OF_TIFF_STEM]
    places = [location.beside(start + e) for start, end in pairs for e in (end, end.upper())]
    return any(map_ahead(Location.is_there, places, len(places)))


def world_file(file: GdalFile) -> GeoTransform | None:
    from affine import loadsw

    stem, ending = posixpath.splitext(_own_name(file))
    for each in (f"{ending[:2]}{ending[-1:]}w", f"{ending}w", ".wld"):
        if text := _read(file, stem + each):
            with contextlib.suppress(ValueError):
                return GeoTransform(*loadsw(text).to_gdal())
            events.emit(
                events.Advice(f"the world file of {file} is not understood, and is ignored")
            )
    return None


def projection_file(file: GdalFile) -> "CRS | None":
    from rasterio.crs import CRS

    if text := _read(file, f"{posixpath.splitext(_own_name(file))[0]}.prj"):
        with contextlib.suppress(ValueError):
            return CRS.from_user_input(text.strip(), morph_from_esri_dialect=True)
        events.emit(events.Advice(f"the .prj file of {file} is not understood, and is ignored"))
    return None


def auxiliary(raster: "DatasetReader", file: GdalFile) -> bytes:
    """Return the .aux.xml, which may declare nodata, a scale or the CRS; empty if there is none."""
    if not (sidecar := _existing(raster, file, ".aux.xml")):
        return b""
    if not re.search(rb"</PAMDataset>|<PAMDataset\s*/>", content := sidecar.read() or b""):
        raise InputError(f"{sidecar} is damaged or cut short; copy it again, or delete it")
    return content


def mask_file(raster: "DatasetReader", file: GdalFile) -> Location | None:
    """Return the .msk, if there is one; raise an error if GDAL has not taken the mask from it."""
    if (sidecar := _existing(raster, file, ".msk")) and not has_own_mask(raster):
        kind = JobError if sidecar.scheme else InputError
        raise kind(f"the mask {sidecar} cannot be read; try again, or copy it again")
    return sidecar


def has_own_mask(raster: "DatasetReader") -> bool:
    """Return whether GDAL's mask says more than a nodata value would."""
    flags = {flag.name for of_band in raster.mask_flag_enums for flag in of_band}
    return "per_dataset" in flags or not flags


def _existing(raster: "DatasetReader", file: GdalFile, ending: str) -> Location | None:
    if file.archive or not file.may_have_sidecars:
        return None
    sidecar = file.location.beside(name := file.location.name + ending)
    is_listed = any(each.endswith(f"/{name}") for each in raster.files)
    return sidecar if is_listed or sidecar.is_there() else None


def unread(file: GdalFile) -> str | None:
    """Return any other sidecar that exists, and that GDAL cannot reach."""
    if file.member or not (file.archive or file.location.is_signed_link):
        return None
    own = _own_name(file)
    names = f"{posixpath.splitext(own)[0]}.hdr", f"{own}.aux.xml", f"{own}.msk"
    return next((name for name in names if file.location.beside(name).is_there()), None)


def _own_name(file: GdalFile) -> str:
    name = file.member or file.location.name
    return posixpath.splitext(name)[0] if file.archive == "gzip" else name


def _read(file: GdalFile, name: str) -> str:
    """Return the text of a file beside the raster; empty if there is none."""
    content, location = b"", file.location
    if file.member:
        with location.file() as packed, zipfile.ZipFile(packed) as archive:
            if name in archive.namelist():
                content = archive.open(name).read(LONGEST)
    elif (sidecar := location.beside(name)).is_there():
        content = sidecar.head(LONGEST)
    return content.decode("utf-8-sig", errors="replace")
