"""What a fill is asked to do, and the limits of a group that is solved directly."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from facetflow.outofcore.fill.alignment import Alignment
from facetflow.raster.arrays import BoolArray
from facetflow.raster.occupancy import Occupancy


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
    is_steered: bool
    is_guided: bool
    tolerance: float
    alignment: Alignment = field(default_factory=Alignment)  # Of the guide.
