"""`preview`: a picture of a source and its result, from every n-th pixel, a tile at a time."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from facetflow import boxes
from facetflow.boxes import Box
from facetflow.errors import InputError, TargetExistsError
from facetflow.io import picture
from facetflow.io.locations import Location
from facetflow.io.source import Request, Source, default_tile
from facetflow.jobs.crops import crop_of
from facetflow.jobs.inspection import any_image, middle_plane
from facetflow.tiling.executors import Threads

SIDE = 600  # The longer side of a panel, at most.


def preview(
    source: Location, result: Location | None, request: Request, region: Any, path: Path
) -> None:
    """Draw before, after and their difference, or else the variables of one file."""
    if path.suffix.lower() != ".png":
        raise InputError(f"end the name of the picture {path} in .png")
    if path.exists() and not picture.is_ours(path):
        raise TargetExistsError(f"{path} exists and is not a facetflow picture; choose another")
    first, panels = any_image(source, request), dict[str, NDArray[Any]]()
    if result is None:
        names: Any = [first.name] if request.variable or not first.notes else first.siblings
        for name in names or [first.name]:
            image = (
                first if name == first.name else any_image(source, replace(request, variable=name))
            )
            panels |= _panel(str(name), thumbnail(image, region))
    else:
        before, made = thumbnail(first, region), any_image(result, Request())
        panels, limits = _panel("before", before), _limits(before)
        for name in made.siblings or [str(made.name)]:
            image = made if name == made.name else any_image(result, Request(str(name)))
            alike = image.pixels.shape[-2:] == first.pixels.shape[-2:]
            after = thumbnail(image, region if alike else None)
            panels |= (
                _panel("after", after, limits) if name == "image" else _panel(str(name), after)
            )
            if name == "image" and alike:
                reach = _limits(abs(after - before))[1]
                panels |= _panel("difference", after - before, (-reach, reach))
    picture.draw(panels, path, zoom=max(1, SIDE // max(max(p.shape[:2]) for p in panels.values())))


def _limits(values: NDArray[Any]) -> tuple[float, float]:
    valid = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = np.quantile(valid, [0.01, 0.99])
    return (low, high) if low < high else (valid.min(), valid.max())


def _panel(
    name: str, values: NDArray[Any], limits: tuple[float, float] | None = None
) -> dict[str, Any]:
    low, high = limits or _limits(values)
    return {f"{name}: {low:.4g} to {high:.4g}": picture.grey(values, low, high)}


def thumbnail(source: Source, region: Any) -> NDArray[Any]:
    """Return every n-th pixel of the middle plane, or of the first that a region picks."""
    pixels, stored = source.pixels, source.take_inventory()
    crop = crop_of(region, source.lazy(-1).sizes)
    leading = zip(crop, pixels.shape, middle_plane(source), strict=False)
    plane = [middle if part == slice(0, size) else part.start for part, size, middle in leading]
    crop = (*boxes.at(plane), *crop[-2:])
    stride = -(-max(boxes.shape_of(crop)[-2:]) // SIDE)
    small = np.full(boxes.counts(boxes.shape_of(crop)[-2:], (stride, stride)), np.nan)

    def copy(tile: Box) -> None:
        place = [
            slice(-(-s.start // stride), -(-s.stop // stride))
            for s in boxes.within(tile, crop)[-2:]
        ]
        picked = (
            slice(c.start + p.start * stride, t.stop, stride)
            for c, p, t in zip(crop[-2:], place, tile[-2:], strict=True)
        )
        small[tuple(place)] = pixels[(*plane, *picked)]

    tiles = boxes.cells(crop, default_tile(pixels.shape, pixels.chunks))
    list(Threads().map(copy, filter(stored.may_hold_data, tiles)))
    return small
