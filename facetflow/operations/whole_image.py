"""The base class of operations in which every pixel can depend on every other.

Their `prepare` solves the whole image into scratch storage, and their `block` reads the answer.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from facetflow.operations.options import Real, option
from facetflow.operations.scratch_operations import ScratchOperation

if TYPE_CHECKING:
    import xarray as xr


COARSE_BYTES_PER_PIXEL = 4  # Of scratch storage, for all the coarser levels of a solve.


@dataclass(frozen=True, kw_only=True)
class WholeImageOperation(ScratchOperation):
    scratch_bytes_per_pixel: ClassVar[int]  # On the finest level.

    tolerance: float = option(
        1e-4, Real(1e-9, 0.01), "The error at which the solve stops, as a share of the range."
    )

    def prepare_bytes(self) -> int:
        from facetflow.outofcore.hierarchy import TASK_BYTES

        return TASK_BYTES

    def scratch_bytes(self, image: xr.DataArray) -> int:
        return image.size * (self.scratch_bytes_per_pixel + COARSE_BYTES_PER_PIXEL)
