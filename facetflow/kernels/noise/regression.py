"""From the evidence in a sample to the share of its energy that is noise.

Two small neural networks do this, one for levels and one for the spectrum. They were fitted by
quantile regression to pictures under made-up noise; `studies/noise_regression` fits them again.
"""

import functools
from importlib import resources
from typing import Literal, NamedTuple

import numpy as np

from facetflow.kernels.compiler import Plane

# The estimate lies below the median: where noise and texture are as likely, it is texture.
QUANTILES = 0.1, 0.4, 0.9
LAYERS = 3
WEIGHTS = "regression.npz"


class Range(NamedTuple):
    """The `QUANTILES` of a quantity, among the pictures that give like evidence."""

    low: Plane
    estimate: Plane
    high: Plane


@functools.cache
def _weights() -> dict[str, Plane]:
    with (resources.files(__package__) / WEIGHTS).open("rb") as file, np.load(file) as stored:
        return {name: stored[name].astype(float) for name in stored}


def predict(network: Literal["level", "spectrum"], features: Plane) -> Range:
    """Return the noise's variance over the evidence's energy, for each row of features.

    A layer's matrix has its bias in the last row. The last layer gives logarithms.
    """
    values = features
    for layer in range(LAYERS):
        matrix = _weights()[f"{network}_{layer}"]
        values = (np.maximum(values, 0) if layer else values) @ matrix[:-1] + matrix[-1]
    logarithms = values.reshape(len(features), len(QUANTILES), -1).swapaxes(0, 1)
    return Range(*np.exp(np.sort(logarithms, axis=0).clip(-30, 10)))
