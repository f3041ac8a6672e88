"""Where the centres of an image's pixels lie among the pixels of a surface on another grid.

Rows and columns here are the last two axes as they are stored, whichever of them is x.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from facetflow.errors import InputError
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Shape
from facetflow.raster.grid.coordinates import axis_spacing, unwrapped
from facetflow.raster.grid.crs import same_horizontal_crs, transform_points
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.grid.grid import Axis, Grid
from facetflow.raster.units import metres_in

Pair: TypeAlias = tuple[np.ndarray, np.ndarray]  # Two arrays that broadcast to a plane.
FROM_CENTRES = GeoTransform(x=0.5, y=0.5)
TRANSPOSITION = GeoTransform(0, 0, 1, 0, 1, 0)


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a grid's pixels lie. A position counts mean steps from the first pixel's centre."""

    shape: Shape
    to_map: GeoTransform  # From positions to x and y.
    # The positions of the rows and of the columns; None if those are their indices.
    uneven: tuple[FloatArray | None, ...] = (None, None)
    rounding: float = 0.0  # In pixels: how far storing the coordinates may have moved them.

    @classmethod
    def of(cls, grid: Grid) -> "Placement":
        shape, declared = (grid.y.size, grid.x.size), grid.geotransform or GeoTransform()
        if grid.is_rotated or grid.x.centres is None:
            if not np.linalg.det(declared.matrix[:, 1:]):
                raise InputError("a geotransform that gives the pixels no area cannot be resampled")
            placement = cls(shape, declared.after(FROM_CENTRES))
        else:
            y, y_step, rows, y_rounding = _measure(grid, grid.y, declared.y_per_row)
            x, x_step, columns, x_rounding = _measure(grid, grid.x, declared.x_per_column)
            to_map = GeoTransform(x, x_step, 0, y, 0, y_step)
            placement = cls(shape, to_map, (rows, columns), max(x_rounding, y_rounding))
        if not grid.x_comes_first:
            return placement
        to_map, uneven = placement.to_map.after(TRANSPOSITION), placement.uneven[::-1]
        return cls(shape[::-1], to_map, uneven, placement.rounding)

    @property
    def middle(self) -> Pair:
        rows, columns = (np.array([(size - 1) / 2]) for size in self.shape)
        return _apply(self.to_map, columns, rows)

    def x_and_y(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        pairs = zip((rows, columns), self.uneven, strict=True)
        rows, columns = (at if positions is None else positions[at] for at, positions in pairs)
        return _apply(self.to_map, columns, rows)


def _measure(
    grid: Grid, axis: Axis, default_step: float
) -> tuple[float, float, FloatArray | None, float]:
    """Return an axis's first coordinate, its mean step, any uneven positions, and its rounding."""
    assert axis.centres is not None
    try:
        steps = axis_spacing(axis.centres, default_step)
    except InputError:
        name = axis.centres.name
        raise InputError(f"coordinate {name!r} must rise or fall steadily to resample") from None
    centres, unit = unwrapped(axis.centres), grid.unit_factor(axis)
    step = (centres[-1] - centres[0]) / (axis.size - 1) if axis.size > 1 else default_step
    uneven = (centres - centres[0]) / step if np.ndim(steps) else None
    is_rounded = axis.centres.dtype == np.float32
    rounding = np.spacing(abs(axis.centres.values).max()) / abs(step) if is_rounded else 0
    return float(centres[0] * unit), float(step * unit), uneven, float(rounding)


def _apply(transform: GeoTransform, first: np.ndarray, second: np.ndarray) -> Pair:
    """Apply an affine map. Terms that are zero are left out, so separate axes stay separate."""
    one, other = (
        start + (a * first + b * second if a and b else a * first if a else b * second)
        for start, a, b in transform.matrix
    )
    return one, other


@dataclass(frozen=True, eq=False)
class PixelMap:
    """Takes rows and columns of the image to positions in the surface, each one exactly."""

    image: Placement
    surface: Placement
    crs_pair: tuple[str, str] | None  # The image's WKT and the surface's, if they differ.
    unit_ratio: float  # The surface's units of length in one of the image's, without any CRS.
    turn: float | None = None  # Set if the surface's x is a longitude: 360 in its unit.
    middle_longitude: float = 0.0  # Longitudes are brought within half a turn of this.
    periods: tuple[int | None, ...] = (None, None)  # After which a global surface's axes repeat.

    @classmethod
    def between(cls, image: Grid, surface: Grid) -> "PixelMap":
        """Relate two georeferenced grids, or raise an error if their systems are unclear."""
        crs_pair = _crs_pair(image, surface)
        ours, theirs = (metres_in(grid.y.units or grid.x.units) for grid in (image, surface))
        unit_ratio = ours / theirs if ours and theirs and not (image.crs or surface.crs) else 1.0
        found = cls(Placement.of(image), Placement.of(surface), crs_pair, unit_ratio)
        if not surface.is_geographic:
            return found
        turn, middle = 360 / surface.degrees_per_unit, found.surface.middle[0].item()
        found = replace(found, turn=turn, middle_longitude=middle)
        if not (period := surface.columns_per_turn):
            return found
        # Positions run on across a global surface's seam, and jump only opposite the image.
        of_image = found._in_surface_system(*found.image.middle)[0].item()
        periods = (period, None) if surface.x_comes_first else (None, period)
        middle = of_image if math.isfinite(of_image) else middle
        return replace(found, middle_longitude=middle, periods=periods)

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        """Return the positions along the surface's rows and columns; NaN outside its CRS."""
        x, y = self._in_surface_system(*self.image.x_and_y(rows, columns))
        return _apply(self.surface.to_map.inverse(), x, y)[::-1]

    def _in_surface_system(self, x: np.ndarray, y: np.ndarray) -> Pair:
        if self.crs_pair:
            x, y = transform_points(*self.crs_pair, x, y)
        if self.turn:
            x = x - self.turn * np.round((x - self.middle_longitude) / self.turn)
        return x * self.unit_ratio, y * self.unit_ratio


def _crs_pair(image: Grid, surface: Grid) -> tuple[str, str] | None:
    """Return the WKT of both systems, or None if they are one."""
    if not (image.crs or surface.crs):
        has_lengths = any(metres_in(grid.y.units or grid.x.units) for grid in (image, surface))
        if has_lengths and (image.is_geographic or surface.is_geographic):
            raise InputError(
                "it cannot be resampled, as one grid is in degrees and the other in lengths "
                "without a CRS; give that one its CRS"
            )
        return None
    ours, theirs = image.stated_crs, surface.stated_crs
    if not (ours and theirs):
        has, lacks = ("the image", "it") if ours else ("it", "the image")
        raise InputError(
            f"it lies on another grid and cannot be resampled, as {has} has a CRS and {lacks} has "
            "none; give both one"
        )
    return None if same_horizontal_crs(ours, theirs) else (ours.to_wkt(), theirs.to_wkt())
