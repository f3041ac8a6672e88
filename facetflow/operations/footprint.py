"""What an operation needs of the image and of the machine. A plan is made from this alone."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

from facetflow.compat.operations import EarlierMethods
from facetflow.errors import InputError
from facetflow.operations.configured import Configured

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from facetflow.raster.arrays import Arrays
    from facetflow.raster.boxes import Halo, Shape
    from facetflow.raster.occupancy import Occupancy
    from facetflow.tiling.context import ImageContext

State: TypeAlias = Any  # Whatever an operation's `prepare` hands to its own `block`.
MAX_HALO = 4096


class PlaneCost(NamedTuple):
    """What one plane takes of a `block` that is too slow for a plan to try."""

    seconds: float
    outputs: Arrays  # They stand in for the plane's own.
    assumption: str = ""
    faster: Sequence[tuple[str, float]] = ()  # Options that suit the image, with their seconds.


@dataclass(frozen=True, kw_only=True)
class Footprint(Configured, EarlierMethods, ABC):
    copies: ClassVar[float] = 4  # How many arrays of its input's size `block` holds, outputs aside.
    fills: ClassVar[bool] = False  # Whether it gives values to missing pixels.
    whole_planes: ClassVar[bool] = False  # Whether a plane cannot be cut into tiles.
    # Whether `block` is faster than storage. If not, a job stores what a later step reads twice.
    is_cheap: ClassVar[bool] = False
    # What halos and sweeps add to `prepare` if a plane has many cells, over its cost for one.
    overlap_cost: ClassVar[float] = 0

    @property
    @abstractmethod
    def halo(self) -> int | Halo:
        """The distance in pixels beyond which one pixel cannot affect another.

        One number is for rows and columns. A tuple has one for each of the last axes that the
        operation works across: with three, `block` is given volumes instead of planes.
        """

    @property
    def halos(self) -> Halo:
        """The `halo` as a tuple."""
        halo = self.halo
        return halo if isinstance(halo, tuple) else (int(halo), int(halo))

    @property
    def changes_grid(self) -> bool:
        return self.zoom > 1 or self.whole_planes

    @property
    def spans_image(self) -> bool:
        """Whether `prepare` reads every pixel; by default, whether it takes scratch storage."""
        return type(self).scratch_bytes is not Footprint.scratch_bytes

    def halos_for(self, state: State) -> Halo:
        """Return the halo that one image needs, which `prepare` may find to be less than `halo`."""
        return self.halos

    def check(self) -> None:
        """Raise `InputError` for options that are valid one by one, but not together."""
        if (halo := max(self.halos)) > MAX_HALO:
            raise InputError(
                f"these options give {self.name} a halo of {halo} pixels, and the limit is "
                f"{MAX_HALO}; use a smaller window or fewer iterations"
            )

    @property
    def zoom(self) -> int:
        """How many times smaller the result's pixels are than the image's."""
        return 1

    def result_shape(self, shape: Sequence[int]) -> Shape:
        return (*shape[:-2], shape[-2] * self.zoom, shape[-1] * self.zoom)

    @property
    def usual_halos(self) -> Halo:
        """What `halos_for` is likely to return. Tiles are made large beside this."""
        return self.halos

    def occupancy_after(self, occupancy: Occupancy) -> Occupancy:
        """Return where the result may hold data, given where the image does."""
        from facetflow.raster.occupancy import Occupancy

        return Occupancy() if self.fills or self.whole_planes else occupancy.of_result(self.zoom)

    def working_values(self, rows: int, columns: int) -> float:
        """Return the most floats that `block` holds at once, for each plane of this size."""
        return (self.copies + len(self.wanted) * self.zoom**2) * rows * columns

    def block_values(self, shape: Shape) -> float:
        """Return the most floats that `block` holds at once for a block of this shape."""
        return math.prod(shape[:-2]) * self.working_values(*shape[-2:])

    def best_stack(self, dtype: np.dtype) -> int:
        """Return how many whole planes `block` takes at best. It must take any fewer too."""
        return 1

    def stacks_for(self, shape: Shape, dtype: np.dtype, workers: int) -> list[int]:
        """Return depths of stacks that leave no worker idle, from the best down to 1."""
        share = math.ceil(math.prod(shape[:-2]) / max(workers, 1))
        deepest = min(self.best_stack(dtype), share, *shape[-3:-2])
        return [deepest >> k for k in range(deepest.bit_length())]

    def plane_cost(self, shape: Shape, dtype: np.dtype, stack: int) -> PlaneCost | None:
        """Estimate the cost of a plane in a stack of this depth, in place of a plan's trial."""
        return None

    def advice_on_cost(self, shape: Shape) -> list[str]:
        """Say how a job on a region of this shape could be much faster."""
        return []

    def prepare_bytes(self) -> int:
        """Return the memory that one task of `prepare` takes, if that is much."""
        return self.survey_bytes()

    def prepare_seconds(self, context: ImageContext, seconds_per_pixel: float) -> float:
        """Return how long a `prepare` that spans the image takes, given its speed on one cell."""
        from facetflow.outofcore.cells import SIDE

        cells = context.cells(SIDE)
        count = math.prod(cells.is_chosen.shape[-2:])  # In a plane.
        seconds = seconds_per_pixel * cells.pixels * (1 + self.overlap_cost * (1 - 1 / count))
        return seconds / max(1, min(context.executor.workers, len(cells)))

    def scratch_bytes(self, image: xr.DataArray) -> int:
        """Return the most scratch storage that `prepare` takes."""
        return 0

    def scratch_share(self, shape: Shape, occupancy: Occupancy) -> float:
        """Return the most of `scratch_bytes` that a sparse image needs, as a share."""
        return 1.0
