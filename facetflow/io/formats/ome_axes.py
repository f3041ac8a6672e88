"""Which of OME's depth, time and channels each leading axis of an image becomes."""

import contextlib
from collections.abc import Hashable

import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.axes import CHANNEL_COLOUR, AxisKind, LeadingAxis
from facetflow.raster.dimensions import plane_last
from facetflow.raster.ome_units import ome_unit
from facetflow.raster.voxels import z_dimension


def evident_kinds(image: xr.DataArray) -> dict[Hashable, AxisKind]:
    """Return the kinds that the axes' names show, or else their labels; each kind at most once.

    The axis along which `ndim=3` works is always z. The order of the axes does not count.
    """
    axes = sorted(LeadingAxis.all_of(image), key=lambda e: (image.sizes[e.dim] == 1, str(e.dim)))
    claims = [(each.dim, each.kind) for each in axes]
    with contextlib.suppress(InputError):
        claims.append((z_dimension(image), "z"))
    if CHANNEL_COLOUR in image.coords:
        claims += [(each.dim, "c") for each in axes if each.dim in image[CHANNEL_COLOUR].dims]
    claims += [(each.dim, _kind_of_labels(image, each)) for each in axes]
    kinds: dict[Hashable, AxisKind] = {}
    for dim, kind in claims:
        if kind and dim not in kinds and kind not in kinds.values():
            kinds[dim] = kind
    return kinds


def spare_axes(image: xr.DataArray) -> list[Hashable]:
    """Return the axes of length 1 that an image must lose to fit into OME's five."""
    image = image.transpose(*plane_last(image.dims, image.coords.variables))
    kinds, lone = evident_kinds(image), [d for d in image.dims[:-2] if image.sizes[d] == 1]
    return sorted(lone, key=kinds.__contains__)[: max(image.ndim - 5, 0)]


def _kind_of_labels(image: xr.DataArray, axis: LeadingAxis) -> AxisKind | None:
    held, unit = image[axis.dim].dtype.kind, ome_unit(axis.units)
    if held in "Mm" or (unit and unit.kind == "time"):
        return "t"
    return "c" if held in "OSUT" else None
