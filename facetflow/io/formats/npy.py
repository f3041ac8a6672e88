"""Read NumPy's .npy files, through a memory map."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster.boxes import Box, Shape


def read(location: Location, options: ReadOptions) -> Source:
    options.check_no_variable(location)
    mapped = np.load(location.local_path(), mmap_mode="r", allow_pickle=False)
    order: Literal["C", "F"] = "C" if mapped.flags.c_contiguous else "F"
    stored = _MappedArray(location.url, mapped.shape, mapped.dtype, mapped.offset, order)
    return Source(location, stored, chunks=(1,) * mapped.ndim)  # Any box can be read by itself.


@dataclass(frozen=True)
class _MappedArray:
    """It keeps what the header says, which Python 3.11 cannot parse on two threads at once."""

    path: str
    shape: Shape
    dtype: np.dtype
    offset: int
    order: Literal["C", "F"]

    def __getitem__(self, box: Box) -> np.ndarray:
        mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[box])
