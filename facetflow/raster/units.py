"""Units of length and of angle, as files spell them.

The sizes come from `constants` and, for the units of surveying, from PROJ's database.
"""

import functools
import importlib.util
import math
import re
import unicodedata

from facetflow.raster import constants

# These symbols are read whatever their case, so "Mm" is a millimetre.
_SYMBOLS = {"km": "kilo", "dm": "deci", "cm": "centi", "mm": "milli", "um": "micro"}
_SYMBOLS |= {"nm": "nano", "pm": "pico", "fm": "femto"}
_SURVEY_FOOT = ("ussurveyfoot", "surveyfoot", "usfoot", "footus", "footussurvey", "sfoot")
_METRES = {
    **dict.fromkeys(["m", "metre"], 1.0),
    **{symbol: constants.PREFIXES[name][1] for symbol, name in _SYMBOLS.items()},
    **{f"{name}metre": size for name, (_, size) in constants.PREFIXES.items()},
    "micron": constants.MICRON,
    **dict.fromkeys(["angstrom", "\u00e5", "\u00e5ngstr\u00f6m"], constants.ANGSTROM),
    **dict.fromkeys(["foot", "internationalfoot", "intlfoot", "footintl", "ifoot"], 0.3048),
    **dict.fromkeys(_SURVEY_FOOT, constants.SURVEY_FOOT),
    **dict.fromkeys(["inch", "inches"], constants.INCH),
    "yard": constants.YARD,
    "mile": constants.MILE,
    "parsec": constants.PARSEC,
    "thou": constants.MIL,
}
# What heights are measured from, as in "ft NAVD88", which does not change their unit.
_DATUM = re.compile(
    r"[\s(]+(above|below|msl|navd|ngvd|egm|wgs|ahd|nap|odn|nhn|mllw).*|\s*a\.?(m\.?)?s\.?l\.?$",
    re.IGNORECASE,
)
_DIRECTION = "north|east|south|west|true|[nestw]|clockwise.*|from.*"
_DEGREES = {
    rf"(decimal|arc|angular)?(deg|degrees?|\u00b0)({_DIRECTION})?": 1.0,
    r"rad|radians?": math.degrees(1),
    r"grads?|gradians?|gons?": 0.9,
    r"arcmin(utes?)?": 1 / 60,
    r"arcsec(onds?)?": 1 / 3600,
}


def metres_in(units: object) -> float | None:
    """Return the metres in a unit such as "feet" or "0.3048 metre"; None if it is not a length."""
    if not units:
        return None
    text = str(units).strip()
    if scaled := re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)[\s*]+(.+)", text):
        unit = metres_in(scaled[2])
        return unit and float(scaled[1]) * unit
    name = _spelling(text)
    names = name, name.removesuffix("s") if name != "ms" else name
    common = next(filter(None, map(_METRES.get, names)), None)
    found = common or next(filter(None, map(_surveying_units().get, names)), None)
    bare = _DATUM.sub("", text)
    return found or (metres_in(bare) if bare != text else None)


def degrees_in(units: object) -> float | None:
    """Return the degrees in a unit such as "radian"; None if it is not an angle."""
    name = _spelling(str(units))
    return next((size for pattern, size in _DEGREES.items() if re.fullmatch(pattern, name)), None)


def _spelling(name: str) -> str:
    """Return one spelling for "US Survey Feet", "us_survey_foot" and the like."""
    name = unicodedata.normalize("NFKC", name).lower().replace("\u03bc", "u")
    name = re.sub("feet|ft", "foot", name.replace("meter", "metre"))
    return re.sub(r"[\s_.'()\[\]]|-(?!\d)", "", name)


@functools.cache
def _surveying_units() -> dict[str, float]:
    if not importlib.util.find_spec("pyproj"):
        return {}
    from pyproj.database import get_units_map

    units = get_units_map(category="linear").values()
    return {_spelling(n): u.conv_factor for u in units for n in (u.name, u.proj_short_name) if n}
