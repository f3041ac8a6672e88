"""Clean, differentiate, fill and decompose images too large for memory, without seams."""

import importlib
import os
import sys
from typing import TYPE_CHECKING

from facetflow import accessor
from facetflow.api.functions import FUNCTIONS, function_named
from facetflow.errors import AdviceWarning, InputError, JobError
from facetflow.events import Progress
from facetflow.version import __version__

# Imported on first use, as Dask and Zarr take a second to load.
_LAZY = {
    "Batch": "jobs.batches",
    "LinearSystem": "solvers.tomography.linear_system",
    "Plan": "jobs.planning",
    "Preview": "previews.preview",
    "Status": "jobs.status",
    "Verification": "jobs.verification",
    "cancel": "jobs.status",
    "contours": "api.contours",
    "filters": "api.smoothing_filters",
    "open": "io.reading",
    "plan": "jobs.planning",
    "preview": "previews.preview",
    "regions": "api.regions",
    "register": "api.steps",
    "run": "jobs.runner",
    "save": "io.writing",
    "status": "jobs.status",
    "step": "api.steps",
    "submit": "jobs.submission",
    "superiorize": "api.superiorize",
    "verify": "jobs.verification",
}
__all__ = ["AdviceWarning", "InputError", "JobError", "Progress", "__version__", *FUNCTIONS, *_LAZY]

if TYPE_CHECKING:  # The same names, for editors and type checkers.
    from facetflow.api.contours import contours as contours
    from facetflow.api.functions import as_function
    from facetflow.api.regions import regions as regions
    from facetflow.api.smoothing_filters import filters as filters
    from facetflow.api.steps import register as register
    from facetflow.api.steps import step as step
    from facetflow.api.superiorize import superiorize as superiorize
    from facetflow.io.reading import open as open
    from facetflow.io.writing import save as save
    from facetflow.jobs.batches import Batch as Batch
    from facetflow.jobs.planning import Plan as Plan
    from facetflow.jobs.planning import plan as plan
    from facetflow.jobs.runner import run as run
    from facetflow.jobs.status import Status as Status
    from facetflow.jobs.status import cancel as cancel
    from facetflow.jobs.status import status as status
    from facetflow.jobs.submission import submit as submit
    from facetflow.jobs.verification import Verification as Verification
    from facetflow.jobs.verification import verify as verify
    from facetflow.operations.catalogue.background import Background
    from facetflow.operations.catalogue.decompose import Decompose
    from facetflow.operations.catalogue.denoise import Denoise
    from facetflow.operations.catalogue.deseam import Deseam
    from facetflow.operations.catalogue.destripe import Destripe
    from facetflow.operations.catalogue.edges import Edges
    from facetflow.operations.catalogue.fill import Fill
    from facetflow.operations.catalogue.ground import Ground
    from facetflow.operations.catalogue.relax import Relax
    from facetflow.operations.catalogue.rescale import Rescale
    from facetflow.operations.catalogue.robust import Robust
    from facetflow.operations.catalogue.segment import Segment
    from facetflow.operations.catalogue.smooth import Smooth
    from facetflow.operations.catalogue.terrain import Terrain
    from facetflow.operations.catalogue.upsample import Upsample
    from facetflow.previews.preview import Preview as Preview
    from facetflow.previews.preview import preview as preview
    from facetflow.solvers.tomography.linear_system import LinearSystem as LinearSystem

    background = as_function(Background)
    decompose = as_function(Decompose)
    denoise = as_function(Denoise)
    deseam = as_function(Deseam)
    destripe = as_function(Destripe)
    edges = as_function(Edges)
    fill = as_function(Fill)
    ground = as_function(Ground)
    relax = as_function(Relax)
    rescale = as_function(Rescale)
    robust = as_function(Robust)
    segment = as_function(Segment)
    smooth = as_function(Smooth)
    terrain = as_function(Terrain)
    upsample = as_function(Upsample)
    reconstruct = FUNCTIONS["reconstruct"]  # It has a positional option.


def _is_the_command() -> bool:
    """Return whether this process is `facetflow ...` or `python -m facetflow ...`."""
    program = sys.orig_argv[-len(sys.argv)] if len(sys.orig_argv) > len(sys.argv) > 0 else ""
    return os.path.basename(program) in ("facetflow", "facetflow.exe")  # noqa: PTH119


if not _is_the_command():  # That has no use for the accessor, and xarray would delay `--help`.
    accessor.register()


def __getattr__(name: str) -> object:
    if name in _LAZY:
        return getattr(importlib.import_module(f"facetflow.{_LAZY[name]}"), name)
    if function := function_named(name):
        return function
    raise AttributeError(f"module 'facetflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
