"""Passes over the cells of an image, whose records and arrays are in scratch storage."""

import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic

from facetflow import events
from facetflow.outofcore import cells as grid
from facetflow.outofcore.cells import Cell, cell_box, cell_shape
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray, Window
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.tiling.context import ImageContext, Scratch
from facetflow.tiling.executors import Executor, PixelCounter, Result
from facetflow.tiling.passes import Cells, Checksums, Pass, Work


@dataclass(frozen=True, kw_only=True)
class CellPass(Pass[Result]):
    task: Callable[..., Result]  # It takes a cell, and its argument if that is not empty.
    scratch: Scratch
    writes: Sequence[ReadableArray] = ()  # The scratch arrays in which the task fills its cell.
    restore: Callable[[Any], Result] | None = None  # Gives a recorded result its type.

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[Result, Checksums]]:
        return ((self.task(work.cell, *work.arguments), self.stored(work)) for work in batch)

    def stored(self, work: Work) -> Checksums:
        return (self.scratch.checksum(self.writes, work.box),) if self.writes else ()

    def from_json(self, saved: Any) -> Result:  # noqa: ANN401
        return self.restore(saved) if self.restore else saved


@dataclass(frozen=True)
class FinishedPass(Generic[Result]):
    results: Mapping[Cell, Result]
    digest: str  # A hash of all that its arrays hold in its cells.
    _pass: CellPass[Result]
    _cells: Cells

    @classmethod
    def of(
        cls, work: CellPass[Result], executor: Executor, cells: Cells, on: PixelCounter | None
    ) -> "FinishedPass[Result]":
        done = sorted(work.run(executor, cells, on), key=lambda each: each.cell)
        digest = hashlib.sha256(repr([each.checksums for each in done]).encode()).hexdigest()
        return cls({each.cell: each.result for each in done}, digest, work, cells)

    def after_changes(self, executor: Executor) -> "FinishedPass[Result]":
        """Make the records match the arrays again, once a solver has changed those in place."""
        again = replace(self._pass, task=_same_result)
        return self.of(again, executor, _with_arguments(self._cells, self.results), events.ignore)


def _same_result(cell: Cell, result: Result) -> Result:
    return result


def _with_arguments(cells: Cells, arguments: Mapping[Cell, object]) -> Cells:
    return replace(cells, complete=lambda work: work._replace(arguments=(arguments[work.cell],)))


def run_pass(
    context: ImageContext,
    name: str,
    task: Callable[..., Result],
    cells: Sequence[Cell],
    from_json: Callable[[Any], Result] | None = None,
    *,
    writes: Sequence[ReadableArray] = (),
    arguments: Mapping[Cell, object] | None = None,
) -> FinishedPass[Result]:
    """Run `task(cell)` for each cell that an earlier run has not done, and report progress.

    Each result is recorded as JSON, and `from_json` restores its type. `writes` are the scratch
    arrays in which a task fills its cell. With `arguments`, the task also gets its cell's.
    """
    scratch, shape = context.scratch, context.pixels.shape
    chosen = grid.as_cells(cells, shape)
    chosen = chosen if arguments is None else _with_arguments(chosen, arguments)
    records = scratch.records(name)
    work = CellPass(
        name=name, records=records, task=task, scratch=scratch, writes=writes, restore=from_json
    )
    finished = FinishedPass.of(work, context.executor, chosen, None)
    for array in writes if cells else ():
        scratch.require(array, (cell_box(cell, shape) for cell in cells))
    return finished


def sweep(
    context: ImageContext,
    task: Callable[..., Result],
    cells: Iterable[Cell],
    shape: Shape,
    side: int,
    advance: PixelCounter = events.ignore,
    arguments: Mapping[Cell, object] | None = None,
) -> Iterator[tuple[Cell, Result]]:
    """Run a pass without records on the cells of any array; yield them with their results."""
    work = CellPass(name=getattr(task, "func", task).__name__, task=task, scratch=context.scratch)
    chosen = grid.as_cells(cells, shape, side)
    chosen = chosen if arguments is None else _with_arguments(chosen, arguments)
    return ((each.cell, each.result) for each in work.run(context.executor, chosen, advance))


def read_cells(
    context: ImageContext,
    name: str,
    summarise: Callable[[Window, Box], Result],
    halo: int,
    from_json: Callable[[Any], Result] | None,
) -> Iterator[tuple[Cell, Result]]:
    """Run a pass of `summarise(window, box)` on the cells that may hold data, with their halos.

    A lazy image is computed once for all cells, and is not stored.
    """
    pixels, scratch = context.pixels, context.scratch
    if is_dask_array(pixels):
        from facetflow.tiling import overlap  # It imports Dask.

        results = overlap.summarise_boxes(pixels, sides := cell_shape(pixels.ndim), halo, summarise)
        return ((boxes.cell_index(box, sides), result) for box, result in results)
    task, records = functools.partial(_read_cell, pixels, summarise, halo), scratch.records(name)
    work = CellPass(name=name, records=records, task=task, scratch=scratch, restore=from_json)
    return ((d.cell, d.result) for d in work.run(context.executor, context.cells(grid.SIDE)))


def _read_cell(
    pixels: ReadableArray, summarise: Callable[[Window, Box], Result], halo: int, cell: Cell
) -> Result:
    box = cell_box(cell, pixels.shape)
    return summarise(Window.read(pixels, boxes.widen(box, halo, boxes.whole(pixels.shape))), box)
