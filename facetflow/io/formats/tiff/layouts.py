"""What a read needs of a page's tags, kept from one read to the next.

To parse the tags takes the longer the more tiles or strips a page has.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from facetflow.raster.boxes import Shape

if TYPE_CHECKING:
    from tifffile import TiffPage

MOST_SEGMENTS = 2**20  # Of all the pages that a process keeps, at 16 bytes each.
PAGE_WEIGHT = 2**10  # What else is kept of a page, counted in segments.
FEWEST_PAGES = 4  # These are kept whatever their size.


@dataclass(frozen=True)
class PageLayout:
    shape: Shape  # Separate samples, depth, rows, columns and interleaved samples.
    dtype: np.dtype | None
    byte_order: str
    is_plain: bool  # Whether its numbers lie uncompressed, row after row.
    segment_shape: Shape
    offsets: np.ndarray
    sizes: np.ndarray
    decode: Callable[[bytes, int], tuple[object, ...]]  # Of a segment and its number; see tifffile.

    @classmethod
    def of(cls, page: "TiffPage") -> "PageLayout":
        return cls(
            page.shaped,
            page.dtype,
            page.parent.byteorder,
            page.is_final,
            segment_shape(page),
            np.array(page.dataoffsets, np.uint64),
            np.array(page.databytecounts, np.uint64),
            functools.partial(page.decode, jpegtables=page.jpegtables, jpegheader=page.jpegheader),
        )


def segment_shape(page: "TiffPage") -> Shape:
    """Return the shape of a page's tiles or strips, along the axes of its layout."""
    if page.is_tiled:
        return 1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[-1]
    return 1, 1, page.rowsperstrip, page.imagewidth, page.shaped[-1]


class RecentLayouts:
    """The layouts that were used last, for any thread."""

    def __init__(self) -> None:
        self._layouts, self._weight = OrderedDict[Hashable, PageLayout](), 0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> PageLayout | None:
        with self._lock:
            if found := self._layouts.get(key):
                self._layouts.move_to_end(key)
            return found

    def add(self, key: Hashable, layout: PageLayout) -> PageLayout:
        with self._lock:
            if self._layouts.setdefault(key, layout) is layout:
                self._weight += PAGE_WEIGHT + len(layout.offsets)
            while self._weight > MOST_SEGMENTS and len(self._layouts) > FEWEST_PAGES:
                self._weight -= PAGE_WEIGHT + len(self._layouts.popitem(last=False)[1].offsets)
        return layout
