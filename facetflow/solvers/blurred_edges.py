"""Trace edges that are blurred or noisy, and find the scale and the contrast that suit them.

The paper's brims are peaks of second differences, which a blur of two pixels hides. Here the image
is smoothed, each edge is traced along its steepest points, and its brims are found from there.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from facetflow.kernels import edge_profiles
from facetflow.kernels.edge_profiles import FOOT, HEIGHT, NORMAL, PLACE, PROMINENCE, TOP
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.solvers import chains
from facetflow.solvers.chains import NONE, Indices

SCALES = 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0
# An edge is strong where it has one of these prominences for so many of its half widths. In noise,
# that happens a few times in a million pixels.
STRONG = (4.5, 4.5), (3.0, 9.0)
NEARLY = 0.6  # Of a strong edge's slope.
NEIGHBOURS = 2.3  # The furthest that an edge's next point lies, in pixels.
LONGEST_WEAK, WIDEST_GAP = 16, 5  # In scales.
WIDEST_CUSP = 3  # In scales, with a pixel added to each.
UNBROKEN = 128  # In choosing a scale, a point counts in full if its edge runs on so far.
ABOVE_NOISE = 2.5  # There, an edge counts from this many noise levels, divided by the scale.
GAMMA = 0.6  # Slopes count times this power of the scale, which peaks at 1.2 times their blur.


class Edges(NamedTuple):
    points: FloatArray  # A table, as `edge_profiles` lays it out.
    following: Indices

    def only(self, is_kept: BoolArray) -> "Edges":
        return Edges(self.points[is_kept], chains.among(self.following, is_kept))

    def linked(self, reach: float) -> "Edges":
        """Link the points onwards, always with the higher side on the same hand."""
        headings = self.points[:, NORMAL][:, ::-1] * (1, -1)
        following = chains.link(self.points[:, PLACE], headings, self.following, reach)
        return Edges(self.points, following)

    def steps_to(self, is_marked: BoolArray, most: int) -> FloatArray:
        """Return the steps to a marked point: one row forwards, and one backwards."""
        both = self.following, chains.preceding(self.following)
        return np.array([chains.steps_to(each, is_marked, most) for each in both])

    @property
    def lengths(self) -> Indices:
        return chains.run_lengths(self.following, np.ones(len(self.points), bool))


def halo(scale: float) -> int:
    """Return how far a cell must see, to trace an edge at its border as its neighbour does."""
    return math.ceil(64 + (LONGEST_WEAK + WIDEST_GAP) * scale)


def find_edges(plane: FloatArray, scale: float, least_height: float, least_length: int) -> Edges:
    """Return the strong edges of a plane, joined along weak stretches and across gaps."""
    points = edge_profiles.steepest_points(_smoothed(plane, scale), scale)
    points = points[(points[:, HEIGHT] > least_height / 2) & (points[:, PROMINENCE] > 1)]
    edges = Edges(points, np.full(len(points), NONE)).linked(NEIGHBOURS)
    is_strong, longest = _is_strong(edges, scale, least_height), math.ceil(LONGEST_WEAK * scale)
    is_near = edges.steps_to(is_strong, longest).min(0) <= longest
    edges, is_strong = edges.only(is_near), is_strong[is_near]
    for reach in (2 * scale + 1, WIDEST_GAP * scale):
        edges = edges.linked(reach)
        is_between = edges.steps_to(is_strong, longest).sum(0) <= longest
        edges, is_strong = edges.only(is_between), is_strong[is_between]
    for tip in (0, math.ceil(scale) + 1, math.ceil(3 * scale) + 1):
        edges = _linked_without_tips(edges, tip, WIDEST_GAP * scale + tip)
    cusp = WIDEST_CUSP * (scale + 1)
    points, following = edges.only(edges.lengths >= max(least_length, 1.5 * cusp))
    # Where two objects touch, their outline turns back at a cusp, and no start lies ahead.
    return Edges(points, chains.link(points[:, PLACE], None, following, cusp))


def find_scale(
    patches: Sequence[FloatArray],
    scales: Sequence[float],
    noise: float,
    least_height: float,
    least_length: int,
) -> tuple[float, float] | None:
    """Return the scale with the steepest and least broken edges, and their typical height."""
    best, found = 0.0, None
    for scale in scales:
        least = max(least_height, ABOVE_NOISE * noise / scale)
        traced = [find_edges(patch, scale, least, least_length) for patch in patches]
        points = np.concatenate([each.points for each in traced])
        ahead = np.concatenate(
            [chains.steps_to(e.following, e.following == NONE, UNBROKEN) for e in traced]
        )
        heights, widths = points[:, HEIGHT], points[:, FOOT] + points[:, TOP]
        score = (np.minimum(ahead, UNBROKEN) * heights / widths).sum() * scale**GAMMA
        # One short line may be a chance of noise or of texture.
        if score > best and (ahead > LONGEST_WEAK * (scale + 1)).any():
            typical = np.quantile(heights, 0.5, weights=heights, method="inverted_cdf")
            best, found = score, (scale, float(f"{typical:.3g}"))
        elif score < best / 2:
            break
    return found


def draw(
    edges: Edges, scale: float, shape: tuple[int, ...]
) -> tuple[chains.Links, BoolArray, FloatArray]:
    """Return the links along the middle of the edges, their brims, and the heights on the links."""
    points, following = edges
    links, heights = chains.draw(points[:, PLACE], following, points[:, HEIGHT], shape)
    brims = np.zeros(shape, bool)
    for distance in (-points[:, [FOOT]], points[:, [TOP]]):
        offsets = chains.averaged(following, distance * points[:, NORMAL], math.ceil(scale**2))
        brims |= chains.draw(points[:, PLACE] + offsets, following, points[:, HEIGHT], shape)[0] > 0
    return links, brims, heights


def _is_strong(edges: Edges, scale: float, least_height: float) -> BoolArray:
    points, following = edges
    measures = np.column_stack([1 / points[:, PROMINENCE], points[:, [FOOT, TOP]].mean(1) + 0.5])
    unrest, half_width = chains.averaged(following, measures, math.ceil(2 * scale**2)).T
    is_high, is_strong = points[:, HEIGHT] > least_height, np.zeros(len(points), bool)
    for prominence, run in STRONG:
        stands_out = is_high & (unrest * prominence < 1)
        is_strong |= chains.run_lengths(following, stands_out) >= run * half_width
    # An edge stays strong between crowded objects, for as long as it is nearly as steep.
    slopes = points[:, HEIGHT] / (points[:, FOOT] + points[:, TOP])
    for onward in (following, chains.preceding(following)):
        needed = np.append(np.where(is_strong, NEARLY * slopes, np.inf), np.inf)
        for _ in range(math.ceil(LONGEST_WEAK * scale)):
            reached = np.flatnonzero((slopes > needed[onward]) & np.isinf(needed[:-1]))
            needed[reached] = needed[onward[reached]]
        is_strong |= np.isfinite(needed[:-1])
    return is_strong


def _linked_without_tips(edges: Edges, tip: int, reach: float) -> Edges:
    """Link the chains whose last few points have run past each other, and drop those points."""
    is_end = (edges.following == NONE) | (chains.preceding(edges.following) == NONE)
    is_inner = edges.steps_to(is_end, tip).min(0) >= tip
    inner, linked = np.flatnonzero(is_inner), edges.only(is_inner).linked(reach).following
    ends, starts = inner[linked != NONE], inner[linked[linked != NONE]]
    following = np.where(np.isin(edges.following, starts), NONE, edges.following)
    following[ends] = starts
    edges = Edges(edges.points, following)
    return edges.only(edges.lengths > tip)


def _smoothed(plane: FloatArray, scale: float) -> FloatArray:
    """Return the Gaussian mean of the valid pixels; NaN where most are missing."""
    valid = np.isfinite(plane)
    sums = ndimage.gaussian_filter(np.where(valid, plane, 0), scale, output=float)
    if valid.all():
        return sums
    weights = ndimage.gaussian_filter(valid.astype(float), scale)
    return sums / np.where(weights > 0.5, weights, np.nan)
