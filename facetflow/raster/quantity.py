"""What the values of a raster are: measurements in some unit, angles, or class codes."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow.raster.arrays import Attributes
from facetflow.raster.packing import SOURCE_DTYPE, has_class_flags
from facetflow.raster.units import degrees_in

PALETTE = "color_table"  # An attribute: a JSON list with the red, green, blue and alpha of a code.
FILTER_CODES = "facetflow_filter_codes"  # In an image's encoding, if the user has agreed to that.
CODE_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings", PALETTE)
WRAPPED_PHASE = "wrapped phase"
_CYCLIC = rf"\b(aspect|azimuth|bearing|direction|heading|clockwise|from north|{WRAPPED_PHASE})\b"
_DEPTH = r"^depth$|^depth_below|^sea_floor_depth"  # Among CF's standard names.


@dataclass(frozen=True)
class Quantity:
    units: str | None = None
    positive_down: bool | None = None  # Whether the values are depths, if that is declared.
    period: float | None = None  # Of an angle that starts again after a turn, in its units.
    is_codes: bool = False  # Whether its attributes declare classes or bit flags.
    may_be_codes: bool = False  # Also true for whole numbers without a unit, such as a mask.
    may_be_wrapped: bool = False  # True for a phase that does not say whether it is unwrapped.

    @classmethod
    def of(cls, image: xr.DataArray) -> "Quantity":
        attrs, units = image.attrs, str(image.attrs.get("units") or "").strip() or None
        units = None if str(units).lower() in ("unspecified", "unknown", "none") else units
        labels = (image.name, attrs.get("long_name"), attrs.get("standard_name"))
        names = [str(each).lower() for each in labels]
        words = " ".join(re.findall("[a-z]+", " ".join([*names, str(units)])))
        # Without a unit, an aspect is in degrees, as every GIS has it.
        degrees = degrees_in(units) if units else 1.0 if "aspect" in names else None
        is_cyclic = bool(degrees and re.search(_CYCLIC, words) and "unw" not in words)
        is_phase = bool(degrees and "phase" in words and "unw" not in words)
        is_codes = PALETTE in attrs or has_class_flags(attrs)
        is_whole = np.dtype(attrs.get(SOURCE_DTYPE, image.dtype)).kind in "biu"
        is_unitless = units in (None, "1") and "scale_factor" not in attrs
        is_named_integers = is_whole and is_unitless and image.name != "image"
        return cls(
            units,
            _is_depth(attrs),
            period=360 / degrees if degrees and is_cyclic else None,
            is_codes=is_codes,
            may_be_codes=is_codes or is_named_integers or FILTER_CODES in image.encoding,
            may_be_wrapped=is_phase and not is_cyclic,
        )

    @property
    def can_be_averaged(self) -> bool:
        """Whether the plain mean of some values is sure to mean something."""
        return not (self.period or self.may_be_codes or self.may_be_wrapped)


def _is_depth(attrs: Attributes) -> bool | None:
    if "positive" in attrs:
        return str(attrs["positive"]).strip().lower() == "down"
    return True if re.search(_DEPTH, str(attrs.get("standard_name"))) else None
