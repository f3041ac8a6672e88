"""What a user should know of a grid before trusting slopes and directions on it."""

from collections.abc import Iterator

import numpy as np

from facetflow.raster.grid import geodesy
from facetflow.raster.grid.crs import WKT_ATTRIBUTES, crs_name, horizontal_part
from facetflow.raster.grid.grid import Grid
from facetflow.raster.grid.slicing import GCPS, RPCS

SCALE_ERROR = 0.02  # National grids stay within this.
CONVERGENCE = 5.0  # In degrees; a UTM zone stays within this.
COARSEST_DEGREES = 0.5  # Larger pixels without a unit are as likely to be metres.


def length_caveats(grid: Grid) -> Iterator[str]:
    """Yield the reasons why distances between pixels may not be those on the ground."""
    if grid.latitude_and_longitude:
        return
    yield from crs_caveats(grid)
    if not grid.has_coordinates:
        if RPCS in grid.mapping or GCPS in grid.mapping:
            model = "RPCs" if RPCS in grid.mapping else "GCPs"
            yield f"only {model} place the image, so distances are in pixels; warp it first"
        elif grid.crs or sum(each.dtype.kind == "f" for each in grid.planar.values()) > 1:
            yield "the image has no map coordinates along its axes, so distances are in pixels"
    elif not grid.crs and not grid.length_units and _looks_like_degrees(grid):
        yield (
            "the grid has no CRS, and its coordinates look like degrees, which are then taken for "
            "lengths; give it a CRS, for instance with a .prj file"
        )
    elif grid.crs and grid.crs.is_projected and not has_row_scales(grid):
        metres = grid.crs.axis_info[0].unit_conversion_factor
        scales = np.linalg.svd(_sampled_jacobians(grid) / metres, compute_uv=False)
        if (error := abs(scales - 1).max(initial=0)) > SCALE_ERROR:
            yield (
                f"distances in {crs_name(grid.crs)} differ by up to {error:.0%} from those on the "
                "ground here, and slopes with them; reproject the image if that matters"
            )


def direction_caveats(grid: Grid) -> Iterator[str]:
    """Yield a warning if grid north is far from true north."""
    if not (grid.crs and grid.has_coordinates and horizontal_part(grid.crs).is_derived):
        return
    east, north = (_sampled_jacobians(grid) @ geodesy.axis_directions(grid.crs)[1]).T
    if (angle := abs(np.degrees(np.arctan2(east, north))).max(initial=0)) > CONVERGENCE:
        yield (
            f"directions are measured from grid north, which in {crs_name(grid.crs)} is up to "
            f"{angle:.0f} degrees from true north here"
        )


def has_row_scales(grid: Grid) -> bool:
    """Return whether the projection's scale is one number for each row, and so is corrected."""
    is_upright = grid.has_coordinates and not grid.is_rotated
    return bool(is_upright and grid.crs and geodesy.is_cylindrical(grid.crs))


def crs_caveats(grid: Grid) -> Iterator[str]:
    """Yield a warning if the grid mapping states a CRS that is not used."""
    if grid.crs or grid.is_geographic or grid.latitude_and_longitude:
        return
    if any(name in grid.mapping for name in WKT_ATTRIBUTES):
        yield "the CRS is ignored, as the units of the coordinates show that it is not theirs"
    elif name := grid.mapping.get("grid_mapping_name"):
        yield f"the grid mapping {name!r} is ignored; it needs the [geo] extra and all parameters"


def _sampled_jacobians(grid: Grid) -> np.ndarray:
    """Return `ground_per_unit` as a stack of matrices, for those of 25 pixels that have one."""
    assert grid.crs
    lines = (np.linspace(0, axis.size - 1, 5).astype(int) for axis in (grid.y, grid.x))
    x, y = grid.positions(*(each.ravel() for each in np.meshgrid(*lines))).T
    found = np.moveaxis(geodesy.ground_per_unit(grid.crs, x, y), -1, 0)
    return found[np.isfinite(found).all(axis=(1, 2))]


def _looks_like_degrees(grid: Grid) -> bool:
    if not (affine := grid.affine):
        return False
    step = abs(affine.matrix[:, 1:]).max()
    corners = affine.matrix @ [[1, 1], [0, grid.x.size], [0, grid.y.size]]
    is_on_globe = (abs(corners) <= np.add([[360], [90]], step)).all()
    is_global = np.isclose(np.ptp(corners[0]), 360, atol=step) and np.ptp(corners[1]) > 90
    starts_at_zero = (abs(corners).min(axis=1) <= step).all()  # As a microscope's scan does.
    return bool(is_on_globe and (is_global or (step < COARSEST_DEGREES and not starts_at_zero)))
