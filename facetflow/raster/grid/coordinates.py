"""The map coordinates of pixel centres: built for a reader, looked up, and refined."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.arrays import FloatArray
from facetflow.raster.dimensions import Coordinates, map_axis, x_comes_first
from facetflow.raster.grid import geotransform
from facetflow.raster.grid.crs import GEOGRAPHIC_NAMES, GRID_MAPPING, cf_attributes, numeric_axis
from facetflow.raster.grid.geotransform import GeoTransform


def map_coordinates(
    wkt: str | None, transform: GeoTransform | None, shape: Sequence[int]
) -> Coordinates:
    """Return the grid mapping and, unless the grid is rotated, the pixel centres `y` and `x`."""
    if not wkt and transform is None:
        return {}
    mapping, axes = cf_attributes(wkt) if wkt else ({}, {})
    coords: Coordinates = {}
    if transform is not None:
        mapping = {**mapping, "GeoTransform": transform.as_attribute()}
    if transform is not None and not transform.is_rotated:
        for name, start, step, size in (
            ("y", transform.y, transform.y_per_row, shape[-2]),
            ("x", transform.x, transform.x_per_column, shape[-1]),
        ):
            attrs = axes.get(name.upper(), {"axis": name.upper()})
            coords[name] = xr.Variable(name, start + step * (np.arange(size) + 0.5), attrs)
    return coords | {GRID_MAPPING: xr.Variable((), 0, mapping)}


def coordinates_of(dataset: xr.Dataset, name: str) -> tuple[Coordinates, dict[str, str]]:
    """Return a variable's coordinates, with its grid mapping, and its `grid_mapping` attribute."""
    image = dataset[name]
    coords = {key: each.variable.load() for key, each in image.coords.items()}
    for coord in coords.values():
        coord.attrs.pop("bounds", None)
    mapping = str(image.attrs.get("grid_mapping", "")).partition(":")[0].strip()
    if mapping in dataset.variables:
        coords[mapping] = xr.Variable((), 0, dataset[mapping].attrs)
        return coords, {"grid_mapping": mapping}
    if wkt := image.attrs.get("_CRS", {}).get("wkt"):  # As GDAL writes Zarr.
        return coords | map_coordinates(wkt, None, image.shape), {"grid_mapping": GRID_MAPPING}
    return coords, {}


def map_positions(image: xr.DataArray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return one row (x, y) for each pixel centre. An axis without coordinates gives its index."""
    y_dim, x_dim = image.dims[-2:]
    if x_comes_first(image):
        y_dim, x_dim, rows, columns = x_dim, y_dim, columns, rows
    x, y = (numeric_axis(image, dim) for dim in (x_dim, y_dim))
    if x is None and y is None and (transform := GeoTransform.of(image)):
        return (transform.matrix @ np.array([np.ones(len(rows)), columns + 0.5, rows + 0.5])).T
    return np.column_stack(
        [columns if x is None else x.values[columns], rows if y is None else y.values[rows]]
    )


def border_positions(image: xr.DataArray) -> tuple[FloatArray, FloatArray]:
    """Return the `map_positions` of the image's first column, and of its first row."""
    rows, columns = map(np.arange, image.shape[-2:])
    return (
        map_positions(image, rows, np.zeros_like(rows)).astype(float),
        map_positions(image, np.zeros_like(columns), columns).astype(float),
    )


def axis_spacing(axis: xr.DataArray, default: float) -> float | FloatArray:
    """Return the step of a coordinate: one number if it is even, and otherwise one per pixel.

    `default` is for an axis of one pixel.
    """
    values = axis.values.astype(float)
    if len(values) < 2:
        return default
    may_be_longitude = axis.name in GEOGRAPHIC_NAMES or "east" in str(axis.attrs.get("units"))
    if may_be_longitude and np.ptp(values) > 180 and len(values) > 2:
        values = np.unwrap(values, period=360)
    mean = (values[-1] - values[0]) / (len(values) - 1)
    rounding = 2 * np.spacing(abs(axis.values).max()) if axis.dtype.kind == "f" else 0
    drift = abs(values - np.linspace(values[0], values[-1], len(values))).max()
    if mean and drift <= rounding + 1e-3 * abs(mean):
        return mean
    if not (np.diff(values) * mean > 0).all():
        raise InputError(f"coordinate {axis.name!r} must rise or fall steadily to give derivatives")
    return np.gradient(values)


def is_evenly_spaced(centres: FloatArray) -> bool:
    """Return whether positions, or (x, y) pairs, are evenly spaced to a tenth of a step."""
    if len(centres) < 2:
        return True
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    length = float(np.linalg.norm(step))
    was_float32 = (centres == centres.astype(np.float32)).all()
    rounding = np.spacing(np.float32(abs(centres).max())) if was_float32 else 0
    return bool(length and abs(centres - even).max() < 0.1 * length + rounding)


def finer_coordinates(image: xr.DataArray, zoom: int) -> Coordinates:
    """Return the coordinates of the same area in pixels that are `zoom` times smaller."""
    plane: set[Hashable] = set(image.dims[-2:])
    coords = {k: v.variable for k, v in image.coords.items() if not plane & set(v.dims)}
    transform = GeoTransform.of(image) or GeoTransform()
    for dim in plane:
        if (axis := numeric_axis(image, dim)) is not None:
            along_x = map_axis(dim, image.coords) == "x"
            step = axis_spacing(axis, transform.x_per_column if along_x else transform.y_per_row)
            offsets = np.outer(step, (np.arange(zoom) + 0.5) / zoom - 0.5)
            centres = axis.values.astype(float)[:, None] + offsets
            coords[dim] = xr.Variable([dim], centres.ravel(), axis.attrs)
    return coords | geotransform.zoomed(image, zoom)
