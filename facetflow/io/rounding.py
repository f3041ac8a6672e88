"""Store the `image` variable as whole numbers: rounded, and refused rather than wrapped."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.errors import InputError, unknown

# Attributes with which `open` describes a source of unscaled integers.
SOURCE_DTYPE, SOURCE_NODATA = "source_dtype", "source_nodata"
NAMES = ("source", "uint8", "int8", "uint16", "int16", "uint32", "int32")
WIDER = "a wider dtype and overwrite"


@dataclass(frozen=True)
class Rounding:
    dtype: np.dtype[Any]
    nodata: int | None
    clip: bool

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str, clip: bool) -> "Rounding":
        """The source's own type keeps its nodata value; another gives up its least useful one."""
        if name not in NAMES:
            raise unknown("dtype", name, NAMES)
        if "image" not in dataset:
            raise InputError("dtype applies to the variable image, which this result lacks")
        attrs = dataset["image"].attrs
        if name == "source" and SOURCE_DTYPE not in attrs:
            raise InputError("the source does not hold plain integers; name a dtype, or give none")
        if name in ("source", attrs.get(SOURCE_DTYPE)):
            return cls(np.dtype(attrs[SOURCE_DTYPE]), attrs.get(SOURCE_NODATA), clip)
        return cls(np.dtype(name), np.iinfo(name).min or np.iinfo(name).max, clip)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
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

    def _nearest(self, values: NDArray[Any], rounded: NDArray[Any]) -> NDArray[Any]:
        """Return the nearest numbers of the type that do not mean missing."""
        limits = np.iinfo(self.dtype)
        low = limits.min + (limits.min == self.nodata)
        high = limits.max - (limits.max == self.nodata)
        rounded = np.clip(rounded, low, high, dtype=float)
        if self.nodata is None:
            return rounded
        return np.where(rounded == self.nodata, rounded + np.copysign(1, values - rounded), rounded)

    def applied_to(self, dataset: xr.Dataset) -> xr.Dataset:
        image = dataset["image"]
        meta = np.empty((0,) * image.ndim, self.dtype)
        image = image.copy(data=da.asarray(image.data).map_blocks(self, meta=meta))
        return dataset.assign(
            image=image if self.nodata is None else image.assign_attrs(_FillValue=self.nodata)
        )
