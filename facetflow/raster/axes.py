"""The axes before an image's plane: which is depth, time or channel, and how it is sampled."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

AxisKind: TypeAlias = Literal["z", "t", "c"]
KINDS: dict[str, AxisKind] = {
    **dict.fromkeys(["z", "depth"], "z"),
    **dict.fromkeys(["t", "time"], "t"),
    **dict.fromkeys(["c", "channel", "band", "s"], "c"),
}
Z_GUESS = "facetflow_z_guess"  # In an image's encoding, if only numbers in names suggest its z.
CHANNEL_COLOUR = "channel_color"  # The coordinate with each channel's tint, such as "00FF00".
WHITE, PRIMARIES = "FFFFFF", {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}
STEP = "step"  # What a coordinate notes of its step, for when only one of its values is left.


def regular_coordinate(
    dim: Hashable, size: int, step: float, units: str | None = None, start: float = 0.0
) -> xr.Variable:
    """Return evenly spaced positions. A single one of them still knows the step."""
    attrs = {"units": units} if units else {}
    return xr.Variable([dim], start + step * np.arange(size), attrs, {STEP: float(step)})


def step_of(coordinate: xr.DataArray | xr.Variable) -> float | None:
    """Return the mean step of a numeric coordinate; None for one value that notes no step."""
    if coordinate.size > 1:
        first, last = coordinate.values[[0, -1]].astype(float)
        return float(last - first) / (coordinate.size - 1)
    noted = coordinate.attrs.get(STEP, coordinate.encoding.get(STEP))
    return float(noted) if isinstance(noted, int | float | np.number) and noted else None


@dataclass(frozen=True)
class LeadingAxis:
    dim: Hashable
    kind: AxisKind | None
    positions: xr.Variable | None  # Its coordinate, if that is numbers.

    @classmethod
    def all_of(cls, image: xr.DataArray) -> tuple["LeadingAxis", ...]:
        """Describe the leading axes of an image whose plane is last."""
        return tuple(cls.of(image, dim) for dim in image.dims[:-2])

    @classmethod
    def of(cls, image: xr.DataArray, dim: Hashable) -> "LeadingAxis":
        coordinate = image.coords.variables.get(dim)
        by_cf = str(coordinate.attrs.get("axis")) if coordinate is not None else ""
        kind = KINDS.get(str(dim).lower()) or KINDS.get(by_cf.lower())
        is_numeric = coordinate is not None and coordinate.dtype.kind in "iuf"
        return cls(dim, kind, coordinate if is_numeric else None)

    @property
    def units(self) -> str | None:
        return None if self.positions is None else self.positions.attrs.get("units")

    @property
    def step(self) -> float | None:
        return None if self.positions is None else step_of(self.positions)
