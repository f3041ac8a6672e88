"""The base class of operations that reduce each plane, solve a small problem, and apply that."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from facetflow.errors import noting
from facetflow.operations.declaration import Operation, State

if TYPE_CHECKING:
    import xarray as xr

    from facetflow.outofcore.reduction import Summary
    from facetflow.raster.arrays import Arrays, FloatArray
    from facetflow.raster.boxes import Halo, Index
    from facetflow.tiling.blocks import TileOrigin
    from facetflow.tiling.context import ImageContext


@dataclass(frozen=True, kw_only=True)
class ReduceSolveApply(Operation):
    """An operation in which each pixel depends on a summary of its whole plane.

    The cells and the order in which they are combined are fixed, so the result depends neither on
    the tiles nor on the workers. A plane without any valid pixel stays missing.
    """

    reduce_halo: ClassVar[int] = 0  # The margin around a cell that `reduce` gets.
    stores_selectively = True

    @abstractmethod
    def reduce(self, plane: FloatArray, origin: TileOrigin) -> Summary:
        """Return a dict of numbers or arrays for a cell that has some valid pixel."""

    def combine(self, first: Summary, second: Summary) -> Summary:
        """Return the summary of two runs of cells, in row-major order; by default, the sums."""
        return {name: first[name] + second[name] for name in first}

    def solve(self, summary: Summary, image: xr.DataArray) -> State:
        """Return a plane's answer, which goes with every task. `image` has no pixels."""
        return summary

    @abstractmethod
    def apply(self, plane: FloatArray, origin: TileOrigin, answer: State, /) -> Arrays:
        """Return the wanted variables for a tile with its halo."""

    @property
    def halo(self) -> int | Halo:
        return 0

    @property
    def spans_image(self) -> bool:
        return True

    def prepare_bytes(self) -> int:
        from facetflow.outofcore import cells

        return int(8 * (self.copies + 1) * (cells.SIDE + 2 * self.reduce_halo) ** 2)

    def prepare(self, image: xr.DataArray, context: ImageContext) -> dict[Index, State]:
        from facetflow.outofcore.reduction import reduce_planes

        light, stage = self.without_arrays(), f"summarising for {self.name}"
        summaries = reduce_planes(context, stage, light._reduce, self.combine, self.reduce_halo)
        return {plane: self.solve(summary, image) for plane, summary in summaries}

    def _reduce(self, plane: FloatArray, origin: TileOrigin) -> Summary:
        with noting(f"in the step {self.name}, from row {origin.row} and column {origin.column}"):
            return self.reduce(_read_only(plane), origin)

    def block(self, plane: FloatArray, origin: TileOrigin, answers: dict[Index, State]) -> Arrays:
        import numpy as np

        if origin.plane in answers:
            return self.apply(_read_only(plane), origin, answers[origin.plane])
        outputs = {name: self.all_variables()[name] for name in self.wanted}
        shape = self.result_shape(plane.shape)
        return {
            n: np.full(shape, o.missing_value, o.dtype or plane.dtype) for n, o in outputs.items()
        }


def _read_only(plane: FloatArray) -> FloatArray:
    """These pixels may be the caller's own, or the halo of the next tile."""
    view = plane.view()
    view.flags.writeable = False
    return view
