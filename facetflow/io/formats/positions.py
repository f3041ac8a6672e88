"""Join a microscope's camera positions, placed by their stage positions or by their names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats import mosaic, slices
from facetflow.io.formats.mosaic_tiles import Tile
from facetflow.io.formats.position_names import rows_and_columns
from facetflow.io.formats.slices import FindSource
from facetflow.io.formats.tiff.stage import MICROMETRE, Stage, stage_of
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import axes
from facetflow.raster.arrays import FloatArray, ReadableArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.grid.crs import GRID_MAPPING
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.units import metres_in

Steps: TypeAlias = dict[str, tuple[float, str | None]]  # The pixel's sides and their unit.
POSITION = "r"  # The dimension of the positions in a Micro-Manager stack.
LEAST_MOVE = 0.1  # Of a picture's side. A stage that moves less has only drifted.
BY_STAGE = "their stage positions, with x taken to grow to the right and y downwards"
BY_NAME = "the rows and columns in their names, from the top left and without any overlap"


def join(
    location: Location,
    folder: Location,
    names: Sequence[str],
    options: ReadOptions,
    find_source: FindSource,
) -> Source | None:
    """Return the mosaic of some files, or None if nothing says where they all lie."""
    stages = [stage_of(folder / name) if _is_tiff(name) else None for name in names]
    known, by_name = list(filter(None, stages)), rows_and_columns(names)
    if len(names) < 2 or not (len(known) == len(names) or by_name):
        return None
    if isinstance(options.resolution, float):
        raise InputError("camera positions keep their pixel size; set resolution to finest")
    of_file = replace(options, axes=None, resolution=None)
    sources = _open([folder / name for name in names], stages, of_file, find_source)
    first, shape = sources[0], sources[0].pixels.shape[-2:]
    for each in sources[1:]:
        slices.check_alike(each, first, "mosaic")
    steps = _steps(first, stages[0], options.level)
    corners, how = _by_stage(known, steps, shape) if len(known) == len(names) else None, BY_STAGE
    if corners is None and by_name:
        corners, how = np.multiply(by_name, shape), BY_NAME
    if corners is None:
        return None
    tiles = [
        Tile.of(str(folder / name), source, GeoTransform(left, 1, 0, -top, 0, -1))
        for name, source, (top, left) in zip(names, sources, corners.tolist(), strict=True)
    ]
    joined = mosaic.join(location, tiles)
    events.emit(events.Advice(f"the {len(names)} files of {location} are placed by {how}"))
    return replace(_with_steps(joined, steps, sources), resolution=options.resolution)


def _is_tiff(name: str) -> bool:
    return name.lower().endswith(slices.TIFF_ENDINGS)


def _open(
    files: Sequence[Location],
    stages: Sequence[Stage | None],
    options: ReadOptions,
    find_source: FindSource,
) -> list[Source]:
    """Open each file's own position. A file of a set opens as all of that."""
    sources, stack = list[Source](), None
    for file, stage in zip(files, stages, strict=True):
        if stage and stage.image is not None:
            source = find_source(file, replace(options, variable=str(stage.image)))
        else:
            source = stack if stack and file in stack.files else find_source(file, options)
            if stage and stage.position is not None and POSITION in source.dims:
                stack, source = source, _one_position(source, stage.position)
        others = [e for e in source.files if not _is_tiff(e.name)]
        is_of_set = len(source.files) > len(others) + 1
        if is_of_set and not (stage and (stage.image, stage.position) != (None, None)):
            raise InputError(f"{file} is one of a set whose positions are not known; open it alone")
        source = replace(source, list_chunks=None) if is_of_set else source
        sources.append(replace(source, location=file, files=list(dict.fromkeys([file, *others]))))
    return sources


def _one_position(stack: Source, position: int) -> Source:
    axis = stack.dims.index(POSITION)
    shape, chunks = (e[:axis] + e[axis + 1 :] for e in (stack.stored.shape, stack.chunks))
    stored = _OnePosition(stack.stored, axis, position, shape, stack.stored.dtype)
    return replace(
        stack, stored=stored, chunks=chunks, dims=stack.dims[:axis] + stack.dims[axis + 1 :]
    )


@dataclass(frozen=True)
class _OnePosition:
    stack: ReadableArray
    axis: int
    position: int
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        own = slice(self.position, self.position + 1)
        return self.stack[(*box[: self.axis], own, *box[self.axis :])].squeeze(self.axis)


def _steps(source: Source, stage: Stage | None, level: int) -> Steps:
    plane = {dim: source.coords[dim] for dim in "yx" if dim in source.coords}
    steps = {d: (s, e.attrs.get("units")) for d, e in plane.items() if (s := axes.step_of(e))}
    if not steps and stage and stage.pixel_size and not level:
        return dict.fromkeys("yx", (stage.pixel_size / MICROMETRE, "micrometer"))
    return steps


def _by_stage(stages: Sequence[Stage], steps: Steps, shape: Shape) -> FloatArray | None:
    """Return the first row and column of each picture, unless they do not lie side by side."""
    sides = [step * (metres_in(unit) or 0) for step, unit in steps.values()]
    if len(sides) < 2 or not all(sides):
        return None
    places = np.array([(each.y, each.x) for each in stages])
    corners: FloatArray = ((places - places.min(axis=0)) / sides).round()
    cells = np.unique(corners // np.multiply(shape, LEAST_MOVE), axis=0)
    return corners if np.isfinite(corners).all() and len(cells) == len(stages) else None


def _with_steps(joined: Source, steps: Steps, sources: Sequence[Source]) -> Source:
    """Label a mosaic as a microscope's image, in place of a map."""
    coords = {k: v for k, v in joined.coords.items() if k not in (GRID_MAPPING, "y", "x")}
    for name, each in sources[0].coords.items():  # Such as the name of the only channel.
        if not each.ndim and all(each.equals(other.coords.get(name)) for other in sources):
            coords[name] = each
    for dim, size in zip("yx", joined.stored.shape[-2:], strict=True):
        coords |= {dim: axes.regular_coordinate(dim, size, *steps[dim])} if dim in steps else {}
    attrs = {name: value for name, value in joined.attrs.items() if name != "grid_mapping"}
    return replace(joined, coords=coords, attrs=attrs, lone_axes=sources[0].lone_axes)
