"""Put lines and rings that are given in map coordinates onto an image's grid."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.errors import InputError
from facetflow.raster.arrays import FloatArray
from facetflow.raster.grid.crs import parse_crs, same_horizontal_crs, transform_points
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.grid.grid import Grid
from facetflow.raster.resampling.pixel_map import TRANSPOSITION, Placement
from facetflow.raster.shapes import Path

TOLERANCE = 0.002  # In pixels: how far an edge may lie from its true course.
SPLIT = 0.45  # Where an edge is tested and divided. In its middle, an S-bend would look straight.
MOST_SPLITS = 60
LATTICE = 33  # Points along each side of the image, which show where it lies in another CRS.


@dataclass(frozen=True)
class Placing:
    """The way from x and y to rows and columns, in a form that is small and can be pickled."""

    placement: Placement
    wkt: str | None  # Of the image's CRS.
    turn: float | None  # Set if x is a longitude: 360 in its unit.

    @classmethod
    def on(cls, grid: Grid) -> "Placing":
        """Without coordinates, x is a pixel's column and y its row."""
        if grid.latitude_and_longitude:
            raise InputError("only 2-D latitudes and longitudes place the image; give a raster")
        if grid.has_coordinates and (grid.x.centres is None) == (grid.y.centres is None):
            placement = Placement.of(grid)
        elif grid.x_comes_first:
            placement = Placement((grid.x.size, grid.y.size), TRANSPOSITION)
        else:
            placement = Placement((grid.y.size, grid.x.size), GeoTransform())
        crs = grid.stated_crs if grid.has_coordinates else None
        turn = 360 / grid.degrees_per_unit if crs and grid.is_geographic else None
        return cls(placement, crs.to_wkt() if crs else None, turn)

    def placed(self, paths: Sequence[Path], crs: str) -> Iterator[Path]:
        """Yield the paths near the image. Edges are straight in `crs`, and so bend on the grid."""
        pair = None
        if self.wkt and not same_horizontal_crs(parse_crs(crs), parse_crs(self.wkt)):
            pair = crs, self.wkt
        ends = np.reshape([(p.points.min(0), p.points.max(0)) for p in paths], (-1, 2, 2))
        for shift in (-self.turn, 0.0, self.turn) if self.turn else (0.0,):
            low, high = self._footprint(pair, shift)
            is_near = ((ends[:, 1] >= low) & (ends[:, 0] <= high)).all(axis=1)
            if near := list(itertools.compress(paths, is_near)):
                yield from self._bent(near, pair, shift, low, high)

    def _footprint(self, pair: tuple[str, str] | None, shift: float) -> FloatArray:
        """Return the corners of a box around the image, in the coordinates of the paths."""
        rows, columns = (np.linspace(-2, size + 1, LATTICE) for size in self.placement.shape)
        lattice = np.reshape(np.meshgrid(1.0, columns, rows), (3, -1))
        x, y = self.placement.to_map.matrix @ lattice
        points = np.array(transform_points(*pair[::-1], x - shift, y) if pair else (x - shift, y))
        if np.isnan(points).all():
            return np.array([[np.inf] * 2, [-np.inf] * 2])
        low, high = np.nanmin(points, axis=1), np.nanmax(points, axis=1)
        corners = np.array([low - (high - low) / 4, high + (high - low) / 4])
        if pair and parse_crs(pair[0]).is_geographic:
            corners[:, 1] = corners[:, 1].clip(-90, 90)
        return corners

    def _bent(
        self,
        paths: Sequence[Path],
        pair: tuple[str, str] | None,
        shift: float,
        low: FloatArray,
        high: FloatArray,
    ) -> Iterator[Path]:
        """Divide the edges until they follow their course, which is held within the footprint."""

        def on_grid(points: FloatArray) -> FloatArray:
            x, y = points.clip(low, high).T  # Far from the image, its CRS may hold no points.
            x, y = transform_points(*pair, x, y) if pair else (x, y)
            return self.positions(x + shift, y)

        points = np.concatenate([each.points for each in paths])
        owners = np.repeat(np.arange(len(paths)), [len(each.points) for each in paths])
        positions, untested = on_grid(points), np.flatnonzero(np.diff(owners) == 0)
        for _ in range(MOST_SPLITS):
            between = points[untested] + SPLIT * (points[untested + 1] - points[untested])
            true, starts = on_grid(between), positions[untested]
            straight = starts + SPLIT * (positions[untested + 1] - starts)
            if not (is_bent := (abs(true - straight) > TOLERANCE).any(axis=1)).any():
                break
            after = untested[is_bent] + 1
            points = np.insert(points, after, between[is_bent], axis=0)
            positions = np.insert(positions, after, true[is_bent], axis=0)
            owners = np.insert(owners, after, owners[after])
            untested = ((after + np.arange(len(after)))[:, None] + (-1, 0)).ravel()
        if np.isnan(positions).any():
            raise InputError("some of its points have no place in the image's CRS; clip it first")
        parts = np.split(positions, np.flatnonzero(np.diff(owners)) + 1)
        return (Path(part, each.winding) for part, each in zip(parts, paths, strict=True))

    def positions(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return a row and a column for each point in the image's own coordinates."""
        positions = (self.placement.to_map.inverse().matrix @ [np.ones_like(x), x, y])[::-1]
        for along, centres in zip(positions, self.placement.uneven, strict=True):
            if centres is not None:
                inside = along.clip(centres[0], centres[-1])
                along += np.interp(inside, centres, np.arange(len(centres))) - inside
        return np.asarray(positions.T)
