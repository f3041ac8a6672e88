"""Read a raster's world file and .prj file where GDAL has not.

It finds no sidecar beside a gzip file or a signed link, reads these two not through fsspec, and
takes no .prj for a TIFF.
"""

import contextlib
import posixpath
import zipfile
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.io.formats.gdal.access import GdalFile
from facetflow.raster.grid.geotransform import GeoTransform

if TYPE_CHECKING:
    from rasterio.crs import CRS

LONGEST = 2**16  # In bytes.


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
