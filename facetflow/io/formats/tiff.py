"""Read microscopy's TIFF files through tifffile: OME, ImageJ, whole slides and plain stacks."""

import contextlib
import importlib.util
import itertools
import logging
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np
import xarray as xr
import zarr

from facetflow import events
from facetflow.errors import InputError, import_optional
from facetflow.io.formats.gdal import labels
from facetflow.io.formats.gdal import reader as gdal
from facetflow.io.formats.gdal.access import GdalFile
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.io.zarr_array import run_in_this_thread
from facetflow.raster import dimensions
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.packing import Packing

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

GDAL_NODATA_TAG = 42113
PLACE_TAGS = (33550, 33922, 34264)  # GeoTIFF's pixel scale, tie points and transformation.
SLIDE_EXTRAS = {"Thumbnail", "Label", "Macro", "Overview"}
MICRONS = {"\u00b5m", "\u03bcm", "\\u00B5m", "um", "micron", "microns"}
MICRONS_PER_UNIT = {2: 25_400, 3: 10_000}  # TIFF's inch and centimetre.
COLOUR_MODELS = (2, 6)  # RGB, and YCbCr, which is decoded to it.
MICROSCOPY_FLAVOURS = ("ome", "imagej", "svs", "ndpi", "scn", "qpi", "bif", "philips", "lsm", "stk")


class _Step(NamedTuple):
    """The distance or time from one sample to the next."""

    size: float
    unit: str


@contextlib.contextmanager
def _open(location: Location) -> Iterator["TiffFile"]:
    tifffile = import_optional("tifffile", "micro", f"reading {location}")
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(location.file()) if location.scheme else location.url
        yield stack.enter_context(tifffile.TiffFile(file))


def needs_this_reader(location: Location) -> bool:
    """Return whether a TIFF needs this reader, because GDAL would show only its first plane."""
    if not importlib.util.find_spec("tifffile"):
        if (
            re.search(rb"<OME|ImageJ=|Aperio", location.head(2**16))
            or ".ome." in location.name.lower()
        ):
            import_optional("tifffile", "micro", f"reading {location}")
        return False
    errors: list[str] = []

    def collect_errors(record: logging.LogRecord) -> bool:
        """tifffile only logs that a file is cut or garbled, and goes on with what is left."""
        if record.levelno >= logging.ERROR and record.thread == threading.get_ident():
            errors.append(record.getMessage())
        return False

    def inspect() -> bool:
        with _open(location) as tiff:
            if _is_for_gdal(tiff):
                return _is_stack(tiff)
            series = [each for each in tiff.series if not each.keyframe.is_mask]
            several = len(series) > 1 or len(series[0].pages) > 1
            shaped = tiff.is_shaped and tiff.series[0].ndim > 2
            if errors:
                raise InputError(f"{location} is damaged or cut short ({errors[0]})")
            return (
                several
                or shaped
                or any(getattr(tiff, f"is_{each}") for each in MICROSCOPY_FLAVOURS)
            )

    logging.getLogger("tifffile").addFilter(collect_errors)
    try:
        return location.with_retries(inspect)
    finally:
        logging.getLogger("tifffile").removeFilter(collect_errors)


def _is_for_gdal(tiff: "TiffFile") -> bool:
    return tiff.is_geotiff or GDAL_NODATA_TAG in tiff.pages.first.tags


def _is_stack(tiff: "TiffFile") -> bool:
    """Return whether a second page is a further plane, and no overview or mask."""
    first, second = tiff.pages.first, next(itertools.islice(tiff.pages, 1, None), None)
    is_alike = second is not None and second.aspage().shape == first.shape
    return is_alike and not (second and second.aspage().is_mask)


def read(location: Location, options: ReadOptions) -> Source:
    with _open(location) as tiff:
        images = {k: each for k, each in enumerate(tiff.series) if not each.keyframe.is_mask}
        names = [str(k) for k, each in images.items() if each.name not in SLIDE_EXTRAS]
        number = int(dimensions.choose_variable(names, options.variable, str(location)))
        series = tiff.series[number]
        options.check_level(location, len(series.levels))
        level = series.levels[options.level]
        dimensions.check_shape(level.shape)
        _check_complete(location, tiff, series, level)
        with level.aszarr(level=0) as store:
            chunks = zarr.open_array(store, mode="r").chunks
        dims = tuple(_dimension_name(axis, level.axes) for axis in level.axes)
        alpha = dims.index(_dimension_name("S", level.axes)) if _has_alpha(level.keyframe) else None
        shape = tuple(size - (axis == alpha) for axis, size in enumerate(level.shape))
        stored = _TiffArray(location, number, options.level, alpha, shape, level.dtype)
        coords = _coordinates(tiff, number, dict(zip(dims, shape, strict=True)))
        nodata = Packing.from_attributes({"nodata": level.keyframe.tags.valueof(GDAL_NODATA_TAG)})
        source = Source(
            location,
            stored,
            chunks,
            dims,
            nodata,
            coords,
            levels=len(series.levels),
            variables=names,
        )
        return _georeferenced(source, tiff, series) if tiff.is_geotiff else source


def _georeferenced(stack: Source, tiff: "TiffFile", series: "TiffPageSeries") -> Source:
    """Give a stack of pages the place, the packing and the unit that GDAL finds in the first."""
    pages = (page.aspage() for page in (tiff.pages.first, *series.pages) if page)
    places = {str([page.tags.valueof(tag) for tag in PLACE_TAGS]) for page in pages}
    if len(places - {str([None] * len(PLACE_TAGS))}) > 1:
        raise InputError(f"the pages of {stack.location} lie on different grids; split them first")
    with events.redirect(events.Advice, events.ignore):  # That it reads only one page.
        first = gdal.read(stack.location, ReadOptions())
    with (file := GdalFile(stack.location)).open() as raster:
        plane = tuple(stack.stored.shape[stack.dims.index(dim)] for dim in "yx")
        coords = stack.coords | labels.plane_coordinates(raster, file, plane)
    return replace(stack, coords=coords, packing=first.packing, attrs=first.attrs)


def _dimension_name(axis: str, axes: str) -> str:
    """Return our name for one of tifffile's axis codes; empty if the code is repeated."""
    return "c" if axis == "S" and "C" not in axes else axis.lower() if axes.count(axis) == 1 else ""


def _has_alpha(page: "TiffPage") -> bool:
    return page.samplesperpixel in (2, 4) and tuple(page.extrasamples) in ((1,), (2,))


def _check_complete(
    location: Location, tiff: "TiffFile", series: "TiffPageSeries", level: "TiffPageSeries"
) -> None:
    """Refuse a file that is cut short. tifffile would only warn, and make up what it lacks."""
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


def _coordinates(tiff: "TiffFile", number: int, sizes: dict[str, int]) -> Coordinates:
    steps, channels = _spacing(tiff, number)
    full = dict(zip(tiff.series[number].axes.lower(), tiff.series[number].shape, strict=True))
    coords: Coordinates = {}
    for dim, (step, unit) in steps.items():
        if dim in sizes and step > 0:
            # A coarser level covers the same field, so its first centre lies further in.
            shrink = full[dim] / sizes[dim]
            centres = step * (shrink * (np.arange(sizes[dim]) + 0.5) - 0.5)
            coords[dim] = xr.Variable(
                dim, centres, {"units": "micrometer" if unit in MICRONS else unit}
            )
    if tiff.series[number].keyframe.photometric in COLOUR_MODELS and sizes.get("c") == 3:
        channels = channels if len(channels) == 3 else dimensions.RGB
    if any(channels) and len(channels) == sizes.get("c"):
        coords["c"] = xr.Variable("c", np.array(channels, object))
    return coords


def _spacing(tiff: "TiffFile", number: int) -> tuple[dict[str, _Step], list[str]]:
    """Return the step and unit of each axis that has them, and the channels' names."""
    page = tiff.series[number].keyframe
    if xml := tiff.ome_metadata:
        pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[number]
        keys = {dim: f"PhysicalSize{dim.upper()}" for dim in "xyz"} | {"t": "TimeIncrement"}
        steps = {
            dim: _Step(
                float(pixels.attrib[key]), pixels.get(f"{key}Unit", "s" if dim == "t" else "um")
            )
            for dim, key in keys.items()
            if key in pixels.attrib
        }
        return steps, [each.get("Name", "") for each in pixels.findall("{*}Channel")]
    if found := re.search(r"\bMPP = ([\d.]+)", page.description):
        return dict.fromkeys("xy", _Step(float(found[1]), "um")), []
    per_unit = dict(zip("xy", page.resolution, strict=True))
    if (imagej := tiff.imagej_metadata or {}).get("unit", "pixel") not in ("pixel", "pixels"):
        steps = {dim: _Step(1 / each, imagej["unit"]) for dim, each in per_unit.items() if each}
        steps["z"] = _Step(float(imagej.get("spacing", 0)), imagej.get("zunit", imagej["unit"]))
        return steps, []
    unit = MICRONS_PER_UNIT.get(page.resolutionunit, 0)
    # Pixels of 20 um or more are a printer's resolution, which says nothing of the specimen.
    steps = {
        dim: _Step(unit / each, "um") for dim, each in per_unit.items() if 0 < unit < 20 * each
    }
    return steps, []


@dataclass(frozen=True)
class _TiffArray:
    """One level of a series. The file is opened for each read, as its handle does not pickle."""

    location: Location
    series: int
    level: int
    alpha: int | None  # The axis whose last sample is alpha.
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        if self.alpha is None:
            return self.location.with_retries(lambda: self._read(box))
        before, after = box[: self.alpha], box[self.alpha + 1 :]
        samples = self.location.with_retries(lambda: self._read((*before, slice(None), *after)))
        colours, alpha = np.split(samples, [-1], self.alpha)
        masked = np.ma.masked_array(colours, np.broadcast_to(alpha == 0, colours.shape))
        return masked[(*[slice(None)] * self.alpha, box[self.alpha])]

    def _read(self, box: Box) -> np.ndarray:
        with (
            _open(self.location) as tiff,
            tiff.series[self.series].levels[self.level].aszarr(level=0) as store,
        ):
            array = zarr.open_array(store, mode="r").async_array
            return np.asarray(run_in_this_thread(array.getitem(box)))
