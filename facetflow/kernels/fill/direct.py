"""Fill groups of voids one by one, each by a Cholesky factorisation of its own equations."""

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
from facetflow.kernels.fill.runs import Components, Integers, Runs
from facetflow.kernels.fill.steering import Ground
from facetflow.kernels.fill.window import (
    KNOWN,
    Window,
    list_unknowns,
    load_box,
    number_unknowns,
    rim_value,
    unsigned,
)
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Index

PLATE_MARGIN = 2
LEAST_MEMBRANE = 1e-5  # Holds a plate whose rim is too small to fix its tilt.


class Voids(NamedTuple):
    runs: Runs
    groups: Components
    is_free: BoolArray  # For each run, whether it is to be filled.


def fill_groups(
    image: Plane,
    guide: Plane | None,
    corner: Index,
    voids: Voids,
    tension: float,
    ground: Ground | None,
    out: Plane,
) -> None:
    """Write the fill of the free runs into `out`. With a `ground` for each group, it is steered.

    The image starts at `corner`, and must hold these runs' groups with their margins.
    """
    chosen = np.flatnonzero(voids.groups.any_of(voids.is_free))
    if not chosen.size:
        return
    size, extent = voids.groups.sizes[chosen].max(), voids.groups.extents[chosen].max()
    margin = PLATE_MARGIN if ground is None else steering.MARGIN
    window = Window.allocate(extent + 2 * margin, size, has_guide=guide is not None)
    workspace = window, Skyline.allocate(size, _bandwidth(extent)), Element.allocate()
    kernel, ground = _filling(ground is not None), ground or Ground(*np.empty((4, 0)))
    kernel(image, as_guide(guide), corner[-2:], voids, chosen, tension, ground, *workspace, out)


def workspace_bytes(size: int, extent: int) -> int:
    """Return the most memory that `fill_groups` takes for groups up to this size and extent."""
    window = (extent + 2 * steering.MARGIN) * (extent + 2 * steering.MARGIN + 3 * BLOCK)
    return 8 * (cholesky.most_entries(size, _bandwidth(extent)) + 7 * window + 6 * size)


def _bandwidth(extent: int) -> int:
    """An unknown is coupled to those on three lines before it, at most."""
    return 3 * (extent + 1)


@Kernel
def _filling(is_steered: int) -> Callable[..., None]:
    def void_filling(
        image: Plane,
        guide: Plane,
        corner: Index,
        voids: Voids,
        chosen: Integers,
        tension: float,
        ground: Ground,
        window: Window,
        system: Skyline,
        element: Element,
        out: Plane,
    ) -> None:
        groups, bending = voids.groups, 1 - tension
        for group in chosen:
            if groups.sizes[group] == 1 and not (is_steered or guide.size):
                row, column = groups.tops[group] - corner[0], groups.lefts[group] - corner[1]
                if _fill_lone_pixel(image, row, column, tension, out):
                    continue
            margin, membrane = PLATE_MARGIN, tension
            if is_steered:
                margin = steering.margin_for(ground.tensor_scale[group])
                membrane += bending * ground.membrane[group]
            rows = groups.bottoms[group] - groups.tops[group] + 2 * margin
            columns = groups.rights[group] - groups.lefts[group] + 2 * margin
            top, left = (
                groups.tops[group] - margin - corner[0],
                groups.lefts[group] - margin - corner[1],
            )

            count = list_unknowns(window, voids.runs, groups, voids.is_free, group, margin)
            level = rim_value(image, top, left, window, count)
            if math.isnan(level):  # The whole plane is missing.
                continue
            load_box(image, top, left, rows, columns, level, window.values)
            if guide.size:
                load_box(guide, top, left, rows, columns, np.float64(0), window.guide)
            number_unknowns(window, rows, columns, count, is_steered)

            for _ in range(2):
                is_solved = _solve_plate(window, system, element, count, bending, membrane)
                if is_solved:
                    break
                membrane += LEAST_MEMBRANE
            if not is_solved:
                continue
            if is_steered:
                for _ in range(steering.ROUNDS):
                    scale, plain = ground.tensor_scale[group], isotropic(bending, membrane)
                    steering.structure_tensor(
                        window.values,
                        window.guide,
                        rows,
                        columns,
                        scale,
                        window.tensor,
                        window.taps,
                    )
                    _solve_steered(window, system, element, count, plain, ground, group)
            for k in range(count):
                row, column = window.pixels[k, 0], window.pixels[k, 1]
                out[unsigned(top + row, left + column)] = (
                    window.values[unsigned(row, column)] + level
                )

    return void_filling


@inline
def _fill_lone_pixel(image: Plane, row: int, column: int, tension: float, out: Plane) -> bool:
    """Solve the one equation of a pixel, many times as fast; not if a border cuts its stencil."""
    if not (2 <= row < image.shape[0] - 2 and 2 <= column < image.shape[1] - 2):
        return False
    level, b, diagonal = np.float64(image[unsigned(row - 1, column)]), 0.0, 0.0
    for tap in range(len(PLATE_STENCIL) - 1):
        weight = (1 - tension) * PLATE_STENCIL[tap, 2] + tension * PLATE_STENCIL[tap, 3]
        at = unsigned(row + PLATE_STENCIL[tap, 0], column + PLATE_STENCIL[tap, 1])
        b, diagonal = b - weight * (image[at] - level), diagonal - weight
    out[unsigned(row, column)] = level + b / diagonal
    return True


@inline
def _solve_plate(
    window: Window, system: Skyline, element: Element, count: int, bending: float, membrane: float
) -> bool:
    """Fill unknowns that are 0 with the isotropic plate; return False if it is singular."""
    _lay_out(window, system, count, 4)
    if window.guide.size or not _add_plate_stencils(window, system, count, bending, membrane):
        _add_isotropic_elements(window, system, element, count, isotropic(bending, membrane))
    return _solve(window, system, count)


@subroutine
def _add_isotropic_elements(
    window: Window, system: Skyline, element: Element, count: int, weights: Weights
) -> None:
    cholesky.clear(system, count)
    top, bottom, left, right = _element_box(window, count)
    for row in range(top, bottom):
        for column in range(left, right):
            if _meets_unknown(window, row, column):
                _add_element(window, system, element, row, column, weights)


@subroutine
def _solve_steered(
    window: Window,
    system: Skyline,
    element: Element,
    count: int,
    plain: Weights,
    ground: Ground,
    group: int,
) -> None:
    """Fill the unknowns again, by the window's structure tensor. If that is singular, they stay."""
    _lay_out(window, system, count, 5)
    top, bottom, left, right = _element_box(window, count)
    first = steering.margin_for(ground.tensor_scale[group]) - 1  # Where the tensor starts.
    curvature, softening = ground.curvature[group], ground.softening[group]
    for row in range(top, bottom):
        for column in range(left, right):
            if _meets_unknown(window, row, column):
                r, c = row - first, column - first
                weights = steering.steered(plain, window.tensor, r, c, curvature, softening)
                _add_element(window, system, element, row, column, weights)
    _solve(window, system, count)


@inline
def _lay_out(window: Window, system: Skyline, count: int, squared_reach: int) -> None:
    """Make a matrix of zeros with room for the couplings up to this squared distance."""
    first_columns = system.first_columns
    for block in range((count + BLOCK - 1) // BLOCK):
        first_columns[block] = 0 if count <= 3 * BLOCK else BLOCK * block
    for k in range(0 if count <= 3 * BLOCK else count):  # So few are quicker to take as dense.
        row, column = window.pixels[k, 0], window.pixels[k, 1]
        first = np.uint64(window.numbers[row, column])
        for down in range(-2, 3):
            for across in range(-2, 3):
                if down * down + across * across <= squared_reach:  # Unsigned, KNOWN is huge.
                    first = min(
                        first, np.uint64(window.numbers[unsigned(row + down, column + across)])
                    )
        block = window.numbers[row, column] // BLOCK
        first_columns[block] = min(first_columns[block], np.int64(first) // BLOCK * BLOCK)
    cholesky.clear(system, count)


@inline
def _add_plate_stencils(
    window: Window, system: Skyline, count: int, bending: float, membrane: float
) -> bool:
    """Set the equations from the plate's constant stencil; return False if that meets a hole."""
    for k in range(count):
        row, column = window.pixels[k, 0], window.pixels[k, 1]
        number, b = np.uint64(window.numbers[unsigned(row, column)]), 0.0
        for tap in range(len(PLATE_STENCIL)):
            at = unsigned(row + PLATE_STENCIL[tap, 0], column + PLATE_STENCIL[tap, 1])
            weight = bending * PLATE_STENCIL[tap, 2] + membrane * PLATE_STENCIL[tap, 3]
            b -= weight * window.values[at]
            # What has no place in this row lands on the diagonal, whose own weight comes last.
            # That is faster than a branch that cannot be predicted.
            other = min(np.uint64(window.numbers[at]), number)
            system.entries[cholesky.place(system, number, other)] = weight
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
        highest = max(highest, window.numbers[unsigned(row + k // 3 - 1, column + k % 3 - 1)])
    return highest != KNOWN


@subroutine
def _add_element(
    window: Window, system: Skyline, element: Element, row: int, column: int, weights: Weights
) -> None:
    build_element(element, window.values, window.guide, row, column, weights)
    for i in range(9):
        number = window.numbers[unsigned(row + i // 3 - 1, column + i % 3 - 1)]
        if number == KNOWN:
            continue
        system.b[number] += element.b[i]
        for j in range(9):
            entry, at = element_entry(element, i, j), unsigned(row + j // 3 - 1, column + j % 3 - 1)
            if entry == 0:  # It may lie outside the skyline, or meet a missing pixel.
                continue
            if window.numbers[at] == KNOWN:
                system.b[number] -= entry * window.values[at]
            elif window.numbers[at] <= number:
                system.entries[cholesky.place(system, number, window.numbers[at])] += entry


@inline
def _solve(window: Window, system: Skyline, count: int) -> bool:
    """Solve the equations into the window's values, unless they are singular."""
    if not cholesky.solve(system, count):
        return False
    for k in range(count):
        at = unsigned(window.pixels[k, 0], window.pixels[k, 1])
        window.values[at] = system.x[np.uint64(window.numbers[at])]
    return True
