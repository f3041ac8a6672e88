"""Passes over the cells of an image, whose records and arrays are in scratch storage.

A task takes a section of cells, combines their results, and leaves one record.
"""

import contextlib
import hashlib
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeAlias, cast

import numpy as np

from facetflow import events
from facetflow.outofcore.cells import Cell, cell_shape
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, ReadableArray, Window, nonzero_indices
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.tiling.context import ImageContext, Scratch
from facetflow.tiling.executors import Executor, Item, PixelCounter, Result, report_pixels
from facetflow.tiling.passes import MOST_CELLS, Cells, Checksums, Done, Pass, Work
from facetflow.tiling.sections import CellReader, cells_in, sections_of

Arguments: TypeAlias = Callable[[Cell], object]  # Gives a task what it must know of its own cell.
# Takes a section's cells with their results, and returns what JSON holds.
Combine: TypeAlias = Callable[[Iterable[tuple[Cell, Item]]], Result]
Listed: TypeAlias = list[tuple[Cell, list[float]]]
# If there are enough cells. Summaries cost little beside decoding, which small sections repeat.
SECTIONS_PER_WORKER, SUMMARIES_PER_WORKER = 8, 2
SECTIONS_PER_TASK = 4  # At most, if they are as large as their pass allows.


def _drop(results: Iterable[object]) -> None:
    for _ in results:
        pass


@dataclass(frozen=True, kw_only=True)
class SectionPass(Pass[Result]):
    """A section's arguments are its cells, and for each of those what else the task takes."""

    task: Callable[..., object]  # It takes a cell, its window if any, and its argument if any.
    combine: Combine[object, Result]
    reader: CellReader | None
    scratch: Scratch
    writes: Sequence[ReadableArray] = ()  # The scratch arrays in which the task fills its cell.
    written: Shape = ()  # A cell's shape in those.

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[Result, Checksums]]:
        return ((self.combine(self._results(work)), self.stored(work)) for work in batch)

    def _results(self, work: Work) -> Iterator[tuple[Cell, object]]:
        cells, *others = work.arguments
        windows = [self.reader.windows(cells)] if self.reader else []
        for cell, *arguments in zip(cells, *windows, *others, strict=True):
            yield cell, self.task(cell, *arguments)
            report_pixels(0)  # A job that is cancelled stops here.

    def written_boxes(self, cells: Iterable[Cell]) -> Iterator[Box]:
        return (boxes.cell_at(c, self.written, a.shape) for a in self.writes[:1] for c in cells)

    def stored(self, work: Work) -> Checksums:
        parts = self.written_boxes(work.arguments[0])
        checksums = [self.scratch.checksum(self.writes, box) for box in parts]
        return (zlib.crc32(repr(checksums).encode()),)


@dataclass(frozen=True)
class FinishedPass(Generic[Result]):
    results: list[Result]  # Of its sections, in their order.
    digest: str  # A hash of all that its arrays hold in its cells.
    _pass: SectionPass[Result]
    _sections: Cells

    def digest_after_changes(self, executor: Executor) -> str:
        """Make the records match the arrays again, once a solver has changed those in place."""
        batches = replace(self._pass, batches_per_worker=1).batches(executor, self._sections)
        return _digest(sorted(d for done in executor.map(self._pass.renew, batches) for d in done))


def _digest(sections: Iterable[Done[Result]]) -> str:
    return hashlib.sha256(repr([each.checksums for each in sections]).encode()).hexdigest()


def run_pass(
    context: ImageContext,
    name: str,
    task: Callable[..., Item],
    is_chosen: BoolArray,
    combine: Combine[Item, Result] = _drop,  # type: ignore[assignment]
    *,
    halo: int | None = None,
    writes: Sequence[ReadableArray] = (),
    arguments: Arguments | None = None,
    most_cells: int = MOST_CELLS,
    size: Shape = (),
    written: Shape = (),
) -> FinishedPass[Result]:
    """Run `task(cell)` for the chosen cells that an earlier run has not done, and report progress.

    With a `halo`, the task also gets the image's window around its cell, and with `arguments` its
    cell's. `writes` are the scratch arrays in which it fills its cell. A cell's rows and columns
    are `size` in the image and `written` in those arrays, where they are not the usual ones.
    """
    cells = _cells(context, is_chosen, size)
    least = SECTIONS_PER_WORKER * context.executor.expected_workers
    sections = _sections(context, name, cells, halo, most_cells, least, arguments)
    work = _section_pass(context, name, task, combine, halo, cells.size, sections)
    work = replace(work, most_pixels=SECTIONS_PER_TASK * most_cells * math.prod(cells.size))
    work = replace(work, writes=writes, written=_cells(context, is_chosen, written).size)
    done = sorted(work.run(context.executor, sections))
    for array in writes:
        context.scratch.require(array, work.written_boxes(nonzero_indices(is_chosen)))
    return FinishedPass([each.result for each in done], _digest(done), work, sections)


def listed(results: Iterable[tuple[Cell, Sequence[float]]]) -> Listed:
    """Combine a section whose cells each return a few numbers, without those that are all 0."""
    return [(cell, list(numbers)) for cell, numbers in results if any(numbers)]


def enter_in_table(done: FinishedPass[Listed], table: np.ndarray) -> None:
    """Put the numbers of each cell into a table of zeros, along its last axis."""
    for cell, numbers in (each for section in done.results for each in section):
        table[*cell] = numbers


def summarise_cells(
    context: ImageContext,
    name: str,
    summarise: Callable[[Cell, Window], Item],
    is_chosen: BoolArray,
    combine: Combine[Item, Result],
    halo: int,
    layout: str = "",
) -> Iterator[tuple[Index, Result]]:
    """Like `run_pass`, but yield each section with its result as soon as those before it have come.

    A lazy image is computed once for all of its cells, and is not stored. Each is then a section.
    Records that were written with another `layout` of the results are not used.
    """
    if is_dask_array(pixels := context.pixels):
        from facetflow.tiling import overlap  # It imports Dask.

        sides = cell_shape(len(pixels.shape))

        def of_cell(window: Window, box: Box) -> Result:
            cell, outer = boxes.cell_index(box, sides), boxes.widen(box, halo, window.box)
            return combine([(cell, summarise(cell, Window(outer, window[outer])))])

        found = overlap.summarise_boxes(pixels, sides, halo, of_cell)
        by_cell = {boxes.cell_index(box, sides): result for box, result in found}
        yield from sorted(by_cell.items())
        return
    workers = context.executor.expected_workers
    least = SUMMARIES_PER_WORKER * workers if workers > 1 else 1
    cells = _cells(context, is_chosen)
    sections = _sections(context, name, cells, halo, MOST_CELLS, least, None)
    work = _section_pass(context, name, summarise, combine, halo, cells.size, sections)
    work = replace(work, recipe=work.recipe + layout)
    waiting, order = dict[Cell, Result](), nonzero_indices(sections.is_chosen)
    expected = next(order, None)
    for done in work.run(context.executor, sections):
        waiting[done.cell] = done.result
        while expected is not None and expected in waiting:
            yield expected, waiting.pop(expected)
            expected = next(order, None)


def _cells(context: ImageContext, is_chosen: BoolArray, size: Shape = ()) -> Cells:
    shape = context.pixels.shape
    return Cells(shape, boxes.padded(size or cell_shape(2), len(shape), 1), is_chosen)


def _sections(
    context: ImageContext,
    name: str,
    cells: Cells,
    halo: int | None,
    most_cells: int,
    least_sections: int,
    arguments: Arguments | None,
) -> Cells:
    """Return a pass's sections. A resumed job keeps their shape, whatever its workers."""
    key = f"sections-{name.replace(' ', '-')}"
    section: Shape = ()
    with contextlib.suppress(KeyError):
        section = tuple(cast(list[int], context.scratch.load(key)))
    if not section:
        reader = _reader(context, halo, cells.size) or CellReader(context.pixels, (), cells.size, 0)
        context.scratch.save(
            key, section := reader.best_section(cells.is_chosen, most_cells, least_sections)
        )

    def complete(work: Work) -> Work:
        own = cells_in(cells, work.box)
        others = [list(map(arguments, own))] if arguments else []
        return Work(work.cell, work.box, (own, *others), made_from=(len(own),))

    return replace(sections_of(cells, section), complete=complete)


def _reader(context: ImageContext, halo: int | None, cell: Shape) -> CellReader | None:
    if halo is None:
        return None
    return CellReader(context.pixels, context.chunks, cell, halo, context.reads_ahead)


def _section_pass(
    context: ImageContext,
    name: str,
    task: Callable[..., Item],
    combine: Combine[Item, Result],
    halo: int | None,
    cell: Shape,
    sections: Cells,
) -> SectionPass[Result]:
    return SectionPass(
        name=name,
        records=context.scratch.records(name),
        recipe=f"sections of {sections.size}",
        task=task,
        combine=cast(Combine[object, Result], combine),
        reader=_reader(context, halo, cell),
        scratch=context.scratch,
    )


@dataclass(frozen=True, kw_only=True)
class _Sweep(Pass[Result]):
    task: Callable[..., Result]
    batches_per_worker: int = 2  # A solver makes many short sweeps.

    def compute(self, batch: Sequence[Work]) -> Iterator[tuple[Result, Checksums]]:
        return ((self.task(work.cell, *work.arguments), ()) for work in batch)


def sweep(
    context: ImageContext,
    task: Callable[..., Result],
    cells: Cells,
    advance: PixelCounter = events.ignore,
    arguments: Arguments | None = None,
) -> Iterator[tuple[Cell, Result]]:
    """Run a pass without records on the cells of any array; yield them with their results."""
    work = _Sweep(name=getattr(task, "func", task).__name__, task=task)
    if arguments:
        cells = replace(cells, complete=lambda w: w._replace(arguments=(arguments(w.cell),)))
    return ((each.cell, each.result) for each in work.run(context.executor, cells, advance))
