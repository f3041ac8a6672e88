"""Which of the files in a folder or an archive are tiles of an image, by their names."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import NamedTuple

from facetflow import events

ESRI_HEADER = "hdr.adf"  # An ESRI grid is a folder with this file.
ARCHIVES = (".zip", ".gz")
RASTERS = {".tif", ".tiff", ".hgt", ".asc", ".img", ".jp2", ".dem", ".dt0", ".dt1", ".dt2", ".bag"}
RASTERS |= {".bil", ".bsq", ".bip", ".flt", ".sdat", ".rst", ".ers", ".bt"}
# These are often tiles, but may be anything else beside them.
CONTAINERS = {".nc", ".nc4", ".grd", *ARCHIVES}
# These are tiles only where there are no others; beside those they are previews or results.
LAST_RESORTS = {".png", ".jpg", ".jpeg", ".webp", ".xyz", ".gpkg", ".dat", ".zarr", ".h5", ".vrt"}
LAST_RESORTS |= {".cub", ".pix", ".ntf", ".gtx", ".hf2", ".grb", ".grib2", ".bin", ".raw"}
# These have no place on a map, and so can only be slices of a stack.
SLICES = {".bmp", ".gif", ".pgm", ".ppm", ".npy", ".mrc", ".lsm", ".stk", ".btf", ".tf8", ".fits"}
SLICES |= {".nd2", ".czi", ".lif", ".nii"}
SIDECARS = {".xml", ".prj", ".hdr", ".ovr", ".msk", ".aux", ".rrd", ".wld", ".stx", ".dbf", ".cpg"}
SIDECARS |= {".tfw", ".tifw", ".jgw", ".pgw", ".j2w", ".blw", ".rdc", ".sgrd", ".rpb", ".imd"}
DOCUMENTS = {".txt", ".md", ".pdf", ".csv", ".json", ".geojson", ".toml", ".log", ".html", ".xlsx"}
# How ASTER, ALOS, Copernicus, ArcticDEM and others end the names of their quality layers.
QUALITY_LAYER = re.compile(
    r"[_.-](num|err|msk|mask|stk|qa|qai|hem|wbm|edm|flm|count|countmt|mad|matchtag|bitmask"
    r"|datamask|mindate|maxdate|browse)$",
    re.IGNORECASE,
)


class TileNames(NamedTuple):
    certain: list[str]  # Each must be a tile.
    possible: list[str]  # Each is left out, with a warning, if it is no tile that fits the others.
    pictures: list[str]  # All that may be images, even beside the certain ones.


def among(names: Iterable[str], were_asked_for: bool = False) -> TileNames:
    """Sort out the relative paths in a folder, or those that the user's pattern has matched."""
    paths = [path for path in map(PurePosixPath, sorted(names)) if not _is_hidden(path)]
    unpacked = {str(path) for path in paths}
    paths = [path for path in paths if path == _inner(path) or str(_inner(path)) not in unpacked]

    def ending_in(suffixes: set[str]) -> list[PurePosixPath]:
        return [p for p in paths if {p.suffix.lower(), _inner(p).suffix.lower()} & suffixes]

    grids = [path for path in paths if path.name.lower() == ESRI_HEADER]
    asked = [path for path in paths if path.suffix.lower() not in SIDECARS] or paths
    certain = asked if were_asked_for else sorted(ending_in(RASTERS) + grids)
    possible = sorted(set(ending_in(CONTAINERS)) - set(certain))
    if not certain:
        certain, possible = possible or ending_in(LAST_RESORTS), []
    layers = _quality_layers(certain)
    if layers:
        advice = f"the quality layers are left out: {min(layers)}, and {len(layers) - 1} more"
        events.emit(events.Advice(advice.removesuffix(", and 0 more")))
        certain = [path for path in certain if path not in layers]
    pictures = certain if were_asked_for else {*certain, *ending_in(LAST_RESORTS | SLICES)} - layers
    return TileNames(list(map(str, certain)), list(map(str, possible)), sorted(map(str, pictures)))


def unknown(names: Iterable[str]) -> list[str]:
    """Return the files that are neither sidecars nor documents, and so may be images."""
    paths = (path for path in map(PurePosixPath, sorted(names)) if not _is_hidden(path))
    known = {"", *SIDECARS, *DOCUMENTS, *RASTERS}
    return [str(path) for path in paths if path.suffix.lower() not in known]


def _quality_layers(paths: list[PurePosixPath]) -> set[PurePosixPath]:
    """Return the files such as `a_num.tif` that lie beside their tile, `a.tif` or `a_dem.tif`."""
    stems = {path: _inner(path).stem for path in paths}
    named = {path for path in paths if QUALITY_LAYER.search(stems[path])}
    others = {stems[path] for path in paths if path not in named}
    tiles = others | {re.sub(r"[_.-][^_.-]*$", "", stem) for stem in others}
    return {path for path in named if QUALITY_LAYER.sub("", stems[path]) in tiles}


def _is_hidden(path: PurePosixPath) -> bool:
    return path.name.startswith(".") or "__MACOSX" in path.parts


def _inner(path: PurePosixPath) -> PurePosixPath:
    """Return the name of what an archive probably holds."""
    return path.with_suffix("") if path.suffix.lower() in ARCHIVES else path
