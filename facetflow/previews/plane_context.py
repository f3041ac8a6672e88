"""A context that takes a job's own samples, but only of the planes that a preview computes."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, ReadableArray
from facetflow.raster.boxes import Box, Index
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling.context import ImageContext
from facetflow.tiling.passes import Cells
from facetflow.tiling.sampling import CELL, Estimate, Sampling, Slabs

# A job looks for data through a whole plane, if it must. A preview stops after so many cells.
MOST_CELLS, MOST_CELLS_OF_SLAB, MOST_SOLVED_CELLS = 1024, 256, 48


@dataclass
class Samples:
    """What one step has estimated so far, and where it looks if its search is cut short."""

    crops: Sequence[Box] = ()  # On the grid of its input.
    follows_solve: bool = False  # Each cell that it reads is then solved first.
    estimates: dict[Hashable, dict[Index, Any]] = field(default_factory=dict)  # By statistic.
    was_cut_short: bool = False


@dataclass(frozen=True)
class PlaneContext(ImageContext):
    """No plane is sampled twice for one statistic."""

    planes: Box = ()  # Along the leading axes.
    samples: Samples = field(default_factory=Samples)

    @classmethod
    def of(cls, context: ImageContext, planes: Box, samples: Samples) -> Self:
        inherited = {each.name: getattr(context, each.name) for each in fields(context)}
        return replace(cls(**inherited, samples=samples), planes=planes, is_preview=True)

    def cells(self, side: int) -> Cells:
        """Of a large plane, only the cells under the crops and some that are spread over it."""
        cells = super().cells(side)
        wanted = np.zeros_like(cells.is_chosen)
        for plane in boxes.indices(self.planes):
            found = np.flatnonzero(cells.is_chosen[plane])
            self.samples.was_cut_short |= len(found) > MOST_SOLVED_CELLS
            wanted[plane].flat[found[:: len(found) // (MOST_SOLVED_CELLS + 1) + 1]] = True
            for crop in self.samples.crops:
                wanted[plane][boxes.cells_under(crop[-2:], (side, side))] = True
        return cells.only(wanted)

    def sample_planes(
        self,
        statistic: Callable[..., Estimate],
        sampling: Sampling,
        planes: Iterable[Index] | None = None,
        rasters: Sequence[str] = (),
        slabs: Slabs | None = None,
    ) -> dict[Index, Estimate]:
        wanted = list(boxes.indices(self.planes) if planes is None else planes)
        known = self.samples.estimates.setdefault((_identity(statistic), sampling, *rasters), {})
        if lacking := [plane for plane in wanted if plane not in known]:
            bounded = _BoundedSampling(
                sampling.patches, sampling.skip_constant, self.samples, side=sampling.side
            )
            known |= super().sample_planes(statistic, bounded, lacking, rasters, slabs)
        return {plane: known[plane] for plane in wanted}


def _identity(statistic: Callable[..., object]) -> Hashable:
    """Return a key that is equal for partial functions with the same plain arguments."""
    if isinstance(statistic, functools.partial):
        arguments = (*statistic.args, *statistic.keywords.values())
        if all(isinstance(each, float | int | str | None) for each in arguments):
            return statistic.func, arguments, tuple(statistic.keywords)
    return statistic


@dataclass(frozen=True)
class _BoundedSampling(Sampling):
    samples: Samples = field(default_factory=Samples)

    def _cells(
        self, arrays: Sequence[ReadableArray], occupancy: Occupancy, planes: Box
    ) -> Iterator[list[FloatArray]]:
        cells = super()._cells(arrays, occupancy, planes)
        most = MOST_CELLS if boxes.size_of(planes) == 1 else MOST_CELLS_OF_SLAB
        yield from itertools.islice(
            cells, MOST_SOLVED_CELLS if self.samples.follows_solve else most
        )
        if next(cells, None):
            self.samples.was_cut_short = True
            for crop in self.samples.crops:
                for part in boxes.split(crop[-2:], (CELL, CELL)):
                    yield [each[(*planes, *part)] for each in arrays]
