"""Find where the rotation axis lies on the detector, from a sinogram by detector and angle."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.signal import fftconvolve

from facetflow.kernels.compiler import Plane
from facetflow.raster.boxes import ceil_div
from facetflow.solvers.tomography.sinograms import without_holes

# By how many degrees two views may fail to be opposite: to be trusted, and as a last resort.
SMALL_GAP, WIDEST_GAP = 2.0, 12.0
WIDEST_STEP = 36.0  # In degrees, between the views of a whole turn.
MOST_PAIRS = 90
BLUR = 2.0  # In pixels; it keeps noise from choosing the best match.
LEAST_OVERLAP = 0.08  # Of a view and its mirrored opposite, as a share of the detector.
WORST_MISMATCH = 0.3  # Unrelated views have 1.
RIM = 0.02  # The share of the detector, at each end, that shows the level of air.
AIR = 0.05  # How far the rims may vary, as a share of the object's contrast.
FAINT = 1e-4  # The share of the usual contrast that suffices in the mean view.
GAP_BIAS = 0.1  # The error of mirroring, in detectors for each radian that the views lack.


class Axis(NamedTuple):
    position: float
    margin: float  # How far from that the axis may be.


def gaps_between(angles: np.ndarray, period: float) -> np.ndarray:
    """Return the degrees from each view to the next, in their order around a circle."""
    around = np.sort(angles % period)
    return np.diff(around, append=around[0] + period)


def is_whole_turn(angles: np.ndarray) -> bool:
    """Return whether angles, in degrees, lie all around the circle."""
    return bool(gaps_between(angles, 360).max() <= WIDEST_STEP)


def find_axis(sinogram: Plane, angles: Plane, tries_mean: bool = True) -> float | None:
    """Return the detector position of the axis, or None if the readings do not show it."""
    found = estimates(*usable_views(sinogram, angles), tries_mean)
    return found[0].position if found else None


def usable_views(sinogram: Plane, labels: np.ndarray) -> tuple[Plane, np.ndarray]:
    """Return the views that are mostly there, as rows without holes or spikes, and their labels."""
    is_usable = np.isfinite(sinogram).mean(axis=0) > 0.5
    views = without_holes(sinogram.T[is_usable].astype(float))
    return median_filter(views, (1, 3)), labels[is_usable]


def estimates(views: Plane, angles: np.ndarray, tries_mean: bool = True) -> list[Axis]:
    """Return where each method that applies finds the axis, with the better method first.

    Opposite views mirror each other about the axis. If the scan has none, the views' centres of
    mass swing about it, provided that the object stays on the detector. The last resort is the mean
    view of a whole turn, which is symmetric, and shows a faint pattern through the noise.
    """
    if len(views) < 3 or views.shape[1] < 8:
        return []
    first, second, gap = opposite_views(views, angles := np.mod(angles, 360))
    if mirrored := by_mirroring(first, second) if gap <= WIDEST_GAP else None:
        bias = GAP_BIAS * views.shape[1] * np.radians(gap)
        mirrored = mirrored._replace(margin=mirrored.margin + bias)
    by_mass = by_centres_of_mass(views, angles)
    if tries_mean and not (mirrored or by_mass) and is_whole_turn(angles):
        mean = np.mean([first, second], axis=(0, 1))[None]
        mirrored = by_mirroring(mean, mean, is_faint=True)
        mirrored = mirrored if mirrored and mirrored.margin <= BLUR else None
    return list(filter(None, (mirrored, by_mass) if gap <= SMALL_GAP else (by_mass, mirrored)))


def opposite_views(views: Plane, angles: np.ndarray) -> tuple[Plane, Plane, float]:
    """Return the pairs of views that are most nearly opposite, and the degrees that the best lacks.

    Both views of a pair are carried half of that way, along their change from a neighbour.
    """

    def nearest(turns: np.ndarray) -> tuple[int, float]:
        turns = (turns + 180) % 360 - 180
        return (index := int(np.nanargmin(abs(turns)))), float(turns[index])

    def turned(index: int, degrees: float) -> np.ndarray:
        turns = angles - angles[index]
        is_far_enough = abs((turns + 180) % 360 - 180) >= abs(degrees)
        if not degrees or not is_far_enough.any():
            return views[index]
        other, step = nearest(np.where(is_far_enough, turns, np.nan))
        return views[index] + (views[other] - views[index]) * degrees / step

    pairs = [(index, *nearest(angles - angle - 180)) for index, angle in enumerate(angles)]
    least = min(abs(gap) for _, _, gap in pairs)
    pairs = [pair for pair in pairs if abs(pair[2]) <= 1.25 * least + 0.1]
    pairs = pairs[:: ceil_div(len(pairs), MOST_PAIRS)]
    return (
        np.array([turned(index, gap / 2) for index, _, gap in pairs]),
        np.array([turned(opposite, -gap / 2) for _, opposite, gap in pairs]),
        least,
    )


def by_mirroring(first: Plane, second: Plane, is_faint: bool = False) -> Axis | None:
    """Return the position about which the second views, mirrored, best match the first.

    Mirrored about `c`, detector `i` meets `2c - i`, so sums over the overlap are convolutions.
    """
    if not np.ptp(first):
        return None
    first, second = (gaussian_filter1d(each - first.mean(), BLUR) for each in (first, second))
    ones = np.ones_like(first)

    def summed(one: Plane, other: Plane) -> np.ndarray:
        return fftconvolve(one, other, axes=1).sum(axis=0)

    count, squares = summed(ones, ones), summed(first**2, ones) + summed(ones, second**2)
    spread = squares - (summed(first, ones) + summed(ones, second)) ** 2 / (2 * count)
    differences = squares - 2 * summed(first, second)
    floor = 0.01 * count * first.var()  # Air matches air anywhere.
    if is_faint:  # Where the views overlap inside the object, any pattern counts.
        floor[summed(first, ones) / count > first.min() + AIR * np.ptp(first)] *= FAINT
    mismatch = (differences + floor) / (spread + floor)
    margin = max(int(LEAST_OVERLAP * first.shape[1]), 2)
    best = margin + int(np.argmin(mismatch[margin:-margin]))
    before, least, after = mismatch[best - 1 : best + 2]
    if least > WORST_MISMATCH or least > min(before, after) or before == least == after:
        return None
    position = float(best + (before - after) / (2 * (before - 2 * least + after))) / 2
    # The fewer the pairs, the more may chance have favoured this match over others.
    chance = max(differences[best], 0) / (spread + floor)[best] * (0.5 + 3 / len(first))
    rivals = margin + np.flatnonzero(mismatch[margin:-margin] <= least + chance)
    return Axis(position, float(abs(rivals - best).max()) / 2)


def by_centres_of_mass(views: Plane, angles: np.ndarray) -> Axis | None:
    """Fit `c + a cos + b sin` to the centres of mass; return None if the object leaves the view."""
    side, place = views.shape[1], np.arange(views.shape[1])
    width = max(int(RIM * side), 1)
    left, right = views[:, :width].mean(axis=1), views[:, -width:].mean(axis=1)
    air = np.median([left, right])
    contrast = np.median(views.max(axis=1)) - air
    if contrast <= 0 or np.quantile(abs(left - right), 0.9) > AIR * contrast:
        return None
    masses = views - ((left + right) / 2)[:, None]
    if (masses.sum(axis=1) <= 0).any():
        return None
    turns = np.radians(angles)
    sines = np.column_stack([np.ones(len(turns)), np.cos(turns), np.sin(turns)])
    fit, squares, rank, _ = np.linalg.lstsq(sines, masses @ place / masses.sum(axis=1))
    if rank < 3 or not 0 <= fit[0] <= side - 1:
        return None
    # Errors that vary smoothly with the angle do not average out over more than a few views.
    variance = squares.sum() / np.clip(len(turns) - 3, 1, 8) * np.linalg.pinv(sines.T @ sines)[0, 0]
    return Axis(float(fit[0]), 4 * float(np.sqrt(variance)))
