"""Where a microscope's stage stood for the image in a TIFF file."""

import importlib.util
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element

from facetflow.io.formats.tiff import access, ome, series
from facetflow.io.locations import Location
from facetflow.raster.ome_units import ome_unit

if TYPE_CHECKING:
    from tifffile import TiffFile

MICROMETRE = 1e-6
POSITION_COLUMN = 3  # In Micro-Manager's index of planes.


class Stage(NamedTuple):
    """Lengths are in metres."""

    x: float
    y: float
    pixel_size: float | None = None  # If Micro-Manager notes it.
    image: int | None = None  # Which of the images of an OME set the file holds,
    position: int | None = None  # or which position of a Micro-Manager stack.


def stage_of(file: Location) -> Stage | None:
    """Return None unless a TIFF file holds one position, and says where that is."""
    if not importlib.util.find_spec("tifffile"):
        return None

    def look() -> Stage | None:
        with access.open_tiff(file) as tiff:
            found = _of_micro_manager(tiff)
            if series.micro_manager_planes(tiff):
                index = (tiff.micromanager_metadata or {})["IndexMap"]
                first, *others = set(index[:, POSITION_COLUMN].tolist())
                return found._replace(position=first) if found and not others else None
            return (_of_ome(tiff.ome_metadata, file) if tiff.ome_metadata else None) or found

    return file.with_retries(look)


def _of_micro_manager(tiff: "TiffFile") -> Stage | None:
    notes = tiff.pages.first.tags.valueof("MicroManagerMetadata")
    if not isinstance(notes, dict) or not {"XPositionUm", "YPositionUm"} <= notes.keys():
        return None
    keys = "XPositionUm", "YPositionUm", "PixelSizeUm"
    x, y, size = (MICROMETRE * float(notes.get(key, 0)) for key in keys)
    return Stage(x, y, size or None)


def _of_ome(xml: str, file: Location) -> Stage | None:
    images = ome.FileSet(file, xml).pixels
    files = [{e.get("FileName") for e in each.iterfind("{*}TiffData/{*}UUID")} for each in images]
    own = [k for k, each in enumerate(files) if len(images) == 1 or each == {file.name}]
    plane = images[own[0]].find("{*}Plane[@PositionX][@PositionY]") if len(own) == 1 else None
    if plane is None:
        return None
    x, y = (_length(plane, f"Position{axis}") for axis in "XY")
    return Stage(x, y, image=own[0] if len(images) > 1 else None)


def _length(plane: Element, name: str) -> float:
    """Writers that name no unit of length mean micrometres."""
    unit = ome_unit(plane.get(f"{name}Unit", ""))
    return float(plane.attrib[name]) * (unit.size if unit else MICROMETRE)
