"""OME-TIFF: which page of which file holds each plane, by the XML in it or in a companion file.

tifffile follows that XML only on a disk and not into a companion, and makes up absent planes.
"""

import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats.tiff import access, series
from facetflow.io.formats.tiff.pages import Page
from facetflow.io.formats.tiff.series import Level, Series
from facetflow.io.formats.tiff_tags import BYTE_ORDERS, Tag
from facetflow.io.locations import Location

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

ROOT_UUID = re.compile(r"<(?:\w+:)?OME\b[^>]*\sUUID=[\"']([^\"']+)")


class _Run(NamedTuple):
    """A TiffData element: pages that follow each other in one file."""

    file: Location | None  # None if it is not named.
    uuid: str | None
    first_page: int
    page_count: int | None  # None for all that the file has.
    first_plane: dict[str, int]


@dataclass(frozen=True)
class _Contents:
    """What an index needs of one file."""

    ifds: list[int]
    uuid: str | None


class FileSet:
    """The files that one OME-XML document describes. Each is looked at when it is first needed."""

    def __init__(self, location: Location, xml: str | bytes, is_tiff: bool = True) -> None:
        self.location, self.root = location, _parse(xml, location)
        self.metadata_file = location
        self._own_uuid = self.root.get("UUID") if is_tiff else None
        self._contents = functools.cache(_contents)
        self._exists = functools.cache(lambda file: file == location or file.is_there())
        self._page_at = functools.cache(_page)
        if (pointer := self.root.find("{*}BinaryOnly")) is not None:
            self._follow(_beside(location, pointer.get("MetadataFile", "")))

    def _follow(self, file: Location) -> None:
        if not file.is_there():
            problem = f"{file}, which describes {self.location.name}, is absent"
            events.emit(events.Advice(f"{problem}; only this file's own pages are read"))
        elif file.head(2) in BYTE_ORDERS:
            with access.open_tiff(file) as tiff:
                self.root, self.metadata_file = _parse(tiff.ome_metadata or "", file), file
        else:
            self.root, self.metadata_file = _parse(file.read() or b"", file), file

    @functools.cached_property
    def _annotations(self) -> dict[str | None, Element]:
        found = self.root.iterfind("{*}StructuredAnnotations/{*}XMLAnnotation")
        return {each.get("ID"): each for each in found}

    @functools.cached_property
    def pixels(self) -> list[Element]:
        return self.root.findall("{*}Image/{*}Pixels")

    def images(self) -> list[Series]:
        """Return the images of which any page exists."""
        found, left_out = list[Series](), 0
        for image in self.root.findall("{*}Image[{*}Pixels]"):
            pixels = image.findall("{*}Pixels")[0]
            runs = list(self._runs(pixels))
            if (sample := next(filter(self._may_exist, runs), None)) is None:
                series.check_declared(self.location, _plane_count(pixels), 0)
                left_out += 1
                continue
            index = functools.partial(self._index, image, runs)
            is_lone_plane = len(runs) == 1 == sample.page_count and sample.file == self.location
            likeness = _likeness(pixels) if is_lone_plane else None
            found.append(Series(len(found), image.get("Name", ""), index, likeness, pixels))
        if found and left_out:
            counts = f"{len(found)} of the {len(found) + left_out} images that it declares"
            advice = f"{self.location} has planes of only {counts}; {series.WHY_INCOMPLETE}"
            events.emit(events.Advice(advice))
        return found

    def files(self) -> list[Location]:
        """Return all files of the set that exist, the opened one first."""
        named = (run.file for pixels in self.pixels for run in self._runs(pixels) if run.file)
        return list(
            filter(self._exists, dict.fromkeys([self.location, self.metadata_file, *named]))
        )

    @functools.cached_property
    def _own_names(self) -> set[str | None]:
        """What the XML calls the opened file, which may have been renamed since."""
        return {e.get("FileName") for e in self.root.iterfind(".//{*}UUID") if self._is_own(e)}

    def _is_own(self, uuid: Element) -> bool:
        return (uuid.text or "").strip() == self._own_uuid

    def _runs(self, pixels: Element) -> Iterator[_Run]:
        for data in pixels.iterfind("{*}TiffData"):
            uuid = data.find("{*}UUID")
            file: Location | None = self.location
            if uuid is not None and not (self._is_own(uuid) and len(self._own_names) == 1):
                name = uuid.get("FileName")
                file = _beside(self.metadata_file, name) if name else None
            count = int(data.get("PlaneCount", data.get("NumPlanes", "IFD" in data.attrib)))
            first = {axis: int(data.get(f"First{axis}", 0)) for axis in "ZCT"}
            text = None if uuid is None else (uuid.text or "").strip()
            yield _Run(file, text, int(data.get("IFD", 0)), count or None, first)

    def _may_exist(self, run: _Run) -> bool:
        if run.file == self.location:
            return bool(self._ifds(run))
        return run.file is not None and self._exists(run.file)

    def _ifds(self, run: _Run) -> list[int]:
        """Return the offsets of those pages of a run that exist."""
        if run.file is None or not self._exists(run.file):
            return []
        end = run.page_count and run.first_page + run.page_count
        return self._contents(run.file).ifds[run.first_page : end]

    def _index(self, image: Element, runs: Sequence[_Run], level: int) -> Level:
        pixels = image.findall("{*}Pixels")[0]
        stored = [(run, run.file, ifds) for run in runs if run.file and (ifds := self._ifds(run))]
        if not stored:
            raise InputError(f"the files of {self.location} hold no plane of this image")
        full = self._page_at(stored[0][1], stored[0][2][0])
        sizes = _plane_counts(pixels, full.samplesperpixel)
        declared = math.prod(sizes.values())
        series.check_declared(self.location, declared, sum(len(ifds) for *_, ifds in stored))
        pages: list[Page | None] = [None] * declared
        for run, file, ifds in stored:
            if all(0 <= run.first_plane[axis] < size for axis, size in sizes.items()):
                corner = [run.first_plane[axis] for axis in sizes]
                start = int(np.ravel_multi_index(corner, list(sizes.values())))
                pages[start : start + len(ifds)] = [Page(file, ifd) for ifd in ifds]
        del pages[declared:]
        self._warn_of_wrong_uuid([run for run, *_ in stored])
        self._warn_of_unlisted_pages(stored[0][1], pages, full)
        levels = 1 + len(full.subifds or ())
        model = full
        if 0 < level < levels:
            pages = _coarser(pages, level)
            model = _page(stored[0][1], full.tags[Tag.SUB_IFDS].value[level - 1])
        axes, counts = _with_modulo(self._annotations, image, sizes)
        named = (run.file for run in runs if run.file)
        absent = list(dict.fromkeys(file.name for file in named if not self._exists(file)))
        axes, shape = series.squeezed(axes + model.axes, (*counts, *model.shape))
        return Level(axes, shape, pages, model, full, levels, absent)

    def _warn_of_unlisted_pages(
        self, file: Location, pages: Sequence[Page | None], model: "TiffPage"
    ) -> None:
        """Point out planes that were added to the file of a single image, and not to its XML."""
        if len(self.pixels) > 1:
            return
        used = {page.ifd for page in pages if page and page.file == file}
        surplus = [ifd for ifd in self._contents(file).ifds if ifd not in used]
        if surplus and self._page_at(file, surplus[0]).shape == model.shape:
            series.warn_of_surplus(file, len(surplus), "its OME-XML does not list them")

    def _warn_of_wrong_uuid(self, runs: Sequence[_Run]) -> None:
        for run in runs:
            found = run.file and run.file != self.location and self._contents(run.file).uuid
            if found and run.uuid and found != run.uuid:
                problem = f"{run.file} has another UUID than {self.metadata_file.name} gives it"
                events.emit(events.Advice(f"{problem}; it may be of another acquisition"))
                return


def only_plane(xml: str, location: Location) -> Element | None:
    """Return the Pixels element of a document that describes a single plane."""
    found = _parse(xml, location).findall("{*}Image/{*}Pixels")
    return found[0] if len(found) == 1 == _plane_count(found[0]) else None


def _parse(xml: str | bytes, location: Location) -> Element:
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        raise InputError(f"the OME-XML of {location} is damaged ({error})") from None


def _beside(location: Location, name: str) -> Location:
    """Resolve a file name. An absolute one was of the machine that wrote the set."""
    path = PureWindowsPath(name)
    is_foreign = path.anchor or (location.scheme and ".." in path.parts)
    return location.beside(path.name if is_foreign else path.as_posix())


def _contents(file: Location) -> _Contents:
    def look() -> _Contents:
        with access.open_tiff(file) as tiff:
            ifds = access.ifd_offsets(tiff, file)
            last = access.page_at(tiff, ifds[-1])
            for ifd in (last.offset, *filter(None, last.subifds or ())):
                if ifd >= tiff.filehandle.size:
                    raise access.cut_short(file)
                series.check_whole(file, access.page_at(tiff, ifd))
            uuid = ROOT_UUID.search(tiff.pages.first.description, endpos=2**12)
            return _Contents(ifds, uuid and uuid[1])

    try:
        return file.with_retries(look)
    except InputError:
        raise
    except (ValueError, LookupError) as error:
        raise InputError(f"{file} is damaged or cut short ({error})") from None


def _page(file: Location, ifd: int) -> "TiffPage":
    with access.open_bytes(file) as stream, access.open_for_pixels(stream, file.name, ifd) as tiff:
        return tiff.pages.first


def _coarser(pages: Sequence[Page | None], level: int) -> list[Page | None]:
    """Return the pages of a level of the pyramid, which hang from those of full resolution."""
    by_file: dict[Location, list[int]] = {}
    for page in filter(None, pages):
        by_file.setdefault(page.file, []).append(page.ifd)
    found: dict[Page | None, Page] = {}
    for file, ifds in by_file.items():
        with access.open_tiff(file) as tiff:
            for ifd in ifds:
                if below := _subifd(tiff, ifd, level):
                    found[Page(file, ifd)] = Page(file, below)
    return [found.get(page) for page in pages]


def _subifd(tiff: "TiffFile", ifd: int, level: int) -> int:
    offsets = access.page_at(tiff, ifd).subifds or ()
    return offsets[level - 1] if level <= len(offsets) else 0


def _plane_counts(pixels: Element, samples: int) -> dict[str, int]:
    """Return the number of pages along Z, C and T, the slowest first."""
    sizes = {
        axis: int(pixels.attrib[f"Size{axis}"]) for axis in pixels.attrib["DimensionOrder"][:1:-1]
    }
    return sizes | {"C": sizes["C"] // samples} if sizes["C"] % samples == 0 else sizes


def _plane_count(pixels: Element) -> int:
    return math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")


def _likeness(pixels: Element) -> str:
    described = (pixels, *pixels.iterfind("{*}Channel"))
    return repr([sorted(item for item in e.items() if item[0] != "ID") for e in described])


def _with_modulo(
    annotations: Mapping[str | None, Element], image: Element, sizes: dict[str, int]
) -> tuple[str, list[int]]:
    """Unfold the further axes, such as a lifetime, that an annotation says lie within Z, C or T."""
    from tifffile import TIFF

    referred = {each.get("ID") for each in image.iterfind(".//{*}AnnotationRef")}
    folded = {
        along.tag[-1]: along
        for name in referred & annotations.keys()
        for along in annotations[name].iterfind("{*}Value/{*}Modulo/*")
    }
    axes, counts = "", list[int]()
    for axis, size in sizes.items():
        if (along := folded.get(axis)) is None:
            axes, counts = axes + axis, [*counts, size]
            continue
        inner = len(along.findall("{*}Label"))
        if "Start" in along.attrib:
            span = float(along.attrib["End"]) - float(along.attrib["Start"])
            inner = 1 + round(span / float(along.get("Step", 1)))
        axes += axis + TIFF.AXES_CODES[along.get("Type", "other")]
        counts += [size // inner, inner]
    return axes, counts
