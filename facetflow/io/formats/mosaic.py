"""Join georeferenced tiles of any format into one image. A later tile's data lies on top."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.inventory import Inventory
from facetflow.io.locations import Location
from facetflow.io.pixels import Pixels
from facetflow.io.source import Source
from facetflow.raster import boxes, dimensions
from facetflow.raster.arrays import Attributes, FloatArray, Window
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.grid import slicing
from facetflow.raster.grid.coordinates import grid_mapping_for, map_coordinates
from facetflow.raster.grid.crs import GRID_MAPPING, crs_name, same_horizontal_crs
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.packing import SOURCE_DTYPE, SOURCE_NODATA, SOURCE_PACKING
from facetflow.raster.units import metres_in

MISALIGNMENT = 0.01  # In pixels; more would need resampling.
CHUNK = 128  # Nominal: a tile's own chunks do not lie on a grid of the mosaic.
Fact = TypeVar("Fact")


class Tile(NamedTuple):
    name: str  # For messages.
    source: Source

    @property
    def transform(self) -> GeoTransform:
        """The map from the tile's columns and rows, which may not be north-up, to the ground."""
        if not (transform := self.source.description.grid.affine):
            raise InputError(f"{self.name} is not georeferenced, so it has no place in a mosaic")
        return transform

    @property
    def size(self) -> tuple[int, int]:
        """Its columns and rows."""
        grid = self.source.description.grid
        return grid.x.size, grid.y.size

    @property
    def rounding(self) -> float:
        """By how many pixels its coordinates may be off, if they are in single precision."""
        grid = self.source.description.grid
        axes = [each.centres.values for each in (grid.y, grid.x) if each.centres is not None]
        rounded = (each for each in axes if each.dtype == np.float32 and np.ptp(each))
        return max((np.spacing(abs(c).max()) * len(c) / np.ptp(c) for c in rounded), default=0.0)

    def covers(self, other: "Tile") -> bool:
        """Return whether all of another tile lies within this one."""
        to_pixels = self.transform.inverse().after(other.transform).matrix
        corners = to_pixels @ [[1, 1], [0, other.size[0]], [0, other.size[1]]]
        return bool(((corners > -0.5) & (corners < np.add(self.size, 0.5)[:, None])).all())

    @property
    def tolerance(self) -> float:
        return MISALIGNMENT + self.rounding


def join(location: Location, tiles: Sequence[Tile]) -> Source:
    """Return the mosaic of the tiles in a folder or an archive, or refuse them if they differ."""
    for tile in tiles[1:]:
        check_alike(tile, tiles[0])
    transform, placed = _lay_out(tiles)
    _check_not_layers(tiles, placed)
    _check_names(tiles)
    leading = tiles[0].source.pixels.shape[:-2]
    shape = (*leading, *boxes.shape_of(boxes.bounding_box(each.box for each in placed)))
    dimensions.check_shape(shape)
    stored = _MosaicArray(tuple(placed), shape, np.result_type(*{p.pixels.dtype for p in placed}))
    files = dict.fromkeys(file for tile in tiles for file in tile.source.files[:1])
    is_listed = any(tile.source.list_chunks for tile in tiles)
    return Source(
        tiles[0].source.location,
        stored,
        chunks=(*tiles[0].source.pixels.chunks[:-2], CHUNK, CHUNK),
        dims=(*tiles[0].source.template.dims[:-2], "y", "x"),
        coords=_coordinates(tiles, transform, shape),
        attrs={**_attributes(tiles), "grid_mapping": GRID_MAPPING},
        encoding=_common_packing(tiles),
        name=tiles[0].source.name,
        files=(location, *files),
        is_mosaic=True,
        list_chunks=functools.partial(_inventory, tiles) if is_listed else None,
    )


def check_alike(tile: Tile, first: Tile) -> None:
    """Raise an error unless two tiles can be parts of one image."""
    ours, theirs = tile.source.description, first.source.description

    def refusal(what: str, *values: object) -> InputError:
        shown = " and ".join(map(str, values))
        return InputError(
            f"{tile.name} and {first.name} differ in {what} ({shown}); warp them first"
        )

    one, other = ours.grid.stated_crs, theirs.grid.stated_crs
    if bool(one) != bool(other) or (one and other and not same_horizontal_crs(one, other)):
        raise refusal("crs", *(each and crs_name(each) for each in (one, other)))
    if (
        one
        and other
        and one is not other
        and one.is_compound
        and other.is_compound
        and one != other
    ):
        raise refusal("vertical crs", crs_name(one), crs_name(other))
    sizes = [np.hypot(*each.transform.matrix[:, 1:]) for each in (tile, first)]
    if (abs(sizes[0] / sizes[1] - 1) * tile.size).max() > tile.tolerance + first.tolerance:
        raise refusal("pixel size", *(f"{x:.6g} x {y:.6g}" for x, y in sizes))
    shapes = tile.source.template.shape[:-2], first.source.template.shape[:-2]
    if shapes[0] != shapes[1]:
        raise refusal("bands", *(" x ".join(map(str, each or [1])) for each in shapes))
    names = ours.bands.names, theirs.bands.names
    if names[0] != names[1] and sorted(names[0]) == sorted(names[1]):
        raise refusal("the order of their bands", *(", ".join(each) for each in names))
    images = tile.source.template, first.source.template
    for dim in set(images[0].dims[:-2]) & set(images[0].coords) & set(images[1].coords):
        if not np.array_equal(images[0][dim], images[1][dim]):
            raise InputError(f"{tile.name} and {first.name} differ in their coordinate {dim}")


@dataclass(frozen=True)
class _Placed:
    """A tile's pixels, and where they lie in the mosaic's plane."""

    pixels: Pixels
    box: Box
    steps: tuple[int, int]  # Along rows and columns; -1 where the tile runs the other way.
    x_comes_first: bool

    def read(self, planes: Box, part: Box) -> FloatArray:
        spans = []
        inside = boxes.relative_to(part, self.box)
        for span, size, step in zip(inside, boxes.shape_of(self.box), self.steps, strict=True):
            spans.append(span if step > 0 else slice(size - span.stop, size - span.start))
        if self.x_comes_first:
            values = self.pixels[(*planes, *spans[::-1])].swapaxes(-1, -2)
        else:
            values = self.pixels[(*planes, *spans)]
        return values[..., :: self.steps[0], :: self.steps[1]]


@dataclass(frozen=True)
class _MosaicArray:
    tiles: tuple[_Placed, ...]
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        window = Window(box, np.full(boxes.shape_of(box), np.nan, self.dtype))
        for tile in self.tiles:
            if boxes.size_of(part := boxes.intersect(tile.box, box[-2:])):
                values = tile.read(box[:-2], part)
                np.copyto(window[(*box[:-2], *part)], values, where=~np.isnan(values))
        return window.values


def _lay_out(tiles: Sequence[Tile]) -> tuple[GeoTransform, list[_Placed]]:
    """Return the mosaic's geotransform, which is north-up unless it is rotated, and its parts."""
    transforms, grid = _around_antimeridian(tiles), tiles[0].transform
    if not grid.is_rotated:
        signs = np.sign([grid.x_per_column, -grid.y_per_row])
        grid = grid.after(GeoTransform(x_per_column=signs[0], y_per_row=signs[1]))
    placed, to_pixels = [], grid.inverse()
    for tile, transform in zip(tiles, transforms, strict=True):
        own = to_pixels.after(transform).matrix
        start, steps = own[:, 0].round(), own[:, 1:].diagonal().round()
        corners = np.array([[1, 1, 1], [0, tile.size[0], 0], [0, 0, tile.size[1]]])
        error = (own - np.column_stack([start, np.diag(steps)])) @ corners
        # The rounding of the first tile's pixel size adds up on the way to this one.
        drift = tiles[0].rounding * abs(start / tiles[0].size).max()
        if abs(error).max() > min(tile.tolerance + tiles[0].rounding + drift, 0.25):
            raise InputError(f"{tile.name} is not on the grid of {tiles[0].name}; warp them first")
        ends = np.sort([start, start + steps * tile.size], axis=0).astype(int)
        box = tuple(slice(*each) for each in ends.T[::-1].tolist())
        is_swapped = tile.source.description.grid.x_comes_first
        placed.append(_Placed(tile.source.pixels, box, (int(steps[1]), int(steps[0])), is_swapped))
    top, left = boxes.corner_of(boxes.bounding_box(each.box for each in placed))
    moved = [replace(each, box=boxes.moved(each.box, (-top, -left))) for each in placed]
    return grid.after(GeoTransform(x=left, y=top)), moved


def _around_antimeridian(tiles: Sequence[Tile]) -> list[GeoTransform]:
    """Return the tiles' geotransforms, with western ones moved by a turn if that joins them."""
    transforms, grid = [tile.transform for tile in tiles], tiles[0].source.description.grid
    if not grid.is_geographic or len(tiles) < 2:
        return transforms
    turn = 360 / grid.degrees_per_unit
    centres = np.array([t.transform.matrix[0] @ [1, *np.divide(t.size, 2)] for t in tiles])
    ordered = np.sort(centres)
    gaps = np.diff(ordered)
    if gaps.max() <= 1.001 * turn / 2:  # The way around is then no shorter.
        return transforms
    is_western = centres <= ordered[gaps.argmax()]
    return [t._replace(x=t.x + turn * west) for t, west in zip(transforms, is_western, strict=True)]


def _check_not_layers(tiles: Sequence[Tile], placed: Sequence[_Placed]) -> None:
    """Point out files that cover the very same ground, as layers of one tile do."""
    seen: dict[Hashable, Tile] = {}
    for tile, each in zip(tiles, placed, strict=True):
        below = seen.setdefault((boxes.corner_of(each.box), boxes.shape_of(each.box)), tile)
        if below is not tile:
            problem = f"{tile.name} covers the same ground as {below.name}, and hides it"
            remedy = "if they are layers, choose one kind with a pattern such as '*_dem.tif'"
            events.emit(events.Advice(f"{problem}; {remedy}"))
            return


def _check_names(tiles: Sequence[Tile]) -> None:
    """Warn of tiles that call their variable, or their bands, by different names."""
    variables = {t.source.name for t in tiles} - {"image"}
    bands = {", ".join(t.source.description.bands.names) for t in tiles} - {""}
    for names in (variables, bands):
        if len(names) > 1:
            one, other = sorted(names)[:2]
            events.emit(events.Advice(f"tiles named {one!r} and {other!r} are joined as one image"))


def _coordinates(tiles: Sequence[Tile], transform: GeoTransform, shape: Shape) -> Coordinates:
    """Return the mosaic's coordinates. What only some of the tiles say holds for all."""
    coords = Coordinates()
    for template in (tile.source.template for tile in reversed(tiles)):
        if template.dims[:-2] == tiles[0].source.template.dims[:-2]:
            leading = set(template.dims[:-2])
            variables = template.coords.variables.items()
            coords |= {k: v for k, v in variables if v.dims and set(v.dims) <= leading}
    grids = [tile.source.description.grid for tile in tiles]
    grid = max(grids, key=lambda each: bool(each.vertical_axis))
    stated = grid.mapping.get("crs_wkt") if grid.crs else None
    wkt = stated or (grid.stated_crs.to_wkt() if grid.stated_crs else None)
    coords |= map_coordinates(grid_mapping_for(wkt, transform), shape)
    for dim in {"y", "x"} & set(coords) if grid.y.units and not wkt else ():
        coords[dim].attrs["units"] = grid.y.units
    if any(slicing.RPCS in each.mapping for each in grids):
        events.emit(events.Advice("the RPCs of the tiles are left out of their mosaic"))
    return coords


def _attributes(tiles: Sequence[Tile]) -> Attributes:
    """Return the attributes in which no two tiles differ; refuse tiles of different quantities."""
    units = _declared(tiles, lambda each: each.description.height_units, "units", metres_in)
    _declared(tiles, lambda each: each.description.is_depth or None, "positive down", bool)
    attrs: dict[Hashable, object] = {}
    differing = {SOURCE_DTYPE, SOURCE_NODATA}
    for each in (tile.source.template.attrs for tile in tiles):
        differing |= {k for k, v in each.items() if str(attrs.setdefault(k, v)) != str(v)}
    common = {name: value for name, value in attrs.items() if name not in differing}
    if units and "units" in attrs:
        common["units"] = units
    types = {tile.source.attrs.get(SOURCE_DTYPE, "f8") for tile in tiles}
    if (dtype := np.result_type(*types)).kind in "iu":
        common[SOURCE_DTYPE] = dtype.name
        marks = {tile.source.attrs.get(SOURCE_NODATA) for tile in tiles}
        common |= {SOURCE_NODATA: marks.pop()} if len(marks) == 1 and None not in marks else {}
    return common


def _declared(
    tiles: Sequence[Tile],
    fact: Callable[[Source], Fact | None],
    what: str,
    meaning: Callable[[Fact], object],
) -> Fact | None:
    """Return what the tiles declare. Warn of those that do not, and refuse a contradiction."""
    facts = {tile.name: fact(tile.source) for tile in tiles}
    found = sorted({each for each in facts.values() if each}, key=str)
    if len({meaning(each) or each for each in found}) > 1:
        raise InputError(f"the tiles differ in {what} ({', '.join(map(str, found))}); convert them")
    if found and (silent := next((name for name, each in facts.items() if not each), None)):
        said = what if found == [True] else f"the {what} {found[0]!r}"
        advice = f"only some tiles declare {said}, which is taken to hold for {silent} too"
        events.emit(events.Advice(advice))
    return next(iter(found), None)


def _common_packing(tiles: Sequence[Tile]) -> Attributes:
    first, *others = (tile.source.encoding for tile in tiles)
    is_shared = all(each.get(SOURCE_PACKING) == first.get(SOURCE_PACKING) for each in others)
    return {name: value for name, value in first.items() if is_shared or name != SOURCE_PACKING}


def _inventory(tiles: Sequence[Tile]) -> Inventory:
    """List tiles of which some are folders of chunks."""
    parts = [tile.source.inventory() for tile in tiles]
    digest = hashlib.sha256(repr([each.digest for each in parts]).encode()).hexdigest()
    count, shows_changes = sum(p.file_count for p in parts), all(p.shows_changes for p in parts)
    return Inventory(digest, digest, count, shows_changes)
