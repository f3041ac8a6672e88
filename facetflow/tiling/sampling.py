"""Take a bounded sample of patches from each plane, at places that do not depend on the chunking.

Each plane is cut into fixed cells, which are visited in a fixed, scattered order until enough of
them have held data. So a mosaic that is mostly empty is searched, not missed.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
import numpy as np
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.raster.boxes import Box

CELL, PATCH = 512, 64
CELLS = 16  # How many a plane's sample takes.
LEAST_CHANGES = 8  # A patch in which fewer neighbours differ counts as constant.

Found = TypeVar("Found")


@dataclass(frozen=True)
class Sampling:
    """How many patches a plane's sample takes, and whether constant ones count as empty."""

    patches: int = 32
    skip_constant: bool = False

    def take(
        self,
        pixels: Any,
        may_hold_data: Callable[[Box], bool],
        statistic: Callable[[NDArray[Any]], Found],
        group: Box,
    ) -> dict[tuple[int, ...], Found]:
        """Return, for each plane of a group, a statistic of its patches, with NaN for missing."""
        planes = list(np.ndindex(boxes.shape_of(group)))
        samples: dict[tuple[int, ...], list[list[NDArray[Any]]]] = {plane: [] for plane in planes}
        cells = ((*group, *cell) for cell in _scattered(pixels.shape[-2:], CELL))
        for values in _read(pixels, filter(may_hold_data, cells)):
            for plane, sample in samples.items():
                if len(sample) < CELLS and (patches := self._patches(values[plane])):
                    # A patch that is not chosen now never will be.
                    kept = {id(patch) for patch in self._in_turns([*sample, patches])}
                    sample[:] = [[patch for patch in each if id(patch) in kept] for each in sample]
                    sample.append([patch.copy() for patch in patches if id(patch) in kept])
            if all(len(sample) == CELLS for sample in samples.values()):
                break
        results = {}
        for plane, sample in samples.items():
            patches = self._in_turns(sample)
            stack = np.full((max(len(patches), 1), PATCH, PATCH), np.nan, pixels.dtype)
            for place, patch in zip(stack, patches, strict=False):
                place[: patch.shape[0], : patch.shape[1]] = patch
            results[tuple(np.add(boxes.corner_of(group), plane).astype(int).tolist())] = statistic(
                stack
            )
        return results

    def _patches(self, cell: NDArray[Any]) -> list[NDArray[Any]]:
        """Return a cell's patches that hold data, the well-filled ones first."""
        counts = _count_by_patch(np.isfinite(cell))
        if self.skip_constant:
            changes = np.zeros(cell.shape, bool)
            for here, before, found in (
                (cell[1:], cell[:-1], changes[1:]),
                (cell[:, 1:], cell[:, :-1], changes[:, 1:]),
            ):
                found |= (here < before) | (here > before)
            counts[_count_by_patch(changes) < LEAST_CHANGES] = 0
        order = _scattered_order(*counts.shape)
        order = order[np.argsort(counts.flat[order] < PATCH * PATCH // 4, kind="stable")]
        corners = PATCH * np.transpose(np.divmod(order[counts.flat[order] > 0], counts.shape[1]))
        return [cell[r : r + PATCH, c : c + PATCH] for r, c in corners[: self.patches].tolist()]

    def _in_turns(self, sample: list[list[NDArray[Any]]]) -> list[NDArray[Any]]:
        """Take each cell's first patch, then each one's second, and so on."""
        turns = itertools.chain.from_iterable(itertools.zip_longest(*sample))
        return [patch for patch in turns if patch is not None][: self.patches]


def sample_plane(
    pixels: Any, plane: tuple[int, ...], may_hold_data: Callable[[Box], bool]
) -> NDArray[Any]:
    """Return the patches of one plane's sample."""
    return Sampling().take(pixels, may_hold_data, np.asarray, boxes.at(plane))[plane]


def _count_by_patch(marked: NDArray[np.bool_]) -> NDArray[np.intp]:
    down, across = boxes.counts(marked.shape, (PATCH, PATCH))
    padded = np.zeros((down * PATCH, across * PATCH), np.uint8)
    padded[: marked.shape[0], : marked.shape[1]] = marked
    by_column = padded.reshape(down, PATCH, -1).sum(1, dtype=np.uint8)
    return by_column.reshape(down, across, PATCH).sum(2, dtype=np.intp)


def _scattered(shape: Sequence[int], side: int) -> Iterator[Box]:
    """Yield the cells of a grid in an order of which any beginning is spread over all of it."""
    down, across = boxes.counts(shape, (side, side))
    for index in _scattered_order(down, across):
        top, left = (side * each for each in divmod(int(index), across))
        yield slice(top, min(top + side, shape[0])), slice(left, min(left + side, shape[1]))


def _scattered_order(down: int, across: int) -> NDArray[np.intp]:
    row, column = np.divmod(np.arange(down * across), across)
    # The two-dimensional analogue of the golden ratio gives a dither without clumps.
    return np.argsort((row * 0.7548776662 + column * 0.5698402910) % 1, kind="stable")


def _read(pixels: Any, cells: Iterator[Box]) -> Iterator[NDArray[Any]]:
    if not dask.is_dask_collection(pixels):
        yield from (pixels[cell] for cell in cells)
    while batch := list(itertools.islice(cells, CELLS)):
        yield from dask.compute(*(pixels[cell] for cell in batch))
