"""What a fill is asked to do, and the limits of a group that is solved directly."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from facetflow.kernels.fill.runs import SIDES, STENCIL, Connectivity
from facetflow.outofcore.fill.alignment import Alignment
from facetflow.raster.arrays import BoolArray
from facetflow.raster.occupancy import Occupancy

# What becomes of a pixel of a selected void: the method or the guide gives its value, it continues
# one side of a break, or it is too far from any data.
SOLVED, PATCHED, ON_BREAK, FAR = 1, 2, 3, 4


@dataclass(frozen=True)
class GroupLimits:
    """The largest group that is small."""

    extent: int  # The longer side of its bounding box, which the halo must cover.
    size: int  # In pixels. Beyond about this many, multigrid is faster than a factorisation.

    def admit(self, extents: np.ndarray, sizes: np.ndarray) -> BoolArray:
        return (extents <= self.extent) & (sizes <= self.size)


@dataclass(frozen=True)
class VoidSelection:
    """Selects the voids up to some size, with or without those at the image's border."""

    at_border: bool
    max_size: float = math.inf

    def selects(self, sizes: np.ndarray, at_border: BoolArray | bool) -> BoolArray:
        return (sizes <= self.max_size) & (self.at_border | np.logical_not(at_border))

    def occupancy_after(self, before: Occupancy) -> Occupancy:
        """Add the absent objects that may lie in a selected void."""
        if before.exists is None or not before.absent_is_missing:
            return Occupancy()
        exists = before.exists.copy()
        for index in np.ndindex(exists.shape[:-2]):
            if exists[index].any():  # A plane without any value cannot be filled.
                labels, count = ndimage.label(~exists[index])
                # The last row and column of objects may be cut short, so they are not counted.
                objects = np.bincount(labels[:-1, :-1].ravel(), minlength=count + 1)
                rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
                sizes = objects * math.prod(before.object_shape[-2:])
                exists[index] |= self.selects(sizes, np.isin(np.arange(count + 1), rim))[labels]
        return replace(before, exists=exists)


@dataclass(frozen=True)
class FillSettings:
    selection: VoidSelection
    limits: GroupLimits
    tension: float
    method: str
    is_guided: bool
    tolerance: float
    has_breaks: bool = False
    max_distance: float | None = None
    alignment: Alignment = field(default_factory=Alignment)  # Of the guide.

    @property
    def is_steered(self) -> bool:
        return self.method == "steered"

    @property
    def is_level(self) -> bool:
        return self.method == "level"

    @property
    def is_advised(self) -> bool:
        """Whether the fill is compared with its rims. A guide has its own reasons to leave them."""
        return not (self.is_level or self.is_guided)

    @property
    def connectivity(self) -> Connectivity:
        """That of a group. Level voids share no equations, so each is a group of its own."""
        return SIDES if self.is_level else STENCIL

    def with_distance(self, halo: int) -> int:
        return halo + math.ceil(self.max_distance or 0)

    def is_near(self, is_data: BoolArray) -> BoolArray:
        """Mark the pixels within `max_distance` of some."""
        if not (self.max_distance and is_data.any()):
            return is_data
        return np.asarray(ndimage.distance_transform_edt(~is_data) <= self.max_distance)
