"""A pass runs one task for each cell, and keeps a note of it, so that a resumed job can skip it.

A note holds the task's result, and a checksum of what it wrote to scratch storage. It counts only
while that checksum matches.
"""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar, cast

from facetflow import events
from facetflow.errors import JobError
from facetflow.outofcore.cells import Cell, cell_box, cell_shape, occupied_cells
from facetflow.raster import boxes
from facetflow.raster.arrays import JsonObject, ReadableArray, Window
from facetflow.raster.boxes import Box
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.tiling.context import ImageContext, Scratch

Result = TypeVar("Result")


class _Note(NamedTuple):
    result: object
    checksum: int


class _Outcome(NamedTuple):
    cell: Cell
    note: _Note
    is_new: bool


@dataclass(frozen=True)
class _Notes:
    """The notes of one pass, as its tasks use them."""

    scratch: Scratch
    name: str
    writes: Sequence[ReadableArray]

    def load_or_run(
        self,
        task: Callable[..., object],
        from_json: Callable[[object], object],
        item: tuple[Cell, tuple[object, ...]],
    ) -> _Outcome:
        cell, arguments = item
        if note := self._load(cell):
            return _Outcome(cell, _Note(from_json(note.result), note.checksum), is_new=False)
        return self.save((cell, task(cell, *arguments)))

    def save(self, item: tuple[Cell, object]) -> _Outcome:
        cell, result = item
        note = _Note(result, self._checksum(cell))
        self.scratch.save(self._key(cell), note._asdict())
        return _Outcome(cell, note, is_new=True)

    def _load(self, cell: Cell) -> _Note | None:
        try:
            saved = self.scratch.load(self._key(cell))
            checksum = self._checksum(cell)
        except (KeyError, JobError):
            return None
        has_checksum = isinstance(saved, dict) and "checksum" in saved  # Not in result format 1.
        note = _Note(**cast(JsonObject, saved)) if has_checksum else _Note(saved, checksum)
        return note if note.checksum == checksum else None

    def _checksum(self, cell: Cell) -> int:
        box = cell_box(cell, self.writes[0].shape) if self.writes else ()
        return self.scratch.checksum(self.writes, box)

    def _key(self, cell: Cell) -> str:
        return "/".join([self.name.replace(" ", "-"), *map(str, cell)])


@dataclass
class FinishedPass(Generic[Result]):
    _context: ImageContext
    _notes: _Notes
    results: dict[Cell, Result] = field(default_factory=dict)
    ran_a_task: bool = False
    _checksums: dict[Cell, int] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        """A hash of all that the pass's arrays hold in its cells."""
        return hashlib.sha256(repr(sorted(self._checksums.items())).encode()).hexdigest()

    def accept_changes(self) -> None:
        """Make the notes match the arrays again, after a solver has changed them in place."""
        for cell, note, _ in self._context.executor.map(self._notes.save, self.results.items()):
            self._checksums[cell] = note.checksum


def run_pass(
    context: ImageContext,
    name: str,
    task: Callable[..., Result],
    cells: Sequence[Cell],
    from_json: Callable[[Any], Result] = lambda saved: saved,
    *,
    writes: Sequence[ReadableArray] = (),
    arguments: Mapping[Cell, object] | None = None,
) -> FinishedPass[Result]:
    """Run `task(cell)` for each cell that has no valid note, and report progress.

    Each result is saved as JSON under the pass's name, which therefore must not change between
    versions; `from_json` restores its type. `writes` are the scratch arrays in which a task fills
    its cell. With `arguments`, the task also gets its cell's.
    """
    notes = _Notes(context.scratch, name, writes)
    finished = FinishedPass[Result](context, notes)
    if not cells:
        return finished
    items = ((cell, () if arguments is None else (arguments[cell],)) for cell in cells)
    checkpointed = functools.partial(notes.load_or_run, task, from_json)
    pixels = {cell: boxes.size_of(cell_box(cell, context.pixels.shape)) for cell in cells}
    with events.track(name, sum(pixels.values())) as advance:
        for cell, note, is_new in context.executor.map(checkpointed, items):
            finished.ran_a_task |= is_new
            finished.results[cell] = cast(Result, note.result)
            finished._checksums[cell] = note.checksum
            advance(pixels[cell])
    for array in writes:
        context.scratch.require(array, (cell_box(cell, array.shape) for cell in cells))
    return finished


def read_cells(
    context: ImageContext,
    name: str,
    summarise: Callable[[Window, Box], Result],
    halo: int,
    from_json: Callable[[Any], Result],
) -> dict[Cell, Result]:
    """Run a pass of `summarise(window, box)` on the cells that may hold data, with their halos.

    A lazy image is computed once for all cells, and is not stored.
    """
    pixels = context.pixels
    if not is_dask_array(pixels):
        task = functools.partial(_read_cell, pixels, summarise, halo)
        cells = occupied_cells(pixels.shape, context.occupancy)
        return run_pass(context, name, task, cells, from_json).results
    from facetflow.tiling import overlap  # It imports Dask.

    sides = cell_shape(pixels.ndim)
    results = overlap.summarise_boxes(pixels, sides, halo, summarise)
    return {boxes.cell_index(box, sides): result for box, result in results}


def _read_cell(
    pixels: ReadableArray, summarise: Callable[[Window, Box], Result], halo: int, cell: Cell
) -> Result:
    box = cell_box(cell, pixels.shape)
    return summarise(Window.read(pixels, boxes.widen(box, halo, boxes.whole(pixels.shape))), box)
