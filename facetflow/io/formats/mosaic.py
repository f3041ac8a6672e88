"""Join georeferenced tiles of any format into one image. A later tile's data lies on top."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats.mosaic_layout import Placed, lay_out
from facetflow.io.formats.mosaic_tiles import Tile
from facetflow.io.inventory import Inventory, inventory_of_files, inventory_of_parts
from facetflow.io.locations import Location
from facetflow.io.pickled_once import ListPickledOnce, PickledOnce
from facetflow.io.source import Resolution, Source
from facetflow.io.stored_parts import PartList
from facetflow.raster import boxes, dimensions
from facetflow.raster.arrays import Attributes, Window
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import Coordinates
from facetflow.raster.grid.coordinates import grid_mapping_for, map_coordinates
from facetflow.raster.grid.crs import GRID_MAPPING
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.packing import SOURCE_DTYPE, SOURCE_NODATA, SOURCE_PACKING, shared_packing
from facetflow.raster.units import metres_in
from facetflow.tiling.read_ahead import map_ahead

CHUNK = 128  # Nominal: a tile's own chunks do not lie on a grid of the mosaic.
FILES_AT_ONCE = 4  # Of a server, for one box.


def join(location: Location, tiles: Sequence[Tile], resolution: Resolution = None) -> Source:
    """Return the mosaic of the tiles in a folder or an archive, or refuse them if they differ."""
    first = tiles[0]
    for tile in tiles[1:]:
        tile.check_fits(first, in_pixel_size=not resolution)
    transform, placed = lay_out(tiles, resolution)
    parts = [each.box for each in placed]
    plane = boxes.shape_of(boxes.bounding_box(parts))
    dimensions.check_shape(shape := (*first.pixels.shape[:-2], *plane))
    _warn_of_layers(placed)
    _warn_of_names(tiles)
    dtype = np.result_type(*{tile.pixels.dtype for tile in tiles})
    files = dict.fromkeys(file for tile in tiles for file in tile.files)
    is_listed = any(tile.list_chunks for tile in tiles)
    listed = PartList([e.name for e in placed], parts, [e.coarseness for e in placed])
    at_once = min(first.pixels.location.requests_at_once, FILES_AT_ONCE)
    stored = _MosaicArray(PickledOnce((placed, listed)), shape, dtype, at_once)
    return Source(
        first.pixels.location,
        stored,
        chunks=(*first.pixels.chunks[:-2], CHUNK, CHUNK),
        dims=(*first.leading_dims, "y", "x"),
        coords=_coordinates(tiles, transform, shape),
        attrs={**_attributes(tiles), "grid_mapping": GRID_MAPPING},
        encoding=_common_packing(tiles),
        name=first.variable,
        files=ListPickledOnce([location, *files]),
        further_files=[file for tile in tiles for file in tile.further_files],
        is_composite=True,
        levels=min(tile.levels for tile in tiles),
        list_chunks=functools.partial(_inventory, tiles) if is_listed else None,
        coverage=Occupancy.of_mosaic(shape, parts),
        stored_parts=stored,
        resolution=resolution,
    )


@dataclass(frozen=True)
class _MosaicArray:
    tiles: PickledOnce[tuple[list[Placed], PartList]]
    shape: Shape
    dtype: np.dtype
    files_at_once: int

    @property
    def listed(self) -> PartList:
        return self.tiles.value[1]

    def read(self, number: int, box: Box) -> np.ndarray:
        return self.tiles.value[0][number].read(box).astype(self.dtype, copy=False)

    def __getitem__(self, box: Box) -> np.ndarray:
        window = Window(box, np.full(boxes.shape_of(box), np.nan, self.dtype))
        found = self.listed.meeting(box)
        read = map_ahead(lambda each: self.read(*each), found, self.files_at_once)
        for values, (_, part) in zip(read, found, strict=True):
            np.copyto(window[part], values, where=~np.isnan(values))
        return window.values


def _warn_of_layers(placed: Sequence[Placed]) -> None:
    """Point out files that cover the very same ground, as layers of one tile do."""
    seen: dict[Hashable, Placed] = {}
    for tile in placed:
        ground = boxes.corner_of(tile.box), boxes.shape_of(tile.box), tile.coarseness
        below = seen.setdefault(ground, tile)
        if below is not tile:
            problem = f"{tile.name} covers the same ground as {below.name}, and hides it"
            remedy = "if they are layers, choose one kind with a pattern such as '*_dem.tif'"
            events.emit(events.Advice(f"{problem}; {remedy}"))
            return


def _warn_of_names(tiles: Sequence[Tile]) -> None:
    """Warn of tiles that call their variable, or their bands, by different names."""
    variables = {t.variable for t in tiles} - {"image"}
    bands = {", ".join(t.band_names) for t in tiles} - {""}
    for names in (variables, bands):
        if len(names) > 1:
            one, other = sorted(names)[:2]
            events.emit(events.Advice(f"tiles named {one!r} and {other!r} are joined as one image"))


def _coordinates(tiles: Sequence[Tile], transform: GeoTransform, shape: Shape) -> Coordinates:
    """Return the mosaic's coordinates. What only some of the tiles say holds for all."""
    coords, first = Coordinates(), tiles[0]
    for tile in reversed(tiles):
        coords |= tile.leading_coords if tile.leading_dims == first.leading_dims else {}
    crs = next((tile.crs for tile in tiles if tile.crs and tile.crs.is_compound), first.crs)
    wkt = None
    if crs is not None:
        wkt = crs.srs if "[" in crs.srs else crs.to_wkt()  # The tiles' own text, if that is WKT.
    coords |= map_coordinates(grid_mapping_for(wkt, transform), shape)
    if first.axis_units and not crs and not transform.is_rotated:
        coords["y"].attrs["units"] = coords["x"].attrs["units"] = first.axis_units
    if any(tile.has_rpcs for tile in tiles):
        events.emit(events.Advice("the RPCs of the tiles are left out of their mosaic"))
    return coords


def _attributes(tiles: Sequence[Tile]) -> Attributes:
    """Return the attributes in which no two tiles differ; refuse tiles in different units."""
    attrs: dict[Hashable, object] = {}
    differing = {SOURCE_DTYPE, SOURCE_NODATA}
    for tile in tiles:
        differing |= {k for k, v in tile.attrs.items() if str(attrs.setdefault(k, v)) != str(v)}
    common = {name: value for name, value in attrs.items() if name not in differing}
    if units := sorted({tile.height_units for tile in tiles if tile.height_units}):
        if len({metres_in(each) or each for each in units}) > 1:
            raise InputError(f"the tiles differ in units ({', '.join(units)}); convert them first")
        _warn_unless_all(f"the unit {units[0]!r}", [t for t in tiles if not t.height_units])
        common |= {"units": units[0]} if "units" in attrs else {}
    if any(tile.is_depth for tile in tiles):
        if "positive" in differing:
            raise InputError("some tiles hold heights and others depths; convert them first")
        _warn_unless_all("depths", [tile for tile in tiles if not tile.is_depth])
    types = {tile.attrs.get(SOURCE_DTYPE, "f8") for tile in tiles}
    if (dtype := np.result_type(*types)).kind in "iu":
        common[SOURCE_DTYPE] = dtype.name
        marks = {tile.attrs.get(SOURCE_NODATA) for tile in tiles}
        common |= {SOURCE_NODATA: marks.pop()} if len(marks) == 1 and None not in marks else {}
    return common


def _warn_unless_all(declared: str, others: Sequence[Tile]) -> None:
    if others:
        advice = f"only some tiles declare {declared}, which is taken to hold for {others[0].name}"
        events.emit(events.Advice(f"{advice} too"))


def _common_packing(tiles: Sequence[Tile]) -> Attributes:
    first = {name: value for name, value in tiles[0].encoding.items() if name != SOURCE_PACKING}
    return {**first, **shared_packing([tile.encoding for tile in tiles])}


def _inventory(tiles: Sequence[Tile]) -> Inventory:
    """List tiles of which some are folders of chunks."""
    parts = [t.list_chunks() if t.list_chunks else inventory_of_files(t.files) for t in tiles]
    return inventory_of_parts(parts)
