"""Units of length."""

SURVEY_FOOT = 1200 / 3937
METRES = {
    **dict.fromkeys(["m", "metre", "meter"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometer"], 1e3),
    **dict.fromkeys(["cm", "centimetre", "centimeter"], 1e-2),
    **dict.fromkeys(["mm", "millimetre", "millimeter"], 1e-3),
    **dict.fromkeys(["um", "\u00b5m", "micron", "micrometre", "micrometer"], 1e-6),
    **dict.fromkeys(["nm", "nanometre", "nanometer"], 1e-9),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["us survey foot", "us_survey_foot", "us-ft", "ftus"], SURVEY_FOOT),
}


def metres_in(units: str | None) -> float | None:
    """Return the metres in a unit such as "feet" or "0.3048 metre"; None if it is not a length."""
    name = str(units).strip().lower()
    number, _, rest = name.partition(" ")
    if number.replace(".", "", 1).isdecimal() and (unit := metres_in(rest)):
        return float(number) * unit
    return METRES.get(name) or METRES.get(name.removesuffix("s"))
