"""The voids and groups of one cell, numbered in the same way by every pass that reads it."""

import functools

import numpy as np

from facetflow.kernels.fill.runs import SIDES, STENCIL, Integers, Runs
from facetflow.outofcore.components import encode_edges
from facetflow.outofcore.fill.settings import GroupLimits, VoidSelection
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, Window
from facetflow.raster.boxes import Box

HALO = 1  # That the window of a cell needs.


class CellLabels:
    """`runs` and `voids` are those of the groups that touch the cell's edge, or are wide.

    Groups are joined across cells as the missing pixels, grown by one down and to the right: those
    touch by a side exactly where the stencil couples them. So the row above the cell and the column
    to its left count towards its groups.
    """

    def __init__(self, window: Window, box: Box, limits: GroupLimits) -> None:
        grown = boxes.bounding_box([box, boxes.moved(box, boxes.padded((-1, -1), len(box), 0))])
        grown = boxes.intersect(grown, window.box)
        runs = Runs.of_missing(window.plane(grown), boxes.corner_of(grown))
        self.groups = runs.components(STENCIL)
        paint = functools.partial(_grown_labels, runs, self.groups.labels + 1)
        self.group_edges, self.edge_groups = encode_edges([*map(paint, _edge_boxes(box))])
        self.is_small = limits.admit(self.groups.extents, self.groups.sizes)
        self.is_small[self.edge_groups] = False  # Until they are joined, nothing is known of these.

        kept = np.flatnonzero(~self.is_small[self.groups.labels])
        kept = kept[runs.select(kept).meet(box)]
        self.runs, self.group_of_run = runs.select(kept).cut_to(box), self.groups.labels[kept]
        self.voids = self.runs.components(SIDES)
        lines = [self.runs.paint(self.voids.labels + 1, each).ravel() for each in _edge_boxes(box)]
        self.void_edges, self.edge_voids = encode_edges(lines)

    def selected_runs(self, selection: VoidSelection, edge_voids: BoolArray | bool) -> BoolArray:
        """Return which runs lie in selected voids, given the same of the voids at the edge."""
        selected = selection.selects(self.voids.sizes, at_border=False)
        selected[self.edge_voids] = edge_voids
        return selected[self.voids.labels]


def _edge_boxes(box: Box) -> list[Box]:
    rows, columns = box[-2:]
    north, south, west, east = boxes.at(
        [rows.start, rows.stop - 1, columns.start, columns.stop - 1]
    )
    return [(north, columns), (south, columns), (rows, west), (rows, east)]


def _grown_labels(runs: Runs, labels: Integers, line: Box) -> Integers:
    pixels = runs.paint(labels, tuple(slice(each.start - 1, each.stop) for each in line))
    pairs = np.maximum(pixels[1:], pixels[:-1])
    return np.maximum(pairs[:, 1:], pairs[:, :-1]).ravel()
