"""What a reader tells of the files that a mosaic is made of."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.box_index import BoxIndex
from facetflow.raster.boxes import Box


class PartList:
    """The names of a mosaic's parts, and their places in its plane, the lowest first."""

    def __init__(
        self, names: Sequence[str], places: Sequence[Box], coarseness: Sequence[float] = ()
    ) -> None:
        self.names, self.coarseness = names, coarseness or [1.0] * len(names)
        self._places, self._index = places, BoxIndex(places)

    def meeting(self, box: Box) -> list[tuple[int, Box]]:
        """Return the parts under a box, each with what it covers of that box."""
        planes, plane = box[:-2], box[-2:]
        numbers = self._index.meeting(plane)
        return [(k, (*planes, *boxes.intersect(self._places[k], plane))) for k in numbers]


class StoredParts(Protocol):
    """Its boxes and numbers are those of the stored array, whose plane is last."""

    @property
    def listed(self) -> PartList: ...

    def read(self, number: int, box: Box) -> np.ndarray:
        """Return what the stored array would hold in a box of a part, without the other parts."""
