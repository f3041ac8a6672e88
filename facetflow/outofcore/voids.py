"""Find the voids of an image, which may run across many cells, and choose those to fill.

Pixels are connected through their sides. Each cell labels its own missing pixels, and only the
labels along its four edges travel, to be joined with those of its neighbours.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from facetflow.outofcore.schwarz import Index

NORTH, SOUTH, WEST, EAST = range(4)


def _edges(labels: NDArray[Any]) -> list[NDArray[Any]]:
    return [labels[0], labels[-1], labels[:, 0], labels[:, -1]]


@dataclass(frozen=True)
class Choice:
    """Which voids to fill."""

    everything: bool  # Those that reach the image's border too.
    largest: float

    def describe(self, missing: NDArray[np.bool_]) -> dict[str, Any]:
        """Return, as plain data, what the other cells need to know of one."""
        if not missing.any():
            return {"inner": False, "sizes": [], "edges": [[[0, 0]]] * 4}
        labels, sizes, outer = _label(missing)
        number = np.zeros(len(sizes), int)
        number[outer] = np.arange(1, len(outer) + 1)
        runs = []
        for edge in _edges(labels):
            starts = np.flatnonzero(np.diff(edge, prepend=-1))
            runs.append(np.stack([starts, number[edge[starts]]], axis=1).tolist())
        inner = np.delete(sizes, [0, *outer]) <= self.largest
        return {"inner": bool(inner.any()), "sizes": sizes[outer].tolist(), "edges": runs}

    @staticmethod
    def describe_empty(pixels: int) -> dict[str, Any]:
        return {"inner": False, "sizes": [pixels], "edges": [[[0, 1]]] * 4}

    def decide(self, cells: Mapping[Index, Mapping[str, Any]]) -> dict[Index, list[bool]]:
        """Return, for each cell, whether each void that touches its edge is to be filled."""
        counts = (len(cell["sizes"]) for cell in cells.values())
        first = dict(zip(cells, itertools.accumulate(counts, initial=0), strict=False))
        sizes = np.array([size for cell in cells.values() for size in cell["sizes"]], float)
        joined, bordering = [], np.zeros(len(sizes))
        for index, cell in cells.items():
            *plane, row, column = index
            beyond = [(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)]
            for side, runs in enumerate(cell["edges"] if cell["sizes"] else ()):
                other = (*plane, *beyond[side])
                if other not in cells:
                    bordering[[first[index] + label - 1 for _, label in runs if label]] = 1
                elif side in (SOUTH, EAST):
                    meeting = _meeting(runs, cells[other]["edges"][side - 1])
                    joined += [(first[index] + a - 1, first[other] + b - 1) for a, b in meeting]
        pairs = np.array(joined, int).reshape(-1, 2).T
        graph = sparse.coo_array((np.ones(len(joined)), tuple(pairs)), (len(sizes),) * 2)
        _, void = sparse.csgraph.connected_components(graph, directed=False)
        chosen = np.bincount(void, sizes) <= self.largest
        chosen &= self.everything | (np.bincount(void, bordering) == 0)
        return {
            i: chosen[void[first[i] : first[i] + len(c["sizes"])]].tolist()
            for i, c in cells.items()
        }

    def mask(self, missing: NDArray[np.bool_], decided: list[bool]) -> NDArray[np.bool_]:
        """Return a cell's pixels to fill, given what `decide` said of it."""
        labels, sizes, outer = _label(missing)
        chosen = sizes <= self.largest
        chosen[0], chosen[outer] = False, decided
        return chosen[labels]


def _label(missing: NDArray[np.bool_]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Return labels, their sizes, and those of them that touch the edge."""
    labels, _ = ndimage.label(missing)
    return labels, np.bincount(labels.ravel()), np.setdiff1d(np.concatenate(_edges(labels)), [0])


def _meeting(ours: list[list[int]], theirs: list[list[int]]) -> set[tuple[int, int]]:
    """Return the pairs of labels that face each other across an edge."""
    if len(ours) == len(theirs) == 1:
        pairs: Any = [(ours[0][1], theirs[0][1])]
    else:
        a, b = np.array(ours), np.array(theirs)
        starts = np.union1d(a[:, 0], b[:, 0])
        pairs = zip(
            *(each[np.searchsorted(each[:, 0], starts, "right") - 1, 1] for each in (a, b)),
            strict=True,
        )
    return {pair for pair in pairs if all(pair)}
