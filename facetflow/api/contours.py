"""Write the contours of `decompose` as GeoJSON lines, reading a piece of the raster at a time."""

import json
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from facetflow.errors import InputError, TargetExistsError
from facetflow.io import reading
from facetflow.kernels.contours import STEPS
from facetflow.raster import boxes, conventions
from facetflow.raster.grid.geotransform import realigned
from facetflow.raster.grid.spacing import crs_of, map_positions

PIECE = 2048
Pixel = tuple[int, int]


def contours(
    result: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> int:
    """Write the `contours` output of `decompose` as GeoJSON, and return the number of lines.

    Lines run through pixel centres, in the image's own coordinates; without any, x is the column
    and y the row. Each has its plane's indices as properties. `overwrite` replaces GeoJSON only.
    """
    if isinstance(result, str | os.PathLike):
        result = reading.open(result, "contours")
    links = result.get("contours") if isinstance(result, xr.Dataset) else result
    if not isinstance(links, xr.DataArray):
        raise InputError("the result has no contours; ask decompose for that output")
    links = links.transpose(*conventions.plane_last(links.dims, links.coords))
    links = links.assign_coords(realigned(links))
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".geojson", ".json"):
        raise InputError(f"end the name of {target} in .geojson")
    if target.exists() and not overwrite:
        raise TargetExistsError(f"{target} exists; pass overwrite to replace it")
    header: dict[str, Any] = {"type": "FeatureCollection"}
    if crs := crs_of(links):
        name = (
            "urn:ogc:def:crs:{}::{}".format(*code) if (code := crs.to_authority()) else crs.to_wkt()
        )
        header["crs"] = {"type": "name", "properties": {"name": name}}
    count, partial = 0, target.with_name(f"{target.name}.partial")
    with partial.open("w", encoding="utf-8") as file:
        file.write(json.dumps(header)[:-1] + ', "features": [')
        for plane in np.ndindex(links.shape[:-2]):
            for line in _lines(links[plane].data):
                points = np.transpose(map_positions(links, *np.transpose(line))).tolist()
                feature = {
                    "type": "Feature",
                    "properties": dict(zip(map(str, links.dims), plane, strict=False)),
                    "geometry": {"type": "LineString", "coordinates": points},
                }
                file.write(("," if count else "") + "\n" + json.dumps(feature))
                count += 1
        file.write("\n]}\n")
    partial.replace(target)
    return count


def _lines(links: Any) -> Iterator[list[Pixel]]:
    """Join steps into lines, and let go of each as soon as neither of its ends can grow."""
    growing: dict[Pixel, deque[Pixel]] = {}
    for ends, passing in _steps(links):
        first, second = (growing.pop(end, deque([end])) for end in ends)
        if first is second:
            yield [*first, first[0]]
            continue
        if len(first) < len(second):
            first, second, ends = second, first, ends[::-1]
        ordered = second if second[0] == ends[1] else reversed(second)
        (first.extend if first[-1] == ends[0] else first.extendleft)(ordered)
        open_ends = [end for end in (first[0], first[-1]) if end in growing or end in passing]
        growing |= dict.fromkeys(open_ends, first)
        if not open_ends:
            yield list(first)


def _steps(links: Any) -> Iterator[tuple[tuple[Pixel, Pixel], set[Pixel]]]:
    """Yield each link once, with those of its two pixels that have exactly one other link.

    Cells are traced apart, so at their borders a link counts if either of its pixels has it.
    """
    for box in boxes.cells(boxes.whole(links.shape), (PIECE, PIECE)):
        held = boxes.widen(box, 2, links.shape)
        bits = np.pad(np.nan_to_num(np.asarray(links[held])).astype(np.uint8), 1)
        bits[bits == 255] = 0
        linked = []
        for k, step in enumerate(STEPS):
            beyond = np.roll(bits, -step, (0, 1))
            linked.append((bits > 0) & (beyond > 0) & ((bits >> k | beyond >> (k + 4) % 8) & 1 > 0))
        through, corner = np.sum(linked, axis=0) == 2, np.array(boxes.corner_of(held)) - 1
        core = boxes.moved(boxes.within(box, held), (1, 1))
        for *pixel, k in np.argwhere(np.stack(linked[:4], axis=-1)[core]):
            here = np.add(pixel, boxes.corner_of(core))
            pair = [
                (tuple((at + corner).tolist()), through[tuple(at)])
                for at in (here, here + STEPS[k])
            ]
            yield (pair[0][0], pair[1][0]), {end for end, passes in pair if passes}
