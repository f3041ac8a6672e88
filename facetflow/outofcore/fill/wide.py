"""Solve the selected voids of wide groups across cells. Only the cells around them are stored.

There are up to three kinds of solve: the difference from a guide, the plate in what the guide
leaves, and the rounds of steering.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.kernels.fill import ground, steering
from facetflow.kernels.fill.ground import Patching, Steering
from facetflow.kernels.multigrid.stencils import ABSENT, FIXED, FREE
from facetflow.outofcore import schwarz
from facetflow.outofcore.cells import Cell, cell_box, scratch_image, with_neighbours
from facetflow.outofcore.fill.labels import HALO
from facetflow.outofcore.fill.problem import PlateProblem, SteeredProblem, in_scratch, plate_weights
from facetflow.outofcore.fill.search import CellChoice, FoundVoids, WideGroups
from facetflow.outofcore.fill.settings import FillSettings
from facetflow.outofcore.fill.unknowns import (
    OF_DIFFERENCE,
    OF_GROUND,
    CellUnknowns,
    Inputs,
    measure_groups,
)
from facetflow.outofcore.passes import run_pass
from facetflow.outofcore.schwarz import Convergence
from facetflow.raster import boxes
from facetflow.raster.arrays import (
    BoolArray,
    FloatArray,
    ReadableArray,
    Window,
    WritableArray,
    nonzero_indices,
    read_plane,
    write_plane,
)
from facetflow.raster.boxes import Index
from facetflow.tiling.context import ImageContext

SOLVED, PATCHED = 1, 2  # Where a filled pixel has its value from: the plate, or the guide.


@dataclass(frozen=True)
class WideVoids:
    """The result, in scratch storage."""

    filled: ReadableArray  # Not 0 in the voids that were filled.
    values: ReadableArray  # Defined only in those voids, and less the offset of their plane.
    offsets: FloatArray
    convergence: Convergence


@dataclass
class _Solver:
    """Sets up one problem after another on the same cells, and solves each."""

    context: ImageContext
    groups: WideGroups
    cells: BoolArray  # Those that hold unknowns, and the neighbours that they involve.
    ranges: FloatArray
    tolerance: float
    convergence: Convergence = Convergence(0, 0.0)

    def solve(
        self,
        problem: PlateProblem,
        name: str,
        set_up: Callable[..., float],
        also_writes: Sequence[WritableArray] = (),
        reads_image: bool = True,
    ) -> None:
        """`set_up` takes the problem and a cell; if it reads the image, a window and a choice."""
        prepared = run_pass(
            self.context,
            name,
            functools.partial(set_up, problem),
            self.cells,
            _widest_by_plane,
            halo=HALO if reads_image else None,
            writes=[problem.x, problem.roles, *also_writes],
            arguments=self.groups.choice if reads_image else None,
        )
        ranges, record = self.ranges.copy(), f"solved-{name.replace(' ', '-')}"
        for plane, span in (each for section in prepared.results for each in section):
            ranges[*plane] = max(ranges[*plane], span)
        unknown, bounds = self.groups.parts.cells(), self.groups.bounds
        sweeps, error = schwarz.solve(
            self.context, problem, prepared, unknown, ranges, self.tolerance, record, bounds
        )
        self.convergence = Convergence(
            self.convergence.sweeps + sweeps, max(self.convergence.error, error)
        )


def solve_wide_voids(
    context: ImageContext, settings: FillSettings, found: FoundVoids
) -> WideVoids | None:
    """With a mask `where`, groups that have no pixel to fill inside it are not solved.

    Under steering they all are, as the fill of one group steers that of the next.
    """
    if not (groups := found.groups).bounds.size:
        return None
    shape, weights = context.pixels.shape, plate_weights(settings.tension)
    around = (cell_box(c, shape) for c in nonzero_indices(with_neighbours(groups.parts.cells())))
    context = context.stored(boxes.widen(box, HALO, boxes.whole(shape)) for box in around)
    where = None if settings.is_steered else context.rasters.get("where")
    guide = settings.alignment.of_array(context.rasters["guide"]) if settings.is_guided else None
    inputs = Inputs(shape, guide, where, settings)
    if inputs.need_sums and not (groups := measure_groups(context, inputs, groups)).bounds.size:
        return None
    unknown = groups.parts.cells()
    cells = with_neighbours(unknown if settings.is_steered else groups.near_edge) | unknown
    solver = _Solver(context, groups, cells, found.ranges, settings.tolerance)

    difference = None
    if inputs.guide is not None:
        membrane, b = scratch_image(context, "stretch", "f4"), scratch_image(context, "tilt", float)
        difference = PlateProblem(
            *in_scratch(context, "-difference"), weights=weights, membrane=membrane, b=b
        )
        set_up = functools.partial(_set_up_difference, inputs, membrane, b)
        solver.solve(difference, "comparing with the guide", set_up, [membrane, b])

    # A stored stencil loses digits to an offset.
    offsets = np.asarray(found.means if settings.is_steered else np.zeros_like(found.means))
    filled = scratch_image(context, "chosen", "i1")
    rules = [
        scratch_image(context, name, "f4") for name in Steering._fields[:3] if settings.is_steered
    ]
    problem = PlateProblem(
        *in_scratch(context, ""), weights=weights, membrane=rules[0] if rules else None
    )
    set_up = functools.partial(
        _set_up_plate, inputs, found.means, offsets, difference, filled, rules
    )
    solver.solve(problem, "preparing voids", set_up, [filled, *rules])

    for number in range(1, 1 + steering.ROUNDS if settings.is_steered else 0):
        set_up = functools.partial(_set_up_round, problem, filled)
        problem = SteeredProblem(
            *in_scratch(context, f"-{number}"),
            weights=weights,
            membrane=rules[0],
            curvature=rules[1],
            softening=rules[2],
            earlier=problem.x,
        )
        solver.solve(problem, f"steering {number}", set_up, reads_image=False)
    return WideVoids(filled, problem.x, offsets, solver.convergence)


def _set_up_difference(
    inputs: Inputs,
    membrane: WritableArray,
    b: WritableArray,
    problem: PlateProblem,
    cell: Cell,
    window: Window,
    choice: CellChoice,
) -> float:
    """The unknowns are the groups at whose rim the difference is known. They start at its mean."""
    found = CellUnknowns(inputs, cell, window, choice)
    sums, difference = found.sums[:, OF_DIFFERENCE], found.difference()
    rules, is_known = Patching.of(sums), np.isfinite(difference)
    start = np.where(is_known[found.inner], difference[found.inner], found.paint(rules.mean))
    problem.set_up(
        found.box, start, _roles(found.paint(sums[:, ground.RIM] > 0), ~is_known[found.inner])
    )
    own_weight = found.paint(rules.membrane).astype(membrane.dtype)
    write_plane(membrane, found.box, own_weight)
    # The membrane's steps are measured against the tilt, which cancels where a pixel has all four.
    present = np.pad(is_known | ~np.isfinite(found.image), 1).astype(float)
    rows = (present[:-2, 1:-1] - present[2:, 1:-1])[found.inner]
    columns = (present[1:-1, :-2] - present[1:-1, 2:])[found.inner]
    tilt = rows * found.paint(rules.tilt_down) + columns * found.paint(rules.tilt_across)
    write_plane(
        b, found.box, (inputs.settings.tension + problem.bending * own_weight.astype(float)) * tilt
    )
    return _span(start)


def _set_up_plate(
    inputs: Inputs,
    means: FloatArray,
    offsets: FloatArray,
    difference: PlateProblem | None,
    filled: WritableArray,
    rules: Sequence[WritableArray],
    problem: PlateProblem,
    cell: Cell,
    window: Window,
    choice: CellChoice,
) -> float:
    """The unknowns are the pixels that no guide has filled. They start at the plane's mean."""
    found = CellUnknowns(inputs, cell, window, choice)
    plane, free = found.image[found.inner], found.paint()
    origins = free * np.int8(SOLVED)
    if difference:
        patch = read_plane(difference.x, found.box) + found.guide[found.inner]
        is_patched = free & (read_plane(difference.roles, found.box) != ABSENT) & np.isfinite(patch)
        plane, origins[is_patched] = np.where(is_patched, patch, plane), PATCHED
    missing = ~np.isfinite(plane)
    start = np.where(missing, means[cell[:-2]], plane) - offsets[cell[:-2]]
    problem.set_up(found.box, start, _roles(origins == SOLVED, missing))
    write_plane(filled, found.box, origins)
    if rules:
        for array, values in zip(rules, Steering.of(found.sums[:, OF_GROUND]), strict=False):
            write_plane(array, found.box, found.paint(values))
    return _span(start)


def _set_up_round(
    earlier: PlateProblem,
    filled: ReadableArray,
    problem: PlateProblem,
    cell: Cell,
) -> float:
    """A round of steering has the unknowns of the fill before it, and starts from that."""
    box = cell_box(cell, filled.shape)
    roles = _roles(read_plane(filled, box) == SOLVED, read_plane(earlier.roles, box) == ABSENT)
    problem.set_up(box, start := read_plane(earlier.x, box), roles)
    return _span(start)


def _span(values: FloatArray) -> float:
    """Return a cell's range, which a guide may make wider than the image's, or its rounding."""
    return float(max(np.ptp(values), 1e-9 * abs(values).max()))


def _widest_by_plane(spans: Iterable[tuple[Cell, float]]) -> list[tuple[Index, float]]:
    return list(dict(sorted((cell[:-2], span) for cell, span in spans)).items())


def _roles(free: BoolArray, missing: BoolArray) -> np.ndarray:
    roles = np.full(free.shape, FIXED, np.int8)
    roles[missing], roles[free] = ABSENT, FREE
    return roles
