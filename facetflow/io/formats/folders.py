"""Read a folder or a glob of tiles as one mosaic."""

import glob
from collections.abc import Callable
from dataclasses import replace

from facetflow import events
from facetflow.errors import InputError, SourceNotFoundError
from facetflow.io.formats import mosaic, tile_names
from facetflow.io.formats.mosaic_tiles import Tile
from facetflow.io.formats.tile_names import ESRI_HEADER, TileNames
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source

FindSource = Callable[[Location, ReadOptions], Source]


def read(location: Location, options: ReadOptions, find_source: FindSource) -> Source:
    """Describe the mosaic. `find_source` opens one tile, whatever its format."""
    folder, names = _list(location)
    if not names.certain:
        raise SourceNotFoundError(f"{location} is no Zarr store, and holds no raster tiles")

    def tile(name: str) -> Tile:
        return Tile.of(str(folder / name), find_source(folder / name, replace(options, axes=None)))

    tiles = {name: tile(name) for name in names.certain}
    for name in names.possible:
        try:
            found = tile(name)
            found.check_fits(tiles[names.certain[0]])
            if hidden := next(filter(found.covers, tiles.values()), None):
                raise InputError(f"it would hide {hidden.name}")
            tiles[name] = found
        except InputError as error:
            events.emit(events.Advice(f"{name} is left out of the mosaic: {error}"))
    return mosaic.join(location, [tiles[name] for name in sorted(tiles)])


def _list(location: Location) -> tuple[Location, TileNames]:
    """Return a folder, and the paths of the tiles from there."""
    if location.exists():
        names = location.children()
        grids = [f"{name}/{ESRI_HEADER}" for name in names if "." not in name]
        return location, tile_names.among(names + [g for g in grids if (location / g).is_there()])
    # The folders that exist are names, whatever letters they hold. Only the rest is a pattern.
    root = next(each for each in location.path.parents if each.is_dir())
    pattern = str(location.path.relative_to(root))
    found = (root / each for each in glob.glob(pattern, root_dir=root, recursive=True))  # noqa: PTH207
    names = [
        each.relative_to(root).as_posix()
        for each in found
        if each.is_file() or each.suffix == ".zarr" or (each / ESRI_HEADER).is_file()
    ]
    return Location(str(root)), tile_names.among(names, were_asked_for=True)
