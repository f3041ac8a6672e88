"""What designing a filter needs of `scipy.fft`, from NumPy. SciPy's takes long to import."""

import itertools

import numpy as np

from facetflow.raster.arrays import FloatArray


def inverse_cosine_transform(spectrum: FloatArray) -> FloatArray:
    """Return the inverse of the DCT of type 1, along the first axis."""
    even = np.concatenate([spectrum, spectrum[-2:0:-1]])
    return np.ascontiguousarray(np.fft.rfft(even, axis=0, norm="forward").real)


def inverse_sine_transform(spectrum: FloatArray) -> FloatArray:
    """Return the inverse of the DST of type 1, along the first axis."""
    zero = np.zeros_like(spectrum[:1])
    odd = np.concatenate([zero, spectrum, zero, -spectrum[::-1]])
    return np.ascontiguousarray(-np.fft.rfft(odd, axis=0, norm="forward").imag[1:-1])


def fast_length(least: int) -> int:
    """Return the first length from `least` up that has no prime factor above 11."""
    primes = 2 * 3 * 5 * 7 * 11
    return next(n for n in itertools.count(least) if pow(primes, n.bit_length(), n) == 0)
