"""Read microscopy's TIFF files through tifffile: OME, ImageJ, whole slides and plain stacks."""

from facetflow.io.formats.tiff.reader import is_companion, needs_this_reader, read

__all__ = ["is_companion", "needs_this_reader", "read"]
