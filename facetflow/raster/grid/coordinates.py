"""The map coordinates of pixel centres: built for a reader, measured, and refined."""

import contextlib
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.arrays import Attributes, FloatArray
from facetflow.raster.dimensions import Coordinates, numeric_axis, y_and_x
from facetflow.raster.grid import geotransform, slicing
from facetflow.raster.grid.crs import GRID_MAPPING, cf_attributes, grid_mapping
from facetflow.raster.grid.geotransform import GeoTransform


def grid_mapping_for(wkt: str | None, transform: GeoTransform | None) -> Attributes:
    """Return the attributes of the grid mapping with a CRS and a geotransform, as far as given."""
    mapping = cf_attributes(wkt)[0] if wkt else {}
    return {**mapping, **({geotransform.ATTRIBUTE: transform.as_attribute()} if transform else {})}


def map_coordinates(
    mapping: Attributes, shape: Sequence[int], dims: Sequence[Hashable] = ("y", "x")
) -> Coordinates:
    """Return a grid mapping as a coordinate and, unless the grid is rotated, the pixel centres."""
    transform, coords = GeoTransform.of(mapping), Coordinates()
    if transform and not transform.is_rotated:
        axes = _axis_attributes(mapping)
        for dim, name, start, step, size in (
            (dims[0], "Y", transform.y, transform.y_per_row, shape[-2]),
            (dims[1], "X", transform.x, transform.x_per_column, shape[-1]),
        ):
            centres = start + step * (np.arange(size) + 0.5)
            coords[dim] = xr.Variable([dim], centres, dict(axes.get(name, {"axis": name})))
    return coords | ({GRID_MAPPING: xr.Variable((), 0, dict(mapping))} if mapping else {})


def _axis_attributes(mapping: Attributes) -> dict[str, Attributes]:
    with contextlib.suppress(InputError):  # A CRS is refused only where it is needed.
        return cf_attributes(str(mapping["crs_wkt"]))[1] if "crs_wkt" in mapping else {}
    return {}


def unwrapped(axis: xr.DataArray) -> FloatArray:
    """Return a coordinate's values. Longitudes that cross the antimeridian go on beyond 180."""
    values, units = axis.values.astype(float), str(axis.attrs.get("units"))
    is_longitude = str(axis.name).lower() in ("lon", "long", "longitude") or "east" in units
    may_jump = is_longitude and len(values) > 2 and np.ptp(values) > 180
    return np.unwrap(values, period=360) if may_jump else values


def axis_spacing(axis: xr.DataArray, default: float) -> float | FloatArray:
    """Return the step of a coordinate: one number if it is even, and otherwise one per pixel.

    `default` is for an axis of one pixel.
    """
    if len(values := unwrapped(axis)) < 2:
        return default
    mean = (values[-1] - values[0]) / (len(values) - 1)
    rounding = 2 * np.spacing(abs(axis.values).max()) if axis.dtype.kind == "f" else 0
    drift = abs(values - np.linspace(values[0], values[-1], len(values))).max()
    if mean and drift <= rounding + 1e-3 * abs(mean):
        return mean
    if not (np.diff(values) * mean > 0).all():
        raise InputError(f"coordinate {axis.name!r} must rise or fall steadily to give derivatives")
    return np.gradient(values)


def is_evenly_spaced(centres: FloatArray) -> bool:
    """Return whether positions are evenly spaced to a tenth of a step."""
    if len(centres) < 2:
        return True
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    was_float32 = (centres == centres.astype(np.float32)).all()
    rounding = np.spacing(np.float32(abs(centres).max())) if was_float32 else 0
    return bool(step and abs(centres - even).max() < 0.1 * abs(step) + rounding)


def finer_coordinates(image: xr.DataArray, zoom: int) -> Coordinates:
    """Return the coordinates of the same area in pixels that are `zoom` times smaller."""
    plane = y_and_x(image)
    coords = {k: v.variable for k, v in image.coords.items() if not set(plane) & set(v.dims)}
    transform = GeoTransform.of(grid_mapping(image)) or GeoTransform()
    for dim, default in zip(plane, (transform.y_per_row, transform.x_per_column), strict=True):
        if (axis := numeric_axis(image, dim)) is not None:
            offsets = np.outer(axis_spacing(axis, default), (np.arange(zoom) + 0.5) / zoom - 0.5)
            centres = axis.values.astype(float)[:, None] + offsets
            coords[axis.name] = xr.Variable([dim], centres.ravel(), axis.attrs)
    return coords | slicing.zoomed(image, zoom)
