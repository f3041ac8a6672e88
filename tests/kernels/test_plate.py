"""The passes of the plate's filters, against sums over the whole square or cube of taps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from facetflow.kernels.plate import convolution, volume_filters


@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0)])
@pytest.mark.parametrize("radius", [3, 4, 5, 13])
def test_the_passes_apply_a_filters_taps(orders, radius):
    random = np.random.default_rng(radius)
    down, across = random.normal(size=(2, 4, radius + 1))
    down[:, 0] *= orders[0] != 1
    across[:, 0] *= orders[1] != 1
    each = convolution.Filter(down, across, orders)
    shape = convolution.BAND + 7, 11
    frame = random.normal(size=(shape[0] + 2 * radius, shape[1] + 2 * radius + 8))
    taps = each.taps()
    expected = signal.correlate(frame, taps, "valid")[:, : shape[1]]
    assert_allclose(convolution.apply(frame, shape, {"": each})[""], expected, atol=1e-10)


@pytest.mark.parametrize("name", ["value", "r", "rc", "z", "zc", "zz"])
@pytest.mark.parametrize("batch", [3, volume_filters.BATCH])
def test_a_volume_filter_is_the_sum_of_its_terms(name, batch, monkeypatch):
    monkeypatch.setattr(volume_filters, "BATCH", batch)
    each = volume_filters.VolumePlate((0.25, 0.5, 0.25), 1.0, 1e-4).filter(name)
    sign = -1 if each.z_order == 1 else 1
    taps = sum(
        np.multiply.outer([*sign * half[::-1], -(1 + sign) * half.sum(), *half], term.taps())
        for half, term in zip(each.along_z, each.terms, strict=True)
    )
    if each.own:
        taps[len(taps) // 2] += each.own.taps()
    # The response to one voxel is the filter, mirrored.
    corner = tuple(size // 2 for size in taps.shape)
    frame = np.zeros(2 * np.array(taps.shape) + (-1, -1, 7))
    frame[tuple(2 * index for index in corner)] = 1
    found = volume_filters.apply(frame, corner, taps.shape, each)[::-1, ::-1, ::-1]
    assert abs(found - taps).sum() < volume_filters.SHARING_ERROR * each.error
