"""Cut a VRT down to the sources under a window, as GDAL parses all of them on each opening."""

import math
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from facetflow.io.formats.box_index import BoxIndex
from facetflow.raster.boxes import Box

if TYPE_CHECKING:
    from rasterio import DatasetReader

FEW_SOURCES = 16
GAP = "facetflow-sources"  # An element that stands for the sources of one band.


class VrtParts:
    def __init__(self, document: Element) -> None:
        self._sources: list[tuple[int, str]] = []  # Each with the number of its band.
        self.places: list[Box] = []  # Of the sources.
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
        pieces = [[each] for each in self._between]
        for number in self._index.meeting(window):
            band, source = self._sources[number]
            pieces[band].append(source)
        return "".join(map("".join, pieces))


def _is_placed(source: Element) -> bool:
    return source.tag.endswith("Source") and source.find("DstRect") is not None


def _box_of(rectangle: Element) -> Box:
    """Return the pixels that a source may touch."""
    spans = ((float(rectangle.attrib[f"{a}{k}"]) for k in ("Off", "Size")) for a in "yx")
    return tuple(slice(math.floor(start), math.ceil(start + size)) for start, size in spans)
