"""The public operations. Listing one here gives it its accessor, its command and its tests.

Declarations load neither NumPy, Dask, xarray nor numba until they run, so help comes at once.
"""

from collections.abc import Callable
from typing import Any

from facetflow.operations.declaration import Operation, public
from facetflow.operations.decomposition import Decompose
from facetflow.operations.denoising import Denoise
from facetflow.operations.edge_finding import Edges
from facetflow.operations.filling import Fill
from facetflow.operations.landforms import Terrain
from facetflow.operations.reconstruction import Reconstruct
from facetflow.operations.relaxation import Relax
from facetflow.operations.robustness import Robust
from facetflow.operations.smoothing import Smooth, Upsample

denoise = public(Denoise)
relax = public(Relax)
robust = public(Robust)
smooth = public(Smooth)
terrain = public(Terrain)
upsample = public(Upsample)
edges = public(Edges)
fill = public(Fill)
decompose = public(Decompose)
reconstruct: Callable[..., Any] = public(Reconstruct)

OPERATIONS: dict[str, type[Operation]] = {
    each.name: each
    for each in (
        Denoise,
        Relax,
        Robust,
        Smooth,
        Terrain,
        Upsample,
        Edges,
        Fill,
        Decompose,
        Reconstruct,
    )
}
FUNCTIONS = {name: globals()[name] for name in OPERATIONS}
