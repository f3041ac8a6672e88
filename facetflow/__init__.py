"""Clean, differentiate, fill and decompose images too large for memory, without seams."""

import importlib
from typing import TYPE_CHECKING, Any

from facetflow import accessor
from facetflow.errors import InputError, JobError
from facetflow.operations import FUNCTIONS
from facetflow.version import __version__

# Imported on first use: Dask and xarray take a second to load, and `--help` must not wait.
_LAZY = {
    "LinearSystem": "solvers.tomography.linear_system",
    "contours": "api.contours",
    "filters": "operations.catalogue.smooth",
    "open": "io.reading",
    "plan": "jobs.planning",
    "run": "jobs.runner",
    "save": "io.writing",
    "superiorize": "api.superiorize",
}
__all__ = ["InputError", "JobError", "__version__", *FUNCTIONS, *_LAZY]

if TYPE_CHECKING:  # The same names, for editors and type checkers.
    from facetflow.api.contours import contours as contours
    from facetflow.api.superiorize import superiorize as superiorize
    from facetflow.io.reading import open as open
    from facetflow.io.writing import save as save
    from facetflow.jobs.planning import plan as plan
    from facetflow.jobs.runner import run as run
    from facetflow.operations.catalogue.decompose import Decompose
    from facetflow.operations.catalogue.denoise import Denoise
    from facetflow.operations.catalogue.edges import Edges
    from facetflow.operations.catalogue.fill import Fill
    from facetflow.operations.catalogue.reconstruct import Reconstruct
    from facetflow.operations.catalogue.relax import Relax
    from facetflow.operations.catalogue.robust import Robust
    from facetflow.operations.catalogue.smooth import Smooth, Upsample
    from facetflow.operations.catalogue.smooth import filters as filters
    from facetflow.operations.catalogue.terrain import Terrain
    from facetflow.operations.declaration import public
    from facetflow.solvers.tomography.linear_system import LinearSystem as LinearSystem

    decompose = public(Decompose)
    denoise = public(Denoise)
    edges = public(Edges)
    fill = public(Fill)
    reconstruct = public(Reconstruct)
    relax = public(Relax)
    robust = public(Robust)
    smooth = public(Smooth)
    terrain = public(Terrain)
    upsample = public(Upsample)

accessor.register()


def __getattr__(name: str) -> Any:
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    if name in _LAZY:
        return getattr(importlib.import_module(f"facetflow.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'facetflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
