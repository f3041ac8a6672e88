"""Fade the steps that offsets and tilts leave, by a smooth bump on either side of each segment."""

import numpy as np
from scipy import spatial

from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.solvers.seams.levelling import Seams

FADE, LONGEST_FADE = 4, 384  # A bump's radius, in sides of its segment's square and in pixels.
SIGNIFICANT = 4.0  # In standard errors: for neighbouring segments to agree on what is left.
CLIFF = 5.0  # A segment that is off by so many times what is usual is a real edge.
NEIGHBOURS, ROUNDS = 16, 8


def fading_bumps(
    left: Seams, segments: np.ndarray, looseness: FloatArray, labels: IntArray
) -> FloatArray:
    """Return rows for `kernels.add_bumps`, from the top down. A looser part gives way more."""
    places = np.c_[segments["row"], segments["column"]].astype(float)
    radii = np.minimum(FADE * segments["side"], LONGEST_FADE).astype(float)
    if len(places) < NEIGHBOURS or not (steps := _agreed(left, places, radii)).any():
        return np.zeros((0, 5))
    shares = looseness[left.parts] / looseness[left.parts].sum(1, keepdims=True) * [-1, 1]
    places, radii, parts = places.repeat(2, 0), radii.repeat(2), left.parts.ravel()
    near, closeness = _neighbours(places, radii, parts)
    total, heights = closeness.sum(1).reshape(-1, 2), np.zeros(shares.shape)
    for _ in range(ROUNDS):  # The bumps of one seam reach the others near a corner.
        sides = (closeness * heights.ravel()[near]).sum(1).reshape(-1, 2)
        heights += shares / total * (steps - np.diff(sides)[:, 0])[:, None]
    rows = np.c_[places, radii, heights.ravel(), labels[parts]][heights.ravel() != 0]
    return rows[np.argsort(rows[:, 0], stable=True)]


def _neighbours(
    places: FloatArray, radii: FloatArray, groups: IntArray
) -> tuple[IntArray, FloatArray]:
    """Return the nearest places in the same group, itself first, and their bumps' heights here."""
    apart = np.c_[places, groups * 2.0 * LONGEST_FADE]
    distances, near = spatial.KDTree(apart).query(
        apart, NEIGHBOURS, distance_upper_bound=radii.max()
    )
    near = np.where(np.isfinite(distances), near, 0)
    return near, (1 - np.minimum(distances / radii[near], 1) ** 2) ** 4


def _agreed(left: Seams, places: FloatArray, radii: FloatArray) -> FloatArray:
    """Return the steps as far as they are no noise and no cliffs, which neighbours tell."""
    some = left.steps[:: 1 + len(places) // 10**4] / left.errors[:: 1 + len(places) // 10**4]
    if np.median(abs(some)) < 0.75:  # Noise alone gives 0.67.
        return np.zeros(len(places))
    _, seams = np.unique(left.parts @ [left.parts.max() + 1, 1], return_inverse=True)
    near, closeness = _neighbours(places, radii, seams)
    scores, is_next = (left.steps / left.errors).clip(-3, 3), closeness[:, 1] > 0.2
    products = (scores * scores[near[:, 1]])[is_next]
    if products.sum() <= SIGNIFICANT * np.sqrt(2 * np.sum(products**2)) or products.mean() < 0.3:
        return np.zeros(len(places))
    # Three quarters of the squares of Gaussian values lie below 1.32 of their variance.
    variance = float(np.quantile((left.steps * left.steps[near[:, 1]])[is_next], 0.75)) / 1.32
    if variance <= 0:
        return np.zeros(len(places))
    is_kept = left.steps**2 < CLIFF**2 * (variance + left.errors**2)
    weights = closeness * (is_kept / (left.errors**2 + variance / 4))[near]
    smooth = (weights * left.steps[near]).sum(1) / (weights.sum(1) + 1 / variance)
    return smooth + is_kept * (left.steps - smooth) * variance / (variance + 4 * left.errors**2)
