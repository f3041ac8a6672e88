"""Measure the stripes that run through all views of a sinogram.

A round edge about the axis is such a line too, but it has a mirror image on the axis's other side,
which a stripe lacks. `sectors` are the means of runs of views, by angle and column, with a range
of 1; `is_absent` marks the columns in them that are only interpolated.
"""

import itertools

import numpy as np
from scipy import ndimage
from scipy.linalg import solveh_banded

from facetflow.kernels.compiler import Plane
from facetflow.raster.arrays import BoolArray, FloatArray

LEAST_COLUMNS = 64
ROUNDING, FAINT = 1e-5, 1e-3  # Differences that mean nothing, and that make no column stand out.
SLACK = 2  # By so many pixels a mirror image may be out of place.
LIKELY, SURE = 3.5, 5.0  # In standard deviations.
MAD = 1.4826  # A normal variable's deviation, over the median of its magnitude.
WIDEST = 40  # Of a stripe, in pixels.
NEIGHBOURS = 129  # So many columns show the usual height of the stripes among them.
MARGIN = 1.7  # The stripes have the power beyond so many times that of noise and passing detail.
# The offsets' variance over that of their second differences: if independent, and once filtered.
WHITE, SOFT = 1 / 6, 1.5
SCALES, ROUNDS = (2, 4), 8


def running_median(values: FloatArray, size: int) -> FloatArray:
    """Filter each row by itself, for which SciPy has a far faster way."""
    size = min(size, values.shape[-1])
    rows = [ndimage.median_filter(row, size, mode="mirror") for row in np.atleast_2d(values)]
    return np.reshape(rows, values.shape)


def mirrored(values: FloatArray, center: float, beyond: float) -> FloatArray:
    """Return the greatest value near each column's mirror image, or `beyond` off the detector."""
    place, near = np.arange(len(values)), ndimage.maximum_filter1d(values, 2 * SLACK + 1)
    return np.interp(np.rint(2 * center - place), place, near, beyond, beyond)


def offsets(sectors: Plane, is_absent: BoolArray, center: float) -> FloatArray:
    """Return what each column has too much in all views."""
    sharp = _sharp(sectors, center)
    return sharp + _by_scales(sectors - sharp, is_absent, center, ROUNDS)


def drifts(sectors: Plane, is_absent: BoolArray, center: float) -> FloatArray:
    """Return by how much each column's offset grows from the first view to the last."""
    half = len(sectors) // 2
    return 2 * _by_scales(sectors[-half:] - sectors[:half], is_absent, center, 0)


def _by_scales(sectors: Plane, is_absent: BoolArray, center: float, rounds: int) -> FloatArray:
    """Fit the offsets, and then the softer ones that are left, on coarser grids."""
    total, place = _fitted(sectors, is_absent, center, rounds), np.arange(len(is_absent))
    most = float(MAD * np.median(abs(total))) ** 2  # Soft stripes are no higher than fine ones.
    for scale in SCALES:
        if len(place) >= scale * LEAST_COLUMNS:
            nodes = np.arange(center % scale, place[-1], scale)  # These mirror each other.
            blurred = ndimage.gaussian_filter1d(sectors - total, scale / 2, mode="nearest")
            coarse = np.array([np.interp(nodes, place, row) for row in blurred])
            found = _fitted(coarse, np.zeros(len(nodes), bool), center // scale, rounds, most)
            total += ndimage.map_coordinates(found, [(place - nodes[0]) / scale], mode="nearest")
    return total


def _bends(sectors: Plane) -> tuple[FloatArray, FloatArray]:
    """Return the second differences that the sectors have in common, and their variance.

    A sector counts the less, the more of the sample's own detail passes by in it. An edge that
    is nearly centred shows by the quarters of the scan, which then disagree.
    """
    bends = np.diff(sectors, 2, axis=1)
    common = np.median(bends, axis=0)
    for _ in range(2):
        squares = ndimage.uniform_filter((bends - common) ** 2, (3, 5)).clip(0)
        weights = 1 / (squares + 0.5 * np.median(squares, axis=0) + ROUNDING**2)
        common = np.average(bends, axis=0, weights=weights)
    firsts = np.arange(4) * len(bends) // 4
    quarters = np.add.reduceat(weights * bends, firsts) / np.add.reduceat(weights, firsts)
    sway = ndimage.uniform_filter1d(((quarters - common) ** 2).mean(axis=0), 3)
    variance = np.maximum(1 / weights.sum(axis=0), sway / 3)
    return np.pad(common, 1), np.pad(variance, 1, constant_values=1)


def _sharp(sectors: Plane, center: float) -> FloatArray:
    """Return the offsets of the stripes that begin with a jump, and end with the jump back."""
    bends, variance = _bends(sectors)
    jumps, found = np.cumsum(bends)[:-1], np.zeros(len(bends))
    jumps -= running_median(jumps, 9)
    spread = np.sqrt(variance[:-1] + (MAD * running_median(abs(jumps), NEIGHBOURS)) ** 2)
    echoes = np.where(jumps < 0, *(mirrored(s * jumps, center - 0.5, -np.inf) for s in (1, -1)))
    edges = np.flatnonzero(abs(jumps) > np.maximum(SURE * spread + FAINT, 3 * echoes))
    runs = np.split(edges, 1 + np.flatnonzero((np.diff(edges) > 1) | np.diff(jumps[edges] > 0)))
    for first, last in itertools.pairwise(runs):
        start, stop, rise, fall = first[0], last[-1] + 1, jumps[first].sum(), -jumps[last].sum()
        likeness = min(rise / fall, fall / rise)
        # A thin wall fades inwards. Where no mirror image can tell, a stripe must end abruptly.
        is_abrupt = len(first) == len(last) == 1 and likeness > 0.85
        is_stripe = is_abrupt or (likeness > 0.7 and np.isfinite(echoes[start:stop]).all())
        if is_stripe and stop - start <= WIDEST and not found[start]:
            own = np.zeros(stop - start)
            own[first - start], own[last - start] = jumps[first], jumps[last]
            found[start + 1 : stop] = np.cumsum(own - own.mean())[:-1]
    return found


def _usual(bends: FloatArray, variance: FloatArray, center: float) -> tuple[FloatArray, BoolArray]:
    """Return the stripes' usual variance in `bends`, and where those are too symmetric for them."""
    usual = running_median((MAD * bends) ** 2 - MARGIN * variance, NEIGHBOURS).clip(0)
    images, is_even = 2 * center - np.arange(len(bends)), np.zeros(len(bends), bool)
    if not (has_image := (images >= 0) & (images <= len(bends) - 1)).any():
        return 0 * usual, is_even
    pair = bends, ndimage.gaussian_filter1d(bends, 1.2)  # A sharp edge aliases on each side anew.
    own, blurred = (each[has_image] for each in pair)
    image, blurred_image = (ndimage.map_coordinates(each, [images[has_image]]) for each in pair)
    odd, blurred_odd, whole = running_median(
        abs(np.array([own - image, blurred - blurred_image, blurred])), NEIGHBOURS
    )
    share = np.clip(2 * blurred_odd / (whole + ROUNDING) - 1, 0, 1)
    usual[has_image] = share * np.minimum(usual[has_image], (MAD * odd) ** 2)
    usual[~has_image] = usual[~has_image].clip(max=4 * usual[has_image].mean())
    least = np.maximum(SURE * MAD * blurred_odd, 3 * abs(blurred - blurred_image))
    is_even[has_image] = abs(blurred + blurred_image) > least
    return usual, is_even


def _fitted(
    sectors: Plane, is_absent: BoolArray, center: float, rounds: int, most: float | None = None
) -> FloatArray:
    """Return the offsets by a Wiener filter; `rounds` of reweighting let a few be far higher."""
    bends, variance = _bends(sectors)
    bends -= running_median(ndimage.gaussian_filter1d(bends, 2), WIDEST + 1)
    usual, is_round = _usual(bends, variance, center)
    spread, near = np.sqrt(usual + variance), ndimage.maximum_filter1d(abs(bends), 2 * SLACK + 1)
    shared = np.minimum(near, mirrored(abs(bends) + is_absent, center, np.inf))
    is_round |= shared > np.maximum(LIKELY * spread, near / 4)
    is_kept = ndimage.binary_dilation(is_round, iterations=SLACK)
    is_high = (abs(bends) > SURE * spread + FAINT) & ~is_kept & ~ndimage.binary_dilation(is_absent)
    variance += (10 * ndimage.maximum_filter1d(is_round * shared, 2 * SLACK + 1)) ** 2
    power = WHITE * usual if most is None else np.minimum(SOFT * usual, most)
    extra = ndimage.grey_closing(ndimage.maximum_filter1d(is_high * (10 * bends) ** 2, 3), 7)
    found = _wiener(bends, variance, power + is_absent + (extra if rounds else 0))
    for _ in range(rounds):
        extra = (extra > 0) * (found**2 - power).clip(0)
        found = _wiener(bends, variance, power + is_absent + extra)
    return found * ~is_absent


def _wiener(bends: FloatArray, variance: FloatArray, power: FloatArray) -> FloatArray:
    """Return P D' (D P D' + V)^-1 bends, for second differences D, and diagonal P and V."""
    before, own, after = power[:-2], power[1:-1], power[2:]
    bands = [before + 4 * own + after + variance[1:-1], -2 * (own + after), after]
    return power * np.convolve(solveh_banded(bands, bends[1:-1], lower=True), [1, -2, 1])
