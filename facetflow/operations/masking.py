"""The option `where`: compute an operation inside a mask, and copy its input outside."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from facetflow.operations.declaration import Operation
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, FloatArray, Window, true_box
from facetflow.raster.boxes import Box
from facetflow.tiling.blocks import Compute

MASK_OPTION = "where"


@dataclass(frozen=True)
class InsideMask:
    """Restricts a computation to a mask. Pixels outside it are still read, as neighbours."""

    compute: Compute
    operation: Operation
    dtypes: Mapping[str, np.dtype]

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        mask = rasters[MASK_OPTION]
        if mask[tile].all():
            return self.compute(image, tile, rasters)
        if not mask[tile].any():
            return {name: self._outside(name, image[tile]) for name in self.dtypes}
        part = tile
        if self.operation.is_bitwise_tileable:
            part = boxes.moved(true_box(mask[tile]), boxes.corner_of(tile))
        inside = self.compute(image, part, rasters)
        results = {name: self._outside(name, image[tile]) for name in self.dtypes}
        for name, values in results.items():
            np.copyto(Window(tile, values)[part], inside[name], "unsafe", where=mask[part])
        return results

    def _outside(self, name: str, pixels: FloatArray) -> np.ndarray:
        """Return a variable as it is outside the mask."""
        if name == "image":
            return pixels.copy()
        output = self.operation.all_variables()[name]
        values = np.full(pixels.shape, output.missing_value, self.dtypes[name])
        if output.outside_mask is not None:
            values[np.isfinite(pixels)] = output.outside_mask
        return values
