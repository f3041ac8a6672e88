"""A pass runs a task on some cells of a grid, in batches, and can be resumed.

Tiles, a solver's sweeps, the levels of a pyramid and the encoding of a TIFF are all passes. Each
cell that is done gets a record with its result, and with a checksum of what it was made from and of
what it wrote. A resumed pass skips a cell only if these still have that checksum.
"""

import contextlib
import itertools
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, cast

import numpy as np

from facetflow import events
from facetflow.errors import JobError
from facetflow.raster import boxes
from facetflow.raster.arrays import BoolArray, nonzero_indices
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.tiling.executors import Executor, Item, PixelCounter, Result, report_pixels
from facetflow.tiling.write_behind import writing_behind

Checksums: TypeAlias = tuple[int, ...]
MOST_CELLS = 256  # In a batch.
MANY_WORKERS = 125  # Beyond these, more workers share the same number of batches.


class Records(Protocol):
    """Small values that JSON can hold, which a resumed job finds again."""

    def save(self, key: str, value: object) -> None: ...

    def load(self, key: str) -> object:
        """Return a value that was saved, or raise `KeyError` if it is absent or damaged."""

    def names(self) -> Iterator[str]:
        """Yield the keys."""


class Work(NamedTuple):
    """One cell of a pass."""

    cell: Index  # Its place in the grid.
    box: Box
    arguments: tuple[Any, ...] = ()  # For the task.
    made_from: Checksums = ()  # Of its inputs, if those can differ between runs.


class Done(NamedTuple, Generic[Result]):
    cell: Index
    result: Result
    checksums: Checksums  # Of what it wrote.


@dataclass(frozen=True)
class Cells:
    """Some cells of a regular grid over an array. They take a byte each until they are listed."""

    shape: Shape  # Of the array.
    size: Shape  # Of a cell.
    is_chosen: BoolArray
    complete: Callable[[Work], Work] = lambda work: work  # Adds `arguments` or `made_from`.

    @classmethod
    def all_of(cls, shape: Shape, size: Shape) -> "Cells":
        return cls(shape, size, np.ones(boxes.cell_counts(shape, size), bool))

    def __len__(self) -> int:
        return int(self.is_chosen.sum())

    def __iter__(self) -> Iterator[Work]:
        for cell in nonzero_indices(self.is_chosen):
            yield self.complete(Work(cell, boxes.cell_at(cell, self.size, self.shape)))

    def only(self, mask: BoolArray) -> "Cells":
        return replace(self, is_chosen=self.is_chosen & mask)

    @property
    def pixels(self) -> int:
        total: np.ndarray = self.is_chosen
        for length, side in zip(self.shape[::-1], self.size[::-1], strict=True):
            total = total.sum(-1) * side - total[..., -1:].sum(-1) * (-length % side)
        return int(total)


def batched(items: Iterable[Item], size: int | Callable[[], int] = 16) -> Iterator[list[Item]]:
    """A function is asked for the size of each batch, as workers may have joined since the last."""
    queue = iter(items)
    while batch := list(itertools.islice(queue, size() if callable(size) else size)):
        yield batch


@dataclass(frozen=True, kw_only=True)
class Pass(ABC, Generic[Result]):
    """A subclass says how a cell is computed. It is sent to the workers with each batch."""

    name: str  # The stage that the progress shows.
    records: Records | None = None  # None if no later run may keep its cells.
    recipe: str = ""  # All else that decides what it writes.
    # More batches even out the workers' shares, and fewer spare a cluster's scheduler.
    batches_per_worker: int = 8
    most_pixels: int = 2**28  # In a batch.

    @abstractmethod
    def compute(self, batch: Sequence[Work]) -> Iterable[tuple[Result, Checksums]]:
        """Write each cell in turn, and yield its result, which JSON must hold, and checksums."""

    def stored(self, work: Work) -> Checksums:
        """Return the checksums of what is stored for a cell. `JobError` says that it is damaged."""
        return ()

    def flush(self, done: Sequence[Done[Result]]) -> None:
        """Wait until these cells are on the disk. Their records need not be."""

    def from_json(self, saved: Any) -> Result:  # noqa: ANN401
        return cast(Result, saved)

    def run(
        self, executor: Executor, cells: Cells, advance: PixelCounter | None = None
    ) -> Iterator[Done[Result]]:
        """Yield each cell, kept or computed, in any order. `advance` replaces its own progress."""
        is_open = np.ones(cells.is_chosen.shape, bool)
        is_silent = advance or not len(cells)
        stage = contextlib.nullcontext(advance) if is_silent else None
        with stage or events.track(self.name, cells.pixels) as count:
            recorded = self.batches(executor, cells.only(self.recorded(is_open.shape)))
            for done in self.keep(executor, recorded, count or events.ignore):
                is_open[done.cell] = False
                yield done
            remaining = self.batches(executor, cells.only(is_open))
            yield from self.do(executor, remaining, count or events.ignore)

    def batch_count(self, workers: int) -> int:
        """Return how many batches to aim for. The workers of a large cluster get fewer each."""
        return max(workers, self.batches_per_worker * min(workers, MANY_WORKERS))

    def batches(self, executor: Executor, cells: Cells) -> Iterator[list[Work]]:
        """Cut each batch when it is needed, for the workers that there are by then."""
        count, most = len(cells), min(MOST_CELLS, self.most_pixels // math.prod(cells.size))

        def size() -> int:
            share = boxes.ceil_div(count, self.batch_count(executor.expected_workers))
            return max(1, min(most, share))

        return batched(cells, size)

    def recorded(self, counts: Shape) -> BoolArray:
        """Mark the cells of a grid that have a record, whether or not it still matches."""
        marks = np.zeros(counts, bool)
        for name in self.records.names() if self.records else ():
            with contextlib.suppress(ValueError):  # Such as a file browser's own file.
                marks.flat[np.ravel_multi_index(tuple(map(int, name.split("/"))), counts)] = True
        return marks

    def keep(
        self, executor: Executor, batches: Iterable[Collection[Work]], advance: PixelCounter
    ) -> Iterator[Done[Result]]:
        """Yield the cells that match their records."""
        return itertools.chain.from_iterable(executor.map(self._keep, batches, advance))

    def do(
        self, executor: Executor, batches: Iterable[Sequence[Work]], advance: PixelCounter
    ) -> Iterator[Done[Result]]:
        """Compute and record the cells, and yield them once they are on the disk."""
        return itertools.chain.from_iterable(executor.map(self._do, batches, advance))

    def record(self, work: Work, result: Result, checksums: Checksums) -> Done[Result]:
        if self.records:
            self.records.save(_key(work), [result, self._checksum(work, checksums)])
        return Done(work.cell, result, checksums)

    def renew(self, batch: Sequence[Work]) -> list[Done[Result]]:
        """Make the cells' records match what is stored for them now, and keep their results."""
        done = []
        for work in batch if self.records else ():
            with contextlib.suppress(KeyError):  # A later run then computes the cell again.
                result, _ = cast(list[Result], cast(Records, self.records).load(_key(work)))
                done.append(self.record(work, result, self.stored(work)))
        return done

    def _checksum(self, work: Work, checksums: Checksums) -> int:
        return zlib.crc32(repr((self.recipe, work.made_from, checksums)).encode())

    def _find(self, work: Work) -> Done[Result] | None:
        if not self.records:
            return None
        try:
            result, recorded = cast(list[object], self.records.load(_key(work)))
            checksums = self.stored(work)
        except (KeyError, JobError):
            return None
        if recorded != self._checksum(work, checksums):
            return None
        report_pixels(boxes.size_of(work.box))
        return Done(work.cell, self.from_json(result), checksums)

    @property
    def waits_for_a_server(self) -> bool:
        """Whether one cell's writes are worth making at once."""
        return False

    def _keep(self, batch: Collection[Work]) -> list[Done[Result]]:
        self.flush(done := list(filter(None, map(self._find, batch))))
        return done

    def _do(self, batch: Sequence[Work]) -> list[Done[Result]]:
        """A task that is repeated, as its worker was lost, skips what its first attempt did."""
        done = list(filter(None, itertools.takewhile(bool, map(self._find, batch))))
        if len(rest := batch[len(done) :]) == 1 and not self.waits_for_a_server:
            (outcome,) = self.compute(rest)  # Threads would only take time to start.
            self.record(rest[0], *outcome)
            report_pixels(boxes.size_of(rest[0].box))
            self.flush(done := [*done, Done(rest[0].cell, *outcome)])
            return done
        # Other threads write and wait for the disk, so that this one goes on computing.
        with ThreadPoolExecutor(1) as disk, writing_behind() as writer:
            flush, flushed = disk.submit(self.flush, done[:]), len(done)
            for work, outcome in zip(rest, self.compute(rest), strict=True):
                done.append(Done(work.cell, *outcome))
                stored = writer.later(partial(self.record, work, *outcome))
                report_pixels(boxes.size_of(work.box))
                if flush.done():
                    flush.result()
                    flush, flushed = (
                        disk.submit(self._flush_after, stored, done[flushed:]),
                        len(done),
                    )
            writer.wait()
            self.flush(done[flushed:])
            flush.result()
        return done

    def _flush_after(self, stored: Future[None], done: Sequence[Done[Result]]) -> None:
        stored.result()
        self.flush(done)


def _key(work: Work) -> str:
    return "/".join(map(str, work.cell))
