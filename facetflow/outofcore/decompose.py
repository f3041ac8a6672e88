"""The passes of the three-component model over a whole image.

Whether a pixel is a brim is a yes or no on which the primary image depends far around. So the
stressed image and the contours are computed on fixed cells with margins, whatever the tiles.
"""

import functools
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.contours import Tracing, brim_points, trace
from facetflow.outofcore import schwarz
from facetflow.outofcore.fill import all_cells, cell_box, means_and_ranges, scratch_array, summarise
from facetflow.outofcore.schwarz import Index, Problem, Report
from facetflow.raster import boxes
from facetflow.solvers.multigrid.stress import LIMP, Stress, bends, stress
from facetflow.solvers.multigrid.subdomain import FIXED, FREE
from facetflow.solvers.multigrid.systems import STEP_ACROSS, STEP_DOWN
from facetflow.tiling.context import ImageContext, read_plane

FULL_SCALE = 255
FAR_OUT = 1e6  # On that scale; the square of a bend must stay finite.
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Model:
    stress: Stress
    threshold: float
    tracing: Tracing
    contrast: float | None
    fidelity: float


def decompose(
    survey: ImageContext, model: Model, with_primary: bool
) -> tuple[dict[str, Any], Report]:
    """Return the stressed image, the contours' links and, if asked, the primary image."""
    shape, cells = survey.pixels.shape, all_cells(survey.pixels.shape)
    scales = survey.sample(functools.partial(_scale, model.contrast))
    stressed = scratch_array(survey, "stressed", survey.pixels.dtype)
    links, data = scratch_array(survey, "links", "u1"), None
    if with_primary and model.fidelity:
        data = scratch_array(survey, "data", survey.pixels.dtype)
    task = functools.partial(_stress, survey.pixels, stressed, data, scales, model.stress)
    means, ranges = means_and_ranges(survey.once("stressing", task, cells), shape[:-2])
    traced = survey.once(
        "tracing", functools.partial(_trace, stressed, links, scales, model), cells
    )
    if not any(traced.values()) and ranges.any():
        contrast = FULL_SCALE * scales[..., 1].max()
        _log.warning(
            "No edge is strong at a contrast of %.4g; for edges of height h, set contrast to 3 h",
            contrast,
        )
    if not with_primary:
        return {"stressed": stressed, "links": links}, Report(0, 0.0)

    values, state = scratch_array(survey, "primary", float), scratch_array(survey, "state", "i1")
    problem = Problem(values, state, {STEP_ACROSS: 1.0, STEP_DOWN: 1.0}, data, model.fidelity)
    # Without brims or fidelity nothing holds the surface, and it stays at the mean.
    held = {cell[:-2] for cell in cells if traced[cell] or (model.fidelity and ranges[cell[:-2]])}
    pose = functools.partial(_pose, stressed, links, problem, np.nan_to_num(means))
    survey.once("preparing the primary image", pose, cells)
    free = [cell for cell in cells if cell[:-2] in held]
    report = schwarz.solve(problem, free, ranges, model.stress.tolerance, survey)
    return {"stressed": stressed, "links": links, "primary": values}, report


def _scale(contrast: float | None, patches: NDArray[Any]) -> tuple[float, float]:
    """Return a typical value, and the size of one step of the paper's scale."""
    valid = patches[np.isfinite(patches)].astype(float)
    if not valid.size:
        return 0.0, 1.0
    low, middle, high = np.quantile(valid, [0.001, 0.5, 0.999])
    return middle, (contrast or high - low or np.ptp(valid) or 1.0) / FULL_SCALE


def _stress(
    pixels: Any, stressed: Any, data: Any, scales: Any, settings: Stress, cell: Index
) -> list[float]:
    box = cell_box(cell, pixels.shape)
    held = boxes.widen(box, settings.halo, pixels.shape)
    plane, core = read_plane(pixels, held), boxes.within(box, held)[-2:]
    plane = np.where(np.isfinite(plane), plane, np.nan)
    level, step = scales[cell[:-2]].tolist()
    scaled = np.clip((plane - level) / step, -FAR_OUT, FAR_OUT)
    # float32 is twice as fast, and rounds well below the usual tolerance.
    single = settings.tolerance >= 1e-5 and settings.stiffness <= LIMP
    scaled = scaled.astype(
        np.float32 if single and not (abs(scaled) > 8 * FULL_SCALE).any() else float
    )
    texture = (scaled - stress(scaled, settings))[core] * step
    stressed[box] = (plane[core] - texture).astype(pixels.dtype).reshape(boxes.shape_of(box))
    if data is not None:
        data[box] = plane[core].reshape(boxes.shape_of(box))
    return summarise(plane[core])


def _trace(stressed: Any, links: Any, scales: Any, model: Model, cell: Index) -> bool:
    """Trace a cell with a margin in which the filters see enough of a contour that leaves it."""
    box = cell_box(cell, stressed.shape)
    held = boxes.widen(box, 4 * model.tracing.length, stressed.shape)
    level, step = scales[cell[:-2]].tolist()
    scaled = np.clip((read_plane(stressed, held) - level) / step, -FAR_OUT, FAR_OUT)
    brims = brim_points(bends(scaled, 0), model.threshold)
    brims |= brim_points(bends(scaled, 1).T, model.threshold).T
    found = trace(scaled, brims, model.tracing)[boxes.within(box, held)[-2:]]
    links[box] = found.reshape(boxes.shape_of(box))
    return bool(found.any())


def _pose(stressed: Any, links: Any, problem: Problem, means: Any, cell: Index) -> None:
    box = cell_box(cell, stressed.shape)
    on_brim = links[box] > 0
    problem.values[box] = np.where(on_brim, stressed[box].astype(float), means[cell[:-2]])
    problem.state[box] = np.where(on_brim, FIXED, FREE).astype("i1")
