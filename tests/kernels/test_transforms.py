"""The transforms that design filters are SciPy's."""

import numpy as np
import pytest
from scipy import fft

from facetflow.kernels.plate import transforms


@pytest.mark.parametrize("size", [2, 3, 28, 97, 386])
def test_inverse_transforms(size):
    values = np.random.default_rng(size).normal(size=(size, 5))
    cosines, sines = fft.idct(values, 1, axis=0), fft.idst(values, 1, axis=0)
    np.testing.assert_allclose(transforms.inverse_cosine_transform(values), cosines, 0, 1e-15)
    np.testing.assert_allclose(transforms.inverse_sine_transform(values), sines, 0, 1e-15)


def test_fast_lengths():
    lengths = range(1, 5000)
    assert list(map(transforms.fast_length, lengths)) == list(map(fft.next_fast_len, lengths))
