"""`Placeholder`: the shape and the type of an image whose values are elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import NotImplementedType
from typing import Any, NoReturn

import numpy as np

from facetflow.raster.boxes import Shape


@dataclass(frozen=True)
class Placeholder:
    """An array that xarray can label, slice, transpose and copy, at no cost for any shape.

    Broadcast zeros would do as much, but a deep copy or a sum would fill the memory with them.
    """

    shape: Shape
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[int | slice, ...]) -> "Placeholder":
        return Placeholder(np.broadcast_to(False, self.shape)[key].shape, self.dtype)

    def transpose(self, axes: Sequence[int]) -> "Placeholder":
        return Placeholder(tuple(self.shape[axis] for axis in axes), self.dtype)

    def __array__(self, dtype: object = None, copy: object = None) -> NoReturn:
        raise TypeError("this image has only metadata; its pixels are read through the context")

    # xarray takes whatever has these two for an array, and leaves it as it is.
    __array_ufunc__ = None

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: Sequence[Any],
        keywords: Mapping[str, Any],
    ) -> "Placeholder | NotImplementedType":
        if function is np.transpose:
            return self.transpose(*arguments[1:], **keywords)
        return NotImplemented
