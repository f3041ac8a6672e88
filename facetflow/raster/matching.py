"""Match a second raster, such as a mask, to an image: by dimension name, and then by grid.

Nothing is resampled or reordered along an axis. What does not match is refused.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster import bands
from facetflow.raster.boxes import Shape
from facetflow.raster.dimensions import Dims, map_axis
from facetflow.raster.grid.crs import crs_name, same_horizontal_crs
from facetflow.raster.grid.grid import Grid
from facetflow.raster.units import metres_in

# For each axis of the second raster, the image's dimension that it runs along. None stands for an
# axis of length 1, whose values serve every plane.
Matching: TypeAlias = tuple[Hashable | None, ...]
Pairs: TypeAlias = dict[Hashable, Hashable]  # From the raster's dimensions to the image's.

SYNONYMS = {"time": "t", "channel": "c", "band": "c", "depth": "z"}  # OME's names for these.
# What GeoTIFF and plain TIFF call their axes, whatever those stand for.
PLACEHOLDERS = {"band", "y", "x", "q", "i"}


@dataclass(frozen=True)
class ImageToMatch:
    """An image with its plane last, and what is known of how the user gave it."""

    image: xr.DataArray
    users_order: Dims  # In which its dimensions came.
    is_named: bool  # False if it came without names, and facetflow chose them.
    any_plane: bool = False  # True to pass over the plane's size and place, as for resampling.


def match_by_position(shape: Shape, target: ImageToMatch) -> Matching:
    """Match an array without names as NumPy broadcasts, but never along the image plane.

    An array with all of the image's dimensions may have them in the order that the user's image
    had, or with the plane last.
    """
    image, users_order = target.image, target.users_order
    if target.any_plane:
        shape, users_order = (*shape[:-2], *image.shape[-2:]), image.dims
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


def match_by_name(raster: xr.DataArray, target: ImageToMatch, from_file: bool = False) -> Matching:
    """Match a labelled raster whose plane is last, and check its sizes and coordinates.

    Names such as `lat` and `y` match each other. Dimensions with default names match those that
    are left over, in order. If that fails and the image came without names, all are matched by
    position. `from_file` makes allowance for the names that file formats impose.
    """
    if all(map(_has_default_name, raster.dims)) and set(raster.dims) != set(target.image.dims):
        return match_by_position(raster.shape, target)
    try:
        return _checked(_pair_dimensions(raster, target.image, from_file), raster, target)
    except InputError:
        if target.is_named:
            raise
    return match_by_position(raster.shape, target)


def _checked(paired: Pairs, raster: xr.DataArray, target: ImageToMatch) -> Matching:
    """Raise an error unless the paired dimensions agree, and all others have length 1."""
    image = target.image
    plane = [dim for each in image.dims[-2:] for dim in paired if paired[dim] == each]
    matched = {dim: other for dim, other in paired.items() if dim in plane or raster.sizes[dim] > 1}
    for dim, size in raster.sizes.items():
        if dim not in matched and size > 1:
            raise InputError(
                f"it has the dimension {dim!r}, and the image has {_sizes(image)}; rename it if it "
                "is one of those"
            )
    is_free = target.any_plane and set(plane) == set(raster.dims[-2:])
    sized = {dim: other for dim, other in matched.items() if not (is_free and dim in plane)}
    if len(plane) < 2 or any(raster.sizes[a] != image.sizes[b] for a, b in sized.items()):
        raise InputError(f"its shape is {_sizes(raster)}, and the image's is {_sizes(image)}")
    for dim, other in matched.items():
        if dim not in plane:
            _check_labels(raster, dim, image, other)
    if not is_free:
        check_grid(Grid.of(raster.transpose(..., *plane)), Grid.of(image))
    return tuple(matched.get(dim) for dim in raster.dims)


def _pair_dimensions(raster: xr.DataArray, image: xr.DataArray, from_file: bool) -> Pairs:
    """Return the image's dimension for each of the raster's that has a counterpart."""
    if set(raster.dims) == set(image.dims):
        return {dim: dim for dim in raster.dims}

    def meaning(dim: Hashable, array: xr.DataArray) -> Hashable:
        return map_axis(dim, array.coords) or (SYNONYMS.get(str(dim), dim) if from_file else dim)

    def is_unnamed(dim: Hashable) -> bool:
        return _has_default_name(dim) or (from_file and dim in PLACEHOLDERS)

    named = {meaning(dim, image): dim for dim in image.dims if not _has_default_name(dim)}
    paired: Pairs = {}
    for dim in raster.dims:
        if dim in named.values():
            paired[dim] = dim
        elif (other := named.get(meaning(dim, raster))) is not None and other not in raster.dims:
            paired[dim] = other
    for part in (slice(-2, None), slice(None, -2)):  # The plane, and then the leading dimensions.
        ours = [dim for dim in raster.dims[part] if dim not in paired]
        theirs = [dim for dim in image.dims[part] if dim not in paired.values()]
        for dim, other in zip(reversed(ours), reversed(theirs), strict=False):
            if is_unnamed(dim) or (is_unnamed(other) and other not in ("band", "y", "x")):
                paired[dim] = other
    return paired


def _has_default_name(dim: Hashable) -> bool:
    return re.fullmatch(r"dim_\d+", str(dim)) is not None


def _sizes(array: xr.DataArray) -> str:
    return f"({', '.join(f'{dim}: {size}' for dim, size in array.sizes.items())})"


def _check_labels(
    raster: xr.DataArray, raster_dim: Hashable, image: xr.DataArray, image_dim: Hashable
) -> None:
    """Refuse a leading dimension, such as channel or time, whose coordinates differ."""
    if bands.NAMES in raster.coords and bands.NAMES in image.coords:
        our_names, their_names = (each[bands.NAMES].values.tolist() for each in (raster, image))
        if our_names != their_names and sorted(our_names) == sorted(their_names):
            raise InputError("its bands are in another order than the image's")
    if raster_dim not in raster.coords or image_dim not in image.coords:
        return
    ours, theirs = raster[raster_dim].values, image[image_dim].values
    if raster_dim != image_dim and ours.dtype.kind != theirs.dtype.kind:
        return  # Such as band numbers and channel names, which cannot be compared.
    if ours.dtype.kind == theirs.dtype.kind == "f":
        step = abs(np.diff(theirs)).min() if len(theirs) > 1 else 0
        same = np.allclose(ours, theirs, rtol=_precision(ours, theirs), atol=step / 10)
    else:
        same = np.array_equal(ours, theirs)
    if not same:
        raise InputError(f"its coordinates along {raster_dim!r} differ from the image's")


def check_grid(raster: Grid, image: Grid) -> None:
    """Refuse a plane that lies elsewhere on the map, as far as both say where they lie."""
    if raster.crs and image.crs and not same_horizontal_crs(raster.crs, image.crs):
        raise InputError(
            f"it lies on another grid: its CRS is {crs_name(raster.crs)}, and the image's is "
            f"{crs_name(image.crs)}; reproject it to the image's grid"
        )
    our_lines, their_lines = raster.border_positions(), image.border_positions()
    if raster.x_comes_first != image.x_comes_first:
        our_lines = our_lines[::-1]
    our_unit, their_unit = (metres_in(g.crs_length_units or g.y.units) for g in (raster, image))
    scale = our_unit / their_unit if our_unit and their_unit else 1.0
    for axis, name in enumerate("xy"):
        centres = [getattr(grid, name).centres for grid in (raster, image)]
        pairs = zip(centres, (raster, image), strict=True)
        if any(each is None and not grid.geotransform for each, grid in pairs):
            continue
        precision = _precision(*(each for each in centres if each is not None))
        pixel = max(np.ptp(line[:, axis]) / max(len(line) - 1, 1) for line in their_lines)
        # The line along which this coordinate changes comes first, as it makes the clearer message.
        for line in sorted((0, 1), key=lambda k: -np.ptp(their_lines[k][:, axis])):
            ours, theirs = scale * our_lines[line][:, axis], their_lines[line][:, axis]
            if not np.allclose(ours, theirs, rtol=precision, atol=pixel / 10):
                raise InputError(
                    f"it lies on another grid: its {name} runs from {ours[0]:.10g} to "
                    f"{ours[-1]:.10g}, and the image's from {theirs[0]:.10g} to "
                    f"{theirs[-1]:.10g}; resample it to the image's grid"
                )


def _precision(*coordinates: np.ndarray | xr.DataArray) -> float:
    """Return the relative error that storing these coordinates may have caused."""
    return 1e-7 if any(each.dtype == np.float32 for each in coordinates) else 1e-12
