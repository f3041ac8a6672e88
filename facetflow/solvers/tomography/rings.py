"""Remove a sinogram's stripes, which become rings in the slice.

Vo, Atwood and Drakopoulos (2018) describe their kinds. A column that is off in all views is
corrected, and one that is unresponsive, fluctuates, or is off in only some views is left out.
"""

import numpy as np
from scipy.ndimage import grey_closing

from facetflow.kernels.compiler import Plane
from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.solvers.tomography import full_stripes
from facetflow.solvers.tomography.full_stripes import (
    FAINT,
    MAD,
    SURE,
    WIDEST,
    mirrored,
    running_median,
)
from facetflow.solvers.tomography.sinograms import without_holes

LEAST_VIEWS = 20
LEAST_SPAN = 165.0  # In fewer degrees, detail near the axis hardly moves, and looks like stripes.
SECTORS = 36  # The views are averaged in so many runs of angles.
SAMPLE = 256  # About so many views show how a column changes.
NOISY, QUIET = 2.5, 0.2  # The limits of a column's changes, over those of its neighbours.
WIDEST_PARTIAL, LEAST_ARC = 5, 25.0  # Of a partial stripe, in pixels and in degrees.


def without_stripes(sinogram: Plane, angles: FloatArray, center: float) -> Plane:
    """Return line integrals, by detector and view, without their stripes.

    `angles` are in degrees, and `center` is the axis's position on the detector. Missing readings
    stay so, and columns that cannot be corrected become NaN.
    """
    ascending = np.sort(angles)
    if (gaps := np.diff(ascending, prepend=ascending[0])).max() > 90:  # The angles wrap round.
        angles = (angles - ascending[gaps.argmax()]) % 360
    is_valid, order = np.isfinite(sinogram), np.argsort(angles, kind="stable")
    order = order[np.isin(order, np.flatnonzero(is_valid.any(axis=0)))]
    if len(sinogram) < full_stripes.LEAST_COLUMNS or len(order) < LEAST_VIEWS:
        return sinogram
    views = without_holes(sinogram.T[order])
    runs = np.array_split(views, min(SECTORS, len(views)))
    sectors = np.array([run.mean(axis=0, dtype=float) for run in runs])
    extent, span = np.ptp(sectors) or 1.0, float(np.ptp(angles[order]))
    sectors /= extent
    is_faulty = _is_erratic(views, FAINT * extent, center)
    is_faulty |= _is_partial(sectors, span / len(sectors), center)
    is_absent = is_faulty | (is_valid.sum(axis=1) < len(order) / 2)
    if is_absent.all() or span < LEAST_SPAN:
        return np.where(is_faulty[:, None], np.nan, sinogram)
    sectors = without_holes(np.where(is_absent, np.nan, sectors))
    drifts = full_stripes.drifts(sectors, is_absent, center)
    sectors -= np.outer(np.linspace(-0.5, 0.5, len(sectors)), drifts)
    offsets = np.where(is_faulty, np.nan, full_stripes.offsets(sectors, is_absent, center))
    progress = np.zeros(len(angles), sinogram.dtype)
    progress[order] = np.linspace(-0.5, 0.5, len(order))
    offsets, drifts = (extent * np.array([offsets, drifts])[..., None]).astype(sinogram.dtype)
    return sinogram - (offsets + drifts * progress)


def _is_erratic(views: Plane, floor: float, center: float) -> BoolArray:
    """Return which columns change far more from view to view than those around, or far less."""
    stride = max(len(views) // SAMPLE, 1)
    steps = views[1:-1:stride] - views[:-2:stride]
    changes = abs(views[2::stride] - views[1:-1:stride] - steps) + floor
    usual, mean = np.median(changes, axis=0), changes.mean(axis=0)
    excess = usual / running_median(mean, WIDEST + 1)
    # Noise has larger second differences than first ones, and a passing edge has not.
    is_noisy = (excess > NOISY * (1 + 3 / np.sqrt(len(steps)))) & (usual > abs(steps).mean(axis=0))
    is_quiet = _is_low(mean) & _is_low(views[::stride].std(axis=0) + floor)
    return is_quiet | is_noisy & (excess > 2 * mirrored(excess, center, 0))


def _is_low(values: FloatArray) -> BoolArray:
    sides = grey_closing(np.pad(values, WIDEST), WIDEST // 2)[WIDEST:-WIDEST]
    return values < QUIET * np.minimum(sides, running_median(values, WIDEST + 1))


def _is_partial(sectors: Plane, step: float, center: float) -> BoolArray:
    """Return which columns stand out from both sides over some arc. A sector has `step` degrees.

    A grain in the sample does so too where its sine turns, the longer the nearer it is to the axis.
    A wall that wobbles also stirs the columns beside it, and its mirror image.
    """
    slopes = np.diff(sectors, axis=1)
    slopes -= np.median(slopes, axis=0)
    jumps = slopes - running_median(slopes, 9)
    stir = np.quantile(abs(jumps), 0.85, axis=0)
    least = SURE * MAD * running_median(abs(np.gradient(slopes, axis=1)), 21) + FAINT
    least, stir = np.maximum(least, 2 * mirrored(stir, center - 0.5, 0)), np.pad(stir, 1)
    radii = np.maximum(abs(np.arange(sectors.shape[1]) - center), 1)
    is_found = np.zeros(len(radii), bool)
    for width in range(1, WIDEST_PARTIAL + 1):
        rise, fall = jumps[:, :-width], -jumps[:, width:]
        height = np.minimum(abs(rise), abs(fall))
        beside = np.maximum(stir[: -width - 2], stir[width + 2 :])
        is_off = (height > np.maximum(least[:, width:], 3 * beside)) & (abs(rise - fall) < height)
        run = longest = np.zeros(is_off.shape[1])
        for row in is_off:
            run = np.where(row, run + 1, np.maximum(run - 2, 0))  # A sector or two may be missed.
            longest = np.maximum(longest, run)
        arcs = 2 * np.degrees(np.arccos(np.maximum(1 - (width + 1) / radii[1:-width], -1)))
        for first in np.flatnonzero(longest * step >= arcs.clip(max(LEAST_ARC, 4 * step))) + 1:
            is_found[first : first + width] = True
    return is_found
