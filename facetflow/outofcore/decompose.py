"""The three-component model (Ran and Farvardin 1992), as passes over a whole image.

1. The stressed image: the input, smoothed everywhere but at strong edges.
2. Contours along the brims (tops and feet) of those edges.
3. The primary image: the membrane that has the stressed image's values on the contours.

One pixel more or less on a contour changes the primary image far around it. So the first two passes
run on fixed cells with margins, and not on the job's tiles. A cell without any data takes no part
in any pass, as if it lay outside the image.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from facetflow import events
from facetflow.kernels.contours import Tracing, brim_points, trace
from facetflow.kernels.multigrid.stencils import ABSENT, FIXED, FREE
from facetflow.outofcore import cells, schwarz
from facetflow.outofcore.cells import (
    Cell,
    ValueSummary,
    by_plane,
    cell_box,
    means_and_ranges,
    scratch_image,
)
from facetflow.outofcore.hierarchy import Problem
from facetflow.outofcore.passes import FinishedPass, run_pass, summarise_cells
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    BoolArray,
    FloatArray,
    ReadableArray,
    Window,
    WritableArray,
    read_plane,
    write_plane,
)
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.solvers.multigrid.stencils import VALUE
from facetflow.solvers.multigrid.subdomain import MEMBRANE, MembraneEquations
from facetflow.solvers.stressed_image import (
    FULL_SCALE,
    StressModel,
    second_differences,
    stressed_image,
)
from facetflow.tiling.context import ImageContext

# float32 is twice as fast, and its rounding stays well below the tolerance within these limits.
LEAST_FLOAT32_TOLERANCE, MOST_FLOAT32_WEIGHT = 1e-5, 200
STRESSED_AT_ONCE = 16  # The cells of a section, which is the most that an interrupted task loses.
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
class PrimaryImage(Problem):
    """x is measured from its plane's mean, in units of its range, so that float32 can hold it."""

    means: FloatArray
    units: FloatArray
    data: ReadableArray | None  # A copy of the image, if that has any weight.
    fidelity: float

    def scaled(self, array: ReadableArray, box: Box) -> FloatArray:
        plane = boxes.corner_of(box)[:-2]
        return (read_plane(array, box).astype(float) - self.means[plane]) / self.units[plane]

    def values(self, box: Box) -> FloatArray:
        """Return the primary image in a box of one plane."""
        plane = boxes.corner_of(box)[:-2]
        return read_plane(self.x, box).astype(float) * self.units[plane] + self.means[plane]

    def equations(self, box: Box) -> MembraneEquations:
        if self.data is None:
            return MembraneEquations({**MEMBRANE, VALUE: 0.0}, 0.0, self.x.dtype)
        weight = np.where(np.isnan(data := self.scaled(self.data, box)), 0, self.fidelity)
        b = weight * np.nan_to_num(data)
        return MembraneEquations({**MEMBRANE, VALUE: weight}, b, self.x.dtype)


@dataclass(frozen=True)
class Decomposition:
    """The results, in scratch storage."""

    stressed: ReadableArray
    links: ReadableArray  # Bit k says that a pixel's contour goes on to its neighbour k.
    primary: PrimaryImage | None = None
    convergence: Convergence = Convergence(0, 0.0)

    @property
    def result_attrs(self) -> dict[str, float]:
        return self.convergence.result_attrs


def decompose(
    context: ImageContext, model: Model, with_primary: bool, skips_empty_cells: bool
) -> Decomposition:
    """Run the first two passes, and the third if asked."""
    dtype, shape = context.pixels.dtype, context.pixels.shape
    everywhere = replace(context, occupancy=Occupancy()).cells(cells.SIDE).is_chosen
    chosen = _cells_with_data(context) if skips_empty_cells else everywhere
    scales = context.sample(functools.partial(_median_and_unit, model.contrast))
    stressed = scratch_image(context, "stressed", dtype, np.nan)
    links = scratch_image(context, "links", "u1")
    data = (
        scratch_image(context, "data", dtype, np.nan) if with_primary and model.fidelity else None
    )

    stressing = run_pass(
        context,
        "stressing",
        functools.partial(_stress_cell, scales, model.stress, stressed, data),
        chosen,
        by_plane,
        halo=model.stress.halo,
        writes=[stressed] if data is None else [stressed, data],
        most_cells=STRESSED_AT_ONCE,
    )
    means, ranges = means_and_ranges(stressing.results, shape)
    trace_cell = functools.partial(_trace_cell, scales, model, links)
    tracing = run_pass(
        replace(context, pixels=stressed, chunks=cells.cell_shape(len(shape)), is_source=False),
        "tracing",
        trace_cell,
        chosen,
        functools.partial(_where_true, shape),
        halo=4 * model.tracing.length,
        writes=[links],
    )
    has_contours = _marked(tracing.results, shape)
    if not has_contours.any() and ranges.any():
        advice = (
            f"No edge is strong at a contrast of {FULL_SCALE * np.nanmax(scales[..., 1]):.4g}; "
            "for edges of height h, set contrast to 3 h"
        )
        events.emit(events.Advice(advice))
    if not with_primary:
        return Decomposition(stressed, links)

    tolerance = model.stress.tolerance
    float32_will_do = tolerance >= LEAST_FLOAT32_TOLERANCE and model.fidelity <= MOST_FLOAT32_WEIGHT
    x = scratch_image(context, "primary", dtype if float32_will_do else float)
    roles, units = scratch_image(context, "state", "i1", ABSENT), np.where(ranges > 0, ranges, 1)
    primary = PrimaryImage(x, roles, np.nan_to_num(means), units, data, model.fidelity)
    # Joined cells with neither contours nor a data term have no unique solution, and stay at the
    # plane's mean.
    anchors = has_contours | (chosen & np.asarray(model.fidelity * ranges > 0)[..., None, None])
    unknown = _joined_to(anchors, chosen)
    set_up, name = (
        functools.partial(_set_up_primary, stressed, links, primary),
        "preparing the primary image",
    )
    ready: FinishedPass[None] = run_pass(
        context, name, set_up, chosen, writes=[x, roles], arguments=unknown.item
    )
    convergence = schwarz.solve(context, primary, ready, unknown, np.ones_like(ranges), tolerance)
    return Decomposition(stressed, links, primary, convergence)


def _cells_with_data(context: ImageContext) -> BoolArray:
    stored = context.cells(cells.SIDE).is_chosen
    combine = functools.partial(_where_true, context.pixels.shape)
    sections = summarise_cells(context, "finding data", _has_data, stored, combine, halo=0)
    return _marked((found for _, found in sections), context.pixels.shape)


def _has_data(cell: Cell, window: Window) -> bool:
    return bool(np.isfinite(window.values.flat[0]) or np.isfinite(window.values).any())


def _where_true(shape: Shape, results: Iterable[tuple[Cell, bool]]) -> list[int]:
    """Return the numbers of some cells, in row-major order."""
    counts = cells.cell_counts(shape)
    return [int(np.ravel_multi_index(cell, counts)) for cell, is_true in results if is_true]


def _marked(sections: Iterable[list[int]], shape: Shape) -> BoolArray:
    marks = np.zeros(cells.cell_counts(shape), bool)
    for numbers in sections:
        marks.flat[numbers] = True
    return marks


def _joined_to(anchors: BoolArray, chosen: BoolArray) -> BoolArray:
    """Mark the chosen cells that reach an anchor through the sides of others."""
    sides = np.zeros((3,) * chosen.ndim, bool)
    sides[(1,) * (chosen.ndim - 2)] = ndimage.generate_binary_structure(2, 1)
    return ndimage.binary_propagation(anchors, sides, chosen)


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
    scales: FloatArray,
    model: StressModel,
    stressed: WritableArray,
    copy_of_input: WritableArray | None,
    cell: Cell,
    image: Window,
) -> ValueSummary:
    """Write the stressed image of a cell, and return a summary of the input there."""
    box = cell_box(cell, stressed.shape)
    plane, inner = image.plane(image.box), boxes.relative_to(box, image.box)[-2:]
    plane = np.where(np.isfinite(plane), plane, np.nan)
    median, unit = scales[cell[:-2]].tolist()
    scaled = _to_paper_scale(plane, median, unit)
    float32_will_do = (
        model.tolerance >= LEAST_FLOAT32_TOLERANCE
        and model.stiffness <= MOST_FLOAT32_WEIGHT
        and not (abs(scaled) > 8 * FULL_SCALE).any()
    )
    scaled = scaled.astype(np.float32 if float32_will_do else np.float64)
    texture = (scaled - stressed_image(scaled, model))[inner] * unit
    write_plane(stressed, box, plane[inner] - texture)
    if copy_of_input is not None:
        write_plane(copy_of_input, box, plane[inner])
    return ValueSummary.of(plane[inner])


def _trace_cell(
    scales: FloatArray, model: Model, links: WritableArray, cell: Cell, stressed: Window
) -> bool:
    """Write the contours of a cell, and return whether it has any.

    The margin shows enough of a contour that leaves the cell to judge its length and its pairing.
    """
    box, outer = cell_box(cell, links.shape), stressed.box
    scaled = _to_paper_scale(stressed.plane(outer), *scales[cell[:-2]].tolist())
    brims = brim_points(second_differences(scaled, 0), model.threshold)
    brims |= brim_points(second_differences(scaled, 1).T, model.threshold).T
    found = trace(scaled, brims, model.tracing)[boxes.relative_to(box, outer)[-2:]]
    write_plane(links, box, found)
    return bool(found.any())


def _set_up_primary(
    stressed: ReadableArray,
    links: ReadableArray,
    primary: PrimaryImage,
    cell: Cell,
    is_solvable: bool,
) -> None:
    """Fix a cell's contour pixels at the stressed image, and start the others at the mean."""
    box = cell_box(cell, stressed.shape)
    on_contour = read_plane(links, box) > 0
    roles = np.where(on_contour | (not is_solvable), np.int8(FIXED), np.int8(FREE))
    primary.set_up(box, np.where(on_contour, primary.scaled(stressed, box), 0), roles)
