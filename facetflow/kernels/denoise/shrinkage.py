"""Estimate each pixel by shrinking the coefficients of the blocks that cover it.

The transform is the DCT-II with a ramp in place of its first cosine; see `noise.blocks.basis`.
In the first round a coefficient is kept or dropped by its own energy and its neighbours'. In the
next it is scaled by Wiener's rule, with the energies of the first round's result as pilot. A
block's mean and slopes are never shrunk, so local means and planes are kept.

A register holds one coefficient of blocks that lie side by side, a stride apart. Each row of such
a strip of blocks is transformed once, into a ring buffer of the last `size` rows; its columns
are transformed at every stride. Blocks start at multiples of the stride in the whole image, and
add to a pixel in the same order in every lane, so a pixel's bits do not depend on its tile.
"""

from collections.abc import Callable

import numpy as np

from facetflow.kernels.compiler import Kernel, Plane, inline
from facetflow.kernels.denoise.accumulation import Bounds, Frames
from facetflow.kernels.denoise.parameters import MARGIN, Transforms
from facetflow.kernels.noise.blocks import basis, frequencies
from facetflow.kernels.simd.lanes import (
    Lanes,
    Stack,
    any_lane,
    deinterleave,
    fma,
    interleave,
    lane_count,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    sqrt,
    stack,
    store,
    where,
)

AHEAD = 3  # How many rows early a row is fetched.
LONGEST_STRIDE = 8  # A frame needs room for so many registers on its right.
# A block's tables: the basis; its inverse, tapered; the taper; and by column and row of
# coefficients the noise's variance, the inverse of the threshold, and infinity where never shrunk.
FORWARD, INVERSE, TAPER, VARIANCE, INVERSE_THRESHOLD, EXEMPT = range(6)


def add_transforms(
    frames: Frames,
    tuning: Transforms,
    variances: Plane,
    corner: tuple[int, int],
    keep_plane: bool = True,
) -> None:
    """Add the estimates of one block size.

    `variances` are those of a block's coefficients at level 1, and `corner` is the row and column
    of the whole image at which this piece starts. Without `keep_plane`, the mean and the slopes
    shrink like other coefficients, which suits differences between planes.
    """
    values, _, guide, level, corrections, weights, wanted, typical_level, width = frames
    size, stride = tuning.size, tuning.stride
    taper = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** tuning.taper
    taper /= taper.mean()
    relative_frequencies = 3 * np.maximum(frequencies(size), 1) / size
    thresholds = tuning.threshold * variances * relative_frequencies**tuning.frequency_exponent
    exempt = np.where((frequencies(size) <= 1) & keep_plane, np.inf, 0)
    tables = (
        basis(size),
        basis(size).T * taper[:, None],
        taper,
        variances.T,
        1 / thresholds.T,
        exempt,
    )
    packed = np.array(np.broadcast_arrays(*tables), values.dtype, order="C").ravel()
    # The blocks that cover a wanted pixel, from the first that starts on the whole image's grid.
    top, bottom, left, right = wanted.widened(
        size - 1, Bounds(0, len(values), 0, width + 2 * MARGIN)
    )
    top, left = (
        at + (MARGIN - each - at) % stride for at, each in zip((top, left), corner, strict=True)
    )
    shrinkage(size, stride, guide is not values)(
        values,
        guide,
        level,
        corrections,
        weights,
        packed,
        Bounds(top, bottom, left, right),
        1 / typical_level,
        tuning,
    )


@Kernel
def shrinkage(size: int, stride: int, piloted: bool) -> Callable[..., None]:
    area, ring, bordered = size * size, size * (size + 1), (size + 2) * (size + 2)

    def block_shrinkage(
        values: Plane,
        pilot: Plane,
        level: Plane,
        corrections: Plane,
        weights: Plane,
        tables: Plane,
        covered: Bounds,
        inverse_level: float,
        tuning: Transforms,
    ) -> None:
        top, bottom, left, right = covered
        zero = splat(0, load(values, (0, 0)))
        # Ring buffers of transformed rows, `size` registers each, and of one register a row.
        data_ring, pilot_ring, correction_ring = (
            stack(ring, zero),
            stack(ring, zero),
            stack(ring, zero),
        )
        weight_ring, variance_ring = stack(size, zero), stack(size, zero)
        block, energies = stack(area, zero), stack(bordered, zero)
        for column in range(left, right - size + 1, stride * lane_count(values)):
            for k in range(ring):
                correction_ring[k] = zero
            for k in range(size):
                weight_ring[k] = zero
            for row in range(top, bottom + size):
                slot, oldest = (row - top) % size, (row - top + 1) % size
                # A strip's rows lie too far apart for the hardware prefetcher.
                prefetch_row(values, row + AHEAD, column, size, stride)
                for frame in (pilot, level):
                    prefetch_row(frame, row + AHEAD, column, size, stride)
                for frame in (corrections, weights):
                    prefetch_row(frame, row + AHEAD - size, column, size, stride)
                if any_lane(weight_ring[slot] > 0):
                    pixel = row - size, column
                    flush_row(
                        correction_ring,
                        weight_ring,
                        slot,
                        corrections,
                        weights,
                        pixel,
                        tables,
                        size,
                        stride,
                    )
                if row >= bottom:
                    continue
                transform_row(values, row, column, data_ring, slot, tables, size, stride)
                if piloted:
                    transform_row(pilot, row, column, pilot_ring, slot, tables, size, stride)
                # The level is smooth, so the two middle rows of each stride stand for the rest.
                middle = stride // 2 - 1 <= slot % stride <= stride // 2
                variance_ring[slot] = (
                    row_variance(level, row, column, inverse_level, size, stride)
                    if middle
                    else zero
                )
                if row - top + 1 < size or oldest % stride:
                    continue

                variance = mean = zero
                for i in range(size):
                    variance += variance_ring[in_ring(oldest + i, 0, size)]
                    mean += data_ring[in_ring(i, 0, size)]
                whole = abs(mean) < np.inf
                if not any_lane(whole):
                    continue
                variance *= stride / (2 * area)
                scale = inverse_level / sqrt(variance)
                transform_columns(
                    data_ring, pilot_ring, oldest, block, energies, scale, tables, size, piloted
                )
                precision = 1 / (
                    variance * shrink(block, energies, scale, tables, tuning, size, piloted)
                )
                weight = precision * precision * (tuning.weight * stride * stride / area)
                weight = where(whole & (weight < np.inf), weight, 0)
                add_block(
                    block, weight, inverse_level, correction_ring, weight_ring, oldest, tables, size
                )

    return block_shrinkage


@inline
def entry(tables: Plane, table: int, i: int, j: int, size: int) -> float:
    """Read the flattened tables. With constant strides and no sign, that is one instruction."""
    return tables[np.uintp((table * size + i) * size + j)]


@inline
def in_ring(slot: int, v: int, size: int) -> int:
    """Return where a ring holds a row's coefficient. An odd pitch spreads a row over the cache."""
    return v * (size + 1) + (slot & (size - 1))


@inline
def prefetch_row(frame: Plane, row: int, column: int, size: int, stride: int) -> None:
    if 0 <= row < len(frame):
        for k in range(0, (stride - 1) * lane_count(frame) + size, lane_count(frame)):
            prefetch(frame, (row, column + k))


@inline
def read_row(frame: Plane, row: int, column: int, line: Stack, size: int, stride: int) -> None:
    """Fill a line with one row of a strip of blocks."""
    phases = stack(stride, line[0])
    for start in range(0, size, stride):
        for k in range(stride):
            phases[k] = load(frame, (row, column + start + k * lane_count(frame)))
        deinterleave(phases, stride)
        for k in range(stride):
            line[start + k] = phases[k]


@inline
def add_row(frame: Plane, row: int, column: int, line: Stack, size: int, stride: int) -> None:
    """Add a line to the pixels that `read_row` reads; a pixel gets its leftmost block first."""
    phases = stack(stride, line[0])
    for start in range(size - stride, -1, -stride):
        for k in range(stride):
            phases[k] = line[start + k]
        interleave(phases, stride)
        for k in range(stride):
            pixel = row, column + start + k * lane_count(frame)
            store(frame, pixel, load(frame, pixel) + phases[k])


@inline
def row_variance(
    level: Plane, row: int, column: int, inverse_level: float, size: int, stride: int
) -> Lanes:
    """Return the sum of the squared levels along a row of each block."""
    total = splat(0, load(level, (row, column)))
    line = stack(size, total)
    read_row(level, row, column, line, size, stride)
    for j in range(size):
        total = fma(line[j] * inverse_level, line[j] * inverse_level, total)
    return total


@inline
def analyse(line: Stack, coefficients: Stack, tables: Plane, size: int) -> None:
    """Transform a line. The basis is symmetric and antisymmetric in turn, which halves the work."""
    sums, differences = stack(size, line[0]), stack(size, line[0])
    for j in range(size // 2):
        sums[j], differences[j] = line[j] + line[size - 1 - j], line[j] - line[size - 1 - j]
    for k in range(0, size, 2):
        even, odd = (
            sums[0] * entry(tables, FORWARD, k, 0, size),
            differences[0] * entry(tables, FORWARD, k + 1, 0, size),
        )
        for j in range(1, size // 2):
            even = fma(sums[j], entry(tables, FORWARD, k, j, size), even)
            odd = fma(differences[j], entry(tables, FORWARD, k + 1, j, size), odd)
        coefficients[k], coefficients[k + 1] = even, odd


@inline
def synthesise(coefficients: Stack, line: Stack, tables: Plane, size: int) -> None:
    """Undo `analyse`, and apply the taper."""
    for j in range(size // 2):
        even, odd = (
            coefficients[0] * entry(tables, INVERSE, j, 0, size),
            coefficients[1] * entry(tables, INVERSE, j, 1, size),
        )
        for k in range(2, size, 2):
            even = fma(coefficients[k], entry(tables, INVERSE, j, k, size), even)
            odd = fma(coefficients[k + 1], entry(tables, INVERSE, j, k + 1, size), odd)
        line[j], line[size - 1 - j] = even + odd, even - odd


@inline
def transform_row(
    frame: Plane,
    row: int,
    column: int,
    ring: Stack,
    slot: int,
    tables: Plane,
    size: int,
    stride: int,
) -> None:
    line, coefficients = stack(size, ring[0]), stack(size, ring[0])
    read_row(frame, row, column, line, size, stride)
    analyse(line, coefficients, tables, size)
    for v in range(size):
        ring[in_ring(slot, v, size)] = coefficients[v]


@inline
def transform_columns(
    data_ring: Stack,
    pilot_ring: Stack,
    oldest: int,
    block: Stack,
    energies: Stack,
    scale: Lanes,
    tables: Plane,
    size: int,
    piloted: bool,
) -> None:
    """Fill `block` with the data's coefficients, and `energies`, inside its border, with the
    pilot's or the data's squares. Both are by columns."""
    line, coefficients = stack(size, scale), stack(size, scale)
    for v in range(size):
        for i in range(size):
            line[i] = data_ring[in_ring(oldest + i, v, size)]
        analyse(line, coefficients, tables, size)
        for u in range(size):
            block[v * size + u] = coefficients[u]
        if piloted:
            for i in range(size):
                line[i] = pilot_ring[in_ring(oldest + i, v, size)]
            analyse(line, coefficients, tables, size)
        for u in range(size):
            scaled = coefficients[u] * scale
            energies[(v + 1) * (size + 2) + u + 1] = scaled * scaled


@inline
def mirror_border(energies: Stack, size: int, keep_plane: bool) -> None:
    """Mirror the energies into their border, so that every coefficient has eight neighbours.

    Those of a kept mean and slopes are overwritten, or they would inflate their neighbours'.
    """
    pitch = size + 2
    if keep_plane:
        twist = energies[2 * pitch + 2]
        energies[pitch + 1] = energies[pitch + 2] = energies[2 * pitch + 1] = twist
    for k in range(1, size + 1):
        energies[k] = energies[2 * pitch + k]
        energies[(size + 1) * pitch + k] = energies[(size - 1) * pitch + k]
    for k in range(size + 2):
        energies[k * pitch] = energies[k * pitch + 2]
        energies[k * pitch + size + 1] = energies[k * pitch + size - 1]


@inline
def shrink(
    block: Stack,
    energies: Stack,
    scale: Lanes,
    tables: Plane,
    tuning: Transforms,
    size: int,
    piloted: bool,
) -> Lanes:
    """Replace a block's coefficients by their changes, and return the variance of its estimate."""
    mirror_border(energies, size, entry(tables, EXEMPT, 0, 0, size) > 0)
    pitch = size + 2
    kept = excess = splat(0, scale)
    for v in range(size):
        start = (v + 1) * pitch
        before = energies[start - pitch] + energies[start + pitch]
        across = energies[start + 1 - pitch] + energies[start + 1 + pitch]
        for u in range(size):
            k, noise = start + u + 1, entry(tables, VARIANCE, v, u, size)
            after = energies[k + 1 - pitch] + energies[k + 1 + pitch]
            energy = fma(energies[k - 1] + energies[k + 1] + across, tuning.sides, energies[k])
            energy = fma(before + after, tuning.corners, energy)
            before, across = across, after
            ratio = fma(
                energy,
                entry(tables, INVERSE_THRESHOLD, v, u, size),
                entry(tables, EXEMPT, v, u, size),
            )
            if not piloted:  # The gain r^3 / (1 + r^3) is a smooth form of hard thresholding.
                ratio = minimum(1e5, ratio)
                ratio *= ratio * ratio
            removed = 1 / (1 + ratio)
            change = block[v * size + u] = -removed * block[v * size + u]
            kept = fma((1 - removed) * (1 - removed), noise, kept)
            excess += fma(change * scale, change * scale, -removed * removed * noise)
    return (
        fma(maximum(excess, 0), tuning.misfit_cost, kept) * (1 / (size * size))
        + tuning.least_variance
    )


@inline
def add_block(
    block: Stack,
    weight: Lanes,
    inverse_level: float,
    correction_ring: Stack,
    weight_ring: Stack,
    oldest: int,
    tables: Plane,
    size: int,
) -> None:
    """Transform a block's columns back, and add them to the rings."""
    coefficients, line = stack(size, weight), stack(size, weight)
    for v in range(size):
        for u in range(size):
            coefficients[u] = where(weight > 0, block[v * size + u] * inverse_level * weight, 0)
        synthesise(coefficients, line, tables, size)
        for i in range(size):
            correction_ring[in_ring(oldest + i, v, size)] += line[i]
    for i in range(size):
        weight_ring[in_ring(oldest + i, 0, size)] += weight * entry(tables, TAPER, 0, i, size)


@inline
def flush_row(
    correction_ring: Stack,
    weight_ring: Stack,
    slot: int,
    corrections: Plane,
    weights: Plane,
    pixel: tuple[int, int],
    tables: Plane,
    size: int,
    stride: int,
) -> None:
    """Finish the overlap-add of a row: transform it back, add it to the frames, and clear it."""
    weight = weight_ring[slot]
    coefficients, line = stack(size, weight), stack(size, weight)
    for v in range(size):
        coefficients[v], correction_ring[in_ring(slot, v, size)] = (
            correction_ring[in_ring(slot, v, size)],
            splat(0, weight),
        )
    synthesise(coefficients, line, tables, size)
    add_row(corrections, pixel[0], pixel[1], line, size, stride)
    for j in range(size):
        line[j] = weight * entry(tables, TAPER, 0, j, size)
    add_row(weights, pixel[0], pixel[1], line, size, stride)
    weight_ring[slot] = splat(0, weight)
