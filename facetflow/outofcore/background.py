"""The background of a whole image: plates that are fitted to patches of its bins, and blended."""

import functools
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from facetflow.errors import InputError
from facetflow.kernels.background import NODE, OBJECT
from facetflow.outofcore.bins import Bins
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.patches import Answers, PatchGrid, fit_patches
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, JsonObject, ReadableArray, Window
from facetflow.raster.boxes import Box, Index
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.provenance import BACKGROUND, background_in_words
from facetflow.solvers.background.grids import binned, nodes_under, surface
from facetflow.solvers.background.plate import Plate, share_of_objects
from facetflow.tiling import scattered_order
from facetflow.tiling.context import ImageContext, NeededArea

SIDE, MARGIN, PROBE = 384, 48, 128  # In bins.
# How many probes decide whether a plane's objects are bright, and how many give its mean level.
VOTING_PROBES, LEVEL_PROBES, MOST_TRIED = 4, 16, 64
# A plate is nothing to remove if its RMS and its extremes are within these shares of the noise.
NEGLIGIBLE_RMS, NEGLIGIBLE = 0.3, 1.5
FEW_OBJECTS = 0.01  # If they cover less of the probes, each patch decides for itself.
COLLAR = 0.05  # An area of one value is suspected from this share of a patch on.
SIGNS = {"bright": 1, "dark": -1}


class Settings(NamedTuple):
    size: float  # Of the objects, in bins.
    side: int  # Of a bin, in pixels.
    objects: str
    divides: bool


class _Header(NamedTuple):
    """The first numbers of a patch's answer. The nodes follow, less their middle value."""

    sign: float  # Of its objects, as in `SIGNS`; 0 if it has no data.
    is_removed: float
    lowest: float
    highest: float
    collar: float  # A value that seems to mark missing pixels, or NaN.
    has_wide_objects: float
    middle: float


HEADER = len(_Header._fields)


@dataclass(frozen=True)
class ImageBackground:
    nodes: PatchGrid
    spacing: int  # Of the nodes, in pixels.
    answers: Answers
    levels: FloatArray  # For each plane, the background that would leave it as it is.
    advice: Sequence[str] = ()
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
                offset = header.middle - self.level(cell[:-2])
                nodes[part][...] += self.nodes.weights(cell, part, float) * (
                    Window(patch, own)[part].astype(float) + offset
                )
        return surface(nodes.plane(have).astype(dtype), have, box, self.spacing)

    def findings(self, box: Box) -> list[str]:
        under = self.nodes.under(boxes.coarsened(box, self.spacing))
        report = _report(np.array([self.answers(cell)[:HEADER] for cell, _ in under]))
        return [background_in_words(report)] if report else []


def _report(table: FloatArray) -> JsonObject | None:
    if not (found := table[table[..., 0] != 0]).size:
        return None
    signs, is_removed, lowest, highest, *_ = found.T
    return {
        "objects": [name for name, sign in SIGNS.items() if (signs == sign).any()],
        "lowest": float(f"{lowest.min():.6g}"),
        "highest": float(f"{highest.max():.6g}"),
        "share": float(f"{is_removed.mean():.3g}"),
    }


def _advice(table: FloatArray, levels: FloatArray, divides: bool) -> Iterator[str]:
    has_data = table[..., 0] != 0
    _, is_removed, lowest, _, collars, has_wide_objects, _ = table[has_data].T
    if (collars := collars[np.isfinite(collars)]).size:
        yield (
            f"background bends towards a large area of the value {collars[0]:g}; if that is a "
            "collar, declare it as nodata"
        )
    elif has_wide_objects.any():
        yield "background finds objects far wider than size, and may take parts of them; raise size"
    if blank := np.count_nonzero(np.isnan(levels)):
        yield f"background leaves {blank} of the planes undivided, as theirs is not above 0"
    elif is_removed.size and not is_removed.any():
        found = "no shading" if divides else "a background of 0"
        yield f"background finds {found}, and removes none"
    if divides and (lowest[is_removed > 0] <= 0).any():
        yield "background cannot divide where it falls to 0, so those pixels are missing"


def _means(dark: ReadableArray | float, side: int, window: Window) -> FloatArray:
    """Return the means of an image's bins, less any dark frame."""
    offset, values = dark if isinstance(dark, float) else dark[window.box], window.values
    values = np.subtract(values, offset, dtype=values.dtype) if dark else values
    return binned(values.reshape(values.shape[-2:]), side)


def fit_background(
    context: ImageContext, settings: Settings, dark: ReadableArray | float
) -> ImageBackground:
    lazy = Bins(context.pixels, settings.side, functools.partial(_means, dark, settings.side))
    everywhere = replace(context, needed=NeededArea())  # The probes lie all over a plane.
    coarse = lazy.in_context(everywhere, "averaging bins", is_stored=settings.side > 1)
    bins = coarse.pixels
    grid = PatchGrid.of(bins.shape, SIDE, MARGIN, NODE)
    planes = list(boxes.indices(context.planes or boxes.whole(bins.shape[:-2])))
    signs, levels = np.zeros(bins.shape[:-2]), np.zeros(bins.shape[:-2])
    probe = functools.partial(_probe, bins, context.occupancy, settings)
    for plane, sign, level in context.executor.map(probe, planes):
        signs[plane], levels[plane] = sign, level
    if np.count_nonzero(np.isnan(levels)) == len(planes) and not context.planes:
        raise InputError(
            "background cannot divide by a background that is not above 0; subtract it instead, "
            "or check dark"
        )
    fit = functools.partial(_fit, settings.size, signs, levels)
    is_chosen = grid.with_data(context, settings.side)
    length = HEADER + boxes.size_of(boxes.coarsened(boxes.whole(grid.largest), NODE))
    stage = "fitting the background"
    answers, table = fit_patches(coarse, stage, grid, is_chosen, fit, length, HEADER)
    advice = list(_advice(table, levels, settings.divides))
    spacing, levels = NODE * settings.side, np.nan_to_num(levels, nan=1)
    return ImageBackground(grid.coarsened(NODE), spacing, answers, levels, advice, _report(table))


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
    """Return a plane with the sign of its objects, or 0; and its level, or NaN if it has none."""

    def probes(count: int) -> Iterator[FloatArray]:
        return itertools.islice(_probes(bins, may_hold_data, plane), count)

    def may_hold_data(box: Box) -> bool:
        return occupancy.may_hold_data(boxes.zoomed(box, settings.side))

    if not (sign := SIGNS.get(settings.objects, 0)):
        shares = [share_of_objects(each, settings.size) for each in probes(VOTING_PROBES)]
        sign = int(np.sign(total := sum(shares)) * (abs(total) > FEW_OBJECTS * len(shares)))
    total = count = noise = 0.0
    for each in probes(LEVEL_PROBES * settings.divides):
        plate = Plate((sign or 1) * each, settings.size).settled()
        values = (sign or 1) * plate.at_valid_bins()
        total, count = total + values.sum(), count + values.size
        noise += values.size * _resolution(plate)
    return plane, sign, (total / count if total > noise / 2 else np.nan) if count else 0


def _resolution(plate: Plate) -> float:
    """Return the noise of its bins, or else what the fit of exact ones may be off by."""
    return max(plate.noise, 2e-3) * plate.unit


def _fit(
    size: float, signs: FloatArray, levels: FloatArray, patch: FloatArray, cell: Cell
) -> FloatArray:
    sign = int(signs[cell[:-2]]) or (-1 if share_of_objects(_busiest(patch), size) < -1e-3 else 1)
    plate = Plate(sign * patch, size).settled()
    values = sign * plate.at_valid_bins()
    departures = abs(values - levels[cell[:-2]]) / _resolution(plate)
    is_removed = departures.max() > NEGLIGIBLE or np.mean(departures**2) > NEGLIGIBLE_RMS**2
    collar = sign * _collar(sign * patch, size)
    is_object = plate.residual > OBJECT * plate.noise
    is_wide = ndimage.minimum_filter(is_object, int(1.5 * size), mode="constant").any()
    header = sign, is_removed, values.min(), values.max(), collar, is_wide, sign * plate.middle
    return np.concatenate([header, sign * plate.unit * plate.nodes.ravel()])


def _busiest(patch: FloatArray) -> FloatArray:
    """Return the probe of a patch in which its bins differ most."""
    grid = PatchGrid.of(patch.shape, PROBE, 0)
    parts = (patch[grid.box(cell)] for cell in np.ndindex(grid.counts))
    with_data = (each for each in parts if np.isfinite(each).any())
    return max(with_data, key=lambda each: float(np.nansum(abs(np.diff(each)), dtype=float)))


def _collar(patch: FloatArray, size: float) -> float:
    """Return the lowest value if it fills an area, beside one that is too wide for any object."""
    is_lowest = patch == (lowest := float(np.nanmin(patch)))
    if is_lowest.mean() < COLLAR:
        return np.nan
    is_wide = ndimage.minimum_filter(patch > lowest, int(5 * size), mode="constant")
    return lowest if is_wide.any() and ndimage.minimum_filter(is_lowest, 3).any() else np.nan
