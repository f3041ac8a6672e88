"""The base classes of operations whose tiles only read what `prepare` has stored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations.declaration import Operation

if TYPE_CHECKING:
    from facetflow.raster.boxes import Shape
    from facetflow.raster.occupancy import Occupancy


@dataclass(frozen=True, kw_only=True)
class ScratchOperation(Operation):
    """Its `prepare` works through the cells that are near data, into scratch storage."""

    prepares_by_plane = True

    @property
    def halo(self) -> int:
        return 0

    def scratch_share(self, shape: Shape, occupancy: Occupancy) -> float:
        from facetflow.outofcore import cells

        return cells.share_near_data(shape, self.occupancy_after(occupancy))


@dataclass(frozen=True, kw_only=True)
class PatchOperation(ScratchOperation):
    """It fits a model to each patch, and its tiles blend those."""

    is_cheap = prepares_on_demand = has_findings = True
