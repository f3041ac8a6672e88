"""Write lines as a GeoJSON feature collection, one at a time."""

import re
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

import numpy as np

from facetflow import strict_json
from facetflow.errors import InputError, TargetExistsError
from facetflow.io import local_files

if TYPE_CHECKING:
    from pyproj import CRS

BEGINNING = re.compile(
    rb'\{"type": "FeatureCollection", ("crs": .*, )?"features": \[\r?\n'
    rb'(\]\}|\{"type": "Feature", "properties": \{.*\}, "geometry": \{"type": "LineString")'
)


class Line(NamedTuple):
    points: np.ndarray  # One row (x, y) for each.
    properties: Mapping[str, object]


def write_lines(lines: Iterable[Line], crs: "CRS | None", target: Path, overwrite: bool) -> int:
    """Write the file whole or not at all, and return the number of lines."""
    if target.suffix.lower() not in (".geojson", ".json"):
        raise InputError(f"end the name of {target} in .geojson")
    if target.exists() and not _is_ours(target):
        raise TargetExistsError(f"{target} exists and is not a file of contours; choose another")
    if target.exists() and not overwrite:
        raise TargetExistsError(f"{target} exists; pass overwrite to replace it")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("x", encoding="utf-8") as file:
            count = _write_collection(lines, crs, file)
        local_files.flush([partial], partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return count


def _write_collection(lines: Iterable[Line], crs: "CRS | None", file: TextIO) -> int:
    file.write('{"type": "FeatureCollection", ')
    if crs:
        named = {"type": "name", "properties": {"name": _name(crs)}}
        file.write(f'"crs": {strict_json.dumps(named)}, ')
    file.write('"features": [')
    count = 0
    for line in lines:
        geometry = {"type": "LineString", "coordinates": line.points.tolist()}
        feature = {"type": "Feature", "properties": line.properties, "geometry": geometry}
        file.write(("," if count else "") + "\n" + strict_json.dumps(feature))
        count += 1
    file.write("\n]}\n")
    return count


def _is_ours(path: Path) -> bool:
    """Return whether a file begins just as `_write_collection` lays one out."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return BEGINNING.match(file.read(2**16)) is not None


def _name(crs: "CRS") -> str:
    code = crs.to_authority()
    return "urn:ogc:def:crs:{}::{}".format(*code) if code else crs.to_wkt()
