"""The spacing of a grid that only a 2-D latitude and longitude place, as a swath or a model's."""

import numpy as np
import xarray as xr

from facetflow.raster.arrays import FloatArray
from facetflow.raster.grid.geodesy import Ellipsoid, Points

# In pixels. Single precision rounds a place to a metre, so its differences need a longer base.
FLOAT32_BASE = 8
ROWS_AT_ONCE = 64  # Bounds the memory of the intermediate arrays.


class Curvilinear:
    """Reads the coordinates block by block, as they are as large as the image.

    It is no dataclass, since Dask would take that apart and compute lazy coordinates whole.
    """

    def __init__(self, latitude: xr.Variable, longitude: xr.Variable, ellipsoid: Ellipsoid) -> None:
        self.latitude, self.longitude, self.ellipsoid = latitude, longitude, ellipsoid

    def steps(self, rows: np.ndarray, columns: np.ndarray) -> FloatArray:
        """Return the metres east per row and per column, and then those north, for a block."""
        base = FLOAT32_BASE if self.latitude.dtype == np.float32 else 1
        height, width = self.latitude.shape
        result = np.empty((2, 2, len(rows), len(columns)), np.float32)  # To fit a job's plan.
        up, down = np.maximum(rows - base, 0), np.minimum(rows + base, height - 1)
        left, right = np.maximum(columns - base, 0), np.minimum(columns + base, width - 1)
        box = slice(up[0], down[-1] + 1), slice(left[0], right[-1] + 1)
        window = [v[box].compute(scheduler="sync").values for v in (self.longitude, self.latitude)]

        def points(at_rows: np.ndarray, at_columns: np.ndarray) -> Points:
            inside = np.ix_(at_rows - up[0], at_columns - left[0])
            return Points(*(each[inside].astype(float) for each in window))

        for start in range(0, len(rows), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            at, metres = points(rows[part], columns), self.ellipsoid.east_and_north
            per_row = metres(at, points(up[part], columns), points(down[part], columns))
            per_column = metres(at, points(rows[part], left), points(rows[part], right))
            result[:, 0, part] = per_row / np.maximum(down - up, 1)[part, None]
            result[:, 1, part] = per_column / np.maximum(right - left, 1)
        is_degenerate = result[0, 0] * result[1, 1] == result[0, 1] * result[1, 0]
        result[..., is_degenerate] = np.nan
        return result.reshape(4, len(rows), len(columns))
