"""Turn what OME-XML, ImageJ, an instrument or the tags say of an image into labels."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element, fromstring

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.io.formats.tiff_tags import Photometric
from facetflow.raster import dimensions
from facetflow.raster.axes import CHANNEL_COLOUR, WHITE, regular_coordinate
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.ome_units import ome_unit
from facetflow.raster.units import metres_in

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

MICRONS_PER_UNIT = {2: 25_400, 3: 10_000, 4: 1000, 5: 1}  # By TIFF's ResolutionUnit.
CENTIMETRE = 3
# In micrometres. A coarser pixel is a printer's, and says nothing of the specimen.
COARSEST_PIXEL = 20
COLOUR_MODELS = (Photometric.RGB, Photometric.YCBCR)  # The second is decoded to the first.
COMPOSITE_COLOURS = ("FF0000", "00FF00", "0000FF", WHITE, "00FFFF", "FF00FF", "FFFF00")  # ImageJ's.


class Keys(NamedTuple):
    """The names under which an instrument notes things."""

    steps: str  # Along x, y, z and t, with a dash for one that it lacks.
    unit: str = "m"  # Of lengths that bring none, or the note that has it.
    is_calibrated: str = ""
    channels: str = ""


SPATIAL = "spatial-calibration"
VENDORS = {  # By tifffile's name for each.
    "lsm": Keys("VoxelSizeX VoxelSizeY VoxelSizeZ TimeIntervall", channels="ColorNames"),
    "stk": Keys("XCalibration YCalibration ZDistance", "CalibrationUnits", "SpatialCalibration"),
    "metaseries": Keys(
        f"{SPATIAL}-x {SPATIAL}-y", f"{SPATIAL}-units", f"{SPATIAL}-state", "_IllumSetting_"
    ),
    "scanimage": Keys("- - SI.hStackManager.stackZStepSize", "um"),
    "fluoview": Keys("X Y Z T"),
    "qpi": Keys("", channels="markers"),
    "fei": Keys("PixelWidth PixelHeight"),
    "sem": Keys("ap_image_pixel_size ap_image_pixel_size"),
    "sis": Keys("pixelsizex pixelsizey"),
}


class Step(NamedTuple):
    """The distance or time from one sample to the next."""

    size: float
    unit: str
    origin: float = 0.0  # The number of the sample at position 0.

    def coordinate(self, dim: str, size: int, shrink: float = 1.0) -> xr.Variable:
        """Return the positions. A coarser level covers the same field, so it starts further in."""
        factor, unit = _spelled(self.unit)
        step = self.size * factor
        return regular_coordinate(
            dim, size, step * shrink, unit, step * ((shrink - 1) / 2 - self.origin)
        )


@dataclass(frozen=True)
class Labels:
    steps: Mapping[str, Step] = field(default_factory=dict)  # By dimension.
    channel_names: tuple[str, ...] = ()
    channel_colours: tuple[str, ...] = ()
    value_unit: str = ""

    @classmethod
    def of(cls, page: "TiffPage", imagej: Mapping[str, object], ome: Element | None) -> "Labels":
        """Describe the image with this page at full resolution."""
        found = _of_imagej(page, imagej) if ome is None else _of_ome(ome)
        return replace(found, steps={k: v for k, v in found.steps.items() if 0 < v.size < math.inf})

    def coordinates(self, sizes: Mapping[str, int], full: "TiffPage") -> Coordinates:
        """Return the coordinates of a level with these sizes."""
        lengths = {"y": full.imagelength, "x": full.imagewidth}
        coords: Coordinates = {
            dim: step.coordinate(dim, sizes[dim], lengths.get(dim, sizes[dim]) / sizes[dim])
            for dim, step in self.steps.items()
            if dim in sizes
        }
        names, colours = self.channel_names, self.channel_colours
        if full.photometric in COLOUR_MODELS and sizes.get("c") == 3 and len(names) != 3:
            names = tuple(dimensions.RGB)
        if any(names) and len(names) == sizes.get("c"):
            coords["c"] = xr.Variable("c", np.array(names, object))
        elif len(names) == 1 and names[0] and "c" not in sizes:
            coords["channel"] = xr.Variable((), np.array(names[0], object))
        if len(colours) == sizes.get("c"):
            coords[CHANNEL_COLOUR] = xr.Variable("c", np.array(colours, object))
        elif len(colours) == 1 and "c" not in sizes and colours[0] != WHITE:
            coords[CHANNEL_COLOUR] = xr.Variable((), np.array(colours[0], object))
        return coords


def resolution_steps(page: "TiffPage") -> dict[str, Step]:
    """Return the pixel size that a slide's description or the resolution tags give."""
    if found := re.search(r"\bMPP = ([\d.]+)", page.description):
        return dict.fromkeys("xy", Step(float(found[1]), "um"))
    unit = MICRONS_PER_UNIT.get(page.resolutionunit, 0) if "XResolution" in page.tags else 0
    per_unit = zip("xy", page.resolution, strict=True)
    return {dim: Step(unit / n, "um") for dim, n in per_unit if 0 < unit < COARSEST_PIXEL * n}


def vendor_of(page: "TiffPage") -> str | None:
    """Return the instrument whose notes describe a page. They are of a file's first image."""
    found = (name for name in VENDORS if getattr(page.parent, f"is_{name}"))
    return next(found, None) if page.offset == page.parent.pages.first.offset else None


def vendor_notes(tiff: "TiffFile", vendor: str) -> dict[str, object]:
    """Return an instrument's notes, those of all sections together."""
    if vendor == "qpi":
        pages = (fromstring(each.aspage().description) for each in tiff.series[0] if each)
        return {"markers": [e.findtext("Biomarker") or e.findtext("Name", "") for e in pages]}
    notes = getattr(tiff, f"{vendor}_metadata") or {}
    sections = (each for each in notes.values() if isinstance(each, Mapping))
    axes = {each[0].upper(): each for each in notes.get("Dimensions", ())}
    return {k: v for each in (*sections, axes, notes) for k, v in each.items()}


def _of_vendor(tiff: "TiffFile", vendor: str) -> Labels:
    keys, steps = VENDORS[vendor], {}
    try:
        notes = vendor_notes(tiff, vendor)
        for dim, key in zip("xyzt", keys.steps.split(), strict=False):
            # A number, a number for each plane, or a record that ends with a number and its unit.
            noted = notes.get(key, 0) if notes.get(keys.is_calibrated, True) else 0
            usual = "s" if dim == "t" else notes.get(keys.unit, keys.unit)
            size, unit = noted[-2:] if isinstance(noted, tuple) else (noted, usual)
            if (known := ome_unit(unit)) and (size := abs(np.median(np.array(size, float)))):
                factor, unit = (1, "s") if known.kind == "time" else (1e6, "um")
                steps[dim] = Step(float(f"{size * known.size * factor:.12g}"), unit)
    except (ValueError, TypeError, SyntaxError):
        events.advise([f"the notes in {tiff.filename} on pixel size and channels are unreadable"])
        return Labels()
    return Labels(steps, tuple(np.array(notes.get(keys.channels, ()), str, ndmin=1).tolist()))


def _of_ome(pixels: Element) -> Labels:
    keys = {dim: f"PhysicalSize{dim.upper()}" for dim in "xyz"} | {"t": "TimeIncrement"}
    steps = {
        dim: Step(float(pixels.attrib[key]), pixels.get(f"{key}Unit", "s" if dim == "t" else "um"))
        for dim, key in keys.items()
        if key in pixels.attrib
    }
    channels = pixels.findall("{*}Channel")
    # A colour is a signed number whose bytes are red, green, blue and alpha.
    colours = tuple(f"{int(each.get('Color', -1)) % 2**32:08X}"[:6] for each in channels)
    is_tinted = any("Color" in each.attrib for each in channels)
    return Labels(steps, tuple(e.get("Name", "") for e in channels), colours if is_tinted else ())


def _of_imagej(page: "TiffPage", notes: Mapping[str, object]) -> Labels:
    def text(key: str, default: str = "") -> str:
        """ImageJ escapes what is not ASCII, as in Java."""
        written = str(notes.get(key, default))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), written)

    steps, own = {}, _of_vendor(page.parent, name) if (name := vendor_of(page)) else Labels()
    if (unit := text("unit").strip()) not in ("", "pixel", "pixels"):
        factor = 10_000 if (unit, page.resolutionunit) == ("um", CENTIMETRE) else 1
        sizes = {dim: factor / n for dim, n in zip("xy", page.resolution, strict=True) if n}
        for dim, size in (sizes | {"z": abs(float(text("spacing", "1")))}).items():
            steps[dim] = Step(size, text(f"{dim}unit", unit), float(text(f"{dim}origin", "0")))
    else:
        steps = {**resolution_steps(page), **own.steps}
    if "finterval" in notes:
        steps["t"] = Step(float(text("finterval")), text("tunit", "s"))
    value_unit = "" if text("vunit").lower() == "gray value" else text("vunit")
    return Labels(steps, own.channel_names, _lut_colours(page, notes) if notes else (), value_unit)


def _lut_colours(page: "TiffPage", notes: Mapping[str, object]) -> tuple[str, ...]:
    """Return the colour of each channel's lookup table at its brightest."""
    tables = np.array(notes.get("LUTs", ()), np.uint8).reshape(-1, 3, 256)
    if not len(tables) and page.photometric == Photometric.PALETTE and page.colormap is not None:
        tables = (page.colormap[np.newaxis] >> 8).astype(np.uint8)
    if not len(tables) and notes.get("mode") in ("composite", "color"):
        count = int(str(notes.get("channels", 0)))
        return (COMPOSITE_COLOURS + (WHITE,) * count)[:count]
    return tuple(map(_tint, tables))


def _tint(table: np.ndarray) -> str:
    """Return the colour at the end of a ramp from black. Any other table counts as grey."""
    is_ramp = np.abs(table - table[:, -1:] * np.linspace(0, 1, table.shape[1])).max() < 16
    return table[:, -1].tobytes().hex().upper() if is_ramp else WHITE


def _spelled(written: str) -> tuple[float, str]:
    """Return a unit as the file has it, unless it would be misread, and the factor to that."""
    unit = ome_unit(written)
    if unit is None:
        return 1.0, written
    if unit.kind == "time":
        return 1.0, unit.symbol
    for spelling in [unit.name] if unit.name == "micrometer" else [written, unit.name]:
        if math.isclose(metres_in(spelling) or 0, unit.size):
            return 1.0, spelling
    return unit.size, "meter"
