"""The parts of a mosaic, with the values and the axis order of its `Pixels`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.io.pixels import Pixels
from facetflow.io.stored_parts import PartList, StoredParts
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray, Window
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.parts import Parts


@dataclass(frozen=True)
class PixelParts:
    """It implements `Parts`, and can serve as the `StoredParts` of an array of these pixels."""

    pixels: Pixels
    stored: StoredParts

    @classmethod
    def of(cls, pixels: Pixels) -> "PixelParts | None":
        """Return None unless the pixels are a mosaic's, with its rows and columns last."""
        has_own_plane = pixels.axes[-2:] == (pixels.ndim - 2, pixels.ndim - 1)
        return cls(pixels, pixels.stored_parts) if pixels.stored_parts and has_own_plane else None

    @property
    def listed(self) -> PartList:
        return self.stored.listed

    @property
    def names(self) -> Sequence[str]:
        return self.listed.names

    @property
    def coarseness(self) -> Sequence[float]:
        return self.listed.coarseness

    def meeting(self, box: Box) -> list[tuple[int, Box]]:
        return self.listed.meeting(box)

    def read(self, number: int, box: Box) -> FloatArray:
        whole = self.pixels.stored
        part = _OnePart(self.stored, number, whole.shape, whole.dtype)
        return replace(self.pixels, stored=part)[box]

    def labels(self, box: Box) -> IntArray:
        """Where parts overlap and none has data, the lowest has the pixel."""
        labels = Window(box, np.full(boxes.shape_of(box), -1, np.int32))
        for number, part in self.meeting(box):
            is_open = Window(part, labels[part] >= 0)
            labels[part][~is_open.values] = number
            shared = (each for other, each in self.meeting(part) if other < number)
            for each in sorted(shared, key=boxes.size_of, reverse=True):
                if is_open[each].any():
                    labels[each][~np.isnan(self.read(number, each))] = number
                    is_open[each][...] = False
        return labels.values


@dataclass(frozen=True)
class _OnePart:
    parts: StoredParts
    number: int
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.parts.read(self.number, box)


@dataclass(frozen=True)
class CroppedParts:
    """The parts of a piece of a mosaic, in the pixels of that piece. They keep their numbers."""

    whole: Parts
    piece: Box

    @property
    def names(self) -> Sequence[str]:
        return self.whole.names

    @property
    def coarseness(self) -> Sequence[float]:
        return self.whole.coarseness

    def meeting(self, box: Box) -> list[tuple[int, Box]]:
        piece = self.piece[-len(box) :]
        found = self.whole.meeting(boxes.intersect(self._in_whole(box), piece))
        return [(number, boxes.relative_to(part, piece)) for number, part in found]

    def read(self, number: int, box: Box) -> FloatArray:
        return self.whole.read(number, self._in_whole(box))

    def labels(self, box: Box) -> IntArray:
        return self.whole.labels(self._in_whole(box))

    def _in_whole(self, box: Box) -> Box:
        return boxes.moved(box, boxes.corner_of(self.piece[-len(box) :]))
