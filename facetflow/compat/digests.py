"""The digests under which jobs of result formats 1 and 2 were begun."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from facetflow import events
from facetflow.io.array_rasters import content_digest
from facetflow.io.formats.netcdf import DEFAULT_FLOAT_FILL
from facetflow.io.formats.ome_zarr.metadata import axis_names, order_by_names
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.inventory import Inventory, ListDigest, inventory_of_files
from facetflow.io.source import PIXEL_SIZE, Source
from facetflow.io.store.result import job_digest
from facetflow.io.store.status import JOB_ATTRIBUTE
from facetflow.io.stored_arrays import COMPLEX_PARTS, ComplexPart
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import scans
from facetflow.raster.grid.caveats import has_row_scales
from facetflow.raster.grid.geodesy import axis_directions
from facetflow.raster.packing import FLOAT32_MAX, HUGE, UNLIMITED
from facetflow.raster.quantity import Quantity

if TYPE_CHECKING:
    from facetflow.jobs.job import ResolvedJob
    from facetflow.jobs.pipelines import Pipeline

FORMAT_1_FILES = 300_000  # Jobs of result format 1 put only so many files into their digest.
DERIVATIVES = {"dx", "dy", "dxx", "dxy", "dyy"}


@dataclass(frozen=True)
class EarlierIdentity:
    """What a digest of format 2 covered besides the steps."""

    source: list[object]  # Which image of which file.
    files: Sequence[str]  # A digest of the listing of the source, and of each raster's file.
    region: list[tuple[int, int]]
    options: list[object]
    # For an array, its dimensions, type and hash, and its grid if it is resampled. For a file, how
    # it is read, if not plainly.
    raster_details: list[object]
    conventions: list[object]

    @classmethod
    def of(cls, job: ResolvedJob, is_field: bool = False) -> EarlierIdentity:
        """`is_field` asks for that which a field had within the digest of its plate."""
        spec, read, options = job.spec, job.spec.reading, job.spec.options
        places, details = list(map(job.own_order.index, job.image.dims)), list[object]()
        for opened, rasters in zip(job.raster_options, job.rasters, strict=True):
            for name, raster in rasters.items():
                if opened[name].source:
                    axes = [places[axis] for axis in raster.image_axes if axis is not None]
                    if axes != sorted(axes):
                        details.append(opened[name].matching)
                    if opened[name].fill_is_a_value:
                        details.append(f"the fill value of {name} counts")
                else:
                    details.append(
                        [
                            opened[name].matching,
                            raster.dtype.name,
                            content_digest(raster, job.executor),
                        ]
                    )
                    if resampler := opened[name].resampler:
                        details.append(resampler.digest)
        spans = dict(zip(job.image.dims, job.region, strict=True))
        resolution = [read.resolution] if read.resolution else []  # No such job had one.
        url = spec.location if spec.location.scheme else None
        return cls(
            source=[url, job.source.name, read.level, job.source.declared_nodata],
            files=[each.digest for each in job.inventories],
            region=[(spans[dim].start, spans[dim].stop) for dim in job.own_order],
            options=[options.zarr_format, options.dtype, read.axes, read.values, *resolution],
            raster_details=details,
            conventions=_conventions(job, of_target=not is_field),
        )

    def digest(self, pipeline: Pipeline) -> str:
        work = [self.files[0], [step.description for step in pipeline.steps], self.region]
        further = *self.files[1:], *self.raster_details, *self.conventions
        renamed = [step.renamed for step in pipeline.steps if step.renamed]  # No such job had any.
        return job_digest(self.source, work, self.options, *further, *renamed)


def earlier_digests(job: ResolvedJob, pipeline: Pipeline) -> Iterator[tuple[str, str | None]]:
    """Yield each digest that the job may have had, and why that job cannot go on, if so."""
    identity = EarlierIdentity.of(job)

    def variants(known: EarlierIdentity) -> Iterator[tuple[str, str | None]]:
        yield known.digest(pipeline), None
        known = replace(known, conventions=[])
        yield known.digest(pipeline), "another reading of its source's metadata"
        known = replace(known, raster_details=[])
        yield known.digest(pipeline), "a raster that was not fully recorded"

    yield from variants(identity)
    for files in itertools.product(*map(_format_1_listings, job.sources, job.inventories)):
        for digest, obstacle in variants(replace(identity, files=files)):
            if _is_cut_short(job, digest):
                advice = f"this job was begun by a version that recorded only {FORMAT_1_FILES:,}"
                remedy = "if others have changed, pass overwrite"
                events.emit(events.Advice(f"{advice} files of a source; {remedy}"))
            yield digest, obstacle


def earlier_plate_digest(
    fields: Iterable[str],
    job_of: Callable[[str], ResolvedJob],
    pipeline: Pipeline,
) -> str:
    identities = ((path, EarlierIdentity.of(job_of(path), True)) for path in fields)
    return job_digest({path: identity.digest(pipeline) for path, identity in identities})


def _is_cut_short(job: ResolvedJob, digest: str) -> bool:
    if not job.spec.target or max(each.file_count for each in job.inventories) <= FORMAT_1_FILES:
        return False
    return job.spec.format.earlier_attributes(job.spec.target).get(JOB_ATTRIBUTE) == digest


def _format_1_listings(source: Source, inventory: Inventory) -> set[str]:
    """Of a set of TIFFs it took only the first; of a Zarr array, stray files too, up to a limit."""
    array = source.stored.array if isinstance(source.stored, ComplexPart) else source.stored
    if not isinstance(array, ZarrArray) or array.location.is_http:
        return {inventory.digest, inventory_of_files(source.files[:1]).digest}
    digest = ListDigest()
    for file in itertools.islice(array.location.walk(), FORMAT_1_FILES):
        digest.append(repr(tuple(file)))
    return {digest.hexdigest()}


def _conventions(job: ResolvedJob, of_target: bool) -> list[object]:
    """Name what changes the values beyond nodata, a scale and the size of the pixels.

    Jobs of result format 1 ignored these, so those of format 2 added them to their digests.
    """
    source, raster, result = job.source, job.source.description, job.first_result
    packing, grid = raster.packing, raster.grid
    huge = {abs(each) for each in source.declared_nodata if abs(each) >= HUGE}
    is_ome = of_target and job.spec.format is OmeZarrStore
    applies: dict[str, object] = {
        "valid range": packing.valid_range != UNLIMITED or packing.reserved,
        "rounded nodata": huge - {FLOAT32_MAX, DEFAULT_FLOAT_FILL},
        "complex nodata": job.spec.reading.values in COMPLEX_PARTS and source.declared_nodata,
        "masks of tiles": source.is_composite and source.pixels.shape[:-2] not in ((), (3,)),
        "angles": any(Quantity.of(each).period for each in job.inputs),
        "global grid": grid.columns_per_turn,
        **{name: True for name in source.corrections if name != PIXEL_SIZE},
    }
    if is_ome:
        names = dict(zip(job.image.dims, result.dims, strict=True))
        as_read = result.transpose(*map(names.get, job.own_order))
        applies["kinds of axes"] = tuple(axis_names(as_read)) != order_by_names(as_read.dims)
    operations = [step.operation for step in job.pipeline.steps]
    applies["angle coordinate"] = any(
        each.name == "reconstruct"
        and not each.settings()["angles"]
        and scans.angles_in_degrees(image, image.dims[-1]) is not None
        for each, image in zip(operations, job.inputs, strict=True)
    )
    if any(each.name == "terrain" or DERIVATIVES & set(each.wanted) for each in operations):
        is_turned = grid.crs and (axis_directions(grid.crs) != np.eye(2)).any()
        applies |= {
            "implied grid": source.grid_is_implied or grid.latitude_and_longitude,
            "projection": is_turned
            or has_row_scales(grid)
            or (grid.is_geographic and grid.degrees_per_unit != 1),
            "heights": raster.height_factor != 1 or raster.is_depth,
            PIXEL_SIZE: PIXEL_SIZE in source.corrections,
        }
    return [name for name, is_used in applies.items() if is_used]
