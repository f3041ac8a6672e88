"""The block transform that both the estimate and the filter use, and statistics of its energies."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from facetflow.kernels.compiler import Plane

KEPT_SHARE = 0.85  # Of a chi-squared distribution, the part that a trimmed mean uses.
STRONG_PEAK = 0.4  # The least height of the noise's peak in a histogram, over the highest peak's.


@functools.cache
def basis(size: int) -> Plane:
    """Return an orthonormal basis, by rows: a constant, a ramp, and then the cosines of the DCT-II.

    With the ramp in place of the first cosine, a tilted plane takes three coefficients of a block,
    and not half of its first row and column. Even rows are symmetric, and odd ones antisymmetric.
    """
    x = (np.arange(size) + 0.5) / size
    functions = np.cos(np.pi * np.outer(np.arange(size), x))
    functions[1] = 0.5 - x
    q, r = np.linalg.qr(functions.T)
    return (q * np.sign(np.diag(r))).T


def frequencies(size: int) -> Plane:
    """Return each coefficient's distance from the mean's, in half cycles across the block."""
    return np.hypot(*np.indices((size, size)))


class Blocks(NamedTuple):
    """Overlapping blocks of a stack of patches, without those that lack pixels."""

    means: Plane
    energies: Plane  # The squared coefficients, with a row for each block.
    places: NDArray[np.intp]  # Each block's patch, top row and left column.


def transform(patches: Plane, size: int) -> Blocks:
    """Transform the blocks of square patches that start at multiples of half their size."""
    starts = np.arange(0, patches.shape[-1] - size + 1, size // 2)
    sliding = np.zeros((len(starts), size, patches.shape[-1]), patches.dtype)
    for rows, start in zip(sliding, starts, strict=True):
        rows[:, start : start + size] = basis(size)
    missing = np.isnan(patches)
    covers = np.sign(sliding[:, 0])
    places = np.argwhere(covers @ missing.astype(patches.dtype) @ covers.T == 0)
    matrix = sliding.reshape(-1, patches.shape[-1])
    products = matrix @ np.where(missing, 0, patches) @ matrix.T
    products = products.reshape(-1, len(starts), size, len(starts), size)
    coefficients = products[places[:, 0], places[:, 1], :, places[:, 2]].reshape(-1, size * size)
    means = coefficients[:, 0] / size
    return Blocks(
        means,
        np.square(coefficients, out=coefficients),
        places * np.array([1, size // 2, size // 2]),
    )


class NoiseFloor(NamedTuple):
    variance: float
    share: float  # Of the blocks, those whose energy is as noise of that variance would give.


def noise_floor(energies: NDArray[np.floating], freedom: float) -> NoiseFloor:
    """Find the noise in a 1-D array of the mean energies of blocks, of which many hold signal.

    Blocks of noise alone follow a chi-squared law with so many degrees of freedom, and signal only
    adds to them. So the noise is the lowest strong peak in the histogram of the logarithms.
    """
    width = np.sqrt(2 / freedom)  # Of that peak.
    logarithms = np.log(energies + 1e-30)
    bins = ((logarithms - logarithms.min()) * (4 / width)).astype(int) + 1
    density = ndimage.gaussian_filter1d(
        np.bincount(bins, minlength=bins.max() + 2) * 1.0, 4, mode="constant"
    )
    strong = (density[:-1] >= density[1:]) & (density[:-1] >= STRONG_PEAK * density.max())
    variance = np.exp(logarithms.min() + (strong.argmax() - 0.5) * width / 4)
    cut = special.chdtri(freedom, 1 - KEPT_SHARE) / freedom
    shortfall = special.chdtr(freedom + 2, cut * freedom) / KEPT_SHARE
    # Refine the peak with trimmed means, corrected for the upper cut. The lower cut is far out in
    # the tail, and only drops blocks without noise, such as clipped ones.
    inside = np.ones(energies.shape, bool)
    for _ in range(3):
        nearer = (energies <= cut * variance) & (energies >= variance / cut**2.5)
        if not nearer.any():
            break
        inside = nearer
        variance = energies[inside].mean() / shortfall
    return NoiseFloor(float(variance), min(float(inside.mean()) / KEPT_SHARE, 1.0))
