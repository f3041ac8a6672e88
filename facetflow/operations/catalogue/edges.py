"""The `edges` operation."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from facetflow.errors import InputError
from facetflow.operations import papers
from facetflow.operations.declaration import Operation, Output
from facetflow.operations.options import Flag, Real, option

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.operations.edge_thresholds import EdgeThresholds
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext

    # One that was given, one for each plane in revision 1, or those that follow from the noise.
    Thresholds: TypeAlias = float | FloatArray | EdgeThresholds

MISSING = 255
FALSE_ALARMS = 1e-4


@dataclass(frozen=True, kw_only=True)
class Edges(Operation):
    """Find edges as zero crossings of the Laplacian of a Gaussian, where the gradient is strong.

    Without a threshold, an edge must be steeper than its surroundings by more than the noise at
    that place explains. Each plane's noise is estimated from a fixed sample, which is read when the
    function is called, and the attribute `facetflow_edges` records the thresholds. This is Marr
    and Hildreth's detector, with which the paper of `decompose` compares its contours.

    Examples
    --------
    >>> step = np.tile([0.0, 0, 0, 0, 4, 9, 9, 9, 9], (9, 1))
    >>> ff.edges(step, sigma=1, threshold=1)["edges"].values[4]
    array([0, 0, 0, 0, 1, 0, 0, 0, 0], dtype=uint8)
    """

    name = "edges"
    prepares_by_plane = has_findings = True
    is_cheap = True
    references = (papers.THREE_COMPONENTS,)
    variables = {"edges": Output("1 on an edge, else 0", "1", True, dtype="uint8", missing=MISSING)}

    sigma: float = option(2.0, Real(0.5, 32), "The Gaussian's standard deviation, in pixels.")
    threshold: float | None = option(
        None,
        Real(),
        "The smoothed gradient that an edge must exceed, in the image's units per pixel.",
    )
    false_alarms: float = option(
        FALSE_ALARMS,
        Real(0, 0.05, above=True),
        "Without a threshold, the share of the pixels that noise alone may mark.",
    )
    thin: bool = option(False, Flag(), "Thin the edges to lines that are one pixel wide.")

    def __post_init__(self) -> None:
        super().__post_init__()
        # Revision 1 took three times the median gradient. A given threshold's result is the same.
        if self.threshold is None:
            object.__setattr__(self, "revision", 2)

    def check(self) -> None:
        if self.threshold is not None and self.false_alarms != FALSE_ALARMS:
            raise InputError("false_alarms sets the threshold; give one of them, not both")
        super().check()

    @property
    def is_local(self) -> bool:
        return True

    @property
    def halo(self) -> int:
        from facetflow.kernels.plate.edges import THINNING_SIDES, extension
        from facetflow.kernels.plate.significant_edges import reach

        tested = reach(self.sigma) if self.revision >= 2 else 0
        return extension(self.sigma).halo + tested + self.thin * len(THINNING_SIDES)

    def working_values(self, rows: int, columns: int) -> float:
        return 13 * (rows + self.halo) * (columns + self.halo)

    def prepare(self, image: xr.DataArray, context: ImageContext) -> Thresholds:
        from facetflow.kernels.plate.edges import median_threshold
        from facetflow.operations.edge_thresholds import EdgeThresholds

        if self.threshold is not None:
            return self.threshold
        if self.revision < 2:
            return context.sample(functools.partial(median_threshold, sigma=self.sigma))
        return EdgeThresholds.estimate(context, self.sigma, self.false_alarms)

    def block(self, plane: FloatArray, origin: TileOrigin, state: Thresholds) -> Arrays:
        import numpy as np

        from facetflow.kernels.plate.edges import Derivatives, crossings, thinned
        from facetflow.kernels.plate.significant_edges import significant_edges

        corner, valid = (origin.row, origin.column), np.isfinite(plane)
        if isinstance(state, float | np.ndarray):
            threshold = state[origin.plane].item() if isinstance(state, np.ndarray) else state
            found = Derivatives.of(plane, self.sigma, *corner)
            marks = crossings(plane, self.sigma, found, threshold)
        else:
            noise = state.by_plane[origin.plane]
            marks = significant_edges(plane, self.sigma, noise, self.false_alarms, *corner)
        edges = (thinned(marks & valid) if self.thin else marks).view(np.uint8)
        edges[~valid] = MISSING
        return {"edges": edges}
