"""Clean, differentiate, fill and decompose images too large for memory, without seams."""

import importlib
from typing import TYPE_CHECKING, Any

from facetflow import accessor
from facetflow.errors import InputError, JobError
from facetflow.operations import FUNCTIONS
from facetflow.version import __version__

# Imported on first use: Dask and xarray take a second to load, and `--help` must not wait.
_LAZY = {
    "LinearSystem": "solvers.linear",
    "contours": "io.geojson",
    "filters": "operations.catalogue.smoothing",
    "open": "io.reading",
    "plan": "jobs.planning",
    "run": "jobs.runner",
    "save": "io.writing",
    "superiorize": "operations.steering",
}
__all__ = ["InputError", "JobError", "__version__", *FUNCTIONS, *_LAZY]

if TYPE_CHECKING:  # The same names, for editors and type checkers.
    from facetflow.io.geojson import contours as contours
    from facetflow.io.reading import open as open
    from facetflow.io.writing import save as save
    from facetflow.jobs.planning import plan as plan
    from facetflow.jobs.runner import run as run
    from facetflow.operations.catalogue import (
        decomposition,
        denoising,
        edge_finding,
        filling,
        landforms,
        relaxation,
        robustness,
        smoothing,
    )
    from facetflow.operations.catalogue.smoothing import filters as filters
    from facetflow.operations.declaration import public
    from facetflow.operations.steering import superiorize as superiorize
    from facetflow.solvers.linear import LinearSystem as LinearSystem

    decompose = public(decomposition.Decompose)
    denoise = public(denoising.Denoise)
    edges = public(edge_finding.Edges)
    fill = public(filling.Fill)
    terrain = public(landforms.Terrain)
    relax = public(relaxation.Relax)
    robust = public(robustness.Robust)
    smooth = public(smoothing.Smooth)
    upsample = public(smoothing.Upsample)

accessor.register()


def __getattr__(name: str) -> Any:
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    if name in _LAZY:
        return getattr(importlib.import_module(f"facetflow.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'facetflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
