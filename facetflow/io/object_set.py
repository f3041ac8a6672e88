"""A set of the chunks or shards of an array, small enough to send with every task."""

import functools
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.raster.arrays import BoolArray, nonzero_indices
from facetflow.raster.boxes import Index, Shape


@dataclass(frozen=True)
class ObjectSet:
    counts: Shape  # Of the objects along each axis.
    compressed_bits: bytes

    @classmethod
    def of(cls, members: BoolArray) -> "ObjectSet":
        return cls(members.shape, zlib.compress(np.packbits(members).tobytes(), 1))

    def __iter__(self) -> Iterator[Index]:
        bits = np.frombuffer(_decompressed(self.compressed_bits), np.uint8)
        members = np.unpackbits(bits, count=math.prod(self.counts))
        return nonzero_indices(members.reshape(self.counts))

    def __contains__(self, index: object) -> bool:
        if not isinstance(index, tuple):
            return False
        byte, bit = divmod(int(np.ravel_multi_index(index, self.counts)), 8)
        return bool(_decompressed(self.compressed_bits)[byte] & (128 >> bit))


@functools.lru_cache(maxsize=2)
def _decompressed(bits: bytes) -> bytes:
    return zlib.decompress(bits)
