"""Sample the noise of a slab of a volume or a movie, from patches that go through all its planes.

Where the noise of one plane is independent of the next one's, a second difference along z has the
same noise and less signal. Measured on that, fine texture is less often taken for noise.
"""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from facetflow.kernels.compiler import Plane
from facetflow.kernels.noise.blocks import basis, frequencies
from facetflow.kernels.noise.model import NoiseModel
from facetflow.kernels.noise.sharing import Patches

SIZE = 8  # Of the blocks in which planes are compared.
IS_FINE = frequencies(SIZE).ravel() >= 5  # The coefficients that hold least signal.
IS_COARSE = (frequencies(SIZE).ravel() > 1) & ~IS_FINE
QUIET_SHARE, LEAST_BLOCKS = 0.3, 20
# Fine texture goes through planes too, so a weaker correlation is not put down to the noise.
WEAK_CORRELATION, SURE_CORRELATION = 0.2, 0.4
# What is the same in every plane is a fixed pattern or texture, and planes cannot average it out.
LEAST_VARIANCE = 0.02
FURTHEST_LAG, PLACES = 7, 16
BRIGHTNESS_SIGMA = 1.5  # Of the blur that gives a difference its planes' brightness, in pixels.
LIKE_ROUGHNESS = 1.5  # Patches whose roughness differs by more than this factor are not subtracted.
QUIETER = 0.8  # A difference serves only if it has less than this share of a patch's roughness.


def slab_patches(sample: Plane, count: int, is_independent: bool) -> Patches:
    """Choose so many patches from a sample of the shape (places, planes, rows, columns).

    If the planes' noise `is_independent`, as in a movie, all that they share is the scene, unless
    frames are repeated.
    """
    depth, chosen = sample.shape[1], choose_patches(sample, count)
    later, earlier = sample[:4, 1:], sample[:4, :-1]
    is_same = ((later == earlier) | (np.isnan(later) & np.isnan(earlier))).all((2, 3))
    has_repeats = (is_same & _varies(later)).any()
    correlation, quieter = () if is_independent and not has_repeats else _correlation(sample), None
    if depth >= 3 and not (correlation or has_repeats):
        middle = np.clip(chosen[1], 1, depth - 2)
        quieter = _differences(sample[chosen], *(sample[chosen[0], middle + k] for k in (-1, 0, 1)))
    return Patches(sample[chosen], quieter, correlation)


def choose_patches(sample: Plane, count: int) -> tuple[NDArray[np.intp], ...]:
    """Return places and planes. Each place in turn gives another plane, until there are enough."""
    places, depth = sample.shape[:2]
    turn, place = np.divmod(np.arange(places * depth), places)
    order = np.argsort((np.arange(depth) * (np.sqrt(5) - 1) / 2) % 1)
    plane = order[(place + turn) % depth]
    varies = _varies(sample)[place, plane]
    return tuple(each[np.argsort(~varies, stable=True)[:count]] for each in (place, plane))


def _differences(own: Plane, *planes: Plane) -> Plane:
    """Return the second differences of three patches, with the noise and the brightness of one.

    A patch stays as it is where the three have holes or unlike noise, or where little cancels.
    """
    stack = np.array(planes, float)
    stack[~(abs(stack) < 1e100)] = np.nan
    valid = np.isfinite(stack).all(0)
    blur = functools.partial(ndimage.gaussian_filter, sigma=BRIGHTNESS_SIGMA, axes=(1, 2))
    brightness = blur(np.where(valid, stack.mean(0), 0)) / np.maximum(blur(1.0 * valid), 1e-9)
    differences = np.diff(stack, 2, axis=0) / np.sqrt(6)
    roughness, left = (
        np.nansum(abs(np.diff(each, axis=3)), (2, 3)) for each in (stack, differences)
    )
    helps = (roughness.max(0) <= LIKE_ROUGHNESS * roughness.min(0)) & (
        left[0] < QUIETER * roughness[1]
    )
    with np.errstate(over="ignore"):
        return np.where(valid & helps[:, None, None], differences[0] + brightness, own).astype(
            own.dtype
        )


def _varies(sample: Plane) -> np.ndarray:
    """Return whether each patch holds two different values."""
    return np.fmax.reduce(sample, (2, 3)) > np.fmin.reduce(sample, (2, 3))


def _correlation(sample: Plane) -> tuple[float, ...]:
    """Return how the fine coefficients of the quietest blocks correlate between planes."""
    coefficients = _block_coefficients(sample)
    fine, coarse = coefficients[..., IS_FINE], np.square(coefficients[..., IS_COARSE]).sum(-1)
    coarse[~(np.square(fine).sum(-1) > 0)] = np.nan  # Constant, or not whole.
    found = []
    for lag in range(1, min(FURTHEST_LAG + 1, sample.shape[1])):
        activity = coarse[lag:] + coarse[:-lag]
        usable = activity[np.isfinite(activity)]
        if len(usable) * QUIET_SHARE < LEAST_BLOCKS:
            break
        quiet = activity <= np.quantile(usable, QUIET_SHARE)
        a, b = fine[lag:][quiet], fine[:-lag][quiet]
        found.append(float(np.mean(2 * (a * b).sum(-1) / (a * a + b * b).sum(-1))))
    if not found or found[0] <= WEAK_CORRELATION:
        return ()
    trust = np.interp(found[0], [WEAK_CORRELATION, SURE_CORRELATION], [0, 1])
    return tuple(float(trust * each) for each in found)


def _block_coefficients(sample: Plane) -> Plane:
    """Transform the blocks, each less its first pixel; the shape is (planes, blocks, SIZE^2)."""
    depth, side = sample.shape[1:3]
    blocks = (
        sample[:PLACES].astype(float).reshape(-1, depth, side // SIZE, SIZE, side // SIZE, SIZE)
    )
    blocks = blocks.transpose(1, 0, 2, 4, 3, 5).reshape(depth, -1, SIZE * SIZE)
    blocks[~(abs(blocks) < 1e100)] = np.nan  # Their squares stay finite.
    blocks -= blocks[..., :1].copy()
    return blocks @ np.kron(basis(SIZE), basis(SIZE)).T


def z_variances(model: NoiseModel, depth: int) -> Plane:
    """Return the noise's variance at level 1 in each coefficient of a transform along z."""
    if not model.z_correlation or depth == 1:
        return np.ones(depth)
    # Lags that were not measured are taken to correlate as the last one that was.
    correlation = np.interp(
        range(depth), range(len(model.z_correlation) + 1), [1, *model.z_correlation]
    )
    variances = np.diag(basis(depth) @ linalg.toeplitz(correlation) @ basis(depth).T)
    return np.maximum(variances, LEAST_VARIANCE)
