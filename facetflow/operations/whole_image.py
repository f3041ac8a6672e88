"""What operations share whose pixels all depend on one another.

Their survey solves the whole image into scratch storage, and their block reads the answer there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from facetflow.operations.declaration import Operation
from facetflow.operations.options import Real, option

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import NDArray

    from facetflow.outofcore.schwarz import Report
    from facetflow.tiling.blocks import TileOrigin

COARSE_BYTES = 4  # Per pixel, for the stencils and vectors of all coarser grids.


@dataclass(frozen=True)
class Solution:
    """Arrays in scratch storage, and how the solve went."""

    arrays: dict[str, Any]
    report: Report
    extra: Any = None

    @property
    def notes(self) -> dict[str, Any]:
        return {"solver_passes": self.report.passes, "solver_residual": self.report.residual}

    def read(self, name: str, place: TileOrigin, shape: tuple[int, ...]) -> NDArray[Any]:
        """Return the part of an array that lies under a block."""
        from facetflow.raster import boxes

        plane = boxes.moved(boxes.whole(shape), (place.row, place.column))
        return boxes.plane_of(self.arrays[name][(*boxes.at(place.plane), *plane)])


def solver_bytes(halo: int = 0) -> int:
    """Return the memory that one task of a solve takes, if cells may be read with this halo."""
    from facetflow.outofcore import schwarz

    return 8 * schwarz.BLOCK_COPIES * (schwarz.cell_side() + max(schwarz.CHUNK, 2 * halo)) ** 2


@dataclass(frozen=True, kw_only=True)
class SolvingOperation(Operation):
    stored_bytes: ClassVar[int]  # Per pixel, in scratch storage.

    tolerance: float = option(
        1e-4, Real(1e-9, 0.01), "The error at which the solve stops, as a share of the range."
    )

    @property
    def halo(self) -> int:
        return 0

    def survey_bytes(self) -> int:
        return solver_bytes()

    def scratch_bytes(self, image: xr.DataArray) -> int:
        return math.prod(image.shape) * (self.stored_bytes + COARSE_BYTES)
