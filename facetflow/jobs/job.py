"""`ResolvedJob`: a spec with its source opened, and all that is checked before any work."""

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import xarray as xr

from facetflow import events
from facetflow.compat.operations import reads_its_image
from facetflow.errors import InputError, JobError
from facetflow.io import array_rasters, delivery
from facetflow.io.chunking import default_tile
from facetflow.io.delivery import Delivery
from facetflow.io.formats.geojson_raster import GeoJsonRaster
from facetflow.io.inventory import Inventory
from facetflow.io.locations import Location
from facetflow.io.source import Source
from facetflow.io.store.layout import Layout
from facetflow.io.zarr_array import ZarrArray
from facetflow.jobs import budget, geometry, regions, volume_tiles
from facetflow.jobs.area import Cutline, OutsideError, box_in_bounds
from facetflow.jobs.pipelines import Pipeline
from facetflow.jobs.spec import JobSpec
from facetflow.operations.declaration import Operation
from facetflow.operations.raster_options import OpenRaster, open_raster_options
from facetflow.raster import boxes, provenance
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.boxes import Box
from facetflow.raster.dimensions import Dims
from facetflow.raster.grid.grid import Grid
from facetflow.raster.matching import ImageToMatch
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling.batches import Tiling
from facetflow.tiling.context import ImageContext, NeededArea
from facetflow.tiling.executors import Executor


@dataclass(frozen=True)
class ResolvedJob:
    """Its images and datasets have metadata, and no pixels."""

    spec: JobSpec
    executor: Executor
    source: Source  # With its dimensions in the order that the steps and the target need.
    own_order: Dims  # That which the steps alone need.
    image: xr.DataArray
    region: Box
    pipeline: Pipeline  # With the options set that it takes from the image.
    inputs: Sequence[xr.DataArray]  # Of each step.
    unrounded: xr.Dataset  # The result in the region.
    delivery: Delivery
    cutline: Cutline | None
    raster_options: Sequence[dict[str, OpenRaster]]  # Of each step.
    inventories: Sequence[Inventory]  # Of each of the `sources`.

    @functools.cached_property
    def result(self) -> xr.Dataset:
        return self.delivery.applied_to(self.unrounded)

    @property
    def first_result(self) -> xr.DataArray:
        return next(iter(self.result.values()))

    def with_pipeline(self, pipeline: Pipeline) -> Self:
        """Return the job with the same steps at other revisions."""
        with events.redirect(events.Advice, events.ignore):  # It has been given once.
            steps, inputs, result = _describe(pipeline, self.image, self.region, self.spec)
        options = {name: own for name, own in self.delivery.options.items() if name in result}
        delivered = replace(self.delivery, options=options)
        return replace(self, pipeline=steps, inputs=inputs, unrounded=result, delivery=delivered)

    @property
    def rasters(self) -> list[dict[str, AlignedRaster]]:
        """Each step's raster options, aligned with its input."""
        pairs = zip(self.raster_options, self.inputs, strict=True)
        return [{n: each.aligned_with(image) for n, each in o.items()} for o, image in pairs]

    @property
    def context(self) -> ImageContext:
        """That of the source, without any scratch storage."""
        context, occupancy = _context_of(self.source), self.inventories[0].occupancy
        return replace(
            context, executor=self.executor, occupancy=occupancy, parts=self.source.parts
        )

    @property
    def sources(self) -> list[Source]:
        """The source, and each raster option that is a path."""
        options = (each.source for step in self.raster_options for each in step.values())
        cutline = self.cutline.raster.as_source() if self.cutline else None
        return [source for source in (self.source, *options, cutline) if source]

    @property
    def files_read(self) -> list[Location]:
        """All the files of the source and of the raster options."""
        options = (each.files for step in self.raster_options for each in step.values())
        groups = (self.source.files, *options, *(each.further_files for each in self.sources))
        cutline = [self.cutline.raster.location] if self.cutline else []
        return [file for group in (*groups, cutline) for file in group if file]

    @property
    def is_listed(self) -> bool:
        """Whether a listing would show any change of what the job reads."""
        return all(each.shows_changes for each in self.inventories)

    @property
    def locations_read(self) -> list[Location]:
        return [each.location for each in self.sources[self.spec.array is not None :]]

    def changed_source(self) -> Location | None:
        """List all that the job reads again, and return the first that is not as it was."""
        for source, before in zip(self.sources, self.inventories, strict=True):
            now = source.inventory()
            if (now.digest, now.further_digest) != (before.digest, before.further_digest):
                whole = source.files[0] if source.is_composite else source.location
                if not now.file_count:
                    raise JobError(f"{whole} is gone; put it back, and run the job again")
                return whole
        return None

    def check_absent_parts(self) -> None:
        """Refuse a type without a number for missing, if planes or files are known to be absent."""
        stored = self.inventories[0].occupancy
        # A mask is one for all planes, so an absent plane would hide the others.
        mask_would_do = stored.exists is None or math.prod(stored.exists.shape[:-2]) == 1
        for each in self.delivery.roundings.values():
            if (
                each.nodata is not None
                or each.dtype.kind == "f"
                or (each.is_masked and mask_would_do)
            ):
                continue
            parts = () if stored.exists is None else boxes.split(self.region, stored.object_shape)
            if self.cutline or not all(map(self.may_hold_data, parts)):
                raise each.no_value_for_missing(mask_would_do)

    @functools.cached_property
    def budget(self) -> budget.Budget:
        rasters = [
            {n: array_rasters.as_read(each, self.executor) for n, each in of_step.items()}
            for of_step in self.rasters
        ]
        own_limit, tasks = self.executor.tightest_process()
        limit = self.spec.options.memory_bytes() or budget.default_limit(own_limit)
        steps, workers = self.pipeline.steps, self.executor.workers
        client = self.occupancies[-1].share, self.executor.is_remote
        # A local VRT may name files on a server.
        files = (f for each in self.sources for f in (each.location, *each.further_files[:8]) if f)
        reads, target = max(file.requests_at_once for file in files), self.spec.target
        requests = reads, target.requests_at_once if target else 0
        return budget.Budget(
            steps, self.source.pixels, rasters, tasks, workers, limit, *client, *requests
        )

    def tiles(self, begun: ZarrArray | None = None) -> tuple[Tiling, Layout]:
        """Choose the tiles, each of which is stored as one chunk, or one shard of smaller ones.

        A result that has been begun keeps those of its array `begun`.
        """
        tile, steps, options = None, self.pipeline.steps, self.spec.options
        if begun:
            *leading, rows, columns = begun.object_shape
            tile = (*leading, rows // geometry.zoom(steps), columns // geometry.zoom(steps))
        elif asked := options.tile:
            if isinstance(asked, tuple) and len(asked) > self.image.ndim:
                raise InputError(
                    f"tile has {len(asked)} sizes, and the image has {self.image.ndim} axes"
                )
            sizes = asked if isinstance(asked, tuple) else (asked, asked)
            default = default_tile(self.image.shape, self.source.pixels.chunks)
            tile = tuple(map(min, (*default[: -len(sizes)], *sizes), self.image.shape))
        if tile and self.pipeline.whole_planes:
            tile = (*tile[:-2], *self.image.shape[-2:])
        tiling = self.budget.best_tiling(self.region, tile, 1 if begun else options.chunk or 1)
        if begun:
            return tiling, Layout(options.zarr_format, begun.chunks, begun.metadata.shards)
        stored = boxes.shape_of(geometry.result_box(steps, boxes.whole(tiling.tile)))
        is_volume = len(tiling.halo) > 2 and options.zarr_format == 3
        chunks = options.chunk or (volume_tiles.inner_chunks(stored) if is_volume else None)
        layout = Layout(options.zarr_format, chunks or stored, stored if chunks else None)
        layout.chunks_and_shards(self.first_result.variable)  # Refuses what cannot be stored.
        return tiling, layout

    def is_wanted(self, box: Box) -> bool:
        """Return False if the job has nothing to store for a box of the source."""
        return self.may_hold_data(box) and (not self.cutline or self.cutline.meets(box))

    def may_hold_data(self, box: Box) -> bool:
        """Return False if the result in a box of the source is certainly all missing."""
        steps = self.pipeline.steps
        return self.inventories[0].occupancy.may_hold_data(box) or any(
            occupancy.may_hold_data(geometry.result_box(steps[: number + 1], box))
            for number, occupancy in enumerate(self.occupancies)
            if geometry.may_fill([steps[number]])
        )

    @functools.cached_property
    def planes(self) -> list[Box | None]:
        """The planes that each step must prepare, if not all."""
        return geometry.planes_needed(self.pipeline.steps, self.inputs, self.region)

    @property
    def needed_areas(self) -> list[NeededArea]:
        """Where each step's result is needed. A later step that samples it needs it everywhere."""
        steps, plane = self.pipeline.steps, self.region[-2:]
        is_whole = plane == boxes.whole(self.image.shape[-2:]) and not self.cutline
        if (
            is_whole
            or any(s.operation.changes_grid for s in steps)
            or Grid.of(self.image).columns_per_turn
        ):
            return [NeededArea()] * len(steps)

        def meets(box: Box) -> bool:
            part = boxes.intersect(box, plane)
            return bool(boxes.size_of(part)) and (not self.cutline or self.cutline.meets(part))

        halos = [max(step.operation.halos) for step in steps]
        return [
            NeededArea()
            if any(each.operation.prepares_from_pixels for each in steps[number + 1 :])
            else NeededArea(meets, sum(halos[number:]))
            for number in range(len(steps))
        ]

    @functools.cached_property
    def occupancies(self) -> list[Occupancy]:
        """Where the result of each step may hold data."""
        return geometry.occupancies(self.pipeline.steps, self.inventories[0].occupancy)


def resolve(spec: JobSpec, source: Source, executor: Executor) -> ResolvedJob:
    """Check a spec against its opened source. Only a CT scan may have pixels read for that."""
    pipeline, options = spec.pipeline, spec.options
    spans = regions.region_box(options.region, source.template.sizes)
    region = dict(zip(source.template.dims, spans, strict=True))
    for number, step in enumerate(pipeline.steps):
        operation = step.operation.with_order_found(source.without_pixels(), _context_of(source))
        pipeline = _with_operation(pipeline, number, operation)
        dims = operation.dimension_order(source.without_pixels())
        if number and dims[-2:] != source.template.dims[-2:]:
            raise InputError(
                f"step {number + 1} reads the source across other axes than the steps before it; "
                "run those as a job of their own"
            )
        source = replace(source, order=dims)
        if step.operation.whole_planes:  # Later steps see its result, and not the source.
            if tuple(map(region.get, dims[-2:])) != boxes.whole(source.template.shape[-2:]):
                raise InputError("this job needs whole planes; a region may only choose among them")
            break
    own_order = source.template.dims
    if spec.format.has_own_order:
        with events.redirect(events.Advice, events.ignore):
            first = next(iter(geometry.describe(pipeline, source.without_pixels())[2].values()))
        own_names = dict(zip(first.dims, own_order, strict=True))
        source = replace(
            source, order=tuple(map(own_names.get, spec.format.dimension_order(first)))
        )
    source = source.as_listed(inventory := source.inventory())
    needs_pixels = any(reads_its_image(step.operation) for step in pipeline.steps)
    image = source.lazy(-1) if needs_pixels else source.without_pixels()
    cutline = _open_cutline(spec, image)
    box = _clipped(tuple(region[dim] for dim in image.dims), spec, image, cutline)
    pipeline = _with_shape_found(spec, pipeline, source)
    pipeline, inputs, result = _describe(pipeline, image, box, spec)
    if spec.target:
        delivery.check_files(pipeline.outputs, spec.format)
    stored = Delivery.of(result, spec.format, options.of_outputs(), pipeline.outputs)
    events.advise(delivery.caveats(result))
    rasters = [_open_rasters(spec, pipeline, n, source, each) for n, each in enumerate(inputs)]
    described = own_order, image, box, pipeline, inputs, result, stored, cutline
    job = ResolvedJob(spec, executor, source, *described, rasters, [inventory])
    return replace(job, inventories=[inventory, *(each.inventory() for each in job.sources[1:])])


def _context_of(source: Source) -> ImageContext:
    pixels = source.pixels
    return ImageContext(
        pixels, planes_per_read=pixels.chunks[:-2], chunks=pixels.chunks, is_source=True
    )


def _with_operation(pipeline: Pipeline, number: int, operation: Operation) -> Pipeline:
    steps = list(pipeline.steps)
    steps[number] = replace(steps[number], operation=operation)
    return replace(pipeline, steps=tuple(steps))


def _with_shape_found(spec: JobSpec, pipeline: Pipeline, source: Source) -> Pipeline:
    """Let a step that makes new planes size them. The source stands in for a filtered copy."""
    for number, step in enumerate(pipeline.steps):
        is_on_grid = step.upstream is None or geometry.keeps_grid(pipeline.steps, step.upstream)
        if step.operation.whole_planes and is_on_grid:
            with events.redirect(events.Advice, events.ignore):  # It is given later.
                image = geometry.as_input(source.without_pixels())
                opened = _open_rasters(spec, pipeline, number, source, image)
            rasters = {name: each.aligned_with(image) for name, each in opened.items()}
            context = replace(_context_of(source), rasters=rasters)
            operation = step.operation.with_shape_found(image, context)
            pipeline = _with_operation(pipeline, number, operation)
    return pipeline


def _open_cutline(spec: JobSpec, image: xr.DataArray) -> Cutline | None:
    if (path := spec.options.cutline) is None and spec.options.bounds is None:
        return None
    if spec.pipeline.whole_planes:
        raise InputError("this job needs whole planes, and so takes neither bounds nor a cutline")
    if path is None:
        return None
    with events.redirect(events.Advice, events.ignore):
        result = geometry.describe(spec.pipeline, geometry.as_input(image))[2]
    try:
        grid = Grid.of(next(iter(result.values())))
        raster = GeoJsonRaster.open(spec.locate(os.fspath(path)), grid)
    except InputError as error:
        raise InputError(f"cannot use cutline: {error}") from None
    return Cutline(raster, geometry.zoom(spec.pipeline.steps))


def _clipped(region: Box, spec: JobSpec, image: xr.DataArray, cutline: Cutline | None) -> Box:
    """Return the part of a region in the bounds, or else around the cutline."""
    plane = cutline.box if cutline else region[-2:]
    if spec.options.bounds is not None:
        plane = box_in_bounds(tuple(map(float, spec.options.bounds)), image)
    box = (*region[:-2], *boxes.intersect(region[-2:], plane))
    if not boxes.size_of(box) or (cutline and not cutline.meets(box)):
        raise OutsideError("the region, the bounds and the cutline have no pixel in common")
    return box


def _describe(
    pipeline: Pipeline, image: xr.DataArray, region: Box, spec: JobSpec
) -> tuple[Pipeline, list[xr.DataArray], xr.Dataset]:
    pipeline, inputs, whole = geometry.describe(pipeline, geometry.as_input(image))
    result = regions.cropped(whole, geometry.result_box(pipeline.steps, region))
    if spec.options.region is not None or region != boxes.whole(image.shape):
        result.attrs[provenance.REGION] = regions.as_text(region, image.dims)
    if spec.origin:
        result.attrs[provenance.ORIGIN] = spec.origin
    return pipeline, inputs, result


def _open_rasters(
    spec: JobSpec, pipeline: Pipeline, number: int, source: Source, image: xr.DataArray
) -> dict[str, OpenRaster]:
    order = source.dims if set(source.dims) == set(image.dims) else image.dims
    target = ImageToMatch(image, order, is_named=not source.dims_are_guessed)
    try:
        return open_raster_options(pipeline.steps[number].operation, target, spec.locate)
    except InputError as error:
        prefix = f"step {number + 1}: " if len(pipeline.steps) > 1 else ""
        raise type(error)(f"{prefix}{error}") from None
