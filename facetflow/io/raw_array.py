"""An array whose numbers lie one after another in a file, on a disk or behind a URL."""

import contextlib
import gzip
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.io.locations import Location
from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Shape

# A request for bytes costs about as much as the first of these. None asks for more than the last.
SMALL_READ, LARGE_READ = 2**20, 2**25
WASTE = 4  # One request may fetch this many times the bytes that are wanted.


@dataclass(frozen=True)
class RawArray:
    """It reads only the box that is asked for, and returns it in this machine's byte order."""

    location: Location
    offset: int
    shape: Shape
    stored_dtype: np.dtype
    is_gzipped: bool = False  # If so, each read unpacks all that comes before its box.

    @property
    def dtype(self) -> np.dtype:
        return self.stored_dtype.newbyteorder("=")

    @property
    def end(self) -> int:
        """The size that the file needs."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, box: Box) -> np.ndarray:
        if not (self.location.scheme or self.is_gzipped):
            mapped = np.memmap(self.location.path, self.stored_dtype, "r", self.offset, self.shape)
            return np.array(mapped[box], self.dtype)
        values = np.empty(boxes.shape_of(box), self.dtype)
        with self._reader() as read:
            for part in self._requests(box):
                content, shape = read(*self._span(part)), boxes.shape_of(part)
                found = np.ndarray(shape, self.stored_dtype, content, strides=self._strides)
                values[boxes.relative_to(part, box)] = found
        return values

    @contextlib.contextmanager
    def _reader(self) -> Iterator[Callable[[int, int], bytes]]:
        if not self.is_gzipped:
            yield self.location.read_range
            return
        with self.location.file() as packed, gzip.open(packed) as file:

            def read(start: int, size: int) -> bytes:
                file.seek(start)
                return file.read(size)

            yield read

    @property
    def _strides(self) -> list[int]:
        axes = range(len(self.shape))
        return [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in axes]

    def _span(self, box: Box) -> tuple[int, int]:
        """Return where a box begins in the file, and the bytes from there to its end."""
        first = sum(s.start * n for s, n in zip(box, self._strides, strict=True))
        last = sum((s.stop - 1) * n for s, n in zip(box, self._strides, strict=True))
        return self.offset + first, last - first + self.dtype.itemsize

    def _requests(self, box: Box) -> Iterator[Box]:
        """Cut a box into the parts that are each worth one request, in the file's order."""
        wanted = boxes.size_of(box) * self.dtype.itemsize
        if self._span(box)[1] <= min(max(WASTE * wanted, SMALL_READ), LARGE_READ):
            yield box
            return
        axis = next(axis for axis, size in enumerate(boxes.shape_of(box)) if size > 1)
        for half in boxes.halves(box, axis):
            yield from self._requests(half)
