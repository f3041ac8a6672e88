"""The three-component model (Ran and Farvardin 1992), as passes over a whole image.

1. The stressed image: the input, smoothed everywhere but at strong edges.
2. Contours along the brims (tops and feet) of those edges. Blurred edges are traced in the input.
3. The primary image: the membrane that has the stressed image's values on the contours.

One pixel more or less on a contour changes the primary image far around it. So the first two passes
run on fixed cells with margins, and not on the job's tiles. A cell without any data takes no part
in any pass, as if it lay outside the image.
"""

import functools
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from facetflow.kernels.multigrid.stencils import ABSENT, FIXED, FREE
from facetflow.outofcore import cells, edge_settings, schwarz
from facetflow.outofcore.cells import (
    Cell,
    ValueSummary,
    by_plane,
    cell_box,
    means_and_ranges,
    scratch_image,
)
from facetflow.outofcore.edge_settings import Model, Settings
from facetflow.outofcore.hierarchy import Problem
from facetflow.outofcore.passes import FinishedPass, run_pass, summarise_cells
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    BoolArray,
    FloatArray,
    JsonObject,
    ReadableArray,
    Window,
    WritableArray,
    read_plane,
    write_plane,
)
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.provenance import EDGE_SCALES, edge_scale_in_words
from facetflow.solvers import blurred_edges
from facetflow.solvers.multigrid.stencils import VALUE
from facetflow.solvers.multigrid.subdomain import MEMBRANE, MembraneEquations
from facetflow.solvers.stressed_image import FULL_SCALE, StressModel, stressed_image
from facetflow.tiling.context import ImageContext

# float32 is twice as fast, and its rounding stays well below the tolerance within these limits.
LEAST_FLOAT32_TOLERANCE, MOST_FLOAT32_WEIGHT = 1e-5, 200
STRESSED_AT_ONCE = 16  # The cells of a section, which is the most that an interrupted task loses.
REPORTED_PLANES = 16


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
    settings: FloatArray  # The `Settings` of each plane.
    # For the planes with a scale: the brims, and the edges' heights on the contours between them.
    blurred: tuple[ReadableArray, ReadableArray] | None = None
    primary: PrimaryImage | None = None
    convergence: Convergence = Convergence(0, 0.0)

    @property
    def result_attrs(self) -> dict[str, float | str]:
        reports = _reports(self.settings)
        return {
            **self.convergence.result_attrs,
            **({EDGE_SCALES: json.dumps(reports)} if reports else {}),
        }

    def findings(self, box: Box) -> list[str]:
        settings = _settings_of(self.settings, boxes.corner_of(box))
        return [edge_scale_in_words(settings.report(()))] if settings.scale else []

    def brims(self, box: Box) -> BoolArray:
        if self.blurred and _settings_of(self.settings, boxes.corner_of(box)).scale:
            return read_plane(self.blurred[0], box) > 0
        return read_plane(self.links, box) > 0

    def heights(self, box: Box, pairing: int) -> FloatArray:
        """Return the height of the edges, which holds on their contours only."""
        if self.blurred and _settings_of(self.settings, boxes.corner_of(box)).scale:
            return read_plane(self.blurred[1], box)
        outer = (*box[:-2], *boxes.widen(box[-2:], pairing, boxes.whole(self.links.shape[-2:])))
        stressed = read_plane(self.stressed, outer)
        highest, less_lowest = (
            ndimage.maximum_filter(np.where(np.isnan(each), -np.inf, each), 2 * pairing + 1)
            for each in (stressed, -stressed)
        )
        return (highest + less_lowest)[boxes.relative_to(box, outer)[-2:]]


def decompose(
    context: ImageContext, model: Model, with_primary: bool, skips_empty_cells: bool
) -> Decomposition:
    """Run the first two passes, and the third if asked."""
    dtype, shape = context.pixels.dtype, context.pixels.shape
    everywhere = replace(context, occupancy=Occupancy()).cells(cells.SIDE).is_chosen
    chosen = _cells_with_data(context) if skips_empty_cells else everywhere
    settings = edge_settings.settle(context, model)
    if model.scale is None and (reports := _reports(settings)):
        edge_settings.announce(reports[0])
    stressed = scratch_image(context, "stressed", dtype, np.nan)
    data = (
        scratch_image(context, "data", dtype, np.nan) if with_primary and model.fidelity else None
    )

    stressing = run_pass(
        context,
        "stressing",
        functools.partial(_stress_cell, settings, model.stress, stressed, data),
        chosen,
        by_plane,
        halo=model.stress.halo,
        writes=[stressed] if data is None else [stressed, data],
        most_cells=STRESSED_AT_ONCE,
    )
    means, ranges = means_and_ranges(stressing.results, shape)
    traced, has_brims = _trace(context, model, settings, chosen, stressed)
    if not has_brims.any() and ranges.any():
        edge_settings.advise(context, model, settings)
    if not with_primary:
        return traced

    tolerance = model.stress.tolerance
    float32_will_do = tolerance >= LEAST_FLOAT32_TOLERANCE and model.fidelity <= MOST_FLOAT32_WEIGHT
    x = scratch_image(context, "primary", dtype if float32_will_do else float)
    roles, units = scratch_image(context, "state", "i1", ABSENT), np.where(ranges > 0, ranges, 1)
    primary = PrimaryImage(x, roles, np.nan_to_num(means), units, data, model.fidelity)
    # Joined cells with neither contours nor a data term have no unique solution, and stay at the
    # plane's mean.
    anchors = has_brims | (chosen & np.asarray(model.fidelity * ranges > 0)[..., None, None])
    unknown = _joined_to(anchors, chosen)
    set_up, name = (
        functools.partial(_set_up_primary, traced, primary),
        "preparing the primary image",
    )
    ready: FinishedPass[None] = run_pass(
        context, name, set_up, chosen, writes=[x, roles], arguments=unknown.item
    )
    convergence = schwarz.solve(context, primary, ready, unknown, np.ones_like(ranges), tolerance)
    return replace(traced, primary=primary, convergence=convergence)


def _trace(
    context: ImageContext,
    model: Model,
    settings: FloatArray,
    chosen: BoolArray,
    stressed: ReadableArray,
) -> tuple[Decomposition, BoolArray]:
    """Run the second pass, and mark the cells that have brims."""
    shape, scales = stressed.shape, settings[..., 2]
    links, has_scale = scratch_image(context, "links", "u1"), (scales > 0)[..., None, None]
    combine, blurred = functools.partial(_where_true, shape), None
    sections = run_pass(
        replace(context, pixels=stressed, chunks=cells.cell_shape(len(shape)), is_source=False),
        "tracing",
        functools.partial(_trace_cell, settings, model, links),
        chosen & ~has_scale,
        combine,
        halo=4 * model.tracing.length,
        writes=[links],
    ).results
    has_brims = _marked(sections, shape)
    if has_scale.any():
        dtype = stressed.dtype
        blurred = scratch_image(context, "brims", "u1"), scratch_image(context, "heights", dtype)
        sections = run_pass(
            context,
            "tracing blurred edges",
            functools.partial(_trace_blurred_cell, settings, model, (links, *blurred)),
            chosen & has_scale,
            combine,
            halo=blurred_edges.halo(float(scales.max())),
            writes=[links, *blurred],
            most_cells=STRESSED_AT_ONCE,
        ).results
        has_brims |= _marked(sections, shape)
    return Decomposition(stressed, links, settings, blurred), has_brims


def _settings_of(settings: FloatArray, cell: Cell) -> Settings:
    return Settings(*settings[cell[:-2]].tolist())


def _reports(settings: FloatArray) -> list[JsonObject]:
    planes = map(tuple, np.argwhere(settings[..., 2] > 0)[:REPORTED_PLANES].tolist())
    return [Settings(*settings[plane].tolist()).report(plane) for plane in planes]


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


def _stress_cell(
    settings: FloatArray,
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
    own = _settings_of(settings, cell)
    scaled = own.to_paper_scale(plane)
    float32_will_do = (
        model.tolerance >= LEAST_FLOAT32_TOLERANCE
        and model.stiffness <= MOST_FLOAT32_WEIGHT
        and not (abs(scaled) > 8 * FULL_SCALE).any()
    )
    scaled = scaled.astype(np.float32 if float32_will_do else np.float64)
    texture = (scaled - stressed_image(scaled, model))[inner] * own.unit
    write_plane(stressed, box, plane[inner] - texture)
    if copy_of_input is not None:
        write_plane(copy_of_input, box, plane[inner])
    return ValueSummary.of(plane[inner])


def _trace_cell(
    settings: FloatArray, model: Model, links: WritableArray, cell: Cell, stressed: Window
) -> bool:
    """Write the contours of a cell, and return whether it has any.

    The margin shows enough of a contour that leaves the cell to judge its length and its pairing.
    """
    box, outer = cell_box(cell, links.shape), stressed.box
    scaled = _settings_of(settings, cell).to_paper_scale(stressed.plane(outer))
    found = edge_settings.trace_sharp(scaled, model)[boxes.relative_to(box, outer)[-2:]]
    write_plane(links, box, found)
    return bool(found.any())


def _trace_blurred_cell(
    settings: FloatArray,
    model: Model,
    targets: tuple[WritableArray, ...],
    cell: Cell,
    image: Window,
) -> bool:
    """Write the contours of a cell, their brims and their heights; return whether it has brims."""
    own, box = _settings_of(settings, cell), cell_box(cell, targets[0].shape)
    # The window's margin is for the largest scale of any plane.
    margin = blurred_edges.halo(own.scale)
    outer = (*box[:-2], *boxes.widen(box[-2:], margin, image.box[-2:]))
    plane, inner = image.plane(outer), boxes.relative_to(box, outer)[-2:]
    least = model.least_height(own.contrast)
    edges = blurred_edges.find_edges(plane, own.scale, least, model.tracing.length)
    links, brims, heights = blurred_edges.draw(edges, own.scale, plane.shape)
    brims &= np.isfinite(plane)
    for target, values in zip(targets, (links, brims, heights), strict=True):
        write_plane(target, box, values[inner].astype(target.dtype))
    return bool(brims[inner].any())


def _set_up_primary(
    traced: Decomposition,
    primary: PrimaryImage,
    cell: Cell,
    is_solvable: bool,
) -> None:
    """Fix a cell's brims at the stressed image, and start the other pixels at the mean."""
    box = cell_box(cell, traced.stressed.shape)
    on_brim = traced.brims(box)
    roles = np.where(on_brim | (not is_solvable), np.int8(FIXED), np.int8(FREE))
    primary.set_up(box, np.where(on_brim, primary.scaled(traced.stressed, box), 0), roles)
