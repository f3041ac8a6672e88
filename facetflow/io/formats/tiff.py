"""Read microscopy's TIFF files through tifffile: OME, ImageJ, whole slides and plain stacks."""

import contextlib
import importlib.util
import logging
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from facetflow.errors import InputError, require
from facetflow.io.locations import Location
from facetflow.io.source import Request, Source
from facetflow.io.zarr_array import run_here
from facetflow.raster import conventions
from facetflow.raster.boxes import Box

SLIDE_EXTRAS = {"Thumbnail", "Label", "Macro", "Overview"}
MICRONS = {"\u00b5m", "\u03bcm", "\\u00B5m", "um", "micron", "microns"}
MICRONS_PER_UNIT = {2: 25_400, 3: 10_000}  # TIFF's inch and centimetre.
COLOUR_MODELS = (2, 6)  # RGB, and YCbCr, which is decoded to it.
SPECIAL = ("ome", "imagej", "svs", "ndpi", "scn", "qpi", "bif", "philips", "lsm", "stk")


@contextlib.contextmanager
def _open(location: Location) -> Iterator[Any]:
    tifffile = require("tifffile", "micro", f"reading {location}")
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(location.file()) if location.scheme else location.url
        yield stack.enter_context(tifffile.TiffFile(file))


def is_for(location: Location) -> bool:
    """Say whether a TIFF is for this reader. GDAL would show only the first plane of a stack."""
    if not importlib.util.find_spec("tifffile"):
        if (
            re.search(rb"<OME|ImageJ=|Aperio", location.head(2**16))
            or ".ome." in location.name.lower()
        ):
            require("tifffile", "micro", f"reading {location}")
        return False
    complaints: list[str] = []

    def overhear(record: logging.LogRecord) -> bool:
        """tifffile only logs that a file is cut or garbled, and goes on with what is left."""
        if record.levelno >= logging.ERROR and record.thread == threading.get_ident():
            complaints.append(record.getMessage())
        return False

    def look() -> bool:
        with _open(location) as tiff:
            if tiff.is_geotiff or 42113 in tiff.pages.first.tags:  # GDAL's nodata.
                return False
            several = len(tiff.series) > 1 or len(tiff.series[0].pages) > 1
            shaped = tiff.is_shaped and tiff.series[0].ndim > 2
            if complaints:
                raise InputError(f"{location} is damaged or cut short ({complaints[0]})")
            return several or shaped or any(getattr(tiff, f"is_{each}") for each in SPECIAL)

    logging.getLogger("tifffile").addFilter(overhear)
    try:
        return location.with_retries(look)
    finally:
        logging.getLogger("tifffile").removeFilter(overhear)


def read(location: Location, request: Request) -> Source:
    with _open(location) as tiff:
        kept = [k for k, each in enumerate(tiff.series) if each.name not in SLIDE_EXTRAS]
        names = [str(k) for k in kept]
        number = int(conventions.choose_variable(names, request.variable, str(location)))
        series = tiff.series[number]
        if request.level >= len(series.levels):
            raise request.no_level(location, len(series.levels))
        level = series.levels[request.level]
        _check_whole(location, tiff, series, level)
        with level.aszarr(level=0) as store:
            chunks = zarr.open_array(store, mode="r").chunks
        dims = tuple(_name(axis, level.axes) for axis in level.axes)
        alpha = dims.index(_name("S", level.axes)) if _has_alpha(level.keyframe) else None
        shape = tuple(size - (axis == alpha) for axis, size in enumerate(level.shape))
        stored = _Windows(location, number, request.level, alpha, shape, level.dtype)
        coords = _coordinates(tiff, number, dict(zip(dims, shape, strict=True)))
        return Source(
            location, stored, chunks, dims, coords=coords, levels=len(series.levels), siblings=names
        )


def _name(axis: str, axes: str) -> str:
    return "c" if axis == "S" and "C" not in axes else axis.lower() if axes.count(axis) == 1 else ""


def _has_alpha(page: Any) -> bool:
    return page.samplesperpixel in (2, 4) and tuple(page.extrasamples) in ((1,), (2,))


def _check_whole(location: Location, tiff: Any, series: Any, level: Any) -> None:
    """tifffile only warns of a cut file, and then makes up the planes that it lacks."""
    declared = (tiff.imagej_metadata or {}).get("images", 0)
    planes = np.prod(
        [size for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YXS"]
    )
    last = level.pages[-1]
    if last is not None and planes >= declared:
        ends = np.add(last.dataoffsets, last.databytecounts, dtype=float)
        if ends.max() <= last.parent.filehandle.size:
            return
    raise InputError(f"{location} is cut short; copy it again")


def _coordinates(tiff: Any, number: int, sizes: dict[str, int]) -> dict[str, xr.Variable]:
    steps, channels = _spacing(tiff, number)
    full = dict(zip(tiff.series[number].axes.lower(), tiff.series[number].shape, strict=True))
    coords: dict[str, xr.Variable] = {}
    for dim, (step, unit) in steps.items():
        if dim in sizes and step > 0:
            # A coarser level covers the same field, so its first centre lies further in.
            shrink = full[dim] / sizes[dim]
            centres = step * (shrink * (np.arange(sizes[dim]) + 0.5) - 0.5)
            coords[dim] = xr.Variable(
                dim, centres, {"units": "micrometer" if unit in MICRONS else unit}
            )
    if tiff.series[number].keyframe.photometric in COLOUR_MODELS and sizes.get("c") == 3:
        channels = channels if len(channels) == 3 else conventions.RGB
    if any(channels) and len(channels) == sizes.get("c"):
        coords["c"] = xr.Variable("c", np.array(channels, object))
    return coords


def _spacing(tiff: Any, number: int) -> tuple[dict[str, tuple[float, str]], list[str]]:
    """Return the step and unit of each axis that has them, and the channels' names."""
    page = tiff.series[number].keyframe
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")[number]
        keys = {dim: f"PhysicalSize{dim.upper()}" for dim in "xyz"} | {"t": "TimeIncrement"}
        steps = {
            dim: (float(pixels.attrib[key]), pixels.get(f"{key}Unit", "s" if dim == "t" else "um"))
            for dim, key in keys.items()
            if key in pixels.attrib
        }
        return steps, [each.get("Name", "") for each in pixels.findall("{*}Channel")]
    if found := re.search(r"\bMPP = ([\d.]+)", page.description):
        return dict.fromkeys("xy", (float(found[1]), "um")), []
    per_unit = dict(zip("xy", page.resolution, strict=True))
    if (notes := tiff.imagej_metadata or {}).get("unit", "pixel") not in ("pixel", "pixels"):
        steps = {dim: (1 / each, notes["unit"]) for dim, each in per_unit.items() if each}
        steps["z"] = float(notes.get("spacing", 0)), notes.get("zunit", notes["unit"])
        return steps, []
    unit = MICRONS_PER_UNIT.get(page.resolutionunit, 0)
    # A printer's resolution says nothing of the specimen.
    return {dim: (unit / each, "um") for dim, each in per_unit.items() if 0 < unit < 20 * each}, []


@dataclass(frozen=True)
class _Windows:
    """Opens the file for each read: tifffile's handles do not pickle."""

    location: Location
    series: int
    level: int
    alpha: int | None  # The axis whose last sample is alpha.
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, window: Box) -> NDArray[Any]:
        if self.alpha is None:
            return self.location.with_retries(lambda: self._read(window))
        before, after = window[: self.alpha], window[self.alpha + 1 :]
        samples = self.location.with_retries(lambda: self._read((*before, slice(None), *after)))
        colours, alpha = np.split(samples, [-1], self.alpha)
        masked = np.ma.masked_array(colours, np.broadcast_to(alpha == 0, colours.shape))
        return masked[(*[slice(None)] * self.alpha, window[self.alpha])]

    def _read(self, window: Box) -> NDArray[Any]:
        with (
            _open(self.location) as tiff,
            tiff.series[self.series].levels[self.level].aszarr(level=0) as store,
        ):
            return run_here(zarr.open_array(store, mode="r").async_array.getitem(window))
