"""`contours`: turn the `contours` output of `decompose` into vector lines, piece by piece."""

import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io import reading
from facetflow.io.formats.geojson import Feature, write_features
from facetflow.io.locations import PathOrUrl
from facetflow.kernels.contours import STEPS
from facetflow.operations.catalogue.decompose import Decompose
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.grid.grid import Grid
from facetflow.raster.images import as_image

PIECE = 2048  # The side of the squares that are read at once.
MISSING = 255
WHAT_IT_TRACES = (
    "contours traces the edges that decompose finds, so ask decompose for the output contours, or "
    "use gdal_contour for lines of equal height"
)
Pixel: TypeAlias = tuple[int, int]


class _Segment(NamedTuple):
    """A step of a contour between two neighbouring pixels."""

    ends: tuple[Pixel, Pixel]
    continued: set[Pixel]  # Those of its ends at which exactly one other segment starts.


def contours(
    result: xr.Dataset | xr.DataArray | PathOrUrl,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> int:
    """Write the `contours` output of `decompose` as GeoJSON, and return the number of lines.

    These are the edges of an image. For lines of equal height, use `gdal_contour`.
    Lines run through pixel centres, in the image's own coordinates; without any, x is the column
    and y the row. Each has its plane's indices as properties.

    Parameters
    ----------
    result : Dataset, DataArray, path or URL
        A result of `decompose` that has the output `contours`.
    path : path
        The file to write, which ends in .geojson or .json.
    overwrite : bool
        Whether to replace a file that this function wrote. No other is ever replaced.

    Examples
    --------
    >>> step = np.tile(np.repeat([0.0, 90.0], 16), (32, 1))
    >>> ff.contours(ff.decompose(step, outputs=["contours"]), "top-and-foot.geojson")
    2
    """
    if isinstance(result, str | os.PathLike):
        result = _open(result)
    links = result.get("contours") if isinstance(result, xr.Dataset) else result
    if not isinstance(links, xr.DataArray) or not _holds_links(links):
        raise InputError(f"the result has no contours; {WHAT_IT_TRACES}")
    links = as_image(links)
    grid = Grid.of(links)
    target = Path(path).expanduser()
    return write_features(_map_lines(links, grid), grid.crs, target, "contours", overwrite)


def _open(path: PathOrUrl) -> xr.DataArray:
    try:
        return reading.open(path, "contours")
    except SourceNotFoundError:
        raise
    except InputError as error:
        raise type(error)(f"{error}; {WHAT_IT_TRACES}") from None


def _holds_links(image: xr.DataArray) -> bool:
    """Renamed or without its attributes, the output of `decompose` is still told from heights."""
    is_described = image.attrs.get("long_name") == Decompose.variables["contours"].description
    return is_described or image.name == "contours" or image.dtype == np.uint8


def _map_lines(links: xr.DataArray, grid: Grid) -> Iterator[Feature]:
    for plane in np.ndindex(links.shape[:-2]):
        properties = dict(zip(map(str, links.dims), plane, strict=False))
        for pixels in _join_segments(_segments(links[plane].data)):
            indices = np.transpose(pixels)
            points = grid.positions(*indices[:: -1 if grid.x_comes_first else 1])
            yield Feature("LineString", points.tolist(), properties)


def _join_segments(segments: Iterator[_Segment]) -> Iterator[list[Pixel]]:
    """Join segments into lines, and yield each line as soon as neither of its ends can grow."""
    growing: dict[Pixel, deque[Pixel]] = {}  # Unfinished lines, by each of their open ends.
    for ends, continued in segments:
        first, second = (growing.pop(end, deque([end])) for end in ends)
        if first is second:
            yield [*first, first[0]]
            continue
        if len(first) < len(second):
            first, second, ends = second, first, ends[::-1]
        ordered = second if second[0] == ends[1] else reversed(second)
        (first.extend if first[-1] == ends[0] else first.extendleft)(ordered)
        open_ends = [end for end in (first[0], first[-1]) if end in growing or end in continued]
        growing |= dict.fromkeys(open_ends, first)
        if not open_ends:
            yield list(first)


def _segments(links: ReadableArray) -> Iterator[_Segment]:
    """Yield each segment once, from a plane in which bit k links a pixel to its neighbour k.

    Cells are traced apart, so at their borders a link counts if either of its pixels has it.
    """
    whole = boxes.whole(links.shape)
    for box in boxes.split(whole, (PIECE, PIECE)):
        outer = boxes.widen(box, 2, whole)
        bits = np.pad(np.nan_to_num(np.asarray(links[outer])).astype(np.uint8), 1)
        bits[bits == MISSING] = 0
        linked = []
        for k, step in enumerate(STEPS):
            neighbour, opposite = np.roll(bits, -step, (0, 1)), (k + 4) % 8
            either = (bits >> k | neighbour >> opposite) & 1 > 0
            linked.append((bits > 0) & (neighbour > 0) & either)
        has_two_links = np.sum(linked, axis=0) == 2
        origin = np.array(boxes.corner_of(outer)) - 1  # Of `bits`, which is padded.
        inner = boxes.moved(boxes.relative_to(box, outer), (1, 1))
        for *pixel, k in np.argwhere(np.stack(linked[:4], axis=-1)[inner]):
            start = np.add(pixel, boxes.corner_of(inner))
            local = [start, start + STEPS[k]]
            first, second = (tuple((each + origin).tolist()) for each in local)
            pairs = zip((first, second), local, strict=True)
            yield _Segment((first, second), {end for end, at in pairs if has_two_links[tuple(at)]})
