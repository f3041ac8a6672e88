"""Which dimensions of an array are the image plane, and which variables of a dataset are images."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, TypeAlias

import xarray as xr

from facetflow.errors import AmbiguousError, InputError, unknown_name
from facetflow.raster.arrays import Attributes

Dims: TypeAlias = tuple[Hashable, ...]
Coordinates: TypeAlias = dict[Hashable, xr.Variable]

Y_NAMES = {"y", "lat", "latitude", "northing", "row", "rows", "rlat"}
X_NAMES = {"x", "lon", "long", "longitude", "easting", "col", "cols", "column", "columns", "rlon"}
RGB = ["red", "green", "blue"]  # The names of the channels of a colour picture.
LONGEST_AXIS = 2**24


def check_shape(shape: Sequence[int]) -> None:
    """Raise an error unless an image can have this shape."""
    if len(shape) < 2:
        raise InputError(
            f"an image needs at least 2 dimensions (rows and columns), but this has {len(shape)}"
        )
    if max(shape) > LONGEST_AXIS:
        raise InputError(f"the shape {tuple(shape)} exceeds the limit of {LONGEST_AXIS} on an axis")
    if 0 in shape:
        raise InputError(f"the image is empty: its shape is {tuple(shape)}")


def default_dims(ndim: int) -> Dims:
    """Name the dimensions of an array that came without names."""
    return (*(f"dim_{axis}" for axis in range(ndim - 2)), "y", "x")


def map_axis(
    dim: Hashable, coords: Mapping[Hashable, xr.Variable | xr.DataArray]
) -> Literal["x", "y"] | None:
    """Return "x" or "y" if a dimension's name, or its coordinates' CF attributes, say so."""
    if own := _axis_named(dim, coords[dim].attrs if dim in coords else {}):
        return own
    along = {_axis_named(k, v.attrs) for k, v in coords.items() if v.dims == (dim,)} - {None}
    return along.pop() if len(along) == 1 else None  # Stations have both along one dimension.


def _axis_named(name: Hashable, attrs: Attributes) -> Literal["x", "y"] | None:
    standard_name = str(attrs.get("standard_name", "")).removeprefix("grid_")
    labels = {str(each).lower() for each in (name, attrs.get("axis"), attrs.get("units"))}
    if {*labels, standard_name} & {*X_NAMES, "projection_x_coordinate", "degrees_east"}:
        return "x"
    is_y = {*labels, standard_name} & {*Y_NAMES, "projection_y_coordinate", "degrees_north"}
    return "y" if is_y else None


def y_and_x(image: xr.DataArray) -> tuple[Hashable, Hashable]:
    """Return the dimensions of the image plane, with y first however they are stored."""
    coords = image.coords.variables
    first, second = plane_last(image.dims, coords)[-2:]
    is_swapped = map_axis(first, coords) == "x" or map_axis(second, coords) == "y"
    return (second, first) if is_swapped else (first, second)


def numeric_axis(image: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    """Return the numbers that place a dimension of the plane, if any do.

    They are its own coordinate, unless that has no unit and another, such as `lat(y)`, has one.
    """
    coords = image.coords.variables
    along = [k for k, v in coords.items() if v.dims == (dim,) and v.dtype.kind in "iuf"]
    usable = [name for name in along if name == dim or _axis_named(name, coords[name].attrs)]
    best = min(usable, key=lambda k: ("units" not in coords[k].attrs, k != dim), default=None)
    return None if best is None else xr.DataArray(coords[best].to_base_variable(), name=best)


def plane_last(
    dims: Sequence[Hashable], coords: Mapping[Hashable, xr.Variable | xr.DataArray]
) -> Dims:
    """Order dimensions so that the two spatial ones, if they are named, come last."""
    spatial = [dim for dim in dims if map_axis(dim, coords)]
    if len(spatial) != 2:
        return tuple(dims)
    return (*(dim for dim in dims if dim not in spatial), *spatial)


def images_in(dataset: xr.Dataset) -> list[str]:
    """Return the sorted names of the variables with 2 or more dimensions, CF bounds aside."""
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    return sorted(str(k) for k, v in dataset.data_vars.items() if v.ndim >= 2 and k not in bounds)


def choose_variable(images: Sequence[str], variable: str | None, where: str) -> str:
    """Return the variable asked for, or else the only image, or else the one named `image`.

    `where` names the file or dataset in error messages.
    """
    if not images:
        raise InputError(f"{where} holds no array with 2 or more dimensions")
    if variable is not None:
        if variable not in images:
            raise unknown_name("variable", variable, images)
        return variable
    if len(images) == 1:
        return images[0]
    if "image" in images:
        return "image"
    names = ", ".join(images)
    message = f"{where} holds several images ({names}); name one with the variable option"
    raise AmbiguousError(message, list(images))
