"""The base class of operations that fit a model to each patch, and whose tiles only blend those."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from facetflow.operations.declaration import Operation

if TYPE_CHECKING:
    from facetflow.raster.boxes import Shape
    from facetflow.raster.occupancy import Occupancy


@dataclass(frozen=True, kw_only=True)
class PatchOperation(Operation):
    is_cheap = prepares_by_plane = prepares_on_demand = has_findings = True

    def scratch_share(self, shape: Shape, occupancy: Occupancy) -> float:
        from facetflow.outofcore import cells

        return cells.share_near_data(shape, occupancy)
