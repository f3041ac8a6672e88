"""The sizes of units in metres and seconds: those of `scipy.constants`, which is slow to import."""

import math

# Each SI prefix, with its letter and its factor.
PREFIXES = {
    "yotta": ("Y", 1e24),
    "zetta": ("Z", 1e21),
    "exa": ("E", 1e18),
    "peta": ("P", 1e15),
    "tera": ("T", 1e12),
    "giga": ("G", 1e9),
    "mega": ("M", 1e6),
    "kilo": ("k", 1e3),
    "hecto": ("h", 1e2),
    "deka": ("da", 1e1),
    "deci": ("d", 1e-1),
    "centi": ("c", 1e-2),
    "milli": ("m", 1e-3),
    "micro": ("\u00b5", 1e-6),
    "nano": ("n", 1e-9),
    "pico": ("p", 1e-12),
    "femto": ("f", 1e-15),
    "atto": ("a", 1e-18),
    "zepto": ("z", 1e-21),
    "yocto": ("y", 1e-24),
}

MINUTE, HOUR, DAY = 60.0, 3600.0, 86_400.0

MICRON, ANGSTROM = 1e-6, 1e-10
INCH = 0.0254
MIL, POINT = INCH / 1000, INCH / 72
YARD = 3 * (12 * INCH)
MILE = 1760 * YARD
SURVEY_FOOT = 1200 / 3937
ASTRONOMICAL_UNIT = 149_597_870_700.0
LIGHT_YEAR = 365.25 * DAY * 299_792_458
PARSEC = ASTRONOMICAL_UNIT / (math.pi / 180 / 60 / 60)
