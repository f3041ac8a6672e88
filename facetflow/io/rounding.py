"""Store the `image` variable as integers. A value that does not fit is refused, never wrapped."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from facetflow.errors import InputError, unknown_name
from facetflow.raster.packing import SOURCE_DTYPE, SOURCE_NODATA, SOURCE_PACKING
from facetflow.raster.placeholder import Placeholder

NAMES = ("source", "uint8", "int8", "uint16", "int16", "uint32", "int32")
WIDER = "a wider dtype and overwrite"
# An attribute of an image on its way to a format with masks: the type that it is to have there.
MASKED_DTYPE = "facetflow_masked_dtype"


@dataclass(frozen=True)
class Rounding:
    """Converts floats to an integer type, with `nodata` for NaN."""

    dtype: np.dtype
    nodata: int | None
    clip: bool  # Whether a value that does not fit becomes the nearest one that does.
    scale: float = 1.0
    offset: float = 0.0
    # If set, the numbers go into a wider type, which has room for a mark of missing pixels.
    is_masked: bool = False

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str, clip: bool) -> "Rounding":
        """Return the rounding of a dataset's `image` to a named type, or to "source".

        The source's own type keeps its nodata value, scale and offset. Any other marks missing
        pixels with its lowest value, or with its highest if it is unsigned.
        """
        if name not in NAMES:
            raise unknown_name("dtype", name, NAMES)
        if "image" not in dataset:
            raise InputError("dtype applies to the variable image, which this result lacks")
        attrs, packed = dataset["image"].attrs, dataset["image"].encoding.get(SOURCE_PACKING)
        if name == "source" and packed:
            dtype, scale, offset, nodata = packed
            return cls(np.dtype(dtype), nodata, clip, scale, offset)
        if name == "source" and SOURCE_DTYPE not in attrs:
            raise InputError(
                "the source does not hold integers of one kind; name a dtype, or give none"
            )
        if name in ("source", attrs.get(SOURCE_DTYPE)):
            return cls(np.dtype(attrs[SOURCE_DTYPE]), attrs.get(SOURCE_NODATA), clip)
        limits = np.iinfo(name)
        return cls(np.dtype(name), limits.min if limits.min < 0 else limits.max, clip)

    def with_mask(self) -> "Rounding":
        """Return the rounding for a format that can mask pixels, if no number is spare."""
        return replace(self, is_masked=self.nodata is None and self.dtype.itemsize < 8)

    @property
    def stored_dtype(self) -> np.dtype:
        return np.dtype(f"i{2 * self.dtype.itemsize}") if self.is_masked else self.dtype

    @property
    def fill(self) -> int | None:
        """The stored number for a missing pixel."""
        return int(np.iinfo(self.stored_dtype).min) if self.is_masked else self.nodata

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if (self.scale, self.offset) != (1, 0):
            values = (values.astype(float) - self.offset) / self.scale
        rounded, limits, missing = np.rint(values), np.iinfo(self.dtype), np.isnan(values)
        if self.clip:
            rounded = self._nearest(values, rounded)
        wrong = (rounded < np.float64(limits.min)) | (rounded >= np.float64(limits.max + 1))
        if self.nodata is not None:
            wrong |= rounded == self.nodata
        if wrong.any():
            mark = "" if self.nodata is None else f" with nodata {self.nodata}"
            value = values[wrong].flat[0] * self.scale + self.offset
            raise InputError(
                f"the value {value:g} does not fit {self.dtype}{mark}; pass clip, or {WIDER}"
            )
        if self.fill is None and missing.any():
            raise self.no_value_for_missing()
        return np.where(missing, self.fill or 0, rounded).astype(self.stored_dtype)

    def no_value_for_missing(self, mask_would_do: bool = True) -> InputError:
        mask = "write a GeoTIFF, which has a mask, " if mask_would_do else ""
        return InputError(
            f"{self.dtype} has no value to spare for missing; name one as the source's nodata, "
            f"{mask}or pass {WIDER}"
        )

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
        if isinstance(image.data, Placeholder):
            rounded = Placeholder(image.shape, self.stored_dtype)
        else:
            import dask.array as da

            meta = np.empty((0,) * image.ndim, self.stored_dtype)
            rounded = da.asarray(image.data).map_blocks(self, meta=meta)
        image = image.copy(deep=False, data=rounded)
        attrs: dict[str, object] = {} if self.fill is None else {"_FillValue": self.fill}
        if (self.scale, self.offset) != (1, 0):
            attrs |= {"scale_factor": self.scale, "add_offset": self.offset}
        if self.is_masked:
            attrs[MASKED_DTYPE] = self.dtype.name
        return dataset.assign(image=image.assign_attrs(attrs).variable)
