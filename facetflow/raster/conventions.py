"""What readers, operations and writers agree on: precision, missing values and the image plane."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from facetflow.errors import AmbiguousError, InputError, unknown
from facetflow.version import __version__

Y_NAMES = {"y", "lat", "latitude", "northing", "row", "rows", "rlat"}
X_NAMES = {"x", "lon", "long", "longitude", "easting", "col", "cols", "column", "columns", "rlon"}
RGB = ["red", "green", "blue"]  # The names of the channels of a colour picture.
LONGEST_AXIS = 2**24
MISSING_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
# These describe stored numbers or their statistics, so no result inherits them.
STORAGE_ATTRIBUTES = {
    *MISSING_ATTRIBUTES,
    *("scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max"),
    *("actual_range", "coordinates"),
}
VERSION_ATTRIBUTE, STEPS_ATTRIBUTE = "facetflow_version", "facetflow_steps"
REVISIONS_ATTRIBUTE = "facetflow_revisions"


def working_dtype(stored: DTypeLike) -> np.dtype[Any]:
    """Return float64 for float64 and for integers of 32 bits or more, and float32 for the rest."""
    dtype = np.dtype(stored)
    if dtype.kind == "c":
        raise InputError("the image holds complex values; pass their amplitude or one part instead")
    if dtype.kind not in "biuf":
        raise InputError(f"the image must hold numbers, not {dtype}")
    wide = dtype.itemsize >= (8 if dtype.kind == "f" else 4)
    return np.dtype(np.float64 if wide else np.float32)


def check_shape(shape: Sequence[int]) -> None:
    """Refuse what is not an image."""
    if len(shape) < 2:
        raise InputError(
            f"an image needs at least 2 dimensions (rows and columns), but this has {len(shape)}"
        )
    if max(shape) > LONGEST_AXIS:
        raise InputError(f"the shape {tuple(shape)} exceeds the limit of {LONGEST_AXIS} on an axis")
    if 0 in shape:
        raise InputError(f"the image is empty: its shape is {tuple(shape)}")


def default_dims(ndim: int) -> tuple[str, ...]:
    """Name the dimensions of an array that came without names."""
    return (*(f"dim_{axis}" for axis in range(ndim - 2)), "y", "x")


def map_axis(dim: Hashable, coords: Mapping[Any, Any]) -> str | None:
    """Return "x" or "y" if a dimension's name or CF attributes say that it is one."""
    attrs = coords[dim].attrs if dim in coords else {}
    standard_name = str(attrs.get("standard_name", "")).removeprefix("grid_")
    names = {str(dim).lower(), str(attrs.get("axis", "")).lower(), standard_name}
    if names & {*X_NAMES, "projection_x_coordinate"}:
        return "x"
    return "y" if names & {*Y_NAMES, "projection_y_coordinate"} else None


def x_comes_first(image: xr.DataArray) -> bool:
    """Say whether the plane, which is last, is stored as (x, y)."""
    return map_axis(image.dims[-2], image.coords) == "x"


def plane_last(dims: Sequence[Hashable], coords: Mapping[Any, Any]) -> tuple[Hashable, ...]:
    """Order dimensions so that the two spatial ones, if they are named, come last."""
    spatial = [dim for dim in dims if map_axis(dim, coords)]
    if len(spatial) != 2:
        return tuple(dims)
    return (*(dim for dim in dims if dim not in spatial), *spatial)


def images_in(dataset: xr.Dataset) -> list[str]:
    """Return the names of a dataset's images, in order; the bounds of coordinates are none."""
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    return sorted(str(k) for k, v in dataset.data_vars.items() if v.ndim >= 2 and k not in bounds)


def choose_variable(images: Sequence[str], variable: str | None, where: str) -> str:
    """Return the variable asked for, or else the only image, or else the one named `image`."""
    if not images:
        raise InputError(f"{where} holds no array with 2 or more dimensions")
    if variable is not None:
        if variable not in images:
            raise unknown("variable", variable, images)
        return variable
    if len(images) == 1:
        return images[0]
    if "image" in images:
        return "image"
    names = ", ".join(images)
    message = f"{where} holds several images ({names}); name one with the variable option"
    raise AmbiguousError(message, list(images))


def recorded_steps(attrs: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """Return the operations, with their options, that made an array or dataset."""
    return list(json.loads(attrs.get(STEPS_ATTRIBUTE, "[]")))


def recorded_revisions(attrs: Mapping[Any, Any]) -> list[int]:
    """Return the revision of each recorded step's algorithm; it is 1 where none is recorded."""
    count = len(recorded_steps(attrs))
    return [*json.loads(attrs.get(REVISIONS_ATTRIBUTE, "[]")), *[1] * count][:count]


def recipe(
    source: Mapping[Any, Any], steps: Sequence[Mapping[str, Any]], revisions: Sequence[int]
) -> dict[str, str]:
    """Return the attributes that record how a result was made from a source with these."""
    return {
        VERSION_ATTRIBUTE: __version__,
        STEPS_ATTRIBUTE: json.dumps([*recorded_steps(source), *steps]),
        REVISIONS_ATTRIBUTE: json.dumps([*recorded_revisions(source), *revisions]),
    }


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values: which mean missing, and the rest's scale and offset."""

    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # Classic NetCDF stores unsigned integers in signed types.

    @classmethod
    def declared_in(cls, attrs: Mapping[Any, Any], *nodata: float) -> "Packing":
        """Read the CF attributes, and add further values that mean missing."""
        marks = [attrs[name] for name in MISSING_ATTRIBUTES if attrs.get(name) is not None]
        values = [each for mark in (*marks, *nodata) for each in np.ravel(mark).tolist()]
        numbers = [float(each) if isinstance(each, str) else each for each in values]
        return cls(
            tuple(each for each in numbers if np.isfinite(float(each))),
            float(np.ravel(attrs.get("scale_factor", 1.0))[0]),
            float(np.ravel(attrs.get("add_offset", 0.0))[0]),
            str(attrs.get("_Unsigned")).lower() == "true",
        )

    def dtype(self, stored: DTypeLike) -> np.dtype[Any]:
        """Return the values' type; float64 where float32 would lose steps to a large offset."""
        coarse = abs(self.offset) > 2**18 * abs(self.scale)
        return np.dtype(np.float64) if coarse else working_dtype(stored)

    def unpack(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return the values, NaN where masked, marked or infinite. The input is left as it is."""
        numbers = np.ma.getdata(stored)
        meant = numbers.view(numbers.dtype.str.replace("i", "u")) if self.unsigned else numbers
        values = meant.astype(self.dtype(numbers.dtype), copy=False)
        missing = np.isinf(values)
        if np.ma.is_masked(stored):
            missing |= np.ma.getmaskarray(stored)
        with np.errstate(over="ignore"):  # A mark too large for the type matches nothing new.
            for mark in self.nodata:
                missing |= (numbers if mark < 0 else meant) == mark
            if (self.scale, self.offset) != (1, 0):
                values = values * self.scale + self.offset
        return np.where(missing, np.nan, values) if missing.any() else values
