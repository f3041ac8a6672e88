"""The third axis of a volume: which dimension it is, and how far apart its planes are."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.arrays import FloatArray
from facetflow.raster.axes import Z_GUESS, LeadingAxis
from facetflow.raster.grid.coordinates import axis_spacing
from facetflow.raster.grid.grid import Grid
from facetflow.raster.grid.spacing import Spacing
from facetflow.raster.units import metres_in

# What libraries call an axis of which they know nothing, or only that it counts planes.
UNNAMED = re.compile(r"(phony_)?dim_?\d+|q\d*|i|(y_)?slice|plane|page", re.IGNORECASE)


def z_dimension(image: xr.DataArray) -> Hashable:
    """Return the dimension named z or depth, or else the only unnamed one; or raise."""
    axes = LeadingAxis.all_of(image)
    found = [each.dim for each in axes if each.kind == "z"]
    if not found:
        found = [each.dim for each in axes if is_unnamed(each, image)]
        found = [dim for dim in found if image.sizes[dim] > 1] or found[-1:]
    if len(found) == 1:
        return found[0]
    dims = ", ".join(map(str, image.dims))
    raise InputError(
        f"ndim=3 needs one dimension named z or depth, and the image has ({dims})"
        + ("; name them with the axes option, or in a DataArray" if axes else "; use ndim=2")
    )


def is_unnamed(axis: LeadingAxis, image: xr.DataArray) -> bool:
    """Return whether nothing says that an axis holds times or channels."""
    has_labels = axis.dim in image.coords and axis.positions is None
    is_length = metres_in(axis.units) is not None
    has_no_name = bool(UNNAMED.fullmatch(str(axis.dim)))
    return has_no_name and not (axis.kind or has_labels) and (is_length or not axis.units)


def is_guessed(axis: LeadingAxis, image: xr.DataArray) -> bool:
    """Return whether an axis only counts the pages of a TIFF, or files whose names do not say z."""
    is_counted = axis.dim in ("i", "q") or (axis.dim == "z" and image.encoding.get(Z_GUESS))
    return bool(is_counted) and axis.positions is None


@dataclass(frozen=True)
class ZAxis:
    """The last leading axis of an image, beside its grid."""

    axis: LeadingAxis
    grid: Grid

    @classmethod
    def of(cls, image: xr.DataArray) -> "ZAxis":
        """Describe the axis, or refuse planes that are not in the order of their positions."""
        axis = LeadingAxis.of(image, image.dims[-3])
        if axis.positions is not None:
            steps = np.diff(positions := axis.positions.values.astype(float))
            if not np.isfinite(positions).all() or ((steps > 0).any() and (steps < 0).any()):
                raise InputError(
                    f"for ndim=3, coordinate {axis.dim!r} must be finite, and rise or fall "
                    "steadily; sort the planes, or drop it"
                )
        return cls(axis, Grid.of(image))

    @property
    def _length_factor(self) -> float | None:
        """What takes its positions to the grid's `length_units`, if anything does."""
        own, wanted = self.axis.units, self.grid.length_units
        if not self.axis.step or not self.grid.has_coordinates:
            return None
        if own == wanted:
            return 1.0
        metres, per_unit = metres_in(own), metres_in(wanted)
        return metres / per_unit if metres and per_unit else None

    @property
    def _pixel_size(self) -> float | None:
        """The side of a square of a pixel's mean area; None where pixels are sized in degrees."""
        if self.grid.is_geographic or self.grid.latitude_and_longitude:
            return None
        x_r, x_c, y_r, y_c = (float(np.mean(each)) for each in Spacing.of(self.grid).steps)
        return math.sqrt(abs(x_r * y_c - x_c * y_r))

    @property
    def anisotropy(self) -> float | None:
        """The mean distance between planes over the size of a pixel, if coordinates give both."""
        if not (self.axis.step and self._length_factor and self._pixel_size):
            return None
        return abs(self.axis.step) * self._length_factor / self._pixel_size

    def units(self, anisotropy: float | None) -> str | None:
        """Return the unit of `steps`: the grid's if possible, or else the axis's own."""
        if self.axis.step:
            return self.grid.length_units if self._length_factor else self.axis.units
        is_sized = (anisotropy and self._pixel_size) or not self.grid.has_coordinates
        return self.grid.length_units if is_sized and self._pixel_size else "plane"

    def steps(self, size: int, anisotropy: float | None) -> FloatArray:
        """Return the step along z at each plane. The `anisotropy` stands in for a coordinate."""
        if self.axis.positions is not None and self.axis.step:
            positions = xr.DataArray(self.axis.positions.to_base_variable(), name=self.axis.dim)
            step = axis_spacing(positions, self.axis.step) * (self._length_factor or 1.0)
        else:
            step = anisotropy * self._pixel_size if anisotropy and self._pixel_size else 1.0
        return np.broadcast_to(step, size)
