"""Replace small clumps of outliers, which hide one another from the screening of single spikes.

A clump is a group of touching pixels that fits in 5 x 5, and that differs from a plane through
its surroundings by a sharp step on every side. A real spot is blurred by the optics, so it falls
away gradually from its peak, and stays.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.kernels.compiler import Kernel, Plane, inline, subroutine
from facetflow.kernels.noise.model import Spikes
from facetflow.kernels.noise.surroundings import busyness, usual_twist
from facetflow.kernels.simd.lanes import any_lane, lane_count, lanes_for, load, store, where

SIDE = 5  # Of the largest clump.
MARGIN = SIDE + 1  # Of the frame. With two rings around it, a clump lies this near its seed.
WINDOW = 2 * MARGIN + 1
MIN_HEIGHT_TO_RESIDUAL = 6.0  # A clump's height over the RMS residual of the plane around it.
MAX_BORDER_HEIGHT = 0.08  # The mean height of the pixels beside a clump, over its own.
OPPOSITE = 0.3  # Neighbours that stand out the other way by this share of the height are left out.
MOST_LEFT_OUT = 12  # If more are, the fit is rejected.
# The bounds of exp(-1 / s^2) for Gaussian spots with s from 0.47 to 1.4 pixels; see `is_blurred`.
NARROWEST_SPOT, WIDEST_SPOT = 0.01, 0.6
MEMBER, OUTSIDE = 1, 2

Pixel: TypeAlias = tuple[int, int]
Labels: TypeAlias = NDArray[np.uint8]  # Of the window around a seed.
Members: TypeAlias = NDArray[np.intp]  # Rows and columns, from the seed.
Facet: TypeAlias = tuple[float, float, float]  # A plane's height at the seed, and its two slopes.


def without_clumps(frame: Plane, level: Plane, width: int, spikes: Spikes) -> Plane:
    """Return a frame in which clumps are replaced by planes. On busy ground they must be higher."""
    out = frame.copy()
    labels, members = np.zeros((WINDOW, WINDOW), np.uint8), np.zeros((SIDE * SIDE, 2), np.intp)
    heights = spikes.least_clump, usual_twist(spikes)
    scratch = np.zeros((1, lanes_for(frame.dtype)), frame.dtype)
    clump_search()(frame, level, out, width, heights, scratch, labels, members)
    return out


@Kernel
def clump_search() -> Callable[..., None]:
    def clump_replacement(
        frame: Plane,
        level: Plane,
        out: Plane,
        width: int,
        heights: tuple[float, float],  # The least one of a clump, and the usual twist.
        least_heights: Plane,  # Scratch for one register; 0 where there is no seed.
        labels: Labels,
        members: Members,
    ) -> None:
        # Seeds are corners of clumps, where the mixed difference of 2 x 2 pixels is their height.
        least, usual = heights
        for row in range(MARGIN, len(frame) - MARGIN):
            for first in range(MARGIN, MARGIN + width, lane_count(frame)):
                here = load(frame, (row, first)) - load(frame, (row, first - 1))
                above = load(frame, (row - 1, first)) - load(frame, (row - 1, first - 1))
                twist, noise = abs(here - above), load(level, (row, first))
                if not any_lane(twist > noise * least):
                    continue
                needed = least * (1 + busyness(frame, row, first, noise, usual))
                store(least_heights, (0, 0), where(twist > noise * needed, needed, 0))
                for column in range(first, first + lane_count(frame)):
                    least_height = least_heights[0, column - first]
                    if least_height > 0:
                        for r, c in ((0, 0), (0, -1), (-1, 0), (-1, -1)):
                            seed, inwards = (row + r, column + c), (2 * r + 1, 2 * c + 1)
                            try_seed(
                                frame,
                                out,
                                seed,
                                inwards,
                                level[seed],
                                least_height,
                                labels,
                                members,
                            )

    return clump_replacement


@inline
def try_seed(
    frame: Plane,
    out: Plane,
    seed: Pixel,
    inwards: Pixel,
    noise: float,
    least_height: float,
    labels: Labels,
    members: Members,
) -> None:
    """Replace the clump, if there is one, that runs from a corner in the direction `inwards`."""
    (row, column), (r, c) = seed, inwards
    ground = ground_before(frame, seed, inwards, noise)
    height = frame[row, column] - ground[0]
    beside = frame[row, column - c] - at(ground, 0, -c)
    before = frame[row - r, column] - at(ground, -r, 0)
    if abs(height) > max(least_height * noise, 4 * abs(beside), 4 * abs(before)):
        try_clump(
            frame, out, row, column, ground, height, noise, least_height * noise, labels, members
        )


@subroutine
def try_clump(
    frame: Plane,
    out: Plane,
    row: int,
    column: int,
    ground: Facet,
    height: float,
    noise: float,
    least: float,
    labels: Labels,
    members: Members,
) -> None:
    """Grow a group from a seed, and fit a plane around it. If the group is high enough, has sharp
    edges and is no blurred spot, write that plane in its place."""
    count = grow(frame, row, column, ground, height, labels, members)
    if count < 2:
        return
    ground, misfit = fit_around(frame, row, column, ground, height, labels, members, count)
    lowest, border_height, beside = np.inf, 0.0, 0
    for k in range(count):
        r, c = members[k, 0], members[k, 1]
        lowest = min(lowest, (frame[row + r, column + c] - at(ground, r, c)) / height)
        for i, j in ((r - 1, c), (r + 1, c), (r, c - 1), (r, c + 1)):
            rise = (frame[row + i, column + j] - at(ground, i, j)) / height
            if labels[MARGIN + i, MARGIN + j] != MEMBER and rise > -OPPOSITE:
                border_height, beside = border_height + rise, beside + 1
    if not lowest * abs(height) > max(least, MIN_HEIGHT_TO_RESIDUAL * misfit):
        return
    if border_height > MAX_BORDER_HEIGHT * lowest * beside:
        return
    if is_blurred(frame, row, column, ground, members, count, 2 * noise):
        return
    for k in range(count):
        r, c = members[k, 0], members[k, 1]
        # Several seeds may find parts of one clump; the largest correction is kept.
        value, pixel = frame[row + r, column + c], (row + r, column + c)
        if abs(value - at(ground, r, c)) > abs(value - out[pixel]):
            out[pixel] = at(ground, r, c)


@inline
def at(facet: Facet, r: int, c: int) -> float:
    return facet[0] + facet[1] * r + facet[2] * c


@inline
def slope_beyond_noise(a: float, b: float, c: float, noise: float) -> float:
    """Return the median of three differences, or 0 if noise could explain it."""
    median = max(min(a, b), min(max(a, b), c))
    return median if abs(median) > 2.5 * noise else 0.0


@inline
def ground_before(frame: Plane, seed: Pixel, inwards: Pixel, noise: float) -> Facet:
    """Return a rough plane through the pixels just outside a corner."""
    (row, column), (r, c) = seed, inwards
    corner = np.float64(frame[row - r, column - c])
    before, far_before = frame[row - r, column], frame[row - 2 * r, column - c]
    beside, far_beside = frame[row, column - c], frame[row - r, column - 2 * c]
    third_down = frame[row, column - 2 * c] - far_beside
    third_across = frame[row - 2 * r, column] - far_before
    down = slope_beyond_noise(corner - far_before, beside - corner, third_down, noise)
    across = slope_beyond_noise(corner - far_beside, before - corner, third_across, noise)
    return (corner + before + beside + 2 * (down + across)) / 3, r * down, c * across


@inline
def grow(
    frame: Plane,
    row: int,
    column: int,
    ground: Facet,
    height: float,
    labels: Labels,
    members: Members,
) -> int:
    """List the pixels that touch the seed and reach about half its height; 0 if they spread far."""
    for i in range(WINDOW):
        for j in range(WINDOW):
            labels[i, j] = 0
    labels[MARGIN, MARGIN], members[0, 0], members[0, 1] = MEMBER, 0, 0
    count, done, top, bottom, left, right = 1, 0, 0, 0, 0, 0
    while done < count:
        for r in range(members[done, 0] - 1, members[done, 0] + 2):
            for c in range(members[done, 1] - 1, members[done, 1] + 2):
                if labels[MARGIN + r, MARGIN + c]:
                    continue
                labels[MARGIN + r, MARGIN + c] = OUTSIDE
                if (frame[row + r, column + c] - at(ground, r, c)) / height > 0.45:
                    top, bottom, left, right = (
                        min(top, r),
                        max(bottom, r),
                        min(left, c),
                        max(right, c),
                    )
                    if bottom - top >= SIDE or right - left >= SIDE:
                        return 0
                    labels[MARGIN + r, MARGIN + c], members[count, 0], members[count, 1] = (
                        MEMBER,
                        r,
                        c,
                    )
                    count += 1
        done += 1
    return count


@inline
def is_blurred(
    frame: Plane, row: int, column: int, ground: Facet, members: Members, count: int, least: float
) -> bool:
    """Return whether a group's peak has shoulders on all four sides, as a Gaussian has.

    Wherever the centre of a Gaussian of deviation s falls, the product of two opposite shoulders
    is exp(-1 / s^2) of the square of the peak.
    """
    peak, r, c = 0.0, 0, 0
    for k in range(count):
        height = frame[row + members[k, 0], column + members[k, 1]] - at(
            ground, members[k, 0], members[k, 1]
        )
        if abs(height) > abs(peak):
            peak, r, c = height, members[k, 0], members[k, 1]
    seen = False
    for down, across in ((1, 0), (0, 1)):
        a = (frame[row + r - down, column + c - across] - at(ground, r - down, c - across)) / peak
        b = (frame[row + r + down, column + c + across] - at(ground, r + down, c + across)) / peak
        if a * b <= NARROWEST_SPOT or a * b >= WIDEST_SPOT or min(a, b) * abs(peak) < least:
            return False
        seen |= a * b > 0  # Beside a hole, the other axis decides.
    return seen


@inline
def fit_around(
    frame: Plane,
    row: int,
    column: int,
    rough: Facet,
    height: float,
    labels: Labels,
    members: Members,
    count: int,
) -> tuple[Facet, float]:
    """Fit a plane to the two rings around a clump's box; return it and its RMS residual.

    Pixels that stand out the other way are left out: they may be another clump.
    """
    top = bottom = left = right = left_out = 0
    for k in range(count):
        top, bottom = min(top, members[k, 0]), max(bottom, members[k, 0])
        left, right = min(left, members[k, 1]), max(right, members[k, 1])
    n = sr = sc = srr = src = scc = z = zr = zc = zz = 0.0
    for r in range(top - 2, bottom + 3):
        for c in range(left - 2, right + 3):
            value, label = frame[row + r, column + c] - rough[0], labels[MARGIN + r, MARGIN + c]
            if label == MEMBER or value != value:
                continue
            if (value + rough[0] - at(rough, r, c)) / height < -OPPOSITE:
                left_out += 1
            else:
                n, sr, sc, srr, src, scc = (
                    n + 1,
                    sr + r,
                    sc + c,
                    srr + r * r,
                    src + r * c,
                    scc + c * c,
                )
                z, zr, zc, zz = z + value, zr + value * r, zc + value * c, zz + value * value
    srr, src, scc = srr - sr * sr / n, src - sr * sc / n, scc - sc * sc / n
    zr, zc, zz = zr - z * sr / n, zc - z * sc / n, zz - z * z / n
    determinant = srr * scc - src * src
    down, across = (zr * scc - zc * src) / determinant, (zc * srr - zr * src) / determinant
    # What is seen mostly against holes may be the end of something larger.
    enclosed = n >= 12 and left_out <= MOST_LEFT_OUT
    misfit = math.sqrt(max(zz - down * zr - across * zc, 0) / (n - 3)) if enclosed else np.inf
    return (rough[0] + (z - down * sr - across * sc) / n, down, across), misfit
