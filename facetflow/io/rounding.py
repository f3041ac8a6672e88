"""Store the `image` variable as integers. A value that does not fit is refused, never wrapped."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from facetflow.errors import InputError, unknown_name
from facetflow.raster.arrays import Attributes
from facetflow.raster.packing import Packing

# Attributes with which `open` describes a source of unscaled integers.
SOURCE_DTYPE, SOURCE_NODATA = "source_dtype", "source_nodata"
NAMES = ("source", "uint8", "int8", "uint16", "int16", "uint32", "int32")
WIDER = "a wider dtype and overwrite"


def with_source_type(attrs: Attributes, stored: np.dtype, packing: Packing) -> Attributes:
    """Add to a source's attributes its type and nodata value, if it holds unscaled integers."""
    attrs = {k: v for k, v in attrs.items() if k not in (SOURCE_DTYPE, SOURCE_NODATA)}
    if stored.kind in "iu" and packing == Packing(packing.nodata):
        limits = np.iinfo(stored)
        attrs[SOURCE_DTYPE] = stored.name
        if marks := [int(each) for each in packing.nodata if limits.min <= each <= limits.max]:
            attrs[SOURCE_NODATA] = marks[0]
    return attrs


@dataclass(frozen=True)
class Rounding:
    """Converts floats to an integer type, with `nodata` for NaN."""

    dtype: np.dtype
    nodata: int | None
    clip: bool  # Whether a value that does not fit becomes the nearest one that does.

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str, clip: bool) -> "Rounding":
        """Return the rounding of a dataset's `image` to a named type, or to "source".

        The source's own type keeps its nodata value. Any other marks missing pixels with its lowest
        value, or with its highest if it is unsigned.
        """
        if name not in NAMES:
            raise unknown_name("dtype", name, NAMES)
        if "image" not in dataset:
            raise InputError("dtype applies to the variable image, which this result lacks")
        attrs = dataset["image"].attrs
        if name == "source" and SOURCE_DTYPE not in attrs:
            raise InputError("the source does not hold plain integers; name a dtype, or give none")
        if name in ("source", attrs.get(SOURCE_DTYPE)):
            return cls(np.dtype(attrs[SOURCE_DTYPE]), attrs.get(SOURCE_NODATA), clip)
        limits = np.iinfo(name)
        return cls(np.dtype(name), limits.min if limits.min < 0 else limits.max, clip)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        rounded, limits, missing = np.rint(values), np.iinfo(self.dtype), np.isnan(values)
        if self.clip:
            rounded = self._nearest(values, rounded)
        wrong = (rounded < np.float64(limits.min)) | (rounded >= np.float64(limits.max + 1))
        if self.nodata is not None:
            wrong |= rounded == self.nodata
        if wrong.any():
            mark = "" if self.nodata is None else f" with nodata {self.nodata}"
            value = values[wrong].flat[0]
            raise InputError(
                f"the value {value:g} does not fit {self.dtype}{mark}; pass clip, or {WIDER}"
            )
        if self.nodata is None and missing.any():
            raise InputError(f"{self.dtype} has no value to spare for missing; pass {WIDER}")
        return np.where(missing, self.nodata or 0, rounded).astype(self.dtype)

    def _nearest(self, values: np.ndarray, rounded: np.ndarray) -> np.ndarray:
        """Return the nearest numbers of the type that do not mean missing."""
        limits = np.iinfo(self.dtype)
        low = limits.min + (limits.min == self.nodata)
        high = limits.max - (limits.max == self.nodata)
        rounded = np.clip(rounded, low, high, dtype=float)
        if self.nodata is None:
            return rounded
        return np.where(rounded == self.nodata, rounded + np.copysign(1, values - rounded), rounded)

    def applied_to(self, dataset: xr.Dataset) -> xr.Dataset:
        """Return the dataset with its `image` rounded lazily."""
        image = dataset["image"]
        meta = np.empty((0,) * image.ndim, self.dtype)
        image = image.copy(data=da.asarray(image.data).map_blocks(self, meta=meta))
        return dataset.assign(
            image=image if self.nodata is None else image.assign_attrs(_FillValue=self.nodata)
        )
