"""Keep operations from averaging angles and class codes as if they were plain numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.operations.declaration import Operation
from facetflow.raster.arrays import Arrays, FloatArray, Window
from facetflow.raster.boxes import Box
from facetflow.raster.packing import has_class_flags
from facetflow.raster.quantity import FILTER_CODES, Quantity
from facetflow.tiling.blocks import Compute
from facetflow.tiling.context import ImageContext


def check_codes(operation: Operation, image: xr.DataArray) -> None:
    """Refuse class codes, unless the user has agreed. A palette cannot be opened without that."""
    if has_class_flags(image.attrs) and not image.encoding.get(FILTER_CODES):
        raise InputError(
            f"the image has flag_values or flag_masks, so it holds class codes, which "
            f"{operation.name} would mix; to do so anyway, set the values option to codes, or "
            "remove that attribute"
        )


def lowest_angle(operation: Operation, quantity: Quantity, context: ImageContext) -> float | None:
    """Return where the result's turn starts if the image is filtered on the circle, or else None.

    Names and units outlive arithmetic, so a sample shows whether the values are still such angles.
    """
    if quantity.is_codes:
        advice = f"{operation.name} takes the class codes for numbers; its result holds no codes"
        events.emit(events.Advice(advice))
    elif quantity.may_be_wrapped:
        advice = "the phase is taken to be unwrapped; if not, set its long_name to 'wrapped phase'"
        events.emit(events.Advice(advice))
    if not (period := quantity.period):
        return None
    low, high = _extremes(context.sample(_extremes))
    if not high - low <= 1.01 * period:  # They are unwrapped, or all missing.
        return None
    may_wrap = high - low > period / 2
    if operation.is_local and operation.wanted == ("image",):
        return (low + high - period) / 2 if not may_wrap else -period / 2 if low < 0 else 0.0
    if may_wrap:
        raise InputError(
            "the image holds angles that wrap around, such as a phase or an aspect; only the "
            "output image of smooth, relax, robust and upsample allows for that, so use one of "
            f"these, or apply {operation.name} to the sine and the cosine"
        )
    advice = (
        f"{operation.name} takes the angles for plain numbers, as a sample of them does not wrap"
    )
    events.emit(events.Advice(advice))
    return None


def _extremes(values: FloatArray) -> list[float]:
    finite = values[np.isfinite(values)]
    return [float(finite.min()), float(finite.max())] if finite.size else [math.nan] * 2


@dataclass(frozen=True)
class OnCircle:
    """Filters the sine and the cosine of angles, and returns the angle of the two results."""

    compute: Compute
    period: float
    lowest: float  # The results lie within one period from here.

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        radians = image.values * (math.tau / self.period)
        with np.errstate(invalid="ignore"):  # An infinite angle is missing.
            sine, cosine = (
                self.compute(Window(image.box, part(radians)), tile, rasters)["image"]
                for part in (np.sin, np.cos)
            )
        angles = np.arctan2(sine, cosine) * (self.period / math.tau)
        angles -= self.period * np.floor((angles - self.lowest) / self.period)
        angles[angles >= self.lowest + self.period] = self.lowest  # The sum may round up.
        return {"image": angles}
