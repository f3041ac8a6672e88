"""Recognise regular patterns in a sample, which the model of the noise cannot describe."""

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.model import Finding

PATCHES = 12  # Those with the fewest holes are searched.
MOSAIC = 1.0  # The least amplitude of a colour mosaic, over the deviation of the rest.
# In an enlarged image, the size of the differences between rows swings by this share of its mean.
SWING = 0.5
LARGEST_FACTOR = 6.5  # Its harmonics show a larger one. The blocks of a JPEG are 8 pixels wide.
# How far the two ends of rows must agree on their offsets. Offsets of a third of the level do.
LINE_AGREEMENT = 2.5


def find_patterns(patches: Plane) -> tuple[Finding, ...]:
    """Return what is regular in scaled patches."""
    some = patches[np.argsort(np.isnan(patches).sum((1, 2)), stable=True)[:PATCHES]]
    turned = some.swapaxes(1, 2)
    if _is_colour_mosaic(some):
        return ("colour mosaic",)
    if any(all(_swing(each, order) > SWING for each in (some, turned)) for order in (1, 2)):
        return ("enlarged",)
    lines: dict[Finding, Plane] = {"row noise": some, "column noise": turned}
    return tuple(name for name, each in lines.items() if _has_row_offsets(each))


def _means(values: Plane, axis: int | tuple[int, int]) -> Plane:
    """Return the means of the values that are present, or NaN where fewer than 16 are."""
    counts = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(counts >= 16, counts, np.nan)


def _quantile(values: Plane, share: float) -> float:
    values = np.sort(values[np.isfinite(values)])
    return float(values[int(share * len(values))]) if len(values) else 0.0


def _is_colour_mosaic(patches: Plane) -> bool:
    """Return whether the four pixels of each 2 x 2 differ alike, as Bayer's colours do."""
    signs = (-1) ** np.arange(patches.shape[-1] - 2, dtype=patches.dtype)

    def steadiness(values: Plane) -> float:
        mean = _means(values, (1, 2))
        spread = 1.25 * _means(abs(values - mean[:, None, None]), (1, 2))
        return _quantile(abs(mean) / (spread + 1e-9), 0.7)

    down, across = (np.diff(patches, 2, axis) for axis in (1, 2))
    chequers = steadiness(np.diff(down, 2, 2) * signs * signs[:, None])
    return (
        max(chequers, min(steadiness(down * signs[:, None]), steadiness(across * signs))) > MOSAIC
    )


def _swing(patches: Plane, order: int) -> float:
    """Return how regularly the differences between rows wax and wane, over their mean size.

    Repeated rows have no first difference, and interpolated ones little second difference.
    """
    sizes = abs(np.diff(np.diff(patches[: PATCHES // 2], 2, axis=2), order, axis=1))
    sizes = _means(np.minimum(sizes, 3 * _quantile(sizes[..., ::4], 0.95)), 2)
    means = _means(sizes, 1)
    sizes = sizes[means > 0] / means[means > 0, None] - 1
    waves = abs(np.fft.rfft(np.nan_to_num(sizes), 4 * sizes.shape[1]))
    amplitudes = 2 * waves / np.isfinite(sizes).sum(1, keepdims=True)
    is_short = np.fft.rfftfreq(4 * sizes.shape[1]) >= 1 / LARGEST_FACTOR
    return float(np.median(amplitudes, 0)[is_short].max()) if len(sizes) else 0.0


def _has_row_offsets(patches: Plane) -> bool:
    """Return whether most rows lie above or below their neighbours at both ends of a patch."""
    bends, end = np.diff(patches, 4, axis=1), 3 * patches.shape[-1] // 8
    left, right = _means(bends[..., :end], 2), _means(bends[..., -end:], 2)
    together, apart = (
        _quantile(abs(np.diff(each, 2)), 0.5) for each in (left + right, left - right)
    )
    # Two more differences make random offsets 3.6 times as large, and smooth ridges smaller.
    is_random = together > 2.5 * _quantile(abs(left + right), 0.5)
    is_sure = np.isfinite(left + right).sum() >= 100 and together > LINE_AGREEMENT * apart > 0
    is_everywhere = _quantile(abs(np.diff(left + right, 2)), 0.2) > together / 10
    return bool(is_random and is_sure and is_everywhere)
