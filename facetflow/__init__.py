"""Clean, differentiate, fill and decompose images too large for memory, without seams."""

import importlib
from typing import TYPE_CHECKING, Any

from facetflow import accessor
from facetflow.errors import InputError
from facetflow.operations import (
    decompose,
    denoise,
    edges,
    fill,
    reconstruct,
    relax,
    robust,
    smooth,
    terrain,
    upsample,
)
from facetflow.operations.smoothing import filters
from facetflow.version import __version__

if TYPE_CHECKING:
    from facetflow.io.geojson import contours
    from facetflow.io.reading import open
    from facetflow.io.writing import save
    from facetflow.jobs.planning import plan
    from facetflow.jobs.runner import run
    from facetflow.operations.steering import superiorize
    from facetflow.solvers.linear import LinearSystem

__all__ = [
    "InputError",
    "LinearSystem",
    "__version__",
    "contours",
    "decompose",
    "denoise",
    "edges",
    "fill",
    "filters",
    "open",
    "plan",
    "reconstruct",
    "relax",
    "robust",
    "run",
    "save",
    "smooth",
    "superiorize",
    "terrain",
    "upsample",
]

# Imported on first use: Dask and xarray take a second to load, and `--help` must not wait.
_LAZY = {
    "LinearSystem": "solvers.linear",
    "superiorize": "operations.steering",
    "contours": "io.geojson",
    "open": "io.reading",
    "save": "io.writing",
    "plan": "jobs.planning",
    "run": "jobs.runner",
}

accessor.register()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'facetflow' has no attribute {name!r}")
    return getattr(importlib.import_module(f"facetflow.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
