"""From stored numbers to values: the working precision, missing values, scale and offset."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from facetflow.errors import InputError
from facetflow.raster.arrays import Attributes, FloatArray

MISSING_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
# These describe stored numbers or their statistics, so no result inherits them.
STORAGE_ATTRIBUTES = {
    *MISSING_ATTRIBUTES,
    *("scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max"),
    *("actual_range", "coordinates"),
}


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
    return {name: value for name, value in attrs.items() if name not in STORAGE_ATTRIBUTES}


@dataclass(frozen=True)
class Packing:
    """CF's encoding: `value = stored * scale + offset`, unless `stored` is one of `nodata`."""

    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # Classic NetCDF stores unsigned integers in signed types.

    @classmethod
    def from_attributes(cls, attrs: Attributes, *nodata: float) -> "Packing":
        """Read the CF attributes, and add further stored numbers that mean missing."""
        marks = [attrs[name] for name in MISSING_ATTRIBUTES if attrs.get(name) is not None]
        values = [each for mark in (*marks, *nodata) for each in np.ravel(mark).tolist()]
        numbers = [float(each) if isinstance(each, str) else each for each in values]
        return cls(
            tuple(each for each in numbers if np.isfinite(float(each))),
            float(np.ravel(attrs.get("scale_factor", 1.0))[0]),
            float(np.ravel(attrs.get("add_offset", 0.0))[0]),
            str(attrs.get("_Unsigned")).lower() == "true",
        )

    def dtype(self, stored: DTypeLike) -> np.dtype:
        """Return the values' type; float64 where float32 would lose steps to a large offset."""
        coarse = abs(self.offset) > 2**18 * abs(self.scale)
        return np.dtype(np.float64) if coarse else working_dtype(stored)

    def unpack(self, stored: np.ndarray) -> FloatArray:
        """Return the values, with NaN where they are masked, nodata or infinite."""
        numbers = np.ma.getdata(stored)
        meant = numbers.view(numbers.dtype.str.replace("i", "u")) if self.unsigned else numbers
        values = meant.astype(self.dtype(numbers.dtype), copy=False)
        missing = np.isinf(values)
        if np.ma.is_masked(stored):
            missing |= np.ma.getmaskarray(stored)
        with np.errstate(over="ignore"):  # A nodata value too large for the type matches nothing.
            for mark in self.nodata:
                missing |= (numbers if mark < 0 else meant) == mark
            if (self.scale, self.offset) != (1, 0):
                values = values * self.scale + self.offset
        return np.where(missing, np.nan, values) if missing.any() else values

    def as_floats(self, stored: np.ndarray) -> FloatArray:
        """Like `unpack`, but return plain floats as they are, without a pass over them."""
        plain = self == Packing() and stored.dtype == self.dtype(stored.dtype)
        return stored if plain and not np.ma.isMaskedArray(stored) else self.unpack(stored)
