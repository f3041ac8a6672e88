"""The pixels of a series of pages, read through an index that is made once."""

import contextlib
import functools
import math
import os
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from facetflow.errors import InputError
from facetflow.io.formats.tiff import access
from facetflow.io.formats.tiff.layouts import PageLayout, RecentLayouts, segment_shape
from facetflow.io.formats.tiff_tags import read_exactly
from facetflow.io.locations import Location
from facetflow.io.pickled_once import PickledOnce
from facetflow.io.remote_files import version_of
from facetflow.raster import boxes
from facetflow.raster.arrays import ArrayView, BoolArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.occupancy import Occupancy

if TYPE_CHECKING:
    from tifffile import TiffPage

BAND_BYTES = 2**22  # Of whole rows that are read at once.
SEEK_BYTES = 2**14  # To read so many takes about as long as to skip them.
_layouts = RecentLayouts()


class Page(NamedTuple):
    """Where a page lies."""

    file: Location
    ifd: int = 0  # The offset of the tags that describe it; 0 for the file's first.
    start: int = 0  # That of its numbers, if they are known to lie there plainly, row after row.
    segments: tuple[Sequence[int], Sequence[int]] | None = None  # If not as the tags have them.


class PageIndex:
    """A list of pages that takes little memory."""

    def __init__(self, pages: Sequence[Page | None]) -> None:
        self._files = list(dict.fromkeys(page.file for page in pages if page))
        numbers = {file: number for number, file in enumerate(self._files)}
        rows = [
            (numbers[page.file], page.ifd, page.start) if page else (-1, 0, 0) for page in pages
        ]
        self._rows = np.array(rows, np.int64)
        self._segments = {
            k: page.segments for k, page in enumerate(pages) if page and page.segments
        }

    def __getitem__(self, number: int) -> Page | None:
        file, ifd, start = self._rows[number].tolist()
        return None if file < 0 else Page(self._files[file], ifd, start, self._segments.get(number))

    @property
    def exists(self) -> BoolArray:
        return self._rows[:, 0] >= 0


@dataclass(frozen=True)
class PageArray:
    """Pages as one array, masked where a page or a tile is absent. Each read opens the files."""

    pages: PickledOnce[PageIndex]  # In row-major order.
    shape: Shape
    dtype: np.dtype
    page_shape: Shape  # Separate samples, depth, rows, columns and interleaved samples.
    page_axes: tuple[int | None, ...]  # The array's axis for each, unless its length is 1.
    chunks: Shape
    byte_order: str
    is_ome: bool
    opening: bytes  # What was seen of a file before it was opened again is not used.

    @classmethod
    def of(
        cls, pages: Sequence[Page | None], shape: Shape, model: "TiffPage", location: Location
    ) -> "PageArray":
        """Lay out pages like the model, which fill the last axes of the shape."""
        long_axes = [axis for axis, size in enumerate(shape) if size > 1]
        backwards = [long_axes.pop() if n > 1 and long_axes else None for n in model.shaped[::-1]]
        page_axes = tuple(backwards[::-1])
        fits = model.shaped == tuple(1 if axis is None else shape[axis] for axis in page_axes)
        if model.dtype is None or not fits or len(pages) * model.size != math.prod(shape):
            raise InputError(f"the pages of {location} do not make up an image of shape {shape}")
        segment = segment_shape(model)
        if model.is_final:  # Any box can be read by itself, but a server is asked for whole rows.
            segment = (1, 1, 1, model.imagewidth if location.scheme else 1, segment[-1])
        along = dict(zip(page_axes, segment, strict=True))
        chunks = tuple(along.get(axis, 1) for axis in range(len(shape)))
        order, is_ome = model.parent.byteorder, model.parent.is_ome
        index, opening = PickledOnce(PageIndex(pages)), uuid.uuid4().bytes[:8]
        return cls(
            index, shape, model.dtype, model.shaped, page_axes, chunks, order, is_ome, opening
        )

    @property
    def _whole_page(self) -> Shape:
        return tuple(n if axis in self.page_axes else 1 for axis, n in enumerate(self.shape))

    @property
    def sample_axis(self) -> int:
        return self.page_axes[-1] or self.page_axes[0] or 0

    @property
    def occupancy(self) -> Occupancy:
        exists = self.pages.value.exists
        counts = boxes.cell_counts(self.shape, self._whole_page)
        return Occupancy(None if exists.all() else exists.reshape(counts), self._whole_page, True)

    def __getitem__(self, box: Box) -> np.ndarray:
        part = tuple(slice(0, 1) if axis is None else box[axis] for axis in self.page_axes)
        cells = boxes.cells_under(box, self._whole_page)
        counts = boxes.cell_counts(self.shape, self._whole_page)
        numbers = np.ravel_multi_index(np.ix_(*(range(e.start, e.stop) for e in cells)), counts)
        values = np.ma.zeros((numbers.size, *boxes.shape_of(part)), self.dtype)
        wanted = enumerate(self.pages.value[number] for number in numbers.ravel().tolist())
        by_file: dict[Location, dict[int, Page]] = {}
        for place, page in wanted:
            if page is None:
                values[place] = np.ma.masked
            else:
                by_file.setdefault(page.file, {})[place] = page
        for file, pages in by_file.items():
            file.with_retries(functools.partial(self._read_file, file, pages, part, values))
        values = values.reshape(boxes.shape_of(box))
        return values if np.ma.is_masked(values) else values.data

    def _read_file(
        self, location: Location, pages: dict[int, Page], part: Box, values: np.ma.MaskedArray
    ) -> None:
        """Read a part of these pages into their places among the values."""
        with contextlib.ExitStack() as stack:
            try:
                file, tiff = stack.enter_context(access.open_bytes(location)), None
            except FileNotFoundError:
                raise InputError(f"{location} is gone; put it back") from None
            for place, page in pages.items():
                if page.start:
                    _read_rows(file, page.start, self, self.byte_order, part, values.data[place])
                    continue
                key = self.opening, location.url, _version(location, file), page.ifd
                if not (layout := _layouts.get(key)):
                    if tiff is None:
                        first = page.ifd if self.is_ome else 0
                        opened = access.open_for_pixels(file, location.name, first)
                        tiff = stack.enter_context(opened)
                    layout = _layouts.add(key, PageLayout.of(access.page_at(tiff, page.ifd)))
                if (layout.shape, layout.dtype) != (self.page_shape, self.dtype):
                    raise InputError(f"a page of {location} differs from the rest in size or type")
                if layout.is_plain and not page.segments and layout.offsets[0] and layout.sizes[0]:
                    start = int(layout.offsets[0])
                    _read_rows(file, start, self, layout.byte_order, part, values.data[place])
                    continue
                for absent in _decode(file, layout, page, part, values.data[place]):
                    values[(slice(place, place + 1), *absent)] = np.ma.masked


def _version(location: Location, file: IO[bytes]) -> Hashable:
    """Return what shows that an open file has been rewritten."""
    if location.scheme:
        return file.seek(0, os.SEEK_END), version_of(getattr(file, "details", None) or {})
    status = os.fstat(file.fileno())
    return status.st_ino, status.st_size, status.st_mtime_ns


def _read_rows(
    file: IO[bytes], start: int, array: PageArray, byte_order: str, part: Box, out: np.ndarray
) -> None:
    """Read a part of an uncompressed page: bands of whole rows, or pieces of single wide ones."""
    _, depth, height, width, samples = array.page_shape
    rows, columns = part[2:4]
    dtype = np.dtype(byte_order + array.dtype.char)
    pixel = samples * dtype.itemsize
    is_narrow = (width - out.shape[3]) * pixel > SEEK_BYTES
    band, read = (
        (1, columns) if is_narrow else (BAND_BYTES // (width * pixel) or 1, slice(0, width))
    )
    kept = boxes.relative_to((columns,), (read,))[0]
    for sample, z in np.ndindex(out.shape[:2]):
        plane = (part[0].start + sample) * depth + part[1].start + z
        for top in range(rows.start, rows.stop, band):
            count = min(band, rows.stop - top)
            content = read_exactly(
                file,
                start + ((plane * height + top) * width + read.start) * pixel,
                count * (read.stop - read.start) * pixel,
            )
            numbers = np.frombuffer(content, dtype).reshape(count, -1, samples)
            out[sample, z, top - rows.start :][:count] = numbers[:, kept, part[4]]


def _decode(
    file: IO[bytes], layout: PageLayout, page: Page, part: Box, out: np.ndarray
) -> list[Box]:
    """Decode the strips or tiles under a part of a page. Return where `out` lacks one."""
    shape, absent = layout.segment_shape, []
    offsets, sizes = page.segments or (layout.offsets, layout.sizes)
    counts = boxes.cell_counts(layout.shape, shape)
    for piece in boxes.split(part, shape):
        number = int(np.ravel_multi_index(boxes.cell_index(piece, shape), counts))
        offset, size = int(offsets[number]), int(sizes[number])
        if not (offset and size):
            absent.append(boxes.relative_to(piece, part))
            continue
        decoded = layout.decode(read_exactly(file, offset, size), number)[0]
        within = boxes.within_cell(piece, shape)
        out[boxes.relative_to(piece, part)] = np.asarray(decoded)[within[1:]]
    return absent


@dataclass(frozen=True)
class WithoutAlpha(ArrayView):
    """The colours of an array whose last sample is alpha, masked where that is 0."""

    axis: int

    @property
    def shape(self) -> Shape:
        return tuple(size - (axis == self.axis) for axis, size in enumerate(self.array.shape))

    def __getitem__(self, box: Box) -> np.ndarray:
        every = slice(0, self.array.shape[self.axis])
        samples = self.array[(*box[: self.axis], every, *box[self.axis + 1 :])]
        colours, alpha = np.split(samples, [-1], self.axis)
        clear = np.broadcast_to(np.ma.getdata(alpha) == 0, colours.shape)
        return np.ma.masked_where(clear, colours)[(*[slice(None)] * self.axis, box[self.axis])]
