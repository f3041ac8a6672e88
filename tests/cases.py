"""The settings under which the tests common to all operations run.

An operation that is not listed runs with its defaults. Those that take whole planes have no tiles
to differ over, and have tests of their own.
"""

import pytest

from facetflow.operations import OPERATIONS
from facetflow.operations.declaration import Operation

FURTHER_SETTINGS = {
    "relax": [{"model": "quadratic", "window": 5, "iterations": 2}, {"window": 11}],
    "robust": [
        {"postprocess": False},
        {"window": 3, "passes": 2},
        {"estimator": "lms", "window": 3},
    ],
    "denoise": [{"noise": 2.0, "max_change": 1.0}, {"keep_mean": True}, {"effort": "fast"}],
    "fill": [{"method": "steered"}, {"method": "level"}],
    "smooth": [{"stiffness": (0.5, 2.0, 9.0)}],
    "terrain": [{"method": "facet"}, {"method": "facet", "window": 3}, {"method": "horn"}],
    "upsample": [{"factor": 3, "sigma": 0}],
}


# Those that return `image` on the input's grid, and so must take `where`.
MASKABLE = [
    name
    for name, operation in OPERATIONS.items()
    if "image" in operation.variables and not operation().changes_grid
]


def cases(kind=Operation, defaults_only=False):
    """Return pytest parameters: a name and settings that ask for every output."""
    return [
        pytest.param(name, {**settings, "outputs": list(operation.variables)}, id=f"{name}{number}")
        for name, operation in OPERATIONS.items()
        if issubclass(operation, kind) and not operation.whole_planes
        for number, settings in enumerate([{}, *FURTHER_SETTINGS.get(name, [])])
        if not (defaults_only and number)
    ]
