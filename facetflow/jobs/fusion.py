"""Fuse a pipeline's steps into one block function, so that a tile is read once and written once."""

import functools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from facetflow.jobs import geometry
from facetflow.jobs.pipelines import Pipeline, Step, Variable
from facetflow.operations.binding import bind
from facetflow.operations.declaration import Operation
from facetflow.raster import boxes
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.arrays import Arrays, ReadableArray, Window, is_all_missing
from facetflow.raster.boxes import Box, Halo, Shape
from facetflow.tiling.blocks import BlockFunction, Regridding, SideInput
from facetflow.tiling.context import ImageContext, NeededArea

Bind: TypeAlias = Callable[[Operation, xr.DataArray, ImageContext], BlockFunction]
# Takes the number of the step that will read them, and computes a function's outputs on the image.
Store: TypeAlias = Callable[[int, BlockFunction], Sequence[ReadableArray]]


def fuse(
    pipeline: Pipeline,
    inputs: Sequence[xr.DataArray],
    source: ImageContext,
    rasters: Sequence[Mapping[str, AlignedRaster]],
    bind_step: Bind = bind,
    store: Store | None = None,
    planes: Sequence[Box | None] = (),
    needed: Sequence[NeededArea] = (),
) -> BlockFunction:
    """Prepare each step in turn, and return the function that computes them all.

    Functions, jobs, plans and previews all come here, with each step's input without pixels, and
    its rasters. A later step is prepared on pixels that are computed as it asks for them, unless
    they are worth a `store`. `planes` and `needed` say what each step is to prepare, if not all.
    """
    steps, links, attrs = pipeline.steps, list[_Link](), dict[Hashable, object]()
    occupancies, stored = (
        geometry.occupancies(steps, source.occupancy),
        geometry.stored_before(steps),
    )
    for number, (step, image) in enumerate(zip(steps, inputs, strict=True)):
        context = replace(source, scratch=source.scratch.for_step(number), rasters=rasters[number])
        context = replace(context, planes=planes[number]) if planes else context
        context = replace(context, needed=needed[number]) if needed else context
        if store and (variables := stored.get(number)):
            function = _chain(links, {str(each): each for each in variables})
            _read_back(links, dict(zip(variables, store(number, function), strict=True)), function)
        if step.upstream is not None:
            before = _chain(links, {step.input: Variable(step.upstream, step.input)})
            pixels = _ComputedArray(source.pixels, before)
            occupancy = occupancies[step.upstream]
            context = replace(context, pixels=pixels, occupancy=occupancy, reads_ahead=0)
            parts = source.parts if geometry.keeps_grid(steps, step.upstream) else None
            context = replace(context, parts=parts, is_source=False)
        function = bind_step(step.operation, image, context)
        whole = boxes.whole(image.shape)
        links.append(_Link(function, step.upstream, step.input, whole, _missing_values(step)))
        attrs |= function.attrs
    is_plain = len(steps) == 1 and not steps[0].renamed
    return function if is_plain else replace(_chain(links, pipeline.writers), attrs=attrs)


def _read_back(
    links: list["_Link"], arrays: Mapping[Variable, ReadableArray], computed_by: BlockFunction
) -> None:
    """Put the reading of stored outputs in the place of the steps that computed them."""
    first = links[0].whole_input
    for number in {each.step for each in arrays}:
        own = {each.name: array for each, array in arrays.items() if each.step == number}
        dtypes, grid = {name: array.dtype for name, array in own.items()}, computed_by.regridding
        read = functools.partial(_read, own, grid)
        function = BlockFunction("stored", read, (0, 0), dtypes, grid, reads_image=False)
        links[number] = _Link(function, None, "image", first, None)


def _read(
    arrays: Mapping[str, ReadableArray], grid: Regridding, image: Window, tile: Box, rasters: object
) -> Arrays:
    return {name: array[grid.result_box(tile)] for name, array in arrays.items()}


def _chain(links: Sequence["_Link"], writers: Mapping[str, Variable]) -> BlockFunction:
    """Return one block function of the source for some of the steps' outputs."""
    needed = {each.step for each in writers.values()}
    for number in reversed(range(len(links))):
        if number in needed and (upstream := links[number].upstream) is not None:
            needed.add(upstream)
    ndim = max(len(link.function.halo) for link in links)
    side_inputs: dict[str, SideInput] = {}
    grids: dict[int | None, Regridding] = {None: Regridding()}  # From the source to each output.
    halos: dict[int | None, Halo] = {None: (0,) * ndim}  # In pixels of the source.
    for number in sorted(needed):
        function, upstream = links[number].function, links[number].upstream
        for name, each in function.side_inputs.items():
            side_inputs[f"{number}/{name}"] = replace(each, regridding=grids[upstream])
        grids[number] = grids[upstream].then(function.regridding)
        halos[number] = geometry.added_halo(halos[upstream], function.halo, grids[upstream].zoom)
    chosen, regridding = {n: links[n] for n in sorted(needed)}, grids[max(needed)]
    return BlockFunction(
        name="pipeline",
        compute=_Chain(chosen, writers, regridding),
        halo=geometry.widest_halo(halos.values()),
        dtypes={name: links[n].function.dtypes[own] for name, (n, own) in writers.items()},
        regridding=regridding,
        side_inputs=side_inputs,
        reads_image=any(e.upstream is None and e.function.reads_image for e in chosen.values()),
        stack=max(each.function.stack for each in chosen.values()),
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
    missing_values: Mapping[str, float] | None  # By output; None if the step fills.

    def apply(self, pixels: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        if self.missing_values and is_all_missing(pixels[tile]):  # What a fill has left empty.
            shape = boxes.shape_of(self.function.regridding.result_box(tile))
            dtypes = self.function.dtypes
            return {
                name: np.full(shape, mark, dtypes[name])
                for name, mark in self.missing_values.items()
            }
        return self.function.apply(pixels, tile, rasters)


@dataclass(frozen=True)
class _Chain:
    """Runs steps in order, each on just the box that the result or a later step needs of it."""

    links: Mapping[int, _Link]
    writers: Mapping[str, Variable]
    regridding: Regridding

    def __call__(self, image: Window, tile: Box, rasters: Mapping[str, Window]) -> Arrays:
        final = self.regridding.result_box(tile)
        tiles = self._tiles_for(final)
        outputs: dict[int, dict[str, Window]] = {}
        for number, link in self.links.items():
            pixels = image if link.upstream is None else outputs[link.upstream][link.input]
            own = {name: rasters[f"{number}/{name}"] for name in link.function.side_inputs}
            results = link.apply(pixels, tiles[number], own)
            box = link.function.regridding.result_box(tiles[number])
            outputs[number] = {name: Window(box, values) for name, values in results.items()}
        return {name: outputs[n][own][final] for name, (n, own) in self.writers.items()}

    def _tiles_for(self, final: Box) -> dict[int, Box]:
        """Work back from a box of the result to the box, on its input's grid, of each step."""
        wanted = {each.step: final for each in self.writers.values()}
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
    # By thread, the whole planes that it computed last. A sample reads many boxes of the same ones.
    last: dict[int, Window] = field(default_factory=dict, compare=False)

    def __reduce__(self) -> tuple[type, tuple[ReadableArray, BlockFunction]]:
        return _ComputedArray, (self.source, self.function)

    @property
    def shape(self) -> Shape:
        return boxes.shape_of(self.function.regridding.result_box(boxes.whole(self.source.shape)))

    @property
    def dtype(self) -> np.dtype:
        return next(iter(self.function.dtypes.values()))

    def __getitem__(self, box: Box) -> np.ndarray:
        tile = self.function.regridding.input_box(box, boxes.whole(self.source.shape))
        result, thread = self.function.regridding.result_box(tile), threading.get_ident()
        if thread not in self.last or self.last[thread].box != result:
            self.last.pop(thread, None)
            (values,) = self.function.on(self.source, tile).values()
            if not self.function.regridding.plane_shape:
                return Window(result, values)[box]
            self.last[thread] = Window(result, values)
        return self.last[thread][box].copy()
