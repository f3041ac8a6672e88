"""Synthetic images whose true values are known, for the manual, the studies and the tests."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from facetflow.raster.arrays import BoolArray, FloatArray
from facetflow.raster.boxes import Shape

PLOT = 64  # The side of the square on which each building of `town` stands.
CELL = 72  # The mean distance between the centres of `cells`, in pixels.


def contaminate(
    truth: FloatArray,
    noise: float,
    random: np.random.Generator,
    spikes: float = 20,
    rate: float = 0.05,
) -> NDArray[np.float32]:
    """Add Gaussian noise, whose standard deviation is `spikes` or `noise`.

    It is `spikes` in a fraction `rate` of the pixels.
    """
    spread = np.where(random.random(truth.shape) < rate, spikes, noise)
    return (truth + random.normal(0, spread)).astype(np.float32)


def workpieces() -> FloatArray:
    """Return a 120 x 120 range image on a 0-255 scale, with steps, roofs, corners and a dome."""
    y, x = np.mgrid[:120, :120]
    image = 30 + 0.125 * y
    tiers = np.maximum(abs(y - 30), abs(x - 30))
    image = np.where(tiers <= 23, 200 - 45 * (tiers // 8), image)
    image = np.where((abs(y - 30) <= 22) & (abs(x - 90) <= 20), 190 - 5 * abs(x - 90), image)
    radius = np.hypot(y - 90, x - 90)
    image = np.where(radius <= 22, 210 - 0.25 * radius**2, image)
    arms = np.sort([abs(y - 90), abs(x - 30)], axis=0)
    return np.where((arms[0] <= 4) & (arms[1] <= 22), 140 + 1.25 * (x - 30), image)


def town(side: int, random: np.random.Generator) -> FloatArray:
    """Return rolling ground with a house, a tower, a dome or an unmeasured pond on every plot."""
    y, x = np.mgrid[:side, :side]
    heights = 300 + 6 * np.sin(x / 90) * np.cos(y / 130) + 0.01 * y
    down, across = np.mgrid[:PLOT, :PLOT] - PLOT / 2
    for top, left in np.ndindex(side // PLOT, side // PLOT):
        plot = heights[top * PLOT : (top + 1) * PLOT, left * PLOT : (left + 1) * PLOT]
        turn = np.exp(1j * random.uniform(0, np.pi)) * (across + 1j * down)
        u, v, radius = abs(turn.real), abs(turn.imag), abs(turn)
        length, width = random.uniform(16, 25), random.uniform(10, 16)
        outline, roof = [
            ((u < length) & (v < width), 12 - 0.45 * v),
            ((u < length) & (v < width), 12 - 0.45 * np.maximum(v, u - length + width)),
            ((u < length) & (v < length), np.where((u < 9) & (v < 9), 18, 9)),
            (radius < length, 14 - 9 * (radius / length) ** 2),
            (radius < width, np.nan),
        ][random.choice(5, p=[0.3, 0.3, 0.2, 0.13, 0.07])]
        plot[:] = np.where(outline, plot.mean() + roof, plot)
    return heights


def mountains(side: int, random: np.random.Generator) -> FloatArray:
    """Return ridges and valleys from 0 up to some hundreds, which repeat without a step."""
    heights, relief = np.zeros((side, side)), 1.0
    for width in (192, 96, 48, 24, 12, 6, 3):
        spectrum = np.fft.rfft2(random.standard_normal((side, side)))
        waves = np.fft.irfft2(ndimage.fourier_gaussian(spectrum, width / 2, side), (side, side))
        ridges = np.exp(-abs(waves) / waves.std())
        heights += 0.12 * width**1.4 * relief * ridges
        relief = np.minimum(1, 0.1 + 1.6 * relief * ridges)  # Valleys are smoother than ridges.
    return heights


def cells(shape: Shape, anisotropy: float, random: np.random.Generator) -> FloatArray:
    """Return two channels of a z stack, from 0 to about 1: nuclei, and the membranes between."""
    voxel = np.array([anisotropy, 1, 1])
    grid = np.indices(np.ceil(np.array(shape[1:]) / CELL).astype(int) + 1).reshape(2, -1).T
    depths = random.uniform(0.4, 0.6, len(grid)) * shape[0] * anisotropy
    centres = np.column_stack([depths, (grid + random.uniform(-0.27, 0.27, grid.shape)) * CELL])
    points = np.moveaxis(np.indices(shape), 0, -1) * voxel
    distances, nearest = spatial.KDTree(centres).query(points, 2)
    radius = random.uniform(0.25, 0.33, len(centres))[nearest[..., 0]] * CELL
    grain = ndimage.gaussian_filter(random.standard_normal(shape), 2.5 / voxel)
    grain /= grain.std()
    nuclei = (distances[..., 0] < radius) * np.clip(0.7 + 0.15 * grain, 0, None)
    membranes = (distances[..., 1] - distances[..., 0] < 2.5) * np.exp(0.25 * grain)
    return ndimage.gaussian_filter(np.stack([nuclei, membranes]), (0, 0.7, 1, 1))


def disc_among_rings(side: int = 256) -> FloatArray:
    """Return a domed disc with one strong edge, in rings that grow finer and higher outwards."""
    radius = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) * 256 / side
    beyond = np.maximum(radius - 48, 0)
    rings = 60 + np.minimum(beyond / 3, 30) * np.sin(0.35 * beyond + 0.006 * beyond**2)
    dome = 200 + 25 * np.cos(np.pi / 80 * np.minimum(radius, 40))
    return rings + (dome - rings) * np.clip((41 - radius) * side / 256 / 1.5, 0, 1)


def wedges(side: int, random: np.random.Generator) -> FloatArray:
    """Return a tilted disc with tilted rectangles in it, between 0 and about 1."""
    y, x = (np.indices((side, side)) - side // 2) / (side / 2)
    image = np.where(np.hypot(x, y) < 0.9, 0.3 + 0.15 * x - 0.1 * y, 0)
    for bearing in np.linspace(0, 2 * np.pi, 5, endpoint=False) + random.uniform(0, 1):
        local = (x + 1j * y - 0.45 * np.exp(1j * bearing)) * np.exp(1j * random.uniform(0, np.pi))
        inside = (abs(local.real) < random.uniform(0.15, 0.3)) & (abs(local.imag) < 0.17)
        level, tilt = random.uniform(0.45, 0.8), random.uniform(-1, 1, 2)
        image = np.where(inside, level + tilt[0] * local.real + tilt[1] * local.imag, image)
    return image


def voids(shape: Shape, blur: float, share: float, random: np.random.Generator) -> BoolArray:
    """Return the peaks of blurred noise that cover a share of the pixels, less a border of 2."""
    noise = ndimage.gaussian_filter(random.standard_normal(shape), blur)
    return np.pad((noise > np.quantile(noise, 1 - share))[2:-2, 2:-2], 2)
