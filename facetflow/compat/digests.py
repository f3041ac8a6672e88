"""The digests under which jobs of result formats 1 and 2 were begun."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from facetflow import events
from facetflow.io.formats.netcdf import DEFAULT_FLOAT_FILL
from facetflow.io.formats.ome_zarr.metadata import axis_names, order_by_names
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.inventory import Inventory, ListDigest, inventory_of_files
from facetflow.io.source import PIXEL_SIZE, Source
from facetflow.io.stored_arrays import COMPLEX_PARTS, ComplexPart
from facetflow.io.zarr_array import ZarrArray
from facetflow.raster import scans
from facetflow.raster.grid.caveats import has_row_scales
from facetflow.raster.grid.geodesy import axis_directions
from facetflow.raster.packing import FLOAT32_MAX, HUGE, UNLIMITED
from facetflow.raster.quantity import Quantity

if TYPE_CHECKING:
    from facetflow.jobs.identity import JobIdentity
    from facetflow.jobs.job import ResolvedJob

FORMAT_1_FILES = 300_000  # Jobs of result format 1 put only so many files into their digest.
DERIVATIVES = {"dx", "dy", "dxx", "dxy", "dyy"}


def earlier_identities(
    job: ResolvedJob, identity: JobIdentity
) -> Iterator[tuple[JobIdentity, str | None]]:
    """Yield each identity that the job may have had, and why that job cannot go on, if so."""
    inventories = job.inventories

    def variants(known: JobIdentity) -> Iterator[tuple[JobIdentity, str | None]]:
        yield replace(known, further=_conventions(job, of_target=True)), None
        yield replace(known, further=[]), "another reading of its source's metadata"
        yield replace(known, raster_details=[], further=[]), "a raster that was not fully recorded"

    yield from variants(identity)
    listings = map(_format_1_listings, job.sources, inventories)
    for source_files, *raster_files in itertools.product(*listings):
        yield from variants(replace(identity, source_files=source_files, raster_files=raster_files))


def of_field_in_format_2(job: ResolvedJob, identity: JobIdentity) -> JobIdentity:
    """Return the identity that a field had within the digest of its plate."""
    return replace(identity, further=_conventions(job, of_target=False))


def advise_of_short_listing(job: ResolvedJob, identity: JobIdentity, digest: str) -> None:
    """Warn a job that goes on under a digest which does not cover all of its source's files."""
    in_format_2 = replace(identity, further=_conventions(job, of_target=True)).digest(job.pipeline)
    if digest != in_format_2 and max(each.file_count for each in job.inventories) > FORMAT_1_FILES:
        advice = f"this job was begun by a version that recorded only {FORMAT_1_FILES:,} files"
        events.emit(events.Advice(f"{advice} of a source; if others have changed, pass overwrite"))


def _format_1_listings(source: Source, inventory: Inventory) -> set[str]:
    """Of a set of TIFFs it took only the first; of a Zarr array, stray files too, up to a limit."""
    array = source.stored.numbers if isinstance(source.stored, ComplexPart) else source.stored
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
