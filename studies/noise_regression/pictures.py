"""Pictures without noise, from 0 to 1: made-up ones of many kinds, and pieces of real ones."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage, spatial
from skimage import data

from benchmarks.quality.cases import FITTED_ON

Image = NDArray[np.floating]
SIDE = 320
# Of scikit-image's samples. The others are left for judging the result.
SAMPLES = (
    "astronaut",
    "brick",
    "coffee",
    "grass",
    "hubble_deep_field",
    "immunohistochemistry",
    "page",
    "retina",
)


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def stretched(image: Image) -> Image:
    return (image - image.min()) / (np.ptp(image) or 1)


def _filtered(random: Generator, response: Callable[[Image], Image]) -> Image:
    """Return white noise through a filter, which is given against the frequency."""
    stretch = log_uniform(random, 0.4, 2.5) if random.random() < 0.3 else 1
    frequency = np.hypot(fft.fftfreq(SIDE)[:, None] * stretch, fft.rfftfreq(SIDE) / stretch)
    values = fft.irfft2(fft.rfft2(random.standard_normal((SIDE, SIDE))) * response(frequency))
    return (values - values.mean()) / values.std()


def field(random: Generator, length: float) -> Image:
    return _filtered(random, lambda f: np.exp(-2 * (np.pi * length * f) ** 2) + 1e-30)


def fractal(random: Generator) -> Image:
    power, corner = random.uniform(1, 3.2), log_uniform(random, 0.002, 0.02)
    values = _filtered(random, lambda f: np.hypot(f, corner) ** -power)
    return abs(values) if random.random() < 0.3 else values


def leaves(random: Generator, least: float | None = None) -> Image:
    """Overlapping discs or boxes of all sizes, as in a town or a photograph."""
    image, least = np.zeros((SIDE, SIDE)), least or log_uniform(random, 1, 20)
    radii = np.minimum(least * random.random(int(40_000 / least**2)) ** -0.5, 100)
    norm, tilt = random.choice([np.hypot, np.maximum]), random.choice([0, 0.2])
    for radius in radii[:6000]:
        centre = random.uniform(0, SIDE, 2)
        box = tuple(slice(max(int(c - radius), 0), min(int(c + radius) + 1, SIDE)) for c in centre)
        y, x = ((each - c) / radius for each, c in zip(np.ogrid[box], centre, strict=True))
        shade = random.random() + tilt * (random.normal() * y + random.normal() * x)
        np.copyto(image[box], shade, where=norm(abs(y), abs(x)) < 1)
    return image


def cells(random: Generator, size: float | None = None) -> Image:
    size = size or log_uniform(random, 3.5, 50)
    centres = random.uniform(0, SIDE, (int(SIDE**2 / size**2) + 2, 2))
    distances, nearest = spatial.KDTree(centres).query(np.indices((SIDE, SIDE)).T, 2)
    walls = np.exp(-((np.diff(distances)[..., 0] / log_uniform(random, 0.7, 1 + size / 6)) ** 2))
    return walls + random.choice([0, 0.3, 1]) * random.random(len(centres))[nearest[..., 0]]


def filaments(random: Generator) -> Image:
    length = log_uniform(random, 2, 30)
    lines = (field(random, length) for _ in range(random.integers(1, 5)))
    width = log_uniform(random, 0.5, 2) / length
    return sum(np.exp(random.normal(0, 0.5) - (each / width) ** 2) for each in lines)


def spots(random: Generator) -> Image:
    density = log_uniform(random, 3e-4, 0.08) * np.exp(field(random, 20) * random.uniform(0, 1.5))
    points = (random.random((SIDE, SIDE)) < density) * random.lognormal(0, 0.5, (SIDE, SIDE))
    return ndimage.gaussian_filter(points, log_uniform(random, 0.6, 3))


def blobs(random: Generator) -> Image:
    values = field(random, log_uniform(random, 1.8, 40)) - random.uniform(0, 1.5)
    return np.tanh(values * log_uniform(random, 0.3, 20))


def waves(random: Generator) -> Image:
    length = log_uniform(random, 15, 60)
    return np.sin(field(random, length) * length * log_uniform(random, 0.1, 1.5))


KINDS = fractal, fractal, leaves, leaves, cells, filaments, spots, blobs, blobs, waves


def made_up(random: Generator) -> Image:
    """Return one kind of picture, or several that modulate, cover or lie on each other."""

    def one() -> Image:
        return stretched(KINDS[random.integers(len(KINDS))](random))

    image = one()
    for _ in range(random.integers(0, 3)):
        share = stretched(blobs(random)) if random.random() < 0.5 else 1
        other = log_uniform(random, 0.05, 1) * share * one()
        image = stretched(image * (1 - other) if random.random() < 0.5 else image + other)
    if random.random() < 0.5:
        image = image * np.exp(random.uniform(0, 1) * field(random, log_uniform(random, 8, 40)))
    if random.random() < 0.4:  # Objects on a plain ground.
        edge = field(random, log_uniform(random, 6, 40)) - random.uniform(-1.5, 1.5)
        inside = np.clip(edge * log_uniform(random, 2, 30), 0, 1)
        image = inside * (image + random.uniform(0, 0.5)) + (1 - inside) * random.choice([0, 0, 1])
    return stretched(ndimage.gaussian_filter(image, log_uniform(random, 0.3, 1.6)))


def dense(random: Generator) -> Image:
    """Return a fine texture that covers everything evenly, which is the most like noise."""
    kind, length = random.integers(6), log_uniform(random, 1, 3.5)
    if kind < 2:  # Dots, of one brightness or of many.
        width = log_uniform(random, 0.6, 1.8)
        points = random.random((SIDE, SIDE)) < log_uniform(random, 0.004, 0.07) / width**2
        brightness = random.lognormal(0, random.choice([0.05, 0.3, 0.7]), points.shape)
        image = ndimage.gaussian_filter(points * brightness, width)
    elif kind == 2:  # A mesh.
        image = np.exp(-((length * log_uniform(random, 0.7, 2.2) * field(random, length)) ** 2))
    elif kind == 3:  # Two phases.
        image = np.tanh(
            log_uniform(random, 1.5, 10) * (field(random, length) - random.uniform(0, 1))
        )
    elif kind == 4:
        image = cells(random, log_uniform(random, 3.5, 9))
    else:
        image = leaves(random, log_uniform(random, 1.5, 4))
    staining = (
        random.choice([0, 0.3, 0.7]) * random.random() * field(random, log_uniform(random, 8, 40))
    )
    image = stretched(image) * np.exp(staining)
    return stretched(ndimage.gaussian_filter(image, random.uniform(0, 0.7)))


@functools.cache
def real_pictures(folder: Path) -> list[tuple[Image, bool]]:
    """Return the samples and the scenes that may be fitted on, and whether each is ground."""
    found = [(getattr(data, name)().astype("f4"), False) for name in SAMPLES]
    found = [(image.mean(2) if image.ndim == 3 else image, False) for image, _ in found]
    for path in sorted(folder.glob("*/*.npz")):
        if path.stem in FITTED_ON and path.parent.name in ("ground", "detail", "microscope"):
            with np.load(path) as scene:
                image = scene["reference"]
            nearest = ndimage.distance_transform_edt(np.isnan(image), None, False, True)
            image = image[tuple(nearest)]
            if path.parent.name == "microscope":  # A mean of frames is still noisy.
                image = ndimage.uniform_filter(image, 2)[::2, ::2]
            found.append((image, path.parent.name == "ground"))
    return found


def real(random: Generator, folder: Path) -> tuple[Image, float]:
    """Return a piece of a real picture, and about how much noise it has of its own."""
    pictures = real_pictures(folder)
    image, is_ground = pictures[random.integers(len(pictures))]
    factor = random.integers(1, 1 + np.clip(min(image.shape) // 160, 1, 3))
    rows, columns = (min(size // factor, SIDE) * factor for size in image.shape)
    top, left = random.integers(np.subtract(image.shape, (rows, columns)) + 1)
    piece = image[top : top + rows, left : left + columns]
    piece = piece.reshape(rows // factor, factor, -1, factor).mean((1, 3), dtype=float)
    return stretched(piece), 0 if is_ground else 0.008 / factor
