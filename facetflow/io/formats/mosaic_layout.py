"""Choose a mosaic's grid, and find where each of its tiles lies on that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats.mosaic_tiles import OR_RESAMPLE, Tile
from facetflow.io.source import Resolution
from facetflow.raster import boxes
from facetflow.raster.arrays import ArrayView, FloatArray, ReadableArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.grid.geotransform import GeoTransform
from facetflow.raster.resampling.rescaled import Rescaled

WORST_ALIGNMENT = 0.25  # In pixels, however the coordinates were rounded.
SAME_SIZE = 1e-3  # Pixel sizes that differ by less than this share count as equally fine.
EDGE = 1e-3  # In pixels: how far the edges of neighbouring tiles may be from each other.


@dataclass(frozen=True)
class Placed:
    """A tile's pixels at the mosaic's pixel size, and where they lie in its plane."""

    name: str
    pixels: ReadableArray
    box: Box
    coarseness: float = 1.0

    def read(self, box: Box) -> FloatArray:
        return self.pixels[(*box[:-2], *boxes.relative_to(box[-2:], self.box))]


@dataclass(frozen=True)
class _Turned(ArrayView):
    """A tile's pixels, with its rows and columns running as the mosaic's do."""

    steps: tuple[int, int]  # Along rows and columns; -1 where the tile runs the other way.
    x_comes_first: bool

    @property
    def shape(self) -> Shape:
        *leading, rows, columns = self.array.shape
        return (*leading, columns, rows) if self.x_comes_first else (*leading, rows, columns)

    def __getitem__(self, box: Box) -> FloatArray:
        spans = []
        for span, size, step in zip(box[-2:], self.shape[-2:], self.steps, strict=True):
            spans.append(span if step > 0 else slice(size - span.stop, size - span.start))
        if self.x_comes_first:
            values = self.array[(*box[:-2], *spans[::-1])].swapaxes(-1, -2)
        else:
            values = self.array[(*box[:-2], *spans)]
        return values[..., :: self.steps[0], :: self.steps[1]]


def lay_out(tiles: Sequence[Tile], resolution: Resolution) -> tuple[GeoTransform, list[Placed]]:
    """Return the geotransform, which is north-up unless it is rotated, and the parts from below."""
    surveys = _by_pixel_size(tiles) if resolution else [list(range(len(tiles)))]
    model, grid = _grid([tiles[survey[0]] for survey in surveys], resolution)
    transforms, to_pixels, placed = _around_antimeridian(tiles), grid.inverse(), []
    for number in (each for survey in surveys for each in survey):
        tile, own = tiles[number], to_pixels.after(transforms[number])
        is_skewed = max(abs(own.x_per_row), abs(own.y_per_column)) * max(tile.size) > EDGE
        if copied := _copied(tile, own, model):
            placed.append(copied)
        elif is_skewed or not resolution:
            remedy = f"warp them first{'' if is_skewed else OR_RESAMPLE}"
            raise InputError(f"{tile.name} is not on the grid of {model.name}; {remedy}")
        elif boxes.size_of((resampled := _resampled(tile, own)).box):
            placed.append(resampled)
    if not placed:
        raise InputError(f"at a resolution of {resolution}, no tile holds a pixel; ask for a finer")
    if lost := len(tiles) - len(placed):
        advice = f"{lost} of the tiles are left out, as they are narrower than the mosaic's pixels"
        events.emit(events.Advice(advice))
    top, left = boxes.corner_of(boxes.bounding_box(each.box for each in placed))
    moved = [replace(each, box=boxes.moved(each.box, (-top, -left))) for each in placed]
    return grid.after(GeoTransform(x=left, y=top)), moved


def _pixel_side(transform: GeoTransform) -> float:
    _, a, b, _, c, d = transform
    return math.sqrt(abs(a * d - b * c))


def _by_pixel_size(tiles: Sequence[Tile]) -> list[list[int]]:
    """Return the numbers of the tiles of each pixel size, the coarsest first."""
    sides, surveys = [_pixel_side(tile.transform) for tile in tiles], list[list[int]]()
    for number in sorted(range(len(tiles)), key=sides.__getitem__, reverse=True):
        if not surveys or sides[number] < (1 - SAME_SIZE) * sides[surveys[-1][0]]:
            surveys.append([])
        surveys[-1].append(number)
    return list(map(sorted, surveys))


def _grid(surveys: Sequence[Tile], resolution: Resolution) -> tuple[Tile, GeoTransform]:
    """Return the tile that gives the grid, among one of each survey, and that grid."""
    model, scales = surveys[0 if resolution == "coarsest" else -1], np.ones(2)
    if isinstance(resolution, float):  # A survey of that pixel size need not be resampled.
        alike = (t for t in surveys if abs(_pixel_side(t.transform) / resolution - 1) < SAME_SIZE)
        model = next(alike, model)
        scales = resolution / np.hypot(*model.transform.matrix[:, 1:])
        scales[abs(scales - 1) * model.size < model.tolerance] = 1
    if not (grid := model.transform).is_rotated:
        scales *= np.sign([grid.x_per_column, -grid.y_per_row])
    return model, grid.after(GeoTransform(x_per_column=scales[0], y_per_row=scales[1]))


def _copied(tile: Tile, to_mosaic: GeoTransform, model: Tile) -> Placed | None:
    """Place a tile that lies on the mosaic's grid, which is that of `model`."""
    own = to_mosaic.matrix
    start, steps = own[:, 0].round(), np.where(own[:, 1:].diagonal() < 0, -1, 1)
    corners = np.array([[1, 1, 1], [0, tile.size[0], 0], [0, 0, tile.size[1]]])
    error = (own - np.column_stack([start, np.diag(steps)])) @ corners
    # The rounding of the model's pixel size adds up on the way to this tile.
    drift = model.rounding * abs(start / model.size).max()
    if abs(error).max() > min(tile.tolerance + model.rounding + drift, WORST_ALIGNMENT):
        return None
    ends = np.sort([start, start + steps * tile.size], axis=0).astype(int)
    box = tuple(slice(*each) for each in ends.T[::-1].tolist())
    turned = _Turned(tile.pixels, (int(steps[1]), int(steps[0])), tile.x_comes_first)
    return Placed(tile.name, turned, box)


def _resampled(tile: Tile, to_mosaic: GeoTransform) -> Placed:
    """Place a tile on the pixels whose centres it covers."""
    steps = np.array([to_mosaic.x_per_column, to_mosaic.y_per_row])
    corner = np.array([to_mosaic.x, to_mosaic.y])
    low, high = np.sort([corner, corner + steps * tile.size], axis=0) - 0.5
    # A centre on the edge between two tiles falls to the second, and never between them.
    slack = EDGE + tile.rounding * abs(steps)
    start, stop = np.ceil([low - 3 * slack, high - slack]).astype(int)
    box = slice(int(start[1]), int(stop[1])), slice(int(start[0]), int(stop[0]))
    (x, y), (across, down) = ((start - corner) / steps).tolist(), (1 / steps).tolist()
    pixels = Rescaled(
        _Turned(tile.pixels, (1, 1), tile.x_comes_first),
        boxes.shape_of(box),
        GeoTransform(x, across, 0, y, 0, down),
        tile.can_be_averaged,
    )
    return Placed(tile.name, pixels, box, round(_pixel_side(to_mosaic), 6))


def _around_antimeridian(tiles: Sequence[Tile]) -> list[GeoTransform]:
    """Return the tiles' geotransforms, with western ones moved by a turn if that joins them."""
    transforms, turn = [tile.transform for tile in tiles], tiles[0].turn
    if not turn or len(tiles) < 2:
        return transforms
    centres = np.array([t.transform.matrix[0] @ [1, *np.divide(t.size, 2)] for t in tiles])
    ordered = np.sort(centres)
    gaps = np.diff(ordered)
    if gaps.max() <= 1.001 * turn / 2:  # The way around is then no shorter.
        return transforms
    is_western = centres <= ordered[gaps.argmax()]
    return [t._replace(x=t.x + turn * west) for t, west in zip(transforms, is_western, strict=True)]
