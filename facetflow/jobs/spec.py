"""`JobSpec`: what a job is asked to do. It can be pickled, and means the same in any process."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias
from urllib.parse import urlsplit

from facetflow.io import lazy_source, reading, urls
from facetflow.io.formats.ome_zarr.plates import Plate, WholePlateError
from facetflow.io.formats.zarr.writer import ZarrStore
from facetflow.io.gdal_paths import without_gdal_prefixes
from facetflow.io.locations import Location, Place
from facetflow.io.source import ReadOptions, Source
from facetflow.io.store.batch import Member
from facetflow.io.store.result import ResultStore
from facetflow.io.writing import store_type
from facetflow.jobs.options import JobOptions
from facetflow.jobs.pipelines import SOURCE_OPTIONS, Pipeline
from facetflow.raster.images import ImageLike

SourceLike: TypeAlias = Place | ImageLike


@dataclass(frozen=True)
class JobSpec:
    pipeline: Pipeline
    location: Location  # Of the source.
    array: ImageLike | None  # The source, if that is no file.
    target: Location | None  # None for a preview, and for a plan without one.
    format: type[ResultStore]
    options: JobOptions
    folder: Path = field(default_factory=Path.cwd)  # Where the paths in the steps' options start.
    origin: str = ""  # The mark that a batch gives the result.

    @classmethod
    def of(
        cls, pipeline: Pipeline, source: SourceLike, target: Place | None, options: JobOptions
    ) -> "JobSpec":
        """Resolve paths and the target's format. Nothing is read."""
        array, storage = source if lazy_source.is_array(source) else None, options.storage_options
        location = Location.of(source, storage) if array is None else lazy_source.LOCATION  # type: ignore[arg-type]
        result = None if target is None else Location.of(target, storage)
        kind = ZarrStore if result is None or target is None else store_type(result, target)
        return cls(pipeline, location, array, result, kind, replace(options, progress=False))  # type: ignore[arg-type]

    def for_member(self, member: Member) -> "JobSpec":
        """Return the spec of one file of a batch."""
        origin = member.origin([step.operation.name for step in self.pipeline.steps])
        return replace(self, location=member.source, target=member.target, origin=origin)

    @property
    def reading(self) -> ReadOptions:
        given = {n: v for n in SOURCE_OPTIONS if (v := getattr(self.options, n)) is not None}
        return ReadOptions.of({**self.pipeline.source, **given})

    def open(self) -> Source | Plate:
        """Read the source's metadata. A plate stands for all its fields, if the target can."""
        if self.array is not None:
            return lazy_source.source_of(self.array, self.reading, self.format.has_own_order)
        try:
            return reading.find_source(self.location, self.reading)
        except WholePlateError as error:
            if self.target and not self.format.holds_plates:
                raise
            return error.plate_at(self.location)

    def locate(self, path: str) -> Location:
        """Resolve the path of a raster option. Options for one web server never go to another."""
        plain, source = Location.of(path := self._from_folder(path)), self.location
        is_web = plain.is_http or source.is_http
        if is_web and urlsplit(plain.url)[:2] != urlsplit(source.url)[:2]:
            return plain
        return Location.of(path, self.options.storage_options)

    def _from_folder(self, path: str) -> str:
        """A worker that drives a submitted job has a working directory of its own."""
        if urls.is_chained(path := without_gdal_prefixes(path)):
            outer, _, inner = path.partition("::")
            return f"{outer}::{self._from_folder(inner)}"
        return path if urls.is_url(path) else os.fspath(self.folder / Path(path).expanduser())
