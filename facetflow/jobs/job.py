"""A pipeline with its source and its executor: all that is settled and checked before any work."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from urllib.parse import urlsplit

import xarray as xr

from facetflow import events
from facetflow.api import array_rasters
from facetflow.errors import InputError, JobError
from facetflow.io import reading
from facetflow.io.chunking import default_tile
from facetflow.io.locations import Location, Place
from facetflow.io.rounding import Rounding
from facetflow.io.source import ReadOptions, Source
from facetflow.io.store.layout import Layout
from facetflow.io.zarr_array import ZarrArray
from facetflow.jobs import budget, cluster, geometry, regions, volume_tiles
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import SOURCE_OPTIONS, Pipeline
from facetflow.operations.declaration import Operation
from facetflow.operations.raster_options import OpenRaster, open_raster_options
from facetflow.raster import boxes, provenance
from facetflow.raster.aligned_raster import AlignedRaster
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.dimensions import Dims
from facetflow.raster.matching import ImageToMatch
from facetflow.raster.occupancy import Occupancy
from facetflow.tiling.batches import Tiling
from facetflow.tiling.executors import Executor


class Job:
    """A pipeline on a source, checked and ready to plan. Making one reads only metadata."""

    def __init__(
        self, pipeline: Pipeline, source: Place | Location, options: JobOptions, executor: Executor
    ) -> None:
        self.pipeline, self.options, self.executor = pipeline, options, executor
        given = {n: v for n in SOURCE_OPTIONS if (v := getattr(options, n)) is not None}
        self.read_options = ReadOptions.of({**pipeline.source, **given})
        self.location = Location.of(source, options.storage_options)
        self.source = reading.find_source(self.location, self.read_options)
        self.image = self._labelled_source()
        self.region = regions.region_box(options.region, self.image.sizes)
        self.inventory = self.source.inventory()
        self.source = self.source.as_listed(self.inventory)
        for number, step in enumerate(pipeline.steps):
            self._order_for(number, step.operation)
            if step.operation.whole_planes:  # Later steps see its result, and not the source.
                break
        self.whole_planes = any(step.operation.whole_planes for step in pipeline.steps)
        if self.whole_planes and self.region[-2:] != boxes.whole(self.image.shape[-2:]):
            raise InputError("this job needs whole planes; a region may only choose among them")
        self.pipeline = geometry.for_image(pipeline, self.image)
        self._infer_result()
        self.raster_options = [self._open_rasters(number) for number in range(len(self.inputs))]
        self.raster_inventories = [source.inventory() for source in self._sources[1:]]

    def _labelled_source(self) -> xr.DataArray:
        """Return the source's metadata. Only `survey` may read pixels from its image."""
        kinds = (type(step.operation) for step in self.pipeline.steps)
        if any(kind.survey is not Operation.survey for kind in kinds):
            return self.source.lazy(-1)
        return self.source.without_pixels()

    def _order_for(self, step_number: int, operation: Operation) -> None:
        dims = operation.dimension_order(self.image)
        if step_number and dims[-2:] != self.image.dims[-2:]:
            raise InputError(
                f"step {step_number + 1} reads the source across other axes than the steps before "
                "it; run those as a job of their own"
            )
        self._transpose(dims)

    def _open_rasters(self, step_number: int) -> dict[str, OpenRaster]:
        steps, locate = self.pipeline.steps, functools.partial(_locate, self.location, self.options)
        target = self._to_match(self.inputs[step_number])
        try:
            return open_raster_options(steps[step_number].operation, target, locate)
        except InputError as error:
            prefix = f"step {step_number + 1}: " if len(steps) > 1 else ""
            raise type(error)(f"{prefix}{error}") from None

    def _to_match(self, image: xr.DataArray) -> ImageToMatch:
        order = self.source.dims if set(self.source.dims) == set(image.dims) else image.dims
        return ImageToMatch(image, order, is_named=not self.source.dims_are_guessed)

    @property
    def first_result(self) -> xr.DataArray:
        return next(iter(self.result.values()))

    def reorder(self, order: Callable[[xr.DataArray], Dims]) -> None:
        """Work with the leading dimensions in the order that the target's format needs."""
        own_names = dict(zip(self.first_result.dims, self.image.dims, strict=True))
        self._transpose(tuple(own_names[dim] for dim in order(self.first_result)))
        with events.redirect(events.Advice, events.ignore):  # It has been given once.
            self.pipeline = geometry.for_image(self.pipeline, self.image)
        self._infer_result()

    def _transpose(self, dims: Dims) -> None:
        if dims == self.image.dims:
            return
        axes = [self.image.dims.index(dim) for dim in dims]
        self.source = replace(self.source, order=dims)
        self.image = self._labelled_source()
        self.region = tuple(self.region[axis] for axis in axes)
        self.inventory = self.inventory.transposed(axes)

    def use_mask(self) -> None:
        """Leave missing pixels to the target's mask, if the result's type has no spare number."""
        self._infer_result(with_mask=True)

    def check_absent_parts(self) -> None:
        """Refuse a type without a number for missing, if planes or files are known to be absent."""
        stored, rounding = self.inventory.occupancy, self.rounding
        if not rounding or rounding.nodata is not None or stored.exists is None:
            return
        # A mask is one for all planes, so an absent plane would hide the others.
        mask_would_do = boxes.size_of(boxes.whole(stored.exists.shape[:-2])) == 1
        if rounding.is_masked and mask_would_do:
            return
        if not all(map(self.may_hold_data, boxes.split(self.region, stored.object_shape))):
            raise rounding.no_value_for_missing(mask_would_do)

    def _infer_result(self, with_mask: bool = False) -> None:
        """Set `inputs`, `result` and `rounding`; the first two have metadata and no pixels."""
        self.inputs, whole = geometry.infer_metadata(self.pipeline, self.image)
        self.result = regions.cropped(whole, geometry.result_box(self.pipeline.steps, self.region))
        if self.options.region is not None:
            self.result.attrs[provenance.REGION] = regions.as_text(self.region, self.image.dims)
        dtype, clip = self.options.dtype, self.options.clip
        self.rounding = Rounding.of(self.result, dtype, clip) if dtype else None
        if self.rounding:
            self.rounding = self.rounding.with_mask() if with_mask else self.rounding
            self.result = self.rounding.applied_to(self.result)

    def rasters(self, step_number: int) -> dict[str, AlignedRaster]:
        """Return a step's raster options, aligned with its input."""
        opened = self.raster_options[step_number]
        return {name: each.aligned_with(self.inputs[step_number]) for name, each in opened.items()}

    @property
    def files_read(self) -> list[Location]:
        """All the files of the source and of the raster options."""
        options = (each for step in self.raster_options for each in step.values())
        return [*self.source.files, *(file for each in options for file in each.files)]

    @property
    def _sources(self) -> list[Source]:
        """The source, and each raster option that is a path."""
        options = (each.source for step in self.raster_options for each in step.values())
        return [source for source in (self.source, *options) if source]

    @property
    def locations_read(self) -> list[Location]:
        return [source.location for source in self._sources]

    def changed_source(self) -> Location | None:
        """List all that the job reads again, and return the first that is not as it was."""
        inventories = [self.inventory, *self.raster_inventories]
        for source, before in zip(self._sources, inventories, strict=True):
            if (now := source.inventory()).digest != before.digest:
                whole = source.files[0] if source.is_composite else source.location
                if not now.file_count:
                    raise JobError(f"{whole} is gone; put it back, and run the job again")
                return whole
        return None

    @functools.cached_property
    def _process(self) -> cluster.Process:
        return cluster.tightest_process(self.executor)

    @property
    def memory_limit(self) -> int:
        """The bytes that each process may use."""
        own = self._process.memory_limit
        default = int(budget.WORKER_SHARE * own) if own else budget.machine_limit()
        return self.options.memory_bytes() or default

    @property
    def budget(self) -> budget.Budget:
        rasters = [
            {
                name: array_rasters.as_copied(r)
                if array_rasters.needs_copy(r, self.executor)
                else r
                for name, r in self.rasters(number).items()
            }
            for number in range(len(self.inputs))
        ]
        return budget.Budget(
            self.pipeline.steps, self.source.pixels, rasters, self._process.threads
        )

    def tiling(self, stored_tile: Shape | None = None) -> Tiling:
        """Choose the tiles. A result that has been begun keeps its own, `stored_tile`."""
        tile, steps = None, self.pipeline.steps
        if stored_tile:
            zoom = geometry.input_zooms(steps)[-1] * steps[-1].operation.zoom
            tile = (*stored_tile[:-2], stored_tile[-2] // zoom, stored_tile[-1] // zoom)
        elif asked := self.options.tile:
            if isinstance(asked, tuple) and len(asked) > self.image.ndim:
                raise InputError(
                    f"tile has {len(asked)} sizes, and the image has {self.image.ndim} axes"
                )
            sizes = asked if isinstance(asked, tuple) else (asked, asked)
            default = default_tile(self.image.shape, self.source.pixels.chunks)
            tile = tuple(map(min, (*default[: -len(sizes)], *sizes), self.image.shape))
        if tile and self.whole_planes:
            tile = (*tile[:-2], *self.image.shape[-2:])
        chunk = 1 if stored_tile else self.options.chunk or 1
        workers = self.executor.workers
        return self.budget.best_tiling(self.region, self.memory_limit, workers, tile, chunk)

    def layout(self, tiling: Tiling, begun: ZarrArray | None = None) -> Layout:
        """Return how the result is stored: each tile is one chunk, or one shard of smaller ones.

        A result that has been begun keeps the layout of its array `begun`.
        """
        if begun:
            return Layout(self.options.zarr_format, begun.chunks, begun.metadata.shards)
        tile = boxes.shape_of(geometry.result_box(self.pipeline.steps, boxes.whole(tiling.tile)))
        is_volume = len(tiling.halo) > 2 and self.options.zarr_format == 3
        chunks = self.options.chunk or (volume_tiles.inner_chunks(tile) if is_volume else None)
        if chunks is None:
            return Layout(self.options.zarr_format, chunks=tile)
        return Layout(self.options.zarr_format, chunks=chunks, shards=tile)

    def result_box(self, tile: Box) -> Box:
        """Return where the outputs of a tile of the source lie in the stored result."""
        return geometry.result_box(self.pipeline.steps, boxes.relative_to(tile, self.region))

    def may_hold_data(self, box: Box) -> bool:
        """Return False if the result in a box of the source is certainly all missing."""
        steps = self.pipeline.steps
        return self.inventory.occupancy.may_hold_data(box) or any(
            occupancy.may_hold_data(geometry.result_box(steps[: number + 1], box))
            for number, occupancy in self._filled_occupancies.items()
        )

    @functools.cached_property
    def _filled_occupancies(self) -> dict[int, Occupancy]:
        """By step: where its result may hold data, if that can be where its input has none."""
        steps = self.pipeline.steps
        found = geometry.occupancies(steps, self.inventory.occupancy)
        return {n: each for n, each in enumerate(found) if geometry.may_fill([steps[n]])}

    def batches(self, tiling: Tiling, workers: int) -> Iterator[list[Box]]:
        """Yield the tiles of each batch, leaving out those that are certainly empty."""
        return tiling.batches(workers, self.may_hold_data)


def _locate(source: Location, options: JobOptions, path: str) -> Location:
    """Resolve the path of a raster option. Options for one web server never go to another."""
    plain = Location.of(path)
    if plain.is_http or source.is_http:
        same_server = urlsplit(plain.url)[:2] == urlsplit(source.url)[:2]
        return Location.of(path, options.storage_options) if same_server else plain
    return Location.of(path, options.storage_options)
