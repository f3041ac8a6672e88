"""Prepare a fill: find the voids, solve the wide ones, and count what is filled and left."""

import functools
import json
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from facetflow import events
from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.fill import tally
from facetflow.outofcore.fill.search import FoundVoids, find_voids
from facetflow.outofcore.fill.settings import FAR, FillSettings
from facetflow.outofcore.fill.tally import FILLED, Tally
from facetflow.outofcore.fill.tile import TileFiller
from facetflow.outofcore.fill.wide import solve_wide_voids
from facetflow.outofcore.passes import summarise_cells
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster import boxes, provenance
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.arrays import Window, read_plane
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.tiling.blocks import TileOrigin
from facetflow.tiling.context import ImageContext


def prepare(context: ImageContext, settings: FillSettings) -> TileFiller:
    found = find_voids(context, settings)
    wide, advice = solve_wide_voids(context, settings, found)
    settings = replace(settings, limits=replace(settings.limits, extent=found.small_extent))
    attrs = dict[str, object]((wide.convergence if wide else Convergence(0, 0.0)).result_attrs)
    attrs |= settings.alignment.result_attrs
    whole = boxes.whole(context.pixels.shape)
    filler = TileFiller(settings, whole, wide, found.limits, attrs)
    filler.advise(advice)
    counts = found.tally.copy()
    has_limits = settings.max_distance or settings.has_breaks or "where" in context.rasters
    if has_limits and counts[FILLED]:
        inside = _count_inside_mask(context, replace(filler, advised=set()), found)
        counts["where"], counts[FILLED] = counts[FILLED] - inside.total(), 0
        counts += inside
    events.advise(tally.advice(counts))
    left = {reason: counts[reason] for reason in provenance.REASONS if counts[reason]}
    attrs[provenance.VOIDS] = json.dumps({"filled": counts[FILLED], "left": left})
    return filler


def _count_inside_mask(context: ImageContext, filler: TileFiller, found: FoundVoids) -> Tally:
    """Read the cells with voids again, to see what becomes of the pixels of the selected ones."""
    if any(is_dask_array(each.stored) for each in context.rasters.values()):
        context = context.stored([filler.whole])  # One task cannot compute another's array.
    task, counts = functools.partial(_count, filler, context.rasters), Counter[str]()
    for _, each in summarise_cells(context, "counting voids", task, found.cells, _add, filler.halo):
        counts.update(each)
    return counts


def _count(
    filler: TileFiller, rasters: Mapping[str, AlignedRaster], cell: Cell, window: Window
) -> Tally:
    box, settings = cells.cell_box(cell, boxes.shape_of(filler.whole)), filler.settings
    if np.isfinite(window[box]).all():
        return Counter()
    only_chooses = not (settings.max_distance or settings.has_breaks)
    guide, lines, where = (
        read_plane(rasters[name], window.box)
        if name in rasters and (name == "where" or not only_chooses)
        else None
        for name in ("guide", "breaks", "where")
    )
    origin, inner = TileOrigin.of(window.box, box), boxes.relative_to(box, window.box)[-2:]
    with events.redirect(events.Advice, events.ignore):  # The tiles give it.
        filled = filler.fill(window.plane(window.box), origin, guide, lines, where, only_chooses)
    origins = filled.origins[inner] if where is None else filled.origins[inner] * where[inner]
    far, chosen = np.count_nonzero(origins == FAR), np.count_nonzero(origins)
    left = 0 if only_chooses else np.count_nonzero(origins[np.isnan(filled.image[inner])])
    lost = "breaks" if settings.has_breaks else "no_data"
    return Counter({FILLED: int(chosen - left), "max_distance": int(far), lost: int(left - far)})


def _add(counts: Iterable[tuple[Cell, Tally]]) -> dict[str, int]:
    return dict(sum((each for _, each in counts), Counter[str]()))
