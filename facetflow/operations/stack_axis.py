"""The axis along which `denoise` works besides those of the plane, and what lies along it."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal, NamedTuple

from facetflow.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.axes import AxisKind

NAMES: dict[AxisKind, re.Pattern[str]] = {  # Further names of time and of bands.
    "t": re.compile(r"frames?|times?(step|point)?s?|dates?", re.IGNORECASE),
    "c": re.compile(r"(colou?r|band|channel)s?", re.IGNORECASE),
}
MOST_COLOURS = 4  # An axis of which nothing is known holds colours if it is no longer than this.


class StackAxis(NamedTuple):
    # Planes of a volume and frames of a movie are like their neighbours, and have the same noise.
    # Bands are related in any order, and each has its own.
    kind: Literal["volume", "movie", "bands"]
    position: int = -1  # Among the leading axes, from the last.

    @classmethod
    def of(cls, image: xr.DataArray, name: str) -> StackAxis:
        """Describe the axis of this name, or raise `InputError`."""
        from facetflow.raster.axes import KINDS, LeadingAxis
        from facetflow.raster.voxels import is_unnamed

        axes, said = LeadingAxis.all_of(image), KINDS.get(name.lower())
        said = said or next((kind for kind, names in NAMES.items() if names.fullmatch(name)), None)
        found = [each for each in axes if str(each.dim) == name]
        if said and not found:  # "time" finds an axis named "t", or else the only unnamed one.
            found = [each for each in axes if each.kind == said]
            found = found or [each for each in axes if is_unnamed(each, image)]
        if len(found) != 1:
            raise _no_such_axis(name, image.dims)
        (axis,) = found
        position, kind = axes.index(axis) - len(axes), axis.kind or said
        has_dates = axis.dim in image.coords and image[axis.dim].dtype.kind in "mM"
        is_long = is_unnamed(axis, image) and image.sizes[axis.dim] > MOST_COLOURS
        if kind == "t" or (not kind and (has_dates or is_long)):
            return cls("movie", position)
        return cls("volume" if kind == "z" else "bands", position)


def _no_such_axis(name: str, dims: tuple[Hashable, ...]) -> InputError:
    if len(dims) == 2:
        return InputError(f"along={name!r} needs an axis besides those of the plane, {dims}")
    others = ", ".join(map(str, dims[:-2]))
    return InputError(
        f"along must name one of the axes besides the plane's ({others}), not {name!r}; to rename "
        "them, use the axes option or a DataArray"
    )
