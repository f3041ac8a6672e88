"""The three-component model (Ran and Farvardin 1992), as passes over a whole image.

1. The stressed image: the input, smoothed everywhere but at strong edges.
2. Contours along the brims (tops and feet) of those edges.
3. The primary image: the membrane that has the stressed image's values on the contours.

One pixel more or less on a contour changes the primary image far around it. So the first two passes
run on fixed cells with margins, and not on the job's tiles. A cell without any data takes no part
in any pass, as if it lay outside the image.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from facetflow import events
from facetflow.kernels.contours import Tracing, brim_points, trace
from facetflow.outofcore import schwarz
from facetflow.outofcore.cells import (
    Cell,
    ValueSummary,
    cell_box,
    means_and_ranges,
    occupied_cells,
    scratch_image,
)
from facetflow.outofcore.components import ONE_COMPONENT, JoinedComponents
from facetflow.outofcore.hierarchy import Problem
from facetflow.outofcore.passes import read_cells, run_pass
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    FloatArray,
    ReadableArray,
    Window,
    WritableArray,
    read_plane,
    write_plane,
)
from facetflow.raster.boxes import Box
from facetflow.raster.occupancy import Occupancy
from facetflow.solvers.stressed_image import (
    FULL_SCALE,
    LOW_STIFFNESS,
    StressModel,
    second_differences,
    stressed_image,
)
from facetflow.solvers.multigrid.subdomain import ABSENT, FIXED, FREE
from facetflow.solvers.multigrid.systems import STEP_ACROSS, STEP_DOWN
from facetflow.tiling.context import ImageContext

LARGEST_SCALED = 1e6  # Scaled values are clipped to this, so that squared curvatures stay finite.


@dataclass(frozen=True)
class Model:
    """The options of `decompose`; the operation describes them."""

    stress: StressModel
    threshold: float
    tracing: Tracing
    contrast: float | None
    fidelity: float


@dataclass(frozen=True)
class Components:
    """The results, in scratch storage."""

    stressed: ReadableArray
    links: ReadableArray  # Bit k says that a pixel's contour goes on to its neighbour k.
    primary: ReadableArray | None = None
    convergence: Convergence = Convergence(0, 0.0)

    @property
    def result_attrs(self) -> dict[str, float]:
        return self.convergence.result_attrs


def decompose(
    context: ImageContext, model: Model, with_primary: bool, skips_empty_cells: bool
) -> Components:
    """Run the first two passes, and the third if asked."""
    pixels, shape = context.pixels, context.pixels.shape
    cells = _cells_with_data(context) if skips_empty_cells else occupied_cells(shape, Occupancy())
    scales = context.sample(functools.partial(_median_and_unit, model.contrast))
    stressed = scratch_image(context, "stressed", pixels.dtype, np.nan)
    links = scratch_image(context, "links", "u1")
    data = scratch_image(context, "data", pixels.dtype) if with_primary and model.fidelity else None

    stress = functools.partial(_stress_cell, pixels, scales, model.stress, stressed, data)
    writes = [stressed] if data is None else [stressed, data]
    stressing = run_pass(context, "stressing", stress, cells, ValueSummary._make, writes=writes)
    means, ranges = means_and_ranges(stressing.results, shape)
    trace_cell = functools.partial(_trace_cell, stressed, scales, model, links)
    has_contours = run_pass(context, "tracing", trace_cell, cells, writes=[links]).results
    if not any(has_contours.values()) and ranges.any():
        advice = (
            f"No edge is strong at a contrast of {FULL_SCALE * scales[..., 1].max():.4g}; "
            "for edges of height h, set contrast to 3 h"
        )
        events.emit(events.Advice(advice))
    if not with_primary:
        return Components(stressed, links)

    primary = scratch_image(context, "primary", float)
    roles = scratch_image(context, "state", "i1", ABSENT)
    membrane = {STEP_ACROSS: 1.0, STEP_DOWN: 1.0}
    problem = Problem(primary, roles, membrane, data, model.fidelity)
    # Joined cells with neither contours nor a data term have no unique solution, and stay at the
    # plane's mean.
    anchors = [bool(has_contours[c] or (model.fidelity and ranges[c[:-2]])) for c in cells]
    joined = JoinedComponents(dict.fromkeys(cells, ONE_COMPONENT), shape)
    unknown = set(itertools.compress(cells, joined.reduce(np.logical_or, np.array(anchors, bool))))
    set_up = functools.partial(_set_up_primary, stressed, links, np.nan_to_num(means), problem)
    ready = run_pass(
        context,
        "preparing the primary image",
        set_up,
        cells,
        writes=[primary, roles],
        arguments={cell: cell in unknown for cell in cells},
    )
    convergence = schwarz.solve(context, problem, ready, unknown, ranges, model.stress.tolerance)
    return Components(stressed, links, primary, convergence)


def _cells_with_data(context: ImageContext) -> list[Cell]:
    found = read_cells(context, "finding data", _has_data, 0, bool)
    return sorted(cell for cell, has_data in found if has_data)


def _has_data(window: Window, box: Box) -> bool:
    return bool(np.isfinite(window[box]).any())


def _median_and_unit(contrast: float | None, patches: FloatArray) -> tuple[float, float]:
    """Return a sample's median, and the difference in value that counts as 1 of the paper's 255."""
    valid = patches[np.isfinite(patches)].astype(float)
    if not valid.size:
        return 0.0, 1.0
    low, median, high = np.quantile(valid, [0.001, 0.5, 0.999])
    return median, (contrast or high - low or np.ptp(valid) or 1.0) / FULL_SCALE


def _to_paper_scale(plane: FloatArray, median: float, unit: float) -> FloatArray:
    return np.clip((plane - median) / unit, -LARGEST_SCALED, LARGEST_SCALED)


def _stress_cell(
    pixels: ReadableArray,
    scales: FloatArray,
    model: StressModel,
    stressed: WritableArray,
    copy_of_input: WritableArray | None,
    cell: Cell,
) -> ValueSummary:
    """Write the stressed image of a cell, and return a summary of the input there."""
    box = cell_box(cell, pixels.shape)
    outer = boxes.widen(box, model.halo, boxes.whole(pixels.shape))
    plane, inner = read_plane(pixels, outer), boxes.relative_to(box, outer)[-2:]
    plane = np.where(np.isfinite(plane), plane, np.nan)
    median, unit = scales[cell[:-2]].tolist()
    scaled = _to_paper_scale(plane, median, unit)
    # float32 is twice as fast, and its rounding is usually well below the tolerance.
    well_conditioned = model.tolerance >= 1e-5 and model.stiffness <= LOW_STIFFNESS
    float32_will_do = well_conditioned and not (abs(scaled) > 8 * FULL_SCALE).any()
    scaled = scaled.astype(np.float32 if float32_will_do else np.float64)
    texture = (scaled - stressed_image(scaled, model))[inner] * unit
    write_plane(stressed, box, plane[inner] - texture)
    if copy_of_input is not None:
        write_plane(copy_of_input, box, plane[inner])
    return ValueSummary.of(plane[inner])


def _trace_cell(
    stressed: ReadableArray, scales: FloatArray, model: Model, links: WritableArray, cell: Cell
) -> bool:
    """Write the contours of a cell, and return whether it has any.

    The margin shows enough of a contour that leaves the cell to judge its length and its pairing.
    """
    box = cell_box(cell, stressed.shape)
    outer = boxes.widen(box, 4 * model.tracing.length, boxes.whole(stressed.shape))
    scaled = _to_paper_scale(read_plane(stressed, outer), *scales[cell[:-2]].tolist())
    brims = brim_points(second_differences(scaled, 0), model.threshold)
    brims |= brim_points(second_differences(scaled, 1).T, model.threshold).T
    found = trace(scaled, brims, model.tracing)[boxes.relative_to(box, outer)[-2:]]
    write_plane(links, box, found)
    return bool(found.any())


def _set_up_primary(
    stressed: ReadableArray,
    links: ReadableArray,
    means: FloatArray,
    problem: Problem,
    cell: Cell,
    is_solvable: bool,
) -> None:
    """Fix a cell's contour pixels at the stressed image, and start the others at the mean."""
    box = cell_box(cell, stressed.shape)
    on_contour = read_plane(links, box) > 0
    start = np.where(on_contour, read_plane(stressed, box).astype(float), means[cell[:-2]])
    problem.set_up(box, start, np.where(on_contour | (not is_solvable), FIXED, FREE))
