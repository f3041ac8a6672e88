"""Write the header and the directories of a little-endian TIFF or BigTIFF."""

import struct

import numpy as np

from facetflow.io.formats.tiff_tags import FIELD_SIZES, Field, Form, Tag, Tags
from facetflow.io.formats.tiled_tiff.levels import Level
from facetflow.raster import boxes

SAMPLE_FORMATS = {"b": 1, "u": 1, "i": 2, "f": 3}
INTERLEAVED, SEPARATE = 1, 2
REDUCED, MASK = 1, 4  # Bits of a subfile's type.


class Format(Form):
    def header(self, first_directory: int) -> bytes:
        version = struct.pack("<HHH", 43, 8, 0) if self.word == 8 else struct.pack("<H", 42)
        return b"II" + version + first_directory.to_bytes(self.word, "little")

    def size(self, tags: Tags) -> int:
        """Return the length of a directory."""
        lengths = (len(each.content) for each in tags.values())
        apart = sum(boxes.round_up(each, self.word) for each in lengths if each > self.word)
        return self.count.size + self.entry.size * len(tags) + self.word + apart

    def directory(self, tags: Tags, start: int, following: int) -> bytes:
        """Return a directory, and behind it the values that do not fit into its entries."""
        entries, apart, word = bytearray(self.count.pack(len(tags))), bytearray(), self.word
        end = start + self.count.size + self.entry.size * len(tags) + word
        for tag, (kind, content) in sorted(tags.items()):
            value = content
            if len(content) > word:
                value = (end + len(apart)).to_bytes(word, "little")
                apart += content.ljust(boxes.round_up(len(content), word), b"\0")
            entries += self.entry.pack(tag, kind, len(content) // FIELD_SIZES[kind], value)
        return bytes(entries + following.to_bytes(word, "little") + apart)

    def pixel_tags(self, level: Level, places: np.ndarray) -> dict[int, Field]:
        """Describe some tiles of a level as one page. Those of several become its bands."""
        samples, rows, columns = level.shape[-3:]
        planes = places.size // int(np.prod(level.tile_counts[-2:]))
        frame = level.frame_bytes * (places["size"] > 0).astype(np.uint8)
        bits = 1 if level.dtype.kind == "b" else 8 * level.dtype.itemsize
        return {
            Tag.WIDTH: Field.numbers(columns, "u4"),
            Tag.LENGTH: Field.numbers(rows, "u4"),
            Tag.BITS_PER_SAMPLE: Field.numbers([bits] * samples * planes),
            Tag.COMPRESSION: Field.numbers(level.coding.code),
            Tag.SAMPLES_PER_PIXEL: Field.numbers(samples * planes),
            Tag.PLANAR_CONFIGURATION: Field.numbers(SEPARATE if planes > 1 else INTERLEAVED),
            Tag.PREDICTOR: Field.numbers(level.predictor),
            Tag.TILE_WIDTH: Field.numbers(level.tile[-1], "u4"),
            Tag.TILE_LENGTH: Field.numbers(level.tile[-2], "u4"),
            Tag.TILE_OFFSETS: Field.numbers(places["offset"] + frame, f"u{self.word}"),
            Tag.TILE_BYTE_COUNTS: Field.numbers(places["size"] - 2 * frame, "u4"),
            Tag.SAMPLE_FORMAT: Field.numbers([SAMPLE_FORMATS[level.dtype.kind]] * samples * planes),
        }


CLASSIC, BIG = Format(4), Format(8)
