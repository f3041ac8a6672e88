"""Take the spikes out of a sample, and count them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import special

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise import clumps
from facetflow.kernels.noise.blocks import second_differences
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.model import HIGHEST_RATE, Spikes
from facetflow.kernels.simd.frames import framed

SPIKE = 4.2  # In standard deviations. Gaussian noise goes further 3 times in 100,000.
RESIDUAL_SIGMA = np.sqrt(9 / 8)  # Of a pixel less its 8 neighbours' mean, at a level of 1.
EDGE_PATCHES = 24  # How many patches are searched for edges.
WIDEST_SPREAD = 30.0  # A few huge spikes must not make moderate ones seem unlikely.
LEAST_PHOTON_RATE, HIGHEST_PHOTON = 0.012, 20.0  # Of the pixels, and in noise levels.
CALM = 1.25  # How much rougher than the smoothest squares a calm one may be.
PLANE_RINGS = 0.77  # On smooth ground, at least this share of the rings pass for plane.
ROUNDS = 3  # A spike can hide a smaller one beside it.


def without_spikes(patches: Plane, level: Curve | None, least_level: float) -> Plane:
    """Replace each spike by the mean of its neighbours.

    Without a level curve, the level is taken from the median deviation in each 16 x 16 square.
    """
    patches = patches.copy()
    pending = np.arange(len(patches))
    excess = None
    for _ in range(ROUNDS):
        values = patches[pending]
        gaps = values - _around(values, np.add) / 9
        gaps *= 9 / 8
        sizes = np.nan_to_num(abs(gaps), copy=False)
        if level is None:
            noise = _square_medians(sizes) / (0.6745 * RESIDUAL_SIGMA)
        else:
            noise = _level_for_spikes(level, values, gaps)
            # The curve is that of one band, and correlated noise is stronger in others.
            excess = excess or max(
                _square_medians(np.nan_to_num(sizes / noise)).mean() / (0.6745 * RESIDUAL_SIGMA), 1
            )
            noise *= excess
        spikes = sizes > SPIKE * RESIDUAL_SIGMA * np.maximum(noise, least_level)
        spikes &= sizes >= _around(sizes, np.maximum)
        patches[pending] = np.where(spikes, values - gaps, values)
        pending = pending[spikes.sum((1, 2)) > 0]
        if not len(pending):
            break
    return patches


def _level_for_spikes(level: Curve, values: Plane, gaps: Plane) -> Plane:
    """Read the level halfway up to a bright pixel: a photon in the dark is then no spike."""
    if level.is_flat:
        return level.at(0.0)
    return np.maximum(level.at(values - gaps), level.at(values - gaps / 2))


def _around(patches: Plane, combine: np.ufunc) -> Plane:
    """Combine each 3 x 3 window; the patches are mirrored at their borders."""
    padded = np.pad(patches, ((0, 0), (1, 1), (1, 1)), "reflect")
    rows = combine(combine(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    return combine(combine(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])


def _square_medians(sizes: Plane) -> Plane:
    """Return at each pixel the median of the positive sizes in its 16 x 16 square."""
    count, across = len(sizes), sizes.shape[-1] // 16
    squares = sizes.reshape(count, across, 16, across, 16).swapaxes(2, 3).reshape(-1, 256)
    middles = 255 - np.count_nonzero(squares, axis=1) // 2
    medians = np.sort(squares)[np.arange(len(squares)), middles]
    return medians.reshape(count, across, across).repeat(16, 1).repeat(16, 2)


def _least_clump(patches: Plane, level: Curve) -> float:
    """Return the height, in levels, of the sharp edges that are common once outliers are gone.

    Only a higher clump is replaced, so that small features as high as those edges stay.
    """
    rows, columns = patches.shape[1:]
    spaced = np.pad(
        patches[:EDGE_PATCHES], ((0, 0), (0, clumps.MARGIN), (0, 0)), constant_values=np.nan
    )
    frame = framed(spaced.reshape(-1, columns), clumps.MARGIN)
    levels = level.at(np.nan_to_num(frame)).astype(frame.dtype)
    inner = np.s_[clumps.MARGIN : -clumps.MARGIN, clumps.MARGIN : clumps.MARGIN + columns]
    declumped = clumps.without_clumps(frame, levels, columns, Spikes())[inner].reshape(spaced.shape)
    cleaned = without_spikes(declumped[:, :rows], level, 0)
    cleaned_levels = level.at(np.nan_to_num(cleaned[:, 1:-1, 1:-1]))
    down, across = np.diff(cleaned[:, :, 1:-1], 2, axis=1), np.diff(cleaned[:, 1:-1], 2, axis=2)
    bends = np.maximum(abs(down), abs(across)) / cleaned_levels
    bends = bends[np.isfinite(bends)]
    least = Spikes().least_clump
    return max(least, float(np.quantile(bends, 0.99))) if len(bends) else least


def lone_photon_curve(patches: Plane, level: Curve) -> Curve | None:
    """Return the level curve of a detector that shows single photons, if the spikes are those.

    In the dark, a photomultiplier's photons stand far above its read noise. They differ from hot
    pixels in being many and of moderate height, and from other spikes in being all bright. They
    differ from fine detail in that all the light comes in such grains, which makes it all as noisy.
    """
    cleaned = without_spikes(patches, level, 0)
    spikes = abs(patches - cleaned) > 0
    heights = (patches - cleaned)[spikes]
    if len(heights) < max(LEAST_PHOTON_RATE * np.isfinite(patches).sum(), 20):
        return None
    usual = float(np.median(heights))
    moderate = usual < HIGHEST_PHOTON * np.median(level.at(cleaned[spikes]))
    saturated = np.mean(patches[spikes] == np.nanmax(patches)) > 0.5
    if np.mean(heights > 0) < 0.9 or saturated or not moderate:
        return None
    heights = heights.clip(0, 8 * usual)
    means = _around(cleaned, np.add) / 9
    dark = float(np.quantile(means[np.isfinite(means)], 0.25))
    gain, read_noise = float(np.sum(heights**2) / np.sum(heights)), float(level.at(dark))
    span = read_noise**2 / gain  # The light that doubles the variance.
    curve = Curve(read_noise, dark, span, linear=1.0, highest=1e9, square_root=True)
    expected = np.nanmean(curve.at(_around(patches, np.add) / 9) ** 2)
    return curve if np.nanmean(second_differences(patches) ** 2) > expected / 2 else None


def _calm_squares(patches: Plane, level: Curve) -> NDArray[np.bool_]:
    """Mark the 16 x 16 squares that are about as smooth as the smoothest. Spikes hardly count."""
    sizes = np.nan_to_num(abs(_around(patches, np.add) / 9 - patches) / level.at(patches))
    medians = _square_medians(sizes)
    typical = medians[:, ::16, ::16]
    if not typical.any():
        return medians == 0
    return medians <= CALM * np.quantile(typical[typical > 0], 0.15)


def count_spikes(patches: Plane, level: Curve) -> Spikes:
    """Return the rate and spread of pixels that stand out from a ring that is nearly plane.

    They are counted only in the calmest squares, as what crowds in the others is detail.
    """
    (a, b, c), (d, centre, e), (f, g, h) = np.moveaxis(
        sliding_window_view(patches, (3, 3), (1, 2)), (3, 4), (0, 1)
    )
    mean = (a + b + c + d + e + f + g + h) / 8
    levels = _level_for_spikes(level, centre, centre - mean)
    down, across = (f + g + h - a - b - c) / 6, (c + e + h - a - d - f) / 6
    misfit = sum((each - mean) ** 2 for each in (a, b, c, d, e, f, g, h))
    misfit -= 6 * (down**2 + across**2)
    plane = (misfit < special.chdtri(5, 0.1) * levels**2) & np.isfinite(centre)
    calm = _calm_squares(patches, level)[:, 1:-1, 1:-1]
    gaps = (abs(centre - mean) / levels)[plane & calm]
    far, usual = gaps[gaps > SPIKE * RESIDUAL_SIGMA], Spikes()
    clump, tested = _least_clump(patches, level), max(len(gaps), 100)
    # Spikes spoil the rings beside them. If far fewer are plane than that leaves, the ground is
    # rough, and the tips of its bumps are no spikes.
    expected = (
        PLANE_RINGS * max(1 - 1.5 * len(far) / tested, 0.5) ** 8 * np.isfinite(centre)[calm].sum()
    )
    trust = min(len(gaps) / max(expected, 1), 1) ** 3
    if len(far) < 3:
        return Spikes(
            max(usual.rate, float(trust * (len(far) + 0.2) / tested)), usual.spread, clump
        )
    # The half-normal whose part beyond the threshold has this median, near enough.
    spread = max(np.sqrt(float(np.median(far)) ** 2 - SPIKE**2) / 0.8, 3.0)
    rate = trust * len(far) / tested / special.erfc(SPIKE / spread / np.sqrt(2))
    return Spikes(
        float(np.clip(rate, usual.rate, HIGHEST_RATE)), float(min(spread, WIDEST_SPREAD)), clump
    )
