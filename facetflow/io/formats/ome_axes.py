"""Which of OME's depth, time and channels each leading axis of an image becomes."""

import contextlib
from collections.abc import Hashable

import xarray as xr

from facetflow.errors import InputError
from facetflow.raster.axes import CHANNEL_COLOUR, AxisKind, LeadingAxis
from facetflow.raster.ome_units import ome_unit
from facetflow.raster.voxels import z_dimension


def evident_kinds(image: xr.DataArray) -> dict[Hashable, AxisKind]:
    """Return the kinds that the axes' names show, or else their labels; each kind at most once.

    The axis along which `ndim=3` works is always z. The order of the axes does not count.
    """
    axes = sorted(LeadingAxis.all_of(image), key=lambda each: str(each.dim))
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


def _kind_of_labels(image: xr.DataArray, axis: LeadingAxis) -> AxisKind | None:
    held, unit = image[axis.dim].dtype.kind, ome_unit(axis.units)
    if held in "Mm" or (unit and unit.kind == "time"):
        return "t"
    return "c" if held in "OSUT" else None
