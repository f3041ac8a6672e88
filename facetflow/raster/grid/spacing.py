"""How pixels lie on the ground, which turns derivatives by row and column into physical ones."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.errors import InputError, require
from facetflow.raster.conventions import map_axis, x_comes_first
from facetflow.raster.grid.geotransform import geotransform, grid_mapping, zoomed

WGS84 = (6378137.0, 6356752.314245179)
GEOGRAPHIC_NAMES = {"lat", "latitude", "lon", "long", "longitude"}
SURVEY_FOOT = 1200 / 3937
METRES = {
    **dict.fromkeys(["m", "metre", "meter"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometer"], 1e3),
    **dict.fromkeys(["cm", "centimetre", "centimeter"], 1e-2),
    **dict.fromkeys(["mm", "millimetre", "millimeter"], 1e-3),
    **dict.fromkeys(["um", "\u00b5m", "micron", "micrometre", "micrometer"], 1e-6),
    **dict.fromkeys(["nm", "nanometre", "nanometer"], 1e-9),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["us survey foot", "us_survey_foot", "us-ft", "ftus"], SURVEY_FOOT),
}
# Each physical derivative as a product of derivatives along map x and map y.
FACTORS = {"dx": "x", "dy": "y", "dxx": "xx", "dxy": "xy", "dyy": "yy"}


def metres_in(units: str | None) -> float | None:
    """Return the length of a unit such as "m", "feet" or "0.3048 metre", if it is one."""
    name = str(units).strip().lower()
    number, _, rest = name.partition(" ")
    if number.replace(".", "", 1).isdecimal() and (unit := metres_in(rest)):
        return float(number) * unit
    return METRES.get(name) or METRES.get(name.removesuffix("s"))


@dataclass(frozen=True)
class Grid:
    """The map step from one row, and from one column, to the next.

    A step is a number, or an array that broadcasts over the plane where the grid is uneven.
    """

    x_by_row: Any = 0.0
    x_by_column: Any = 1.0
    y_by_row: Any = 1.0
    y_by_column: Any = 0.0
    units: str | None = "pixel"  # Of physical lengths; None if the coordinates name none.
    mapped: bool = False  # Whether y is a coordinate, and so points north.
    ellipsoid: tuple[float, float] | None = None  # The two semi-axes, if steps are in degrees.
    latitude: tuple[Any, Any] = (0.0, 0.0)  # A part by row and a part by column, which add up.

    @classmethod
    def of(cls, image: xr.DataArray) -> "Grid":
        """Read the coordinates of an image whose plane is last, or else its geotransform."""
        dims = image.dims[-2:]
        transposed = x_comes_first(image) or map_axis(dims[1], image.coords) == "y"
        y_dim, x_dim = dims[::-1] if transposed else dims
        mapping = grid_mapping(image)
        transform = geotransform(image).tolist()
        _, x_step, x_shear, top, y_shear, y_step = transform or (0, 1, 0, 0, 0, 1)
        axes = [_axis(image, dim) for dim in (y_dim, x_dim)]
        if axes[0] is None and axes[1] is None and not transform:
            return cls(1.0, 0.0, 0.0, 1.0) if transposed else cls()
        down, across = (np.arange(image.sizes[dim]) + 0.5 for dim in (y_dim, x_dim))
        latitude = top + y_step * down, y_shear * across
        if axes[0] is not None and not (x_shear or y_shear):
            y_step, latitude = _step(axes[0], y_step), (axes[0].values.astype(float), 0 * across)
        if axes[1] is not None and not (x_shear or y_shear):
            x_step = _step(axes[1], x_step)

        def laid(values: Any, along_y: bool) -> Any:
            """Shape an array along map y or map x for the plane's storage order."""
            return np.reshape(values, (-1, 1) if along_y != transposed else (1, -1))

        by_y, by_x = (x_shear, laid(y_step, True)), (laid(x_step, False), y_shear)
        (x_by_row, y_by_row), (x_by_column, y_by_column) = (
            (by_x, by_y) if transposed else (by_y, by_x)
        )
        ellipsoid = _ellipsoid(mapping, [each for each in axes if each is not None])
        named = [each.attrs["units"] for each in axes if each is not None and "units" in each.attrs]
        units = "m" if ellipsoid else named[0] if named else _crs_units(mapping)
        parts = laid(latitude[0], True), laid(latitude[1], False) if y_shear else 0.0
        return cls(x_by_row, x_by_column, y_by_row, y_by_column, units, True, ellipsoid, parts)

    @property
    def transposed(self) -> bool:
        """Whether map x runs down the columns."""
        return not np.any(self.x_by_column)

    def needs(self, wanted: Collection[str]) -> list[str]:
        """Return the derivatives by row and column that the wanted physical ones are made of."""
        chain = self._chain(slice(0, 1), slice(0, 1))
        return sorted({term for name in FACTORS if name in wanted for term in _terms(name, chain)})

    def derivatives(
        self, by_pixel: Mapping[str, NDArray[Any]], wanted: Collection[str], row: int, column: int
    ) -> dict[str, NDArray[Any]]:
        """Return the wanted physical derivatives of a block that starts at this pixel."""
        height, width = next(iter(by_pixel.values())).shape
        chain = self._chain(slice(row, row + height), slice(column, column + width))
        results = {}
        for name in FACTORS.keys() & wanted:
            terms = ((by_pixel[term], weight) for term, weight in _terms(name, chain).items())
            first, *rest = (values * weight.astype(values.dtype) for values, weight in terms)
            results[name] = sum(rest, first)
        return results

    def _chain(self, rows: slice, columns: slice) -> dict[str, dict[str, NDArray[Any]]]:
        """Return how many rows and columns pass per unit of x and of y, leaving out zeros."""

        def here(values: Any) -> NDArray[Any]:
            values = np.atleast_2d(values)
            parts = zip((rows, columns), values.shape, strict=True)
            return values[tuple(part if size > 1 else slice(None) for part, size in parts)]

        xr_, xc, yr, yc = map(
            here, (self.x_by_row, self.x_by_column, self.y_by_row, self.y_by_column)
        )
        east, north = 1.0, 1.0
        if self.ellipsoid:
            east, north = _metres_per_degree(sum(map(here, self.latitude)), *self.ellipsoid)
        area = xr_ * yc - xc * yr
        chain = {
            "x": {"r": (yc, east), "c": (-yr, east)},
            "y": {"r": (-xc, north), "c": (xr_, north)},
        }
        return {
            axis: {by: step / (area * size) for by, (step, size) in terms.items() if step.any()}
            for axis, terms in chain.items()
        }


def _terms(name: str, chain: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Expand a physical derivative by the chain rule, taking the grid as locally straight."""
    terms: dict[str, Any] = {"": 1.0}
    for axis in FACTORS[name]:
        earlier, terms = terms, {}
        for start, weight in earlier.items():
            for by, factor in chain[axis].items():
                key = "".join(sorted(start + by, reverse=True))
                terms[key] = terms.get(key, 0) + weight * factor
    return terms


def _metres_per_degree(latitude: Any, major: float, minor: float) -> tuple[Any, Any]:
    angle = np.radians(np.clip(latitude, -89.9999, 89.9999))  # A pole has no east.
    root = np.hypot(major * np.cos(angle), minor * np.sin(angle))
    return np.radians(major**2 / root * np.cos(angle)), np.radians((major * minor) ** 2 / root**3)


def _axis(image: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    return image[dim] if dim in image.coords and image[dim].dtype.kind in "iuf" else None


def _step(axis: xr.DataArray, declared: float) -> Any:
    """Return the spacing of a coordinate: one number if it is even but for rounding."""
    values = axis.values.astype(float)
    if len(values) < 2:
        return declared
    if axis.name in GEOGRAPHIC_NAMES or "east" in str(axis.attrs.get("units")):
        values = (
            np.unwrap(values, period=360) if np.ptp(values) > 180 and len(values) > 2 else values
        )
    mean = (values[-1] - values[0]) / (len(values) - 1)
    rounding = 2 * np.spacing(abs(axis.values).max()) if axis.dtype.kind == "f" else 0
    drift = abs(values - np.linspace(values[0], values[-1], len(values))).max()
    if mean and drift <= rounding + 1e-3 * abs(mean):
        return mean
    if not (np.diff(values) * mean > 0).all():
        raise InputError(f"coordinate {axis.name!r} must rise or fall steadily to give derivatives")
    return np.gradient(values)


def is_even(centres: NDArray[Any]) -> bool:
    """Say whether positions, or pairs of them, lie within a tenth of a step of an even line."""
    if len(centres) < 2:
        return True
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    single = (centres == np.float32(centres)).all()
    rounding = np.spacing(np.float32(abs(centres).max())) if single else 0
    size = np.linalg.norm(step)
    return bool(size and abs(centres - even).max() < 0.1 * size + rounding)


def _crs(mapping: Mapping[Any, Any]) -> Any:
    wkt = mapping.get("crs_wkt") or mapping.get("spatial_ref")
    return wkt and require("pyproj", "geo", "reading a CRS").CRS.from_user_input(wkt)


def crs_of(image: xr.DataArray) -> Any:
    """Return an image's CRS as pyproj has it, or None."""
    return _crs(grid_mapping(image))


def map_positions(image: xr.DataArray, rows: Any, columns: Any) -> tuple[Any, Any]:
    """Return map x and y of pixel centres: by coordinates, by geotransform, or the indices."""
    y_dim, x_dim = image.dims[-2:]
    if x_comes_first(image):
        y_dim, x_dim, rows, columns = x_dim, y_dim, columns, rows
    x, y = (_axis(image, dim) for dim in (x_dim, y_dim))
    if x is None and y is None and len(transform := geotransform(image)):
        return tuple(transform.reshape(2, 3) @ [0 * rows + 1, columns + 0.5, rows + 0.5])
    return columns if x is None else x.values[columns], rows if y is None else y.values[rows]


def same_ground(one: xr.DataArray, other: xr.DataArray) -> bool:
    """Say whether two planes of one shape lie alike, as far as both have a place on the map."""
    if not all(
        len(geotransform(each)) or set(each.dims[-2:]) & set(each.coords) for each in (one, other)
    ):
        return True
    rows, columns = (size - 1 for size in one.shape[-2:])
    corners = np.array([0, 0, rows]), np.array([0, columns, 0])
    ours, theirs = (np.array(map_positions(each, *corners), float) for each in (one, other))
    pixel = np.ptp(ours, axis=1).max() / max(rows, columns, 1)
    return bool(np.allclose(ours, theirs, rtol=1e-7, atol=pixel / 10))


def in_degrees(image: xr.DataArray) -> bool:
    axes = (_axis(image, dim) for dim in image.dims[-2:])
    return bool(_ellipsoid(grid_mapping(image), [each for each in axes if each is not None]))


def _crs_units(mapping: Mapping[Any, Any]) -> str | None:
    return str(crs.axis_info[0].unit_name) if (crs := _crs(mapping)) else None


def _ellipsoid(mapping: Mapping[Any, Any], axes: list[xr.DataArray]) -> tuple[float, float] | None:
    """Return the semi-axes if the grid is in degrees; they are WGS 84's if nothing names others."""
    if crs := _crs(mapping):
        shape = crs.ellipsoid
        return (shape.semi_major_metre, shape.semi_minor_metre) if crs.is_geographic else None
    units = [str(each.attrs["units"]).lower() for each in axes if "units" in each.attrs]
    named = any(str(each.name).lower() in GEOGRAPHIC_NAMES for each in axes)
    in_degrees = any(each.startswith("degree") for each in units) if units else named
    if not in_degrees and mapping.get("grid_mapping_name") != "latitude_longitude":
        return None
    major = float(mapping.get("semi_major_axis", mapping.get("earth_radius", 0)))
    flattening = 1 / (float(mapping.get("inverse_flattening", 0)) or np.inf)
    return (
        (major, float(mapping.get("semi_minor_axis", major * (1 - flattening)))) if major else WGS84
    )


def finer_coordinates(image: xr.DataArray, zoom: int) -> Mapping[Any, Any]:
    """Return the coordinates of the same ground in pixels so many times smaller."""
    if zoom == 1:
        return image.coords
    plane = set(image.dims[-2:])
    coords = {k: v.variable for k, v in image.coords.items() if not plane & set(v.dims)}
    transform = geotransform(image)
    for dim in plane:
        if (axis := _axis(image, dim)) is not None:
            declared = (
                transform[1 if map_axis(dim, image.coords) == "x" else 5] if len(transform) else 1
            )
            values, step = axis.values.astype(float), _step(axis, declared)
            offsets = np.outer(step, (np.arange(zoom) + 0.5) / zoom - 0.5)
            coords[dim] = xr.Variable([dim], (values[:, None] + offsets).ravel(), axis.attrs)
    return coords | zoomed(image, zoom)
