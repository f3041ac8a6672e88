"""Fill groups of voids one by one, each by a Cholesky factorisation of its own equations.

A group is solved in a window of its own, in which all other voids are missing. So its result
depends on nothing but the ground around it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline, subroutine
from facetflow.kernels.fill import cholesky, steering
from facetflow.kernels.fill.cholesky import BLOCK, Skyline
from facetflow.kernels.fill.energy import (
    PLATE_STENCIL,
    Element,
    Weights,
    as_guide,
    build_element,
    element_entry,
    isotropic,
)
from facetflow.kernels.fill.runs import LAST, Components, Integers, Runs
from facetflow.kernels.fill.steering import Constants, Ground
from facetflow.kernels.simd.frames import aligned
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Index

PLATE_MARGIN = 2
KNOWN = -1  # In place of an unknown's number.
FEW_UNKNOWNS = 48  # For these, choosing an order takes longer than it saves.
LEAST_MEMBRANE = 1e-6  # Holds a plate whose rim is too small to fix its tilt.
_SWEEPS = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])  # The directions of orders, down and across.


class Window(NamedTuple):
    """The room in which one group after another is solved. Each starts at (0, 0)."""

    values: Plane  # Less the value of a pixel of the rim, so that an offset costs no digits.
    guide: Plane
    numbers: Integers  # Of the unknowns, in the order of elimination.
    pixels: Integers  # The row and the column of each unknown, in row-major order.
    counts: Integers  # Of the unknowns on each line across a sweep.
    tensor: FloatArray
    taps: FloatArray


def fill_groups(
    image: Plane,
    guide: Plane | None,
    corner: Index,
    runs: Runs,
    groups: Components,
    is_free: BoolArray,
    tension: float,
    ground: Ground | None,
    out: Plane,
    constants: Constants = steering.CONSTANTS,
) -> None:
    """Write the fill of the free runs into `out`. With a `ground` for each group, it is steered.

    The image starts at `corner`, and must hold these runs' groups with their margins.
    """
    chosen = np.flatnonzero(groups.any_of(is_free))
    if not chosen.size:
        return
    sizes, extents = groups.sizes[chosen], groups.extents[chosen]
    system = Skyline.allocate(sizes.max(), _most_entries(sizes, extents).max())
    side = extents.max() + 2 * (PLATE_MARGIN if ground is None else steering.MARGIN)
    planes = aligned((6, side, side + BLOCK), np.dtype(float), 0)
    window = Window(
        values=planes[0],
        guide=planes[1, : 0 if guide is None else side],
        numbers=np.empty((side, side), np.int64),
        pixels=np.empty((sizes.max(), 2), np.int64),
        counts=np.empty(3 * side, np.int64),
        tensor=planes[2:],
        taps=np.empty(2 * steering.MARGIN),
    )
    given = _Given(as_guide(guide), corner[-2], corner[-1], runs, groups, is_free, float(tension))
    steer = ground or Ground(*np.empty((3, 0))), constants
    _filling(ground is not None)(
        image, given, chosen, *steer, window, system, Element.allocate(), out
    )


def workspace_bytes(size: int, extent: int) -> int:
    """Return the most memory that `fill_groups` takes for groups up to this size and extent."""
    window = (extent + 2 * steering.MARGIN) * (extent + 2 * steering.MARGIN + 3 * BLOCK)
    return 8 * (int(_most_entries(np.array(size), np.array(extent))) + 7 * window + 6 * size)


def _most_entries(size: Integers, extent: Integers) -> Integers:
    """Return the most floats in the factor of a group. An unknown is coupled to 3 lines at most."""
    return cholesky.most_entries(size, 3 * extent + 3)


class _Given(NamedTuple):
    guide: Plane
    top: int
    left: int
    runs: Runs
    groups: Components
    is_free: BoolArray
    tension: float


@Kernel
def _filling(is_steered: int) -> Callable[..., None]:
    def void_filling(
        image: Plane,
        given: _Given,
        chosen: Integers,
        ground: Ground,
        constants: Constants,
        window: Window,
        system: Skyline,
        element: Element,
        out: Plane,
    ) -> None:
        groups, bending = given.groups, 1 - given.tension
        for group in chosen:
            margin, membrane = PLATE_MARGIN, given.tension
            if is_steered:
                margin = steering.margin_for(ground.tensor_scale[group])
                membrane += bending * ground.membrane[group]
            top, left = groups.tops[group] - margin, groups.lefts[group] - margin
            rows, columns = (
                groups.bottoms[group] + margin - top,
                groups.rights[group] + margin - left,
            )
            count = _list_unknowns(given, group, top, left, window.pixels)
            top, left = top - given.top, left - given.left
            level = _rim_value(image, top, left, window.pixels, count)
            if math.isnan(level):  # The whole plane is missing.
                continue
            _load(image, top, left, rows, columns, level, window.values)
            if given.guide.size:
                _load(given.guide, top, left, rows, columns, 0.0, window.guide)
            _number_unknowns(window, rows, columns, count, is_steered)

            if not _solve_plate(window, system, element, count, bending, membrane):
                membrane += LEAST_MEMBRANE
                if not _solve_plate(window, system, element, count, bending, membrane):
                    continue
            if is_steered:
                for _ in range(steering.ROUNDS):
                    scale, curvature = ground.tensor_scale[group], ground.curvature[group]
                    steering.structure_tensor(
                        window.values,
                        window.guide,
                        rows,
                        columns,
                        scale,
                        constants,
                        window.tensor,
                        window.taps,
                    )
                    plain = isotropic(bending, membrane)
                    _solve_steered(
                        window, system, element, count, margin, curvature, plain, constants
                    )
            for k in range(count):
                row, column = window.pixels[k, 0], window.pixels[k, 1]
                out[top + row, left + column] = window.values[row, column] + level

    return void_filling


@inline
def _list_unknowns(given: _Given, group: int, top: int, left: int, pixels: Integers) -> int:
    """List the pixels of a group's free runs, from the window's corner; return how many."""
    count, run = 0, given.groups.first_runs[group]
    while run != LAST:
        if given.is_free[run]:
            for column in range(given.runs.starts[run], given.runs.stops[run]):
                pixels[count, 0], pixels[count, 1] = given.runs.rows[run] - top, column - left
                count += 1
        run = given.groups.next_runs[run]
    return count


@inline
def _rim_value(image: Plane, top: int, left: int, pixels: Integers, count: int) -> float:
    """Return the first valid value beside an unknown, or NaN."""
    for k in range(count):
        for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
            row, column = top + pixels[k, 0] + down, left + pixels[k, 1] + across
            inside = 0 <= row < len(image) and 0 <= column < image.shape[1]
            if inside and math.isfinite(image[row, column]):
                return float(image[row, column])
    return math.nan


@inline
def _load(
    image: Plane, top: int, left: int, rows: int, columns: int, level: float, out: Plane
) -> None:
    """Copy a box of the image less `level`, with NaN for infinities and for what lies outside."""
    for row in range(rows):
        for column in range(columns):
            r, c = np.uint64(top + row), np.uint64(left + column)  # What is negative becomes huge.
            value = image[r, c] - level if r < len(image) and c < image.shape[1] else math.nan
            out[row, column] = value if abs(value) < math.inf else math.nan


@subroutine
def _number_unknowns(window: Window, rows: int, columns: int, count: int, is_steered: int) -> None:
    """Number the unknowns line by line, along the sweep that makes the factor cheapest."""
    pixels, counts = window.pixels, window.counts
    for row in range(rows):
        for column in range(columns):
            window.numbers[row, column] = KNOWN
    for k in range(count):
        window.values[pixels[k, 0], pixels[k, 1]] = 0  # No longer missing.
    if count <= FEW_UNKNOWNS:
        for k in range(count):
            window.numbers[pixels[k, 0], pixels[k, 1]] = k
        return
    best, least = 0, math.inf
    for sweep in range(len(_SWEEPS)):
        lines = _count_lines(window, rows, columns, count, sweep)
        reach = 3 if is_steered and sweep >= 2 else 2  # In lines, of the stencil.
        cost = 0
        for line in range(lines):
            cost += counts[line] * (reach * counts[line]) ** 2
        if cost < least:
            best, least = sweep, cost
    before = 0
    for line in range(_count_lines(window, rows, columns, count, best)):
        counts[line], before = before, before + counts[line]
    for k in range(count):
        line = _line(pixels, k, columns, best)
        window.numbers[pixels[k, 0], pixels[k, 1]] = counts[line]
        counts[line] += 1


@inline
def _line(pixels: Integers, k: int, columns: int, sweep: int) -> int:
    return columns + _SWEEPS[sweep, 0] * pixels[k, 0] + _SWEEPS[sweep, 1] * pixels[k, 1]


@subroutine
def _count_lines(window: Window, rows: int, columns: int, count: int, sweep: int) -> int:
    for line in range(rows + 2 * columns):
        window.counts[line] = 0
    for k in range(count):
        window.counts[_line(window.pixels, k, columns, sweep)] += 1
    return rows + 2 * columns


@subroutine
def _solve_plate(
    window: Window, system: Skyline, element: Element, count: int, bending: float, membrane: float
) -> bool:
    """Fill the window's unknowns with the isotropic plate; return False if that is singular."""
    _lay_out(window, system, count, 4)
    if window.guide.size or not _add_plain_stencils(window, system, count, bending, membrane):
        cholesky.clear(system, count)
        top, bottom, left, right = _element_box(window, count)
        for row in range(top, bottom):
            for column in range(left, right):
                if _meets_unknown(window, row, column):
                    _add_element(window, system, element, row, column, isotropic(bending, membrane))
    return _solve(window, system, count)


@subroutine
def _solve_steered(
    window: Window,
    system: Skyline,
    element: Element,
    count: int,
    margin: int,
    curvature: float,
    plain: Weights,
    constants: Constants,
) -> None:
    """Fill the unknowns again, by the window's tensor. If that is singular, they stay."""
    _lay_out(window, system, count, 5)
    top, bottom, left, right = _element_box(window, count)
    for row in range(top, bottom):
        for column in range(left, right):
            if _meets_unknown(window, row, column):
                r, c = row - margin + 1, column - margin + 1
                weights = steering.steered(window.tensor, r, c, curvature, plain, constants)
                _add_element(window, system, element, row, column, weights)
    _solve(window, system, count)


@inline
def _lay_out(window: Window, system: Skyline, count: int, squared_reach: int) -> None:
    """Make a matrix of zeros with room for the couplings up to this squared distance."""
    for block in range((count + BLOCK - 1) // BLOCK):
        system.first_columns[block] = BLOCK * block
    for k in range(count if count > BLOCK else 0):
        row, column = window.pixels[k, 0], window.pixels[k, 1]
        first = np.uint64(window.numbers[row, column])
        for down in range(-2, 3):
            for across in range(-2, 3):
                if down**2 + across**2 <= squared_reach:  # As unsigned, KNOWN is huge.
                    first = min(
                        first,
                        np.uint64(
                            window.numbers[np.uint64(row + down), np.uint64(column + across)]
                        ),
                    )
        block = window.numbers[row, column] // BLOCK
        system.first_columns[block] = min(
            system.first_columns[block], np.int64(first) // BLOCK * BLOCK
        )
    cholesky.clear(system, count)


@inline
def _add_plain_stencils(
    window: Window, system: Skyline, count: int, bending: float, membrane: float
) -> bool:
    """Set the equations from the plate's constant stencil; return False if that meets a hole."""
    for k in range(count):
        row, column = window.pixels[k, 0], window.pixels[k, 1]
        number, b = window.numbers[row, column], 0.0
        for tap in range(len(PLATE_STENCIL)):
            at = np.uint64(row + PLATE_STENCIL[tap, 0]), np.uint64(column + PLATE_STENCIL[tap, 1])
            weight = bending * PLATE_STENCIL[tap, 2] + membrane * PLATE_STENCIL[tap, 3]
            other = window.numbers[at]
            if other == KNOWN:
                b -= weight * window.values[at]
            elif other <= number:
                cholesky.add(system, number, other, weight)
        if math.isnan(b):
            return False
        system.b[number] = b
    return True


@inline
def _element_box(window: Window, count: int) -> tuple[int, int, int, int]:
    """Return the bounds of the pixels whose elements may involve an unknown."""
    left = right = window.pixels[0, 1]
    for k in range(count):
        left, right = min(left, window.pixels[k, 1]), max(right, window.pixels[k, 1])
    return window.pixels[0, 0] - 1, window.pixels[count - 1, 0] + 2, left - 1, right + 2


@inline
def _meets_unknown(window: Window, row: int, column: int) -> bool:
    highest = KNOWN
    for k in range(9):
        highest = max(highest, window.numbers[row + k // 3 - 1, column + k % 3 - 1])
    return highest != KNOWN


@subroutine
def _add_element(
    window: Window, system: Skyline, element: Element, row: int, column: int, weights: Weights
) -> None:
    build_element(element, window.values, window.guide, row, column, weights)
    for i in range(9):
        number = window.numbers[row + i // 3 - 1, column + i % 3 - 1]
        if number == KNOWN:
            continue
        system.b[number] += element.b[i]
        for j in range(9):
            entry = element_entry(element, i, j)
            if entry != 0:
                at = row + j // 3 - 1, column + j % 3 - 1
                if window.numbers[at] == KNOWN:
                    system.b[number] -= entry * window.values[at]
                elif window.numbers[at] <= number:
                    cholesky.add(system, number, window.numbers[at], entry)


@inline
def _solve(window: Window, system: Skyline, count: int) -> bool:
    """Solve the equations into the window's values, unless they are singular."""
    if not cholesky.solve(system, count):
        return False
    for k in range(count):
        at = window.pixels[k, 0], window.pixels[k, 1]
        window.values[at] = system.x[window.numbers[at]]
    return True
