"""Check what an operation's own code returns for a block."""

from collections.abc import Mapping

import numpy as np

from facetflow.errors import JobError
from facetflow.operations.declaration import Operation
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, FloatArray
from facetflow.raster.boxes import Box, Shape


def check_shapes(operation: Operation, results: object, shape: Shape, tile: Box) -> None:
    shapes = {n: np.shape(v) for n, v in results.items()} if isinstance(results, Mapping) else {}
    for name in operation.wanted:
        if shapes.get(name) != shape:
            raise JobError(
                f"the step {operation.name} must return a dict with {name!r} of the shape {shape}, "
                f"and gave {shapes or type(results).__name__} in the tile {boxes.as_text(tile)}"
            )


def with_missing_marked(operation: Operation, results: Arrays, plane: FloatArray) -> Arrays:
    """Mark NaN in each output's own way, and so the input's holes, unless the operation fills."""
    marked, is_hole = {}, not operation.fills and operation.zoom == 1 and ~np.isfinite(plane)
    for name in operation.wanted:
        output, values = operation.all_variables()[name], np.asarray(results[name])
        if np.dtype(output.dtype).kind == "f":
            marked[name] = np.where(is_hole, np.nan, values)
            continue
        values = np.where(is_hole | np.isnan(values), np.int64(output.missing or 0), values)
        with np.errstate(invalid="ignore"):
            marked[name] = values.astype(output.dtype)
        if (wrong := values[marked[name] != values]).size:
            raise JobError(
                f"the step {operation.name} gave {wrong[0]} for {name}, which is {output.dtype}"
            )
    return marked
