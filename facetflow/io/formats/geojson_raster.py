"""Read a GeoJSON file as a raster on an image's grid."""

import functools
import hashlib
import json
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from facetflow.errors import InputError, JobError
from facetflow.io.locations import Location
from facetflow.io.source import Source
from facetflow.raster.arrays import FloatArray, JsonObject
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.grid.grid import Grid
from facetflow.raster.placing import Placing
from facetflow.raster.shapes import Path, Shapes

ENDINGS = (".geojson", ".json")
LONGITUDE_AND_LATITUDE = "OGC:CRS84"  # The CRS of a file that names none, by RFC 7946.


@dataclass(frozen=True)
class GeoJsonRaster:
    """An array of the image's plane. It pickles as a path, and each process reads the file once.

    It holds the `mask` of the shapes, or with `as_lines` the bits of their `lines`.
    """

    location: Location = field(compare=False)
    placing: Placing = field(compare=False)
    digests: tuple[str, str]  # Of the file, and of the grid.
    as_lines: bool = field(default=False, compare=False)
    ndim = 2

    @classmethod
    def open(cls, location: Location, grid: Grid, as_lines: bool = False) -> "GeoJsonRaster":
        """Read the file, or raise `InputError`."""
        if (content := location.read()) is None:
            raise InputError(f"{location} does not exist")
        placing = Placing.on(grid)
        raster = cls(
            location, placing, (_digest(content), _digest(pickle.dumps(placing))), as_lines
        )
        _read_shapes(raster)
        return raster

    @property
    def shapes(self) -> Shapes:
        return _read_shapes(self)

    @property
    def shape(self) -> Shape:
        return self.placing.placement.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.uint8 if self.as_lines else bool)

    def as_source(self) -> Source:
        """Describe it as one of the things that a job reads."""
        return Source(self.location, self, (1, 1), ("y", "x"), files=[self.location])

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.shapes.lines(box) if self.as_lines else self.shapes.mask(box)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@functools.lru_cache(maxsize=4)
def _read_shapes(raster: GeoJsonRaster) -> Shapes:
    location, content = raster.location, raster.location.read() or b""
    if _digest(content) != raster.digests[0]:
        raise JobError(f"{location} has changed since it was opened")
    try:
        document = json.loads(content)
        paths, named = list(_paths(document)), document.get("crs")
        crs = named and str(named["properties"].get("name") or named["properties"]["code"])
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        reason = f"the member {error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{location} is not valid GeoJSON: {reason}") from None
    is_in_degrees = all((abs(each.points) <= (540, 90)).all() for each in paths)
    if raster.placing.wkt and not (crs or is_in_degrees):
        raise InputError(
            f"{location} names no CRS, and its coordinates are not longitudes and latitudes; "
            "give it a crs member, as ogr2ogr -a_srs does"
        )
    return Shapes(list(raster.placing.placed(paths, crs or LONGITUDE_AND_LATITUDE)), raster.shape)


def _paths(item: JsonObject | None) -> Iterator[Path]:
    """Yield the points, lines and rings of any GeoJSON object."""
    if item is None:  # A feature without a place.
        return
    kind = item["type"]
    if members := {"FeatureCollection": "features", "GeometryCollection": "geometries"}.get(kind):
        for each in item[members]:
            yield from _paths(each)
    elif kind == "Feature":
        yield from _paths(item["geometry"])
    elif (single := str(kind).removeprefix("Multi")) not in ("Point", "LineString", "Polygon"):
        raise ValueError(f"the type {kind!r:.40} is unknown")
    else:
        for part in filter(None, [item["coordinates"]] if single == kind else item["coordinates"]):
            if single != "Polygon":
                yield Path(_points([part] if single == "Point" else part))
                continue
            for number, ring in enumerate(part):
                yield Path(_points([*ring, ring[0]]), -1 if number else 1)


def _points(positions: list[list[float]]) -> FloatArray:
    """Return x and y, without any heights."""
    points = np.array([(each[0], each[1]) for each in positions], float)
    if points.ndim != 2 or not np.isfinite(points).all():
        raise ValueError("a position must be a list of finite numbers")
    return points
