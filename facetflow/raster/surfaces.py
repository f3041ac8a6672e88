"""Match a second surface to an image: the same quantity, perhaps in another unit or grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.raster.description import RasterDescription
from facetflow.raster.grid.grid import Grid
from facetflow.raster.matching import ImageToMatch, Matching, check_grid
from facetflow.raster.quantity import FILTER_CODES, Quantity
from facetflow.raster.resampling.pixel_map import PixelMap
from facetflow.raster.resampling.resampler import Resampler
from facetflow.raster.units import metres_in

Match: TypeAlias = Callable[[xr.DataArray, ImageToMatch], Matching]


def value_factor(surface: xr.DataArray, image: xr.DataArray) -> float:
    """Return what takes a surface's values to the image's unit, and to its direction of up."""
    if Quantity.of(surface).is_codes and not surface.encoding.get(FILTER_CODES):
        raise InputError("it holds class codes, and not a surface")
    if _is_bare(surface) or _is_bare(image):
        return 1.0
    ours, theirs = RasterDescription.of(surface), RasterDescription.of(image)
    our_unit, their_unit = metres_in(ours.height_units), metres_in(theirs.height_units)
    if (our_unit is None) != (their_unit is None) and (our_unit or their_unit) != 1:
        unit = ours.height_units if our_unit else theirs.height_units
        advice = f"only one of the two surfaces states a unit, so both are taken to be in {unit}"
        events.emit(events.Advice(advice))
    factor = our_unit / their_unit if our_unit and their_unit else 1.0
    return factor if ours.is_depth == theirs.is_depth else -factor


def _is_bare(raster: xr.DataArray) -> bool:
    """Return whether nothing describes a raster, so that it may as well hold depths as heights."""
    quantity = Quantity.of(raster)
    return not (raster.coords or quantity.units) and quantity.positive_down is None


def match_surface(
    surface: xr.DataArray, target: ImageToMatch, match: Match
) -> tuple[Matching, Resampler | None]:
    """Pair the dimensions with `match`. Return a resampler too, unless the grid is the image's."""
    image_grid, any_plane = Grid.of(target.image), replace(target, any_plane=True)
    if obstacle := obstacle_to_resampling(surface, target.image):
        try:
            matching = match(surface, target)
            _check_swaths(Grid.of(surface), image_grid)
        except InputError as error:
            raise InputError(f"{error} (it cannot be resampled, as {obstacle})") from None
        return matching, None
    matching, plane = match(surface, any_plane), target.image.dims[-2:]
    surface = surface.transpose(..., *(surface.dims[matching.index(dim)] for dim in plane))
    grid = Grid.of(surface)
    if surface.shape[-2:] == target.image.shape[-2:] and _lies_on(grid, image_grid):
        return matching, None
    return matching, Resampler.of(PixelMap.between(image_grid, grid))


def obstacle_to_resampling(surface: xr.DataArray, image: xr.DataArray) -> str | None:
    """Return why one of the two grids is of no use for resampling, or None if both are placed."""
    for subject, grid in (("it", Grid.of(surface)), ("the image", Grid.of(image))):
        if grid.latitude_and_longitude:
            return f"only 2-D latitudes and longitudes place {subject}"
        placed = [axis.centres is not None for axis in (grid.y, grid.x)]
        if not (grid.is_rotated or all(placed) or (grid.geotransform and not any(placed))):
            return f"{subject} is not georeferenced"
    return None


def _lies_on(grid: Grid, image: Grid) -> bool:
    try:
        check_grid(grid, image)
    except InputError:
        return False
    return True


def _check_swaths(surface: Grid, image: Grid) -> None:
    """Refuse a grid of the image's shape that 2-D coordinates do not show to be the image's."""
    ours, theirs = surface.latitude_and_longitude, image.latitude_and_longitude
    if ours and theirs:
        corners = np.array([each[[0, -1], [0, -1]].values for each in (*ours, *theirs)])
        pixel = np.ptp(corners[2]) / max(image.y.size, image.x.size)
        degrees = (corners[:2] - corners[2:] + 180) % 360 - 180
        is_elsewhere = bool((abs(degrees) > pixel / 10).any())
    else:
        other = image if ours else surface
        is_elsewhere = bool(ours or theirs) and bool(other.has_coordinates and other.stated_crs)
    if is_elsewhere:
        raise InputError("it lies on another grid")
