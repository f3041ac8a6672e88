"""The statistics and outlines of labelled regions, read piece by piece.

A region is held only until the last piece that it reaches has been read.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from facetflow.kernels.segment.outlines import LABEL, corners_of
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, IntArray, ReadableArray
from facetflow.raster.boxes import Box

PIECE = 1024  # The side of the squares that are read at once.


class Statistics(NamedTuple):
    """Of some regions or pieces of them, along the first axis."""

    labels: IntArray
    pixels: FloatArray
    means: FloatArray  # Of the row, the column and the surface.
    scatter: FloatArray  # The 3 x 3 sums of the products of those, about their means.
    squares: FloatArray  # The sum of the squared residuals.

    def pooled(self) -> Self:
        """Return one entry for each label, in rising order."""
        labels, groups = np.unique(self.labels, return_inverse=True)

        def total(values: FloatArray) -> FloatArray:
            return np.asarray(np.bincount(groups, values, len(labels)), float)

        pixels, first = total(self.pixels), np.empty((len(labels), 3))
        first[groups] = self.means  # Sums about one of the values are exact if all are equal.
        gaps = self.means - first[groups]
        shifts = np.column_stack([total(self.pixels * each) / pixels for each in gaps.T])
        gaps -= shifts[groups]
        scatter = np.empty((len(labels), 3, 3))
        for i, j in zip(*np.triu_indices(3), strict=True):
            products = self.scatter[:, i, j] + self.pixels * gaps[:, i] * gaps[:, j]
            scatter[:, i, j] = scatter[:, j, i] = total(products)
        return type(self)(labels, pixels, first + shifts, scatter, total(self.squares))

    def only(self, chosen: np.ndarray) -> Self:
        return type(self)(*(each[chosen] for each in self))

    def planes(self) -> tuple[FloatArray, FloatArray]:
        """Return the best planes' rise for each row and column, and the RMS distance from them."""
        rises = (np.linalg.pinv(self.scatter[:, :2, :2]) @ self.scatter[:, :2, 2:])[..., 0]
        rest = self.scatter[:, 2, 2] - (rises * self.scatter[:, :2, 2]).sum(1)
        return rises, np.sqrt(rest.clip(0) / self.pixels)


def finished_regions(
    labels: ReadableArray, surface: ReadableArray, residual: ReadableArray, with_corners: bool
) -> Iterator[tuple[Statistics, IntArray]]:
    """Yield the regions of a plane in groups, with the corners of their outlines if asked."""
    whole = boxes.whole(labels.shape)
    last_row = np.zeros(labels.shape[1], int)  # Of what has been read, in each column.
    held = Statistics(
        np.zeros(0, int), np.zeros(0), np.zeros((0, 3)), np.zeros((0, 3, 3)), np.zeros(0)
    )
    held_corners = defaultdict[int, list[IntArray]](list)
    for box in boxes.split(whole, (PIECE, PIECE)):
        # A piece has the corners at the top left of its pixels, and those on the image's far sides.
        outer = tuple(slice(max(span.start - 1, 0), span.stop) for span in box)
        pads = [(s.start == 0, s.stop == end) for s, end in zip(box, labels.shape, strict=True)]
        numbers = np.nan_to_num(np.asarray(labels[outer])).astype(int).clip(0)
        own = numbers[boxes.relative_to(box, outer)]
        found = _of_pixels(own, box, np.asarray(surface[box]), np.asarray(residual[box]))
        pooled = Statistics._make(map(np.concatenate, zip(held, found, strict=True))).pooled()
        corners = np.zeros((0, 6), int)
        if with_corners:
            corners = corners_of(np.pad(numbers, np.array(pads, int)), *boxes.corner_of(box))
        # Those regions may go on that lie beside pixels or corners which are yet to be read.
        above_right = numbers[0, -1:] * (not pads[1][1])
        last_row[box[1]] = own[-1] * (not pads[0][1])
        going_on = np.unique(np.concatenate([last_row, own[:, -1] * (not pads[1][1]), above_right]))
        is_held, waits = np.isin(pooled.labels, going_on), np.isin(corners[:, LABEL], going_on)
        waiting = corners[waits][np.argsort(corners[waits, LABEL])]
        for each in np.split(waiting, np.flatnonzero(np.diff(waiting[:, LABEL])) + 1):
            if len(each):
                held_corners[each[0, LABEL]].append(each)
        held, done = pooled.only(is_held), pooled.only(~is_held)
        earlier = (each for label in done.labels.tolist() for each in held_corners.pop(label, ()))
        yield done, np.concatenate([corners[~waits], *earlier])


def _of_pixels(labels: IntArray, box: Box, surface: FloatArray, residual: FloatArray) -> Statistics:
    at = np.nonzero(labels)
    means = np.column_stack([at[0] + box[0].start, at[1] + box[1].start, surface[at]])
    none = np.broadcast_to(0.0, (len(means), 3, 3))
    squares = np.square(residual[at], dtype=float)
    return Statistics(labels[at], np.ones(len(means)), means.astype(float), none, squares).pooled()
