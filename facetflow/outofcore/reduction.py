"""Reduce each cell of an image to a summary, and combine those of each plane in a fixed tree.

The tree joins the cells of a row in aligned pairs, then pairs of those, and then likewise the rows.
A section is a power of two wide, so a worker can combine each of its rows, whatever its size.
"""

import base64
import functools
import io
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np

from facetflow.outofcore import cells
from facetflow.outofcore.cells import Cell
from facetflow.outofcore.passes import summarise_cells
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, Window
from facetflow.raster.boxes import Index
from facetflow.tiling.blocks import TileOrigin
from facetflow.tiling.context import ImageContext

Summary: TypeAlias = Mapping[str, np.ndarray]
Reduce: TypeAlias = Callable[[FloatArray, TileOrigin], Summary]
Combine: TypeAlias = Callable[[Summary, Summary], Summary]
Rows: TypeAlias = list[tuple[Cell, str]]  # A section's summaries as text, each by one of its cells.


def reduce_planes(
    context: ImageContext, name: str, reduce: Reduce, combine: Combine, halo: int = 0
) -> Iterator[tuple[Index, Summary]]:
    """Yield the summary of each plane that has a valid pixel, from one pass of that name."""
    task = functools.partial(_reduce, reduce, cells.SIDE)
    chosen, of_section = context.cells(cells.SIDE).is_chosen, functools.partial(_rows, combine)
    sections = summarise_cells(context, name, task, chosen, of_section, halo)
    for _, of_planes in itertools.groupby(sections, lambda each: each[0][:-2]):
        trees = defaultdict[Index, _Tree](lambda: _Tree(combine))
        for _, band in itertools.groupby(of_planes, lambda each: each[0][:-1]):
            for cell, text in sorted((tuple(c), text) for _, rows in band for c, text in rows):
                trees[cell[:-2]].add(cell, _decoded(text))
        yield from ((plane, trees[plane].total()) for plane in sorted(trees))


def added(first: Summary, second: Summary) -> Summary:
    """Combine summaries that are sums."""
    return {name: first[name] + second[name] for name in first}


def concatenated(first: Summary, second: Summary) -> Summary:
    """Combine summaries that are tables."""
    return {name: np.concatenate([first[name], second[name]]) for name in first}


def _reduce(reduce: Reduce, side: int, cell: Cell, window: Window) -> Summary | None:
    box = boxes.intersect(boxes.zoomed(boxes.at(cell), side), window.box)
    if not np.isfinite(window[box]).any():
        return None
    summary = reduce(window.plane(window.box), TileOrigin.of(window.box, box))
    return {name: np.array(each) for name, each in summary.items()}


def _rows(combine: Combine, summaries: Iterable[tuple[Cell, Summary | None]]) -> Rows:
    trees, last_cells = defaultdict[Index, _Tree](lambda: _Tree(combine)), dict[Index, Cell]()
    for cell, summary in summaries:
        if summary is not None:
            trees[cell[:-1]].add(cell, summary)
            last_cells[cell[:-1]] = cell
    return [(last_cells[row], _encoded(tree.total())) for row, tree in trees.items()]


def _encoded(summary: Summary) -> str:
    np.savez(file := io.BytesIO(), **summary)  # type: ignore[arg-type]
    return base64.b64encode(file.getvalue()).decode()


def _decoded(text: str) -> Summary:
    return dict(np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False))


class _Tree:
    """Takes the summaries of a plane's cells in order, and holds only one for each height."""

    def __init__(self, combine: Combine) -> None:
        self._combine, self._places, self._stack = combine, list[int](), list[Summary]()

    def add(self, cell: Cell, summary: Summary) -> None:
        # Two places meet at the height of the highest bit in which they differ.
        places, place = self._places, (cell[-2] << 32) + cell[-1]
        while len(places) > 1 and places[-2] ^ places[-1] < places[-1] ^ place:
            self._stack[-2:] = [self._combine(*self._stack[-2:])]
            places.pop()
        places.append(place)
        self._stack.append(summary)

    def total(self) -> Summary:
        return functools.reduce(lambda last, first: self._combine(first, last), self._stack[::-1])
