"""What a mosaic keeps of each of its tiles, and whether two tiles fit together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from facetflow.errors import InputError
from facetflow.io.inventory import Inventory
from facetflow.io.locations import Location
from facetflow.io.pixels import Pixels
from facetflow.io.source import Source
from facetflow.raster.arrays import Attributes, BoolArray, FloatArray
from facetflow.raster.dimensions import Coordinates, Dims
from facetflow.raster.grid import slicing
from facetflow.raster.grid.crs import crs_name, same_horizontal_crs
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.grid.grid import Grid

if TYPE_CHECKING:
    from pyproj import CRS

MISALIGNMENT = 0.01  # In pixels; more would need resampling.
OR_RESAMPLE = ", or set the resolution option to finest, coarsest or a pixel size"


@dataclass(frozen=True, eq=False)
class Tile:
    """The header of one file. Its coordinates are left out, as there may be many thousands."""

    name: str  # For messages.
    pixels: Pixels
    files: Sequence[Location]
    further_files: Sequence[Location | None]
    list_chunks: Callable[[], Inventory] | None
    levels: int

    transform: GeoTransform  # From its columns and rows, which may not be north-up.
    size: tuple[int, int]  # Its columns and rows.
    x_comes_first: bool
    rounding: float  # By how many pixels single precision may have moved its coordinates.
    crs: "CRS | None"
    axis_units: str | None
    turn: float | None  # The length of the equator in x, if that is longitude.
    has_rpcs: bool

    variable: str
    leading_dims: Dims
    leading_coords: Coordinates
    band_names: tuple[str, ...]
    height_units: str | None
    is_depth: bool
    can_be_averaged: bool
    attrs: Attributes
    encoding: Attributes

    @classmethod
    def of(cls, name: str, source: Source, place: GeoTransform | None = None) -> "Tile":
        """`place` is for a picture that has none of its own."""
        raster, image = source.description, source.template
        grid, leading = raster.grid, image.dims[:-2]
        if not (transform := place or grid.affine):
            raise InputError(f"{name} is not georeferenced, so it has no place in a mosaic")
        coords = image.coords.variables.items()
        return cls(
            name,
            source.pixels,
            source.files[:1],
            [*source.files[1:], *source.further_files],
            source.list_chunks,
            source.levels,
            transform=transform,
            size=(grid.x.size, grid.y.size),
            x_comes_first=grid.x_comes_first,
            rounding=_rounding(grid),
            crs=grid.stated_crs,
            axis_units=grid.y.units,
            turn=360 / grid.degrees_per_unit if grid.is_geographic else None,
            has_rpcs=slicing.RPCS in grid.mapping,
            variable=source.name,
            leading_dims=leading,
            leading_coords={k: v for k, v in coords if v.dims and set(v.dims) <= set(leading)},
            band_names=raster.bands.names,
            height_units=raster.height_units,
            is_depth=raster.is_depth,
            can_be_averaged=raster.quantity.can_be_averaged,
            attrs=source.attrs,
            encoding=source.encoding,
        )

    @property
    def tolerance(self) -> float:
        """By how many pixels it may lie off the mosaic's grid."""
        return MISALIGNMENT + self.rounding

    @property
    def corners(self) -> FloatArray:
        """The map coordinates of its first and its last corner, with a row for each."""
        return np.array([[1, 0, 0], [1, *self.size]]) @ self.transform.matrix.T

    def covers(self, corners: FloatArray) -> BoolArray:
        """Return which of the tiles with these `corners` lie all within this one."""
        to_pixels = self.transform.inverse().matrix
        pixels = corners @ to_pixels[:, 1:].T + to_pixels[:, 0]
        return np.all((pixels > -0.5) & (pixels < np.add(self.size, 0.5)), axis=(1, 2))

    def check_fits(self, other: "Tile", in_pixel_size: bool = True) -> None:
        """Raise an error unless two tiles can be parts of one image."""
        pair = self, other

        def refusal(what: str, *values: object, remedy: str = "") -> InputError:
            shown = " and ".join(map(str, values))
            problem = f"{self.name} and {other.name} differ in {what} ({shown})"
            return InputError(f"{problem}; make them alike first{remedy}")

        if not _same_crs(self.crs, other.crs):
            raise refusal("crs", *(each.crs and crs_name(each.crs) for each in pair))
        sizes = [np.hypot(*each.transform.matrix[:, 1:]) for each in pair]
        misfit = (abs(sizes[0] / sizes[1] - 1) * self.size).max()
        if in_pixel_size and misfit > self.tolerance + other.tolerance:
            shown = (f"{x:.6g} x {y:.6g}" for x, y in sizes)
            raise refusal("pixel size", *shown, remedy=OR_RESAMPLE)
        planes = [each.pixels.shape[:-2] or (1,) for each in pair]
        if planes[0] != planes[1] or self.pixels.ndim != other.pixels.ndim:
            raise refusal("bands", *(" x ".join(map(str, each)) for each in planes))
        if self.band_names != other.band_names and set(self.band_names) == set(other.band_names):
            raise refusal("the order of their bands", *(", ".join(e.band_names) for e in pair))
        shared = self.leading_coords.keys() & other.leading_coords.keys()
        for dim in shared.intersection(self.leading_dims):
            ours, theirs = (each.leading_coords[dim].values for each in pair)
            if (differ := ours != theirs).any():
                raise refusal(f"their coordinate {dim}", ours[differ][0], theirs[differ][0])


def _same_crs(one: "CRS | None", other: "CRS | None") -> bool:
    """Return whether two are the same, but for a vertical part that only one has."""
    if one is other or not (one and other):
        return one is other
    return (
        one == other if one.is_compound and other.is_compound else same_horizontal_crs(one, other)
    )


def _rounding(grid: Grid) -> float:
    axes = [each.centres.values for each in (grid.y, grid.x) if each.centres is not None]
    rounded = (each for each in axes if each.dtype == np.float32 and np.ptp(each))
    return max((float(np.spacing(abs(c).max()) * len(c) / np.ptp(c)) for c in rounded), default=0.0)
