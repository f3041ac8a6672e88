"""An operation that returns its surface option, and analytic surfaces on any grid."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer
from rasterio.transform import Affine

from facetflow.api.functions import as_function
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Raster, option
from facetflow.raster.grid.coordinates import grid_mapping_for, map_coordinates
from facetflow.raster.grid.geotransform import GeoTransform
from tests.support import UTM

UTM_33 = "EPSG:32633"


def _declare():
    """A class that is local is pickled whole, so workers need not import this module."""

    @dataclass(frozen=True, kw_only=True)
    class Echo(Operation):
        name, halo, copies = "echo", 2, 1
        variables = {"image": Output("the guide on the image's grid", default=True)}
        fills = True

        guide: object = option(None, Raster("surface"), "A second surface.")

        def block(self, plane, origin, state, guide):
            return {"image": guide.astype(plane.dtype)}

    return Echo


Echo = _declare()


def resampled(image, guide):
    return as_function(Echo)(image, guide=guide)["image"].values


def plane(x, y):
    return 100 + 0.3 * x - 0.2 * y


def quadric(x, y):
    return plane(x, y) + 0.004 * x * x - 0.003 * x * y + 0.002 * y * y


def waves(x, y):
    return 10 * np.sin(x / 23) * np.cos(y / 31)


def grid(size, degrees=0, corner=(-21.3, 17.9)):
    """Return a transform with this pixel size, whose corner is so many metres from `UTM`'s."""
    moved = Affine.translation(UTM.c + corner[0], UTM.f + corner[1])
    return moved * Affine.rotation(degrees) * Affine.scale(size, -size)


def sampled(function, shape=(50, 60), transform=UTM, crs=UTM_33):
    """Return a function of the metres east and north of `UTM`'s corner, on any grid."""
    rows, columns = np.indices(shape) + 0.5
    x, y = transform * (columns, rows)
    if crs != UTM_33:
        x, y = Transformer.from_crs(crs, UTM_33, always_xy=True).transform(x, y)
    mapping = grid_mapping_for(CRS(crs).to_wkt(), GeoTransform.from_affine(transform))
    values = function(x - UTM.c, y - UTM.f)
    return xr.DataArray(values, map_coordinates(mapping, shape), ("y", "x"))


def on_axes(function, y, x, dims=("y", "x")):
    """Return a function of coordinates that have no CRS."""
    return xr.DataArray(function(x[None], y[:, None]), dict(zip(dims, (y, x), strict=True)), dims)


def with_holes(surface, share=0.03):
    """Return a surface with scattered missing pixels, and one large hole."""
    missing = np.random.default_rng(0).random(surface.shape) < share
    rows, columns = surface.shape[-2:]
    missing[..., rows // 3 : rows // 2, columns // 3 : columns // 2] = True
    return surface.where(~missing)
