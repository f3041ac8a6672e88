"""What an operation can use to look at its whole input, before it is computed tile by tile."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from facetflow.raster import boxes
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.arrays import FloatArray, ReadableArray, WritableArray
from facetflow.raster.boxes import Box, Index, Shape
from facetflow.raster.occupancy import Occupancy
from facetflow.raster.parts import Parts
from facetflow.tiling.executors import CallingThread, Executor
from facetflow.tiling.passes import Cells, Records
from facetflow.tiling.sampling import Estimate, Sampling, Slabs


class Scratch(Protocol):
    """Temporary storage that all tasks share, and that a resumed job finds again."""

    def array(
        self, name: str, shape: Shape, dtype: DTypeLike, chunk: Shape, fill: float = 0
    ) -> WritableArray:
        """Open an array, or create it full of `fill`. `chunk` is for its last axes."""

    def checksum(self, arrays: Sequence[ReadableArray], box: Box) -> int:
        """Return a checksum of what these arrays hold in a box, all of which was written.

        Raise `JobError` if some of it is damaged or lost.
        """

    def require(self, array: ReadableArray, written: Iterable[Box]) -> None:
        """Declare these boxes written, so that an absent chunk there is an error, and not zeros."""

    def for_step(self, number: int) -> "Scratch":
        """Return the part that belongs to one step of a pipeline."""

    def records(self, name: str) -> Records | None:
        """Return where a pass records its cells, if a later run can find them."""

    def save(self, key: str, value: object) -> None:
        """Keep a small value that JSON can hold."""

    def load(self, key: str) -> object:
        """Return a value that was saved, or raise `KeyError` if it is absent or damaged."""

    def discard(self, prefix: str, executor: Executor | None = None) -> None:
        """Delete the arrays whose names start like this; with an executor, by its workers."""


class MemoryScratch(Scratch):
    """NumPy arrays, for an image that is in memory anyway. Nothing is kept for a later run."""

    def array(
        self, name: str, shape: Shape, dtype: DTypeLike, chunk: Shape, fill: float = 0
    ) -> np.ndarray:
        return np.full(shape, fill, dtype) if fill else np.zeros(shape, dtype)

    def checksum(self, arrays: Sequence[ReadableArray], box: Box) -> int:
        return 0

    def for_step(self, number: int) -> Scratch:
        return self

    def load(self, key: str) -> object:
        raise KeyError(key)


@dataclass(frozen=True)
class NeededArea:
    """The pixels of a plane whose results a job needs, or those of a coarser copy of it."""

    meets: Callable[[Box], bool] | None = None  # Takes rows and columns of the image; None is all.
    margin: int = 0  # In pixels of the image.
    zoom: int = 1

    def __call__(self, box: Box) -> bool:
        """Return False if no pixel of a box is needed."""
        spans = boxes.zoomed(box[-2:], self.zoom)
        wider = tuple(slice(max(s.start - self.margin, 0), s.stop + self.margin) for s in spans)
        return self.meets is None or self.meets(wider)

    def widened(self, pixels: int) -> "NeededArea":
        return replace(self, margin=self.margin + pixels * self.zoom)

    def coarsened(self, zoom: int) -> "NeededArea":
        return replace(self, zoom=self.zoom * zoom)


@dataclass(frozen=True)
class ImageContext:
    """An operation's whole input, with the means to sample it and to run tasks over it."""

    pixels: ReadableArray  # Floats: a NumPy or Dask array, a file, or an earlier step's output.
    scratch: Scratch = field(default_factory=MemoryScratch)
    planes_per_read: Shape = ()  # Along each leading axis, how many are best read together.
    executor: Executor = field(default_factory=CallingThread)
    occupancy: Occupancy = Occupancy()
    rasters: Mapping[str, AlignedRaster] = field(default_factory=dict)  # By the option's name.
    # Set if the pixels are lazy, and there is no scratch storage yet. See `stored`.
    store: Callable[[Iterable[Box]], "ImageContext"] | None = None
    chunks: Shape = ()  # The pieces in which the pixels are decoded, if they are.
    # The planes that will be computed, if not all. Cells and samples are of these by default.
    planes: Box | None = None
    needed: NeededArea = NeededArea()  # `prepare` may leave out what has no effect there.
    reads_ahead: int = 0  # How many cells a task may read before their turn, from a server.
    is_preview: bool = False  # Whether only a few small boxes of the result will be computed.
    # The files of a mosaic, while the pixels lie on its grid. Their values are the source's.
    parts: Parts | None = None
    is_source: bool = False  # Whether the pixels are the source's own, and no step's output.
    stack: int | None = None  # The most planes for one call of `block`, if a job has settled that.

    def stored(self, needed: Iterable[Box]) -> "ImageContext":
        """Return a context in which tasks can read these boxes and the rasters, again and again."""
        return self.store(needed) if self.store else self

    def may_hold_data(self, box: Box) -> bool:
        """Return False only for a box that is all missing."""
        return self.occupancy.may_hold_data(box)

    def cells(self, side: int) -> Cells:
        """Return those cells of a grid of squares that may hold data."""
        size = boxes.padded((side, side), len(self.pixels.shape), 1)
        cells = Cells(self.pixels.shape, size, self.occupancy.in_cells(self.pixels.shape, side))
        is_wanted = np.zeros((*self.pixels.shape[:-2], 1, 1), bool)
        is_wanted[self.planes or ()] = True
        return cells.only(is_wanted)

    def sample(
        self, statistic: Callable[[FloatArray], Sequence[float]], sampling: Sampling | None = None
    ) -> FloatArray:
        """Return a statistic of each plane's sample, as an array of shape (*leading axes, n).

        `statistic` takes a stack of square patches, with NaN for missing, and returns n numbers.
        Any planes that will not be computed get NaN.
        """
        found = self.sample_planes(statistic, sampling or Sampling())
        values = np.array(list(found.values())).reshape(len(found), -1)
        shape, dtype = (*self.pixels.shape[:-2], values.shape[1]), np.result_type(values, "f2")
        result = np.full(shape, np.nan, dtype)
        for plane, each in zip(found, values, strict=True):
            result[plane] = each
        return result

    def sample_planes(
        self,
        statistic: Callable[..., Estimate],
        sampling: Sampling,
        planes: Iterable[Index] | None = None,
        rasters: Sequence[str] = (),
        slabs: Slabs | None = None,
    ) -> dict[Index, Estimate]:
        """Return any statistic of the sample of each plane, or of these planes only.

        After the image's patches, `statistic` gets the same patches of each of the named rasters.
        With `slabs`, the patches go through several planes, which then share their statistic.
        """
        leading = self.pixels.shape[:-2]
        together = boxes.padded(self.planes_per_read, len(leading), 1)
        groups = boxes.split(self.planes or boxes.whole(leading), together)
        if planes is not None:
            groups = map(boxes.at, planes)
        if slabs:
            planes = boxes.indices(self.planes) if planes is None and self.planes else planes
            around = {boxes.corner_of(s := slabs.around(p, leading)): s for p in planes or ()}
            groups = slabs.all_of(leading) if planes is None else iter(around.values())
        arrays = [self.pixels, *(self.rasters[name] for name in rasters)]
        sampling = replace(sampling, reads_ahead=self.reads_ahead)
        estimate = sampling.estimate_slab if slabs else sampling.estimate
        task = functools.partial(estimate, arrays, self.occupancy, statistic)
        return {k: v for found in self.executor.map(task, groups) for k, v in found.items()}

    def sample_slabs(
        self,
        statistic: Callable[..., Estimate],
        sampling: Sampling,
        planes: Iterable[Index] | None = None,
        rasters: Sequence[str] = (),
    ) -> dict[Index, Estimate]:
        """Like `sample_planes`, in slabs along the last leading axis."""
        return self.sample_planes(statistic, sampling, planes, rasters, Slabs())
