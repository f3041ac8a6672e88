"""The base class of operations that reduce each plane, solve a small problem, and apply that."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from facetflow.errors import JobError, noting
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
    stores_selectively = prepares_by_plane = prepares_on_demand = True

    @abstractmethod
    def reduce(self, plane: FloatArray, origin: TileOrigin) -> Summary:
        """Return a dict of numbers or arrays for a cell that has some valid pixel."""

    def combine(self, first: Summary, second: Summary) -> Summary:
        """Return the summary of two runs of cells, in row-major order; by default, the sums."""
        from facetflow.outofcore.reduction import added

        if odd := [name for name in first if first[name].shape != second[name].shape]:
            raise JobError(f"{self.name} needs its own combine, as the shape of {odd[0]!r} varies")
        return added(first, second)

    def solve(self, summary: Summary, image: xr.DataArray) -> State:
        """Return a plane's answer, which goes with every task. `image` is its metadata."""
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
        summaries = reduce_planes(context, stage, light._reduce, light._combine, self.reduce_halo)
        with noting(f"in the step {self.name}"):
            return {plane: self.solve(summary, image[plane]) for plane, summary in summaries}

    def _reduce(self, plane: FloatArray, origin: TileOrigin) -> Summary:
        with noting(f"in the cell from row {origin.row} and column {origin.column}"):
            return self._checked("reduce", self.reduce(_read_only(plane), origin))

    def _combine(self, first: Summary, second: Summary) -> Summary:
        return self._checked("combine", self.combine(first, second))

    def _checked(self, method: str, summary: Summary) -> Summary:
        import numpy as np

        if not isinstance(summary, Mapping) or any(
            np.asarray(each).dtype == object for each in summary.values()
        ):
            raise JobError(f"{method} of {self.name} must return a dict of numbers or arrays")
        return summary

    def block(self, plane: FloatArray, origin: TileOrigin, answers: dict[Index, State]) -> Arrays:
        import numpy as np

        from facetflow.operations.results import check_shapes, with_missing_marked

        shape = self.result_shape(plane.shape)
        if origin.plane in answers:
            results = self.apply(_read_only(plane), origin, answers[origin.plane])
        else:
            results = {name: np.full(shape, np.nan, plane.dtype) for name in self.wanted}
        check_shapes(self, results, shape, origin.tile or origin.box(plane.shape))
        return with_missing_marked(self, results, plane)


def _read_only(plane: FloatArray) -> FloatArray:
    """These pixels may be the caller's own, or the halo of the next tile."""
    view = plane.view()
    view.flags.writeable = False
    return view
