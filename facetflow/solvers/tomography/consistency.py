"""What line integrals, by detector and view, show of the way in which they were scanned."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from facetflow.kernels.compiler import Plane
from facetflow.solvers.tomography import rotation_axis
from facetflow.solvers.tomography.rotation_axis import AIR, BLUR

FEWEST = 8  # Detectors and views, from which anything is concluded.
ALIKE = 0.45  # Views are alike if their squared difference is under this share of the usual one.
REPEATED = 0.6  # The same, where a whole turn is certain and only its end is in question.
UNEVEN, EMPTY = 0.1, 0.3  # Shares of a view's sum: by which it cannot vary, and that is none.
PLATE = 0.2  # A level that varies by this share of the peak is no drift of the beam.
NEGATIVE = 0.15  # The share of the readings' range that may lie below zero.
BAND, SLOPE = 0.02, 0.007  # Over this share of the detector, air rises by that of the contrast.


def are_projections(planes: Sequence[Plane]) -> bool | None:
    """Return whether planes have the detector last, and not the views; None if it is in doubt.

    A view's sum is the object's mass, whatever the angle. Across the detector, sums fall to air.
    """
    stack = np.array(planes, float)
    if not np.isfinite(stack).any() or stack.shape[-1] < FEWEST:
        return False
    stack = np.nan_to_num(stack - np.nanquantile(stack, 0.02), posinf=0, neginf=0)
    if (mean := stack.mean()) <= 0:
        return False
    by_column = median_filter(stack.mean(axis=(0, 1)), 5, mode="mirror")
    by_row = stack.mean(axis=2)
    others = [by_row.std(axis=axis).mean() for axis in (0, 1) if by_row.shape[axis] > 1]
    if by_column.std() <= max(UNEVEN * mean, 3 * min(others, default=np.inf)):
        return False
    return True if max(by_column[0], by_column[-1]) < EMPTY * by_column.max() else None


def is_negative(views: Plane) -> bool:
    """Return whether most views fall below zero by more than noise and fringes do."""
    smooth = gaussian_filter1d(views, BLUR)
    low, high = np.median(smooth.min(axis=1)), _peak(smooth)
    return bool(-low > max(NEGATIVE * (high - low), 2.5 * _noise(views)))


def ends_as_it_began(views: Plane, mirrored_about: float | None = None) -> bool:
    """Return whether the last view repeats the first, more closely than its neighbour does."""
    blur = max(BLUR, views.shape[1] / 64)
    first, second, previous, last = gaussian_filter1d(views[[0, 1, -2, -1]], blur)
    step = min(np.mean((first - second) ** 2), np.mean((previous - last) ** 2))
    again, share = last, REPEATED
    if mirrored_about is not None:
        again, share = _mirrored(last, mirrored_about), ALIKE
    noise = _noise(views) ** 2 / (blur * np.sqrt(np.pi))  # In the difference of two blurred views.
    return bool(
        step > max(1e-5 * first.var(), 1.7 * noise)
        and np.nanmean((first - again) ** 2) < share * step
    )


def mirror_each_other(views: Plane, angles: np.ndarray) -> bool:
    """Return whether the views that these angles make opposite are alike only when mirrored."""
    first, second, gap = rotation_axis.opposite_views(views, angles)
    if gap > rotation_axis.WIDEST_GAP or not (axis := rotation_axis.by_mirroring(first, second)):
        return False
    first, second = gaussian_filter1d([first, second], BLUR)
    mirrored = (first - [_mirrored(view, axis.position) for view in second]) ** 2
    direct = ((first - second) ** 2)[np.isfinite(mirrored)].mean()
    return bool(direct > 1e-4 * first.var() and np.nanmean(mirrored) < ALIKE / 3 * direct)


def is_cut_off(views: Plane, angles: np.ndarray) -> bool:
    """Return whether the object reaches beyond the last detector.

    Air is zero, or, under a wrong flat field, a level at the foot of each view. A slab gives such a
    level too, but one that grows with the tilt.
    """
    noise, smooth = _noise(views), gaussian_filter1d(views, BLUR)
    end, low, peak = views[:, -2:].mean(axis=1), smooth.min(axis=1), _peak(smooth)
    if np.quantile(end, 0.9) <= max(AIR * peak, 3 * noise):
        return False
    contrast, profile = peak - np.median(low), np.median(views - low[:, None], axis=0)
    band = max(round(BAND * len(profile)), 2) * (4 if contrast < np.median(end) else 1)
    band = min(band, len(profile) // 4)
    rise = profile[-2 * band : -band].mean() - profile[-band:].mean()
    untilted = end * np.cos(np.radians(angles - (angles.min() + angles.max()) / 2))
    return bool(
        abs(rise) > max(SLOPE * contrast, 3 * noise / np.sqrt(len(views) * band / 3))
        or np.quantile(end - low, 0.9) > AIR * contrast + 3 * noise
        or untilted.std() < end.std() / 2
        or np.ptp(np.quantile(end, (0.1, 0.9))) > max(PLATE * peak, 6 * noise)
    )


def _mirrored(view: np.ndarray, axis: float) -> np.ndarray:
    place = np.arange(len(view))
    return np.interp(2 * axis - place, place, view, np.nan, np.nan)


def _peak(views: Plane) -> float:
    return float(np.quantile(views.max(axis=1), 0.9))


def _noise(views: Plane) -> float:
    """Return the noise level from second differences, of which `usable_views` has left 30%."""
    return float(3.3 * np.median(abs(np.diff(views, 2))) / (0.6745 * np.sqrt(6)))
