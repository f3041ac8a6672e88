"""Join a pipeline's steps into one stencil, so that a tile is read once and written once."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from facetflow.api.evaluation import as_image, describe
from facetflow.jobs.pipelines import Pipeline, Step
from facetflow.raster import boxes, conventions
from facetflow.raster.boxes import Box
from facetflow.tiling.blocks import Arrays, BlockFunction, TileOrigin
from facetflow.tiling.context import ImageContext


def infer_metadata(
    pipeline: Pipeline, image: xr.DataArray
) -> tuple[list[xr.DataArray], xr.Dataset]:
    """Return each step's input and the result, with all their labels and no pixels."""
    inputs, results = [], list[xr.Dataset]()
    for step in pipeline.steps:
        inputs.append(as_image(image if step.origin is None else results[step.origin][step.input]))
        shape = step.operation.result_shape(inputs[-1].shape)
        dtypes = step.operation.dtypes(inputs[-1].dtype)
        blank = {name: da.empty(shape, dtype=dtype, chunks=-1) for name, dtype in dtypes.items()}
        results.append(describe(step.operation, inputs[-1], blank))
    written = (each[list(step.written)] for each, step in zip(results, pipeline.steps, strict=True))
    variables = {name: each.variable for dataset in written for name, each in dataset.items()}
    steps = [
        s.operation.settings() | ({} if s.input == "image" else {"input": s.input})
        for s in pipeline.steps
    ]
    recipe = conventions.recipe(image.attrs, steps, [s.operation.revision for s in pipeline.steps])
    return inputs, xr.Dataset(variables, results[-1].coords, recipe)


def cumulative_halos(steps: Sequence[Step]) -> list[tuple[int, int]]:
    """Return, for each step, the halo in source pixels that it needs, and its grid's zoom."""
    reached: list[tuple[int, int]] = []
    for step in steps:
        halo, zoom = (0, 1) if step.origin is None else reached[step.origin]
        reached.append((halo - (-step.operation.halo // zoom), zoom * step.operation.zoom))
    return reached


def fuse(pipeline: Pipeline, inputs: Sequence[xr.DataArray], survey: ImageContext) -> BlockFunction:
    """Let each step survey its own input, and return the stencil of them all."""
    stencils: list[BlockFunction] = []
    for number, (step, image) in enumerate(zip(pipeline.steps, inputs, strict=True)):
        seen = replace(survey, scratch=survey.scratch.part(f"step-{number}"))
        if step.origin is not None:
            upstream = _join(pipeline.steps, stencils, {step.input: step.origin})
            seen = seen.through(
                Computed(survey.pixels, upstream), upstream.zoom, any_fills(pipeline.steps[:number])
            )
        stencils.append(step.operation.stencil(image, seen))
    makers = {name: number for number, step in enumerate(pipeline.steps) for name in step.written}
    return _join(pipeline.steps, stencils, makers)


def on_result_grid(steps: Sequence[Step], box: Box) -> Box:
    """Return what a box of the source becomes in the result."""
    for step in steps:
        corner = boxes.corner_of(boxes.zoomed(box, step.operation.zoom))
        box = boxes.moved(boxes.whole(step.operation.result_shape(boxes.shape_of(box))), corner)
    return box


def any_fills(steps: Sequence[Step]) -> bool:
    """Say whether a result can have values where the source has none."""
    return any(step.operation.fills or step.operation.whole_planes for step in steps)


def _join(
    steps: Sequence[Step], stencils: Sequence[BlockFunction], makers: dict[str, int]
) -> BlockFunction:
    needed: set[int] = set()
    for number in reversed(range(len(stencils))):
        if number in makers.values() or any(steps[later].origin == number for later in needed):
            needed.add(number)
    reached = cumulative_halos(steps)
    links = tuple(
        (n, stencils[n].block, steps[n].origin, steps[n].input, reached[n][1] // stencils[n].zoom)
        for n in sorted(needed)
    )
    dtypes = {name: stencils[number].dtypes[name] for name, number in makers.items()}
    plane = next((stencils[n].plane for n in sorted(needed) if stencils[n].plane), None)
    plane = plane and tuple(size * reached[max(needed)][1] for size in plane)
    notes = {name: value for each in stencils for name, value in each.notes.items()}
    halo, zoom = max(reached[number][0] for number in needed), reached[max(needed)][1]
    return BlockFunction(
        "pipeline", functools.partial(_chain, links, makers), halo, dtypes, zoom, notes, plane
    )


def _chain(
    links: Sequence[tuple[int, Callable[..., Arrays], int | None, str, int]],
    makers: dict[str, int],
    plane: NDArray[Any],
    place: TileOrigin,
) -> Arrays:
    made: dict[int, Arrays] = {}
    for number, block, origin, name, zoom in links:
        here = TileOrigin(place.plane, place.row * zoom, place.column * zoom)
        made[number] = block(plane if origin is None else made[origin][name], here)
    return {name: made[number][name] for name, number in makers.items()}


@dataclass(frozen=True)
class Computed:
    """The one variable of a stencil on some pixels, computed for each window that is asked for."""

    pixels: Any
    stencil: BlockFunction

    @property
    def shape(self) -> tuple[int, ...]:
        return boxes.shape_of(self.stencil.result_box(boxes.whole(self.pixels.shape)))

    @property
    def dtype(self) -> np.dtype[Any]:
        return next(iter(self.stencil.dtypes.values()))

    def __getitem__(self, box: Box) -> NDArray[Any]:
        tile = boxes.coarsened(box, self.stencil.zoom)
        if self.stencil.plane:
            tile = (*box[:-2], *boxes.whole(self.pixels.shape[-2:]))
        held = boxes.widen(tile, self.stencil.halo, self.pixels.shape)
        (result,) = self.stencil.apply(self.pixels[held], held, tile).values()
        return result[boxes.within(box, self.stencil.result_box(tile))]
