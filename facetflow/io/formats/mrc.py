"""Read MRC and CCP4 files: the maps, tomograms and stacks of electron microscopy.

The header is that of MRC2014, with IMOD's flags. Rows stay in the order of the file.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.errors import InputError
from facetflow.io.formats.archives import GZIP, open_gzip, unpacked_head, warn_if_slow_to_unpack
from facetflow.io.locations import Location
from facetflow.io.raw_array import RawArray
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.axes import regular_coordinate
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import RGB, Coordinates

HEADER_BYTES = 1024
COMPLEX_SHORTS, COLOURS, NIBBLES = 3, 16, 101
MODES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2"}
MODES |= {COMPLEX_SHORTS: "i2", COLOURS: "u1", NIBBLES: "u1"}
IMOD_STAMP, PRIISM_STAMP = 1146047817, -16224
SIGNED_BYTES, STANDARD_ORIGIN, PACKED_BYTES = 1, 4, 16  # IMOD's flags.
VOLUME_STACKS = range(401, 631)  # Space groups.
STACK_ENDINGS = (".mrcs", ".st", ".ali", ".preali")
VOLUME_ENDINGS = (".rec", ".map", ".ccp4")
PER_IMAGE_HEADERS = (b"SERI", b"FEI1", b"FEI2", b"AGAR")  # A microscope's notes on its exposures.


@dataclass(frozen=True)
class _Header:
    content: bytes
    byte_order: str

    @classmethod
    def of(cls, head: bytes) -> "_Header | None":
        """Return the header in the byte order that makes sense; many files misstate theirs."""
        head = unpacked_head(head)
        both = (cls(head[:HEADER_BYTES].ljust(HEADER_BYTES, b"\0"), order) for order in "<>")
        sensible = (each for each in both if each.makes_sense)
        return min(sensible, key=lambda each: math.prod(each.sizes), default=None)

    def integers(self, offset: int, count: int = 3, kind: str = "i4") -> list[int]:
        return list(np.frombuffer(self.content, self.byte_order + kind, count, offset).tolist())

    def integer(self, offset: int, kind: str = "i4") -> int:
        return self.integers(offset, 1, kind)[0]

    def floats(self, offset: int) -> list[float]:
        """Return three numbers, as the decimals that they were rounded from; 0 if not finite."""
        values = np.frombuffer(self.content, f"{self.byte_order}f4", 3, offset)
        return [float(str(each)) if np.isfinite(each) else 0.0 for each in values]

    @property
    def makes_sense(self) -> bool:
        has_axes = sorted(self.axes) == list("xyz")
        return has_axes and min(self.sizes) >= 0 and 0 <= self.mode < 256 and self.data_offset > 0

    @property
    def is_marked(self) -> bool:
        """Whether it has the mark of the format, which files from before 2000 lack."""
        return self.content[208:211] == b"MAP"

    @property
    def mode(self) -> int:
        is_packed = self.integer(12) == 0 and (self.imod_flags or 0) & PACKED_BYTES
        return NIBBLES if is_packed else self.integer(12)

    @property
    def sizes(self) -> Shape:
        """The numbers of sections, rows and columns."""
        columns, rows, sections = self.integers(0)
        return sections, rows, columns * (1 if self.mode == self.integer(12) else 2)

    @property
    def axes(self) -> list[str]:
        """The directions of the sections, rows and columns. IMOD negates that of flipped rows."""
        numbers = self.integers(64)[::-1]
        names = {1: "x", 2: "y", -2: "y", 3: "z"}
        return [names.get(each, "") for each in numbers] if any(numbers) else list("zyx")

    @property
    def intervals(self) -> dict[str, int]:
        """Into how many voxels the cell is divided."""
        return dict(zip("xyz", self.integers(28), strict=True))

    @property
    def space_group(self) -> int:
        return self.integer(88)

    @property
    def data_offset(self) -> int:
        return HEADER_BYTES + extended if (extended := self.integer(92)) >= 0 else 0

    @property
    def imod_flags(self) -> int | None:
        return self.integer(156) if self.integer(152) == IMOD_STAMP else None

    @property
    def has_signed_bytes(self) -> bool | None:
        """Before MRC2014, programs differed in this. None if nothing in the header shows it."""
        if self.imod_flags is not None:
            return bool(self.imod_flags & SIGNED_BYTES)
        if self.integer(108) // 10 in range(2014, 2100):
            return True
        lowest, highest, _ = self.floats(76)
        return lowest < 0 or highest < 128 if lowest < highest else None

    @property
    def is_image_stack(self) -> bool:
        """Many programs give a volume the space group of a stack, but a cell as deep as it is."""
        has_notes = self.content[104:108] in PER_IMAGE_HEADERS or any(self.integers(128, 2, "i2"))
        is_deep = self.intervals["z"] > 1 and not (has_notes and self.data_offset > HEADER_BYTES)
        return self.space_group == 0 and not is_deep

    def voxel_size(self, axis: str) -> float:
        """Return it in angstroms, or 0 if it is not given."""
        length, count = self.floats(40)["xyz".index(axis)], self.intervals[axis]
        return float(f"{length / count:.7g}") if length > 0 and count > 0 else 0.0

    def start(self, axis: str) -> float:
        """Return where the first voxel lies: at the origin, or else where its index puts it."""
        if self.is_marked and any(origin := self.floats(196)):
            is_negated = self.imod_flags is not None and not self.imod_flags & STANDARD_ORIGIN
            return origin["xyz".index(axis)] * (-1 if is_negated else 1)
        return self.integers(16)[::-1][self.axes.index(axis)] * self.voxel_size(axis)


def is_mrc(location: Location, head: bytes) -> bool:
    """Return whether a file with these first bytes is MRC, plain or gzipped."""
    header = _Header.of(head)
    is_named = _ending(location) in (".mrc", *STACK_ENDINGS, *VOLUME_ENDINGS)
    return header is not None and (header.is_marked or is_named)


def _ending(location: Location) -> str:
    return "." + location.name.lower().removesuffix(".gz").rpartition(".")[2]


def read(location: Location, options: ReadOptions) -> Source:
    options.check_no_variable(location)
    head = location.head(2**14)
    header = _Header.of(head)
    if header is None or header.integer(96, "i2") == PRIISM_STAMP:
        raise InputError(f"{location} is in a variant of MRC that is not read; export it as TIFF")
    if header.mode not in MODES:
        raise InputError(f"{location} has the unknown MRC mode {header.mode}")
    sizes = _sizes(location, header)
    raw = _raw_array(location, header, tuple(sizes.values()), head.startswith(GZIP))
    _check_size(raw, header.sizes[0])
    events.advise(_caveats(location, header))
    stored: ReadableArray = raw
    coords = _coordinates(header, sizes)
    if header.mode == COLOURS:
        sizes["c"], coords["c"] = 3, xr.Variable("c", np.array(RGB, object))
    elif header.mode == COMPLEX_SHORTS:
        stored = _ComplexPairs(raw, raw.shape[:-1])
    elif header.mode == NIBBLES:
        stored = _Nibbles(raw, tuple(sizes.values()))
    order = tuple(dim for dim in ("volume", "section", "c", "z", "y", "x") if dim in sizes)
    chunks = (1,) * len(sizes)  # Any box can be read by itself.
    return Source(
        location, stored, chunks, tuple(sizes), coords=coords, order=None if options.axes else order
    )


def _sizes(location: Location, header: _Header) -> dict[str, int]:
    """Return the dimensions in the file's order. Only in a volume is the third one `z`."""
    sizes, ending = dict(zip(header.axes, header.sizes, strict=True)), _ending(location)
    if 0 in header.sizes:
        raise InputError(f"{location} is empty: its header gives the sizes {header.sizes}")
    if header.space_group in VOLUME_STACKS:
        sections, depth = header.sizes[0], header.intervals["z"]
        if depth < 1 or sections % depth:
            raise InputError(f"{location} has {sections} sections, not whole volumes of {depth}")
        return {"volume": sections // depth, **sizes, header.axes[0]: depth}
    if sizes["z"] == 1:
        del sizes["z"]
    is_stack = ending in STACK_ENDINGS or (header.is_image_stack and ending not in VOLUME_ENDINGS)
    return {"section" if dim == "z" and is_stack else dim: size for dim, size in sizes.items()}


def _raw_array(location: Location, header: _Header, shape: Shape, is_gzipped: bool) -> RawArray:
    kind = "u1" if header.mode == 0 and header.has_signed_bytes is False else MODES[header.mode]
    if header.mode == NIBBLES:  # Each row begins with a new byte.
        shape = (*shape[:-1], boxes.ceil_div(shape[-1], 2))
    shape += {COMPLEX_SHORTS: (2,), COLOURS: (3,)}.get(header.mode, ())
    dtype = np.dtype(header.byte_order + kind)
    return RawArray(location, header.data_offset, shape, dtype, is_gzipped)


def _check_size(raw: RawArray, sections: int) -> None:
    location, size = raw.location, _file_size(raw)
    if size is None:  # A read beyond its end will still fail.
        return
    held = max(size - raw.offset, 0) * sections // (raw.end - raw.offset)
    if size < raw.end:
        raise InputError(
            f"{location} is cut short, after {held} of its {sections} sections; copy it again"
        )
    if held > sections:
        advice = f"{location} is long enough for {held} sections, but its header says {sections}"
        events.emit(events.Advice(f"{advice}; only those are read"))
    if raw.is_gzipped:
        warn_if_slow_to_unpack(location, size)


def _file_size(raw: RawArray) -> int | None:
    if not raw.is_gzipped:
        return raw.location.size() or None
    with open_gzip(raw.location) as file:
        return file.seek(0, os.SEEK_END)


def _caveats(location: Location, header: _Header) -> Iterator[str]:
    if header.mode == 0 and header.has_signed_bytes is None:
        yield f"{location} does not say whether its bytes have a sign; they are read with one"
    if any(angle and abs(angle - 90) > 0.01 for angle in header.floats(52)):
        angles = ", ".join(f"{each:g}" for each in header.floats(52))
        yield f"the axes of {location} meet at {angles} degrees, which are taken for right angles"


def _coordinates(header: _Header, sizes: dict[str, int]) -> Coordinates:
    return {
        dim: regular_coordinate(dim, sizes[dim], step, "angstrom", header.start(dim))
        for dim in "zyx"
        if dim in sizes and (step := header.voxel_size(dim))
    }


@dataclass(frozen=True)
class _ComplexPairs:
    """Complex numbers that are stored as two integers, along a last axis."""

    pairs: RawArray
    shape: Shape
    dtype: np.dtype = np.dtype(np.complex64)

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.pairs[(*box, slice(0, 2))].astype(np.float32).view(self.dtype)[..., 0]


@dataclass(frozen=True)
class _Nibbles:
    """Numbers of four bits. The first of each two is in the low half of their byte."""

    packed: RawArray
    shape: Shape
    dtype: np.dtype = np.dtype(np.uint8)

    def __getitem__(self, box: Box) -> np.ndarray:
        start, stop = box[-1].start, box[-1].stop
        packed = self.packed[(*box[:-1], slice(start // 2, boxes.ceil_div(stop, 2)))]
        both = np.stack([packed & 15, packed >> 4], axis=-1).reshape(*packed.shape[:-1], -1)
        return both[..., start % 2 :][..., : stop - start]
