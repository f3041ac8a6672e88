"""`preview`: a picture of a source and its result, from every n-th pixel, a tile at a time."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.cli import picture
from facetflow.cli.info import any_image
from facetflow.errors import InputError
from facetflow.io.chunking import default_tile
from facetflow.io.formats.ome_zarr import metadata
from facetflow.io.formats.ome_zarr.plates import is_plate
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.io.store.status import group_attributes
from facetflow.jobs import regions
from facetflow.previews import colours, png
from facetflow.raster import boxes, provenance
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Box, ceil_div
from facetflow.raster.dimensions import Dims
from facetflow.raster.voxels import z_dimension
from facetflow.tiling.executors import Threads

SIDE = 600  # The longer side of a panel, at most.


def preview(
    source: Location, result: Location | None, options: ReadOptions, region: str | None, path: Path
) -> None:
    """Draw before, after and their difference, or else the variables of one file."""
    png.check_target(path)
    first = any_image(source, options)
    if result and is_plate(group_attributes(result)):  # Compare with the same row, well and field.
        result = result / "/".join(first.location.url.replace("\\", "/").split("/")[-3:])
    sizes = first.template.sizes
    panels: dict[str, NDArray[np.uint8]] = {}
    if result is None:
        box = boxes.middle_plane(regions.region_box(region, sizes))
        names = first.variables if first.result_attrs and not options.variable else ()
        for name in names or [str(first.name)]:
            image = any_image(source, replace(options, variable=name)) if names else first
            panels |= _panel(name, thumbnail(image, box))
    else:
        result_image = any_image(result, ReadOptions())
        covered = regions.region_box(result_image.result_attrs.get(provenance.REGION), sizes)
        if not boxes.size_of(box := boxes.intersect(regions.region_box(region, sizes), covered)):
            raise InputError(f"{result} covers only {regions.as_text(covered, list(sizes))}")
        box = boxes.middle_plane(box)
        before = thumbnail(first, box)
        panels = _panel("before", before)
        for name in result_image.variables or [str(result_image.name)]:
            image = (
                result_image if name == result_image.name else any_image(result, ReadOptions(name))
            )
            if image.description.grid.x_comes_first != first.description.grid.x_comes_first:
                *leading, rows, columns = image.template.dims  # A GeoTIFF has y first.
                image = replace(image, order=(*leading, columns, rows))
            after = thumbnail(image, _box_in_result(image, first.template, box, covered))
            if name != "image":
                panels |= _panel(name, after)
                continue
            same_grid = image.pixels.shape[-2:] == boxes.shape_of(covered)[-2:]
            panels |= _panel("after", after, colours.limits(before) if same_grid else None)
            if same_grid:
                extent = colours.limits(abs(after - before))[1] or 1
                panels |= _panel("difference", after - before, (-extent, extent))
    picture.draw(panels, path, caption=f"{regions.as_text(box, list(sizes))}; pink is missing")


def _box_in_result(result_image: Source, source: xr.DataArray, box: Box, covered: Box) -> Box:
    """Return the box of a result that shows a box of its source, which lies in one plane.

    `covered` is the region that the result was made for.
    """
    box, shape, result_shape = (
        boxes.relative_to(box, covered),
        boxes.shape_of(covered),
        result_image.pixels.shape,
    )
    axes = [source.dims.index(dim) for dim in _order_in_result(result_image, source)]
    plane, counts = tuple(box[axis].start for axis in axes), tuple(shape[axis] for axis in axes)
    if len(result_shape) <= 3 and math.prod(counts) == math.prod(result_shape[:-2]):
        # A GeoTIFF holds the planes one after another.
        number = int(np.ravel_multi_index((0, *plane), (1, *counts)))
        plane = (number,)[: len(result_shape) - 2]
    elif counts != result_shape[:-2]:
        raise InputError(
            f"{result_image.location} has other planes than the source; preview it by itself"
        )
    zoom = result_shape[-1] // shape[-1]
    alike = result_shape[-2:] == (zoom * shape[-2], zoom * shape[-1])
    return (
        *boxes.at(plane),
        *(boxes.zoomed(box, zoom) if alike else boxes.whole(result_shape))[-2:],
    )


def _order_in_result(result_image: Source, source: xr.DataArray) -> Dims:
    """Return the leading dimensions of a source in the order in which its result stores them."""
    own, stored = source.dims[:-2], result_image.template.dims[:-2]
    if set(own) == set(stored):
        return stored
    steps = provenance.recorded_steps(result_image.result_attrs)
    earlier = len(provenance.recorded_steps(source.attrs))
    if len(own) > 1 and any(step.get("ndim") == 3 for step in steps[earlier:]):
        source = source.transpose(..., z_dimension(source), *source.dims[-2:])
    is_ome_zarr = len(stored) == len(own)
    return (tuple(metadata.axis_names(source)) if is_ome_zarr else source.dims)[:-2]


def _panel(
    name: str, values: FloatArray, limits: tuple[float, float] | None = None
) -> dict[str, NDArray[np.uint8]]:
    """Return a grey picture by its title, which gives the values of black and white."""
    if name == "labels":
        return {"labels: a colour for each": colours.enlarged(colours.by_label(values), SIDE)}
    low, high = limits or colours.limits(values)
    span = f"{low:.4g} to {high:.4g}" if np.isfinite(values).any() else "all missing"
    return {f"{name}: {span}": colours.enlarged(colours.grey(values, low, high), SIDE)}


def thumbnail(source: Source, box: Box) -> FloatArray:
    """Return every n-th pixel of a box in one plane."""
    pixels, stored, plane = source.pixels, source.inventory().occupancy, boxes.corner_of(box)[:-2]
    stride = ceil_div(max(boxes.shape_of(box)[-2:]), SIDE)
    small = np.full(boxes.cell_counts(boxes.shape_of(box)[-2:], (stride, stride)), np.nan)

    def copy(tile: Box) -> None:
        place = [
            slice(ceil_div(s.start, stride), ceil_div(s.stop, stride))
            for s in boxes.relative_to(tile, box)[-2:]
        ]
        picked = (
            slice(c.start + p.start * stride, t.stop, stride)
            for c, p, t in zip(box[-2:], place, tile[-2:], strict=True)
        )
        small[tuple(place)] = pixels[(*plane, *picked)]

    tiles = boxes.split(box, default_tile(pixels.shape, pixels.chunks))
    list(Threads().map(copy, filter(stored.may_hold_data, tiles)))
    return small
