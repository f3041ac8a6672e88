"""The background of a whole image: plates that are fitted to patches of its bins, and blended."""

import functools
import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from facetflow.errors import InputError
from facetflow.kernels.background import NODE
from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.passes import run_pass
from facetflow.outofcore.patches import Answers, PatchGrid, fit_patches
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, JsonObject, ReadableArray, Window, WritableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.provenance import BACKGROUND
from facetflow.solvers.background.grids import binned, nodes_under, surface
from facetflow.solvers.background.plate import Plate, brightness_of_objects
from facetflow.tiling import scattered_order
from facetflow.tiling.context import ImageContext

SIDE, MARGIN, PROBE = 384, 48, 128  # In bins.
# How many probes decide whether a plane's objects are bright, and how many give its mean level.
VOTING_PROBES, LEVEL_PROBES, MOST_TRIED = 4, 16, 64
# A plate is nothing to remove if its RMS and its extremes are within these shares of the noise.
NEGLIGIBLE_RMS, NEGLIGIBLE = 0.3, 1.5
SIGNS = {"bright": 1, "dark": -1}


class Settings(NamedTuple):
    size: float  # Of the objects, in bins.
    side: int  # Of a bin, in pixels.
    objects: str
    divides: bool


class _Header(NamedTuple):
    """The first numbers of a patch's answer. The nodes follow, less their middle value."""

    has_data: float
    is_removed: float
    lowest: float
    highest: float
    middle: float  # It is split in two, so that a large offset keeps its precision.
    rest: float


HEADER = len(_Header._fields)


@dataclass(frozen=True)
class ImageBackground:
    nodes: PatchGrid
    spacing: int  # Of the nodes, in pixels.
    answers: Answers
    signs: FloatArray  # For each plane, as in `SIGNS`; 0 if it has no data or is not computed.
    levels: FloatArray  # For each plane, the background that would leave it as it is.
    report: JsonObject | None = None  # None in a preview.

    @property
    def result_attrs(self) -> dict[str, str]:
        return {BACKGROUND: json.dumps([self.report])} if self.report else {}

    def level(self, plane: Index) -> float:
        return float(self.levels[plane])

    def departure(self, box: Box, dtype: np.dtype) -> FloatArray:
        """Return the background less its plane's level. That is 0 where nothing is removed."""
        have = boxes.intersect(nodes_under(box, self.spacing), boxes.whole(self.nodes.shape))
        nodes = Window(have, np.zeros(boxes.shape_of(have)))
        for cell, part in self.nodes.under(have):
            answer, patch = self.answers(cell), self.nodes.box(cell)
            if (header := _Header(*answer[:HEADER].tolist())).is_removed:
                own = answer[HEADER:][: boxes.size_of(patch)].reshape(boxes.shape_of(patch))
                offset = header.middle + header.rest - self.level(cell[:-2])
                nodes[part][...] += self.nodes.weights(cell, part, float) * (
                    Window(patch, own)[part].astype(float) + offset
                )
        return surface(nodes.plane(have).astype(dtype), have, box, self.spacing)

    def report_of(self, box: Box) -> JsonObject | None:
        under = self.nodes.under(boxes.coarsened(box, self.spacing))
        return self._report(np.array([self.answers(cell)[:HEADER] for cell, _ in under]))

    def _report(self, table: FloatArray) -> JsonObject | None:
        if not len(found := table[table[..., 0] > 0]):
            return None
        _, is_removed, lowest, highest, *_ = found.T
        return {
            "objects": [name for name, sign in SIGNS.items() if (self.signs == sign).any()],
            "lowest": float(f"{lowest.min():.6g}"),
            "highest": float(f"{highest.max():.6g}"),
            "share": float(f"{is_removed.mean():.3g}"),
        }


@dataclass(frozen=True)
class _Bins:
    """The means of an image less any dark frame, which are computed as they are read."""

    pixels: ReadableArray
    dark: ReadableArray | float
    side: int

    @property
    def shape(self) -> Shape:
        return boxes.shape_of(boxes.coarsened(boxes.whole(self.pixels.shape), self.side))

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype

    @property
    def cell(self) -> int:
        """The side, in pixels, of the parts that are read at once."""
        return cells.SIDE // self.side * self.side

    def __getitem__(self, box: Box) -> FloatArray:
        bins = Window(box, np.empty(boxes.shape_of(box), self.dtype))
        whole = boxes.intersect(boxes.zoomed(box, self.side), boxes.whole(self.pixels.shape))
        for part in boxes.split(whole, boxes.padded((self.cell, self.cell), len(box), 1)):
            bins[boxes.coarsened(part, self.side)][...] = self.of(Window.read(self.pixels, part))
        return bins.values

    def of(self, window: Window) -> FloatArray:
        dark = self.dark if isinstance(self.dark, float) else self.dark[window.box]
        values = np.subtract(window.values, dark, dtype=self.dtype) if self.dark else window.values
        means = binned(values.reshape(values.shape[-2:]), self.side)
        return means.reshape(boxes.padded(means.shape, values.ndim, 1))

    def stored(self, context: ImageContext) -> ReadableArray:
        cell, written = (self.cell,) * 2, (self.cell // self.side,) * 2
        stored = context.scratch.array("bins", self.shape, self.dtype, written, np.nan)
        task, chosen = functools.partial(self._store, stored), context.cells(self.cell).is_chosen
        name = "averaging bins"
        run_pass(context, name, task, chosen, halo=0, writes=[stored], size=cell, written=written)
        return stored

    def _store(self, stored: WritableArray, cell: Cell, window: Window) -> None:
        stored[boxes.coarsened(window.box, self.side)] = self.of(window)


def fit_background(
    context: ImageContext, settings: Settings, dark: ReadableArray | float
) -> ImageBackground:
    lazy = _Bins(context.pixels, dark, settings.side)
    bins = lazy if context.is_preview or settings.side == 1 else lazy.stored(context)
    grid = PatchGrid.of(bins.shape, SIDE, MARGIN, NODE)
    planes = list(boxes.indices(context.planes or boxes.whole(bins.shape[:-2])))
    signs, levels = np.zeros(bins.shape[:-2]), np.zeros(bins.shape[:-2])
    probe = functools.partial(_probe, bins, context.occupancy, settings)
    for plane, sign, level in context.executor.map(probe, planes):
        signs[plane], levels[plane] = sign, level
    coarse = replace(context, pixels=bins, chunks=(), reads_ahead=0)
    fit = functools.partial(_fit, settings.size, signs, levels)
    is_chosen = grid.with_data(context, settings.side)
    length = HEADER + boxes.size_of(boxes.coarsened(boxes.whole(grid.largest), NODE))
    stage = "fitting the background"
    answers, table = fit_patches(coarse, stage, grid, is_chosen, fit, length, HEADER)
    found = ImageBackground(grid.coarsened(NODE), NODE * settings.side, answers, signs, levels)
    return replace(found, report=found._report(table))


def _probes(
    bins: ReadableArray, may_hold_data: Callable[[Box], bool], plane: Index
) -> Iterator[FloatArray]:
    """Yield small patches with data, from all over a plane."""
    grid, tried, found = PatchGrid.of(bins.shape, PROBE, 0), 0, 0
    for index in scattered_order.of_grid(grid.counts[-2:]):
        if may_hold_data(box := grid.box((*plane, *index))):
            if np.isfinite(probe := Window.read(bins, box).plane(box)).any():
                found += 1
                yield probe
            if (tried := tried + 1) >= MOST_TRIED and found:
                return


def _probe(
    bins: ReadableArray, occupancy: Occupancy, settings: Settings, plane: Index
) -> tuple[Index, int, float]:
    """Return a plane with the sign of its objects and its level."""

    def probes(count: int) -> Iterator[FloatArray]:
        return itertools.islice(_probes(bins, may_hold_data, plane), count)

    def may_hold_data(box: Box) -> bool:
        return occupancy.may_hold_data(boxes.zoomed(box, settings.side))

    if not (sign := SIGNS.get(settings.objects)):
        votes = [brightness_of_objects(each, settings.size) for each in probes(VOTING_PROBES)]
        sign = (-1 if sum(votes) < 0 else 1) * bool(votes)
    if not (sign and settings.divides):
        return plane, sign, 0.0
    total = count = 0.0
    for each in probes(LEVEL_PROBES):
        values = sign * Plate(sign * each, settings.size).settled().at_valid_bins()
        total, count = total + values.sum(), count + values.size
    if count and total <= 0:
        raise InputError(
            f"background cannot divide by a background whose mean is {total / count:.3g}; "
            "subtract it instead, or check the dark level"
        )
    return plane, sign, total / max(count, 1)


def _fit(
    size: float, signs: FloatArray, levels: FloatArray, patch: FloatArray, cell: Cell
) -> FloatArray:
    sign = int(signs[cell[:-2]]) or 1
    plate = Plate(sign * patch, size).settled()
    values = sign * plate.at_valid_bins()
    departures = abs(values - levels[cell[:-2]]) / (plate.noise * plate.unit)
    is_removed = departures.max() > NEGLIGIBLE or np.mean(departures**2) > NEGLIGIBLE_RMS**2
    middle = float(np.float32(sign * plate.middle))
    header = 1, is_removed, values.min(), values.max(), middle, sign * plate.middle - middle
    return np.concatenate([header, sign * plate.unit * plate.nodes.ravel()])
