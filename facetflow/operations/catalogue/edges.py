"""The `edges` operation."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations import papers
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Real, option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

MISSING = 255


@dataclass(frozen=True, kw_only=True)
class Edges(Operation):
    """Find edges as zero crossings of the Laplacian of a Gaussian, where the gradient is strong.

    Without a threshold, each plane's is three times its median gradient, from a fixed sample that
    is read when the function is called. This is Marr and Hildreth's detector, with which the
    paper of `decompose` compares its contours.

    Examples
    --------
    >>> step = np.tile([0.0, 0, 0, 0, 4, 9, 9, 9, 9], (9, 1))
    >>> ff.edges(step, sigma=1, threshold=1)["edges"].values[4]
    array([0, 0, 0, 0, 1, 0, 0, 0, 0], dtype=uint8)
    """

    name = "edges"
    prepares_by_plane = True
    is_cheap = True
    references = (papers.THREE_COMPONENTS,)
    variables = {"edges": Output("1 on an edge, else 0", "1", True, dtype="uint8", missing=MISSING)}

    sigma: float = option(2.0, Real(0.5, 32), "The Gaussian's standard deviation, in pixels.")
    threshold: float | None = option(
        None,
        Real(),
        "The smoothed gradient that an edge must exceed, in the image's units per pixel.",
    )

    @property
    def is_local(self) -> bool:
        return True

    @property
    def halo(self) -> int:
        from facetflow.kernels.plate.edges import extension

        return extension(self.sigma).halo

    def working_values(self, rows: int, columns: int) -> float:
        return 11 * (rows + self.halo) * (columns + self.halo)

    def prepare(self, image: xr.DataArray, context: ImageContext) -> FloatArray | float:
        """Return the threshold, or an array with one for each plane."""
        from facetflow.kernels.plate.edges import default_threshold

        if self.threshold is not None:
            return self.threshold
        return context.sample(functools.partial(default_threshold, sigma=self.sigma))

    def block(self, plane: FloatArray, origin: TileOrigin, state: FloatArray | float) -> Arrays:
        import numpy as np

        from facetflow.kernels.plate.edges import find_edges

        threshold = state[origin.plane].item() if isinstance(state, np.ndarray) else state
        edges = find_edges(plane, self.sigma, threshold, origin.row, origin.column).view(np.uint8)
        edges[~np.isfinite(plane)] = MISSING
        return {"edges": edges}
