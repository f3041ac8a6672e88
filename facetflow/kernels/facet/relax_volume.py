"""Facet relaxation in three dimensions, by the separable fits and choices of `relax`.

A block is fitted along z, then down the rows, then across the columns; the best one is chosen in
the opposite order. So a voxel costs in proportion to the block's side, not to its volume. Ties go
to the block in the earlier plane, then to the upper one, then to the left one.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.facet import relax as flat
from facetflow.kernels.facet.relax import (
    CENTRE,
    ERROR,
    LEVEL,
    LINE_FIELDS,
    MARGIN,
    along,
    fit_block,
    fit_line,
    in_ring,
    norm,
    ring_buffer,
    write_ring,
)
from facetflow.kernels.simd.frames import aligned
from facetflow.kernels.simd.lanes import (
    Lanes,
    Stack,
    fma,
    lane_count,
    lanes_for,
    load,
    minimum,
    splat,
    stack,
    store,
    where,
)

# A section is a block's facet in one column, along y and z: what `fit_block` makes of lines along
# z. Four more fields carry it across the columns.
Y, YY, Z, ZZ, ZY = flat.SLOPE, flat.BEND, flat.ACROSS, flat.BEND_ACROSS, flat.TWIST
SECTION_FIELDS = flat.BLOCK_FIELDS
X, XX, ZX, YX, BLOCK_FIELDS = range(SECTION_FIELDS, SECTION_FIELDS + 5)


def relax_volume(
    volume: Plane, order: int, window: int, depth: int, *, with_error: bool
) -> tuple[Plane, Plane]:
    """Return one pass with blocks `depth` planes deep, and their RMS residuals (or no planes)."""
    planes, rows, columns = volume.shape
    lanes = lanes_for(volume.dtype)
    if planes < depth or columns < lanes:
        padding = (0, max(depth - planes, 0)), (0, 0), (0, max(lanes - columns, 0))
        volume = np.pad(volume, padding, constant_values=np.nan)
    width, relaxed = volume.shape[2], np.empty(volume.shape, volume.dtype)
    least = np.empty((len(volume) if with_error else depth, rows, width), volume.dtype)
    rings = (ring_buffer(window, n, width, volume.dtype) for n in (LINE_FIELDS, SECTION_FIELDS))
    buffers = aligned((2, 1, BLOCK_FIELDS, MARGIN + width + window + lanes), volume.dtype, np.inf)
    relaxation(order, window, depth)(np.ascontiguousarray(volume), relaxed, least, *rings, *buffers)
    error = least[: planes if with_error else 0, :, :columns]
    error[error == np.inf] = np.nan
    error *= 1 / (depth * window * window)
    return relaxed[:planes, :, :columns], np.sqrt(error, out=error)


@Kernel
def relaxation(order: int, window: int, depth: int) -> Callable[..., None]:
    def volume_relaxation(
        volume: Plane,
        relaxed: Plane,
        least: Plane,
        lines: Plane,
        best: Plane,
        sections: Plane,
        blocks: Plane,
    ) -> None:
        """Offer each voxel the best block that starts in each plane; `least` holds its error.

        `lines` and `best` are ring buffers of rows, of the fits along z and of each column's best
        section. `sections` and `blocks` hold one row.
        """
        planes, height, width = volume.shape
        lanes, like = lane_count(volume), load(volume, (0, 0, 0))
        line, section = stack(LINE_FIELDS, like), stack(SECTION_FIELDS, like)
        chosen = stack(SECTION_FIELDS, like)
        for first in range(planes - depth + 1):
            rule_out(lines)
            rule_out(best)
            for bottom in range(height + window - 1):
                top, oldest = bottom - window + 1, bottom % (window - 1)
                if bottom == height:
                    for column in range(blocks.shape[2]):
                        blocks[0, ERROR, column] = np.inf
                if bottom < height:
                    for strip in range(0, width, lanes):
                        at = min(strip, width - lanes)
                        fit_along_z(volume, (first, bottom, at), line, order, depth)
                        fit_block(lines, line, oldest, strip, sections, at, order, window, depth)
                        write_ring(lines, oldest, strip, line, order)
                    for strip in range(0, width, lanes):
                        fit_across(sections, strip, blocks, order, window, depth)
                for strip in range(0, width if top >= 0 else 0, lanes):
                    at = min(strip, width - lanes)
                    select_across(blocks, at, section, order, window)
                    select_down(best, section, oldest, strip, chosen, order, window)
                    for field in range(SECTION_FIELDS):
                        if is_used(field, order):
                            place = in_ring(best, oldest, strip, field, SECTION_FIELDS)
                            store(best, place, section[field])
                    offer(volume, relaxed, least, (first, top, at), chosen, order, depth)

    return volume_relaxation


@inline
def rule_out(buffer: Plane) -> None:
    """Give an infinite error to what a buffer holds, as it lies outside the volume."""
    for row in range(len(buffer)):
        for column in range(buffer.shape[1]):
            buffer[row, column] = np.inf


@inline
def is_used(field: int, order: int) -> bool:
    """Return whether a section of this order has the field."""
    return field <= LEVEL or order == 2 or (order == 1 and (field == Y) | (field == Z))


@inline
def fit_along_z(
    volume: Plane, voxel: tuple[int, int, int], line: Stack, order: int, depth: int
) -> None:
    first, row, column = voxel
    centre = load(volume, (first + depth // 2, row, column))
    values = stack(depth, centre)
    for z in range(depth):
        values[z] = load(volume, (first + z, row, column)) - centre
    line[LEVEL], line[flat.SLOPE], line[flat.BEND], line[ERROR] = fit_line(values, order, depth)
    line[CENTRE] = centre


@inline
def fit_field(
    sections: Plane, field: int, left: int, order: int, window: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Fit a polynomial to one field of the sections that lie side by side."""
    values = stack(window, load(sections, (0, field, left)))
    for c in range(window):
        values[c] = load(sections, (0, field, left + c))
    return fit_line(values, order, window)


@inline
def fit_across(
    sections: Plane, left: int, blocks: Plane, order: int, window: int, depth: int
) -> None:
    """Fit blocks to their sections. A field's misfit counts by the norm of its basis function."""
    centre, at = load(sections, (0, CENTRE, left + window // 2)), MARGIN + left
    levels, error = stack(window, centre), splat(-0.0, centre)
    for c in range(window):
        levels[c] = load(sections, (0, CENTRE, left + c)) - centre
        levels[c] += load(sections, (0, LEVEL, left + c))
        error += load(sections, (0, ERROR, left + c))
    level, slope, curve, misfit = fit_line(levels, order, window)
    error = fma(misfit, depth * window, error)
    store(blocks, (0, CENTRE, at), centre)
    store(blocks, (0, LEVEL, at), level)
    if order >= 1:
        store(blocks, (0, X, at), slope)
        slopes = (Y, YX, depth * norm(1, window)), (Z, ZX, window * norm(1, depth))
        for field, twist, weight in slopes:
            level, slope, _, misfit = fit_field(sections, field, left, order - 1, window)
            error = fma(misfit, weight, error)
            store(blocks, (0, field, at), level)
            if order == 2:
                store(blocks, (0, twist, at), slope)
    if order == 2:
        store(blocks, (0, XX, at), curve)
        bends = (YY, depth * norm(2, window)), (ZZ, window * norm(2, depth))
        for field, weight in (bends[0], bends[1], (ZY, norm(1, depth) * norm(1, window))):
            level, _, _, misfit = fit_field(sections, field, left, 0, window)
            error = fma(misfit, weight, error)
            store(blocks, (0, field, at), level)
    store(blocks, (0, ERROR, at), minimum(error, np.inf))


@inline
def keep_better(chosen: Stack, offered: Stack, is_first: bool, order: int) -> None:
    better = offered[ERROR] < chosen[ERROR]
    for field in range(SECTION_FIELDS):
        if is_used(field, order):
            own = offered[field]
            chosen[field] = own if is_first else where(better, own, chosen[field])


@inline
def select_across(blocks: Plane, column: int, chosen: Stack, order: int, window: int) -> None:
    """Find, for each column of voxels, that section of the best block in this row of blocks."""
    section = stack(SECTION_FIELDS, load(blocks, (0, 0, 0)))
    for shift in range(window):
        c, at = window // 2 - shift, MARGIN + column - window + 1 + shift
        for field in range(SECTION_FIELDS):
            section[field] = load(blocks, (0, field, at))
        slope, curve = load(blocks, (0, X, at)), load(blocks, (0, XX, at))
        section[LEVEL] = along(section[LEVEL], slope, curve, c, order, window)
        if order == 2:
            section[Y] = fma(load(blocks, (0, YX, at)), c, section[Y])
            section[Z] = fma(load(blocks, (0, ZX, at)), c, section[Z])
        keep_better(chosen, section, shift == 0, order)


@inline
def select_down(
    best: Plane, newest: Stack, oldest: int, strip: int, chosen: Stack, order: int, window: int
) -> None:
    """Find the best of the sections that cover a row, and follow it to that row."""
    section = stack(SECTION_FIELDS, newest[0])
    for r in range(window):
        for field in range(SECTION_FIELDS):
            place = in_ring(best, oldest + r, strip, field, SECTION_FIELDS)
            section[field] = newest[field] if r == window - 1 else load(best, place)
        offset = window // 2 - r
        section[LEVEL] = along(section[LEVEL], section[Y], section[YY], offset, order, window)
        if order == 2:
            section[Z] = fma(section[ZY], offset, section[Z])
        keep_better(chosen, section, r == 0, order)


@inline
def offer(
    volume: Plane,
    relaxed: Plane,
    least: Plane,
    voxel: tuple[int, int, int],
    chosen: Stack,
    order: int,
    depth: int,
) -> None:
    """Give the voxels along z the values of a facet, unless an earlier one fitted as well."""
    first, row, column = voxel
    slot = first % len(least)
    for z in range(depth):
        at, error_at = (first + z, row, column), (slot, row, column)
        if first == 0 or z == depth - 1:
            value = load(volume, at)
            value, error = where(abs(value) < np.inf, value, np.nan), splat(np.inf, value)
        else:
            value, error = load(relaxed, at), load(least, error_at)
        fitted = along(chosen[LEVEL], chosen[Z], chosen[ZZ], z - depth // 2, order, depth)
        store(relaxed, at, where(chosen[ERROR] < error, fitted + chosen[CENTRE], value))
        store(least, error_at, minimum(chosen[ERROR], error))
        slot = slot + 1 if slot + 1 < len(least) else 0
