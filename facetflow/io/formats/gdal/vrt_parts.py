"""Cut a VRT down to the sources under a window, as GDAL parses all of them on each opening."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from facetflow.errors import redact
from facetflow.io.stored_parts import PartList
from facetflow.raster import boxes
from facetflow.raster.box_index import BoxIndex
from facetflow.raster.boxes import Box

if TYPE_CHECKING:
    from rasterio import DatasetReader

FEW_SOURCES = 16
GAP = "facetflow-sources"  # An element that stands for the sources of one band.
# What a source that is only copied may have, and which of that lets lower sources show through.
TRANSPARENCY = {"NODATA", "UseMaskBand"}
PLAIN = {"SourceFilename", "SourceBand", "SourceProperties", "OpenOptions", "SrcRect", "DstRect"}
ROUNDING = 1e-3  # In pixels. GDAL takes a rectangle that is this near to whole ones for whole.


class VrtParts:
    def __init__(self, document: Element) -> None:
        self._sources: list[tuple[int, str]] = []  # Each with the number of its band.
        self.places: list[Box] = []  # Of the sources.
        self.files = _placed_files(document)  # None unless it only copies files to their places.
        bands = list(document.iter("VRTRasterBand"))
        for number, band in enumerate(bands):
            sources = [each for each in band if _is_placed(each)]
            band[:] = [Element(GAP), *(each for each in band if not _is_placed(each))]
            self._sources += [(number, ElementTree.tostring(each, "unicode")) for each in sources]
            self.places += [_box_of(each.findall("DstRect")[0]) for each in sources]
        document[:] = [each for each in document if each.tag != "SRS"]  # It is slow to parse.
        self._between = ElementTree.tostring(document, "unicode").split(f"<{GAP} />")
        self._index = BoxIndex(self.places)

    @classmethod
    def of(cls, raster: "DatasetReader", however_few: bool = False) -> "VrtParts | None":
        """Return None unless a VRT only lays many sources side by side, and has no sidecar."""
        if f"{raster.name}.msk".lower() in map(str.lower, raster.files):
            return None
        document = ElementTree.fromstring(raster.tags(ns="xml:VRT")["xml:VRT"])
        bands = list(document.iter("VRTRasterBand"))
        kinds = {each.get("subClass", "VRTSourcedRasterBand") for each in (document, *bands)}
        sources = [each for band in bands for each in band if each.tag.endswith("Source")]
        is_plain = kinds == {"VRTSourcedRasterBand"} and all(map(_is_placed, sources))
        return cls(document) if is_plain and (however_few or len(sources) > FEW_SOURCES) else None

    def under(self, window: Box) -> str:
        """Return the XML of a VRT that has the same pixels in this window."""
        return self._with_sources(self._index.meeting(window))

    def with_only(self, number: int) -> str:
        """Return the XML of a VRT that has just one of the `files`."""
        assert self.files
        return self._with_sources(range(number, len(self._sources), len(self.files.names)))

    def _with_sources(self, numbers: Iterable[int]) -> str:
        pieces = [[each] for each in self._between]
        for number in numbers:
            band, source = self._sources[number]
            pieces[band].append(source)
        return "".join(map("".join, pieces))


def _placed_files(document: Element) -> PartList | None:
    """Return the files that every band copies to the same places, if the VRT does no more."""
    layouts, has_mask = [], document.find(".//MaskBand") is not None
    for band in document.iter("VRTRasterBand"):
        # A file's holes can be told from its data only if the band marks them.
        has_nodata = band.find("NoDataValue") is not None and band.find("HideNoDataValue") is None
        allowed = PLAIN | TRANSPARENCY if has_nodata or has_mask else PLAIN
        sources = [each for each in band if _is_placed(each)]
        places = [_copied_to(each) for each in sources if {e.tag for e in each} <= allowed]
        if len(whole := list(filter(None, places))) < len(sources):
            return None
        layouts.append(([redact(each.findtext("SourceFilename", "")) for each in sources], whole))
    names, found = layouts[0]
    if not names or any(each != layouts[0] for each in layouts):
        return None
    bounds = boxes.whole([int(document.attrib[f"raster{axis}Size"]) for axis in "YX"])
    return PartList(names, [boxes.intersect(each, bounds) for each in found])


def _copied_to(source: Element) -> Box | None:
    """Return where a source lies, or None if it is resampled."""
    rectangles = [*source.findall("SrcRect"), *source.findall("DstRect")]
    if source.tag not in ("SimpleSource", "ComplexSource") or len(rectangles) != 2:
        return None
    own, placed = (_whole_box(each) for each in rectangles)
    return placed if own and placed and boxes.shape_of(own) == boxes.shape_of(placed) else None


def _whole_box(rectangle: Element) -> Box | None:
    spans = _spans(rectangle)
    if any(abs(each - round(each)) > ROUNDING for span in spans for each in span):
        return None
    return tuple(slice(round(start), round(start) + round(size)) for start, size in spans)


def _spans(rectangle: Element) -> Sequence[Sequence[float]]:
    """Return the start and the size of a rectangle's rows, and those of its columns."""
    return [[float(rectangle.attrib[f"{a}{k}"]) for k in ("Off", "Size")] for a in "yx"]


def _is_placed(source: Element) -> bool:
    return source.tag.endswith("Source") and source.find("DstRect") is not None


def _box_of(rectangle: Element) -> Box:
    """Return the pixels that a source may touch."""
    spans = _spans(rectangle)
    return tuple(slice(math.floor(start), math.ceil(start + size)) for start, size in spans)
