"""Write lines as a GeoJSON feature collection, one at a time."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from facetflow.errors import InputError, TargetExistsError

if TYPE_CHECKING:
    from pyproj import CRS


class Line(NamedTuple):
    points: np.ndarray  # One row (x, y) for each.
    properties: Mapping[str, int]


def write_lines(lines: Iterable[Line], crs: "CRS | None", target: Path, overwrite: bool) -> int:
    """Write the file whole or not at all, and return the number of lines."""
    if target.suffix.lower() not in (".geojson", ".json"):
        raise InputError(f"end the name of {target} in .geojson")
    if target.exists() and not overwrite:
        raise TargetExistsError(f"{target} exists; pass overwrite to replace it")
    count, partial = 0, target.with_name(f"{target.name}.partial")
    with partial.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", ')
        if crs:
            named = {"type": "name", "properties": {"name": _name(crs)}}
            file.write(f'"crs": {json.dumps(named)}, ')
        file.write('"features": [')
        for line in lines:
            geometry = {"type": "LineString", "coordinates": line.points.tolist()}
            feature = {"type": "Feature", "properties": line.properties, "geometry": geometry}
            file.write(("," if count else "") + "\n" + json.dumps(feature))
            count += 1
        file.write("\n]}\n")
    partial.replace(target)
    return count


def _name(crs: "CRS") -> str:
    code = crs.to_authority()
    return "urn:ogc:def:crs:{}::{}".format(*code) if code else crs.to_wkt()
