"""The images in a TIFF file, and which page holds each of their planes."""

import functools
import json
import math
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import numpy as np

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats.tiff import access
from facetflow.io.formats.tiff.labels import vendor_notes
from facetflow.io.formats.tiff.pages import Page
from facetflow.io.locations import Location
from facetflow.raster.boxes import Shape, ceil_div
from facetflow.raster.dimensions import LONGEST_AXIS

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

MOST_ABSENT = 2**20  # A header that declares so many more planes than exist is not believed.
SLIDE_EXTRAS = {"Thumbnail", "Label", "Macro", "Overview", "label image", "macro image"}
WHY_INCOMPLETE = "files of its set are absent, or its acquisition stopped early"
MICRO_MANAGER_COUNTS = ("Positions", "Frames", "Slices", "Channels")


@dataclass(frozen=True)
class Level:
    """One level of an image's pyramid."""

    axes: str  # In tifffile's letters.
    shape: Shape
    pages: Sequence[Page | None]  # In row-major order; None for an absent one.
    model: "TiffPage"  # One of them.
    full: "TiffPage"  # The same at full resolution, which has the metadata.
    levels: int = 1
    absent_files: Sequence[str] = ()


@dataclass(frozen=True)
class Series:
    """An image of a file. Only the one that is read needs an index of its pages."""

    number: int
    name: str
    index: Callable[[int], Level]  # Gives that level, or the last if there is no such.
    likeness: Hashable = None  # The same for those that may be planes of one stack.
    ome_pixels: Element | None = None  # Its description in OME-XML.
    is_preview: bool = False

    @property
    def own_name(self) -> str:
        """The name, unless a writer made it up or it could be taken for a number."""
        return "" if re.fullmatch(r"(Image:?)?\d+", self.name) else self.name


def found_by_tifffile(tiff: "TiffFile", location: Location) -> list[Series]:
    """Return the images of a file by any convention that tifffile knows."""
    if own := _stopped_early(tiff, location) or _of_scanimage(tiff, location):
        return [Series(0, "", lambda _: own)]
    if (planned := micro_manager_planes(tiff)) > LONGEST_AXIS:
        check_declared(location, planned, len(tiff.pages))
    if planned and planned > len(tiff.series[0]):  # tifffile has cut the image down.
        present = sum(page is not None for page in tiff.series[0])
        counts = f"{present} of the {planned} planes that it declares"
        events.emit(events.Advice(f"{location} has {counts}; {WHY_INCOMPLETE}"))
    found = []
    for number, each in enumerate(tiff.series):
        is_preview = each.keyframe.is_reduced or (each.name == "Map" and each.kind != "shaped")
        index = functools.partial(_index, each, location)
        if not each.keyframe.is_mask:
            found.append(Series(number, each.name, index, _likeness(each), None, is_preview))
    access.check_undamaged(location)
    if not (planned or tiff.is_shaped or tiff.is_ndtiff):
        levels = (level for each in tiff.series for level in each.levels)
        planes = (min(len(each), each.size // max(each.keyframe.size, 1)) for each in levels)
        warn_of_surplus(location, len(tiff.pages) - sum(planes), "its header does not count them")
    return found


def warn_of_surplus(location: Location, pages: int, cause: str) -> None:
    if pages > 0:
        events.emit(events.Advice(f"{pages} pages of {location} are left out, as {cause}"))


def _of_scanimage(tiff: "TiffFile", location: Location) -> Level | None:
    """Lay out ScanImage's pages. tifffile joins their volumes, and drops the last frames."""
    is_chained = tiff.is_bigtiff or tiff.filehandle.size < 2**31
    if not (tiff.is_scanimage and is_chained) or tiff.is_shaped or tiff.is_imagej:
        return None
    first, ifds = tiff.pages.first, access.ifd_offsets(tiff, location)
    check_whole(location, access.page_at(tiff, ifds[-1]))
    axes, numbers = _scanimage_layout(tiff, len(ifds))
    pages = [Page(location, ifds[k]) if 0 <= k < len(ifds) else None for k in numbers.flat]
    warn_of_surplus(location, len(ifds) - sum(map(bool, pages)), "the focus flew back in them")
    return Level(*squeezed(axes + first.axes, numbers.shape + first.shape), pages, first, first)


def _scanimage_layout(tiff: "TiffFile", pages: int) -> tuple[str, np.ndarray]:
    """Return the axes and the number of each plane's page, which may be beyond the file's."""
    notes = vendor_notes(tiff, "scanimage")

    def count(*names: str, default: int = 1) -> int:
        found = (notes.get(f"SI.hStackManager.{name}", notes.get(f"SI.{name}")) for name in names)
        return next((e for e in found if isinstance(e, int) and 0 < e < MOST_ABSENT), default)

    if not (saved := notes.get("SI.hChannels.channelSave")):
        return "I", np.arange(pages)
    channels, averaged = np.array(saved).size, count("hScan2D.logAverageFactor")
    frames = ceil_div(pages, channels)
    repeats = ceil_div(count("framesPerSlice", default=frames * averaged), averaged)
    slices = count("actualNumSlices", "numSlices", default=ceil_div(frames, repeats))
    if slices == 1 or notes.get("SI.hStackManager.enable") is False:
        return "TC", np.arange(frames * channels).reshape(-1, channels)
    period = slices * repeats
    if notes.get("SI.hFastZ.enable"):  # Frames are also taken while the focus flies back.
        period = max(period, count("numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume"))
    first = re.search(r"frameNumberAcquisition = ([1-9]\d*)", tiff.pages.first.description)
    start = (int(first[1]) - 1) // averaged % period if first else 0  # In a later file of several.
    volumes, begun = ceil_div(start + frames, period), ceil_div(start + frames, repeats)
    t, z, repeat, c = np.indices((volumes, min(slices, begun), repeats, channels), sparse=True)
    frame = t * period + z * repeats + repeat - start
    return "TZIC" if volumes > 1 else "IZTC", frame * channels + c


def stacked(parts: Sequence[Series]) -> Series | None:
    """Return as one stack the unnamed, alike images that come of writing a page at a time."""
    is_alike = len({each.likeness for each in parts}) == 1 and parts[0].likeness is not None
    if len(parts) < 2 or not is_alike or any(each.own_name for each in parts):
        return None

    def index(level: int) -> Level:
        first, *others = (each.index(level) for each in parts)
        pages = [page for each in (first, *others) for page in each.pages]
        return replace(first, axes=f"I{first.axes}", shape=(len(parts), *first.shape), pages=pages)

    return replace(parts[0], index=index)


def check_declared(location: Location, declared: int, present: int) -> None:
    """Refuse a header before anything is made for each of its planes."""
    if declared - present > MOST_ABSENT:
        raise InputError(
            f"{location} declares {declared:,} planes and holds {present:,}; its header is "
            "damaged, or its acquisition stopped at the start"
        )


def check_whole(location: Location, page: "TiffPage | TiffFrame") -> None:
    """Refuse a file that ends before this page does."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(ends, default=0) > page.parent.filehandle.size:
        raise access.cut_short(location)


def squeezed(axes: str, shape: Sequence[int]) -> tuple[str, Shape]:
    """Drop the axes of length 1, but not those of the plane."""
    kept = [(axis, n) for axis, n in zip(axes, shape, strict=True) if n > 1 or axis in "YX"]
    return "".join(axis for axis, _ in kept), tuple(n for _, n in kept)


def _likeness(series: "TiffPageSeries") -> Hashable:
    page = series.keyframe
    if series.kind != "shaped":  # tifffile has then joined what belongs together.
        return None
    levels = tuple(each.shape for each in series.levels)
    return series.axes, levels, page.shaped, series.dtype, page.resolution, page.nodata


def _stopped_early(tiff: "TiffFile", location: Location) -> Level | None:
    """Return the image of a file that has fewer pages than its first one declares."""
    first = tiff.pages.first
    axes, counts = _declared_planes(tiff)
    declared = math.prod(counts)
    if declared < 2:
        return None
    if first.is_final and not tiff.pages.is_multipage:  # The planes follow without their tags.
        present = (tiff.filehandle.size - first.dataoffsets[0]) // first.nbytes
        if present < declared:
            raise access.cut_short(location, f" after {present} of its {declared:,} planes")
        return None
    if first.is_final and first.dataoffsets[0] + declared * first.nbytes <= tiff.pages[1].offset:
        return None
    ifds = access.ifd_offsets(tiff, location)
    if len(ifds) >= declared:
        return None
    check_declared(location, declared, len(ifds))
    check_whole(location, access.page_at(tiff, ifds[-1]))
    pages = [*(Page(location, ifd) for ifd in ifds), *[None] * (declared - len(ifds))]
    return Level(*squeezed(axes + first.axes, counts + first.shape), pages, first, first)


def _declared_planes(tiff: "TiffFile") -> tuple[str, Shape]:
    """Return the axes along which ImageJ's or tifffile's description counts pages."""
    first = tiff.pages.first
    if (text := first.shaped_description or "").startswith("{"):
        notes = json.loads(text)
        shape, leading = tuple(notes["shape"]), len(notes["shape"]) - first.ndim
        if shape[leading:] == first.shape and not notes.get("truncated"):
            return notes.get("axes", "Q" * leading)[:leading], shape[:leading]
    elif tiff.is_mmstack:  # Its pages may be in several files.
        return "", ()
    elif imagej := tiff.imagej_metadata:
        sizes = {"T": "frames", "Z": "slices"} | ({"C": "channels"} if first.ndim == 2 else {})
        order = str(imagej.get("order")).upper()[::-1]
        axes = "".join(a for a in (order if set(order) == set("TZC") else "TZC") if a in sizes)
        counts = tuple(int(imagej.get(sizes[axis], 1)) for axis in axes)
        is_plain = math.prod(counts) == 1 and first.ndim == 2
        return ("I", (int(imagej.get("images", 1)),)) if is_plain else (axes, counts)
    return "", ()


def micro_manager_planes(tiff: "TiffFile") -> int:
    """Return how many planes Micro-Manager was to take, if its own index lays out the image."""
    notes = (tiff.micromanager_metadata or {}) if tiff.is_mmstack else {}
    summary = notes.get("Summary", {})
    if "IndexMap" not in notes or not {"MicroManagerVersion", "Frames"} <= summary.keys():
        return 0
    return math.prod(int(summary.get(name, 1)) for name in MICRO_MANAGER_COUNTS)


def _index(series: "TiffPageSeries", location: Location, number: int) -> Level:
    level = series.levels[min(number, len(series.levels) - 1)]
    model, count = level.keyframe, level.size // max(level.keyframe.size, 1)
    pages: list[Page | None]
    absent = max(count - len(level), 0) if level.kind in ("lsm", "fluoview", "sis") else 0
    check_declared(location, count, count - absent)
    if not (level.is_multifile or absent) and (start := level.dataoffset):
        if start + level.nbytes > model.parent.filehandle.size:
            raise access.cut_short(location)
        pages = [Page(location, model.offset, start + k * model.nbytes) for k in range(count)]
    else:
        found = list(level)[:count] + [None] * absent
        pages = [page and _place_of(page, series, location) for page in found]
        for page in [each for each in found if each and each.parent is series.parent][-1:]:
            check_whole(location, page)
    return Level(level.axes, level.shape, pages, model, series.keyframe, len(series.levels))


def _place_of(
    page: "TiffPage | TiffFrame", series: "TiffPageSeries", location: Location
) -> Page | None:
    file = location if page.parent is series.parent else location.beside(page.parent.filename)
    if not (page.is_virtual or series.kind in ("lsm", "mmstack")):
        return Page(file, page.offset)
    # An index of the instrument's, or tifffile's repairs, tell where these lie.
    offsets, sizes, model = page.dataoffsets, page.databytecounts, page.keyframe or series.keyframe
    if not any(sizes):
        return None
    if model.is_final and (
        len(offsets) == 1 or offsets[-1] + sizes[-1] - offsets[0] == model.nbytes
    ):
        return Page(file, model.offset, int(offsets[0]))
    return Page(file, model.offset, segments=(offsets, sizes))
