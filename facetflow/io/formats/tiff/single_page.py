"""A quick look at a TIFF file of one page, for folders that hold thousands of them."""

import importlib.util
from collections.abc import Hashable
from typing import NamedTuple

from facetflow import events
from facetflow.io.formats.tiff import access, ome, series
from facetflow.io.formats.tiff.labels import Labels
from facetflow.io.formats.tiff.pages import Page, PageArray
from facetflow.io.formats.tiff.reader import PLACE_TAGS, values_of
from facetflow.io.formats.tiff_tags import Photometric, Tag
from facetflow.io.locations import Location
from facetflow.raster.arrays import ReadableArray

PLAIN_COLOURS = (Photometric.MIN_IS_WHITE, Photometric.MIN_IS_BLACK, Photometric.RGB)


class SinglePage(NamedTuple):
    likeness: Hashable  # The same for files that differ only in their pixels.
    stored: ReadableArray
    axes: tuple[int, ...]  # The order that puts its plane last.


def look_at(location: Location) -> SinglePage | None:
    """Return None for a file that needs more than a look: a stack, a map or part of a set."""
    if not importlib.util.find_spec("tifffile"):
        return None
    with access.open_tiff(location) as tiff, events.redirect(events.Advice, events.ignore):
        page, imagej = tiff.pages.first, tiff.imagej_metadata or {}
        is_map = any(tag in page.tags for tag in (*PLACE_TAGS, Tag.GDAL_METADATA))
        if is_map or tiff.pages.is_multipage or tiff.is_stk or imagej.get("images", 1) != 1:
            return None
        if page.photometric not in PLAIN_COLOURS and not imagej:
            return None
        pixels = None
        if tiff.ome_metadata and (pixels := ome.only_plane(tiff.ome_metadata, location)) is None:
            return None
        access.check_undamaged(location)
        series.check_whole(location, page)
        pages = PageArray.of([Page(location)], page.shape, page, location)
        stored, packing = values_of(pages, page, imagej, location)
        labels = repr(Labels.of(page, imagej, pixels))
        notes = page.shaped_description, page.photometric, page.is_final or page.chunks
        axes = tuple(sorted(range(page.ndim), key=lambda axis: page.axes[axis] in "YX"))
        return SinglePage((page.shaped, stored.dtype, packing, labels, notes), stored, axes)
