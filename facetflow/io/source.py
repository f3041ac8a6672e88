"""What a reader finds in a file, and how that becomes a lazy, labelled image."""

import math
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow import conventions
from facetflow.conventions import Packing
from facetflow.errors import InputError
from facetflow.io.inventory import Inventory, inventory_of_file
from facetflow.io.locations import Location

# Smaller tiles spend more on scheduling and halos; larger ones only cost memory.
TILE_SIDE = 2048


class Stored(Protocol):
    """Numbers as a file holds them, read by slices. It pickles as a path, never as a handle."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, window: Any) -> Any: ...


@dataclass(frozen=True)
class Source:
    """An image in a file, in the file's own axis order."""

    location: Location
    stored: Stored
    chunks: tuple[int, ...]  # The pieces in which the file is decoded.
    dims: tuple[Hashable, ...]
    packing: Packing = field(default_factory=Packing)
    coords: Mapping[Any, Any] = field(default_factory=dict)
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    name: Hashable = "image"
    # Lists what is stored, by the file's own axes. That takes a while, so only jobs ask.
    inventory: Callable[[], Inventory] | None = None

    def take_inventory(self) -> Inventory:
        """Return a digest of the stored files and where they hold data, with the plane last."""
        found = self.inventory() if self.inventory else inventory_of_file(self.location)
        return found.transposed(self.pixels.axes)

    @property
    def pixels(self) -> "Pixels":
        """The values, with the image plane last."""
        axes = tuple(map(self.dims.index, conventions.plane_last(self.dims, self.coords)))
        chunks = tuple(self.chunks[axis] for axis in axes)
        return Pixels(self.location, self.stored, self.packing, axes, chunks)

    def lazy(self, chunks: Any = None) -> xr.DataArray:
        """Return the values as a labelled Dask array."""
        conventions.check_shape(self.stored.shape)
        pixels = self.pixels
        dims = [self.dims[axis] for axis in pixels.axes]
        tile = _chunks(chunks, dims, pixels.shape, pixels.chunks)
        # The name is unique: one made from the path would let a cluster serve stale pixels.
        name = f"open-{uuid.uuid4().hex}"
        meta = np.empty((0,) * pixels.ndim, pixels.dtype)
        data = da.from_array(pixels, tile, name=name, meta=meta, fancy=False)
        attrs = {k: v for k, v in self.attrs.items() if k not in conventions.STORAGE_ATTRIBUTES}
        image = xr.DataArray(data, self.coords, dims, self.name, attrs)
        image.encoding["source"] = str(self.location)
        return image


@dataclass(frozen=True)
class Pixels:
    """The values of a stored image, unpacked and with its axes in the given order."""

    location: Location
    stored: Stored
    packing: Packing
    axes: tuple[int, ...]
    chunks: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape[axis] for axis in self.axes)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.packing.dtype(self.stored.dtype)

    def __getitem__(self, key: Sequence[int | slice]) -> NDArray[Any]:
        # Dask folds a later slice into the read. Readers see only the box around it.
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        box, within = zip(*map(_bounds, key, self.shape), strict=True)
        if any(each.start == each.stop for each in box):
            return np.empty([each.stop - each.start for each in box], self.dtype)[within]
        window = tuple(box[self.axes.index(axis)] for axis in range(self.ndim))
        return self.packing.unpack(self.stored[window]).transpose(self.axes)[within]


def _bounds(index: int | slice, size: int) -> tuple[slice, int | slice]:
    """Split an index into the plain slice around it, and what is left to apply to that."""
    picked = range(size)[index]
    if isinstance(picked, int):
        return slice(picked, picked + 1), 0
    first, last = sorted((picked[0], picked[-1])) if picked else (0, -1)
    return slice(first, last + 1), slice(None, None, picked.step)


def _chunks(
    asked: Any, dims: Sequence[Hashable], shape: Sequence[int], stored: Sequence[int]
) -> Any:
    default = default_tile(shape, stored)
    if asked is None:
        return default
    if isinstance(asked, Mapping):
        if not set(asked) <= set(dims):
            raise InputError(f"chunks names a dimension that is not among {tuple(dims)}")
        asked = [asked.get(dim, size) for dim, size in zip(dims, default, strict=True)]
    sizes = tuple(asked) if isinstance(asked, list | tuple) else (asked, asked)
    sizes = (*default[: max(len(dims) - len(sizes), 0)], *sizes)
    try:
        if any(isinstance(size, int) and size < 1 and size != -1 for size in sizes):
            raise ValueError
        return da.core.normalize_chunks(sizes, shape, dtype=np.float32)
    except (ValueError, TypeError) as error:
        raise InputError(f"chunks={asked!r} does not fit an image of shape {shape}") from error


def default_tile(
    shape: Sequence[int], stored: Sequence[int], side: int = TILE_SIDE
) -> tuple[int, ...]:
    """Return a tile of about `side ** 2` values that is made of whole stored chunks."""
    tile = [min(chunk, size) for chunk, size in zip(stored, shape, strict=True)]

    def grow(axis: int, length: float) -> None:
        tile[axis] = min(shape[axis], tile[axis] * max(1, int(length / tile[axis])))

    def room(axis: int) -> float:
        return side**2 / math.prod(tile) * tile[axis]

    grow(-1, min(side / math.sqrt(math.prod(tile[:-2])), room(-1)))
    for axis in (-2, -1, *reversed(range(len(shape) - 2))):
        grow(axis, room(axis))
    return tuple(tile)
