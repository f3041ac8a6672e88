"""The panels that show one crop: before, after, what was removed, and the other variables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow.previews import colours
from facetflow.previews.colours import Colours
from facetflow.previews.crop import Crop
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import ceil_div
from facetflow.raster.description import RasterDescription
from facetflow.tables import number

SMALLEST_SIDE = 256  # A smaller crop is enlarged by a whole factor, as far as fits this.
WHOLE_PLANE_SIDE = 512  # A larger sinogram or slice is shown reduced, and its middle as it is.
FILLED_COLOUR = (60, 160, 120)
TAIL = 0.002  # The share of the values beyond each end of a scale.
LEAST_SPAN = 0.01  # A share that varies less, such as a weight, is drawn from 0 to 1.
USUAL_SLOPE = 0.55  # Relief is exaggerated until three quarters of its slopes are below this.
LARGEST = 1e150  # Beyond this, the squares of values would overflow.


@dataclass(frozen=True)
class Panel:
    title: str
    colours: Colours
    scale: str  # What the colours stand for.


def panels_of(crop: Crop, relief: bool) -> list[Panel]:
    before, result = _plane(crop.before), crop.result
    shape = next(iter(result.values())).shape[-2:]
    zoom = shape[0] // before.shape[0]
    is_aligned = shape == (zoom * before.shape[0], zoom * before.shape[1])
    if not is_aligned or (crop.after is not None and crop.removed is None and zoom == 1):
        return list(_whole_planes(crop))
    after = None if crop.after is None else _plane(crop.after)
    paint, scale = _painter(crop.before, after if zoom == 1 else None, relief)
    panels = [Panel("before", paint(before, 1).repeat(zoom, 0).repeat(zoom, 1), scale)]
    shown = set()
    if after is not None:
        panels.append(Panel("after", paint(after, zoom), "the same scale"))
        shown.add("image")
    if crop.removed is not None:
        panels.append(_removed(crop, removed := _plane(crop.removed)))
        if "change" in result and np.array_equal(-_plane(result["change"]), removed, True):
            shown.add("change")
    panels += [_variable(str(name), each) for name, each in result.items() if name not in shown]
    return [Panel(p.title, colours.enlarged(p.colours, SMALLEST_SIDE), p.scale) for p in panels]


def _whole_planes(crop: Crop) -> Iterator[Panel]:
    """Yield the panels of a pipeline that makes each plane into a new one."""
    variables = (_variable("after" if n == "image" else str(n), v) for n, v in crop.result.items())
    for place, panel in enumerate([_variable("before", crop.before), *variables]):
        rows, columns, _ = panel.colours.shape
        if (stride := ceil_div(max(rows, columns), WHOLE_PLANE_SIDE)) == 1:
            yield Panel(panel.title, colours.enlarged(panel.colours, SMALLEST_SIDE), panel.scale)
            continue
        title = f"{panel.title}, 1 pixel in {stride}"
        yield Panel(title, panel.colours[::stride, ::stride], panel.scale)
        if place:
            top, left = (max(size - WHOLE_PLANE_SIDE, 0) // 2 for size in (rows, columns))
            middle = panel.colours[top : top + WHOLE_PLANE_SIDE, left : left + WHOLE_PLANE_SIDE]
            yield Panel(f"{panel.title}, its middle", middle, "the same scale")


def _plane(variable: xr.DataArray) -> FloatArray:
    """Return the only plane as doubles, with NaN for all that cannot be drawn."""
    values = variable.values.reshape(variable.shape[-2:]).astype(float)
    if variable.dtype.kind != "f":
        values[values == variable.attrs.get("_FillValue")] = np.nan
    return np.where(np.isfinite(values), values.clip(-LARGEST, LARGEST), np.nan)


def _painter(
    image: xr.DataArray, after: FloatArray | None, relief: bool
) -> tuple[Callable[[FloatArray, int], Colours], str]:
    """Return what colours the source or a grid so many times finer, and the text of its scale."""
    before = _plane(image)
    low, high = colours.limits(before if after is None else np.stack([before, after]), TAIL)
    span = _span(low, high, image)
    if not relief or min(before.shape) < 2:
        return lambda values, zoom: colours.grey(values, low, high), span
    slopes = np.hypot(*np.gradient(before))
    slopes = slopes[slopes > 0]
    factor = USUAL_SLOPE / np.quantile(slopes, 0.75) if slopes.size else 1.0
    factor *= -1 if RasterDescription.of(image).is_depth else 1

    def paint(values: FloatArray, zoom: int) -> Colours:
        lowest, highest = sorted((factor * zoom * low, factor * zoom * high))
        return colours.relief((factor * zoom * values).clip(-LARGEST, LARGEST), lowest, highest)

    return paint, f"{span}, shaded"


def _removed(crop: Crop, removed: FloatArray) -> Panel:
    changes = abs(removed[abs(removed) > 0])
    extent = float(np.quantile(changes, 0.99)) if changes.size else 0.0
    picture = colours.grey(removed, -(extent or 1), extent or 1)
    picture[filled := crop.filled.reshape(removed.shape)] = FILLED_COLOUR
    scale = _span(-extent, extent, crop.before) if extent else "nothing"
    return Panel("removed", picture, f"{scale}; green is filled" if filled.any() else scale)


def _variable(title: str, variable: xr.DataArray) -> Panel:
    values = _plane(variable)
    if title == "labels":
        return Panel(title, colours.by_label(values), "a colour for each; 0 is black")
    low, high = colours.limits(values, TAIL)
    if variable.attrs.get("units") == "1" and 0 <= low <= high <= min(low + LEAST_SPAN, 1):
        low, high = 0, 1
    scale = _span(low, high, variable) if np.isfinite(values).any() else "all missing"
    return Panel(title, colours.grey(values, low, high), scale)


def _span(low: float, high: float, variable: xr.DataArray) -> str:
    """Return a range with enough digits to tell its ends apart, and its unit."""
    size, width = max(abs(low), abs(high)), high - low
    digits = 3 + min(int(np.log10(size / width) + 0.5), 9) if size > width > 0 else 3
    ends = number(low, digits), number(high, digits)
    units = str(variable.attrs.get("units") or "")
    return f"{' to '.join(ends)} {'' if units == '1' else units}".rstrip()
