"""Open a mosaic's tiles. Of GeoTIFFs that differ only in their place, one is opened fully."""

import contextlib
import functools
import posixpath
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from facetflow.errors import JobError
from facetflow.io.formats.gdal.reader import GdalArray
from facetflow.io.formats.mosaic_tiles import Tile
from facetflow.io.formats.slices import TIFF_ENDINGS, OpenFile
from facetflow.io.formats.tiff import map_header
from facetflow.io.formats.tiff.map_header import MapHeader
from facetflow.io.locations import Location
from facetflow.tiling.read_ahead import map_ahead


def open_tiles(folder: Location, names: Sequence[str], open_file: OpenFile) -> dict[str, Tile]:
    """Return the tile at each path in a folder."""
    tiles, models = dict[str, Tile](), dict[bytes, tuple[Tile, MapHeader]]()
    for name, header in zip(names, _headers(folder, names), strict=True):
        file = folder / name
        twin = None
        if header and header.likeness in models:
            twin = _twin(*models[header.likeness], file, header)
        tiles[name] = twin or Tile.of(str(file), open_file(file))
        if header:
            models.setdefault(header.likeness, (tiles[name], header))
    return tiles


def _headers(folder: Location, names: Sequence[str]) -> list[MapHeader | None]:
    """Look at the TIFFs that have no sidecar. A server is asked for several at once."""
    parents = {posixpath.dirname(name) for name in names}
    sizes = {posixpath.join(p, n): size for p in parents for n, size in _sizes(folder / p).items()}
    uses = Counter(stem for path in sizes for stem in _stems(path))

    def look_at(name: str) -> MapHeader | None:
        stem, ending = posixpath.splitext(name.lower())
        if ending in TIFF_ENDINGS and uses[stem] == 1:
            with contextlib.suppress(OSError, JobError):  # Opening it then tells what is wrong.
                file = folder / name
                return file.with_retries(
                    functools.partial(map_header.look_at, file, sizes.get(name))
                )
        return None

    return list(map_ahead(look_at, names, 2 * folder.requests_at_once))


def _sizes(folder: Location) -> dict[str, int | None]:
    """List a folder. Only S3 needs the sizes, to spare a request for each file."""
    if folder.scheme == "s3":
        return {name: info.size for name, info in folder.entries().items()}
    return dict.fromkeys(folder.children())


def _stems(path: str) -> Iterator[str]:
    """Yield what the path of a raster may be, without its ending, if this is it or its sidecar."""
    stem, ending = posixpath.splitext(path.lower())
    while ending:
        yield stem.removesuffix("_rpc")
        stem, ending = posixpath.splitext(stem)


def _twin(model: Tile, seen: MapHeader, file: Location, header: MapHeader) -> Tile | None:
    """Return a tile like the model, or None unless the tags alone describe that."""
    stored, grid = model.pixels.stored, model.transform
    if not isinstance(stored, GdalArray) or stored.file.may_have_sidecars or not model.crs:
        return None
    if abs(grid.x - seen.x) > abs(grid.x_per_column) or abs(grid.y - seen.y) > abs(grid.y_per_row):
        return None
    stored = replace(stored, file=replace(stored.file, location=file))
    return replace(
        model,
        name=str(file),
        pixels=replace(model.pixels, location=file, stored=stored, files=(file,)),
        files=(file,),
        transform=grid._replace(x=header.x + (grid.x - seen.x), y=header.y + (grid.y - seen.y)),
    )
