"""Views that turn what a file stores into plain real numbers, box by box."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from facetflow.raster.arrays import ArrayView
from facetflow.raster.boxes import Box
from facetflow.raster.packing import Packing, is_nodata

COMPLEX_PARTS: Mapping[str, Callable[[np.ndarray], np.ndarray]] = {
    "amplitude": np.abs,
    "phase": np.angle,
    "real": np.real,
    "imaginary": np.imag,
}


@dataclass(frozen=True)
class ComplexPart(ArrayView):
    """One of the `COMPLEX_PARTS` of an array of complex numbers, with NaN for missing."""

    part: str
    packing: Packing  # Of the complex numbers.

    @property
    def dtype(self) -> np.dtype:
        return np.zeros(0, self.array.dtype).real.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        stored = self.array[box]
        numbers = np.ma.getdata(stored)
        missing = np.ma.getmaskarray(stored) | ~np.isfinite(numbers)
        for mark in self.packing.nodata:  # Writers put it into the real part, or into both.
            is_blank = (numbers.imag == 0) | is_nodata(numbers.imag, mark)
            missing |= is_nodata(numbers.real, mark) & is_blank
        if self.packing.is_scaled:
            numbers = numbers * self.packing.scale + self.packing.offset
        return np.where(missing, np.nan, COMPLEX_PARTS[self.part](numbers))


@dataclass(frozen=True)
class UnpackedBands(ArrayView):
    """The values of bands that each have a packing of their own. The bands are the first axis."""

    packings: tuple[Packing, ...]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(each.dtype(self.array.dtype) for each in self.packings))

    def __getitem__(self, box: Box) -> np.ndarray:
        pairs = zip(self.packings[box[0]], self.array[box], strict=True)
        return np.array([packing.unpack(band) for packing, band in pairs], self.dtype)
