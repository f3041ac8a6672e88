"""What an operation may do with its whole input before it is computed tile by tile.

It may estimate statistics from patches whose places do not depend on the chunking: each plane is
cut into fixed cells, which are visited in a fixed, scattered order until enough of them have held
data, so a mosaic that is mostly empty is searched, not missed. And it may make passes over the
image, with storage for what they find.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import dask
import numpy as np
from numpy.typing import NDArray

from facetflow import boxes
from facetflow.boxes import Box
from facetflow.tiling.executors import Executor, Threads

CELL, PATCH = 512, 64
CELLS, PATCHES = 16, 32  # How many of each a plane's sample takes.

# From a stack of patches, with NaN for missing, to a few numbers.
Statistic: TypeAlias = Callable[[NDArray[Any]], Sequence[float]]


def _unwatched(name: str | None, pixels: int) -> Any:
    return contextlib.nullcontext(lambda pixels: None)


@dataclass(frozen=True)
class Survey:
    """An operation's view of its whole input: a NumPy or Dask array, or a reader of windows."""

    pixels: Any
    group: tuple[int, ...]  # Along each leading axis, how many planes are read together.
    executor: Executor = field(default_factory=lambda: Threads(1))
    may_hold_data: Callable[[Box], bool] = bool  # Spares the reading of empty cells.
    scratch: Any = None  # See `io.scratch`.
    # Given a pass's name, or None, and its pixels, this yields the function to report progress to.
    watch: Callable[[str | None, int], Any] = _unwatched

    @classmethod
    def of(cls, array: Any, scratch: Any = None) -> "Survey":
        return cls(array, getattr(array, "chunksize", (1,) * array.ndim)[:-2], scratch=scratch)

    def map(self, task: Callable[..., Any], cells: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Yield each cell with the task's result for it, in any order."""
        return self.executor.map(functools.partial(_paired, self.scratch, task), cells)

    def once(
        self, name: str, task: Callable[..., Any], cells: Sequence[Any], extras: Any = None
    ) -> dict[Any, Any]:
        """Make a pass that a resumed job does not repeat. The results must be plain data.

        With `extras`, the task gets each cell's own as a second argument.
        """
        items = ((cell, *([extras[cell]] if extras else ())) for cell in cells)
        noted, results = functools.partial(_noted, self.scratch, name, task), {}
        each = boxes.size_of(boxes.whole(self.pixels.shape)) // max(len(cells), 1)
        with self.watch(name, each * len(cells)) as advance:
            for (cell, *_), result in self.map(noted, items):
                results[cell] = result
                advance(each)
        return results

    def through(self, pixels: Any, zoom: int, filled: bool) -> "Survey":
        """Return the view of pixels that were computed from these, perhaps on a finer grid."""
        occupied: Any = bool if filled else functools.partial(_beneath, self.may_hold_data, zoom)
        return replace(self, pixels=pixels, may_hold_data=occupied)

    def sample(self, statistic: Statistic) -> NDArray[np.float64]:
        """Return each plane's statistic, along a last axis."""
        leading = self.pixels.shape[:-2]
        task = functools.partial(_sample, self.pixels, self.may_hold_data, statistic)
        found: dict[tuple[int, ...], Sequence[float]] = {}
        for results in self.executor.map(task, boxes.cells(boxes.whole(leading), self.group)):
            found |= results
        return np.array([found[plane] for plane in np.ndindex(leading)]).reshape(*leading, -1)


def sample_plane(pixels: Any, plane: tuple[int, ...], may_hold_data: Callable[[Box], bool]) -> Any:
    """Return the patches of one plane's sample."""
    return _sample(pixels, may_hold_data, np.asarray, boxes.at(plane))[plane]  # type: ignore[arg-type]


def read_plane(pixels: Any, box: Box) -> NDArray[Any]:
    """Return the values in a box that lies in one plane."""
    return boxes.plane_of(np.asarray(pixels[box]))


def _paired(scratch: Any, task: Callable[..., Any], cell: Any) -> tuple[Any, Any]:
    scratch.confirm()
    return cell, task(cell)


def _noted(scratch: Any, name: str, task: Callable[..., Any], item: tuple[Any, ...]) -> Any:
    key = "/".join([name.replace(" ", "-"), *map(str, item[0])])
    if not (found := scratch.recall(key)):
        found = [task(*item)]
        scratch.note(key, *found)
    return found[0]


def _beneath(may_hold_data: Callable[[Box], bool], zoom: int, box: Box) -> bool:
    return may_hold_data(boxes.coarsened(box, zoom))


def _sample(
    pixels: Any, may_hold_data: Callable[[Box], bool], statistic: Statistic, group: Box
) -> dict[tuple[int, ...], Any]:
    planes = list(np.ndindex(boxes.shape_of(group)))
    samples: dict[tuple[int, ...], list[list[NDArray[Any]]]] = {plane: [] for plane in planes}
    cells = ((*group, *cell) for cell in _scattered(pixels.shape[-2:], CELL))
    for values in _read(pixels, filter(may_hold_data, cells)):
        for plane, sample in samples.items():
            if len(sample) < CELLS and (patches := _patches(values[plane])):
                sample.append(patches)
                # A patch that is not chosen now never will be.
                kept = {id(patch) for patch in _in_turns(sample)}
                sample[:] = [[patch for patch in each if id(patch) in kept] for each in sample]
        if all(len(sample) == CELLS for sample in samples.values()):
            break
    results = {}
    for plane, sample in samples.items():
        patches = _in_turns(sample)
        stack = np.full((max(len(patches), 1), PATCH, PATCH), np.nan, pixels.dtype)
        for place, patch in zip(stack, patches, strict=False):
            place[: patch.shape[0], : patch.shape[1]] = patch
        results[tuple(np.add(boxes.corner_of(group), plane).astype(int))] = statistic(stack)
    return results


def _scattered(shape: Sequence[int], side: int) -> Iterator[Box]:
    """Yield the cells of a grid in an order of which any beginning is spread over all of it."""
    down, across = boxes.counts(shape, (side, side))
    row, column = np.divmod(np.arange(down * across), across)
    # The two-dimensional analogue of the golden ratio gives a dither without clumps.
    for index in np.argsort((row * 0.7548776662 + column * 0.5698402910) % 1, kind="stable"):
        top, left = int(row[index]) * side, int(column[index]) * side
        yield slice(top, min(top + side, shape[0])), slice(left, min(left + side, shape[1]))


def _read(pixels: Any, cells: Iterator[Box]) -> Iterator[NDArray[Any]]:
    if not dask.is_dask_collection(pixels):
        yield from (pixels[cell] for cell in cells)
    while batch := list(itertools.islice(cells, CELLS)):
        yield from dask.compute(*(pixels[cell] for cell in batch))


def _patches(cell: NDArray[Any]) -> list[NDArray[Any]]:
    """Return copies of a cell's patches that hold data, the well-filled ones first."""
    patches = [cell[box] for box in _scattered(cell.shape, PATCH)]
    counts = [np.isfinite(patch).sum() for patch in patches]
    order = sorted(range(len(patches)), key=lambda k: counts[k] < PATCH * PATCH // 4)
    return [patches[k].copy() for k in order if counts[k]][:PATCHES]


def _in_turns(sample: list[list[NDArray[Any]]]) -> list[NDArray[Any]]:
    """Take each cell's first patch, then each one's second, and so on."""
    turns = itertools.chain.from_iterable(itertools.zip_longest(*sample))
    return [patch for patch in turns if patch is not None][:PATCHES]
