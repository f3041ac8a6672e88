"""The types of arrays that the layers hand to one another."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from facetflow.raster import boxes
from facetflow.raster.boxes import Box, Index, Shape

FloatArray: TypeAlias = NDArray[np.floating]  # NaN marks a missing value.
BoolArray: TypeAlias = NDArray[np.bool_]
IntArray: TypeAlias = NDArray[np.integer]
Arrays: TypeAlias = dict[str, np.ndarray]  # The variables of a result, by name.
Attributes: TypeAlias = Mapping[Any, Any]  # Metadata, which files and users fill as they like.
JsonObject: TypeAlias = dict[str, Any]  # A document whose layout a file format defines.


class ReadableArray(Protocol):
    """An array that can be read box by box, wherever its values are kept."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, box: Box, /) -> np.ndarray: ...


class WritableArray(ReadableArray, Protocol):
    def __setitem__(self, box: Box, values: np.ndarray, /) -> None: ...


@dataclass(frozen=True)
class ArrayView:
    """The base of an array that is read from another, and by default has its shape and type."""

    array: ReadableArray

    @property
    def shape(self) -> Shape:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype


@dataclass(frozen=True)
class Window:
    """One box of an image, held in memory. It is indexed by boxes of the whole image."""

    box: Box
    values: np.ndarray

    @classmethod
    def read(cls, array: ReadableArray, box: Box) -> "Window":
        return cls(box, np.asarray(array[box]))

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.values[boxes.relative_to(box, self.box)]

    def plane(self, box: Box) -> np.ndarray:
        """Return a box that lies in one plane, as a 2-D array."""
        return self[box].reshape(boxes.shape_of(box)[-2:])


def expect(array: ReadableArray, box: Box) -> None:
    """Tell an array that a box will soon be read, if it has a method `expect` to read ahead."""
    if hint := getattr(array, "expect", None):
        hint(box)


def nonzero_indices(array: np.ndarray) -> Iterator[Index]:
    """Yield the index of each element that is not 0, without making a list of them."""
    flat, step, shape = array.reshape(-1), 2**16, (1, *array.shape)  # It may have no axes.
    for start in range(0, flat.size, step):
        found = np.unravel_index(start + np.flatnonzero(flat[start : start + step]), shape)
        yield from map(tuple, np.transpose(found)[:, 1:].tolist())


def is_all_missing(pixels: np.ndarray) -> bool:
    return bool(np.isnan(pixels.flat[0]) and np.isnan(pixels).all())


def true_box(mask: BoolArray) -> Box:
    """Return the smallest box that holds all the true pixels, of which there must be some."""
    axes = range(mask.ndim)
    occupied = (np.flatnonzero(mask.any(tuple(a for a in axes if a != axis))) for axis in axes)
    return tuple(slice(int(each[0]), int(each[-1]) + 1) for each in occupied)


def read_chunk(
    array: ReadableArray, block_info: Mapping[None, Mapping[str, list[tuple[int, int]]]]
) -> np.ndarray:
    """Read the box that Dask's `map_blocks` is making."""
    return array[tuple(slice(*ends) for ends in block_info[None]["array-location"])]


def read_plane(array: ReadableArray, box: Box) -> np.ndarray:
    """Read a box that lies in one plane, as a 2-D array."""
    return np.asarray(array[box]).reshape(boxes.shape_of(box)[-2:])


def write_plane(array: WritableArray, box: Box, plane: np.ndarray) -> None:
    """Write a 2-D array into a box that lies in one plane."""
    array[box] = plane.astype(array.dtype, copy=False).reshape(boxes.shape_of(box))
