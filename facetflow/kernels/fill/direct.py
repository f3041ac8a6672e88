"""Fill groups of voids one by one, each by a Cholesky factorisation of its own equations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.fill import cholesky, ground, steering
from facetflow.kernels.fill.cholesky import BLOCK, Skyline
from facetflow.kernels.fill.energy import PLATE_STENCIL, isotropic
from facetflow.kernels.fill.equations import solve_plate, solve_steered
from facetflow.kernels.fill.ground import Patching, Steering
from facetflow.kernels.fill.runs import Integers
from facetflow.kernels.fill.window import (
    Datum,
    GroupWindow,
    Voids,
    list_pixels,
    load_box,
    load_pixels,
    number_unknowns,
    rim_value,
    store_pixels,
    unsigned,
)
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Index

PLATE_MARGIN = 2


class Tension(NamedTuple):
    given: float
    # Whether steering or a guide adds to it by the ground's roughness. Beside a break they must
    # not: they would take it for a wall, and a membrane flattens a slope towards a free edge.
    is_added_to: bool


def fill(
    image: Plane, corner: Index, voids: Voids, tension: Tension, is_steered: bool, out: Plane
) -> None:
    """Fill the pixels of the free runs that are still missing in `out`, a copy of the image.

    The image starts at `corner`, and must hold these runs' groups with their margins.
    """
    rules = Steering.of(_measure(image, corner, voids)) if is_steered else None
    membrane = rules.membrane if rules else np.zeros(len(voids.groups.sizes))
    _fill_groups(image, corner, voids, tension, membrane, np.empty((2, 0)), rules, out)


def patch(
    image: Plane, guide: Plane, corner: Index, voids: Voids, tension: Tension, out: Plane
) -> BoolArray:
    """Fill the free runs with the guide plus its filled difference; return where both are known."""
    with np.errstate(invalid="ignore", over="ignore"):
        difference = (image - guide).astype(image.dtype, order="C", copy=False)
        rules = Patching.of(_measure(difference, corner, voids))
        tilts = np.array([rules.tilt_down, rules.tilt_across])
        _fill_groups(difference, corner, voids, tension, rules.membrane, tilts, None, difference)
        patched = guide + difference
    np.copyto(out, patched, "same_kind", where=(is_patched := np.isnan(out) & np.isfinite(patched)))
    return is_patched


def _measure(image: Plane, corner: Index, voids: Voids) -> FloatArray:
    runs, groups, is_free = voids
    return ground.measure(
        image, corner, runs.select(is_free), groups.labels[is_free], len(groups.sizes)
    )


def _fill_groups(
    image: Plane,
    corner: Index,
    voids: Voids,
    tension: Tension,
    own_membrane: FloatArray,
    tilts: FloatArray,
    rules: Steering | None,
    out: Plane,
) -> None:
    chosen = np.flatnonzero(voids.groups.any_of(voids.is_free))
    if not chosen.size:
        return
    bending = 1 - tension.given
    membrane = tension.given + bending * own_membrane * tension.is_added_to
    size, extent = voids.groups.sizes[chosen].max(), voids.groups.extents[chosen].max()
    window = GroupWindow.allocate(extent + 2 * (steering.MARGIN if rules else PLATE_MARGIN), size)
    system = Skyline.allocate(size, _bandwidth(extent))
    kernel, rules = _filling(bool(rules)), rules or Steering(*np.empty((4, 0)))
    kernel(image, corner[-2:], voids, chosen, bending, membrane, tilts, rules, window, system, out)


def workspace_bytes(size: int, extent: int) -> int:
    """Return the most memory that solving takes, for groups up to this size and extent."""
    window = (extent + 2 * steering.MARGIN) * (extent + 2 * steering.MARGIN + 3 * BLOCK)
    planes, vectors = 6, 6  # Those of the window, and those that have a value for each unknown.
    return 8 * (cholesky.most_entries(size, _bandwidth(extent)) + planes * window + vectors * size)


def _bandwidth(extent: int) -> int:
    """An unknown is coupled to those on three lines before it, at most."""
    return 3 * (extent + 1)


@Kernel
def _filling(is_steered: int) -> Callable[..., None]:
    def void_filling(
        image: Plane,
        corner: Index,
        voids: Voids,
        chosen: Integers,
        bending: float,
        membranes: FloatArray,
        tilts: FloatArray,
        rules: Steering,
        window: GroupWindow,
        system: Skyline,
        out: Plane,
    ) -> None:
        groups = voids.groups
        for group in chosen:
            top, left = groups.tops[group] - corner[0], groups.lefts[group] - corner[1]
            is_lone, membrane = groups.sizes[group] == 1 and not is_steered, membranes[group]
            if is_lone and _fill_lone_pixel(out, top, left, bending, membrane):
                continue
            margin = steering.margin_for(rules.tensor_scale[group]) if is_steered else PLATE_MARGIN
            top, left = top - margin, left - margin
            rows = groups.bottoms[group] - groups.tops[group] + 2 * margin
            columns = groups.rights[group] - groups.lefts[group] + 2 * margin

            count = list_pixels(window, voids, group, margin, out, top, left, True)
            level = rim_value(out, top, left, window, count)
            if math.isnan(level):  # Nothing is left to fill, or nothing is known around it.
                continue
            down, across = (tilts[0, group], tilts[1, group]) if tilts.size else (0.0, 0.0)
            datum = Datum(
                level - down * window.pixels[0, 0] - across * window.pixels[0, 1], down, across
            )
            load_box(window, image, top, left, rows, columns, datum)
            if count < groups.sizes[group]:  # A guide may have given some of its pixels.
                given = list_pixels(window, voids, group, margin, out, top, left, False)
                load_pixels(window, given, out, top, left, datum)
                list_pixels(window, voids, group, margin, out, top, left, True)
            number_unknowns(window, rows, columns, count, is_steered)

            if not solve_plate(window, system, count, bending, membrane):
                continue
            if is_steered:
                plain, scale = isotropic(bending, membrane), rules.tensor_scale[group]
                curvature, softening = rules.curvature[group], rules.softening[group]
                for _ in range(steering.ROUNDS):
                    steering.structure_tensor(
                        window.values, rows, columns, scale, window.tensor, window.taps
                    )
                    solve_steered(window, system, count, margin, plain, curvature, softening)
            store_pixels(window, count, out, top, left, datum)

    return void_filling


@inline
def _fill_lone_pixel(image: Plane, row: int, column: int, bending: float, membrane: float) -> bool:
    """Solve the one equation of a pixel in place, many times as fast, if its stencil is whole."""
    if math.isfinite(image[unsigned(row, column)]):
        return True
    if not (2 <= row < image.shape[0] - 2 and 2 <= column < image.shape[1] - 2):
        return False
    level, b, diagonal = np.float64(image[unsigned(row - 1, column)]), 0.0, 0.0
    for tap in range(len(PLATE_STENCIL) - 1):
        weight = bending * PLATE_STENCIL[tap, 2] + membrane * PLATE_STENCIL[tap, 3]
        at = unsigned(row + PLATE_STENCIL[tap, 0], column + PLATE_STENCIL[tap, 1])
        b, diagonal = b - weight * (image[at] - level), diagonal - weight
    image[unsigned(row, column)] = level + b / diagonal
    return math.isfinite(b)
