"""Find which of many boxes in a plane meet another, without a look at them all."""

from collections import defaultdict
from collections.abc import Sequence

from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Index, Shape


class BoxIndex:
    """Each box is listed in a grid whose cells have about its size, and so in at most four."""

    def __init__(self, parts: Sequence[Box]) -> None:
        self._parts = parts
        self._grids: dict[Shape, dict[Index, list[int]]] = defaultdict(dict)
        for number, part in enumerate(parts):
            cell = tuple(1 << max(size - 1, 0).bit_length() for size in boxes.shape_of(part))
            for index in boxes.indices(boxes.cells_under(part, cell)):
                self._grids[cell].setdefault(index, []).append(number)

    def meeting(self, box: Box) -> list[int]:
        """Return the numbers of the boxes that share a pixel with this one, in their order."""
        near = set[int]()
        for cell, grid in self._grids.items():
            under = boxes.cells_under(box, cell)
            for index in boxes.indices(under) if boxes.size_of(under) < len(grid) else grid:
                near.update(grid.get(index, ()))
        return [k for k in sorted(near) if boxes.size_of(boxes.intersect(self._parts[k], box))]
