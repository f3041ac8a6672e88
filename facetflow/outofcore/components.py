"""Connected components across cells.

Each cell labels its own components, and only the labels along its four edges are sent on, to be
joined with those of its neighbours.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from facetflow.kernels.fill.runs import Integers
from facetflow.outofcore.cells import Cell, cell_counts
from facetflow.raster.arrays import BoolArray
from facetflow.raster.boxes import Shape

NORTH, SOUTH, WEST, EAST = range(4)
# The labels along an edge, run-length encoded as [first position, label]. Label 0 is none, and
# the components that touch the cell's edges are labelled from 1.
Edge: TypeAlias = list[list[int]]
NO_COMPONENT: list[Edge] = [[[0, 0]]] * 4  # The edges of a cell that has none,
ONE_COMPONENT: list[Edge] = [[[0, 1]]] * 4  # and of a cell that one covers.


def encode_edges(lines: Sequence[Integers]) -> tuple[list[Edge], Integers]:
    """Return a cell's edges, and the numbers of the components on them.

    The lines are in the order north, south, west, east, and hold 0 or a component's number plus 1.
    """
    starts = [np.flatnonzero(np.append(True, line[1:] != line[:-1])) for line in lines]
    values = [line[at] for line, at in zip(lines, starts, strict=True)]
    distinct = np.unique(np.concatenate([[0], *values]))
    labels = map(distinct.searchsorted, values)
    edges = [np.array(pair).T.tolist() for pair in zip(starts, labels, strict=True)]
    return edges, distinct[1:] - 1


class JoinedComponents:
    """The components of an image that touch the edges of cells. Each has a part in some cells.

    Arrays have a row for each part, cell after cell; `of_cell` picks one cell's. `numbers` has the
    component of each part, from 0. Parts that face each other are joined; with `joins`, only
    where that is true of the two arrays of their rows.
    """

    def __init__(
        self,
        edges: Mapping[Cell, Sequence[Edge]],
        shape: Shape,
        joins: Callable[[Integers, Integers], BoolArray] | None = None,
    ) -> None:
        counts = [max(map(itemgetter(1), itertools.chain(*each))) for each in edges.values()]
        bounds = itertools.pairwise(itertools.accumulate(counts, initial=0))
        self._parts = dict(zip(edges, itertools.starmap(slice, bounds), strict=True))
        self._count = sum(counts)
        at_border, is_cut = np.zeros((2, self._count), bool)
        links, (down, across) = list[tuple[int, int]](), cell_counts(shape)
        for cell in itertools.compress(edges, counts):
            *plane, row, column = cell
            beside = [(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)]
            first = self._parts[cell].start - 1
            for side, (edge, (r, c)) in enumerate(zip(edges[cell], beside, strict=True)):
                if (other := (*plane, r, c)) not in edges:
                    marks = is_cut if 0 <= r < down and 0 <= c < across else at_border
                    marks[[first + label for _, label in edge if label]] = True
                elif side in (SOUTH, EAST):
                    facing = edges[other][NORTH if side == SOUTH else WEST]
                    theirs = self._parts[other].start - 1
                    links += [(first + a, theirs + b) for a, b in _touching_labels(edge, facing)]
        pairs = np.array(links, int).reshape(-1, 2).T
        pairs = pairs[:, joins(*pairs)] if joins else pairs
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (self._count,) * 2)
        _, self.numbers = sparse.csgraph.connected_components(graph, directed=False)
        self.at_border = self.reduce(np.logical_or, at_border)  # That of the image.
        self.is_cut = self.reduce(np.logical_or, is_cut)  # It meets a cell that was left out.

    def gather(self, values: Mapping[Cell, ArrayLike], columns: int) -> np.ndarray:
        """Put the cells' rows into one array, with zeros for the cells that have none."""
        rows = np.zeros((self._count, columns))
        for cell, each in values.items():
            rows[self._parts[cell]] = np.reshape(each, (-1, columns))
        return rows

    def reduce(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Give each part the sum, or the like, of the values of all parts of its component."""
        order = np.argsort(self.numbers, kind="stable")
        firsts = np.flatnonzero(np.diff(self.numbers[order], prepend=-1))
        return combine.reduceat(values[order], firsts)[self.numbers]

    def of_cell(self, values: np.ndarray, cell: Cell) -> np.ndarray:
        return values[self._parts[cell]]


def _touching_labels(ours: Edge, theirs: Edge) -> set[tuple[int, int]]:
    """Return the pairs of labels that face each other across the edge between two cells."""
    if len(ours) == len(theirs) == 1:
        pairs = [(ours[0][1], theirs[0][1])]
    else:
        a, b = np.array(ours), np.array(theirs)
        starts = np.concatenate([a[:, 0], b[:, 0]])
        labels = (each[each[:, 0].searchsorted(starts, "right") - 1, 1].tolist() for each in (a, b))
        pairs = list(zip(*labels, strict=True))
    return {pair for pair in pairs if all(pair)}
