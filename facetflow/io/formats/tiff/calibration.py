"""ImageJ's calibration: the function that turns stored integers into the values that it shows."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from facetflow.errors import InputError
from facetflow.io.formats.tiff_tags import Photometric
from facetflow.io.locations import Location
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.packing import Packing

if TYPE_CHECKING:
    from tifffile import TiffPage

STRAIGHT_LINE, NONE, OPTICAL_DENSITY = 0, 20, 21
SIGNED = (-32768.0, 1.0)  # The line by which ImageJ keeps signed 16-bit numbers as unsigned ones.
# By ImageJ's number for each. Where one is undefined, the value is missing.
FUNCTIONS: Mapping[int, Callable[..., np.ndarray]] = {
    STRAIGHT_LINE: lambda x, a, b: a + b * x,
    1: lambda x, a, b, c: np.polyval([c, b, a], x),
    2: lambda x, a, b, c, d: np.polyval([d, c, b, a], x),
    3: lambda x, a, b, c, d, e: np.polyval([e, d, c, b, a], x),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),  # Rodbard's curve.
    8: lambda x, a, b, c, d: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: np.where(x < a, 0, c * ((x - a) / (d - x)) ** (1 / b)),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
    OPTICAL_DENSITY: lambda x: np.log10(255 / np.maximum(x, 0.5)),
}


@dataclass(frozen=True)
class Calibration:
    function: int
    coefficients: tuple[float, ...]
    dtype: np.dtype  # Of the stored numbers.
    clips_at_zero: bool = False
    is_inverted: bool = False  # Whether 0 is white, which matters to an optical density.

    @classmethod
    def of(
        cls, notes: Mapping[str, object], page: "TiffPage", location: Location
    ) -> "Calibration | None":
        """Read ImageJ's notes. Like ImageJ, leave floats and colours as they are."""
        function, dtype = int(str(notes.get("cf", NONE))), np.dtype(page.dtype)
        if function == NONE or dtype.name not in ("uint8", "uint16", "int16") or page.ndim > 2:
            return None
        formula = FUNCTIONS.get(function)
        names = [f"c{k}" for k in range(formula.__code__.co_argcount - 1)] if formula else []
        is_undefined = function == OPTICAL_DENSITY and dtype.itemsize > 1
        if not formula or is_undefined or not set(names) <= set(notes):
            raise InputError(
                f"{location} has an ImageJ calibration (function {function}) that cannot be "
                "applied; convert it to 32 bits in ImageJ, or remove the calibration there"
            )
        coefficients = tuple(float(str(notes[name])) for name in names)
        is_inverted = page.photometric == Photometric.MIN_IS_WHITE
        if page.photometric == Photometric.PALETTE and (colours := page.colormap) is not None:
            is_inverted = bool(colours[:, 0].sum() > colours[:, -1].sum())
        return cls(function, coefficients, dtype, notes.get("zeroclip") is True, is_inverted)

    def applied(self, stored: ReadableArray, packing: Packing) -> tuple[ReadableArray, Packing]:
        """Return the array and the packing that together give the calibrated values."""
        if self.function != STRAIGHT_LINE or self.clips_at_zero:
            return _Calibrated(stored, self, np.dtype(np.float32)), packing
        if self.coefficients == SIGNED and self.dtype.itemsize == 2:
            return _Calibrated(stored, self, np.dtype(np.int16)), packing
        offset, scale = self.coefficients
        return stored, replace(packing, scale=scale, offset=offset + scale * self.shift)

    @property
    def shift(self) -> int:
        """What ImageJ adds to a stored number before it applies the function."""
        return -int(np.iinfo(self.dtype).min)


@functools.lru_cache(maxsize=8)
def _table(calibration: Calibration, dtype: np.dtype) -> np.ndarray:
    """Return the value of each stored number. Negative ones count from the end."""
    numbers = np.arange(256**calibration.dtype.itemsize).astype(calibration.dtype)
    x = numbers.astype(float) + calibration.shift
    if calibration.function == OPTICAL_DENSITY and calibration.is_inverted:
        x = 255 - x
    with np.errstate(all="ignore"):
        values = FUNCTIONS[calibration.function](x, *calibration.coefficients)
        return (np.maximum(values, 0) if calibration.clips_at_zero else values).astype(dtype)


@dataclass(frozen=True)
class _Calibrated:
    numbers: ReadableArray
    calibration: Calibration
    dtype: np.dtype

    @property
    def shape(self) -> Shape:
        return self.numbers.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        numbers = self.numbers[box]
        values = _table(self.calibration, self.dtype)[np.ma.getdata(numbers)]
        return np.ma.masked_array(values, np.ma.getmask(numbers))
