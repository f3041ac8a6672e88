"""`regions`: the table and the outlines of the regions that `segment` has found."""

import csv
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO, TypeAlias, overload

import numpy as np
import pandas as pd
import xarray as xr

from facetflow import events
from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io import local_files, reading
from facetflow.io.formats import geojson
from facetflow.io.locations import PathOrUrl
from facetflow.kernels.segment.outlines import polygons_of, rings_of, signed_area
from facetflow.kernels.terrain import measures
from facetflow.outofcore.region_table import Statistics, finished_regions
from facetflow.raster.arrays import IntArray
from facetflow.raster.description import RasterDescription
from facetflow.raster.grid import caveats
from facetflow.raster.grid.grid import Grid
from facetflow.raster.grid.spacing import Spacing
from facetflow.raster.images import as_image

VARIABLES = "labels", "image", "residual"
COLUMNS = "label pixels area x y mean dx dy slope aspect bend error".split()  # noqa: SIM905
NEEDS = "regions needs a result of segment with the outputs labels, image and residual"
Row: TypeAlias = dict[str, float | None]


@overload
def regions(result: xr.Dataset | PathOrUrl, *, z_factor: float | None = None) -> pd.DataFrame: ...
@overload
def regions(
    result: xr.Dataset | PathOrUrl,
    path: str | os.PathLike[str],
    *,
    z_factor: float | None = None,
    overwrite: bool = False,
) -> int: ...
def regions(
    result: xr.Dataset | PathOrUrl,
    path: str | os.PathLike[str] | None = None,
    *,
    z_factor: float | None = None,
    overwrite: bool = False,
) -> pd.DataFrame | int:
    """Return the table of the regions of `segment`; or write it, and return their number.

    A row has the region's `label`, its size in `pixels` and as an `area`, and its centroid `x` and
    `y`. Its best plane has the value `mean` there, and rises by `dx` towards east and `dy` towards
    north. `slope` and `aspect` are in degrees, as `terrain` has them. `bend` is the RMS distance of
    a curved facet from that plane, and `error` that of the input from the facet. The indices of
    the region's plane follow. A file is written piece by piece, in no order of the labels.

    Parameters
    ----------
    result : Dataset, path or URL
        A result of `segment`, with all three outputs. `{output}` stands for their separate files.
    path : path, optional
        The file to write. One that ends in .csv is the table. One that ends in .geojson has a
        polygon for each region, along the sides of its pixels, with the row as its properties.
    z_factor : float, optional
        The map's units in a unit of height, in place of the conversion.
    overwrite : bool
        Whether to replace a file that this function wrote. No other is ever replaced.

    Examples
    --------
    >>> roof = np.tile(10 - abs(np.arange(40) - 19.5), (30, 1))
    >>> faces = ff.segment(roof, noise=0.01)
    >>> ff.regions(faces)[["label", "area", "slope", "aspect"]].round()
       label   area  slope  aspect
    0      1  600.0   45.0   270.0
    1      2  600.0   45.0    90.0
    """
    if z_factor is not None and not 0 < z_factor < np.inf:
        raise InputError(f"z_factor must be a number above 0, not {z_factor!r}")
    target = None if path is None else Path(path).expanduser()
    if target and target.suffix.lower() not in (".csv", *geojson.ENDINGS):
        raise InputError(f"end the name of {target} in .csv or .geojson")
    images = [_variable(result, name) for name in VARIABLES]
    planes = [str(dim) for dim in images[0].dims[:-2]]
    header = [*COLUMNS, *(f"{dim}_plane" if dim in COLUMNS else dim for dim in planes)]
    with_outlines = bool(target and target.suffix.lower() != ".csv")
    found = _rows(images, header, z_factor, with_outlines)
    if not target:
        table = pd.DataFrame([row for row, _ in found], columns=header)
        table = table.astype(dict.fromkeys(header, int) | dict.fromkeys(COLUMNS[2:], float))
        return table.sort_values([*header[len(COLUMNS) :], "label"], ignore_index=True)
    if with_outlines:
        grid = Grid.of(images[1])
        features = (_feature(rings, grid, row) for row, rings in found)
        return geojson.write_features(features, grid.crs, target, "regions", overwrite)

    def write_table(file: TextIO) -> int:
        (writer := csv.DictWriter(file, header, lineterminator="\n")).writeheader()
        return sum(1 for _ in map(writer.writerow, (row for row, _ in found)))

    return local_files.write_text(
        target, write_table, "regions", ",".join(COLUMNS).encode(), overwrite
    )


def _variable(result: xr.Dataset | PathOrUrl, name: str) -> xr.DataArray:
    if isinstance(result, xr.Dataset) and name in result:
        return as_image(result[name])
    if not isinstance(result, str | os.PathLike):
        raise InputError(f"{NEEDS}, and this has no {name}")
    try:
        return as_image(reading.open(os.fspath(result).replace("{output}", name), name))
    except SourceNotFoundError:
        raise
    except InputError as error:
        raise type(error)(f"{error}; {NEEDS}") from None


def _rows(
    images: list[xr.DataArray], header: list[str], z_factor: float | None, with_outlines: bool
) -> Iterator[tuple[Row, list[IntArray]]]:
    raster = RasterDescription.of(images[1])
    events.advise([*caveats.length_caveats(raster.grid), *caveats.direction_caveats(raster.grid)])
    events.advise(() if z_factor else raster.height_caveats())
    z_factor = (z_factor or raster.height_factor) * (-1 if raster.is_depth else 1)
    spacing = Spacing.by_compass(raster.grid)
    for plane in np.ndindex(images[0].shape[:-2]):
        labels, surface, residual = (each[plane].data for each in images)
        for found, corners in finished_regions(labels, surface, residual, with_outlines):
            rings = rings_of(corners)
            for values in zip(*_columns(found, raster.grid, spacing, z_factor), strict=True):
                numbers = (each if math.isfinite(each) else None for each in (*values, *plane))
                yield dict(zip(header, numbers, strict=True)), next(rings) if with_outlines else []


def _columns(found: Statistics, grid: Grid, spacing: Spacing, z_factor: float) -> list[list[float]]:
    rises, bend = found.planes()
    per_length = spacing.pixels_per_length(found.means[:, :2].round().astype(int))
    dx, dy = (per_length @ rises[..., None])[..., 0].T
    of_height = {"dx": z_factor * dx, "dy": z_factor * dy}
    with np.errstate(invalid="ignore"):  # A pole has no east.
        area = found.pixels / abs(np.linalg.det(per_length))
    centroids = grid.positions(*_as_y_and_x(found.means[:, :2], grid)).T
    angles = measures.slope(of_height), measures.aspect(of_height)
    errors = bend, np.sqrt(found.squares / found.pixels)
    sizes = found.labels, found.pixels.astype(int), area
    return [
        each.tolist() for each in (*sizes, *centroids, found.means[:, 2], dx, dy, *angles, *errors)
    ]


def _as_y_and_x(places: np.ndarray, grid: Grid) -> np.ndarray:
    return places.T[:: -1 if grid.x_comes_first else 1]


def _feature(rings: list[IntArray], grid: Grid, row: Row) -> geojson.Feature:
    """GeoJSON has outer rings anticlockwise, and holes clockwise."""
    polygons = []
    for polygon in polygons_of(rings):
        placed = [grid.positions(*_as_y_and_x(ring - 0.5, grid)) for ring in polygon]
        turn = 1 if signed_area(placed[0]) > 0 else -1
        polygons.append([ring[::turn].tolist() for ring in placed])
    if len(polygons) == 1:
        return geojson.Feature("Polygon", polygons[0], row)
    return geojson.Feature("MultiPolygon", polygons, row)
