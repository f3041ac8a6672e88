"""Connected-component labelling across cells, to choose the voids that are to be filled.

Pixels are connected through their sides. Each cell labels its own voids, and only the labels along
its four edges are sent on, to be joined with those of its neighbours.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from facetflow.outofcore.cells import Cell
from facetflow.raster.arrays import BoolArray

NORTH, SOUTH, WEST, EAST = range(4)
# The labels along an edge, run-length encoded as [first position, label]. Label 0 is no void.
Runs: TypeAlias = list[list[int]]
Labels: TypeAlias = NDArray[np.integer]


@dataclass(frozen=True)
class CellVoids:
    """What the other cells need to know of a cell's voids. Saved jobs hold these field names."""

    inner: bool  # Whether a void that does not touch the cell's edge is selected.
    sizes: list[int]  # Of the voids that touch the edge, which are labelled from 1.
    edges: list[Runs]  # In the order north, south, west, east.

    @classmethod
    def all_void(cls, pixels: int) -> "CellVoids":
        return cls(inner=False, sizes=[pixels], edges=[[[0, 1]]] * 4)


@dataclass(frozen=True)
class VoidSelection:
    """Selects the voids whose size lies in a range, with or without those at the image's border.

    It takes three steps: `summarise` each cell, `join` the summaries, and get each cell's `mask`.
    A void's size is its number of pixels, or of `counted` pixels if a mask of those is given.
    """

    at_border: bool
    min_size: int = 0
    max_size: float = math.inf

    def summarise(self, void: BoolArray, counted: BoolArray | None = None) -> CellVoids:
        if not void.any():
            return CellVoids(inner=False, sizes=[], edges=[[[0, 0]]] * 4)
        labels, sizes, at_edge = _label(void, counted)
        renumbered = np.zeros(len(sizes), int)
        renumbered[at_edge] = np.arange(1, len(at_edge) + 1)
        edges = []
        for edge in _edges(labels):
            starts = np.flatnonzero(np.diff(edge, prepend=-1))
            edges.append(np.stack([starts, renumbered[edge[starts]]], axis=1).tolist())
        inner = self._size_fits(np.delete(sizes, [0, *at_edge])).any()
        return CellVoids(bool(inner), sizes[at_edge].tolist(), edges)

    def join(self, cells: Mapping[Cell, CellVoids]) -> dict[Cell, list[bool]]:
        """Return, for each cell, whether each void that touches its edge is selected."""
        counts = (len(each.sizes) for each in cells.values())
        offset = dict(zip(cells, itertools.accumulate(counts, initial=0), strict=False))
        sizes = np.array([size for each in cells.values() for size in each.sizes], float)
        links, on_border = [], np.zeros(len(sizes))
        for cell, voids in cells.items():
            *plane, row, column = cell
            beside = [(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)]
            for side, runs in enumerate(voids.edges if voids.sizes else ()):
                other = (*plane, *beside[side])
                if other not in cells:
                    on_border[[offset[cell] + label - 1 for _, label in runs if label]] = 1
                elif side in (SOUTH, EAST):
                    facing = cells[other].edges[NORTH if side == SOUTH else WEST]
                    touching = _touching_labels(runs, facing)
                    links += [(offset[cell] + a - 1, offset[other] + b - 1) for a, b in touching]
        pairs = np.array(links, int).reshape(-1, 2).T
        graph = sparse.coo_array((np.ones(len(links)), tuple(pairs)), (len(sizes),) * 2)
        _, component = sparse.csgraph.connected_components(graph, directed=False)
        selected = self._size_fits(np.bincount(component, sizes))
        selected &= self.at_border | (np.bincount(component, on_border) == 0)
        return {
            cell: selected[component[offset[cell] : offset[cell] + len(voids.sizes)]].tolist()
            for cell, voids in cells.items()
        }

    def mask(
        self, void: BoolArray, selected_at_edge: list[bool], counted: BoolArray | None = None
    ) -> BoolArray:
        """Return the pixels of a cell's selected voids, given what `join` returned for it."""
        labels, sizes, at_edge = _label(void, counted)
        selected = self._size_fits(sizes)
        selected[0], selected[at_edge] = False, selected_at_edge
        return selected[labels]

    def _size_fits(self, sizes: np.ndarray) -> BoolArray:
        return (self.min_size <= sizes) & (sizes <= self.max_size)


def _edges(labels: Labels) -> list[Labels]:
    return [labels[0], labels[-1], labels[:, 0], labels[:, -1]]


def _label(void: BoolArray, counted: BoolArray | None) -> tuple[Labels, Labels, Labels]:
    """Return each pixel's label, each label's size, and the labels that touch the cell's edge."""
    labels, count = ndimage.label(void)
    sizes = np.bincount(labels.ravel() if counted is None else labels[counted], minlength=count + 1)
    return labels, sizes, np.setdiff1d(np.concatenate(_edges(labels)), [0])


def _touching_labels(ours: Runs, theirs: Runs) -> set[tuple[int, int]]:
    """Return the pairs of voids that face each other across the edge between two cells."""
    if len(ours) == len(theirs) == 1:
        pairs = [(ours[0][1], theirs[0][1])]
    else:
        a, b = np.array(ours), np.array(theirs)
        starts = np.union1d(a[:, 0], b[:, 0])
        labels = (runs[np.searchsorted(runs[:, 0], starts, "right") - 1, 1] for runs in (a, b))
        pairs = list(zip(*labels, strict=True))
    return {pair for pair in pairs if all(pair)}
