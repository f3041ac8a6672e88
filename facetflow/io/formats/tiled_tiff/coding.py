"""The compression of a TIFF's tiles."""

import functools
import importlib
import zlib
from types import ModuleType
from typing import NamedTuple

import numcodecs
import numpy as np

from facetflow.errors import import_optional
from facetflow.io.output_options import OutputOptions

CODES = {"none": 1, "lzw": 5, "deflate": 8, "zstd": 50_000}
# On noisy images, higher levels cost much time and save few bytes.
DEFLATE_LEVEL, ZSTD_LEVEL = 1, 3
FIRST_BLOCK = 4  # In bytes.


class Coding(NamedTuple):
    compression: str = "deflate"
    predictor: bool | None = None  # None leaves it to the format.

    @classmethod
    def of(cls, options: OutputOptions) -> "Coding":
        if options.compression == "lzw":
            _imagecodecs()  # It is missed now, and not after the job's work.
        compression = options.compression or cls().compression
        return cls(compression, False if compression == "none" else options.predictor)

    @property
    def code(self) -> int:
        return CODES[self.compression]

    def compress(self, values: np.ndarray) -> bytes:
        plain = np.frombuffer(values, np.uint8)
        if self.compression == "lzw":
            return bytes(_imagecodecs().lzw_encode(plain))
        if self.compression == "zstd":
            return bytes(numcodecs.Zstd(ZSTD_LEVEL).encode(plain))
        return _deflate(plain) if self.compression == "deflate" else plain.tobytes()

    def decompress(self, content: bytes) -> bytes:
        if self.compression == "lzw":
            return bytes(_imagecodecs().lzw_decode(content))
        if self.compression == "zstd":
            return bytes(numcodecs.Zstd().decode(content))
        return zlib.decompress(content) if self.compression == "deflate" else content


def _imagecodecs() -> ModuleType:
    return import_optional("imagecodecs", "geo", "LZW")


def _deflate(plain: np.ndarray) -> bytes:
    compressor = _compressor().compressobj(DEFLATE_LEVEL)
    # How ISA-L begins a long stream depends on its state's address. A short first block does not.
    start = compressor.compress(plain[:FIRST_BLOCK]) + compressor.flush(zlib.Z_SYNC_FLUSH)
    return b"".join([start, compressor.compress(plain[FIRST_BLOCK:]), compressor.flush()])


@functools.cache
def _compressor() -> ModuleType:
    """Return ISA-L, which is six times as fast as zlib; or else that."""
    try:
        return importlib.import_module("isal.isal_zlib")
    except ImportError:
        return zlib
