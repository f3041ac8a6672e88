"""How long a classic NetCDF file (CDF-1, 2 or 5) must be, by its header.

The NetCDF library does not check this, and makes up the values that a cut file lacks.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from facetflow.raster.boxes import round_up

TYPE_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))  # By NetCDF's type code.


class _Variable(NamedTuple):
    start: int
    size: int  # In bytes; of one record, if it has records.
    has_records: bool


def declared_size(path: Path) -> int:
    """Return where the last value ends, or 0 for a file of another format."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return 0
        header = _Header(file)
        records = header.count()
        variables = list(header.variables())
    if records == 256**header.count_size - 1:  # A file that was streamed does not count them.
        records = 0
    sizes = [each.size for each in variables if each.has_records]
    record = sizes[0] if len(sizes) == 1 else sum(round_up(size, 4) for size in sizes)
    ends = (
        each.start + each.size + (records - 1) * record * each.has_records
        for each in variables
        if records or not each.has_records
    )
    return max(ends, default=0)


class _Header:
    """Reads the fields of a header in their order, from its version on."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = self._number(1)
        self.count_size, self._offset_size = 8 if version == 5 else 4, 4 if version == 1 else 8

    def variables(self) -> Iterator[_Variable]:
        lengths = [self.count() for _ in self._named_items()]  # That of the records is 0.
        self._skip_attributes()
        for _ in self._named_items():
            shape = [lengths[self.count()] for _ in range(self.count())]
            self._skip_attributes()
            size = TYPE_SIZES[self._number(4)] * math.prod(filter(None, shape))
            self.count()  # The size again, which overflows in large files.
            yield _Variable(self._number(self._offset_size), size, 0 in shape)

    def count(self) -> int:
        return self._number(self.count_size)

    def _number(self, size: int) -> int:
        if len(content := self._file.read(size)) < size:
            raise EOFError("its header is cut short")
        return int.from_bytes(content, "big")

    def _named_items(self) -> Iterator[None]:
        """Go through a list, and stop after each item's name."""
        self._number(4)  # The kind of the list.
        for _ in range(self.count()):
            self._skip(self.count())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._skip(TYPE_SIZES[self._number(4)] * self.count())

    def _skip(self, size: int) -> None:
        self._file.seek(round_up(size, 4), os.SEEK_CUR)
