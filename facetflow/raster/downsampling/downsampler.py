"""`Downsampler`: which pixels of a pyramid's level a box of the next needs, and its values."""

from dataclasses import dataclass

import numpy as np

from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.downsampling import areas, squares
from facetflow.raster.packing import Packing
from facetflow.raster.quantity import Quantity

SMALLEST_SIDE = 256  # By default, a pyramid ends with a level no larger than this.
STRIP_PIXELS = 2**17


def level_shapes(shape: Shape, smallest: int = SMALLEST_SIDE) -> list[Shape]:
    shapes = [shape]
    while max(shapes[-1][-2:]) > smallest:
        shapes.append((*shape[:-2], *boxes.cell_counts(shapes[-1][-2:], (2, 2))))
    return shapes


@dataclass(frozen=True)
class Downsampler:
    """Works on stored numbers, and leaves out those that are missing."""

    packing: Packing
    quantity: Quantity
    # GDAL takes an overview to have the image's extent, and OME takes a pixel to be just twice as
    # large. The two differ along an axis of odd length.
    keeps_extent: bool = False

    def under(self, box: Box, finer: Shape) -> Box:
        """Return the part of the finer level, of this shape, that a box is made from."""
        if self.keeps_extent:
            return areas.under(box, finer)
        return boxes.intersect(boxes.zoomed(box, 2), boxes.whole(finer))

    def __call__(self, values: np.ndarray, box: Box, finer: Shape) -> np.ndarray:
        """Return a box of the coarser level, given the values `under` it."""
        if self.keeps_extent and self.quantity.can_be_averaged:
            return areas.mean(values, box, finer, next(iter(self.packing.nodata), None))
        if self.keeps_extent:
            return areas.nearest(values, box, finer)
        # In strips of rows, so that every pass finds its numbers in the processor's cache.
        halved = np.empty(boxes.shape_of(box), values.dtype)
        rows = max(1, STRIP_PIXELS * values.shape[-2] // max(1, 2 * values.size))
        for top in range(0, halved.shape[-2], rows):
            strip = values[..., 2 * top : 2 * (top + rows), :]
            halved[..., top : top + rows, :] = squares.halved(strip, self.packing, self.quantity)
        return halved
