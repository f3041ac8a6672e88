"""Read a folder or a glob as one image: a mosaic of tiles or camera positions, or a stack."""

import functools
import itertools
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow import events
from facetflow.errors import AmbiguousError, InputError, SourceNotFoundError
from facetflow.io import globs
from facetflow.io.formats import mosaic, slice_names, slices, tile_names, unread
from facetflow.io.formats.alike_tiles import open_tiles
from facetflow.io.formats.mosaic_tiles import Tile
from facetflow.io.formats.slices import FindSource, OpenFile
from facetflow.io.formats.tile_names import ESRI_HEADER, TileNames
from facetflow.io.formats.zarr.hierarchy import is_zarr
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Resolution, Source
from facetflow.raster.grid.grid import Grid
from facetflow.tiling.read_ahead import map_ahead


def read(location: Location, options: ReadOptions, find_source: FindSource) -> Source:
    """Describe the image. `find_source` opens one file, whatever its format."""
    folder, names = _list(location)
    if not names.pictures:
        unread.check_folder(location)
        raise SourceNotFoundError(f"{location} is no Zarr store, and holds no raster tiles")
    of_file = replace(options, axes=None, resolution=None)
    open_file = functools.partial(find_source, options=of_file)  # type: ignore[call-arg]
    likely = slice_names.longest_series(names.certain or names.pictures)
    # A lone file of a usual format, such as a preview, does not outrank a series of another.
    candidates = names.certain if len(likely) > 1 and names.certain else names.pictures

    def as_positions() -> Source | None:
        from facetflow.io.formats import positions

        return positions.join(location, folder, candidates, options, find_source)

    try:
        if _are_slices([folder / name for name in likely], open_file):
            # What can be a stack is one, unless a resolution asks for a mosaic.
            found = as_positions() if options.resolution else None
            return found or slices.stack(location, folder, candidates, open_file)
    except (slice_names.NoStackError, AmbiguousError):
        if found := as_positions():
            return found
        raise
    return _mosaic(location, folder, names, open_file, options.resolution)


def separate_images(location: Location) -> tuple[Location, list[str]]:
    """Return a folder, and the paths from there of the images that a batch takes one by one."""
    if is_zarr(location) or ((info := location.info()) and info.is_file):
        return location.parent, [location.name]
    folder, names = _list(location)
    paths = sorted({*names.pictures, *names.possible})
    if folder == location and (others := tile_names.unknown(set(folder.children()) - set(paths))):
        named = f"{others[0]}{f' and {len(others) - 1} more' if others[1:] else ''}"
        events.advise([f"the batch leaves out {named}; to take such files, name them with a glob"])
    return folder, paths


def _are_slices(files: Sequence[Location], open_file: OpenFile) -> bool:
    """Return whether the files lack a place on a map, or beside each other."""
    places = set()
    for file in dict.fromkeys([*files[:2], files[-1]]):
        with events.redirect(events.Advice, events.ignore):  # It is opened again.
            grid = open_file(file).description.grid
        if grid.mapping or grid.is_geographic:
            return False
        places.add(grid.affine and _first_centre(grid))
    return len(places) == 1 or None in places


def _first_centre(grid: Grid) -> tuple[float, ...]:
    return tuple(float(axis.centres[0]) for axis in (grid.y, grid.x) if axis.centres is not None)


def _mosaic(
    location: Location,
    folder: Location,
    names: TileNames,
    open_file: OpenFile,
    resolution: Resolution,
) -> Source:
    tiles = open_tiles(folder, names.certain or names.pictures, open_file)
    corners = np.array([each.corners for each in tiles.values()])
    for name in names.possible:
        try:
            found = Tile.of(str(folder / name), open_file(folder / name))
            found.check_fits(next(iter(tiles.values())), in_pixel_size=not resolution)
            if (hidden := found.covers(corners)).any():
                raise InputError(f"it would hide {list(tiles.values())[hidden.argmax()].name}")
            tiles[name], corners = found, np.concatenate([corners, [found.corners]])
        except InputError as error:
            events.emit(events.Advice(f"{name} is left out of the mosaic: {error}"))
    return mosaic.join(location, [tiles[name] for name in sorted(tiles)], resolution)


def _list(location: Location) -> tuple[Location, TileNames]:
    """Return a folder, and the paths of the tiles from there."""
    if location.exists():
        names = location.children()
        grids = [f"{name}/{ESRI_HEADER}" for name in names if "." not in name]
        are_there = map_ahead(lambda g: (location / g).is_there(), grids, location.requests_at_once)
        return location, tile_names.among([*names, *itertools.compress(grids, are_there)])
    # The folders that exist are names, whatever letters they hold. Only the rest is a pattern.
    root = location.parent
    while root != root.parent and not root.exists():
        root = root.parent
    pattern = location.url.removeprefix(root.url).replace(os.sep, "/").strip("/")
    names = [
        name
        for name, is_file in globs.matches(root, pattern)
        if is_file or name.endswith(".zarr") or (root / name / ESRI_HEADER).is_there()
    ]
    return root, tile_names.among(names, were_asked_for=True)
