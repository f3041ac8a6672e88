"""The parts of a mosaic that is made of files: where each lies, and its own pixels."""

from collections.abc import Sequence
from typing import Protocol

from facetflow.raster.arrays import FloatArray, IntArray
from facetflow.raster.boxes import Box


class Parts(Protocol):
    """They are numbered from 0, and a later one lies on top where it has data.

    All boxes are in the mosaic's pixels, with its plane last. It pickles as cheaply as its source.
    """

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def coarseness(self) -> Sequence[float]:
        """The side of each part's own pixels, in those of the mosaic."""

    def meeting(self, box: Box) -> list[tuple[int, Box]]:
        """Return the parts under a box, lowest first, each with what it covers of that box."""

    def read(self, number: int, box: Box) -> FloatArray:
        """Return a part's own values in a box that it covers, with NaN for missing."""

    def labels(self, box: Box) -> IntArray:
        """Return which part lies on top at each pixel, as int32, or -1 where there is none.

        Only where parts overlap are pixels read; elsewhere a part's holes have its number.
        """
