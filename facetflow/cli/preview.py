"""`preview`: a picture of a source and its result, from every n-th pixel, a tile at a time."""

import math
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from facetflow.cli import picture
from facetflow.cli.info import any_image
from facetflow.errors import InputError, TargetExistsError
from facetflow.io.formats.ome_zarr import metadata, writer
from facetflow.io.locations import Location
from facetflow.io.source import Request, Source, default_tile
from facetflow.jobs import regions
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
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
    first = any_image(source, request)
    sizes = first.lazy(-1).sizes
    panels: dict[str, NDArray[Any]] = {}
    if result is None:
        box = boxes.middle_plane(regions.crop_of(region, sizes))
        names = first.siblings if first.notes and not request.variable else ()
        for name in names or [str(first.name)]:
            image = any_image(source, replace(request, variable=name)) if names else first
            panels |= _panel(name, thumbnail(image, box))
    else:
        made = any_image(result, Request())
        covered = regions.crop_of(made.notes.get(regions.ATTRIBUTE), sizes)
        if not boxes.size_of(box := boxes.intersect(regions.crop_of(region, sizes), covered)):
            raise InputError(f"{result} covers only {regions.as_text(covered, list(sizes))}")
        box = boxes.middle_plane(box)
        before = thumbnail(first, box)
        panels = _panel("before", before)
        for name in made.siblings or [str(made.name)]:
            image = made if name == made.name else any_image(result, Request(name))
            after = thumbnail(image, _matching(image, list(sizes), box, covered))
            if name != "image":
                panels |= _panel(name, after)
                continue
            same_grid = image.pixels.shape[-2:] == boxes.shape_of(covered)[-2:]
            panels |= _panel("after", after, _limits(before) if same_grid else None)
            if same_grid:
                reach = _limits(abs(after - before))[1] or 1
                panels |= _panel("difference", after - before, (-reach, reach))
    picture.draw(panels, path, caption=f"{regions.as_text(box, list(sizes))}; pink is missing")


def _matching(made: Source, dims: list[Hashable], box: Box, covered: Box) -> Box:
    """Return where a result holds a part of one plane of its source, of which it covers more."""
    box, shape, held = boxes.within(box, covered), boxes.shape_of(covered), made.pixels.shape
    plane = boxes.corner_of(box)[:-2]
    if math.prod(shape[:-2]) != math.prod(held[:-2]):
        raise InputError(f"{made.location} has other planes than the source; preview it by itself")
    if writer.VARIABLES in made.notes and len(held) == len(shape) > 3:  # OME reorders axes.
        plane = tuple(plane[dims.index(dim)] for dim in list(metadata.axis_names(dims))[:-2])
    elif shape[:-2] != held[:-2]:  # A GeoTIFF holds the planes one after another.
        plane = (int(np.ravel_multi_index(plane, shape[:-2])),)[: len(held) - 2]
    zoom = held[-1] // shape[-1]
    alike = held[-2:] == (zoom * shape[-2], zoom * shape[-1])
    return (*boxes.at(plane), *(boxes.zoomed(box, zoom) if alike else boxes.whole(held))[-2:])


def _limits(values: NDArray[Any]) -> tuple[float, float]:
    valid = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = np.quantile(valid, [0.01, 0.99])
    return (low, high) if low < high else (valid.min(), valid.max())


def _panel(
    name: str, values: NDArray[Any], limits: tuple[float, float] | None = None
) -> dict[str, Any]:
    low, high = limits or _limits(values)
    span = f"{low:.4g} to {high:.4g}" if np.isfinite(values).any() else "all missing"
    return {f"{name}: {span}": picture.enlarged(picture.grey(values, low, high), SIDE)}


def thumbnail(source: Source, crop: Box) -> NDArray[Any]:
    """Return every n-th pixel of a box in one plane."""
    pixels, stored, plane = source.pixels, source.take_inventory(), boxes.corner_of(crop)[:-2]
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
