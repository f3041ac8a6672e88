"""Bind an operation to an image: prepare it, and wrap its `block` as a `BlockFunction`."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from facetflow import events
from facetflow.blas import one_blas_thread
from facetflow.errors import InputError, noting
from facetflow.operations.declaration import Operation, State
from facetflow.operations.masking import MASK_OPTION, InsideMask
from facetflow.operations.metadata import output_dtypes
from facetflow.operations.quantities import OnCircle, check_codes, lowest_angle
from facetflow.operations.results import check_shapes
from facetflow.raster import boxes, undeclared_nodata
from facetflow.raster.arrays import Arrays, ReadableArray, Window
from facetflow.raster.boxes import Box, Halo
from facetflow.raster.dask_arrays import is_dask_array
from facetflow.raster.description import RasterDescription
from facetflow.raster.grid.grid import Grid
from facetflow.tiling.blocks import (
    BlockFunction,
    Compute,
    Period,
    Regridding,
    SideInput,
    TileOrigin,
)
from facetflow.tiling.context import ImageContext
from facetflow.tiling.executors import CallingThread, Executor
from facetflow.tiling.machine import usable_memory
from facetflow.tiling.wraparound import WithWrappedHalo


@one_blas_thread()
def bind(operation: Operation, image: xr.DataArray, context: ImageContext) -> BlockFunction:
    """Run the operation's `prepare`, and return the function that computes any tile."""
    description = RasterDescription.of(image)
    lowest = (
        lowest_angle(operation, description.quantity, context) if operation.mixes_pixels else None
    )
    state = operation.prepare(image, context)
    # Array options are stripped from the copy that is sent to tasks. They stay if the operation has
    # no `prepare` and reads no raster by tile, as its `block` may then read them from `self`.
    has_prepare = type(operation).prepare is not Operation.prepare
    by_tile = rasters_read_by_tile(operation)
    light = operation.without_arrays() if has_prepare or by_tile else operation
    regridding, dtypes = regridding_of(operation, image), output_dtypes(operation, image)
    arguments = tuple(_block_parameters(operation) & context.rasters.keys())
    halo = operation.halos_for(state)
    checks_holes = context.is_source and operation.mixes_pixels and not operation.whole_planes
    compute: Compute = _CallBlock(light, state, halo, regridding, arguments, dtypes, checks_holes)
    if description.quantity.period and lowest is not None:
        compute = OnCircle(compute, description.quantity.period, lowest)
    if period := _period(operation, description.grid):
        pixels = None if is_dask_array(context.pixels) else context.pixels
        compute = WithWrappedHalo(compute, period, halo[period.axis], pixels)
    if MASK_OPTION in context.rasters:
        compute = InsideMask(compute, light, dtypes)
    side_inputs = {n: SideInput(context.rasters[n]) for n in by_tile}
    attrs, findings = getattr(state, "result_attrs", {}), getattr(state, "findings", None)
    fields = compute, halo, dtypes, regridding, side_inputs, attrs, period
    stack = context.stack or _stack_outside_job(operation, context.pixels)
    stack = min(stack, operation.best_stack(context.pixels.dtype))
    return BlockFunction(operation.name, *fields, findings=findings, stack=stack)


def _stack_outside_job(operation: Operation, pixels: ReadableArray) -> int:
    """Return the deepest stack that leaves no worker idle, and half of the memory free."""
    if operation.best_stack(pixels.dtype) == 1:
        return 1
    executor: Executor = CallingThread()
    if is_dask_array(pixels):
        from facetflow.tiling.cluster import current_executor

        executor = current_executor()
    limit, tasks = executor.tightest_process()
    room = (limit or usable_memory()) / (2 * max(tasks, 1) * pixels.dtype.itemsize)
    stacks = operation.stacks_for(pixels.shape, pixels.dtype, executor.expected_workers)
    return next((n for n in stacks if operation.block_values((n, *pixels.shape[-2:])) <= room), 1)


def _period(operation: Operation, grid: Grid) -> Period | None:
    """Return the axis around which the halo goes, or warn if a global grid gets a seam."""
    if (
        not (length := grid.columns_per_turn)
        or operation.whole_planes
        or not operation.mixes_pixels
    ):
        return None
    period = Period(-2 if grid.x_comes_first else -1, length)
    if operation.is_local and len(operation.halos) == 2 and operation.halos[period.axis] <= length:
        return period
    advice = f"{operation.name} takes the ends of this global grid for borders, so a seam may show"
    events.emit(events.Advice(advice))
    return None


def check_input(operation: Operation, image: xr.DataArray) -> None:
    """Refuse an image of which the operation can give no right result."""
    if operation.mixes_pixels:
        check_codes(operation, image)
    if (dims := operation.dimension_order(image)) != image.dims:
        raise InputError(f"{operation.name} needs its input in the order {dims}, not {image.dims}")
    if image.ndim < len(operation.halos):
        raise InputError(
            f"{operation.name} works across {len(operation.halos)} dimensions, and the image has "
            f"{image.ndim}"
        )


def regridding_of(operation: Operation, image: xr.DataArray) -> Regridding:
    plane_shape = operation.result_shape(image.shape)[-2:] if operation.whole_planes else None
    return Regridding(operation.zoom, plane_shape)


def rasters_read_by_tile(operation: Operation) -> list[str]:
    """Return the raster options that each tile needs. The others are read only by `prepare`."""
    needed = {MASK_OPTION, *_block_parameters(operation)}
    return [name for name in operation.raster_options() if name in needed]


def _block_parameters(operation: Operation) -> set[str]:
    """Return the names of the parameters of `block` after plane, origin and state."""
    return set(list(inspect.signature(operation.block).parameters)[3:])


@dataclass(frozen=True)
class _CallBlock:
    """Cuts a tile with its halo from the windows, calls `block`, and trims the halo off again."""

    operation: Operation
    state: State
    halo: Halo
    regridding: Regridding
    raster_arguments: tuple[str, ...]
    dtypes: Mapping[str, np.dtype]
    checks_holes: bool  # Whether to look for a nodata value that is not declared.

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        box, ndim = boxes.widen(tile, self.halo, image.box), len(self.halo)
        if boxes.size_of(box[:-ndim]) > 1:  # A stack of planes.
            ndim += 1
        leading = len(box) - ndim  # These axes have length 1, and `block` does not see them.
        arguments = {name: rasters[name][box][(0,) * leading] for name in self.raster_arguments}
        values, origin = image[box][(0,) * leading], TileOrigin.of(box, tile)
        if self.checks_holes and (value := undeclared_nodata.likely_nodata(values)) is not None:
            events.emit(events.Advice(undeclared_nodata.advice_on(value)))
        with noting(f"in the step {self.operation.name}, in the tile {boxes.as_text(tile)}"):
            results = self.operation.block(values, origin, self.state, **arguments)
        shape = boxes.shape_of(self.regridding.result_box(box))[-ndim:]
        check_shapes(self.operation, results, shape, tile)
        trimmed = self.regridding.result_box(boxes.relative_to(tile, box))[-ndim:]
        return {
            name: np.asarray(results[name][trimmed], dtype)[(np.newaxis,) * leading]
            for name, dtype in self.dtypes.items()
        }
