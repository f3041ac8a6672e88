"""Made-up scenes and stripes."""

import numpy as np
from scipy import ndimage


def field(shape, length, seed=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), length)
    return values / values.std()


def ground(shape=(320, 360), seed=0):
    """Return hills of several sizes, with unit noise."""
    hills = sum(length * field(shape, length, seed + length) for length in (2, 6, 20))
    return (200 + hills + np.random.default_rng(seed).normal(size=shape)).astype("f4")


def across(shape, angle):
    """Return the distance from a line that runs so many degrees clockwise from the top."""
    y, x = np.indices(shape)
    return x * np.cos(np.radians(angle)) + y * np.sin(np.radians(angle))


def stripes(shape, angle, width=1.0, seed=1):
    """Return random straight stripes with an RMS of 1."""
    places = across(shape, angle)
    profile = field(sum(shape) + 9, width, seed)
    profile -= ndimage.gaussian_filter1d(profile, 12)
    values = ndimage.map_coordinates(profile, [places - places.min() + 4])
    return (values / values.std()).astype("f4")


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values, dtype=float))))
