"""What an operation may do with its whole input before it is computed tile by tile.

It may estimate statistics from a sample of patches. And it may make passes over the image, with
storage for what they find.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.tiling.executors import Executor, Threads
from facetflow.tiling.sampling import Found, Sampling

# From a stack of patches, with NaN for missing, to a few numbers.
Statistic: TypeAlias = Callable[[NDArray[Any]], Sequence[float]]


def _unwatched(name: str | None, pixels: int) -> Any:
    return contextlib.nullcontext(lambda pixels: None)


@dataclass(frozen=True)
class ImageContext:
    """An operation's view of its whole input: a NumPy or Dask array, or a reader of windows."""

    pixels: Any
    group: tuple[int, ...]  # Along each leading axis, how many planes are read together.
    executor: Executor = field(default_factory=lambda: Threads(1))
    may_hold_data: Callable[[Box], bool] = bool  # Spares the reading of empty cells.
    scratch: Any = None  # See `io.scratch`.
    # Given a pass's name, or None, and its pixels, this yields the function to report progress to.
    watch: Callable[[str | None, int], Any] = _unwatched

    @classmethod
    def of(cls, array: Any, scratch: Any = None) -> "ImageContext":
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

    def through(self, pixels: Any, zoom: int, filled: bool) -> "ImageContext":
        """Return the view of pixels that were computed from these, perhaps on a finer grid."""
        occupied: Any = bool if filled else functools.partial(_beneath, self.may_hold_data, zoom)
        return replace(self, pixels=pixels, may_hold_data=occupied)

    def sample(self, statistic: Statistic) -> NDArray[np.float64]:
        """Return each plane's statistic, along a last axis."""
        leading, found = self.pixels.shape[:-2], self.by_plane(statistic, Sampling())
        return np.array([found[plane] for plane in np.ndindex(leading)]).reshape(*leading, -1)

    def by_plane(
        self,
        statistic: Callable[[NDArray[Any]], Found],
        sampling: Sampling,
        planes: Iterable[tuple[int, ...]] | None = None,
    ) -> dict[tuple[int, ...], Found]:
        """Return what a function finds in the sample of each plane, or of these planes."""
        task = functools.partial(sampling.take, self.pixels, self.may_hold_data, statistic)
        leading = boxes.whole(self.pixels.shape[:-2])
        groups = boxes.cells(leading, self.group) if planes is None else map(boxes.at, planes)
        found: dict[tuple[int, ...], Found] = {}
        for results in self.executor.map(task, groups):
            found |= results
        return found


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
