"""Match a second raster, such as a mask, to an image: by dimension name, and then by grid.

Nothing is resampled or reordered along an axis. What does not match is refused.
"""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.boxes import Shape
from facetflow.raster.dimensions import Dims, map_axis, x_comes_first
from facetflow.raster.grid.coordinates import border_positions
from facetflow.raster.grid.crs import (
    crs_name,
    crs_of,
    grid_mapping_name,
    numeric_axis,
    same_horizontal_crs,
)
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.grid.units import metres_in

# For each axis of the second raster, the image's dimension that it runs along. None stands for an
# axis of length 1, whose values serve every plane.
Matching: TypeAlias = tuple[Hashable | None, ...]


@dataclass(frozen=True)
class ImageToMatch:
    """An image with its plane last, and what is known of how the user gave it."""

    image: xr.DataArray
    users_order: Dims  # In which its dimensions came.
    is_named: bool  # False if it came without names, and facetflow chose them.


def match_by_position(shape: Shape, target: ImageToMatch) -> Matching:
    """Match an array without names as NumPy broadcasts, but never along the image plane.

    An array with all of the image's dimensions may have them in the order that the user's image
    had, or with the plane last.
    """
    image, users_order = target.image, target.users_order
    for dims in (users_order, image.dims):
        if shape == tuple(image.sizes[dim] for dim in dims):
            return dims
    if shape[-2:] == image.shape[-2:]:
        dims = (None,) * (len(shape) - image.ndim) + image.dims[-len(shape) :]
        leading = list(zip(dims[:-2], shape[:-2], strict=True))
        if all(size == 1 or size == image.sizes.get(dim) for dim, size in leading):
            return (*(dim if size > 1 else None for dim, size in leading), *dims[-2:])
    expected = tuple(image.sizes[dim] for dim in users_order)
    raise InputError(f"its shape is {shape}, and the image's is {expected}")


def match_by_name(
    raster: xr.DataArray, target: ImageToMatch, unnamed: Collection[Hashable] = ()
) -> Matching:
    """Match a labelled raster, and check its sizes and coordinates. Its plane must be last.

    Names such as `lat` and `y` match each other. Dimensions that are `unnamed`, or that have
    xarray's default names, match those that are left over, in order. So do all dimensions, if the
    image came without names and those chosen for it do not fit.
    """
    try:
        return _match_names(raster, target.image, unnamed)
    except InputError:
        if target.is_named:
            raise
    return match_by_position(raster.shape, target)


def _match_names(
    raster: xr.DataArray, image: xr.DataArray, unnamed: Collection[Hashable]
) -> Matching:
    matched = _pair_dimensions(raster, image, unnamed)
    for dim, size in raster.sizes.items():
        if dim not in matched and size > 1:
            raise InputError(
                f"it has the dimension {dim!r}, and the image has {_sizes(image)}; rename it if they are the same"
            )
    plane = [dim for each in image.dims[-2:] for dim in matched if matched[dim] == each]
    if len(plane) < 2:
        raise InputError(f"it has {_sizes(raster)}, and the image has {_sizes(image)}")
    for dim, other in list(matched.items()):
        if dim not in plane and raster.sizes[dim] == 1 and dim not in raster.coords:
            del matched[dim]
        elif raster.sizes[dim] != image.sizes[other]:
            raise InputError(f"its shape is {_sizes(raster)}, and the image's is {_sizes(image)}")
        elif dim not in plane and dim == other:
            _check_labels(raster, image, dim)
    _check_grid(raster.transpose(..., *plane), image)
    return tuple(matched.get(dim) for dim in raster.dims)


def _pair_dimensions(
    raster: xr.DataArray, image: xr.DataArray, unnamed: Collection[Hashable]
) -> dict[Hashable, Hashable]:
    """Return the image's dimension for each of the raster's that has a counterpart."""
    if set(raster.dims) == set(image.dims):
        return {dim: dim for dim in raster.dims}
    by_axis = {map_axis(dim, image.coords): dim for dim in image.dims[-2:]}
    matched: dict[Hashable, Hashable] = {}
    for dim in raster.dims:
        if dim in image.dims and not _has_default_name(dim):
            matched[dim] = dim
        elif (axis := map_axis(dim, raster.coords)) and axis in by_axis:
            matched[dim] = by_axis[axis]
    for part in (slice(-2, None), slice(None, -2)):  # The plane, and then the leading dimensions.
        ours = [dim for dim in raster.dims[part] if dim not in matched]
        theirs = [dim for dim in image.dims[part] if dim not in matched.values()]
        for dim, other in zip(reversed(ours), reversed(theirs), strict=False):
            by_position = dim in unnamed or _has_default_name(dim) or _has_default_name(other)
            if by_position and (raster.sizes[dim] > 1 or dim in raster.dims[-2:]):
                matched[dim] = other
    return matched


def _has_default_name(dim: Hashable) -> bool:
    return re.fullmatch(r"dim_\d+", str(dim)) is not None


def _sizes(array: xr.DataArray) -> str:
    return f"({', '.join(f'{dim}: {size}' for dim, size in array.sizes.items())})"


def _check_labels(raster: xr.DataArray, image: xr.DataArray, dim: Hashable) -> None:
    """Refuse a leading dimension, such as channel or time, whose coordinates differ."""
    if dim not in raster.coords or dim not in image.coords:
        return
    ours, theirs = raster[dim].values, image[dim].values
    if ours.dtype.kind == theirs.dtype.kind == "f":
        step = abs(np.diff(theirs)).min() if len(theirs) > 1 else 0
        same = np.allclose(ours, theirs, rtol=_precision(ours, theirs), atol=step / 10)
    else:
        same = np.array_equal(ours, theirs)
    if not same:
        raise InputError(f"its coordinates along {dim!r} differ from the image's")


def _check_grid(raster: xr.DataArray, image: xr.DataArray) -> None:
    """Refuse a plane that lies elsewhere on the map, as far as both say where they lie."""
    our_crs, their_crs = crs_of(raster), crs_of(image)
    if our_crs and their_crs and not same_horizontal_crs(our_crs, their_crs):
        raise InputError(
            f"it lies on another grid: its CRS is {crs_name(our_crs)}, and the image's is "
            f"{crs_name(their_crs)}; reproject it to the image's grid"
        )
    our_lines, their_lines = border_positions(raster), border_positions(image)
    for axis, pair in enumerate(zip(_x_and_y(raster), _x_and_y(image), strict=True)):
        if len(axes := [each for each in pair if each is not None]) < 2:
            continue
        our_unit, their_unit = (metres_in(each.attrs.get("units")) for each in axes)
        scale = our_unit / their_unit if our_unit and their_unit else 1.0
        pixel = max(np.ptp(line[:, axis]) / max(len(line) - 1, 1) for line in their_lines)
        for our_line, their_line in zip(our_lines, their_lines, strict=True):
            ours, theirs = scale * our_line[:, axis], their_line[:, axis]
            if not np.allclose(ours, theirs, rtol=_precision(*axes), atol=pixel / 10):
                raise InputError(
                    f"it lies on another grid: its {'xy'[axis]} runs from {ours[0]:.10g} to "
                    f"{ours[-1]:.10g}, and the image's from {theirs[0]:.10g} to "
                    f"{theirs[-1]:.10g}; resample it to the image's grid"
                )


def _x_and_y(image: xr.DataArray) -> list[xr.DataArray | None]:
    """Return the coordinates that locate the pixels along map x and y, or None where none does."""
    dims = image.dims[-2:] if x_comes_first(image) else image.dims[:-3:-1]
    axes = [numeric_axis(image, dim) for dim in dims]
    if all(axis is None for axis in axes) and GeoTransform.of(image):
        return [image[grid_mapping_name(image)]] * 2
    return axes


def _precision(*coordinates: np.ndarray | xr.DataArray) -> float:
    """Return the relative error that storing these coordinates may have caused."""
    return 1e-7 if any(each.dtype == np.float32 for each in coordinates) else 1e-12
