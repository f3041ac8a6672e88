"""`info`: what a source or a result holds, and what about it may cause trouble."""

import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from facetflow.errors import AmbiguousError, UnfinishedWarning
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.io.source import Request, Source
from facetflow.raster import boxes, conventions
from facetflow.raster.grid.spacing import Grid, crs_of
from facetflow.tiling.sampling import sample_plane

HOLE_SHARE = 0.002
SMALL_CHUNK, LARGE_CHUNK, WIDE_STRIP = 64 * 64, 8192 * 8192, 16_384


def any_image(location: Location, request: Request) -> Source:
    """Open the image asked for, or the first of several, whether it is finished or not."""
    with warnings.catch_warnings(action="ignore", category=UnfinishedWarning):
        try:
            return find_source(location, request)
        except AmbiguousError as error:
            return find_source(location, replace(request, variable=error.choices[0]))


def info(location: Location, request: Request) -> dict[str, Any]:
    """Return the facts as plain data."""
    source = any_image(location, request)
    image = source.lazy(-1)
    ground, crs = Grid.of(image), crs_of(image)
    steps = [(ground.x_by_column, ground.y_by_column), (ground.x_by_row, ground.y_by_row)]
    names = next((c for c in image.coords.values() if c.ndim == 1 and c.dtype.kind in "OUT"), None)
    facts = {
        "variable": source.name,
        "variables": list(source.siblings) if len(source.siblings) > 1 else None,
        "shape": {str(dim): size for dim, size in image.sizes.items()},
        "channels": None if names is None else names.values.tolist(),
        "chunks": list(source.pixels.chunks),
        "levels": source.levels,
        "type": source.stored.dtype.name,
        "nodata": list(dict.fromkeys(source.packing.nodata)),
        "units": image.attrs.get("units"),
        "crs": crs and " + ".join(map(_crs_name, crs.sub_crs_list or [crs])),
        "pixel_size": [float(np.mean(np.hypot(*each))) for each in steps]
        if ground.mapped
        else None,
        "pixel_unit": "degree" if ground.ellipsoid else ground.units if ground.mapped else None,
    }
    if "facetflow_format" in source.notes:
        facts["finished"] = bool(int(source.notes["facetflow_finished"]))
        facts["recipe"] = json.loads(source.notes.get(conventions.STEPS_ATTRIBUTE, "[]"))
    plane = boxes.corner_of(boxes.middle_plane(boxes.whole(image.shape)))[:-2]
    patches = sample_plane(source.pixels, plane, source.take_inventory().may_hold_data)
    return facts | {"warnings": [*_likely_holes(source, patches), *_slow_layouts(source)]}


def _crs_name(crs: Any) -> str:
    return ":".join(crs.to_authority() or ()) or str(crs.name)


def _likely_holes(source: Source, patches: NDArray[Any]) -> Iterator[str]:
    """A mark for holes is common, lies at an end of the range, and is 0 or far from the rest."""
    values, counts = np.unique(patches[np.isfinite(patches)].astype(float), return_counts=True)
    for end, inward in ((0, 1), (-1, -2)) if len(values) > 8 else ():
        rest = np.ptp(np.delete(values, end))
        apart = abs(values[end] - values[inward]) > rest / 2
        piled = values[end] == 0 and counts[end] > 3 * counts[inward]
        if apart or (piled and counts[end] > HOLE_SHARE * counts.sum()):
            stored = (values[end] - source.packing.offset) / source.packing.scale
            yield (
                f"{counts[end] / counts.sum():.1%} of a sample is exactly {stored:.9g}, which may "
                f"mark holes; if so, pass --nodata {stored:.9g}"
            )


def _slow_layouts(source: Source) -> Iterator[str]:
    shape, chunks = source.pixels.shape, source.pixels.chunks
    size, count = math.prod(chunks), math.prod(boxes.counts(shape, chunks))
    if chunks[-1] > WIDE_STRIP and chunks[-2] < 64:
        yield "it is stored in long strips, so every tile decodes whole rows; tiles read faster"
    elif 1 < size < SMALL_CHUNK and count > 10_000:
        yield f"its {count:,} chunks are tiny; about 512 x 512 reads much faster"
    elif size > LARGE_CHUNK:
        yield "its chunks are so large that each worker needs much memory to decode one"


def as_text(facts: dict[str, Any]) -> str:
    """Lay the facts out for a person."""
    shown = {name: value for name, value in facts.items() if name not in ("warnings", "pixel_unit")}
    shown["shape"] = " x ".join(f"{size} ({dim})" for dim, size in facts["shape"].items())
    shown["chunks"] = " x ".join(map(str, facts["chunks"]))
    shown["nodata"] = ", ".join(map(str, facts["nodata"])) or "none but NaN"
    for name in ("variables", "channels"):
        shown[name] = ", ".join(map(str, facts[name] or ())) or None
    if facts["pixel_size"]:
        shown["pixel_size"] = " x ".join(f"{each:.6g}" for each in facts["pixel_size"])
        shown["pixel_size"] += f" {facts['pixel_unit'] or ''}"
    if "finished" in facts:
        shown["finished"] = "yes" if facts["finished"] else "no; run the same command to finish it"
        shown["recipe"] = f"\n{'':11}".join(map(json.dumps, facts["recipe"])) or None
    lines = [
        f"{name.replace('_', ' '):10} {value}" for name, value in shown.items() if value is not None
    ]
    return "\n".join([*lines, *(f"{'warning':10} {each}" for each in facts["warnings"])])
