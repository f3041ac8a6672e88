"""What instruments note in their TIFF files, of which tifffile parses the most."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

from facetflow import events
from facetflow.io.formats.tiff.labels import Labels, Step
from facetflow.raster.units import metres_in

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage


class Keys(NamedTuple):
    """The names of an instrument's notes."""

    steps: str  # Along x, y, z and t, with a dash for one that it lacks.
    unit: str = "m"  # Of lengths that bring none, or the note that has it.
    channels: str = ""
    is_calibrated: str = ""


VENDORS = {  # By tifffile's name for each.
    "lsm": Keys("VoxelSizeX VoxelSizeY VoxelSizeZ TimeIntervall", channels="ColorNames"),
    "stk": Keys(
        "XCalibration YCalibration ZDistance", "CalibrationUnits", "", "SpatialCalibration"
    ),
    "metaseries": Keys(
        "spatial-calibration-x spatial-calibration-y",
        "spatial-calibration-units",
        "_IllumSetting_",
        "spatial-calibration-state",
    ),
    "scanimage": Keys("- - SI.hStackManager.stackZStepSize", "um"),
    "fluoview": Keys("X Y Z T"),
    "qpi": Keys("", channels="markers"),
    "fei": Keys("PixelWidth PixelHeight"),
    "sem": Keys("ap_image_pixel_size ap_image_pixel_size"),
    "sis": Keys("pixelsizex pixelsizey"),
}


def vendor_of(tiff: "TiffFile") -> str | None:
    return next((name for name in VENDORS if getattr(tiff, f"is_{name}")), None)


def labels_of(page: "TiffPage") -> Labels:
    """Return what the instrument says of a page. It describes only the file's first image."""
    tiff = page.parent
    if page.offset != tiff.pages.first.offset or not (vendor := vendor_of(tiff)):
        return Labels()
    try:
        notes, keys = _notes(tiff, vendor), VENDORS[vendor]
        unit, named = notes.get(keys.unit, keys.unit), zip("xyzt", keys.steps.split(), strict=False)
        steps = {d: _step(notes[k], "s" if d == "t" else unit) for d, k in named if k in notes}
    except (ValueError, TypeError, SyntaxError):
        events.advise([f"the notes in {tiff.filename} on pixel size and channels are unreadable"])
        return Labels()
    names = tuple(np.array(notes.get(keys.channels, ()), str, ndmin=1).tolist())
    is_calibrated = notes.get(keys.is_calibrated, True)
    return Labels({dim: e for dim, e in steps.items() if e and is_calibrated}, names)


def _notes(tiff: "TiffFile", vendor: str) -> dict[str, object]:
    """Return the notes of all sections together."""
    if vendor == "qpi":
        pages = (ElementTree.fromstring(e.aspage().description) for e in tiff.series[0] if e)
        return {"markers": [e.findtext("Biomarker") or e.findtext("Name", "") for e in pages]}
    notes = getattr(tiff, f"{vendor}_metadata") or {}
    sections = (each for each in notes.values() if isinstance(each, Mapping))
    axes = {each[0].upper(): each for each in notes.get("Dimensions", ())}
    return {k: v for each in (*sections, axes, notes) for k, v in each.items()}


def _step(noted: object, unit: object) -> Step | None:
    """Read a number, a number for each plane, or a record that ends with a number and its unit."""
    size, unit = noted[-2:] if isinstance(noted, tuple) else (noted, unit)
    size, metres = abs(np.median(np.array(size, float))), metres_in(unit)
    if metres:
        return Step(float(f"{size * metres * 1e6:.12g}"), "um") if size else None
    return Step(float(size), str(unit)) if unit in ("s", "ms") else None


def scanimage_layout(tiff: "TiffFile", pages: int) -> tuple[str, np.ndarray]:
    """Return the axes and the number of each plane's page, which may be beyond the file's."""
    notes = _notes(tiff, "scanimage")

    def count(*names: str, default: int = 1) -> int:
        found = (notes.get(f"SI.{name}") for name in names)
        return int(
            next((e for e in found if isinstance(e, int | float) and 0 < e < 2**31), default)
        )

    if not (saved := notes.get("SI.hChannels.channelSave")):
        return "I", np.arange(pages)
    channels = np.size(np.array(saved))
    frames, averaged = math.ceil(pages / channels), count("hScan2D.logAverageFactor")
    repeats = math.ceil(count("hStackManager.framesPerSlice", default=frames * averaged) / averaged)
    stack = "hStackManager.actualNumSlices", "hStackManager.numSlices"
    slices = count(*stack, default=math.ceil(frames / repeats))
    if slices == 1 or notes.get("SI.hStackManager.enable") is False:
        return "TC", np.arange(frames * channels).reshape(-1, channels)
    period = slices * repeats
    if notes.get("SI.hFastZ.enable"):  # Frames are also taken while the focus flies back.
        whole = "hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume"
        period = max(period, count(*whole))
    first = re.search(r"frameNumberAcquisition = ([1-9]\d*)", tiff.pages.first.description)
    start = (int(first[1]) - 1) // averaged % period if first else 0  # In a later file of several.
    volumes = math.ceil((start + frames) / period)
    if volumes == 1:
        slices = min(slices, math.ceil((start + frames) / repeats))
    t, z, repeat, c = np.indices((volumes, slices, repeats, channels), sparse=True)
    return "TZIC" if volumes > 1 else "IZTC", (
        t * period + z * repeats + repeat - start
    ) * channels + c
