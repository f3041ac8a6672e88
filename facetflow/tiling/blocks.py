"""Block functions: computations in which a pixel depends only on those within a halo."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from facetflow.blas import one_blas_thread
from facetflow.raster import boxes
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.arrays import Arrays, Attributes, ReadableArray, Window
from facetflow.raster.boxes import Box, Halo, Index, Shape

# Takes the image's pixels, the box to compute, and the pixels of any other rasters by name.
Compute: TypeAlias = Callable[[Window, Box, Mapping[str, Window]], Arrays]


@dataclass(frozen=True)
class TileOrigin:
    """The position in the whole image of a block's first pixel, which may be one of its halo."""

    plane: Index  # Along the leading axes, such as time and channel.
    row: int
    column: int
    # The part of the image whose result is kept, if that is known.
    tile: Box | None = field(default=None, compare=False)

    @classmethod
    def of(cls, box: Box, tile: Box | None = None) -> "TileOrigin":
        *plane, row, column = boxes.corner_of(box)
        return cls(tuple(plane), row, column, tile)

    def box(self, shape: Shape) -> Box:
        """Return the box of the whole image that a block of this shape covers."""
        corner = (*self.plane, self.row, self.column)
        return boxes.moved(boxes.whole(boxes.padded(shape, len(corner), 1)), corner)

    def kept(self, shape: Shape) -> Box:
        """Return the part of a block of this shape whose result is kept."""
        box = self.box(shape)
        return boxes.relative_to(self.tile or box, box)[-len(shape) :]


@dataclass(frozen=True)
class Regridding:
    """How the grid of a result follows from that of its input. By default they are the same."""

    zoom: int = 1  # How many times smaller the result's pixels are.
    # If set, each whole plane becomes one of this shape, as a sinogram becomes an image.
    plane_shape: Shape | None = None

    def result_box(self, box: Box) -> Box:
        """Return the part of the result that comes from a box of the input."""
        if self.plane_shape:
            return (*box[:-2], *boxes.whole(self.plane_shape))
        return box if self.zoom == 1 else boxes.zoomed(box, self.zoom)

    def input_box(self, box: Box, whole_input: Box) -> Box:
        """Return the smallest box of the input whose result covers a box of the result."""
        if self.plane_shape:
            return (*box[:-2], *whole_input[-2:])
        return box if self.zoom == 1 else boxes.coarsened(box, self.zoom)

    def then(self, later: "Regridding") -> "Regridding":
        """Return this regridding followed by another."""
        zoomed = self.plane_shape and tuple(size * later.zoom for size in self.plane_shape)
        return Regridding(self.zoom * later.zoom, later.plane_shape or zoomed)


class Period(NamedTuple):
    """An axis of the plane along which the image repeats, as longitude does on a global grid."""

    axis: int  # -1 or -2.
    length: int  # In pixels.


@dataclass(frozen=True)
class SideInput:
    """A raster that is read with each tile. In a pipeline it may be on a later step's grid."""

    raster: AlignedRaster
    regridding: Regridding = Regridding()  # From the image's grid to the raster's.


@dataclass(frozen=True)
class BlockFunction:
    """An operation, or a chain of them, ready to run on any tile of one image.

    `halo` has an entry for each axis that the function works across: two for a function of planes,
    three for a function of volumes. A block is the part of a tile that has one index along each
    of the other axes, and `compute` is called once for each block.
    """

    name: str
    compute: Compute
    halo: Halo
    dtypes: Mapping[str, np.dtype]  # Of the outputs, by name.
    regridding: Regridding = Regridding()
    side_inputs: Mapping[str, SideInput] = field(default_factory=dict)
    attrs: Attributes = field(default_factory=dict)  # To be stored with the result.
    period: Period | None = None  # If set, the halo goes around that axis.
    reads_image: bool = True  # False if it takes all from what earlier steps have stored.
    findings: Callable[[Box], list[str]] | None = None  # Says what was found in a box.
    stack: int = 1  # A block of a function of planes may have up to so many neighbouring ones.

    @one_blas_thread()
    def apply(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        """Return the outputs on a tile. The windows must cover the tile and its halo."""
        block_axes = len(self.halo)
        leading, stack = tile[:-block_axes], self.stack if block_axes == 2 else 1
        blocks = list(
            boxes.split_from_corner(leading, boxes.padded([stack], len(leading), 1)[: len(leading)])
        )
        if len(blocks) == 1:
            return self.compute(image, tile, rasters)
        result = self.regridding.result_box(tile)
        outputs = {name: np.empty(boxes.shape_of(result), t) for name, t in self.dtypes.items()}
        for index in blocks:
            block = (*index, *tile[-block_axes:])
            part = boxes.relative_to(self.regridding.result_box(block), result)
            for name, values in self.compute(image, block, rasters).items():
                outputs[name][part] = values
        return outputs

    def on(self, pixels: ReadableArray, tile: Box) -> Arrays:
        """Read what a tile needs of the whole image, and return its outputs."""
        box = boxes.widen(tile, self.halo, boxes.whole(pixels.shape))
        return self.apply(Window.read(self.input(pixels), box), tile, self.read_side_inputs(box))

    def input(self, pixels: ReadableArray) -> ReadableArray:
        """Return the image, or zeros that cost nothing to read if it is not needed."""
        return pixels if self.reads_image else np.broadcast_to(pixels.dtype.type(0), pixels.shape)

    def read_side_inputs(self, box: Box) -> dict[str, Window]:
        """Return the windows of the side inputs that go with this box of the image."""
        return {
            name: Window.read(each.raster, each.regridding.result_box(box))
            for name, each in self.side_inputs.items()
        }
