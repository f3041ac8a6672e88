"""A pipeline bound to a source and to a place to run: all that is settled before any work."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from facetflow.errors import InputError, unknown
from facetflow.io import reading
from facetflow.io.formats.zarr.writer import Layout
from facetflow.io.locations import Location
from facetflow.io.rounding import Rounding
from facetflow.io.source import Request
from facetflow.io.store.result import digest
from facetflow.jobs import budget, cluster, fusion, regions
from facetflow.jobs.pipelines import SOURCE_OPTIONS, Pipeline
from facetflow.operations.options import Whole
from facetflow.raster import boxes
from facetflow.raster.boxes import Box
from facetflow.tiling.batches import Tiling
from facetflow.tiling.executors import Executor


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    """The options of every job; `run` describes them."""

    variable: str | None = None
    level: int | None = None
    nodata: float | None = None
    axes: str | None = None
    values: str | None = None
    region: Any = None
    storage_options: Mapping[str, Any] | None = None
    tile: int | None = None
    chunk: int | None = None
    workers: int | None = None
    memory: int | str | None = None
    scheduler: str | None = None
    overwrite: bool = False
    dtype: str | None = None
    clip: bool = False
    zarr_format: int = 3
    progress: bool = True

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "JobOptions":
        known = [each.name for each in fields(cls)]
        for name, value in given.items():
            if name not in known:
                raise unknown("option", name, known)
            if name in ("tile", "chunk", "workers") and value is not None:
                Whole(1, 2**16).check(name, value)
        budget.read_limit(given.get("memory"))
        return cls(**given)


class Job:
    def __init__(
        self,
        pipeline: Pipeline,
        source: str | os.PathLike[str],
        options: JobOptions,
        executor: Executor,
    ) -> None:
        self.pipeline, self.options, self.executor = pipeline, options, executor
        given = {name: getattr(options, name) for name in SOURCE_OPTIONS}
        opening: Any = dict(pipeline.source) | {k: v for k, v in given.items() if v is not None}
        location, request = Location.of(source, options.storage_options), Request(**opening)
        self.source = reading.find_source(location, request)
        self.crop = regions.crop_of(options.region, self.source.lazy(-1).sizes)
        self._dims = self.source.lazy(-1).dims
        self.whole_planes = any(step.operation.whole_planes for step in pipeline.steps)
        if self.whole_planes and self.crop[-2:] != boxes.whole(self.source.pixels.shape[-2:]):
            raise InputError("this job needs whole planes; a region may only choose among them")
        self.inventory = self.source.take_inventory()
        paths = (path for step in pipeline.steps for path in step.operation.other_sources())
        others = [reading.find_source(Location.of(path)) for path in paths]
        self.sources = [file for each in (self.source, *others) for file in each.files]
        # Local files are known by their sizes and times, so a job resumes under another mount.
        url, nodata = location if location.scheme else None, self.source.packing.nodata
        self._source_identity = (
            [url, self.source.name, request.level, nodata],
            self.inventory.digest,
        )
        self._crop_identity = [(each.start, each.stop) for each in self.crop]
        self._other_identity = (
            [options.zarr_format, options.dtype, request.axes, request.values],
            *(each.take_inventory().digest for each in others),
        )
        self.arrange(self._dims)

    def name(self, pipeline: Pipeline | None = None) -> str:
        """Return a digest of all that the result depends on, perhaps with another pipeline."""
        source, inventory = self._source_identity
        work = [inventory, (pipeline or self.pipeline).identity(), self._crop_identity]
        return digest(source, work, *self._other_identity)

    def arrange(self, dims: tuple[Hashable, ...]) -> None:
        """Settle what depends on the order of the leading dimensions, which a target may choose."""
        axes = [self._dims.index(dim) for dim in dims]
        self.source, self._dims = replace(self.source, order=dims), dims
        self.crop = tuple(self.crop[axis] for axis in axes)
        self.inventory = self.inventory.transposed(axes)
        self.image, self.pixels = self.source.lazy(-1), self.source.pixels
        self.inputs, whole = fusion.infer_metadata(self.pipeline, self.image)
        self.result = regions.cropped(whole, self._on_result_grid(self.crop))
        if self.options.region is not None:
            self.result.attrs[regions.ATTRIBUTE] = regions.as_text(self.crop, dims)
        dtype, clip = self.options.dtype, self.options.clip
        self.rounding = Rounding.of(self.result, dtype, clip) if dtype else None
        if self.rounding:
            self.result = self.rounding.applied_to(self.result)
        worker_limit, tasks = cluster.worker_memory(self.executor)
        usual = int(budget.WORKER_SHARE * worker_limit) if worker_limit else budget.machine_limit()
        self.limit = budget.read_limit(self.options.memory) or usual
        self.budget = budget.Budget(self.pipeline.steps, self.pixels, tasks)

    def tiling(self, begun: tuple[int, ...] | None = None) -> Tiling:
        """Return the grids to work on. A result that was begun, in these objects, keeps them."""
        tile = None
        if begun:
            zoom = fusion.cumulative_halos(self.pipeline.steps)[-1][1]
            tile = (*begun[:-2], begun[-2] // zoom, begun[-1] // zoom)
        elif self.options.tile:
            tile = self.source.lazy(self.options.tile).data.chunksize
        if tile and self.whole_planes:
            tile = (*tile[:-2], *self.pixels.shape[-2:])
        chunk = 1 if begun else self.options.chunk or 1
        return self.budget.fit(self.crop, self.limit, self.executor.workers, tile, chunk)

    def layout(self, tiling: Tiling) -> Layout:
        """Return how the result is stored: each tile is one chunk, or one shard of smaller ones."""
        unit = boxes.shape_of(self._on_result_grid(boxes.whole(tiling.tile)))
        if self.options.chunk is None:
            return Layout(self.options.zarr_format, unit)
        return Layout(self.options.zarr_format, self.options.chunk, unit)

    def in_result(self, tile: Box) -> Box:
        """Return where the outputs of a tile of the source go."""
        return self._on_result_grid(boxes.within(tile, self.crop))

    def _on_result_grid(self, box: Box) -> Box:
        return fusion.on_result_grid(self.pipeline.steps, box)

    def may_hold_data(self, tile: Box) -> bool:
        """Say whether a tile's result can be anything but missing."""
        return fusion.any_fills(self.pipeline.steps) or self.inventory.may_hold_data(tile)
