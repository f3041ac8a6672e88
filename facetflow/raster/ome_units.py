"""The units of length and time that OME names: OME-Zarr by words, and OME-XML by symbols."""

import math
import unicodedata
from typing import Literal, NamedTuple

from facetflow.raster import constants
from facetflow.raster.units import metres_in


class OmeUnit(NamedTuple):
    name: str  # As in UDUNITS and OME-Zarr.
    symbol: str  # As in OME-XML.
    kind: Literal["space", "time"]
    size: float  # In metres or seconds.
    in_ome_zarr: bool = True


def _with_prefixes(name: str, symbol: str, kind: Literal["space", "time"]) -> list[OmeUnit]:
    return [
        OmeUnit(prefix + name, letter + symbol, kind, size, in_ome_zarr=prefix != "deka")
        for prefix, (letter, size) in {"": ("", 1.0), **constants.PREFIXES}.items()
    ]


UNITS = (
    *_with_prefixes("meter", "m", "space"),
    OmeUnit("angstrom", "\u00c5", "space", constants.ANGSTROM),
    OmeUnit("inch", "in", "space", constants.INCH),
    OmeUnit("foot", "ft", "space", 0.3048),
    OmeUnit("yard", "yd", "space", constants.YARD),
    OmeUnit("mile", "mi", "space", constants.MILE),
    OmeUnit("parsec", "pc", "space", constants.PARSEC),
    OmeUnit("thou", "thou", "space", constants.MIL, in_ome_zarr=False),
    OmeUnit("line", "li", "space", constants.INCH / 12, in_ome_zarr=False),
    OmeUnit("point", "pt", "space", constants.POINT, in_ome_zarr=False),
    OmeUnit("astronomical_unit", "ua", "space", constants.ASTRONOMICAL_UNIT, in_ome_zarr=False),
    OmeUnit("light_year", "ly", "space", constants.LIGHT_YEAR, in_ome_zarr=False),
    *_with_prefixes("second", "s", "time"),
    OmeUnit("minute", "min", "time", constants.MINUTE),
    OmeUnit("hour", "h", "time", constants.HOUR),
    OmeUnit("day", "d", "time", constants.DAY),
)
_OTHER_SPELLINGS = {"sec": "second", "msec": "millisecond", "usec": "microsecond", "hr": "hour"}
_OTHER_SPELLINGS |= {"us": "microsecond"}


def ome_unit(units: object) -> OmeUnit | None:
    """Return the unit that a name or a symbol stands for. In symbols, "Mm" is not "mm"."""
    text = unicodedata.normalize("NFKC", str(units).strip())
    word = text.lower()
    words = [_OTHER_SPELLINGS.get(each, each) for each in (word, word.removesuffix("s"))]
    for unit in UNITS:
        if text == unicodedata.normalize("NFKC", unit.symbol) or unit.name in words:
            return unit
    metres = metres_in(units) or 0
    lengths = (each for each in UNITS if each.kind == "space")
    return next((each for each in lengths if math.isclose(each.size, metres)), None)
