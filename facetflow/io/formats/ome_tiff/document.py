"""The OME-XML of a result, in the schema of 2016-06: written, and its annotations read."""

import itertools
import re
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from facetflow.errors import import_optional, printable
from facetflow.io.checksums import crc
from facetflow.io.formats.ome_tiff import labels
from facetflow.io.formats.ome_tiff.labels import Labels
from facetflow.io.formats.ome_tiff.series import PIXEL_TYPES, Series
from facetflow.io.locations import Location
from facetflow.raster.arrays import Attributes
from facetflow.version import __version__

SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
ROOT = {"xmlns": SCHEMA, "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance"}
ROOT |= {"xsi:schemaLocation": f"{SCHEMA} {SCHEMA}/ome.xsd"}
CREATOR = f"facetflow {__version__}"
RESULT, VARIABLE = "facetflow/result", "facetflow/variable"  # The namespaces of annotations.
STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
POSITIONS = {"X": "PositionX", "Y": "PositionY", "Z": "PositionZ", "T": "DeltaT"}
PIXELS_CRC = "facetflow_pixels_crc"  # Shows whether calibration or channels were edited since.


def write(all_series: Sequence[Series], attrs: Attributes) -> str:
    """Return the document of a file that holds the pages of these series, one after another."""
    root = Element("OME", ROOT, Creator=CREATOR)
    annotations, first_page = Element("StructuredAnnotations"), 0
    of_result = _annotate(annotations, RESULT, attrs)
    for number, series in enumerate(all_series):
        image = SubElement(root, "Image", ID=f"Image:{number}", Name=_line(series.image.name))
        image.append(pixels := _pixels(series, number, first_page))
        own = {labels.KEY: Labels.of(series).as_json(), PIXELS_CRC: _checksum(pixels)}
        of_variable = _annotate(annotations, VARIABLE, {**series.image.attrs, **own})
        for each in (of_result, of_variable):
            SubElement(image, "AnnotationRef", ID=each)
        first_page += series.size("Z") * series.size("C") * series.size("T")
    root.append(annotations)
    # In UTF-8, since Bio-Formats garbles references to characters.
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")


def _pixels(series: Series, number: int, first_page: int) -> Element:
    sizes = {letter: series.size(letter) for letter in "XYZCT"}
    pixels = Element("Pixels", ID=f"Pixels:{number}", DimensionOrder=series.dimension_order)
    pixels.attrib |= {"Type": PIXEL_TYPES[series.dtype.name], "BigEndian": "false"}
    pixels.set("Interleaved", str(series.samples > 1).lower())
    for letter, size in sizes.items():
        pixels.set(f"Size{letter}", str(size * series.samples if letter == "C" else size))
    for letter, key in STEPS.items():
        if (scale := series.scale(letter)) and scale.step:
            pixels.attrib |= {key: _number(scale.step), f"{key}Unit": scale.symbol}
    for index, (name, colour) in enumerate(series.channels()):
        channel = SubElement(pixels, "Channel", ID=f"Channel:{number}:{index}")
        channel.attrib |= {"SamplesPerPixel": str(series.samples)}
        if name:
            channel.set("Name", _line(name))
        if re.fullmatch("[0-9A-F]{6}", colour):
            rgba = int.from_bytes(bytes.fromhex(f"{colour}FF"), "big", signed=True)
            channel.set("Color", str(rgba))
    pages = sizes["Z"] * sizes["C"] * sizes["T"]
    SubElement(pixels, "TiffData", IFD=str(first_page), PlaneCount=str(pages))
    pixels.extend(_planes(series))
    return pixels


def _planes(series: Series) -> Iterator[Element]:
    """Yield the place and the time of each plane, unless the steps say it all."""
    scales = {letter: scale for letter in POSITIONS if (scale := series.scale(letter))}
    if all(each.positions[0] == 0 and each.step for each in scales.values()):
        return
    letters = series.dimension_order[:1:-1]
    for indices in itertools.product(*(range(series.size(each)) for each in letters)):
        index = dict(zip(letters, indices, strict=True))
        plane = Element("Plane", {f"The{letter}": str(each) for letter, each in index.items()})
        for letter, scale in scales.items():
            key, position = POSITIONS[letter], scale.positions[index.get(letter, 0)]
            plane.attrib |= {key: _number(position), f"{key}Unit": scale.symbol}
        yield plane


def _annotate(annotations: Element, namespace: str, attrs: Attributes) -> str:
    """Add attributes as a map, and return its ID."""
    name = f"Annotation:{len(annotations)}"
    pairs = SubElement(
        SubElement(annotations, "MapAnnotation", ID=name, Namespace=namespace), "Value"
    )
    for key, value in attrs.items():
        text = str(value.tolist() if isinstance(value, np.ndarray) else value)
        SubElement(pairs, "M", K=_line(key)).text = "\n".join(map(_line, text.split("\n")))
    return name


def _line(text: object) -> str:
    """Escape the characters that XML cannot hold, or would change."""
    return re.sub("[\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], printable(str(text)))


def _number(value: float) -> str:
    return f"{value:.12g}"


def _checksum(pixels: Element) -> str:
    described = [sorted(each.attrib.items()) for each in (pixels, *pixels.findall("{*}Channel"))]
    return f"{crc(ascii(described).encode()):08x}"


def read(location: Location) -> Element:
    """Return the document of a file; an empty one if it has none that can be read."""
    tifffile = import_optional("tifffile", "micro", f"reading {location}")

    def description() -> str:
        with location.file() as file, tifffile.TiffFile(file) as tiff:
            return str(tiff.pages.first.description)

    try:
        return ElementTree.fromstring(location.with_retries(description))
    except (ElementTree.ParseError, tifffile.TiffFileError, ValueError, LookupError, struct.error):
        return Element("OME")


def result_attributes(root: Element) -> dict[str, str]:
    return next(_maps(root, RESULT), {})


class Variable(NamedTuple):
    labels: Labels
    is_edited: bool  # Whether OME may now say other things of its axes than the labels.


def variables(root: Element) -> list[Variable]:
    images = zip(_maps(root, VARIABLE), root.iterfind("{*}Image/{*}Pixels"), strict=False)
    return [
        Variable(Labels.from_json(pairs[labels.KEY]), pairs[PIXELS_CRC] != _checksum(pixels))
        for pairs, pixels in images
    ]


def _maps(root: Element, namespace: str) -> Iterator[dict[str, str]]:
    for each in root.iterfind("{*}StructuredAnnotations/{*}MapAnnotation"):
        if each.get("Namespace") == namespace:
            yield {pair.get("K", ""): pair.text or "" for pair in each.iterfind("{*}Value/{*}M")}
