"""Fuse a pipeline's steps into one block function, so that a tile is read once and written once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from facetflow.jobs import geometry
from facetflow.jobs.pipelines import Pipeline, Step
from facetflow.operations.binding import bind
from facetflow.operations.declaration import Operation
from facetflow.raster import boxes
from facetflow.raster.arrays import Arrays, ReadableArray, Window, is_all_missing
from facetflow.raster.boxes import Box, Shape
from facetflow.tiling.blocks import BlockFunction, Regridding, SideInput
from facetflow.tiling.context import ImageContext


def fuse(
    pipeline: Pipeline,
    inputs: Sequence[xr.DataArray],
    contexts: Sequence[ImageContext],
    bind_step: Callable[[Operation, xr.DataArray, ImageContext], BlockFunction] = bind,
) -> BlockFunction:
    """Prepare each step in turn, and return the function that computes them all.

    `inputs` has each step's input without pixels, and `contexts` has its scratch and rasters, with
    the source's pixels. A later step is prepared on pixels that are computed as it asks for them.
    `bind_step` prepares one step.
    """
    steps, functions = pipeline.steps, list[BlockFunction]()
    occupancies = geometry.occupancies(steps, contexts[0].occupancy)
    for step, image, context in zip(steps, inputs, contexts, strict=True):
        if step.upstream is not None:
            before = _chain(steps, inputs, functions, {step.input: step.upstream})
            pixels = _ComputedArray(context.pixels, before)
            context = replace(context, pixels=pixels, occupancy=occupancies[step.upstream])
        functions.append(bind_step(step.operation, image, context))
    return _chain(steps, inputs, functions, pipeline.writers)


def _chain(
    steps: Sequence[Step],
    inputs: Sequence[xr.DataArray],
    functions: Sequence[BlockFunction],
    writers: Mapping[str, int],
) -> BlockFunction:
    """Return one block function of the source for all `writers`: variables with step numbers."""
    needed = set(writers.values())
    for number in reversed(range(len(functions))):
        if number in needed and (upstream := steps[number].upstream) is not None:
            needed.add(upstream)
    links: dict[int, _Link] = {}
    side_inputs: dict[str, SideInput] = {}
    grids: dict[int | None, Regridding] = {None: Regridding()}  # From the source to each output.
    for number in sorted(needed):
        step, function = steps[number], functions[number]
        keys = {name: f"{number}/{name}" for name in function.side_inputs}
        for name, each in function.side_inputs.items():
            side_inputs[keys[name]] = replace(each, regridding=grids[step.upstream])
        grids[number] = grids[step.upstream].then(function.regridding)
        whole_input = boxes.whole(inputs[number].shape)
        links[number] = _Link(
            function, step.upstream, step.input, whole_input, keys, _missing_values(step)
        )
    halos = geometry.cumulative_halos(steps[: len(functions)], [each.halo for each in functions])
    regridding = grids[max(needed)]
    return BlockFunction(
        name="pipeline",
        compute=_Chain(links, writers, regridding),
        halo=geometry.widest_halo(halos[number] for number in needed),
        dtypes={name: functions[number].dtypes[name] for name, number in writers.items()},
        regridding=regridding,
        side_inputs=side_inputs,
        attrs={name: value for each in functions for name, value in each.attrs.items()},
    )


def _missing_values(step: Step) -> dict[str, float] | None:
    if geometry.may_fill([step]):
        return None
    return {
        name: step.operation.all_variables()[name].missing_value for name in step.operation.wanted
    }


@dataclass(frozen=True)
class _Link:
    """One step of a chain."""

    function: BlockFunction
    upstream: int | None
    input: str
    whole_input: Box
    side_input_keys: Mapping[str, str]  # The chain's name for each of the step's side inputs.
    missing_values: Mapping[str, float] | None  # By output; None if the step fills.

    def apply(self, pixels: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        if self.missing_values and is_all_missing(pixels[tile]):  # What a fill has left empty.
            shape = boxes.shape_of(self.function.regridding.result_box(tile))
            dtypes = self.function.dtypes
            return {
                name: np.full(shape, mark, dtypes[name])
                for name, mark in self.missing_values.items()
            }
        own_rasters = {name: rasters[key] for name, key in self.side_input_keys.items()}
        return self.function.apply(pixels, tile, own_rasters)


@dataclass(frozen=True)
class _Chain:
    """Runs steps in order, each on just the box that the result or a later step needs of it."""

    links: Mapping[int, _Link]
    writers: Mapping[str, int]
    regridding: Regridding

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        final = self.regridding.result_box(tile)
        tiles = self._tiles_for(final)
        outputs: dict[int, dict[str, Window]] = {}
        for number, link in self.links.items():
            pixels = image if link.upstream is None else outputs[link.upstream][link.input]
            results = link.apply(pixels, tiles[number], rasters)
            box = link.function.regridding.result_box(tiles[number])
            outputs[number] = {name: Window(box, values) for name, values in results.items()}
        return {name: outputs[number][name][final] for name, number in self.writers.items()}

    def _tiles_for(self, final: Box) -> dict[int, Box]:
        """Work back from a box of the result to the box, on its input's grid, of each step."""
        wanted = dict.fromkeys(self.writers.values(), final)
        tiles = {}
        for number, link in reversed(list(self.links.items())):
            output = wanted[number]
            tiles[number] = link.function.regridding.input_box(output, link.whole_input)
            if link.upstream is not None:
                with_halo = boxes.widen(tiles[number], link.function.halo, link.whole_input)
                others = wanted.get(link.upstream)
                wanted[link.upstream] = (
                    boxes.bounding_box([others, with_halo]) if others else with_halo
                )
        return tiles


@dataclass(frozen=True)
class _ComputedArray:
    """The only output of a block function on a source, computed for each box that is read."""

    source: ReadableArray
    function: BlockFunction

    @property
    def shape(self) -> Shape:
        return boxes.shape_of(self.function.regridding.result_box(boxes.whole(self.source.shape)))

    @property
    def dtype(self) -> np.dtype:
        return next(iter(self.function.dtypes.values()))

    def __getitem__(self, box: Box) -> np.ndarray:
        function, whole = self.function, boxes.whole(self.source.shape)
        tile = function.regridding.input_box(box, whole)
        with_halo = boxes.widen(tile, function.halo, whole)
        image, rasters = Window.read(self.source, with_halo), function.read_side_inputs(with_halo)
        (values,) = function.apply(image, tile, rasters).values()
        return Window(function.regridding.result_box(tile), values)[box]
