"""Reduce each cell of an image to a summary, and combine those of each plane in a fixed tree."""

import base64
import functools
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np

from facetflow.outofcore import cells
from facetflow.outofcore.passes import read_cells
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, Window
from facetflow.raster.boxes import Box, Index
from facetflow.tiling.blocks import TileOrigin
from facetflow.tiling.context import ImageContext

Summary: TypeAlias = Mapping[str, np.ndarray]
Reduce: TypeAlias = Callable[[FloatArray, TileOrigin], Summary]
Combine: TypeAlias = Callable[[Summary, Summary], Summary]


def reduce_planes(
    context: ImageContext, name: str, reduce: Reduce, combine: Combine, halo: int = 0
) -> Iterator[tuple[Index, Summary]]:
    """Yield the summary of each plane that has a valid pixel, from one pass of that name."""
    arriving = read_cells(context, name, functools.partial(_reduce, reduce, halo), halo, None)
    ordered = _in_order(arriving, (work.cell for work in context.cells(cells.SIDE)))
    summaries = ((cell[:-2], _decoded(text)) for cell, text in ordered if text)
    for plane, of_plane in itertools.groupby(summaries, lambda each: each[0]):
        yield plane, _in_a_tree(combine, (summary for _, summary in of_plane))


def _reduce(reduce: Reduce, halo: int, window: Window, box: Box) -> str:
    """Return a cell's summary as text, which a record can hold; or none for an empty cell."""
    if not np.isfinite(window[box]).any():
        return ""
    outer, file = boxes.widen(box, halo, window.box), io.BytesIO()
    np.savez(file, **reduce(window.plane(outer), TileOrigin.of(outer, box)))  # type: ignore[arg-type]
    return base64.b64encode(file.getvalue()).decode()


def _decoded(text: str) -> Summary:
    return dict(np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False))


def _in_order(
    arriving: Iterable[tuple[Index, str]], order: Iterator[Index]
) -> Iterator[tuple[Index, str]]:
    waiting, expected = {}, next(order, None)
    for cell, text in arriving:
        waiting[cell] = text
        while expected in waiting:
            yield expected, waiting.pop(expected)
            expected = next(order, None)


def _in_a_tree(combine: Combine, summaries: Iterable[Summary]) -> Summary:
    """Combine pairs, then pairs of those, and so on. Only one is held for each height."""
    stack: list[Summary] = []
    for count, summary in enumerate(summaries, 1):
        stack.append(summary)
        for _ in range((count & -count).bit_length() - 1):
            stack[-2:] = [combine(*stack[-2:])]
    return functools.reduce(combine, stack)
