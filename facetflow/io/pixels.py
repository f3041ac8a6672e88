"""The values of a stored image, as an array that reads only the box that is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.errors import InputError, JobError, redact
from facetflow.io.locations import Location
from facetflow.io.stored_parts import StoredParts
from facetflow.raster import boxes
from facetflow.raster.arrays import FloatArray, ReadableArray, expect
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.packing import Packing

FURTHER_ATTEMPTS = 2  # At a read from a server.


@dataclass(frozen=True)
class Pixels:
    """Unpacked floats, with NaN for missing. It can be pickled, and so sent to any worker."""

    location: Location
    stored: ReadableArray
    packing: Packing
    axes: tuple[int, ...]  # For each axis of this array, the stored axis that it is.
    chunks: Shape  # The stored chunks, in this array's axis order.
    files: Sequence[Location]
    stored_parts: StoredParts | None = None  # Of a mosaic.

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def shape(self) -> Shape:
        return tuple(self.stored.shape[axis] for axis in self.axes)

    @property
    def dtype(self) -> np.dtype:
        return self.packing.dtype(self.stored.dtype)

    def expect(self, box: Box) -> None:
        expect(self.stored, tuple(box[self.axes.index(axis)] for axis in range(self.ndim)))

    def __getitem__(self, key: Sequence[int | slice]) -> FloatArray:
        # Dask may ask for integers and strides too. A format's reader sees only a plain box.
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        box, remainder = zip(*map(split_index, key, self.shape), strict=True)
        if not boxes.size_of(box):
            return np.empty(boxes.shape_of(box), self.dtype)[remainder]
        try:
            stored = self._read(tuple(box[self.axes.index(axis)] for axis in range(self.ndim)))
        except (InputError, JobError, MemoryError):
            raise
        except Exception as error:  # Each format's library has errors of its own.
            where, cause = boxes.as_text(box), redact(str(error.__cause__ or error))
            if self.location.scheme:  # The network may be at fault, and not the file.
                raise JobError(f"cannot read {where} of {self.location} ({cause})") from None
            raise InputError(f"{self.location} is damaged in {where} ({cause})") from None
        return self.packing.unpack(stored).transpose(self.axes)[remainder]

    def _read(self, box: Box) -> np.ndarray:
        """A format's library may fetch by itself, and hides why that failed."""
        for _ in range(FURTHER_ATTEMPTS if self.location.requests_at_once else 0):
            try:
                return self.stored[box]
            except (InputError, JobError, MemoryError):
                raise
            except Exception:
                if not self.location.is_http:
                    self.location.is_there()  # This waits for the store, and renews credentials.
        return self.stored[box]


def split_index(index: int | slice, size: int) -> tuple[slice, int | slice]:
    """Split an index into the contiguous slice that covers it, and what then picks it from that."""
    picked = range(size)[index]
    if isinstance(picked, int):
        return slice(picked, picked + 1), 0
    first, last = sorted((picked[0], picked[-1])) if picked else (0, -1)
    return slice(first, last + 1), slice(None, None, picked.step)
