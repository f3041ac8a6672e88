"""Decode and encode the chunks of common Zarr arrays directly.

Zarr's event loop and indexing cost half a millisecond a chunk, which is three times the decoding
of 256 x 256 floats. This takes arrays whose chunks are C-ordered bytes behind one compressor.
"""

import math
import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numcodecs
import numpy as np
from numcodecs.abc import Codec
from zarr.core.metadata import ArrayMetadata, ArrayV2Metadata

from facetflow.io.checksums import crc
from facetflow.raster import boxes
from facetflow.raster.arrays import JsonObject
from facetflow.raster.boxes import Box, Shape

SHUFFLES = "noshuffle", "shuffle", "bitshuffle"  # In the order of Blosc's codes.
PLAIN_INDEX = ["bytes", "crc32c"]
BLOSC_UNCOMPRESSED = 2  # A flag in its header.
HEADER_ROOM = 4096  # Few chunks grow by more bytes when they are compressed.
NOT_STORED = 2**64 - 1  # In a shard's index.


@dataclass(frozen=True)
class ChunkCodec:
    shape: Shape
    dtype: np.dtype
    fill: object
    compressor: Codec | None
    shard: Shape | None = None  # Its index is at its end.

    @classmethod
    def of(cls, metadata: ArrayMetadata) -> "ChunkCodec | None":
        """Return the codec of an array, or None if that needs Zarr's own pipeline."""
        dtype, shape = metadata.dtype.to_native_dtype(), tuple(metadata.chunks)
        if dtype.kind not in "iuf" or not dtype.isnative or not shape:
            return None
        fill = 0 if metadata.fill_value is None else metadata.fill_value
        if isinstance(metadata, ArrayV2Metadata):
            name = getattr(metadata.compressor, "codec_id", None)
            is_plain = metadata.order == "C" and not metadata.filters
            is_known = name in (None, "blosc", "gzip", "lz4", "zlib", "zstd")
            return cls(shape, dtype, fill, metadata.compressor) if is_plain and is_known else None
        codecs: Sequence[JsonObject] = [each.to_dict() for each in metadata.codecs]
        if shard := metadata.shards:
            sharding = codecs[0]["configuration"]
            codecs, index = sharding["codecs"], sharding["index_codecs"]
            if [each["name"] for each in index] != PLAIN_INDEX or not _is_little_endian(index[0]):
                return None
            if sharding["index_location"] != "end":
                return None
        first, *rest = codecs
        if first["name"] != "bytes" or not _is_little_endian(first) or len(rest) > 1:
            return None
        if rest and rest[0]["name"] not in ("blosc", "gzip", "zstd"):
            return None
        return cls(shape, dtype, fill, _compressor(rest[0]) if rest else None, shard)

    def encode(self, chunk: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(chunk, self.dtype)
        return np.frombuffer(self.compressor.encode(values) if self.compressor else values, "u1")

    def decode_into(self, out: np.ndarray, file: BinaryIO, box: Box) -> None:
        """Read a box of a stored chunk or shard. Raise an error if that is damaged."""
        for part, content in self._chunks(file, box):
            target = out[boxes.relative_to(part, box)] if self.shard else out
            if content is None:
                target[...] = self.fill
            elif target.shape == self.shape and target.flags.c_contiguous:
                self._decode(content, target)
            else:
                inside = boxes.within_cell(part, self.shape)
                target[...] = self._decode(content, np.empty(self.shape, self.dtype), inside)[
                    inside
                ]

    def _chunks(self, file: BinaryIO, box: Box) -> Iterator[tuple[Box, bytes | None]]:
        if not self.shard:
            # With a size, it takes one system call, and so gives up the GIL only once.
            usual = math.prod(self.shape) * self.dtype.itemsize + HEADER_ROOM
            content = file.read(usual)
            yield box, content + file.read() if len(content) == usual else content
            return
        counts = boxes.cell_counts(self.shard, self.shape)
        file.seek(-16 * math.prod(counts) - 4, os.SEEK_END)
        listed = file.read()
        if crc(listed[:-4]) != int.from_bytes(listed[-4:], "little"):
            raise ValueError("the index does not match its checksum")
        index = np.frombuffer(listed[:-4], "<u8").reshape(*counts, 2)
        for part in boxes.split(box, self.shape):
            offset, size = index[tuple(np.mod(boxes.cell_index(part, self.shape), counts))].tolist()
            if offset != NOT_STORED:
                file.seek(offset)
            yield part, None if offset == NOT_STORED else file.read(size)

    def _decode(self, content: bytes, chunk: np.ndarray, needed: Box = ()) -> np.ndarray:
        """Fill a chunk, or at least a box of it."""
        if not isinstance(self.compressor, numcodecs.Blosc):
            plain = self.compressor.decode(content) if self.compressor else content
            chunk[...] = np.frombuffer(plain, self.dtype).reshape(self.shape)
        elif is_cut_blosc(content) or int.from_bytes(content[4:8], "little") != chunk.nbytes:
            raise ValueError("it has the wrong length")
        else:
            start, stop = 0, chunk.nbytes
            if needed:
                start = sum(s.start * n for s, n in zip(needed, chunk.strides, strict=True))
                stop = 1 + sum((s.stop - 1) * n for s, n in zip(needed, chunk.strides, strict=True))
            some, span = _blosc_blocks(content, start, stop)
            self.compressor.decode(some, chunk.reshape(-1).view(np.uint8)[span])
        return chunk


def _blosc_blocks(content: bytes, start: int, stop: int) -> tuple[bytes | bytearray, slice]:
    """Return a chunk of only the blocks that hold some bytes, and which bytes it decodes to.

    A halo needs a few rows of the next chunk. Blosc's header is followed by each block's offset.
    """
    flags, size, block = struct.unpack_from("<2xBxII", content)
    first, last = start // max(block, 1), boxes.ceil_div(stop, max(block, 1))
    first = min(first, max(size // max(block, 1) - 1, 0))  # It must hold one whole block.
    span = slice(first * block, min(last * block, size))
    if flags & BLOSC_UNCOMPRESSED or not 0 < span.stop - span.start <= size // 2:
        return content, slice(None)
    offsets = np.frombuffer(content, "<u4", boxes.ceil_div(size, block), 16)
    # Threads may have stored the blocks in any order.
    low, high = offsets[first:last].min(), offsets[first:last].max()
    end = offsets[offsets > high].min(initial=len(content))
    moved = offsets[first:last] - low + 16 + 4 * (last - first)
    some = bytearray(content[:16]) + moved.astype("<u4").tobytes() + content[low:end]
    struct.pack_into("<III", some, 4, span.stop - span.start, block, len(some))
    return some, span


def is_cut_blosc(content: bytes | np.ndarray) -> bool:
    """Blosc trusts the length in its header, and would read past the end of a cut chunk."""
    return len(content) < max(16, int.from_bytes(bytes(content[12:16]), "little"))


def _is_little_endian(codec: JsonObject) -> bool:
    return bool(codec.get("configuration", {}).get("endian", "little") == "little")


def _compressor(codec: JsonObject) -> Codec:
    settings = dict(codec["configuration"])
    if codec["name"] == "blosc":
        settings["shuffle"] = SHUFFLES.index(settings["shuffle"])
    return numcodecs.get_codec({"id": codec["name"], **settings})
