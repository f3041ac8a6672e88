"""From stored numbers to values: the working precision, missing values, scale and offset."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from facetflow.errors import InputError
from facetflow.raster.arrays import Attributes, BoolArray, FloatArray

MISSING_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
# These describe stored numbers or their statistics, so no result inherits them.
STORAGE_ATTRIBUTES = {
    *MISSING_ATTRIBUTES,
    *RANGE_ATTRIBUTES,
    *("scale_factor", "add_offset", "scales", "offsets", "_Unsigned", "nodatavals"),
    *("actual_range", "coordinates"),
}
# Attributes with which `open` describes a source of unscaled integers.
SOURCE_DTYPE, SOURCE_NODATA = "source_dtype", "source_nodata"
# In an image's encoding: the type, scale, offset and nodata value of its source. It is None if
# the source has integers, and its bands or files differ in those.
SOURCE_PACKING = "facetflow_source_packing"
UNLIMITED = (-math.inf, math.inf)
HUGE = 1e30  # No measurement is this large, so a nodata value that is may have been rounded.
FLOAT32_MAX = float(np.finfo(np.float32).max)


def working_dtype(stored: DTypeLike) -> np.dtype:
    """Return float64 for float64 and for integers of 32 bits or more, and float32 for the rest."""
    dtype = np.dtype(stored)
    if dtype.kind == "c":
        raise InputError("the array holds complex values; pass their amplitude or one part instead")
    if dtype.kind not in "biuf":
        raise InputError(f"the array must hold numbers, not {dtype}")
    wide = dtype.itemsize >= (8 if dtype.kind == "f" else 4)
    return np.dtype(np.float64 if wide else np.float32)


def without_storage_attributes(attrs: Attributes) -> Attributes:
    """Return the attributes that still hold once the values are unpacked."""
    flags = ("flag_values", "flag_meanings") if _missing_flags(attrs) else ()
    return {
        name: value
        for name, value in attrs.items()
        if name not in (*STORAGE_ATTRIBUTES, *flags) and not str(name).startswith("STATISTICS_")
    }


def has_class_flags(attrs: Attributes) -> bool:
    """Return whether CF's flags describe all the values, as in a land cover map."""
    return "flag_masks" in attrs or ("flag_values" in attrs and not _missing_flags(attrs))


def has_limits(attrs: Attributes) -> bool:
    """Return whether a valid range, or flags among measurements, may make some values missing."""
    return _declared_range(attrs) != UNLIMITED or bool(_missing_flags(attrs))


def _missing_flags(attrs: Attributes) -> list[float]:
    """Return the flags that stand among measurements, such as "land" in a map of sea ice."""
    flags, (low, high) = _numbers(attrs.get("flag_values")), _declared_range(attrs)
    has_unit = str(attrs.get("units", "")).lower() not in ("", "1", "none", "class", "flag")
    is_measured = has_unit or _single(attrs, "scale_factor", 1.0) != 1
    if is_measured and "flag_masks" not in attrs and (low, high) == UNLIMITED:
        # Such flags are chosen to lie far from the data. Classes are counted from 0 or 1.
        are_far = all(each < 0 or each > 100 for each in flags)
        return flags if are_far or len(flags) == 1 else []
    return [] if any(low <= each <= high for each in flags) else flags


@dataclass(frozen=True)
class Packing:
    """CF's encoding: `value = stored * scale + offset`, unless `stored` means missing."""

    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # Classic NetCDF stores unsigned integers in signed types.
    valid_range: tuple[float, float] = UNLIMITED  # Of stored numbers; others are missing.
    reserved: tuple[float, ...] = ()  # Missing by a convention, as flags and default fills are.

    @classmethod
    def from_attributes(cls, attrs: Attributes, *nodata: float) -> "Packing":
        """Read the CF attributes, and add further stored numbers that mean missing."""
        marks = [*(attrs.get(name) for name in MISSING_ATTRIBUTES), *nodata]
        return cls(
            tuple(each for mark in marks for each in _numbers(mark) if math.isfinite(each)),
            _single(attrs, "scale_factor", 1.0),
            _single(attrs, "add_offset", 0.0),
            str(attrs.get("_Unsigned")).lower() == "true",
        )

    def with_valid_range(self, attrs: Attributes, stored: np.dtype) -> "Packing":
        """Add the range and the flags that the attributes declare for numbers of this type."""
        low, high = _declared_range(attrs)
        limits = [each for each in (low, high) if math.isfinite(each)]
        if self.is_scaled and stored.kind in "iu" and any(isinstance(n, float) for n in limits):
            # Against CF, many files give a range of values. Its type shows that.
            first, last = sorted((each - self.offset) / self.scale for each in (low, high))
            if first <= np.iinfo(stored).max and last >= np.iinfo(stored).min:
                low, high = first - 0.5, last + 0.5
        elif self.unsigned and stored.kind == "i" and -math.inf < high < 0:
            low, high = (each + 256**stored.itemsize * (each < 0) for each in (low, high))
        if not low <= high:
            raise InputError(f"the valid range runs from {low:g} down to {high:g}; correct it")
        flags = tuple(_missing_flags(attrs))
        return replace(self, valid_range=(low, high), reserved=self.reserved + flags)

    def for_unpacked(self, stored: np.dtype) -> "Packing":
        """Return what is left to apply once xarray has masked and scaled numbers of this type."""
        slack = 0.25 if stored.kind in "iu" else 0  # Scaling rounds.
        low, high = self.valid_range[0] - slack, self.valid_range[1] + slack
        first, last = sorted(each * self.scale + self.offset for each in (low, high))
        # It may have scaled in either precision.
        scaled = (np.array(self.reserved, kind) * self.scale + self.offset for kind in "fd")
        flags = {flag for each in scaled for flag in each.tolist()}
        return Packing(valid_range=(first, last), reserved=tuple(sorted(flags)))

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def spare_number(self, stored: np.dtype) -> int | None:
        """Return the first number of an integer type that means missing, if one does."""
        limits, marks = np.iinfo(stored), (*self.nodata, *self.reserved)
        return next((int(each) for each in marks if limits.min <= each <= limits.max), None)

    def dtype(self, stored: DTypeLike) -> np.dtype:
        """Return the values' type; float64 where float32 would lose steps to a large offset."""
        coarse = abs(self.offset) > 2**18 * abs(self.scale)
        return np.dtype(np.float64) if coarse else working_dtype(stored)

    def unpack(self, stored: np.ndarray) -> FloatArray:
        """Return the values, with NaN where they are masked, nodata, invalid or infinite."""
        numbers = np.ma.getdata(stored)
        meant = numbers.view(numbers.dtype.str.replace("i", "u")) if self.unsigned else numbers
        values = meant.astype(self.dtype(numbers.dtype), copy=False)
        missing = np.isinf(values)
        if np.ma.is_masked(stored):
            missing |= np.ma.getmaskarray(stored)
        with np.errstate(over="ignore"):  # A nodata value too large for the type matches nothing.
            for mark in (*self.nodata, *self.reserved):
                missing |= is_nodata(numbers if mark < 0 else meant, mark)
            if self.valid_range != UNLIMITED:
                missing |= (meant < self.valid_range[0]) | (meant > self.valid_range[1])
            if self.is_scaled:
                values = values * self.scale + self.offset
        return np.where(missing, np.nan, values) if missing.any() else values

    def as_floats(self, stored: np.ndarray) -> FloatArray:
        """Like `unpack`, but return plain floats as they are, without a pass over them."""
        plain = self == Packing() and stored.dtype == self.dtype(stored.dtype)
        return stored if plain and not np.ma.isMaskedArray(stored) else self.unpack(stored)


def source_packing(stored: np.dtype, packing: Packing) -> Attributes:
    """Return the encoding with which a result can be stored as these numbers were."""
    if stored.kind == "f":
        dtype = packing.dtype(stored)
        marks = (each for each in packing.nodata if abs(each) <= float(np.finfo(dtype).max))
        return {
            SOURCE_PACKING: (
                dtype.name,
                1.0,
                0.0,
                next((dtype.type(n).item() for n in marks), None),
            )
        }
    if stored.kind not in "iu":
        return {}
    spare = packing.spare_number(stored)
    if packing.unsigned:
        stored = np.dtype(f"u{stored.itemsize}")
        spare = next((int(each) % 256**stored.itemsize for each in packing.nodata), None)
    return {SOURCE_PACKING: (stored.name, packing.scale, packing.offset, spare)}


def shared_packing(encodings: Sequence[Attributes]) -> Attributes:
    """Return the `source_packing` of an image that is made of parts with these encodings."""
    packings = [each[SOURCE_PACKING] for each in encodings if SOURCE_PACKING in each]
    if len(packings) == len(encodings) and all(each == packings[0] for each in packings):
        return {SOURCE_PACKING: packings[0]}
    return {} if all(each and "float" in each[0] for each in packings) else {SOURCE_PACKING: None}


def is_nodata(numbers: np.ndarray, mark: float) -> BoolArray:
    """Return where numbers are a nodata value, which may have been rounded when it was written."""
    if numbers.dtype.kind == "f" and abs(mark) >= HUGE:
        limit = 0.99 * min(abs(mark), FLOAT32_MAX)
        return numbers >= limit if mark > 0 else numbers <= -limit
    found = numbers == mark
    if numbers.dtype == np.float64 and mark != round(mark):  # One of the two was once float32.
        for other in {float(np.float32(mark)), float(str(np.float32(mark)))} - {mark}:
            found |= numbers == other
    return found


def _numbers(attribute: object) -> list[float]:
    """Return the numbers in an attribute: one, an array of them, or text as in a GeoTIFF."""
    if isinstance(attribute, str):
        words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", attribute, re.IGNORECASE)
        return [int(each) if each.lstrip("+-").isdecimal() else float(each) for each in words]
    if attribute is None:
        return []
    items = np.ravel(attribute).tolist()  # type: ignore[call-overload]
    return [n for each in items for n in (_numbers(each) if isinstance(each, str) else [each])]


def _single(attrs: Attributes, name: str, default: float) -> float:
    """Return a scale or an offset. rioxarray lists those of a file's bands if they differ."""
    listed = attrs.get({"scale_factor": "scales", "add_offset": "offsets"}[name])
    first, *others = _numbers(attrs.get(name, listed)) or [default]
    if set(others) - {first}:
        raise InputError(
            f"the bands differ in {name}; apply it first, or open the file with facetflow.open"
        )
    return float(first)


def _declared_range(attrs: Attributes) -> tuple[float, float]:
    both = _numbers(attrs.get("valid_range"))
    if len(both) == 2:
        return both[0], both[1]
    low, high = (_numbers(attrs.get(name)) for name in ("valid_min", "valid_max"))
    return low[0] if low else -math.inf, high[0] if high else math.inf
