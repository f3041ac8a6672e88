"""Store a variable in another number type. A value that does not fit is refused, never wrapped."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.output_options import OutputOptions
from facetflow.raster.packing import SOURCE_DTYPE, SOURCE_NODATA, SOURCE_PACKING
from facetflow.raster.placeholder import Placeholder

WIDER = "a wider dtype and overwrite"
# An attribute of an image on its way to a format with masks: the type that it is to have there.
MASKED_DTYPE = "facetflow_masked_dtype"
FEW_LEVELS = 8  # An image that is rounded to fewer is taken to be ruined.


class Spread(NamedTuple):
    """The range of some values before rounding, and the most that rounding moves one."""

    lowest: float = math.inf
    highest: float = -math.inf
    error: float = 0.0  # It is measured only if the range is narrow.
    pixels: float = 0  # That have a value.
    clipped: float = 0  # Those that lie more than a step beyond what the type holds.

    @classmethod
    def of_all(cls, parts: Iterable[Iterable[float]]) -> "Spread":
        lows, highs, errors, pixels, clipped = zip(cls(), *parts, strict=True)
        return cls(min(lows), max(highs), max(errors), sum(pixels), sum(clipped))


@dataclass(frozen=True)
class Rounding:
    """Converts values to a type, with `nodata` for the missing ones."""

    dtype: np.dtype
    nodata: float | None
    clip: bool  # Whether a value that does not fit becomes the nearest one that does.
    scale: float = 1.0
    offset: float = 0.0
    # If set, the numbers go into a wider type, which has room for a mark of missing pixels.
    is_masked: bool = False
    missing: int | None = None  # What marks those among the values, if they are integers.
    prefix: str = ""  # Of its errors. It names the variable, if there are several.

    @classmethod
    def of(cls, image: xr.DataArray, options: OutputOptions) -> "Rounding":
        """Return the rounding that some options ask for.

        The source's own type keeps its nodata value, scale and offset. Any other marks missing
        pixels with its lowest value, or with its highest if it is unsigned and has no range.
        """
        own = cls._of_type(image, options.dtype, has_range=bool(options.range))
        missing = None if image.dtype.kind == "f" else image.attrs.get("_FillValue")
        own = replace(own, clip=bool(options.clip), missing=missing)
        if options.nodata is not None:
            own = replace(own, nodata=_in_type(options.nodata, own.dtype))
        if not options.is_scaled:
            return own
        if own.dtype.kind == "f":
            raise InputError("a scale or a range is for integers; name such a dtype")
        if not options.range:
            offset = own.offset if options.offset is None else options.offset
            return replace(own, scale=options.scale or own.scale, offset=offset)
        (low, high), (first, last) = options.range, own._limits
        if own.nodata is not None and first <= own.nodata <= last:
            raise InputError(
                f"with a range, nodata must be the first or last number of {own.dtype}"
            )
        scale = (high - low) / (last - first)
        return replace(own, scale=scale, offset=low - first * scale)

    @classmethod
    def _of_type(cls, image: xr.DataArray, name: str | None, has_range: bool) -> "Rounding":
        attrs, packed = image.attrs, image.encoding.get(SOURCE_PACKING)
        if name == "source" and packed and not (SOURCE_DTYPE in attrs and "float" in packed[0]):
            dtype, scale, offset, nodata = packed
            return cls(np.dtype(dtype), nodata, False, scale, offset)
        if SOURCE_DTYPE in attrs and name in ("source", attrs[SOURCE_DTYPE]):
            return cls(np.dtype(attrs[SOURCE_DTYPE]), attrs.get(SOURCE_NODATA), False)
        if name == "source" and not packed and SOURCE_PACKING in image.encoding:
            raise InputError(
                "the source's bands or files differ in their type, scale, offset or nodata value; "
                "name a dtype, or give none"
            )
        dtype = image.dtype if name in (None, "source") else np.dtype(name)
        if dtype.kind == "f":
            return cls(dtype, None, False)
        limits = np.iinfo(dtype)
        return cls(dtype, limits.min if limits.min < 0 or has_range else limits.max, False)

    def with_mask(self) -> "Rounding":
        """Return the rounding for a format that can mask pixels, if no number is spare."""
        lacks_mark = self.nodata is None and self.dtype.kind != "f"
        return replace(self, is_masked=lacks_mark and self.dtype.itemsize < 8)

    @property
    def stored_dtype(self) -> np.dtype:
        return np.dtype(f"i{2 * self.dtype.itemsize}") if self.is_masked else self.dtype

    @property
    def fill(self) -> float | None:
        """The stored number for a missing pixel, unless that is NaN."""
        return int(np.iinfo(self.stored_dtype).min) if self.is_masked else self.nodata

    @property
    def _limits(self) -> tuple[float, float]:
        """The lowest and the highest number of the type that does not mean missing."""
        if self.dtype.kind == "f":
            return float(np.finfo(self.dtype).min), float(np.finfo(self.dtype).max)
        low, high = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
        return low + (low == self.nodata), high - (high == self.nodata)

    @property
    def _is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def _span(self) -> list[float]:
        """The values that its `_limits` stand for."""
        return sorted(each * self.scale + self.offset for each in self._limits)

    @property
    def _in_words(self) -> str:
        mark = "" if self.nodata is None else f" with nodata {self.nodata:.10g}"
        if not self._is_scaled:
            return f"{self.dtype}{mark}"
        low, high = self._span
        scaled = f"a scale of {self.scale:g} and an offset of {self.offset:g}"
        return f"{self.dtype}{mark}, which holds {low:g} to {high:g} at {scaled}"

    @property
    def _more_room(self) -> str:
        return f"another scale, offset or range, or {WIDER}" if self._is_scaled else WIDER

    def _unrounded(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind != "f":
            values = np.where(values == self.missing, np.nan, values)
        if self._is_scaled:
            values = (values.astype(float) - self.offset) / self.scale
        return values

    def _rounded(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return numbers.astype(self.dtype) if self.dtype.kind == "f" else np.rint(numbers)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        numbers = self._unrounded(values)
        rounded, (low, high), missing = self._rounded(numbers), self._limits, np.isnan(numbers)
        if self.clip:
            rounded = self._nearest(numbers, rounded)
        wrong = (rounded < np.float64(low)) | (rounded > np.float64(high))
        if self.dtype.kind != "f":  # The highest of 64 bits is rounded up as a float.
            wrong |= rounded >= np.float64(high + 1)
        if self.nodata is not None:
            wrong |= rounded == self.nodata
        if wrong.any():
            is_float = self.dtype.kind == "f"
            remedy = "another nodata value and overwrite" if is_float else self._more_room
            raise InputError(
                f"{self.prefix}the value {values[wrong].flat[0]:g} does not fit {self._in_words}; "
                f"pass clip, or {remedy}"
            )
        if self.fill is None and self.dtype.kind == "f":
            return rounded.astype(self.dtype, copy=False)
        if self.fill is None and missing.any():
            raise self.no_value_for_missing()
        return np.where(missing, self.fill or 0, rounded).astype(self.stored_dtype)

    def no_value_for_missing(self, mask_would_do: bool = True) -> InputError:
        mask = "write a GeoTIFF, which has a mask, " if mask_would_do else ""
        return InputError(
            f"{self.prefix}{self.dtype} has no value to spare for missing; name one as "
            f"target_nodata, {mask}or pass {WIDER}"
        )

    def _nearest(self, numbers: np.ndarray, rounded: np.ndarray) -> np.ndarray:
        """Return the nearest numbers of the type that do not mean missing."""
        is_float = self.dtype.kind == "f"
        rounded = np.clip(rounded, *self._limits, dtype=self.dtype if is_float else float)
        if self.nodata is None:
            return rounded
        step = abs(np.spacing(self.dtype.type(self.nodata))) if is_float else 1
        return np.where(
            rounded == self.nodata, rounded + np.copysign(step, numbers - rounded), rounded
        )

    def spread(self, values: np.ndarray) -> Spread:
        if values.dtype == self.dtype and not self._is_scaled:
            return Spread()
        if values.dtype.kind != "f":
            values = np.where(values == self.missing, np.nan, values)
        if not (pixels := values.size - int(np.count_nonzero(np.isnan(values)))):
            return Spread()
        spread = Spread(float(np.nanmin(values)), float(np.nanmax(values)), pixels=pixels)
        low, high = np.add(self._span, (-abs(self.scale), abs(self.scale)))
        if spread.lowest < low or spread.highest > high:
            spread = spread._replace(
                clipped=int(np.count_nonzero((values < low) | (values > high)))
            )
        if self._levels(spread) >= FEW_LEVELS:
            return spread
        numbers = self._unrounded(values)
        error = abs(self.scale) * float(np.nanmax(abs(self._rounded(numbers) - numbers)))
        # The values' own precision is no loss.
        return spread._replace(error=max(0.0, error - float(np.spacing(np.nanmax(abs(values))))))

    def _levels(self, spread: Spread) -> float:
        largest = min(max(-spread.lowest, spread.highest), self._limits[1] / 2)
        step = np.spacing(self.dtype.type(largest)) if self.dtype.kind == "f" else self.scale
        return (spread.highest - spread.lowest) / abs(float(step))

    def advice(self, name: str, spread: Spread) -> Iterator[str]:
        """Warn if rounding or clipping has left little of a whole variable."""
        low, high, error, pixels, clipped = spread
        if clipped > pixels / 2:
            yield (
                f"{name} runs from {low:.6g} to {high:.6g}, so clip has flattened "
                f"{clipped / pixels:.0%} of it to fit {self._in_words}; pass {self._more_room}"
            )
        elif (
            error > max(0.05 * (high - low), 1e-6 * self.scale)
            and self._levels(spread) < FEW_LEVELS
        ):
            finer = (
                "a narrower range or a smaller scale" if self._is_scaled else "a range or a scale"
            )
            remedy = "keep float64" if self.dtype.kind == "f" else f"give {finer}"
            yield (
                f"{name} runs only from {low:.6g} to {high:.6g}, so rounding it to {self.dtype} "
                f"has ruined it; {remedy}, and pass overwrite"
            )

    def applied_to(self, image: xr.DataArray) -> xr.Variable:
        """Return the image rounded lazily."""
        if isinstance(image.data, Placeholder):
            rounded = Placeholder(image.shape, self.stored_dtype)
        else:
            import dask.array as da

            meta = np.empty((0,) * image.ndim, self.stored_dtype)
            rounded = da.asarray(image.data).map_blocks(self, meta=meta)
        variable = image.copy(deep=False, data=rounded).variable
        variable.attrs = {k: v for k, v in image.attrs.items() if k != "_FillValue"}
        variable.attrs |= {} if self.fill is None else {"_FillValue": self.fill}
        if self._is_scaled:
            variable.attrs |= {"scale_factor": self.scale, "add_offset": self.offset}
        if self.is_masked:
            variable.attrs[MASKED_DTYPE] = self.dtype.name
        return variable


def holds(dtype: np.dtype, nodata: float) -> bool:
    if dtype.kind == "f":
        return not abs(nodata) > float(np.finfo(dtype).max) * (1 + 1e-8)
    return nodata.is_integer() and np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max


def _in_type(nodata: float, dtype: np.dtype) -> float | None:
    if not holds(dtype, nodata):
        raise InputError(f"{dtype} cannot hold the nodata value {nodata:g}")
    return None if math.isnan(nodata) else dtype.type(nodata).item()
