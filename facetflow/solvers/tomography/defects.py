"""Find the dead columns and the dark views of a sinogram of line integrals."""

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

from facetflow.kernels.compiler import Plane
from facetflow.raster.boxes import ceil_div

MOST_READINGS, FEWEST_READINGS = 96, 10  # By which one column or view is judged.
WIDEST_DEAD = 5  # In pixels.
DEAD_RATIO = 4.0  # By which a dead column strays further from its neighbours than they from theirs.
DEAD_SHARE = 0.02  # The least by which it strays, as a share of the contrast.
BLACK, BLACK_NOISE = 4.0, 0.05  # The attenuation and noise of a pixel that counts next to nothing.
# A dark view is raised by all of these: an attenuation, a share of the contrast, and a multiple of
# the views' usual deviation.
DIMMED, DIMMED_SHARE, DIMMED_RATIO = 0.2, 0.1, 8.0
MOST_BLANK = 0.1  # As a share of the views. With more, the object has left the detector.


def dark_views(sinogram: Plane, angles: np.ndarray) -> np.ndarray:
    """Return which views are blank, or abruptly raised all along the detector.

    A slab's views rise with the tilt too, but gradually.
    """
    is_dark = np.zeros(len(angles), bool)
    views = sinogram[:: ceil_div(len(sinogram), MOST_READINGS)].T
    order = np.argsort(angles, kind="stable")
    order = order[np.isfinite(views[order]).any(axis=1)]
    if len(order) < 5 or len(sinogram) < FEWEST_READINGS:
        return is_dark
    low, high = (_quantile(views[order], share) for share in (0.1, 0.9))
    mean, contrast = np.nanmean(views[order], axis=1), np.median(high - low)
    rise = np.minimum(low - np.median(low), mean - np.median(mean))
    least = max(DIMMED, DIMMED_SHARE * contrast, DIMMED_RATIO * np.median(abs(rise)))
    steps = abs(np.diff(rise, prepend=rise[0], append=rise[-1]))
    for (run,) in find_objects(label(rise > least)[0]):
        is_dark[order[run]] = steps[run.start : run.stop + 1].max() > least / 2
    is_blank = np.fmax.reduce(sinogram) == np.fmin.reduce(sinogram)
    return is_dark | (is_blank & (is_blank.mean() <= MOST_BLANK))


def dead_columns(sinogram: Plane, center: float) -> np.ndarray:
    """Return which few adjacent detectors do not follow those beside them from view to view.

    One that is only offset is kept, as a wire on the axis or the wall of a tube looks the same.
    """
    columns = sinogram[:, :: ceil_div(sinogram.shape[1], MOST_READINGS)]
    if min(columns.shape) < FEWEST_READINGS or not np.isfinite(columns).any():
        return np.zeros(len(sinogram), bool)
    usual = _quantile(columns, 0.5)
    contrast = np.ptp(np.nanquantile(columns, (0.03, 0.97)))
    least = DEAD_SHARE * contrast
    offset = usual - median_filter(np.nan_to_num(usual), 2 * WIDEST_DEAD + 1, mode="mirror")
    noise = _spread(np.diff(columns))
    is_dead = (usual > BLACK) & (offset > 2 * contrast)
    is_dead &= noise > max(BLACK_NOISE, DEAD_RATIO * np.nanmedian(noise))
    steps = _spread(np.diff(columns, axis=0))
    for width in range(1, WIDEST_DEAD + 1):
        count = len(columns) - width - 3
        run = np.array([columns[first : first + count] for first in range(2, 2 + width)])
        left, right = columns[1 : 1 + count], columns[2 + width : -1]
        # An edge stays between its neighbours, and a thin thing that moves keeps the run's mean.
        beyond = run - np.clip(run, np.minimum(left, right), np.maximum(left, right))
        beside = np.maximum(steps[:count], steps[2 + width :])
        limit = np.maximum(DEAD_RATIO * beside, least)
        for start in np.flatnonzero(_spread(beyond.mean(axis=0)) > limit):
            own = is_dead[start + 2 : start + 2 + width]
            own |= not own.any() and _are_erratic(beyond[:, start], limit[start])
    # A dense wire on the axis lets few photons through, and so is as dark and noisy.
    may_be_wire = (abs(np.arange(len(usual)) - center) <= WIDEST_DEAD / 2) & (offset > least)
    return (is_dead & ~may_be_wire) | _stuck(columns, usual, float(least))


def _stuck(columns: Plane, usual: np.ndarray, least: float) -> np.ndarray:
    """Return which few columns never change, and differ from their neighbours or from air."""
    is_stuck = ~(np.fmax.reduce(columns, axis=1) > np.fmin.reduce(columns, axis=1))
    for (run,) in find_objects(label(is_stuck)[0]):
        beside = [usual[k] for k in (run.start - 1, run.stop) if 0 <= k < len(usual)]
        others = np.array(beside + [0.0] * (len(beside) < 2))
        is_apart = (abs(usual[run, None] - others) > least).all(axis=1)
        is_stuck[run] = is_apart & (run.stop - run.start <= WIDEST_DEAD)
    return is_stuck


def _are_erratic(beyond: Plane, limit: float) -> bool:
    """Return whether all these columns stray, and unlike a thin wall: at random, or downwards."""
    spread = _spread(beyond)
    is_unreal = (_spread(np.diff(beyond)) > spread) | (_quantile(beyond, 0.1) < -limit)
    return bool(((spread > limit) & is_unreal).all())


def _spread(rows: Plane) -> np.ndarray:
    """Return how far from its median a quarter of each row lies."""
    return _quantile(abs(rows - _quantile(rows, 0.5)[:, None]), 0.75)


def _quantile(rows: Plane, share: float) -> np.ndarray:
    """Return a quantile of each row without its NaN. NumPy's own loops over the rows in Python."""
    last = np.maximum(np.isfinite(rows).sum(axis=1) - 1, 0)
    return np.sort(rows, axis=1)[np.arange(len(rows)), np.rint(share * last).astype(int)]
