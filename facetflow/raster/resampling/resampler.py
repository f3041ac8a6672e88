"""`Resampler`: which part of a surface a box of the image needs, and the box's values from that.

The surface is first averaged in blocks of about the size of the image's pixels, and these are then
interpolated. All is settled for the whole image, so no pixel depends on the box that it is in.
"""

import collections
import hashlib
import json
from dataclasses import astuple, dataclass, replace

import numpy as np

from facetflow.errors import InputError
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.resampling.interpolation import (
    TAP_OFFSETS,
    Taps,
    block_means,
    cubic_convolution,
)
from facetflow.raster.resampling.pixel_map import Pair, PixelMap

LATTICE_SIDE = 33  # The points along each side of a box from which its footprint is estimated.
BOXES_SEARCHED = 2000  # For a pixel that the surface covers.
POINTS_AT_ONCE, COLUMNS_AT_ONCE = 2**15, 2**10  # So that the work stays in the cache.
# In pixels: the least and the most by which grids may be offset and still count as aligned.
LEAST_TOLERANCE, MOST_TOLERANCE = 0.002, 0.1
FAR = 2**40  # An index beyond every axis.


@dataclass(frozen=True, eq=False)
class BlockAxis:
    """An axis of the surface, divided into blocks. A surface that is no finer has blocks of 1."""

    start: int  # The pixels that can be read. Those of a global surface go on and on.
    stop: int
    length: int = 1  # Of a block.
    phase: int = 0  # The first pixel of block 0.
    centres: FloatArray | None = None  # The blocks' positions if uneven, and one more at each end.
    is_aligned: bool = False  # Whether the image's pixels lie at the centres of blocks.

    @classmethod
    def of(cls, pixel_map: PixelMap, axis: int, scale: float, position: float) -> "BlockAxis":
        """Choose blocks for pixels that span `scale`, and centre one of them on `position`."""
        size, uneven = pixel_map.surface.shape[axis], pixel_map.surface.uneven[axis]
        start, stop = (-FAR, FAR) if pixel_map.periods[axis] else (0, size)
        length = max(1, min(round(scale), size // 2))
        if uneven is None:
            return cls(start, stop, length, round(position - (length - 1) / 2) % length)
        centres = uneven[: size // length * length].reshape(-1, length).mean(axis=1)
        return cls(start, stop, length, 0, np.pad(centres, 1, "reflect", reflect_type="odd"))

    def indices(self, positions: FloatArray) -> FloatArray:
        """Return the fractional indices of the blocks at these positions."""
        if self.centres is None:
            found = (positions - self.phase - (self.length - 1) / 2) / self.length
        else:
            found = np.interp(positions, self.centres, np.arange(len(self.centres)) - 1)
        return np.round(found) if self.is_aligned else found

    def aligned_if_near(self, positions: FloatArray, tolerance: float) -> "BlockAxis":
        """Return the axis as aligned if all these positions are that near to centres of blocks."""
        if self.centres is not None:
            low, high = self.centres[1] - tolerance, self.centres[-2] + tolerance
            positions = positions[(low <= positions) & (positions <= high)]
        found = self.indices(positions)
        is_near = abs(found - np.round(found)) * self.length <= tolerance
        return replace(self, is_aligned=bool(is_near.size and is_near.all()))

    def taps(self, positions: FloatArray, first_block: int) -> Taps:
        """Return the taps at these positions, in a window that starts with this block."""
        found = np.clip(np.nan_to_num(self.indices(positions), nan=FAR), -FAR, FAR)
        before = np.floor(found).astype(int)
        if self.centres is None:
            return Taps(before - first_block, found - before)
        gaps = np.diff(self.centres)
        previous, own, following = (gaps.take(before + k, mode="clip") for k in range(3))
        return Taps(before - first_block, found - before, previous / own, following / own)

    def blocks_between(self, low: float, high: float) -> slice:
        """Return the readable blocks that the positions in a range have among their taps."""
        first, last = np.floor(self.indices(np.clip([low, high], -FAR, FAR))).astype(int).tolist()
        start = max(first + TAP_OFFSETS[0], (self.start - self.phase) // self.length)
        stop = min(last + TAP_OFFSETS[-1] + 1, boxes.ceil_div(self.stop - self.phase, self.length))
        return slice(start, max(start, stop))

    def pixels_of(self, blocks: slice) -> slice:
        return slice(*(self.phase + self.length * end for end in (blocks.start, blocks.stop)))


@dataclass(frozen=True, eq=False)
class Resampler:
    """Its boxes are those of a plane: of the image's pixels, or the surface's pixels or blocks."""

    pixel_map: PixelMap
    axes: tuple[BlockAxis, ...]
    scales: tuple[float, ...] = (1.0, 1.0)  # How many of the surface's pixels one pixel spans.

    @classmethod
    def of(cls, pixel_map: PixelMap) -> "Resampler":
        """Fit blocks to the image's pixels, or raise an error if the surface covers none."""
        unblocked = cls(pixel_map, tuple(BlockAxis.of(pixel_map, k, 1, 0) for k in (0, 1)))
        rows, columns = unblocked._some_covered_pixels()
        height, width = pixel_map.image.shape
        here = np.array(pixel_map(rows, columns))
        down = pixel_map(abs(rows - 1) % height, columns) - here
        across = pixel_map(rows, abs(columns - 1) % width) - here
        scales = np.median(np.nan_to_num(np.hypot(down, across)), axis=1).tolist()
        axes = [BlockAxis.of(pixel_map, k, scales[k], here[k, 0]) for k in (0, 1)]
        if not pixel_map.crs_pair:  # Then one row and one column show how all the pixels lie.
            column = pixel_map(np.arange(height), columns[:1])
            row = pixel_map(rows[:1], np.arange(width))
            for k, axis in enumerate(axes):
                rounding = pixel_map.image.rounding * scales[k] + pixel_map.surface.rounding
                tolerance = min(LEAST_TOLERANCE + rounding, MOST_TOLERANCE)
                axes[k] = axis.aligned_if_near(np.concatenate([column[k], row[k]]), tolerance)
        return cls(pixel_map, tuple(axes), tuple(scales))

    def nearest(self) -> "Resampler":
        """Return the resampler that takes the nearest block, in place of interpolating."""
        return replace(self, axes=tuple(replace(each, is_aligned=True) for each in self.axes))

    def _some_covered_pixels(self) -> Pair:
        """Return rows and columns of the image within the surface, searching ever smaller boxes."""
        pending = collections.deque([boxes.whole(self.pixel_map.image.shape)])
        for _ in range(BOXES_SEARCHED):
            box = pending.popleft()
            rows, columns = np.broadcast_arrays(*_lattice(box))
            is_covered = np.ones(rows.shape, bool)
            for axis, positions in zip(self.axes, self.pixel_map(rows, columns), strict=True):
                index = axis.indices(positions)
                is_covered &= (axis.start - 0.5 <= index) & (index <= axis.stop - 0.5)
            if is_covered.any():
                return rows[is_covered], columns[is_covered]
            if rows.size < boxes.size_of(box) and boxes.size_of(self.footprint(box)):
                pending.extend(boxes.halves(box, int(np.argmax(boxes.shape_of(box)))))
            if not pending:
                break
        raise InputError("it does not overlap the image; check the coordinates and CRS of both")

    @property
    def block(self) -> Shape:
        return tuple(axis.length for axis in self.axes)

    @property
    def readable(self) -> Box:
        """The surface's pixels that can be read."""
        return tuple(slice(axis.start, axis.stop) for axis in self.axes)

    @property
    def digest(self) -> str:
        """A hash of both grids, and of all else that decides how values are resampled."""
        text = json.dumps(astuple(self), default=np.ndarray.tolist)
        return hashlib.sha256(text.encode()).hexdigest()

    def footprint(self, box: Box) -> Box:
        """Return a box of blocks that holds all that a box of the image needs; it may be empty."""
        rows, columns = _lattice(box)
        is_sample = rows.size * columns.size < boxes.size_of(box)
        spans = []
        for axis, positions in zip(self.axes, self.pixel_map(rows, columns), strict=True):
            if np.isnan(positions).all():
                return boxes.whole((0, 0))
            # Between the points of the lattice, a position strays by less than a step of it.
            steps = (abs(np.diff(positions, axis=k)).max(initial=0) for k in (0, 1))
            margin = np.nan_to_num(sum(steps), nan=FAR) if is_sample else 0
            low, high = np.nanmin(positions) - margin, np.nanmax(positions) + margin
            spans.append(axis.blocks_between(low, high))
        return tuple(spans)

    def pixels_of(self, blocks: Box) -> Box:
        """Return the surface's pixels in these blocks, some of which may lie beyond its edge."""
        return tuple(map(BlockAxis.pixels_of, self.axes, blocks))

    def trimmed(self) -> tuple["Resampler", Box]:
        """Return a resampler for just the box of the surface that is needed, and that box."""
        needed = self.pixels_of(self.footprint(boxes.whole(self.pixel_map.image.shape)))
        axes, kept = list(self.axes), list(boxes.whole(self.pixel_map.surface.shape))
        for k, span in enumerate(boxes.intersect(needed, self.readable)):
            if span.start >= 0 and span.stop <= (self.pixel_map.periods[k] or FAR):  # No seam.
                axes[k], kept[k] = replace(axes[k], start=span.start, stop=span.stop), span
        return replace(self, axes=tuple(axes)), tuple(kept)

    def stored_spans(self, axis: int, pixels: slice) -> list[slice]:
        """Return where readable pixels are stored: in several spans if they cross a seam."""
        start, period = self.axes[axis].start, self.pixel_map.periods[axis]
        if period and start == -FAR:
            turns = boxes.split((pixels,), (period,))
            return [slice(each.start % period, (each.stop - 1) % period + 1) for (each,) in turns]
        return [slice(pixels.start - start, pixels.stop - start)]

    def average(self, blocks: Box, values: FloatArray) -> FloatArray:
        """Return the means of a box of blocks, given the readable pixels in it."""
        pixels = self.pixels_of(blocks)
        padded = np.full(boxes.shape_of(pixels), np.nan, values.dtype)
        padded[boxes.relative_to(boxes.intersect(pixels, self.readable), pixels)] = values
        is_even = all(axis.centres is None or axis.length == 1 for axis in self.axes)
        return padded if self.block == (1, 1) else block_means(padded, self.block, is_even)

    def interpolate(self, box: Box, footprint: Box, means: FloatArray) -> FloatArray:
        """Return the values in a box of the image, given the means of its footprint."""
        window = np.pad(means, 1, constant_values=np.nan)
        first_blocks = [span.start - 1 for span in footprint]
        values = np.empty(boxes.shape_of(box), means.dtype)
        rows_at_once = POINTS_AT_ONCE // min(values.shape[1], COLUMNS_AT_ONCE)
        for part in boxes.split(box, (rows_at_once, COLUMNS_AT_ONCE)):
            rows, columns = map(
                BlockAxis.taps, self.axes, self.pixel_map(*np.ogrid[part]), first_blocks
            )
            values[boxes.relative_to(part, box)] = cubic_convolution(window, rows, columns)
        return values


def _lattice(box: Box) -> Pair:
    """Return rows and columns that are spread over a box, with its corners; all of a small one."""
    rows, columns = (
        np.linspace(span.start, span.stop - 1, min(size, LATTICE_SIDE)).round().astype(int)
        for span, size in zip(box, boxes.shape_of(box), strict=True)
    )
    return rows[:, None], columns[None, :]
