"""Fill and pad the line integrals of a slice, and measure their noise."""

import math

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.raster.arrays import BoolArray

MOMENTS = 4  # How many of each view's moments the noise is estimated from.
END = 3  # So many readings give the value at an end of the detector,
FLANK = 0.3  # and this share of them gives the slope.


def inscribed_circle(side: int) -> BoolArray:
    squares = (np.arange(side) - side // 2) ** 2
    return squares <= (side // 2) ** 2 - squares[:, None]


def without_holes(views: Plane) -> Plane:
    """Return a copy in which missing readings are interpolated. Each row must have some."""
    filled, place = np.array(views, order="C"), np.arange(views.shape[1])
    is_valid = np.isfinite(filled)
    for k in np.flatnonzero(~is_valid.all(axis=1)):
        holes = np.flatnonzero(~is_valid[k])
        filled[k, holes] = np.interp(holes, place[is_valid[k]], filled[k, is_valid[k]])
    return filled


def padded(sinogram: Plane, centre: float, before: int, after: int) -> Plane:
    """Continue each view by so many readings beyond the detector's ends, and down to zero.

    A view that is cut off stands for a dense shell at the slice's rim, which then shines.
    """
    is_kept = np.isfinite(sinogram).any(axis=0)
    views = without_holes(sinogram.T[is_kept])
    longer = np.pad(sinogram, ((before, after), (0, 0)), constant_values=np.nan)
    longer[:before, is_kept] = _cylinder_beyond(views[:, ::-1], centre, before)[::-1]
    far = len(sinogram) - 1 - centre
    longer[before + len(sinogram) :, is_kept] = _cylinder_beyond(views, far, after)
    return longer


def without_exterior(sinogram: Plane, centre: float, radius: float, width: int) -> Plane:
    """Take off the shadow of what lies beyond a radius, if the mean view goes on for so long.

    That is the outer part of the cylinder by which `padded` would continue the far end.
    """
    mean = without_holes(sinogram.T[np.isfinite(sinogram).any(axis=0)]).mean(0, keepdims=True)
    far = max(centre, len(sinogram) - 1 - centre)
    beyond = _cylinder_beyond(mean[:, ::-1] if far == centre else mean, far, width)[:, 0]
    if (outer := far + np.count_nonzero(beyond)) <= max(radius, far):
        return sinogram
    squares = (np.arange(len(sinogram)) - centre) ** 2
    chords = np.sqrt(outer**2 - squares) - np.sqrt(np.maximum(radius**2 - squares, 0))
    shadow = chords * beyond[0] / math.sqrt(outer**2 - far**2)
    return sinogram - shadow.astype(sinogram.dtype)[:, None]


def _cylinder_beyond(views: Plane, distance: float, width: int) -> Plane:
    """Return what follows the views' last readings, which lie at this distance from the axis.

    That is the shadow of a cylinder about the axis, whose square falls with the squared distance.
    Its density is the one that fits the last readings of all views, and its radius is each view's.
    """
    count = min(max(round(FLANK * views.shape[1]), END), views.shape[1])
    ends, squares = views[:, -END:].mean(axis=1), (distance - np.arange(count)[::-1]) ** 2
    flank = np.square(views[:, -count:], dtype=float).T @ abs(ends) / (abs(ends).sum() or 1)
    squares = squares - squares.mean()
    fall = max(-(squares @ flank) / (squares @ squares or 1), 1e-300)
    beyond = (distance + np.arange(1, width + 2)) ** 2 - (distance - END // 2) ** 2
    rates = np.maximum(
        fall / np.maximum(np.square(ends, dtype=float), fall), 1 / max(beyond[-1], 1)
    )
    return np.asarray(ends * np.sqrt(np.maximum(1 - np.outer(beyond[:-1], rates), 0)))


def magnitude(sinogram: Plane) -> float:
    """Return the RMS of the readings."""
    return math.sqrt(np.nanmean(np.square(sinogram, dtype=float)))


def roughness(sinogram: Plane) -> float:
    """Return the RMS of the readings' finest detail, from their fourth differences."""
    rough = np.diff(sinogram.astype(float), 4, axis=0) / math.sqrt(70)
    return math.sqrt(np.nansum(rough * rough) / max(np.isfinite(rough).sum(), 1))


def inconsistency(sinogram: Plane, angles: Plane) -> float:
    """Return the RMS error of the readings, from how far the views disagree.

    A view's moment of order k varies with the angle as sines up to order k, whatever the
    object (Helgason and Ludwig). The residual of that fit is taken as the error.
    """
    kept, place = np.isfinite(sinogram).mean(axis=0) > 0.5, np.arange(len(sinogram))
    orders = min(MOMENTS, kept.sum() - 1, len(place))
    if orders < 1:
        return 0.0
    polynomials = np.linalg.qr(np.vander(place / len(place), orders, increasing=True))[0]
    squares = freedom = 0.0
    for order, moment in enumerate((without_holes(sinogram.T[kept]) @ polynomials).T):
        turns = np.outer(np.radians(angles[kept]), np.arange(order + 1))
        sines = np.hstack([np.cos(turns), np.sin(turns)])
        fit, _, rank, _ = np.linalg.lstsq(sines, moment)
        squares += np.square(moment - sines @ fit).sum()
        freedom += len(moment) - rank
    return math.sqrt(squares / max(freedom, 1))
