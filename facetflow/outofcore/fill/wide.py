"""Solve the selected voids of wide groups across cells. Only the cells around them are stored.

There are up to three kinds of solve: the difference from a guide, the plate in what the guide
leaves, and the rounds of steering. The method `level` needs none.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from facetflow.kernels.fill import ground, steering
from facetflow.kernels.fill.ground import Patching, Steering
from facetflow.kernels.multigrid.stencils import ABSENT, FIXED, FREE
from facetflow.outofcore import schwarz
from facetflow.outofcore.cells import Cell, cell_box, cell_counts, scratch_image, with_neighbours
from facetflow.outofcore.fill import breaks, shores
from facetflow.outofcore.fill.labels import HALO
from facetflow.outofcore.fill.layers import layers_of
from facetflow.outofcore.fill.problem import PlateProblem, SteeredProblem, in_scratch, plate_weights
from facetflow.outofcore.fill.search import CellChoice, FoundVoids, WideGroups
from facetflow.outofcore.fill.settings import PATCHED, SOLVED, FillSettings
from facetflow.outofcore.fill.shores import Shores
from facetflow.outofcore.fill.unknowns import (
    BESIDE_BREAK,
    OF_DIFFERENCE,
    OF_GROUND,
    CellUnknowns,
    Inputs,
    measure_groups,
    tables_of_cells,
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
from facetflow.raster.boxes import Box, Index
from facetflow.tiling.context import ImageContext

MOST_EVIDENCE = 64  # Of the valid pixels on breaks that are kept for each cell.


@dataclass(frozen=True)
class WideVoids:
    """The result, in scratch storage."""

    origins: ReadableArray  # `SOLVED` or the like in the selected voids, and elsewhere 0.
    values: ReadableArray  # Defined only in those voids, and less the offset of their plane.
    offsets: FloatArray
    convergence: Convergence = Convergence(0, 0.0)
    roles: ReadableArray | None = None  # With breaks. What they cut off is absent.
    evidence: Mapping[Cell, FloatArray] = field(default_factory=dict)  # On the breaks at the rims.

    def read(self, box: Box) -> tuple[FloatArray, np.ndarray]:
        """Return the fill in a box, with NaN elsewhere, and the origins."""
        origins = read_plane(self.origins, box)
        if not (has_value := (origins == SOLVED) | (origins == PATCHED)).any():
            return np.full(origins.shape, np.nan), origins
        if self.roles is not None:
            has_value &= read_plane(self.roles, box) != ABSENT
        values = read_plane(self.values, box) + self.offsets[boxes.corner_of(box)[:-2]]
        return np.where(has_value, values, np.nan), origins

    def evidence_in(self, plane: Index) -> FloatArray:
        own = (table for cell, table in self.evidence.items() if cell[:-2] == plane)
        return np.concatenate([np.empty(0), *own]).reshape(-1, 4)


@dataclass
class _Solver:
    """Sets up one problem after another on the same cells, and solves each."""

    context: ImageContext
    groups: WideGroups
    cells: BoolArray  # Those that hold unknowns, and the neighbours that they involve.
    ranges: FloatArray
    inputs: Inputs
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
            halo=self.inputs.settings.with_distance(HALO) if reads_image else None,
            writes=[problem.x, problem.roles, *also_writes],
            arguments=self.groups.choice if reads_image else None,
        )
        ranges, record = self.ranges.copy(), f"solved-{name.replace(' ', '-')}"
        for plane, span in (each for section in prepared.results for each in section):
            ranges[*plane] = max(ranges[*plane], span)
        unknown, bounds, settings = (
            self.groups.parts.cells(),
            self.groups.bounds,
            self.inputs.settings,
        )
        rest = (
            ranges,
            settings.tolerance,
            record,
            bounds,
            layers_of if settings.has_breaks else None,
        )
        solved = schwarz.solve(self.context, problem, prepared, unknown, *rest)
        self.convergence = self.convergence.and_then(solved)


def solve_wide_voids(
    context: ImageContext, settings: FillSettings, found: FoundVoids
) -> tuple[WideVoids | None, list[str]]:
    """Return the result, and any advice on it.

    With a mask `where`, groups that have no pixel to fill inside it are not solved. Under steering
    and with breaks they all are, as the fill of one group then affects that of the next.
    """
    if not (groups := found.groups).bounds.size:
        return None, []
    shape, halo = context.pixels.shape, settings.with_distance(HALO)
    around = (cell_box(c, shape) for c in nonzero_indices(with_neighbours(groups.parts.cells())))
    context = context.stored(boxes.widen(box, halo, boxes.whole(shape)) for box in around)
    where = None if settings.is_steered or settings.has_breaks else context.rasters.get("where")
    guide = settings.alignment.of_array(context.rasters["guide"]) if settings.is_guided else None
    inputs = Inputs(shape, guide, where, context.rasters.get("breaks"), settings)
    if inputs.need_sums and not (groups := measure_groups(context, inputs, groups)).bounds.size:
        return None, []
    if settings.is_level:
        return _levelled(context, inputs, groups), []
    wide = _solved(context, inputs, groups, found)
    if settings.has_breaks:
        evidence = tables_of_cells(context, "following breaks", inputs, groups, _evidence)
        wide = replace(wide, evidence={cell: e for cell, e in evidence.items() if e.size})
    if not settings.is_advised:
        return wide, []
    measures, rims = _shores(context, "checking the fill", inputs, groups, wide)
    if groups.sums is not None:
        measures[groups.sums[:, BESIDE_BREAK:].any(axis=1)] = np.nan
    planes = groups.bounds[:, 0] // math.prod(cell_counts(shape)[-2:])
    return wide, list(shores.advice(measures, rims, found.limits.reshape(-1, 2)[planes]))


def _shores(
    context: ImageContext, name: str, inputs: Inputs, groups: WideGroups, wide: WideVoids | None
) -> tuple[FloatArray, Shores]:
    tables = tables_of_cells(context, name, inputs, groups, functools.partial(_summarise, wide))
    of_parts = np.concatenate([*tables.values()]).reshape(-1, shores.SUMMARY_WIDTH)
    return Shores.merged(of_parts, groups.parts.rows[:, 2], len(groups.bounds))


def _summarise(wide: WideVoids | None, found: CellUnknowns) -> FloatArray:
    return found.shores(wide.read(found.box)[0] if wide else np.nan)


def _evidence(found: CellUnknowns) -> FloatArray:
    assert found.lines is not None
    is_free = np.zeros(found.image.shape, bool)
    is_free[found.inner] = found.paint()
    is_near = breaks.around(is_free, breaks.REACH)
    table = breaks.evidence(found.image, found.lines, boxes.corner_of(found.outer), is_near)
    return table[:: len(table) // MOST_EVIDENCE + 1]


def _levelled(context: ImageContext, inputs: Inputs, groups: WideGroups) -> WideVoids:
    levels = _shores(context, "measuring shores", inputs, groups, None)[1].levels()
    arrays = (
        scratch_image(context, "chosen", "i1"),
        scratch_image(context, "values", context.pixels.dtype),
    )
    run_pass(
        context,
        "levelling voids",
        functools.partial(_level, inputs, *arrays),
        groups.parts.cells(),
        halo=inputs.settings.with_distance(HALO),
        writes=arrays,
        arguments=replace(groups, sums=levels[:, None]).choice,
    )
    return WideVoids(*arrays, np.zeros(inputs.shape[:-2]))


def _level(
    inputs: Inputs,
    origins: WritableArray,
    values: WritableArray,
    cell: Cell,
    window: Window,
    choice: CellChoice,
) -> None:
    """In the choice, each group has its level in place of its sums."""
    found = CellUnknowns(inputs, cell, window, choice)
    write_plane(origins, found.box, found.origins())
    write_plane(values, found.box, found.paint(found.sums[:, 0]))


def _solved(
    context: ImageContext, inputs: Inputs, groups: WideGroups, found: FoundVoids
) -> WideVoids:
    settings, unknown = inputs.settings, groups.parts.cells()
    cells = with_neighbours(unknown if settings.is_steered else groups.near_edge) | unknown
    solver, weights = (
        _Solver(context, groups, cells, found.ranges, inputs),
        plate_weights(settings.tension),
    )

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
            earlier_roles=problem.roles,
        )
        solver.solve(problem, f"steering {number}", set_up, reads_image=False)
    roles = problem.roles if settings.has_breaks else None
    return WideVoids(filled, problem.x, offsets, solver.convergence, roles)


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
    is_line, is_free = found.is_line[found.inner], found.paint(sums[:, ground.RIM] > 0)
    problem.set_up(found.box, start, _roles(is_free & ~is_line, is_line | ~is_known[found.inner]))
    own_weight = found.paint(rules.membrane * found.is_unbroken).astype(membrane.dtype)
    write_plane(membrane, found.box, own_weight)
    # The membrane's steps are measured against the tilt, which cancels where a pixel has all four.
    present = np.pad((is_known | ~np.isfinite(found.image)) & ~found.is_line, 1).astype(float)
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
    plane, origins = found.image[found.inner], found.origins()
    free = origins == SOLVED
    if difference:
        patch = read_plane(difference.x, found.box) + found.guide[found.inner]
        is_patched = free & (read_plane(difference.roles, found.box) != ABSENT) & np.isfinite(patch)
        plane, origins[is_patched] = np.where(is_patched, patch, plane), PATCHED
    missing = ~np.isfinite(plane) | found.is_line[found.inner]
    start = np.where(missing, means[cell[:-2]], plane) - offsets[cell[:-2]]
    problem.set_up(found.box, start, _roles(origins == SOLVED, missing))
    write_plane(filled, found.box, origins)
    if rules:
        own = Steering.of(found.sums[:, OF_GROUND])
        for array, values in zip(rules, (own.membrane * found.is_unbroken, *own[1:]), strict=False):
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
