"""Read NumPy's .npy files, through a memory map."""

from dataclasses import dataclass

import numpy as np

from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster.boxes import Box, Shape


def read(location: Location, options: ReadOptions) -> Source:
    options.check_no_variable(location)
    mapped = _map(location.local_path())
    stored = _MappedArray(location.url, mapped.shape, mapped.dtype)
    return Source(location, stored, chunks=(1,) * mapped.ndim)  # Any box can be read by itself.


def _map(path: str) -> np.ndarray:
    return np.load(path, mmap_mode="r", allow_pickle=False)


@dataclass(frozen=True)
class _MappedArray:
    path: str
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.array(_map(self.path)[box])
