"""What the fit of the stripes cannot tell by its spectrum: the scene's trend, and single lines."""

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage

from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Shape
from facetflow.solvers.background.grids import binned

BIN, DEGREES = 8, (2, 4, 7, 11, 16, 22)
SMOOTH = 4  # A higher degree must leave so many times less of the squared misfit.
ROAD = 5  # A line that is so many times as high as the RMS of the stripes may be no stripe.
WIDEST_ROAD, MOST_ROADS = 40, 2
FAULTY = 8  # A detector's line is faulty if it is off by so many times as much as is usual.


def trend(plane: FloatArray) -> FloatArray:
    """Return a polynomial that follows the plane's slopes, which would else leak into its waves.

    Its degree rises while that takes most of what is left, as it does only in a smooth scene.
    """
    means = binned(plane[: len(plane) // BIN * BIN, : plane.shape[1] // BIN * BIN], BIN)
    misfit, factors = _polynomial(means, plane.shape, DEGREES[0])
    for degree in DEGREES[1:]:
        smaller, better = _polynomial(means, plane.shape, degree)
        if SMOOTH * smaller >= misfit:
            break
        misfit, factors = smaller, better
    return factors[0].astype(np.float32) @ factors[1].astype(np.float32)


def _polynomial(
    means: FloatArray, shape: Shape, degree: int
) -> tuple[float, tuple[FloatArray, FloatArray]]:
    """Fit the means of bins; return the squared misfit, and two factors of the pixels' values."""
    down, across = (
        legendre.legvander(np.linspace(-1, 1, n), min(degree, max(n // BIN // 2, 1))) for n in shape
    )
    rows, columns = (
        each[: n * BIN].reshape(n, BIN, -1).mean(1)
        for each, n in zip((down, across), means.shape, strict=True)
    )
    by_row = np.tensordot(np.isfinite(means), columns[:, :, None] * columns[:, None], 1)
    normal = np.tensordot(rows[:, :, None] * rows[:, None], by_row, (0, 0)).swapaxes(1, 2)
    right = rows.T @ np.nan_to_num(means) @ columns
    normal = normal.reshape(right.size, -1) + 1e-5 * np.eye(right.size)
    terms = np.linalg.solve(normal, right.ravel()).reshape(right.shape)
    return float(np.nansum((means - rows @ terms @ columns.T) ** 2)), (down @ terms, across.T)


def faulty_lines(plane: FloatArray) -> FloatArray:
    """Return the offsets of the columns, single or in pairs, that are far off all along; else 0."""
    steps = np.sort(np.diff(plane[:: 1 + len(plane) // 64]), 0)
    counts = np.isfinite(steps).sum(0)
    medians = np.nan_to_num(steps[counts // 2, range(len(counts))]) * (counts > len(steps) / 4)
    profile = np.append(0, medians - np.median(medians)).cumsum()
    offsets = profile - ndimage.median_filter(profile, 5, mode="mirror")
    usual = np.quantile(abs(medians - np.median(medians)), 0.7)
    return np.where(abs(offsets) > FAULTY * usual, offsets, 0).astype(np.float32)


def roads(profiles: FloatArray, is_seen: BoolArray, strength: float) -> BoolArray:
    """Mark the lines, at least 3 pixels wide, that stand far out from the stripes all along.

    A road that runs just as the stripes do differs from them in nothing else.
    """
    lengths = is_seen.sum(0)
    ordered = np.sort(np.where(is_seen, profiles, np.inf), 0)
    profile = np.where(lengths > lengths.max() / 3, ordered[lengths // 2, range(len(lengths))], 0)
    level = ndimage.median_filter(profile, 2 * WIDEST_ROAD + 1)
    heights = ndimage.median_filter(profile - level, 5)
    heights *= np.sign(heights[abs(heights).argmax()])
    is_high = heights > heights.max() / 2
    is_other = is_seen & ~ndimage.binary_dilation(is_high, iterations=16)
    if is_other.sum() <= is_seen.sum() / 2 or ndimage.label(is_high)[1] > MOST_ROADS:
        return np.zeros_like(is_high)
    least = ROAD * strength * np.sqrt(np.mean(profiles[is_other] ** 2))
    return ndimage.binary_dilation(is_high & (heights.max() > least), iterations=2)
