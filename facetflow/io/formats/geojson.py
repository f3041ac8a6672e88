"""Write a GeoJSON feature collection, one feature at a time."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, TextIO

from facetflow import strict_json
from facetflow.errors import InputError
from facetflow.io import local_files

if TYPE_CHECKING:
    from pyproj import CRS

ENDINGS = ".geojson", ".json"
BEGINNING = (  # Of a file as `_write_collection` lays it out.
    rb'\{"type": "FeatureCollection", ("crs": .*, )?"features": \[\r?\n'
    rb'(\]\}|\{"type": "Feature", "properties": \{.*\}, "geometry": \{"type": "%s")'
)
GEOMETRIES = {"contours": b"LineString", "regions": b"(Multi)?Polygon"}


class Feature(NamedTuple):
    geometry: Literal["LineString", "Polygon", "MultiPolygon"]
    coordinates: Sequence[object]  # Lists of [x, y], nested as the geometry has them.
    properties: Mapping[str, object]


def write_features(
    features: Iterable[Feature], crs: "CRS | None", target: Path, kind: str, overwrite: bool
) -> int:
    """Write a file of contours or of regions, and return the number of features."""
    if target.suffix.lower() not in ENDINGS:
        raise InputError(f"end the name of {target} in .geojson")
    write = functools.partial(_write_collection, features, crs)
    return local_files.write_text(target, write, kind, BEGINNING % GEOMETRIES[kind], overwrite)


def _write_collection(features: Iterable[Feature], crs: "CRS | None", file: TextIO) -> int:
    file.write('{"type": "FeatureCollection", ')
    if crs:
        named = {"type": "name", "properties": {"name": _name(crs)}}
        file.write(f'"crs": {strict_json.dumps(named)}, ')
    file.write('"features": [')
    count = 0
    for each in features:
        geometry = {"type": each.geometry, "coordinates": each.coordinates}
        feature = {"type": "Feature", "properties": each.properties, "geometry": geometry}
        file.write(("," if count else "") + "\n" + strict_json.dumps(feature))
        count += 1
    file.write("\n]}\n")
    return count


def _name(crs: "CRS") -> str:
    code = crs.to_authority()
    return "urn:ogc:def:crs:{}::{}".format(*code) if code else crs.to_wkt()
