"""Block functions, and how one is applied to a tile with its halo."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.raster.boxes import Box

Arrays: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class TileOrigin:
    """Where a block lies in the image: its plane's leading indices, and its first pixel."""

    plane: tuple[int, ...]
    row: int
    column: int


@dataclass(frozen=True)
class BlockFunction:
    """A block function, with the halo that it needs and the types of what it returns.

    The function treats its 2-D array as a whole image. `halo` is the distance beyond which one
    pixel cannot affect another, so trimming it removes all that a cut disturbed.
    """

    name: str
    block: Callable[[NDArray[Any], TileOrigin], Arrays]
    halo: int
    dtypes: Mapping[str, np.dtype[Any]]
    zoom: int = 1  # How many times finer the outputs' grid is.
    notes: Mapping[str, Any] = field(default_factory=dict)  # Attributes for the result.
    plane: tuple[int, ...] | None = None  # The outputs' plane, if whole planes become others.

    def result_box(self, tile: Box) -> Box:
        """Return where the outputs of a tile lie."""
        return (
            (*tile[:-2], *boxes.whole(self.plane)) if self.plane else boxes.zoomed(tile, self.zoom)
        )

    def apply(self, pixels: NDArray[Any], held: Box, tile: Box) -> Arrays:
        """Return the outputs on `tile`, from the pixels of `held`, the tile with its halo."""
        *first_plane, row, column = boxes.corner_of(held)
        core, leading = self.result_box(boxes.within(tile, held))[-2:], pixels.shape[:-2]

        def compute(index: tuple[int, ...]) -> Arrays:
            place = TileOrigin(tuple(map(operator.add, first_plane, index)), row, column)
            results = self.block(pixels[index], place)
            return {name: results[name][core] for name in self.dtypes}

        if all(size == 1 for size in leading):
            only = compute((0,) * len(leading))
            return {name: result[(None,) * len(leading)] for name, result in only.items()}
        shape = boxes.shape_of(self.result_box(tile))
        outputs = {name: np.empty(shape, dtype) for name, dtype in self.dtypes.items()}
        for index in np.ndindex(leading):
            for name, result in compute(index).items():
                outputs[name][index] = result
        return outputs
