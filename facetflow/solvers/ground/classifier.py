"""Weigh the features of each pixel, in rounds that each see the verdict of the one before.

Each round is a small neural network. `studies/ground_filter` fits them again.
"""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import TypeAlias

import numpy as np

from facetflow.raster.arrays import FloatArray
from facetflow.solvers.ground.features import Features

ROUNDS, LAYERS = 3, 3
WEIGHTS = "classifier.npz"
AT_ONCE = 1024  # Pixels, whose layers then stay in the cache.
Network: TypeAlias = Sequence[FloatArray]  # A matrix for each layer, whose last row is its bias.


@functools.cache
def networks() -> list[Network]:
    with (resources.files(__package__) / WEIGHTS).open("rb") as file, np.load(file) as stored:
        return [[stored[f"{n}_{layer}"] for layer in range(LAYERS)] for n in range(ROUNDS)]


def predict(network: Network, features: Features) -> FloatArray:
    """Return the log of the odds that each pixel belongs to an object."""
    table = features.table
    odds = np.empty(table.shape[1], np.float32)
    for start in range(0, len(odds), AT_ONCE):
        values = table[:, start : start + AT_ONCE].T
        for layer, matrix in enumerate(network):
            values = (np.maximum(values, 0, out=values) if layer else values) @ matrix[:-1]
            values += matrix[-1]
        odds[start : start + AT_ONCE] = values[:, 0]
    return features.overruled(odds.reshape(features.heights.shape))


def classify(features: Features, rounds: Sequence[Network]) -> FloatArray:
    odds = predict(rounds[0], features)
    for network in rounds[1:]:
        features.update(odds)
        odds = predict(network, features)
    return odds
