"""Instruments: each takes a picture from 0 to 1, and gives it back with new noise every time."""

import functools
import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import PIL.Image
from numpy.random import Generator
from scipy import ndimage

from benchmarks.quality.cases import FITTED_ON
from studies.noise_regression.pictures import Image, log_uniform

Instrument = Callable[[Image], Image]


def _normal(random: Generator, like: Image) -> Image:
    return random.standard_normal(like.shape, np.float32)


def white(random: Generator, level: float) -> Instrument:
    return lambda image: image + level * _normal(random, image)


def photons(random: Generator, level: float) -> Instrument:
    gain, dark = (level * log_uniform(random, 1, 3)) ** 2, log_uniform(random, 0.002, 0.3)
    read, excess = level * log_uniform(random, 0.05, 0.7), random.random() < 0.2

    def record(image: Image) -> Image:
        counts = random.poisson((image + dark) / gain)
        counts = random.gamma(3 * counts, 1 / 3) if excess else counts  # A photomultiplier's.
        return gain * counts + read * _normal(random, image)

    return record


def speckle(random: Generator, level: float) -> Instrument:
    looks, power, dark = (
        log_uniform(random, 1, 30),
        random.choice([0.5, 1]),
        log_uniform(random, 0.01, 0.3),
    )
    return lambda image: (image + dark) * random.gamma(looks, 1 / looks, image.shape) ** power


def depth(random: Generator, level: float) -> Instrument:
    near = random.uniform(0.2, 1)
    return lambda image: image + level / 3 * (image + near) ** 2 * _normal(random, image)


def _blur(random: Generator) -> Instrument:
    """Return a blur that keeps the level of white noise, as resampling and optics cause."""
    lengths = log_uniform(random, 0.4, 1.4) * np.exp(random.normal(0, random.choice([0, 0.3]), 2))
    wide, tail = random.uniform(1.5, 4), random.choice([0, 0, random.uniform(0, 1.5)])

    def blur(image: Image) -> Image:
        image = ndimage.gaussian_filter(image, lengths.clip(0, 1.5), mode="wrap")
        return image + tail * ndimage.gaussian_filter(image, wide, mode="wrap") if tail else image

    point = np.zeros((33, 33))
    point[16, 16] = 1
    norm = np.linalg.norm(blur(point))
    return lambda image: blur(image) / norm


def correlated(random: Generator, level: float) -> Instrument:
    blur, growth = _blur(random), random.choice([0, 0, log_uniform(random, 0.5, 20)])
    floor = random.choice([0, 0, log_uniform(random, 0.05, 0.5)])

    def record(image: Image) -> Image:
        noise = blur(_normal(random, image)) + floor * _normal(random, image)
        return image + level * noise * np.sqrt((1 + growth * image) / (1 + growth / 3))

    return record


def resampled(random: Generator, level: float) -> Instrument:
    record = (photons if random.random() < 0.5 else white)(random, level)
    zoom, order = random.choice([1, log_uniform(random, 1, 2.5)]), random.choice([1, 3])
    shift = random.uniform(0, 1, 2)
    return lambda image: ndimage.affine_transform(
        record(image), [1 / zoom] * 2, shift, order=order, mode="mirror"
    )


def camera(random: Generator, level: float) -> Instrument:
    """A colour camera, with its demosaicing, tone curve, noise reduction, sharpening and JPEG."""
    gamma = random.choice([1, 2.2, 2.2])
    sensor = photons(random, min(level, 0.06) * (1 if gamma == 1 else 0.6))
    kernel = np.array([[[0, 1, 0], [1, 4, 1], [0, 1, 0]], [[1, 2, 1], [2, 4, 2], [1, 2, 1]]]) / 4
    red, lens = random.choice([0, random.uniform(0, 0.5), 1]), random.uniform(0.4, 1.2)
    soft, sharp = random.uniform(0.3, 0.8), random.choice([0, random.uniform(0, 1.5)])
    reduction, contrast = random.choice([0, random.uniform(0.2, 0.7)]), random.uniform(0, 1)
    quality = random.choice([0, random.integers(88, 100)])

    def record(image: Image) -> Image:
        light = ndimage.gaussian_filter(image, lens) ** gamma
        raw, (y, x) = sensor(light), np.indices(image.shape, sparse=True)
        raw -= 0.9 * (raw.mean() - light.mean())
        sites = (y + x) % 2 == 1, (y % 2 == 0) & (x % 2 == 0)
        green, other = (
            ndimage.convolve(raw * s, k, mode="mirror") for s, k in zip(sites, kernel, strict=True)
        )
        values = ndimage.gaussian_filter(green + red * (other - green), soft).clip(0, 1.1)
        if gamma > 1:
            values = (values + 0.004) ** (1 / gamma)
            values += contrast * (np.sin(np.pi / 2 * values) ** 2 - values)
        detail = values - ndimage.gaussian_filter(values, 1.5)
        values += sharp * detail
        if reduction:
            energy = ndimage.uniform_filter(detail**2, 5)
            usual = 2 * np.quantile(energy[::4, ::4], 0.3) + 1e-12
            values -= (1 + sharp) * reduction * detail * usual / np.maximum(energy, usual)
        if not quality:
            return values
        stored = io.BytesIO()
        as_bytes = (255 * values).round().clip(0, 255).astype("u1")
        PIL.Image.fromarray(as_bytes).save(stored, "JPEG", quality=int(quality))
        return np.asarray(PIL.Image.open(stored)) / 255

    return record


@functools.cache
def _recordings(folder: Path) -> list[Image]:
    """Return the noise of the real frames that may be fitted on, evened out to a level of 1."""
    found = []
    for path in sorted(folder.glob("*/*.npz")):
        if path.stem in FITTED_ON and path.parent.name in ("colour", "microscope"):
            with np.load(path) as scene:
                noise = np.atleast_3d(
                    np.nan_to_num(scene["noisy"] - scene["reference"].astype("f4"))
                )
            if noise.shape[2] == 3:  # Also the brightness, and two differences of colours.
                noise = np.dstack([noise, noise @ [[1, 1, 1], [1, 0, -2], [1, -1, 1]]])
            noise -= ndimage.gaussian_filter(noise, (16, 16, 0))
            noise /= np.sqrt(ndimage.gaussian_filter(noise**2, (12, 12, 0)) + 1e-6)
            found += list(np.moveaxis(noise, 2, 0)) * (1 if noise.shape[2] > 1 else 2)
    return found


def recorded(random: Generator, level: float, folder: Path) -> Instrument:
    """Pieces of the noise of a real camera or microscope."""
    noise = _recordings(folder)[random.integers(len(_recordings(folder)))]
    noise, growth = (
        np.rot90(noise, random.integers(4)),
        random.choice([0, log_uniform(random, 0.5, 10)]),
    )

    def record(image: Image) -> Image:
        piece = np.roll(noise, random.integers(noise.shape), (0, 1))[: len(image), : image.shape[1]]
        return image + level * piece * np.sqrt((1 + growth * image) / (1 + growth / 3))

    return record


def choose(random: Generator, folder: Path) -> Callable[[Generator, float], Instrument]:
    shares: dict[Callable[[Generator, float], Instrument], float] = {
        white: 0.25,
        photons: 0.27,
        speckle: 0.03,
        depth: 0.02,
        correlated: 0.16,
        resampled: 0.04,
        camera: 0.12,
        functools.partial(recorded, folder=folder): 0.11,
    }
    return list(shares)[random.choice(len(shares), p=list(shares.values()))]
