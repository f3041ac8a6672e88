"""A zip archive as a file system for reading, wherever it lies.

fsspec's own shares one open file among all threads, reads the archive's index again in every task,
and unpacks a whole shard to give a range of it. This one asks the archive for ranges of bytes.
"""

import functools
import io
import itertools
import posixpath
import struct
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from fsspec import AbstractFileSystem

from facetflow.errors import InputError, JobError
from facetflow.io.locations import FileInfo, Location, Mount
from facetflow.raster.arrays import JsonObject

SIGNATURE = b"PK\x03\x04"
MEMBER_HEADER = struct.Struct("<4s22xHH")  # The signature; the lengths of the name and the extras.
METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
ENCRYPTED = 1  # Among a member's flags.


@dataclass(frozen=True)
class ZipIndex:
    members: dict[str, zipfile.ZipInfo]  # Of those with one name, the last, as Zarr appends.
    ends: dict[int, int]  # By the offset of a member: that of whatever follows it.
    folders: dict[str, set[str]]  # The paths directly inside each.

    def below(self, path: str) -> Iterator[str]:
        if path in self.members:
            yield path
        for each in self.folders.get(path, ()):
            yield from self.below(each)


@functools.lru_cache(maxsize=4)
def _read_index(archive: Location, opening: str, version: FileInfo | None) -> ZipIndex:
    """Read the index once in each process, for each time that the archive is opened or changes."""
    try:
        with archive.file() as file, zipfile.ZipFile(file) as opened:
            listed, end = opened.infolist(), opened.start_dir
    except zipfile.BadZipFile:
        raise InputError(f"{archive} is cut short or damaged; copy it again") from None
    files = (each for each in listed if not each.filename.endswith(("/", "\\")))
    members = {posixpath.normpath(f"/{e.filename}".replace("\\", "/")).strip("/"): e for e in files}
    folders: dict[str, set[str]] = defaultdict(set)
    for path in members:
        while path and path not in folders[parent := posixpath.dirname(path)]:
            folders[parent].add(path)
            path = parent
    offsets = [*sorted(each.header_offset for each in listed), end]
    return ZipIndex(members, dict(itertools.pairwise(offsets)), dict(folders))


class ZipFiles(AbstractFileSystem):
    """It has the methods that a `Location` calls, and pickles as the archive's location."""

    protocol, cachable = "zip", False

    def __init__(self, archive: Location, opening: str, version: FileInfo | None) -> None:
        super().__init__()
        self._archive, self._opening, self._version = archive, opening, version

    @classmethod
    def of(cls, archive: Location) -> "ZipFiles":
        return cls(archive, uuid.uuid4().hex, archive.info())

    @property
    def root(self) -> Location:
        url = f"zip://[{self._archive}]"
        return Location(url, mount=Mount(url, self, origin=self._archive))

    @property
    def index(self) -> ZipIndex:
        return self._index_of(self._version)

    def _index_of(self, version: FileInfo | None) -> ZipIndex:
        archive = self._archive
        try:
            return archive.with_retries(lambda: _read_index(archive, self._opening, version))
        except FileNotFoundError:
            raise self._gone() from None

    def _gone(self) -> JobError:
        return JobError(f"{self._archive} is gone; use storage that all workers share")

    def check_readable(self) -> None:
        for each in self.index.members.values():
            if each.flag_bits & ENCRYPTED or each.compress_type not in METHODS:
                problem = "is encrypted, or packed by an unknown method; unpack it first"
                raise InputError(f"{self._archive} {problem}")

    def cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        if not (member := self.index.members.get(path.strip("/"))):
            raise FileNotFoundError(path)
        first, last, _ = slice(start, end).indices(member.file_size)
        offset = member.header_offset
        if member.compress_type == zipfile.ZIP_STORED and 0 < last - first < member.file_size:
            offset += _header_length(self._bytes(offset, offset + MEMBER_HEADER.size))
            return self._bytes(offset + first, offset + last)
        packed = io.BytesIO(self._bytes(offset, self.index.ends[offset]))
        packed.seek(_header_length(packed.read(MEMBER_HEADER.size)))
        with zipfile.ZipExtFile(packed, "r", member) as file:  # This checks the CRC.
            return file.read()[first:last]

    def _bytes(self, start: int, end: int) -> bytes:
        try:
            found = self._archive.read_range(start, end - start)
        except FileNotFoundError:  # That must not pass for an absent chunk.
            raise self._gone() from None
        if len(found) < end - start:
            raise zipfile.BadZipFile("the archive is cut short")
        return found

    def info(self, path: str, **unused: object) -> JsonObject:
        if member := self.index.members.get(path := path.strip("/")):
            return _details(path, member)
        if path not in self.index.folders:
            raise FileNotFoundError(path)
        return {"name": path, "type": "directory", "size": 0}

    def ls(self, path: str, detail: bool = False) -> list[str] | list[JsonObject]:
        paths = sorted(self.index.folders.get(path.strip("/"), ()))
        return list(map(self.info, paths)) if detail else paths

    def find(self, path: str, detail: bool = True) -> dict[str, JsonObject]:
        """Return the files below a path as they are now, so that a job notices any change."""
        index = self._index_of(self._archive.info())
        return {name: _details(name, index.members[name]) for name in index.below(path.strip("/"))}


def _details(path: str, member: zipfile.ZipInfo) -> JsonObject:
    return {"name": path, "type": "file", "size": member.file_size, "CRC": f"{member.CRC:08x}"}


def _header_length(header: bytes) -> int:
    signature, name, extras = MEMBER_HEADER.unpack(header)
    if signature != SIGNATURE:
        raise zipfile.BadZipFile("the archive has changed")
    return int(MEMBER_HEADER.size + name + extras)
