"""Checksums of stored objects: CRC-32C, with one value set aside for an object that is absent."""

from pathlib import Path
from typing import TypeAlias

import google_crc32c
import numpy as np

Checksum: TypeAlias = int  # `ABSENT`, or a CRC with bit 32 set.
Content: TypeAlias = bytes | np.ndarray  # An array must be contiguous.
ABSENT, _PRESENT = 0, 1 << 32
READ_BYTES = 2**18  # A piece of a file that stays in the processor's cache while it is summed.


def crc(content: Content, before: int = 0) -> int:
    """Return the CRC-32C of some bytes, which follow those whose CRC is `before`."""
    return int(google_crc32c.extend(before, np.frombuffer(content, np.uint8)))


def checksum(content: Content | None) -> Checksum:
    return ABSENT if content is None else _PRESENT | crc(content)


def checksum_of_file(path: Path) -> Checksum:
    piece, total = np.empty(READ_BYTES, np.uint8), 0
    try:
        with path.open("rb", buffering=0) as file:
            while count := file.readinto(piece.data):
                total = crc(piece[:count], total)
    except (FileNotFoundError, NotADirectoryError):
        return ABSENT
    return _PRESENT | total


def as_text(value: Checksum) -> str:
    return "absent" if value == ABSENT else f"{value ^ _PRESENT:08x}"


def from_text(text: str) -> Checksum:
    return _PRESENT | int(text, 16)
