"""Make a stack of patches fit for measuring: scaled, and without constant areas or small holes."""

from typing import NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise import constant_areas
from facetflow.kernels.noise.curve import Curve
from facetflow.kernels.noise.model import ROUNDING
from facetflow.kernels.noise.quantisation import find_step
from facetflow.kernels.simd.frames import framed

FAR_OUT = 1e7  # In the sample's unit; values are held within it, so that squares stay finite.


class Sample(NamedTuple):
    """Square patches, with NaN for missing and for constant areas."""

    stored: Plane  # In the image's units.
    step: Curve | None  # To which they were rounded.
    values: tuple[float, float, float]  # Their 2%, 50% and 98% points.
    precision: float  # That of the floats. It also keeps the kernels' ratios within range.

    @classmethod
    def of(cls, patches: Plane) -> "Sample":
        patches = np.where(np.isfinite(patches), patches, np.nan)
        step = find_step(patches)
        _blank_constant_areas(patches, step)
        valid = patches.ravel()[:: 1 + patches.size // 30_000 | 1]
        valid = valid[np.isfinite(valid)]
        valid = valid if len(valid) > 1000 else patches[np.isfinite(patches)]
        quantiles = np.quantile(valid.astype(float) if len(valid) else 0.0, [0.02, 0.5, 0.98])
        low, median, high = quantiles.tolist()
        epsilon = float(np.finfo(patches.dtype).eps)
        smallest = 1e-30 if epsilon > 1e-10 else 1e-150
        precision = max(epsilon * max(abs(low), abs(high), 8 * (high - low)), smallest)
        return cls(patches, step, (low, median, high), precision)

    @property
    def least_level(self) -> float:
        """The noise that even exact data has from its rounding, in the image's units."""
        rounding = ROUNDING * float(self.step.at(self.values[0])) if self.step else 0
        return max(self.precision, rounding)

    @property
    def unit(self) -> float:
        return max((self.values[2] - self.values[0]) / 100, self.least_level)

    def scaled(self, patches: Plane | None = None) -> Plane:
        """Return the patches, or others like them, less the median and in the sample's unit."""
        with np.errstate(over="ignore"):
            scaled = (self.stored if patches is None else patches) - self.values[1]
            scaled /= self.unit
        return np.clip(scaled, -FAR_OUT, FAR_OUT, out=scaled)


def _blank_constant_areas(patches: Plane, step: Curve | None) -> None:
    # One frame holds them all, so far apart that none sees another.
    (count, side, _), margin = patches.shape, constant_areas.MARGIN
    gaps = (0, 0), (0, constant_areas.VOTE_RADIUS), (0, 0)
    spaced = np.pad(patches, gaps, constant_values=np.nan).reshape(-1, side)
    constant = constant_areas.constant_areas(framed(spaced, margin), side, step)
    if constant is not None:
        inner = constant[margin:-margin, margin : margin + side]
        patches[inner.reshape(count, -1, side)[:, :side]] = np.nan


def with_holes_interpolated(patches: Plane) -> tuple[Plane, float]:
    """Fill missing pixels that lie between valid ones; return also the share that was valid."""
    missing = np.isnan(patches)
    if not missing.any():
        return patches, 1.0
    padded = np.pad(patches, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    patch, row, column = np.nonzero(missing)
    total, count = np.zeros((2, len(patch)))
    for r, c in ((0, 1), (1, 0), (1, 1), (1, -1)):
        pair = (
            padded[patch, row + 1 + r, column + 1 + c] + padded[patch, row + 1 - r, column + 1 - c]
        )
        total, count = total + np.nan_to_num(pair), count + 2 * np.isfinite(pair)
    filled = patches.copy()
    filled[missing] = total / np.where(count > 0, count, np.nan)
    valid = np.count_nonzero(~missing)
    return filled, (valid + 1) / (valid + 1 + np.count_nonzero(count))
