"""Keep operations from averaging angles and class codes as if they were plain numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.operations.declaration import Operation
from facetflow.raster.arrays import Arrays, Window
from facetflow.raster.boxes import Box
from facetflow.raster.quantity import FILTER_CODES, Quantity
from facetflow.tiling.blocks import Compute


def check_quantity(operation: Operation, image: xr.DataArray) -> None:
    """Refuse values of which the operation would make nonsense."""
    quantity = Quantity.of(image)
    if quantity.is_codes and not image.encoding.get(FILTER_CODES):
        raise InputError(
            f"the image has flag_values, flag_masks or a palette, so it holds class codes, which "
            f"{operation.name} would mix; open it with the values option codes to do so anyway"
        )
    if quantity.period and not (operation.is_local and operation.wanted == ("image",)):
        raise InputError(
            "the image holds angles that wrap around, such as a phase or an aspect; only the "
            "output image of smooth, relax, robust and upsample allows for that, so use one of "
            f"these, or apply {operation.name} to the sine and the cosine"
        )


def for_quantity(compute: Compute, operation: Operation, quantity: Quantity) -> Compute:
    """Return the computation that suits the values, and warn where none does."""
    if quantity.is_codes:
        advice = f"{operation.name} takes the class codes for numbers; its result holds no codes"
        events.emit(events.Advice(advice))
    elif quantity.may_be_wrapped:
        advice = (
            "the phase is taken to be unwrapped; if it wraps, set its long_name to 'wrapped phase'"
        )
        events.emit(events.Advice(advice))
    return _OnCircle(compute, quantity.period, quantity.is_signed) if quantity.period else compute


@dataclass(frozen=True)
class _OnCircle:
    """Filters the sine and the cosine of angles, and returns the angle of the two results."""

    compute: Compute
    period: float
    is_signed: bool

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        radians = image.values * (math.tau / self.period)
        with np.errstate(invalid="ignore"):  # An infinite angle is missing.
            sine, cosine = (
                self.compute(Window(image.box, part(radians)), tile, rasters)["image"]
                for part in (np.sin, np.cos)
            )
        angles = np.arctan2(sine, cosine) * (self.period / math.tau)
        if not self.is_signed:
            angles %= self.period
            angles[angles == self.period] = 0  # A tiny negative angle rounds up to a whole turn.
        return {"image": angles}
