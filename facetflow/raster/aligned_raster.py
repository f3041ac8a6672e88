"""A second raster, read in the image's own shape and axis order."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from facetflow.errors import InputError
from facetflow.raster import boxes
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.raster.packing import Packing

if TYPE_CHECKING:
    import dask.array as da

# "lines" is a mask that is read as the bits of `raster.shapes`, and "bits" holds those already.
Content: TypeAlias = Literal["any", "non-negative", "mask", "lines", "bits", "surface"]
Chunks: TypeAlias = tuple[int | tuple[int, ...], ...]  # As Dask takes them.


@dataclass(frozen=True)
class Decoder:
    """Turns a raster's stored numbers into floats, or into booleans if it is a mask."""

    name: str  # Of the option, for error messages.
    content: Content = "any"
    packing: Packing = Packing()
    factor: float = 1.0  # Takes a surface's values to the image's unit and direction.

    def for_decoded(self) -> Decoder:
        """Return the decoder for a copy of the values that this one gave."""
        return Decoder(self.name, "bits" if self.content == "lines" else self.content)

    def dtype(self, stored: np.dtype) -> np.dtype:
        floats = self.packing.dtype(stored)  # Refuses what does not hold real numbers.
        if self.content in ("lines", "bits"):
            return np.dtype(np.uint8)
        return np.dtype(bool) if self.content == "mask" else floats

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        if self.content == "bits":
            return stored
        if self.content == "lines":
            return replace(self, content="mask")(stored).view(np.uint8)
        if self.content == "mask" and stored.dtype == bool and self.packing == Packing():
            return np.ma.filled(stored, False)
        if self.content == "surface":
            values = self.packing.unpack(stored)
            return values if self.factor == 1 else values * self.factor
        values = self.packing.as_floats(stored)
        if self.content == "mask":
            return np.isfinite(values) & (values != 0)
        if self.content == "non-negative" and ((values < 0) | (values == np.inf)).any():
            raise InputError(f"{self.name} must be finite and not negative")
        return values


@dataclass(frozen=True)
class AlignedRaster:
    """A raster that is indexed like the image. It is repeated along the axes that it lacks."""

    stored: ReadableArray  # In its own axis order: a NumPy array, a Dask array or a file.
    stored_chunks: Shape
    decoder: Decoder
    image_axes: tuple[int | None, ...]  # For each stored axis; None for a spare one of length 1.
    shape: Shape  # The image's.

    @property
    def dtype(self) -> np.dtype:
        return self.decoder.dtype(self.stored.dtype)

    @property
    def chunks(self) -> Shape:
        """The stored chunks, along the image's axes."""
        sizes = dict(zip(self.image_axes, self.stored_chunks, strict=True))
        return tuple(sizes.get(axis, 1) for axis in range(len(self.shape)))

    @property
    def working_bytes(self) -> int:
        """The memory that reading a box takes, beyond decoding the chunks under it."""
        return 0

    def __getitem__(self, box: Box) -> np.ndarray:
        part = self.stored[self._stored_box(box)]
        values = self.decoder(part.compute() if is_dask_array(part) else part)
        return np.broadcast_to(self._along_image_axes(values), boxes.shape_of(box))

    def cropped(self, box: Box) -> AlignedRaster:
        """Read a box into memory, as the raster for that box of the image."""
        values, decoder = self[box], self.decoder.for_decoded()
        return AlignedRaster(values, values.shape, decoder, tuple(range(len(box))), values.shape)

    def lazy(self, chunks: Chunks) -> da.Array:
        """Return a Dask array with the image's shape and these chunks."""
        import dask.array as da

        values = self.decoded(tuple(1 if a is None else chunks[a] for a in self.image_axes))
        return da.broadcast_to(self._along_image_axes(values), self.shape, chunks)

    def decoded(self, chunks: Chunks) -> da.Array:
        """Return a Dask array of the values in the raster's own axis order, with these chunks."""
        import dask.array as da

        meta = np.empty((0,) * len(self.image_axes), self.dtype)
        if is_dask_array(self.stored):
            return self.stored.map_blocks(self.decoder, meta=meta).rechunk(chunks)
        name = f"{self.decoder.name}-{uuid.uuid4().hex}"  # Spares Dask from hashing the values.
        stored_meta = meta.astype(self.stored.dtype)
        stored = da.from_array(self.stored, chunks, name, meta=stored_meta, asarray=False)
        return stored.map_blocks(self.decoder, meta=meta)

    def _stored_box(self, box: Box) -> Box:
        return tuple(slice(0, 1) if axis is None else box[axis] for axis in self.image_axes)

    def _along_image_axes(self, values: np.ndarray) -> np.ndarray:
        """Drop the spare axes, put the others in the image's order, and add the lacking ones."""
        kept = [axis for axis in self.image_axes if axis is not None]
        values = values[tuple(0 if axis is None else slice(None) for axis in self.image_axes)]
        values = values.transpose(np.argsort(kept).tolist())
        return values[tuple(slice(None) if a in kept else None for a in range(len(self.shape)))]
