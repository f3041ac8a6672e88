"""Weigh the features of each pixel, in rounds that each see the verdict of the one before.

Each round is a small neural network. `studies/ground_filter` fits them again.
"""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import TypeAlias

import numpy as np

from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.solvers.ground.features import Features

ROUNDS, LAYERS = 3, 3
SETTLED = 6.0  # From this log of the odds on, either way.
WEIGHTS = "classifier.npz"
AT_ONCE = 1024  # Pixels, whose layers then stay in the cache.
Network: TypeAlias = Sequence[FloatArray]  # A matrix for each layer, whose last row is its bias.


@functools.cache
def networks() -> list[Network]:
    with (resources.files(__package__) / WEIGHTS).open("rb") as file, np.load(file) as stored:
        return [[stored[f"{n}_{layer}"] for layer in range(LAYERS)] for n in range(ROUNDS)]


def predict(network: Network, table: FloatArray, pixels: IntArray | None = None) -> FloatArray:
    """Return the log of the odds for an object, for each column of features or for some."""
    # As max(x + b, 0) is max(x, -b) + b, each bias can be left to the next layer.
    layers, bias = [], np.zeros(len(table), np.float32)
    for matrix in network:
        bias = bias @ matrix[:-1] + matrix[-1]
        layers.append((matrix[:-1].T.copy(), np.repeat(-bias[:, None], AT_ONCE, axis=1)))
    odds = np.empty(table.shape[1] if pixels is None else len(pixels), np.float32)
    for start in range(0, len(odds), AT_ONCE):
        span = slice(start, start + AT_ONCE)
        values = table[:, span] if pixels is None else table.take(pixels[span], axis=1)
        for weights, floor in layers[:-1]:
            values = weights @ values
            np.maximum(values, floor[:, : values.shape[1]], out=values)
        odds[span] = layers[-1][0] @ values
    return odds + bias


def classify(features: Features, rounds: Sequence[Network]) -> FloatArray:
    """Return the log of the odds for each pixel. Later rounds spare those that are settled."""
    odds = features.overruled(predict(rounds[0], features.table).reshape(features.heights.shape))
    for network in rounds[1:]:
        if (doubtful := np.flatnonzero(abs(odds) < SETTLED)).size:
            features.update(odds)
            odds.flat[doubtful] = predict(network, features.table, doubtful)
            odds = features.overruled(odds)
    return odds
