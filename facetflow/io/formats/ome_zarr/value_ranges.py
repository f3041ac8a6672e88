"""The lowest and highest value of each channel, gathered from the tasks that read an array."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from facetflow.io.checksums import ABSENT
from facetflow.io.store.manifest import ArrayChecksums
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster.boxes import Box, Index
from facetflow.raster.packing import Packing
from facetflow.tiling.executors import Executor


class ValueRange(NamedTuple):
    channel: int
    low: float
    high: float


@dataclass(frozen=True)
class RangeFinder:
    """Finds the range of the stored numbers that are not missing, as viewers show those."""

    nodata: tuple[float, ...]
    channel_axis: int | None

    def __call__(self, box: Box, stored: np.ndarray) -> list[ValueRange]:
        axis, packing = self.channel_axis, Packing(self.nodata)
        ends = self._ends(packing.unpack(stored) if self.nodata else stored)
        if np.isinf(ends).any():  # Only then is a pass to take those out worth its time.
            ends = self._ends(packing.unpack(stored))
        found = enumerate(ends.T.tolist(), 0 if axis is None else box[axis].start)
        return [ValueRange(k, low, high) for k, (low, high) in found if low <= high]

    def _ends(self, values: np.ndarray) -> np.ndarray:
        """Return the channels' lows and highs. No zero is negative, as tasks end in any order."""
        others = tuple(each for each in range(values.ndim) if each != self.channel_axis)
        ends = [np.ravel(each.reduce(values, others)) for each in (np.fmin, np.fmax)]
        return np.array(ends, np.float64) + 0.0


class ChannelRanges:
    """The ranges so far. A channel without any value has none."""

    def __init__(self, finder: RangeFinder, written: ArrayChecksums) -> None:
        """Begin with the fill value, in the channels of which some object is not stored."""
        self.finder, self._written = finder, written
        self.by_channel: dict[int, tuple[float, float]] = {}
        array, axis = written.array, finder.channel_axis
        others = tuple(each for each in range(len(array.shape)) if each != axis)
        for number in np.flatnonzero((written.values == ABSENT).any(others)):
            box = array.object_box(
                tuple(int(number) * (k == axis) for k in range(len(array.shape)))
            )
            shape = [each.stop - each.start if k == axis else 1 for k, each in enumerate(box)]
            self.add(finder(box, np.full(shape, array.metadata.fill_value, array.dtype)))

    def add(self, ranges: Iterable[ValueRange]) -> None:
        for channel, low, high in ranges:
            lowest, highest = self.by_channel.get(channel, (low, high))
            self.by_channel[channel] = min(low, lowest), max(high, highest)

    def read_all(self, executor: Executor) -> None:
        """Read the array in tasks, for an image so small that no coarser level is made from it."""
        task = functools.partial(_ranges_in, self._written.array, self.finder)
        for ranges in executor.map(task, (index for index, _ in self._written.stored())):
            self.add(ranges)


def _ranges_in(array: ZarrArray, finder: RangeFinder, index: Index) -> list[ValueRange]:
    box = array.object_box(index)
    return finder(box, array[box])
