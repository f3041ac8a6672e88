"""`contours`: turn the `contours` output of `decompose` into vector lines, piece by piece."""

import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from scipy import spatial

from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io import reading
from facetflow.io.formats.geojson import Feature, write_features
from facetflow.io.locations import PathOrUrl
from facetflow.kernels.contours import STEPS
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, FloatArray, IntArray, ReadableArray
from facetflow.raster.grid.grid import Grid
from facetflow.raster.images import as_image

PIECE = 2048  # The side of the squares that are read at once.
MISSING = 255
WIDEST_GAP, WIDEST_HOLE = 6, 24  # That a line crosses, in pixels.
TAIL = 4  # The heading of a line's end is that of so many steps.
WHAT_IT_TRACES = (
    "contours traces the edges that decompose finds, so ask decompose for the output contours, or "
    "use gdal_contour for lines of equal height"
)
Pixel: TypeAlias = tuple[int, int, float]  # Its row, its column, and the contrast there.


class _Segment(NamedTuple):
    """A step of a contour between two neighbouring pixels, or across a gap."""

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
    and y the row. Ends that face each other across a few pixels are joined. A line's properties
    are its plane's indices, whether it is `closed`, its `length` in those coordinates (in metres
    if they are degrees), and its median `contrast`, which is null unless the result has that
    output too.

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
        links, heights = _open(result)
    elif isinstance(result, xr.Dataset):
        links, heights = result.get("contours"), result.get("contrast")
    else:
        links, heights = result, None
    if not isinstance(links, xr.DataArray) or not _holds_links(links):
        raise InputError(f"the result has no contours; {WHAT_IT_TRACES}")
    links, heights = as_image(links), None if heights is None else as_image(heights)
    grid = Grid.of(links)
    lines = _map_lines(links, heights, grid)
    return write_features(lines, grid.crs, Path(path).expanduser(), "contours", overwrite)


def _open(path: PathOrUrl) -> tuple[xr.DataArray | None, xr.DataArray | None]:
    try:
        links = reading.open(path, "contours")
    except SourceNotFoundError:
        raise
    except InputError as error:
        raise type(error)(f"{error}; {WHAT_IT_TRACES}") from None
    try:
        return links, reading.open(path, "contrast")
    except InputError:
        return links, None


def _holds_links(image: xr.DataArray) -> bool:
    """Renamed or without its attributes, the output of `decompose` is still told from heights."""
    is_described = str(image.attrs.get("long_name")).startswith("links between the ")
    return is_described or image.name == "contours" or image.dtype == np.uint8


def _map_lines(links: xr.DataArray, heights: xr.DataArray | None, grid: Grid) -> Iterator[Feature]:
    crs = grid.stated_crs
    globe = crs.get_geod() if crs and crs.is_geographic else None
    for plane in np.ndindex(links.shape[:-2]):
        indices = dict(zip(map(str, links.dims), plane, strict=False))
        segments = _segments(links[plane].data, None if heights is None else heights[plane].data)
        for pixels in _join_segments(segments):
            *place, contrasts = map(np.array, zip(*pixels, strict=True))
            points = grid.positions(*place[:: -1 if grid.x_comes_first else 1])
            length = (
                globe.line_length(*(points.T * grid.degrees_per_unit))
                if globe
                else np.hypot(*np.diff(points.T)).sum()
            )
            measures = {
                "closed": pixels[0] == pixels[-1],
                "length": float(f"{length:.6g}"),
                "contrast": None if heights is None else float(f"{np.median(contrasts):.6g}"),
            }
            yield Feature("LineString", points.tolist(), indices | measures)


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


def _segments(links: ReadableArray, heights: ReadableArray | None) -> Iterator[_Segment]:
    """Yield each segment once, from a plane in which bit k links a pixel to its neighbour k.

    Cells are traced apart, so at their borders a link counts if either of its pixels has it.
    """
    whole = boxes.whole(links.shape)
    for box in boxes.split(whole, (PIECE, PIECE)):
        outer = boxes.widen(box, 2 * WIDEST_HOLE + TAIL + 2, whole)
        values = np.asarray(links[outer])
        bits = np.pad(np.nan_to_num(values).astype(np.uint8), 1)
        is_missing = np.pad(~(values < MISSING), 1)
        bits[is_missing] = 0
        linked = []
        for k, step in enumerate(STEPS):
            neighbour, opposite = np.roll(bits, -step, (0, 1)), (k + 4) % 8
            either = (bits >> k | neighbour >> opposite) & 1 > 0
            linked.append((bits > 0) & (neighbour > 0) & either)
        contrast = np.zeros(bits.shape)
        if heights is not None and bits.any():
            contrast[1:-1, 1:-1] = np.nan_to_num(np.asarray(heights[outer]))
        gaps, counts = _gaps(np.stack(linked, axis=-1), is_missing), np.sum(linked, axis=0)
        counts[tuple(gaps.T)] += 1
        found = np.argwhere(np.stack(linked[:4], axis=-1))
        steps = np.stack([found[:, :2], found[:, :2] + STEPS[found[:, 2]]], axis=1)
        pairs, is_own = np.concatenate([steps, gaps]), np.zeros(bits.shape, bool)
        is_own[boxes.moved(boxes.relative_to(box, outer), (1, 1))] = True
        top, left = (each - 1 for each in boxes.corner_of(outer))  # Of `bits`, which is padded.
        for pair in pairs[is_own[tuple(pairs[:, 0].T)]].tolist():
            first, second = ((top + r, left + c, contrast.item(r, c)) for r, c in pair)
            ends = zip((first, second), pair, strict=True)
            yield _Segment((first, second), {end for end, (r, c) in ends if counts[r, c] == 2})


def _gaps(linked: BoolArray, is_missing: BoolArray) -> IntArray:
    """Return the pairs of ends that face each other, each of which is the other's nearest such."""
    ends = np.argwhere(linked.sum(-1) == 1)
    tails, last = ends, np.full(len(ends), -1)
    for _ in range(TAIL):
        onward = linked[tuple(tails.T)] & (np.arange(8) != last[:, None])
        k, goes_on = onward.argmax(1), onward.any(1)
        tails, last = tails + STEPS[k] * goes_on[:, None], np.where(goes_on, (k + 4) % 8, last)
    pairs = spatial.KDTree(ends).query_pairs(WIDEST_HOLE, output_type="ndarray")
    a, b = np.concatenate([pairs, pairs[:, ::-1]]).T
    step, headings = ends[b] - ends[a], ends - tails
    faces = (_cosines(step, headings[a]) > 0.5) & (_cosines(-step, headings[b]) > 0.5)
    is_at_hole = is_missing[tuple((ends[:, None] + STEPS).T)].any(0)
    faces &= (np.hypot(*step.T) <= WIDEST_GAP) | (is_at_hole[a] & is_at_hole[b])
    order = np.lexsort((b, np.hypot(*step.T), a))
    a, b = (each[order][faces[order]] for each in (a, b))
    own, nearest = np.arange(len(ends)), np.arange(len(ends))
    choosers, first = np.unique(a, return_index=True)
    nearest[choosers] = b[first]
    return np.stack([ends, ends[nearest]], axis=1)[(nearest[nearest] == own) & (own < nearest)]


def _cosines(a: IntArray, b: IntArray) -> FloatArray:
    return (a * b).sum(1) / np.maximum(np.hypot(*a.T) * np.hypot(*b.T), 1)
